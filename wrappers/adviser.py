"""Suggesting actions to someone else's loop."""

import numpy as np

from rlci.core.data import TERMINAL
from rlci.core.types import Action
from rlci.methods.tabular.exploration import Explorer
from rlci.wrappers.recorder import Recorder


class Adviser:
    """An `Explorer` that learns of every step that a recorder takes from now on.

    Args:
        recorder: Where the steps and the masks are.
        seed: For the explorer's own generator.
        has_targets: Whether the run's targets are in the numbering of the steps.
    """

    def __init__(self, recorder: Recorder, seed: int | None, has_targets: bool) -> None:
        run = recorder.monitor.run
        if run.gamma is None or run.problem is None:
            raise ValueError(
                "suggestions are planned on transitions; pass gamma=, on finite spaces"
            )
        self._recorder, self._actions = recorder, run.layout.spaces()[1]
        self._runs = [run] if has_targets else []
        self._explorer = Explorer(self._actions.size, run.gamma, run.temperature, seed)
        self._goal: str | None = None
        recorder.listener = self._observe

    @property
    def any_action(self) -> Action:
        """An action for a step that only resets."""
        return self._actions.value(0)

    def suggest(self, state: int, goal: str) -> Action:
        """The action to take in the state with this number."""
        if goal != self._goal:
            self._explorer.serve(self._runs, goal)
            self._goal = goal
        self._recorder.tell_listener()
        legal, allowed = self._recorder.monitor.run.options.legal, self._recorder.allowed.get(state)
        if isinstance(legal, np.ndarray):
            allowed = legal.reshape(-1, self._actions.size)[state]
        is_usable = allowed is not None and allowed.any()
        return self._actions.value(self._explorer.suggest(state, allowed if is_usable else None))

    def _observe(
        self,
        state: int,
        action: int,
        reached: int,
        reward: float,
        elapsed: int,
        _: int,
        ended: bool,
    ) -> None:
        self._explorer.observe(state, action, reward, TERMINAL if ended else reached, elapsed == 0)
