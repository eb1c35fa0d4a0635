"""Gathering the path of a learner's values between reports to a monitor."""

from collections.abc import Sequence

import numpy as np

from rlci.methods.path.chunks import Changes, Chunk
from rlci.methods.path.evidence import TargetPath
from rlci.wrappers.values import ValueSource

#: A table with more watched entries than this is followed by its changes.
MAX_COPIED = 64


class RowSampler:
    """Copies every watched entry at every sample."""

    def __init__(self, path: TargetPath) -> None:
        self._path = path
        self._rows: list[np.ndarray] = []

    def add(self, values: np.ndarray) -> None:
        """Take one sample of all flat `values`."""
        self._rows.append(values.take(self._path.watched))

    def add_from(self, source: ValueSource) -> None:
        """Take one sample from `source`, without reading more of it than is watched."""
        self._rows.append(source.pick(self._path.watched))

    def take(self) -> Chunk | None:
        """The targets' path since the last call."""
        rows, self._rows = self._rows, []
        return self._path.from_values(_check_finite(np.array(rows, float))) if rows else None


class ChangeSampler:
    """Reads only the entries just visited, so that a sample costs the same for any table.

    Traces, replay and planning change other entries too. A scan finds those, seldom enough that
    its cost per sample does not grow with the table either.
    """

    def __init__(self, path: TargetPath, source: ValueSource) -> None:
        self._path, self._source = path, source
        self._scan_period = max(32, len(path.watched) // 8)
        self._origin = source.all()[path.watched]
        self._current = self._origin.copy()
        self._samples = self._length = 0
        self._changes: list[tuple[int, int, float]] = []

    def add(self, visited: Sequence[int]) -> None:
        """Take one sample, after the learner has had its turn at the `visited` pairs."""
        for pair in visited:
            if (slot := self._path.slots.item(pair)) >= 0:
                self._current[slot] = value = self._source.at(pair)
                self._changes.append((self._length, slot, value))
        self._samples += 1
        if self._samples % self._scan_period == 0:
            values = self._source.all()[self._path.watched]
            for slot in np.flatnonzero(values != self._current).tolist():
                self._changes.append((self._length, slot, values[slot]))
            self._current = values
        self._length += 1

    def take(self) -> Chunk | None:
        """The targets' path since the last call."""
        if not self._length:
            return None
        time, entry, value = np.array(self._changes, float).reshape(-1, 3).T.copy()
        origin, length = self._origin, self._length
        self._origin, self._length, self._changes = self._current.copy(), 0, []
        time, entry = time.astype(np.uint32), entry.astype(np.uint32)
        return self._path.from_changes(
            Changes(_check_finite(origin), length, time, entry, _check_finite(value))
        )


def _check_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FloatingPointError
    return values
