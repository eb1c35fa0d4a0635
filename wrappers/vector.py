"""The wrapper for Gymnasium's vector environments."""

import copy
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from rlci.core.arrays import as_array
from rlci.core.data import TERMINAL, UNKNOWN
from rlci.core.masks import MASK_KEY
from rlci.core.spaces import FiniteSpace
from rlci.evaluation.simulators.sources import (
    is_vec_env,
    is_vector,
    single_spaces,
)
from rlci.wrappers.base import BaseCIWrapper, scalar_rewards
from rlci.wrappers.progress import NO_STATE, WrapperProgress
from rlci.wrappers.recent_episodes import reported_return
from rlci.wrappers.wrapper_recorder import WrapperRecorder
from rlci.wrappers.wrapper_schedule import WrapperSchedule

#: Observations or actions of all the environments: an array, or a tuple or dict of arrays.
Batch: TypeAlias = Any
#: A dict of arrays or, under `DictInfoToList`, a list with a dict for each environment.
Infos: TypeAlias = Any
#: The observations, rewards, terminated, truncated and infos that `step` returns.
VectorStep: TypeAlias = tuple[Batch, Any, Any, Any, Infos]


class VectorCIWrapper(BaseCIWrapper, VectorWrapper):
    """`CIWrapper` for a Gymnasium vector environment, in any autoreset mode.

    It takes the same arguments, raises the same errors and is read in the same way. `eval_env` may
    be one environment or any vector environment, and with `batched=True`, `policy` takes all of its
    observations at once. Steps may hold NumPy, torch or JAX arrays, and are passed on as they are.

    The steps of all the environments count towards the budget, and their transitions are pooled.
    For a path method the learner's values are sampled once per vector step, which is what `warmup`
    and `n` then count.

    Example:
        >>> import gymnasium as gym
        >>> envs = VectorCIWrapper(gym.make_vec("FrozenLake-v1", num_envs=4), gamma=0.95)
        >>> _ = envs.reset(seed=0), envs.step(np.zeros(4, int))
        >>> envs.interval().n
        4
    """

    only_watches = True
    _derived = (
        *("_states", "_elapsed", "_ended"),
        *("_mode", "_keeps_pending_reset", "_has_mask_method"),
    )
    _has_mask_method = False
    #: For each environment: the state to act in, its episode's steps, and whether it just ended.
    _states: np.ndarray
    _elapsed: np.ndarray
    _ended: np.ndarray

    @property
    def num_envs(self) -> int:  # type: ignore[override]
        """The number of environments."""
        return (self.env if isinstance(self.env, VectorEnv) else self.env.unwrapped).num_envs

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Batch, Infos]:
        """Reset the environments, or those in `options["reset_mask"]`; the statistics carry on.

        Returns:
            What the environment returned.
        """
        # The mask is read first, because the environment removes it from the caller's dict.
        mask = (options or {}).get("reset_mask")
        slots = np.ones(self.num_envs, bool) if mask is None else _flags(mask).copy()
        observations, infos = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        collector = self._collector
        if isinstance(collector, WrapperSchedule):
            collector.abandon_episodes(slots)
            self._ended &= ~slots | self._keeps_pending_reset
        elif collector is None and self._checked.eval_env is None:
            self._early_reset = copy.deepcopy(_on_host(observations)), infos
        elif collector is not None and collector.table is not None:
            self._states[slots] = NO_STATE
            collector.take(self._start_episodes, collector, slots, observations, infos)
        return observations, infos

    def step(self, actions: Batch) -> VectorStep:
        """Step the environments, record the steps, and evaluate the policy if that is due.

        Returns:
            What the environment returned, with `info["rlci"]` if `info_every` asks for it.

        Raises:
            ValueError: At the first step only, if the wrapper's arguments turn out not to work.
        """
        collector = self._collector or self._open()
        steps_before = collector.steps if self._checked.info_every else None
        if isinstance(collector, WrapperSchedule):
            result = self.env.step(actions)
            collector.take(self._advance_schedule, collector, actions, result)
        else:
            # If the step raises, the environments may have moved on from these states.
            states, self._states = self._states, np.full(self.num_envs, NO_STATE)
            result = self.env.step(actions)
            collector.take(self._record, collector, states, actions, result)
        if steps_before is not None and (intervals := self._interval_info(steps_before)):
            return *result[:4], self._with_intervals(result[4], intervals)
        return result

    def close(self, **kwargs: Any) -> None:
        """Make the final evaluation or write the final record, and close the environments."""
        try:
            self._end_training()
        finally:
            self.env.close(**kwargs)

    def __del__(self) -> None:
        """Do nothing; older versions of Gymnasium would call `close` and start an evaluation."""

    def suggest_action(self, goal: str = "values") -> Batch:
        """As for `CIWrapper`.

        Returns:
            A batch with an action for each environment.

        Raises:
            ValueError: If the wrapper records no transitions.
        """
        recorder, space = self._suggester(), self.single_action_space
        actions = [recorder.suggest(state, goal) for state in self._states.tolist()]
        batch: Batch = create_empty_array(space, self.num_envs)
        return concatenate(space, actions, batch)

    def _with_intervals(self, infos: Infos, intervals: dict[str, np.ndarray]) -> Infos:
        """`infos` with the same `intervals` for every environment."""
        if isinstance(infos, list):
            return [each | {"rlci": copy.deepcopy(intervals)} for each in infos]
        everywhere = np.ones(self.num_envs, bool)
        batched = {name: np.stack([value] * self.num_envs) for name, value in intervals.items()}
        masks = {f"_{name}": everywhere.copy() for name in intervals}
        return {**infos, "rlci": batched | masks, "_rlci": everywhere}

    def _advance_schedule(
        self, schedule: WrapperSchedule, actions: Batch, result: VectorStep
    ) -> None:
        observations, rewards, terminated, truncated, infos = result
        episodes, terminated, truncated = schedule.episodes, _flags(terminated), _flags(truncated)
        episodes.add_steps(scalar_rewards(rewards, len(terminated)), terminated, truncated)
        if self._mode is AutoresetMode.NEXT_STEP:
            episodes.abandon(self._ended)  # their step has only reset them
        self._ended = terminated | truncated
        if infos and (reported := _reported_returns(infos, self._ended)) is not None:
            episodes.report(slice(None), reported)
        if space := schedule.watched_actions:
            masks = self._masks(observations, infos)
            schedule.watch_masks(lambda: space.batch_indices(_on_host(actions)), masks, self._ended)
        schedule.advance(len(terminated))

    def _record(
        self, recorder: WrapperRecorder, states: np.ndarray, actions: Batch, result: VectorStep
    ) -> None:
        """Buffer the steps from `states`, leaving out those that only reset an environment."""
        recorder.sample_values()
        if recorder.table is None or recorder.numbering is None:
            recorder.count(self.num_envs)
            return
        observations, rewards, terminated, truncated, infos = result
        rewards, terminated = scalar_rewards(rewards, self.num_envs), _flags(terminated)
        had_ended, self._ended = self._ended, terminated | _flags(truncated)
        ended, is_same_step = self._ended, self._mode is AutoresetMode.SAME_STEP
        observed = self._states_of(recorder, ~terminated | is_same_step, observations, infos)
        next_states = np.where(terminated, TERMINAL, observed)
        is_real, elapsed = states != NO_STATE, self._elapsed
        self._elapsed = np.where(is_real & (elapsed != UNKNOWN), elapsed + 1, UNKNOWN)
        if is_same_step:
            # Where an episode ended, the observation is already the first of the next one.
            self._states, self._elapsed[ended] = observed, 0
            for slot in np.flatnonzero(ended & ~terminated):
                final = (
                    infos[slot]["final_obs"]
                    if isinstance(infos, list)
                    else infos["final_obs"][slot]
                )
                next_states[slot] = recorder.numbering.index(_on_host(final))
        else:
            # Where an episode ended, the next step only resets, or the loop resets it by hand.
            self._states = np.where(ended, NO_STATE, observed)
            self._elapsed[~is_real & had_ended] = 0
        real, space = np.flatnonzero(is_real), recorder.table.spaces()[1]
        states, taken = states[real], space.batch_indices(_on_host(actions))[real]
        recorder.add_transitions(
            states, taken, next_states[real], rewards[real], elapsed[real], real
        )
        recorder.visited = states * space.size + taken
        recorder.count(len(real))

    def _start_episodes(
        self, recorder: WrapperRecorder, slots: np.ndarray, observations: Batch, infos: Infos
    ) -> None:
        """Start an episode in each environment where `slots` is true."""
        states = self._states_of(recorder, slots, observations, infos)
        self._states[slots], self._elapsed[slots] = states[slots], 0
        if self._keeps_pending_reset:
            self._states[slots & self._ended] = NO_STATE

    def _states_of(
        self, recorder: WrapperRecorder, slots: np.ndarray, observations: Batch, infos: Infos
    ) -> np.ndarray:
        """The states of `observations`, valid where `slots` is true. Their masks are recorded."""
        numbering, observations = recorder.numbering, _on_host(observations)
        assert numbering is not None
        if isinstance(numbering, FiniteSpace):
            states = numbering.batch_indices(observations)
        else:
            each = zip(iterate(self.observation_space, observations), slots, strict=True)
            states = np.array([numbering.index(o) if is_used else 0 for o, is_used in each])
        if recorder.reads_masks:
            for slot, mask in enumerate(self._masks(observations, infos)):
                if slots[slot]:
                    recorder.add_mask(int(states[slot]), mask)
        return states

    def _masks(self, observations: Batch, infos: Infos) -> Sequence[object]:
        """Each environment's action mask or None: from its info, its observation or its method."""
        if isinstance(infos, list):
            if any(MASK_KEY in each for each in infos):
                return [each.get(MASK_KEY) for each in infos]
        elif MASK_KEY in infos:
            masks, is_given = _on_host(infos[MASK_KEY]), _flags(infos.get(f"_{MASK_KEY}", True))
            if is_given.all():
                return masks
            return [masks[slot] if is_given[slot] else None for slot in range(self.num_envs)]
        if isinstance(observations, dict) and MASK_KEY in observations:
            masks, space = _on_host(observations[MASK_KEY]), self.observation_space[MASK_KEY]  # type: ignore[index]
            return masks if isinstance(masks, np.ndarray) else list(iterate(space, masks))  # type: ignore[return-value]
        return self.env.unwrapped.call("action_masks") if self._has_mask_method else ()  # type: ignore[attr-defined]

    def _wrap(self, env: VectorEnv) -> tuple[Space, Space]:
        if not is_vector(env) or is_vec_env(env):
            raise TypeError(
                f"VectorCIWrapper takes a Gymnasium vector environment, not {type(env).__name__}; "
                "use CIWrapper for one environment and SB3Callback for a VecEnv"
            )
        if isinstance(env, VectorEnv):
            VectorWrapper.__init__(self, env)
            declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        else:
            # A task in the style of Isaac Lab has the same calls, and resets within a step.
            VectorWrapper.__init__(self, VectorEnv())
            self.env, declared = env, AutoresetMode.SAME_STEP
            self.single_observation_space, self.single_action_space = single_spaces(env)
        # Environments of one class can share their metadata, so the attribute comes first.
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        # Without shared memory, an `AsyncVectorEnv` answers the step after an ending with a reset
        # even if the loop has just reset it.
        is_unshared = getattr(env.unwrapped, "shared_memory", True) is False
        self._keeps_pending_reset = is_unshared and self._mode is AutoresetMode.NEXT_STEP
        self._states = np.full(self.num_envs, NO_STATE)
        self._elapsed = np.full(self.num_envs, UNKNOWN)
        self._ended = np.zeros(self.num_envs, bool)
        return self.single_observation_space, self.single_action_space

    def _start_recording(self, recorder: WrapperRecorder) -> None:
        if recorder.table is not None and not isinstance(self.env, VectorEnv):
            raise ValueError(
                "transitions need a gym.vector.VectorEnv, which says how it resets; add eval_env="
            )
        base = self.env.unwrapped
        if (
            recorder.reads_masks
            and hasattr(base, "call")
            and base.action_space == self.action_space
        ):
            # Calling a method that a worker process lacks would end that worker, so it is asked.
            self._has_mask_method = all(base.call("has_wrapper_attr", "action_masks"))
        if self._early_reset is not None and recorder.table is not None:
            self._start_episodes(recorder, np.ones(self.num_envs, bool), *self._early_reset)

    def _episode_positions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._states, self._elapsed, self._ended

    def _restore(self, progress: WrapperProgress) -> None:
        super()._restore(progress)
        self._states, self._elapsed, self._ended = progress.states, progress.elapsed, progress.ended


def _flags(flags: object) -> np.ndarray:
    return np.asarray(as_array(flags), bool)


def _on_host(batch: Batch) -> Batch:
    """`batch` with NumPy arrays in place of those of any other library."""
    if isinstance(batch, dict):
        return {key: _on_host(part) for key, part in batch.items()}
    return tuple(map(_on_host, batch)) if isinstance(batch, tuple) else as_array(batch)


def _reported_returns(infos: Infos, ended: np.ndarray) -> np.ndarray | None:
    """Each return that `RecordEpisodeStatistics` reports, or NaN; None if it reports none."""
    if isinstance(infos, list):
        reported = np.full(len(ended), np.nan)
        for slot in np.flatnonzero(ended).tolist():
            reported[slot] = reported_return(infos[slot] | infos[slot].get("final_info", {}))
        return None if np.isnan(reported).all() else reported
    for source in (infos, infos.get("final_info")):
        has_reports = isinstance(source, dict) and "_episode" in source and "r" in source["episode"]
        if has_reports and (slots := ended & _flags(source["_episode"])).any():
            return np.where(slots, as_array(source["episode"]["r"]), np.nan)
    return None
