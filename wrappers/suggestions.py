"""Suggesting exploratory actions to a training loop, for the wrappers' `suggest_action`."""

import numpy as np

from rlci.core.data import TERMINAL
from rlci.core.types import Action
from rlci.methods.tabular.exploration import Explorer
from rlci.wrappers.recorder import Recorder


class ActionSuggester:
    """Feeds an `Explorer` every step that a recorder takes from now on, and asks it for actions.

    Args:
        recorder: Has the steps and the action masks.
        seed: For the explorer's own generator.
        has_targets: Whether the run's targets number the states as the steps do. If not, the
            explorer serves the whole table.
        explorer: The explorer of a wrapper that was pickled, to go on with.
    """

    def __init__(
        self, recorder: Recorder, seed: int | None, has_targets: bool, explorer: Explorer | None
    ) -> None:
        run = recorder.monitor.run
        if run.gamma is None or run.problem is None:
            raise ValueError(
                "suggestions are planned on transitions; pass gamma=, on finite spaces"
            )
        self._recorder, self._actions = recorder, run.layout.spaces()[1]
        self._runs = [run] if has_targets else []
        self.explorer = explorer or Explorer(self._actions.size, run.gamma, run.temperature, seed)
        self._goal: str | None = None
        recorder.listener = self._observe

    @property
    def any_action(self) -> Action:
        """An action for a step that only resets the environment."""
        return self._actions.value(0)

    def suggest(self, state: int, goal: str) -> Action:
        """The action to take in the state with this index."""
        if goal != self._goal:
            self.explorer.serve(self._runs, goal)
            self._goal = goal
        self._recorder.notify_listener()
        legal, allowed = self._recorder.monitor.run.options.legal, self._recorder.allowed.get(state)
        if isinstance(legal, np.ndarray):
            allowed = legal.reshape(-1, self._actions.size)[state]
        is_usable = allowed is not None and allowed.any()
        return self._actions.value(self.explorer.suggest(state, allowed if is_usable else None))

    def _observe(
        self,
        state: int,
        action: int,
        next_state: int,
        reward: float,
        elapsed: int,
        _stream: int,
        terminated: bool,
    ) -> None:
        next_state = TERMINAL if terminated else next_state
        self.explorer.observe(state, action, reward, next_state, elapsed == 0)
