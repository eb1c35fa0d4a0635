"""The wrapper for one Gymnasium environment."""

import copy
import struct
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete, Space

from rlci.core.data import TERMINAL, UNKNOWN
from rlci.core.layers import layers
from rlci.core.layout import Grid
from rlci.core.options import documents_options
from rlci.core.types import Action, Observation
from rlci.envs.grids import grid_of
from rlci.envs.masks import MASK_KEY, mask_method
from rlci.envs.trust import hidden_state
from rlci.wrappers.base import Watcher, scalar_rewards
from rlci.wrappers.recorder import Recorder, pack_row


@documents_options
class CIWrapper(Watcher, gym.Wrapper):
    """Confidence intervals from the steps that pass through an environment, whatever the agent.

    It changes no observation, reward or random stream. Read it as you would a `CICallback`.

    Args:
        env: The environment.
        gamma: The discount. On finite spaces it gives plug-in intervals for Q*.
        values: The learner's values: an array, tensor or dict that it updates in place, a PyTorch
            module, or a function that returns one. Alone, they give path intervals. With `gamma`,
            they stand beside the plug-in intervals, and `outside` marks where the two disagree.
        state: The function that makes the agent's state of an observation, if it bins them.
        targets: As for `CICallback`; for values that are no Q-table, indices stand for pairs.
        temperature: Above 0 for soft Q*.
        unverified: Say that the learner is outside the theory (a constant step size, replay or a
            network), which the wrapper cannot see for itself.
        info_every: Put float arrays "estimate", "low", "high" and "ok" in `info["rlci"]` once in
            this many steps, at `level`.
        seed: For `suggest_action`, which has a generator of its own.
        resume: Statistics to go on from: `rlci.load` of a file that `save` wrote.

    Example:
        >>> env = CIWrapper(gym.make("FrozenLake-v1"), gamma=0.95)
        >>> _ = env.reset(seed=0), env.step(0)
        >>> env.interval()[0, 0].status
        'sparse'
    """

    only_watches = True
    #: The state to act in; None before a reset, after an episode's end and after an error.
    _state: int | None = None
    _elapsed = UNKNOWN
    #: Whether a step needs nothing but packing: plain numbers, and no path or `info_every`.
    _is_plain = False
    _waiting: tuple[Observation, dict[str, Any]] | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the environment; the statistics carry on."""
        self._state = None
        result = self.env.reset(seed=seed, options=options)
        self._elapsed = 0
        if self._is_plain and MASK_KEY not in result[1]:
            self._state = result[0]
        elif self._recorder is None:
            self._waiting = copy.deepcopy(result[0]), {MASK_KEY: result[1].get(MASK_KEY)}
        elif self._table is not None:
            self._arrive_safely(self._recorder, *result)
        return result

    def step(self, action: Action) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the environment, and record the step."""
        recorder = self._recorder or self._open()
        state, self._state = self._state, None
        result = self.env.step(action)
        if self._is_plain:
            reached, reward, terminated, truncated, info = result
            try:
                rows = recorder.rows
                rows += pack_row(state, action, reached, reward, self._elapsed, terminated)
            except (struct.error, TypeError, ValueError):
                pass  # the long way takes it, or says what is wrong
            else:
                if not (terminated or (truncated and self._resets_itself)):
                    self._state = reached
                    self._elapsed += 1
                    if MASK_KEY in info:
                        self._arrive_safely(recorder, reached, info)
                if len(rows) >= recorder.limit:
                    recorder.report_full()
                return result
        before = recorder.steps
        try:
            self._record(recorder, state, action, result)
        except Exception as error:
            self._fail(recorder, error)
        if added := self._interval_info(before, recorder.steps):
            return *result[:4], {**result[4], "rlci": added}
        return result

    def suggest_action(self, goal: str = "values") -> Action:
        """The action whose data would do most for the intervals now. It obeys masks.

        It plans on the steps since its first call, whether or not they followed its advice.

        Args:
            goal: "values" narrows the targets' intervals; "best" settles the best actions.
        """
        adviser = self._advice()
        if self._state is not None:
            return adviser.suggest(int(self._state), goal)
        if not self._resets_itself:
            raise ValueError("no episode is under way; call reset before asking for an action")
        return adviser.any_action

    def _record(self, recorder: Recorder, state: int | None, action: Action, result: tuple) -> None:
        observation, reward, terminated, truncated, info = result
        if recorder.sampler is not None:
            self._sample(recorder)
        if self._table is None:
            recorder.count(1)
            return
        # After an episode's end, `Autoreset` answers with a step that never happened.
        goes_on = not (terminated or (truncated and self._resets_itself))
        reached = TERMINAL if terminated else self._arrive(recorder, observation, info)
        self._state = reached if goes_on else None
        elapsed = self._elapsed
        if state is None:
            self._elapsed = 0 if self._resets_itself else UNKNOWN
            self._is_plain &= self._resets_itself
            return
        self._elapsed += elapsed != UNKNOWN
        actions = self._table.spaces()[1]
        pair = int(state) * actions.size + actions.index(action)
        number = reward if isinstance(reward, float) else scalar_rewards(reward, 1)[0]
        recorder.add_transition(pair, reached, number, elapsed)
        self._visited = (pair,)
        recorder.count(1)
        self._is_plain = (
            self._may_be_plain and elapsed != UNKNOWN and isinstance(observation, int | np.integer)
        )

    def _arrive(self, recorder: Recorder, observation: Observation, info: dict[str, Any]) -> int:
        """Note the state that `observation` is in, and its mask."""
        assert self._table is not None and self._numbering is not None
        self._state = state = self._numbering.index(observation)
        if self._reads_masks:
            mask = info.get(MASK_KEY)
            asks = self._mask_method if mask is None else None
            recorder.add_mask(state, asks() if asks else mask)
        return state

    def _arrive_safely(
        self, recorder: Recorder, observation: Observation, info: dict[str, Any]
    ) -> None:
        try:
            self._arrive(recorder, observation, info)
        except Exception as error:
            self._fail(recorder, error)

    def _wrap(self, env: gym.Env) -> tuple[Space, Space]:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"CIWrapper takes one Gymnasium environment, not {type(env).__name__}; use "
                "VectorCIWrapper for a vector environment and SB3Callback for a VecEnv"
            )
        gym.Wrapper.__init__(self, env)
        self._resets_itself = any(isinstance(w, gym.wrappers.Autoreset) for w in layers(env))
        return env.observation_space, env.action_space

    def _open(self) -> Recorder:
        recorder = super()._open()
        self._mask_method = mask_method(self.env) if self._reads_masks else None
        needs_more = recorder.sampler or self._state_of or self._mask_method or self._info_every
        self._may_be_plain = not needs_more and all(
            isinstance(space, Discrete) and space.start == 0 for space in self._spaces
        )
        if self._waiting is not None and self._table is not None:
            self._arrive(recorder, *self._waiting)
        return recorder

    def _inspect(self) -> tuple[str | None, Grid | None]:
        return hidden_state(self.env), grid_of(self.env)
