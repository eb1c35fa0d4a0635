"""Evaluating a model at the steps that `EvalCallback` chooses, and picking the best checkpoint."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from gymnasium.utils import EzPickle
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit
from stable_baselines3.common.atari_wrappers import EpisodicLifeEnv
from stable_baselines3.common.monitor import Monitor as EpisodeMonitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnv,
    VecEnvWrapper,
)
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from rlci.core.gym_wrappers import gym_wrappers
from rlci.core.options import AUTO, KEEP
from rlci.evaluation.evaluator import Evaluator, TrainingReturns
from rlci.evaluation.simulators.sources import shares_an_env
from rlci.methods.rollout.records import EpisodeRecord
from rlci.monitor.core import Monitor
from rlci.wrappers.recent_episodes import range_of
from rlci.wrappers.sb3.schedule import ModelSchedule

#: A subclass's `_log_success_callback`, which takes the locals and globals of `evaluate_policy`.
StepHook: TypeAlias = Callable[[dict[str, Any], dict[str, Any]], None]

#: What `gym.make` and `make_vec_env` add. Any other wrapper may count or record the steps it sees.
_PLAIN_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker, EpisodeMonitor)


class CheckpointSchedule(ModelSchedule):
    """A `ModelSchedule` that evaluates when it is told to, however many steps that takes."""

    _best_remedy = "report best(), which runs it on fresh episodes"
    _episodes_keyword = "n_eval_episodes"
    #: The timesteps that were taken before `learn` last reset the model's `num_timesteps`.
    _earlier_steps = 0

    def on_training_start(self) -> None:
        """Keep the history's steps rising, and equal to the model's where they can be."""
        self._earlier_steps = max(self.steps - self._model.num_timesteps, 0)

    def end_training(self) -> None:
        """Count the steps since the last evaluation, and make no further one."""
        self.steps = self._earlier_steps + self._model.num_timesteps

    def evaluate(self, episodes: int) -> EpisodeRecord | None:
        """Evaluate the model as it is now; None if that failed, or has been given up."""
        self.steps = self._earlier_steps + self._model.num_timesteps
        if self.error or self._evaluate(math.inf, episodes, attempts=2):
            return None
        assert self._monitor is not None
        record = self._monitor.latest_evaluation
        assert record is not None
        return record.episodes.first(episodes)

    def _make_evaluator(self, resume: Monitor | None) -> Evaluator:
        evaluator = super()._make_evaluator(resume)
        if evaluator.has_values or self._arguments.options.time_limit != AUTO:
            return evaluator
        # Only the critic's error needs the steps past the time limit.
        options = replace(self._arguments.options, time_limit=KEEP)
        self._arguments = replace(self._arguments, options=options)
        return super()._make_evaluator(resume)

    def _next_evaluator(self) -> Evaluator:
        # An evaluator copies the training environment, or one from another process, when it is
        # made. A curriculum may have changed the task since.
        env: Any = self._arguments.eval_env
        is_remote = not isinstance(env, SteppedDirectly) and "envs" not in vars(env.unwrapped)
        if is_remote or shares_an_env(env, self._model.env):
            self.evaluator = self._make_evaluator(self._monitor)
        return self.evaluator

    def _run(self, evaluator: Evaluator, budget: float, rollouts: int | str) -> None:
        if isinstance(env := self._arguments.eval_env, SteppedDirectly):
            env.episodes_for_hook = int(rollouts)
        super()._run(evaluator, budget, rollouts)

    def _policy_version(self) -> object:
        return self._model.num_timesteps, self._model._n_updates

    def _training_returns(self) -> TrainingReturns:
        """What the model's own list of episodes shows, so that a training step costs nothing."""
        episodes = self._model.ep_info_buffer or ()
        returns = np.array([each["r"] for each in episodes], float)
        longest = max((int(each["l"]) for each in episodes), default=None)
        return TrainingReturns(range_of(returns), None, longest)

    def _after_evaluation(self, monitor: Monitor) -> None:
        kept = monitor.snapshots.kept
        if not kept or kept[-1].steps < monitor.steps:
            monitor.take_snapshot()


