"""Giving the transitions of one log or several a table of their labels."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from rlci.core.layout import Layout
from rlci.core.targets import Targets
from rlci.logs.labels import Labels
from rlci.logs.request import TERMINAL_CHOICE, Request
from rlci.logs.spelling import Label
from rlci.logs.tables import LogError
from rlci.logs.transitions.counting import Draft
from rlci.logs.transitions.steps import MAX_ACTIONS, MAX_STATES
from rlci.monitor.core import Monitor
from rlci.monitor.pooling import AS_SEEN, numbers_in, pooled, renumbered, space_of

_NAMED_STATES = 6
#: Where episodes do terminate, a state that was entered less often may simply have come last.
_TELLING_ARRIVALS = 10


class Collection:
    """The drafts of some logs, with their labels matched up."""

    def __init__(self, drafts: Sequence[Draft], request: Request) -> None:
        self._drafts, self._request = drafts, request
        self._states, self._state_maps = self._united("state", MAX_STATES)
        self._actions, self._action_maps = self._united("action", MAX_ACTIONS)
        is_left, self._arrivals = np.zeros(len(self._states), bool), np.zeros(len(self._states))
        for draft, numbers in zip(drafts, self._state_maps, strict=True):
            is_left[numbers] |= draft.is_left
            self._arrivals[numbers] += draft.arrivals
        self._arrivals[is_left] = 0

    def dead_ends(self) -> frozenset[Label]:
        """The states that are entered without terminating and never left, in every spelling."""
        return frozenset(
            draft.states[place]
            for draft, numbers in zip(self._drafts, self._state_maps, strict=True)
            for place in np.flatnonzero(self._arrivals[numbers])
        )

    def dead_end_remark(self) -> str | None:
        """What to say about the dead ends."""
        if self._request.dead_ends == TERMINAL_CHOICE:
            names = self._named(self._arrivals > 0)
            return names and f"States that are never left were read as terminal: {names}."
        terminates = any(draft.terminates for draft in self._drafts)
        names = self._named(self._arrivals >= (_TELLING_ARRIVALS if terminates else 1))
        if not names or self._request.dead_ends is not None:
            return None
        return (
            f"These states are entered but never left, so their values are unknown: {names}. "
            "If episodes end there, give --dead-ends terminal."
        )

    def monitor(self, names: Sequence[str], notes: Sequence[str]) -> Monitor:
        """All the transitions, in a table of the sorted labels."""
        request, first = self._request, self._drafts[0]
        layout = first.layout or Layout.table(
            space_of(self._states, gaps=True), space_of(self._actions, gaps=False)
        )
        states, actions = map(numbers_in, layout.spaces(), (self._states, self._actions))
        settings: dict[str, object] = {"gamma": request.gamma, **({} if first.layout else AS_SEEN)}
        if len(state_columns := request.roles.get("state", ())) > 1:
            settings["state"] = list(state_columns)
        parts = [
            renumbered(
                draft.monitor,
                dataclasses.replace(
                    draft.monitor.run,
                    targets=Targets(layout),
                    options=request.options,
                    notes=(*notes, *draft.monitor.run.notes),
                    settings=settings,
                ),
                states[own_states],
                actions[own_actions],
            )
            for draft, own_states, own_actions in zip(
                self._drafts, self._state_maps, self._action_maps, strict=True
            )
        ]
        return parts[0] if len(parts) == 1 else pooled(parts, names)

    def _united(self, role: str, limit: int) -> tuple[list[Label], list[np.ndarray]]:
        """All the labels of `role`, and the places among them of each draft's."""
        own = [getattr(draft, f"{role}s") for draft in self._drafts]
        if len(own) == 1:
            return own[0], [np.arange(len(own[0]))]
        labels = Labels(role, limit, self._request.label_case)

        def number(label: Label) -> int:
            try:
                return labels.number(label)
            except ValueError as error:
                raise LogError(f"across the logs, the {role} {label!r} {error}") from None

        return labels.labels, [np.array(list(map(number, each)), np.int64) for each in own]

    def _named(self, chosen: np.ndarray) -> str:
        numbers = np.flatnonzero(chosen)
        busiest = numbers[np.argsort(-self._arrivals[numbers], kind="stable")[:_NAMED_STATES]]
        more = len(numbers) - len(busiest)
        names = ", ".join(f"{self._states[number]!r:.40}" for number in busiest)
        return names + f" and {more:,} more" * bool(more)
