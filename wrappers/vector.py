"""The wrapper for Gymnasium's vector environments."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from rlci.core.data import TERMINAL, UNKNOWN
from rlci.core.layout import Grid
from rlci.core.spaces import FiniteSpace
from rlci.envs.grids import grid_of
from rlci.envs.masks import MASK_KEY
from rlci.envs.trust import FICKLE_TAXI, hidden_state
from rlci.wrappers.base import Watcher, scalar_rewards
from rlci.wrappers.recorder import Recorder

_NO_STATE = -1


class VectorCIWrapper(Watcher, VectorWrapper):
    """`CIWrapper` for a vector environment, in any autoreset mode, with the same arguments.

    The transitions of all its environments are pooled. The learner's values are sampled once per
    vector step, which is also what a path method's `warmup` and `n` count.
    """

    #: For each environment: the state to act in, its episode's steps, and whether it just ended.
    _states: np.ndarray
    _elapsed: np.ndarray
    _ended: np.ndarray
    _waiting: tuple[Any, dict[str, Any]] | None = None

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environments, or those in `options["reset_mask"]`; the statistics carry on."""
        # Read first, because the environment removes the mask from the caller's dict.
        rows = np.array((options or {}).get("reset_mask", [True] * self.num_envs), bool)
        result = self.env.reset(seed=seed, options=options)
        if self._recorder is None:
            self._waiting = copy.deepcopy(result[0]), result[1]
        elif self._table is not None:
            try:
                self._begin(self._recorder, rows, *result)
            except Exception as error:
                self._states[rows] = _NO_STATE
                self._fail(self._recorder, error)
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Step the environments, and record their real transitions."""
        recorder = self._recorder or self._open()
        states, self._states = self._states, np.full(self.num_envs, _NO_STATE)
        *outcome, info = self.env.step(actions)
        before = recorder.steps
        try:
            if recorder.sampler is not None:
                self._sample(recorder)
            if self._table is not None:
                self._record(recorder, states, actions, *outcome, info)
            recorder.count(self.num_envs if self._table is None else len(self._visited))
        except Exception as error:
            self._fail(recorder, error)
        if added := self._interval_info(before, recorder.steps):
            everywhere = np.ones(self.num_envs, bool)
            batched = {name: np.stack([value] * self.num_envs) for name, value in added.items()}
            masks = {f"_{name}": everywhere.copy() for name in added}
            info = {**info, "rlci": batched | masks, "_rlci": everywhere}
        observations, rewards, terminated, truncated = outcome
        return observations, rewards, terminated, truncated, info

    def suggest_action(self, goal: str = "values") -> Any:
        """As for `CIWrapper`, with one action for each environment."""
        adviser, space = self._advice(), self.single_action_space
        actions = [
            adviser.any_action if state == _NO_STATE else adviser.suggest(state, goal)
            for state in self._states.tolist()
        ]
        batch: Any = create_empty_array(space, self.num_envs)
        return concatenate(space, actions, batch)

    def _begin(self, recorder: Recorder, rows: np.ndarray, observations: Any, info: Any) -> None:
        """Start an episode in each of `rows`."""
        states = self._arrive(recorder, rows, observations, info)
        self._states[rows], self._elapsed[rows] = states[rows], 0
        if self._keeps_autoreset:
            # Such a worker answers the step after an ending with a reset, even if it just had one.
            self._states[rows & self._ended] = _NO_STATE

    def _arrive(
        self, recorder: Recorder, rows: np.ndarray, observations: Any, info: Any
    ) -> np.ndarray:
        """The states that `observations` are in; the masks of `rows` are noted."""
        assert self._table is not None and self._numbering is not None
        if isinstance(self._numbering, FiniteSpace):
            states = self._numbering.batch_indices(observations)
        else:
            each = zip(iterate(self.observation_space, observations), rows, strict=True)
            states = np.array([self._numbering.index(o) if is_live else 0 for o, is_live in each])
        if self._reads_masks:
            for row, mask in self._masks(rows, info):
                recorder.add_mask(int(states[row]), mask)
        return states

    def _masks(self, rows: np.ndarray, info: Any) -> Iterator[tuple[int, object]]:
        masks: Any = ()
        if isinstance(info, list) and any(MASK_KEY in each for each in info):
            masks = [each.get(MASK_KEY) for each in info]
        elif not isinstance(info, list) and MASK_KEY in info:
            masks, rows = info[MASK_KEY], rows & info.get(f"_{MASK_KEY}", True)
        elif self._has_mask_method:
            masks = self.env.unwrapped.call("action_masks")  # type: ignore[attr-defined]
        return ((row, mask) for row, mask in enumerate(masks) if rows[row])

    def _record(self, recorder: Recorder, states: np.ndarray, actions: Any, *outcome: Any) -> None:
        assert self._table is not None and self._numbering is not None
        observations, rewards, terminated, truncated, info = outcome
        action_space, terminated = self._table.spaces()[1], np.asarray(terminated, bool)
        rewards = scalar_rewards(rewards, self.num_envs)
        was_ended, self._ended = self._ended, terminated | np.asarray(truncated, bool)
        ended, is_same_step = self._ended, self._mode == AutoresetMode.SAME_STEP
        returned = self._arrive(recorder, ~terminated | is_same_step, observations, info)
        reached = np.where(terminated, TERMINAL, returned)
        is_real, elapsed = states != _NO_STATE, self._elapsed
        self._elapsed = np.where(is_real & (elapsed != UNKNOWN), elapsed + 1, UNKNOWN)
        if is_same_step:
            # What was returned already belongs to the next episode.
            self._states, self._elapsed[ended] = returned, 0
            for row in np.flatnonzero(ended & ~terminated):
                final = info[row]["final_obs"] if isinstance(info, list) else info["final_obs"][row]
                reached[row] = self._numbering.index(final)
        else:
            # The next step of an ended row is a reset, or never comes.
            self._states = np.where(ended, _NO_STATE, returned)
            self._elapsed[~is_real & was_ended] = 0
        real = np.flatnonzero(is_real)
        pairs = states * action_space.size + action_space.batch_indices(actions)
        self._visited = pairs[real].tolist()
        columns = (reached[real], rewards[real], elapsed[real], real)
        for transition in zip(self._visited, *(c.tolist() for c in columns), strict=True):
            recorder.add_transition(*transition)

    def _wrap(self, env: VectorEnv) -> tuple[Space, Space]:
        if not isinstance(env, VectorEnv):
            raise TypeError(
                f"VectorCIWrapper takes a Gymnasium vector environment, not {type(env).__name__}; "
                "use CIWrapper for one environment and SB3Callback for a VecEnv"
            )
        VectorWrapper.__init__(self, env)
        declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        # Environments of one class can share their metadata, so the attribute comes first.
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
        is_unshared = getattr(env.unwrapped, "shared_memory", True) is False
        self._keeps_autoreset = is_unshared and self._mode == AutoresetMode.NEXT_STEP
        self._states = np.full(env.num_envs, _NO_STATE)
        self._elapsed = np.full(env.num_envs, UNKNOWN)
        self._ended = np.zeros(env.num_envs, bool)
        return env.single_observation_space, env.single_action_space

    def _open(self) -> Recorder:
        recorder, base = super()._open(), self.env.unwrapped
        is_same = hasattr(base, "call") and base.action_space == self.action_space
        # Asking a worker for a method that it lacks would end that worker.
        self._has_mask_method = (
            self._reads_masks and is_same and all(base.call("has_wrapper_attr", "action_masks"))  # type: ignore[attr-defined]
        )
        if self._waiting is not None and self._table is not None:
            self._begin(recorder, np.ones(self.num_envs, bool), *self._waiting)
        return recorder

    def _inspect(self) -> tuple[str | None, Grid | None]:
        if members := getattr(self.env.unwrapped, "envs", None):
            return hidden_state(members[0]), grid_of(members[0])
        is_fickle = self.env.spec is not None and self.env.spec.kwargs.get("fickle_passenger")
        return FICKLE_TAXI if is_fickle else None, None