class SteppedDirectly(VecEnvWrapper):
    """A wrapper that changes nothing, but has episodes run in the VecEnv itself.

    An evaluation usually takes the Gymnasium environments out of a VecEnv, and runs them and copies
    of them. Under a wrapper that it does not know, such as this, it calls the VecEnv's `step`.

    Args:
        venv: The user's VecEnv.
        renders: Whether to render it at each step.
        hook: Is called for each step of each slot, as `evaluate_policy` calls its `callback`.

    Attributes:
        episodes_for_hook: How many of the next episodes the hook is to see.
    """

    def __init__(self, venv: VecEnv, renders: bool, hook: StepHook | None) -> None:
        super().__init__(venv)
        self._renders, self._hook, self.episodes_for_hook = renders, hook, 0

    def reset(self) -> VecEnvObs:
        """Begin an episode in every slot. Only that one counts, until the next reset."""
        self._hooked_slots = list(range(min(self.episodes_for_hook, self.num_envs)))
        self.episodes_for_hook -= len(self._hooked_slots)
        self._observations = self.venv.reset()
        return self._observations

    def step_async(self, actions: np.ndarray) -> None:
        """Keep the actions for the hook, and pass them on."""
        self._actions = actions
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        """Step the environments, and call the hook and render if that was asked for."""
        observations, rewards, dones, infos = result = self.venv.step_wait()
        if self._hook:
            step: dict[str, Any] = {
                "observations": self._observations,
                "new_observations": observations,
            }
            step |= {"env": self.venv, "actions": self._actions}
            step |= {"rewards": rewards, "dones": dones, "infos": infos}
            for i in self._hooked_slots:
                own = {"i": i, "reward": rewards[i], "done": dones[i], "info": infos[i]}
                self._hook(step | own, {})
            self._hooked_slots = [i for i in self._hooked_slots if not dones[i]]
        self._observations = observations
        if self._renders:
            self.venv.render()
        return result


def as_evaluated(
    env: VecEnv, training_env: VecEnv | None, renders: bool, hook: StepHook | None
) -> VecEnv:
    """What to evaluate in: `env`, or `SteppedDirectly(env)` where copies of it would not do.

    Steps in copies are not rendered, and neither a hook nor the user's own wrappers see them. A
    copy that comes from another process, or is constructed anew, would also lack what a script has
    since set on `env`.
    """
    # Two cases must go the usual way. Stepping the training environment would disturb training, so
    # the evaluation copies it. Under EpisodicLifeEnv, a VecEnv's `step` ends the episode at the
    # first lost life, whereas the environments inside it can be played to the end of the game.
    if shares_an_env(env, training_env) or any(env.env_is_wrapped(EpisodicLifeEnv)):
        return env
    members = env.unwrapped.envs if isinstance(env.unwrapped, DummyVecEnv) else []
    wrappers = [wrapper for member in members for wrapper in gym_wrappers(member)]
    has_plain_members = (
        members
        and not any(isinstance(member.unwrapped, EzPickle) for member in members)
        and all(type(w) in _PLAIN_WRAPPERS and not vars(w).get("results_writer") for w in wrappers)
    )
    return (
        env if has_plain_members and not (renders or hook) else SteppedDirectly(env, renders, hook)
    )


def contender_mean(
    returns: np.ndarray, best_mean: float, most: int, further: Callable[[int], np.ndarray]
) -> float:
    """The mean return of a checkpoint, from more episodes for as long as it may beat the best.

    It may while its mean is within one standard error of `best_mean`, or above. So a checkpoint
    never wins on fewer than `most` episodes, and no lucky early mean becomes the one to beat.

    Args:
        returns: Those of its evaluation. Further episodes come in batches of as many.
        best_mean: The mean return of the best checkpoint so far.
        most: The most episodes in all.
        further: Runs a number of episodes, and gives their returns.
    """
    batch = len(returns)
    while len(returns) < most:
        error = returns.std(ddof=1) / math.sqrt(len(returns)) if len(returns) > 1 else math.inf
        if not returns.mean() + error > best_mean:
            break
        returns = np.concatenate([returns, further(min(batch, most - len(returns)))])
    return float(returns.mean())
