"""Stable-Baselines3's `EvalCallback`, with intervals."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import gymnasium as gym
import numpy as np
from stable_baselines3.common import callbacks
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.monitor import Monitor as EpisodeMonitor
from stable_baselines3.common.vec_env import (
    VecEnv,
    VecMonitor,
    is_vecenv_wrapped,
    sync_envs_normalization,
)

from rlci.core.arguments import check_count, check_level
from rlci.core.atomic import atomic_write
from rlci.core.notes import SCOPE, Note
from rlci.core.options import AUTO, documents_options
from rlci.core.types import Range
from rlci.envs.recipe import make_env
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.progress import ProgressLines
from rlci.evaluation.result import Evaluation
from rlci.methods.rollout.records import EpisodeRecord
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import Arguments
from rlci.wrappers.collector import TrainingReadout, without_annotations
from rlci.wrappers.interval_log import Record, noting_failure
from rlci.wrappers.sb3.checkpoints import (
    CheckpointSchedule,
    as_evaluated,
    contender_mean,
)
from rlci.wrappers.sb3.schedule import connect_log

_NORMALIZER_FILE = "best_model_vecnormalize.pkl"
#: The history keeps every evaluation of all but the longest runs.
_HISTORY_POINTS = 1_000
#: The keys that the console shows too, beside those of Stable-Baselines3.
_PRINTED = ("rlci/episode_return_low", "rlci/episode_return_high", "rlci/calibration_bias_estimate")


@documents_options
@without_annotations
class EvalCallback(TrainingReadout, callbacks.EvalCallback):
    """Stable-Baselines3's `EvalCallback`, with an interval for each evaluation.

    It takes the same arguments, and keeps the same files, log keys, attributes and child callbacks.
    Read `episode_return()`, `return_history()`, `calibration()` and `summary()` as for
    `SB3Callback`. `best()` gives the return of the best checkpoint without the luck that made it
    the best. Masked and recurrent models need no other class.

    An evaluation that fails is tried again, and then skipped with a warning; training goes on.

    Args:
        eval_env: A second environment or a VecEnv; also an id, or a function that makes one.
        callback_on_new_best: A callback that is called when there is a new best checkpoint.
        callback_after_eval: A callback that is called after each evaluation.
        n_eval_episodes: The episodes of each evaluation. An interval is `ok` from 20 on.
        eval_freq: Evaluate at every so many calls, each of which is a step of all the training
            environments; 0 is never.
        log_path: A folder for `evaluations.npz`.
        best_model_save_path: A folder for `best_model.zip`. If training has a `VecNormalize`, its
            statistics of that moment go to `best_model_vecnormalize.pkl`.
        deterministic: Whether the model takes its likeliest action. The critics of PPO, A2C and SAC
            predict the returns of sampled actions, so their error is given only if this is False.
        render: Whether to render `eval_env` at each step.
        verbose: 1 prints each evaluation's mean, and 0 nothing.
        warn: Whether to warn if `eval_env` has no `Monitor`.
        max_eval_episodes: Give a checkpoint further episodes, up to this many in all, for as long
            as it may beat the best. They decide `best_mean_reward` and go nowhere else.
        seed: Fixes the episodes. By default it is the model's seed, if that has one.
        level: The confidence level of the intervals that are logged.
        time_limit: 'auto' runs an episode on past its time limit where the critic's error needs
            that; 'keep' never does. The episode return always ends at the limit.

    Raises:
        ValueError: If an argument is invalid. Those that do not suit the model are refused when
            `learn` starts.

    Example:
        >>> from stable_baselines3 import A2C
        >>> callback = EvalCallback("CartPole-v1", n_eval_episodes=20, eval_freq=25, verbose=0)
        >>> model = A2C("MlpPolicy", "CartPole-v1", seed=0).learn(50, callback=callback)
        >>> len(callback.return_history()), callback.best(rollouts=30).episode_return().n
        (2, 30)
    """

    _collector: CheckpointSchedule | None = None

    def __init__(
        self,
        eval_env: gym.Env | VecEnv | str | Callable[[], gym.Env | VecEnv],
        callback_on_new_best: callbacks.BaseCallback | None = None,
        callback_after_eval: callbacks.BaseCallback | None = None,
        n_eval_episodes: int = 5,
        eval_freq: int = 10000,
        log_path: str | None = None,
        best_model_save_path: str | None = None,
        deterministic: bool = True,
        render: bool = False,
        verbose: int = 1,
        warn: bool = True,
        *,
        max_eval_episodes: int | None = None,
        seed: int | None = None,
        level: float = 0.95,
        anytime: bool = False,
        time_limit: str = AUTO,
        return_range: Range | None = None,
    ) -> None:
        if isinstance(eval_env, str):
            eval_env = EpisodeMonitor(make_env(eval_env, {}))
        elif callable(eval_env) and not isinstance(eval_env, gym.Env):
            eval_env = eval_env()
        super().__init__(
            eval_env,
            callback_on_new_best,
            callback_after_eval,
            check_count("n_eval_episodes", n_eval_episodes, 1),
            eval_freq,
            log_path,
            best_model_save_path,
            deterministic,
            render,
            verbose,
            warn,
        )
        if max_eval_episodes is not None:
            check_count("max_eval_episodes", max_eval_episodes, n_eval_episodes)
        self.max_eval_episodes = max_eval_episodes
        self._episode_seed = None if seed is None else check_count("seed", seed)
        keywords = {"level": level, "anytime": anytime, "time_limit": time_limit}
        keywords |= {"return_range": return_range, "history": _HISTORY_POINTS, "log_every": 1}
        self._interval_arguments = Arguments.of(keywords, eval_env=self.eval_env, probes=0)
        #: The objects and switches that the schedule was made for.
        self._set_up: tuple = ()
        #: The step of the best checkpoint, and what makes an evaluator of it from a seed.
        self._best_checkpoint: tuple[int, Callable[[int], Evaluator]] | None = None

    def best(
        self, rollouts: int | str = AUTO, seed: int | None = None, *, level: float = 0.95
    ) -> Evaluation:
        """Evaluate the best checkpoint on fresh episodes.

        `best_mean_reward` is the highest of many noisy means, so it is too high on average. These
        episodes had no part in the choice. They run with the weights and the normalizer's
        statistics that the checkpoint had, whether or not it was saved to a file.

        Args:
            rollouts: How many episodes to run, as for `rlci.evaluate`.
            seed: Fixes the episodes; by default it is the callback's. No seed repeats training's.
            level: The confidence level that the result records. Its reads take their own.

        Returns:
            An `Evaluation`. Start with its `episode_return()`.

        Raises:
            RuntimeError: If no checkpoint has been evaluated yet.
            ValueError: If every evaluation failed, or the processes of `eval_env` have been closed.
        """
        check_level(level)
        if self._best_checkpoint is None:
            raise self.monitor.refusal("no checkpoint was kept as the best; summary() says why")
        if vars(self.eval_env.unwrapped).get("closed"):
            raise ValueError(
                "eval_env has been closed; call best() before close(), or load best_model.zip and "
                "pass it to rlci.evaluate with a new environment"
            )
        step, make_evaluator = self._best_checkpoint
        seed = self._episode_seed if seed is None else seed
        assert seed is not None
        with make_evaluator(seed).session() as evaluator:
            evaluator.options = replace(evaluator.options, level=level)
            evaluator.evaluate_once(rollouts, ProgressLines())
        about = Note(f"This is the best checkpoint, of step {step:,}, on fresh episodes.", SCOPE)
        evaluator.monitor.notes = (about, *evaluator.monitor.notes)
        return Evaluation(evaluator)

    def init_callback(self, model: BaseAlgorithm) -> None:
        """Prepare for a call of `learn`. Errors may be raised here, before the first step."""
        super().init_callback(model)
        env = self.eval_env
        has_monitor = is_vecenv_wrapped(env, VecMonitor) or env.env_is_wrapped(EpisodeMonitor)[0]
        if self.warn and self.eval_freq > 0 and not has_monitor:
            warnings.warn(
                "Evaluation environment is not wrapped with a Monitor, so its returns and lengths "
                "may be those that its other wrappers make. Wrap it in Monitor before any other.",
                stacklevel=2,
            )
        if self._episode_seed is None:
            # With one fixed default, runs of different seeds would share their evaluations' luck.
            drawn = np.random.SeedSequence().generate_state(1)[0]
            self._episode_seed = int(drawn if model.seed is None else model.seed)
        connect_log(self._interval_arguments.log, model, self._record_intervals)
        if self.eval_freq > 0:
            self._schedule().on_training_start()

    def on_training_end(self) -> None:
        """Take note of the steps since the last evaluation."""
        if self._collector:
            self._collector.end_training()
        super().on_training_end()

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq != 0:
            return True
        if self.model.get_vec_normalize_env() is not None:
            # If the two are wrapped otherwise, the evaluation applies training's statistics itself.
            with suppress(AttributeError, AssertionError):
                sync_envs_normalization(self.training_env, self.eval_env)
        schedule, self._is_success_buffer = self._schedule(), []
        try:
            if (episodes := schedule.evaluate(self.n_eval_episodes)) is None:
                return True
            self._report(episodes)
            is_best = self._keep_if_best(schedule, episodes.returns)
        finally:
            # The next evaluation must copy the environment afresh, since a script may change it.
            schedule.evaluator.close()
        goes_on = True
        if is_best and self.callback_on_new_best is not None:
            goes_on = self.callback_on_new_best.on_step()
        return goes_on and self._on_event()

    def _schedule(self) -> CheckpointSchedule:
        """The schedule, which is made again if a script has replaced something that it runs."""
        model, env, old = self.model, self.eval_env, self._collector
        set_up = (model, model.env, env, self.deterministic, self.render)
        if old is not None and set_up == self._set_up:
            return old
        hook = self._log_success_callback
        is_own = getattr(hook, "__func__", None) is not callbacks.EvalCallback._log_success_callback
        evaluated = as_evaluated(env, model.env, self.render, hook if is_own else None)
        self._calls_hook = is_own and evaluated is not env
        if is_own and not self._calls_hook:
            warnings.warn(
                "_log_success_callback will not be called, as the episodes run in copies of "
                "eval_env; pass a second environment, without EpisodicLifeEnv",
                stacklevel=2,
            )
        resume = old.statistics() if old else None
        arguments = replace(
            self._interval_arguments,
            eval_env=evaluated,
            seed=self._episode_seed,
            progress=self.verbose > 0,
            greedy=bool(self.deterministic),
            resume=resume if resume and resume.run.gamma == getattr(model, "gamma", 1.0) else None,
        )
        self._collector = CheckpointSchedule(model, arguments)
        self._collector.on_training_start()
        self._set_up = set_up
        return self._collector

    def _record_intervals(self, record: Record, _step: int) -> None:
        """Put `record` in the row that `_report` is about to write."""
        for key, value in record.items():
            self.logger.record(key, value, exclude=None if key in _PRINTED else ("stdout", "log"))

    def _report(self, episodes: EpisodeRecord) -> None:
        """Print, log and save an evaluation, in the forms that Stable-Baselines3 has."""
        returns, lengths = episodes.returns, episodes.lengths
        successes = episodes.successes[~np.isnan(episodes.successes)].astype(bool)
        if self._calls_hook:  # The subclass has its own idea of success, and has filled the buffer.
            successes = np.array(self._is_success_buffer[-len(returns) :])
        self.last_mean_reward, self._is_success_buffer = float(returns.mean()), successes.tolist()
        if self.verbose >= 1:
            spread = f"{returns.mean():.2f} +/- {returns.std():.2f}"
            print(f"Eval num_timesteps={self.num_timesteps}, episode_reward={spread}")
            print(f"Episode length: {lengths.mean():.2f} +/- {lengths.std():.2f}")
            if len(successes):
                print(f"Success rate: {100 * successes.mean():.2f}%")
        if self.log_path is not None:
            with noting_failure(self.monitor, "Writing evaluations.npz"):
                self._save_evaluations(returns.tolist(), lengths.tolist())
        self.logger.record("eval/mean_reward", self.last_mean_reward)
        self.logger.record("eval/mean_ep_length", lengths.mean())
        if len(successes):
            self.logger.record("eval/success_rate", successes.mean())
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)

    def _save_evaluations(self, returns: list[float], lengths: list[int]) -> None:
        self.evaluations_timesteps.append(self.num_timesteps)
        self.evaluations_results.append(returns)
        self.evaluations_length.append(lengths)
        arrays: dict = {
            "timesteps": self.evaluations_timesteps,
            "results": self.evaluations_results,
            "ep_lengths": self.evaluations_length,
        }
        if self._is_success_buffer:
            self.evaluations_successes.append(self._is_success_buffer)
            arrays["successes"] = self.evaluations_successes
        with atomic_write(f"{self.log_path}.npz") as file:
            np.savez(file, **arrays)

    def _keep_if_best(self, schedule: CheckpointSchedule, returns: np.ndarray) -> bool:
        """Keep the present checkpoint if it beats the best, and say whether it was kept."""
        monitor, most = self.monitor, self.max_eval_episodes or 0
        # If this fails, the earlier checkpoint is still the best that the user has.
        with noting_failure(monitor, "Keeping the best checkpoint"):
            mean = contender_mean(
                returns, self.best_mean_reward, most, schedule.evaluator.further_returns
            )
            if not mean > self.best_mean_reward:
                return False
            if self.verbose >= 1:
                print("New best mean reward!")
            if (folder := self.best_model_save_path) is not None:
                self.model.save(os.path.join(folder, "best_model"))
                if normalizer := self.model.get_vec_normalize_env():
                    normalizer.save(os.path.join(folder, _NORMALIZER_FILE))
            self.best_mean_reward, self._best_checkpoint = mean, None
            schedule.mark_best(mean)
            with noting_failure(monitor, "Copying the best checkpoint for best()"):
                self._best_checkpoint = monitor.steps, schedule.evaluator.checkpoint()
            return True
        return False

    def _without_statistics(self) -> Monitor:
        if self._collector is None:
            raise RuntimeError(
                "no data yet: pass this callback to model.learn(steps, callback=...)"
            )
        raise RuntimeError(
            f"no data yet: the first evaluation comes at call {self.eval_freq:,}, and there have "
            f"been {self.n_calls:,}; train for longer, or lower eval_freq"
        )
