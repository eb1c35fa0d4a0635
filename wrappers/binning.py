"""Numbering the discrete states that a user's `state=` function makes of observations."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Mapping

import numpy as np

from rlci.core.layout import Layout
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import MAX_WHOLE_TABLE, Targets, split_names
from rlci.core.types import Observation, TargetList
from rlci.monitor.core import Monitor
from rlci.monitor.pooling import AS_SEEN, renumbered

MAX_STATES = 10_000_000


def plain_label(value: object) -> Hashable:
    """A state as a number, text or flat tuple, however its parts were nested or typed."""
    if isinstance(value, int | str | bytes):
        return value
    parts = _parts(value)
    return parts[0] if len(parts) == 1 else tuple(parts)


def _parts(value: object) -> list[Hashable]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, tuple | list):
        return [part for item in value for part in _parts(item)]
    return [int(value) if isinstance(value, float) and value.is_integer() else value]


class FixedBins:
    """Numbers the states that `function` gives as indices into an array of `shape`."""

    def __init__(self, function: Callable[[Observation], object], shape: tuple[int, ...]) -> None:
        form = "int" if len(shape) == 1 else ("array", (len(shape),))
        self._function, self.space = function, FiniteSpace(shape, (0,) * len(shape), form)

    def index(self, observation: Observation) -> int:
        """The number of the state that `observation` is in."""
        parts, shape = _parts(self._function(observation)), self.space.shape
        if len(parts) == len(shape):  # negative indices count from the end, as in the array
            ends = zip(parts, shape, strict=True)
            parts = [p + side if isinstance(p, int) and p < 0 else p for p, side in ends]
        return self.space.index(plain_label(parts))


class GrowingBins:
    """Numbers the states that `function` gives in order of appearance, if none are known ahead.

    Steps are recorded in a monitor over `space`, which is large enough for any run. For reading,
    `renumber` converts that to a monitor over just the states seen, in sorted order.
    """

    space = FiniteSpace((MAX_STATES,), (0,))

    def __init__(
        self, function: Callable[[Observation], object], actions: FiniteSpace, targets: TargetList
    ) -> None:
        self._function, self._actions, self._targets = function, actions, targets
        self._numbers: dict[Hashable, int] = {}
        for target in split_names(targets)[0] if targets is not None else ():
            for entry in target if isinstance(target, Mapping) else [target]:
                if not isinstance(entry, tuple | list) or len(entry) != 2:
                    raise ValueError(
                        "with state= and no array of values, a target is (state, action) or a "
                        f"dict of such pairs to weights; got {entry!r:.60}"
                    )
                self._number(plain_label(entry[0]))
        self._parsed_targets()

    def index(self, observation: Observation) -> int:
        """The number of the state that `observation` is in."""
        return self._number(plain_label(self._function(observation)))

    @property
    def labels(self) -> list[Hashable]:
        """The states seen so far, in the order of their numbers."""
        return list(self._numbers)

    def restore(self, labels: list[Hashable]) -> None:
        """Go on with the `labels` of a wrapper that was pickled."""
        self._numbers = {label: number for number, label in enumerate(labels)}

    def open_monitor(self, run: Run, resume: Monitor | None) -> Monitor:
        """A monitor of `run`, which is over `space`, with the data of `resume` if any."""
        # Snapshots are spaced by the number of targets, so one entry stands in for all of `space`.
        run = dataclasses.replace(run, targets=Targets.of_entries(run.layout, np.zeros(1, int)))
        if resume is None:
            return Monitor.of(run)
        if (resume.run.gamma, resume.layout.actions) != (run.gamma, self._actions):
            raise ValueError(
                "the saved statistics have other actions or another gamma; "
                "pass the settings that they were gathered with"
            )
        saved = resume.layout.spaces()[0]
        states = np.array(
            [self._number(each) for each in saved.labels(np.arange(saved.size)).tolist()]
        )
        return renumbered(resume, run, states, np.arange(self._actions.size))

    def renumber(self, recorded: Monitor) -> Monitor:
        """A copy of the `recorded` monitor whose table has just the states seen so far."""
        targets = self._parsed_targets()
        space = targets.layout.spaces()[0]
        states = space.indices(list(self._numbers)) if self._numbers else np.zeros(0, np.int64)
        run = dataclasses.replace(
            recorded.run, targets=targets, settings=recorded.run.settings | AS_SEEN
        )
        monitor = renumbered(recorded, run, states, np.arange(self._actions.size))
        monitor.snapshots.kept = [
            dataclasses.replace(k, learner=None) for k in monitor.snapshots.kept
        ]
        return monitor

    def first_state(self, monitor: Monitor) -> int | None:
        """The index, in a result of `renumber`, of the first state that was seen."""
        first = next(iter(self._numbers), None)
        return None if first is None else monitor.layout.spaces()[0].index(first)

    def _number(self, label: Hashable) -> int:
        if label not in self._numbers and len(self._numbers) == MAX_STATES:
            raise ValueError(f"state= gave over {MAX_STATES:,} states; use coarser bins")
        return self._numbers.setdefault(label, len(self._numbers))

    def _parsed_targets(self) -> Targets:
        return Targets.parse(
            self._targets, Layout.table(self._space_of_seen_states(), self._actions)
        )

    def _space_of_seen_states(self) -> FiniteSpace:
        """The states seen, as a space.

        If they are whole numbers, it is the smallest grid that holds them, so that results can be
        indexed like the user's own table. Other states, or too large a grid, give a list of labels.
        """
        labels = list(self._numbers) or [0]
        rows = [label if isinstance(label, tuple) else (label,) for label in labels]
        is_whole = all(isinstance(part, int) for row in rows for part in row)
        if is_whole and len(set(map(len, rows))) == 1 and len(rows[0]) <= 16:
            columns = list(zip(*rows, strict=True))
            start = tuple(min(*column, 0) for column in columns)
            shape = tuple(max(c) - first + 1 for c, first in zip(columns, start, strict=True))
            most_entries = min(MAX_WHOLE_TABLE, 1_000 * len(rows) + 10**5)
            if math.prod(shape) * self._actions.size <= most_entries:
                form = "int" if len(shape) == 1 else ("array", (len(shape),))
                return FiniteSpace(shape, start, form)
        try:
            return FiniteSpace.named(sorted(labels))  # type: ignore[type-var]
        except TypeError:
            return FiniteSpace.named(sorted(labels, key=repr))
