"""The wrapper for one Gymnasium environment."""

import copy
import struct
from typing import Any, SupportsFloat, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, Space

from rlci.core.data import TERMINAL, UNKNOWN
from rlci.core.gym_wrappers import gym_wrappers
from rlci.core.masks import MASK_KEY, mask_method, offered_mask
from rlci.core.options import documents_options
from rlci.core.types import Action, Observation
from rlci.wrappers.base import BaseCIWrapper, scalar_rewards
from rlci.wrappers.progress import NO_STATE, WrapperProgress
from rlci.wrappers.recorder import pack_row
from rlci.wrappers.wrapper_recorder import WrapperRecorder
from rlci.wrappers.wrapper_schedule import WrapperSchedule

#: The observation, reward, terminated, truncated and info that `step` returns.
StepResult: TypeAlias = tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]


@documents_options
class CIWrapper(BaseCIWrapper, gym.Wrapper):
    """Confidence intervals for any training loop, from a wrapper around its environment.

    What it gives depends on the arguments:

    - With an `eval_env`, on any spaces, it evaluates the policy from time to time as the loop takes
      steps, and once more at `close()`. Read `episode_return()`, `success_rate()`,
      `policy_value()` and `calibration()`; `interval()` is the policy's Q at a few fixed states.
    - With `gamma` on finite spaces, `interval()` is Q*, from the training transitions.
    - With `values` alone, `interval()` shows where the learner's own values are settling.

    It changes no observation, reward or random stream. Mistakes are refused by the first step. An
    error after that never ends training: a failed evaluation is noted on the results, and an error
    that lasts is raised by the next read. A read before the first evaluation runs one.

    Args:
        env: The environment, with all wrappers that change observations, actions or rewards.
        gamma: The discount that the agent is trained at.
        values: The learner's values, which stand beside the intervals as `learner`: a PyTorch
            module, a function of `(observation, action)`, a table (an array, tensor or dict that
            the learner updates in place), or a function that returns a table.
        eval_env: A function that makes the environment, its id, or a second environment. The
            present statistics of the training environment's normalizers are applied to it.
        policy: With an `eval_env`, a function from an observation to an action; by default the
            action with the highest of the `values`. Without one, whose Q to give if not Q*:
            'greedy', 'behavior', or action probabilities, overall or by state.
        logger: Where to log the intervals: a TensorBoard writer, a Weights & Biases run, or a
            function of `(record, step)`, where `record` is a dict of floats.
        callback_after_eval: A function that is called with this wrapper after each evaluation.
        callback_on_new_best: The same, but only if the mean episode return is the highest so far.
            Save the weights in it.
        batched, reset: As for `rlci.evaluate`: whether `policy` takes stacked observations, and
            what to call before each evaluation episode.
        targets: With an `eval_env`, as for `rlci.evaluate`, and otherwise as for `CICallback`. For
            values that are no Q-table, indices take the place of `(state, action)` pairs.
        eval_share: The budget for evaluating, in environment steps for each training step. It
            covers the checks and the final evaluation. That one runs at least 20 episodes even if
            they exceed the budget, and at 0 it is the only one.
        rollouts: The episodes from the start, and for each target, in one evaluation; "auto" is
            what the budget buys.
        probes: How many states to give Q for, with an `eval_env` and no targets; by default 4. An
            evaluation leaves them out, and says so, if its budget does not cover them.
        restore: As for `rlci.evaluate`.
        time_limit: As for `rlci.evaluate`; it needs an `eval_env`.
        jobs: Worker processes for the evaluations, or -1 for all cores. They need an id or a
            function as `eval_env`.
        progress: Whether an evaluation that takes over ten seconds reports on standard error.
        until_half_width: Set `reached`, so that the loop can stop, once every target's interval is
            ok and has at most this half-width. With an `eval_env` and `probes=0`, the one target is
            `policy_value()`.
        log_every: The fewest steps between two records for the `logger`; None turns logging off.
            Every evaluation is logged.
        temperature: Above 0 for soft Q*.
        unverified: Say that the learner has a constant step size, replay or a network, which the
            wrapper cannot see. Intervals from its `values` are then `unverified`.
        info_every: Put float arrays "estimate", "low", "high" and "ok" in `info["rlci"]` once in
            this many steps, at `level`.
        resume: Statistics to go on from: `rlci.load` of a file that `save` wrote.
        state: The function that makes the agent's state of an observation, if it bins them.
        planned_steps: How long the run will be, if that is known. Evaluations are then spread
            evenly over it, and anytime intervals are tightest there (by default at 50,000).
        seed: Fixes the evaluations' episodes, and the choices of `suggest_action`.

    Raises:
        TypeError: If `env` is not one Gymnasium environment, or `logger` is of no known kind.
        ValueError: If the arguments are invalid, or do not suit the environment's spaces.

    Example:
        >>> balance = lambda observation: int(observation[2] > 0)
        >>> env = CIWrapper(gym.make("CartPole-v1"), 0.99, policy=balance, eval_env="CartPole-v1")
        >>> _ = env.reset(seed=0), env.step(0), env.close()
        >>> 42 in env.episode_return()
        True
    """

    only_watches = True
    _derived = (
        *("_state", "_elapsed", "_resets_itself", "_is_resetting"),
        *("_fast_recorder", "_has_fast_path", "_mask_method"),
    )
    #: The state to act in; None before a reset, after an episode's end and after an error.
    _state: int | None
    #: The steps that the present episode has taken, or `UNKNOWN`.
    _elapsed: int
    #: The recorder, while `step` may take its fast path. That needs observations and actions that
    #: are their own indices, and nothing to do at each step but buffer it.
    _fast_recorder: WrapperRecorder | None
    #: Whether the next step is the one with which `Autoreset` only resets the environment.
    _is_resetting = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environment; the statistics carry on.

        Returns:
            What the environment returned.
        """
        self._state = None
        observation, info = result = self.env.reset(seed=seed, options=options)
        self._elapsed, collector = 0, self._collector
        if self._fast_recorder is not None and MASK_KEY not in info:
            self._state = observation
        elif collector is None:
            self._early_reset = copy.deepcopy(observation), {MASK_KEY: info.get(MASK_KEY)}
        elif isinstance(collector, WrapperSchedule):
            self._is_resetting = False
            collector.abandon_episodes()
        elif collector.table is not None:
            collector.take(self._enter_state, collector, observation, info)
        return result

    def step(self, action: Action) -> StepResult:
        """Step the environment, record the step, and evaluate the policy if that is due.

        Returns:
            What the environment returned, with `info["rlci"]` if `info_every` asks for it.

        Raises:
            ValueError: At the first step only, if the wrapper's arguments turn out not to work.
        """
        recorder = self._fast_recorder
        collector = recorder or self._open()
        try:
            observation, reward, terminated, truncated, info = result = self.env.step(action)
        except BaseException:
            self._state = None  # the environment may have moved on
            raise
        if recorder is None:
            return self._record(collector, action, result)
        rows, elapsed = recorder.rows, self._elapsed
        try:
            rows += pack_row(self._state, action, observation, reward, elapsed, terminated)
        except (struct.error, TypeError, ValueError):
            # The general path converts what is no plain number, or says what is wrong with it.
            return self._record(recorder, action, result)
        if terminated or (truncated and self._resets_itself):
            self._state = None
        else:
            self._state, self._elapsed = observation, elapsed + 1
            if MASK_KEY in info:
                recorder.take(self._enter_state, recorder, observation, info)
        if len(rows) >= recorder.limit:
            recorder.flush_when_full()
        return result

    def close(self) -> None:
        """Make the final evaluation or write the final record, and close the environment."""
        try:
            self._end_training()
        finally:
            self.env.close()

    def suggest_action(self, goal: str = "values") -> Action:
        """The action whose outcome would do most for the intervals now. It obeys action masks.

        It plans on all steps since its first call, whether or not they took its suggestions.

        Args:
            goal: "values" narrows the targets' intervals; "best" settles which actions are best.

        Returns:
            An action for the present state.

        Raises:
            ValueError: If no episode is under way, or the wrapper records no transitions.
        """
        recorder = self._suggester()
        if self._state is None and not self._resets_itself:
            raise ValueError("no episode is under way; call reset before asking for an action")
        return recorder.suggest(NO_STATE if self._state is None else int(self._state), goal)

    def _record(
        self, collector: WrapperSchedule | WrapperRecorder, action: Action, result: StepResult
    ) -> StepResult:
        """Hand a step to `collector`, and return the `result` that the loop gets."""
        state, self._state = self._state, None
        steps_before = collector.steps if self._checked.info_every else None
        if isinstance(collector, WrapperSchedule):
            collector.take(self._advance_schedule, collector, action, result)
        else:
            collector.take(self._record_transition, collector, state, action, result)
        if steps_before is not None and (intervals := self._interval_info(steps_before)):
            return *result[:4], {**result[4], "rlci": intervals}
        return result

    def _advance_schedule(
        self, schedule: WrapperSchedule, action: Action, result: StepResult
    ) -> None:
        observation, reward, terminated, truncated, info = result
        has_ended = bool(terminated or truncated)
        if not self._is_resetting:
            schedule.episodes.add_steps(
                scalar_rewards(reward, 1), bool(terminated), bool(truncated)
            )
            if has_ended:
                schedule.episodes.report_from(0, info)
        self._is_resetting = self._resets_itself and has_ended
        if actions := schedule.watched_actions:
            mask = offered_mask(observation, info, None)
            masks = () if mask is None else [mask]
            schedule.watch_masks(lambda: actions.index(action), masks, np.array([has_ended]))
        schedule.advance(1)

    def _record_transition(
        self, recorder: WrapperRecorder, state: int | None, action: Action, result: StepResult
    ) -> None:
        observation, reward, terminated, truncated, info = result
        recorder.sample_values()
        if recorder.table is None:
            recorder.count(1)
            return
        next_state = TERMINAL if terminated else self._enter_state(recorder, observation, info)
        goes_on = not (terminated or (truncated and self._resets_itself))
        self._state = next_state if goes_on else None
        elapsed = self._elapsed
        if state is None:
            # This is no transition. Either `Autoreset` has only started a new episode, or the loop
            # has stepped on after an ending or an error, and the episode's age is then unknown.
            self._elapsed = 0 if self._resets_itself else UNKNOWN
            if not self._resets_itself:
                self._fast_recorder = None
            return
        self._elapsed = UNKNOWN if elapsed == UNKNOWN else elapsed + 1
        actions = recorder.table.spaces()[1]
        state, taken = int(state), actions.index(action)
        number = reward if isinstance(reward, float) else scalar_rewards(reward, 1)[0]
        recorder.rows += pack_row(state, taken, next_state, number, elapsed, bool(terminated))
        recorder.visited = (state * actions.size + taken,)
        recorder.count(1)
        is_simple = elapsed != UNKNOWN and isinstance(observation, int | np.integer)
        self._fast_recorder = recorder if self._has_fast_path and is_simple else None

    def _enter_state(
        self, recorder: WrapperRecorder, observation: Observation, info: dict[str, Any]
    ) -> int:
        """Make the state of `observation` the present one, record its mask, and return it."""
        assert recorder.numbering is not None
        self._state = state = recorder.numbering.index(observation)
        if recorder.reads_masks:
            recorder.add_mask(state, offered_mask(observation, info, self._mask_method))
        return state

    def _wrap(self, env: gym.Env) -> tuple[Space, Space]:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"CIWrapper takes one Gymnasium environment, not {type(env).__name__}; use "
                "VectorCIWrapper for a vector environment and SB3Callback for a VecEnv"
            )
        gym.Wrapper.__init__(self, env)
        # These have no defaults on the class, because that would slow Python's access to them.
        self._state, self._elapsed, self._fast_recorder = None, UNKNOWN, None
        self._resets_itself = any(isinstance(w, gym.wrappers.Autoreset) for w in gym_wrappers(env))
        return env.observation_space, env.action_space

    def _start_recording(self, recorder: WrapperRecorder) -> None:
        checked = self._checked
        self._mask_method = mask_method(self.env) if recorder.reads_masks else None
        needs_more = recorder.sampler or checked.state or self._mask_method or checked.info_every
        self._has_fast_path = not needs_more and all(
            isinstance(space, Discrete) and space.start == 0 for space in checked.spaces
        )
        if self._early_reset is not None and recorder.table is not None:
            self._enter_state(recorder, *self._early_reset)

    def _episode_positions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        state = NO_STATE if self._state is None else int(self._state)
        return np.array([state]), np.array([self._elapsed]), np.array([self._is_resetting])

    def _restore(self, progress: WrapperProgress) -> None:
        super()._restore(progress)
        self._state = None if progress.states[0] == NO_STATE else int(progress.states[0])
        self._elapsed, self._is_resetting = int(progress.elapsed[0]), bool(progress.ended[0])
