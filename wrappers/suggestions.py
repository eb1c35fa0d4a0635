"""Suggesting exploratory actions to a training loop, for the wrappers' `suggest_action`."""

import numpy as np

from rlci.core.data import TERMINAL
from rlci.core.types import Action
from rlci.methods.tabular.exploration import Explorer
from rlci.wrappers.recorder import Recorder


class ActionSuggester:
    """Passes each transition that is recorded from now on to an `Explorer`, and asks it to act.

    Args:
        recorder: Buffers the transitions, and holds the latest action mask of each state.
        seed: For the explorer's own generator.
        whole_table: Explore for every state and action, and not only for the user's targets. This
            is needed when states are numbered as they are first seen, because a target's state
            may have no number yet.
        explorer: The explorer of a wrapper that was pickled, to go on with.
    """

    def __init__(
        self, recorder: Recorder, seed: int | None, whole_table: bool, explorer: Explorer | None
    ) -> None:
        run = recorder.monitor.run
        assert run.gamma is not None
        self._recorder, self._actions = recorder, run.layout.spaces()[1]
        self._runs = [] if whole_table else [run]
        self.explorer = explorer or Explorer(self._actions.size, run.gamma, run.temperature, seed)
        self._goal: str | None = None
        recorder.on_transition = self._observe

    @property
    def ignored_action(self) -> Action:
        """A valid action for the step after an episode's end, in an environment that autoresets.

        That call of `step` ignores its action, and returns the next episode's first observation.
        """
        return self._actions.value(0)

    def suggest(self, state: int, goal: str) -> Action:
        """The action to take next.

        Args:
            state: The index of the present state.
            goal: "values" gathers the data that narrows the targets' intervals most. "best" gathers
                the data that tells which action is best in the targets' states.
        """
        if goal != self._goal:
            self.explorer.serve(self._runs, goal)
            self._goal = goal
        # The explorer must also plan on the transitions that are still in the recorder's buffer.
        self._recorder.pass_on_transitions()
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
