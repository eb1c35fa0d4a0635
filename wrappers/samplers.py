"""Sampling the learner's path: the sequence of values that its tracked entries take."""

from collections.abc import Callable, Sequence

import numpy as np

from rlci.methods.path.chunks import Changes, Chunk
from rlci.methods.path.evidence import TargetPath
from rlci.wrappers.values import ValueSource


class RowSampler:
    """Samples the learner's path by copying every tracked entry each time.

    Args:
        path: Says which entries are tracked.
        pick: Gives a copy of the learner's values at some positions.
    """

    def __init__(self, path: TargetPath, pick: Callable[[np.ndarray], np.ndarray]) -> None:
        self._path, self._pick = path, pick
        self._rows: list[np.ndarray] = []

    def add(self, visited: Sequence[int] | np.ndarray) -> None:
        """Take one sample, whichever pairs were `visited`."""
        self._rows.append(self._pick(self._path.watched))

    def take(self) -> Chunk | None:
        """The targets' path since the last call."""
        rows, self._rows = self._rows, []
        return self._path.from_values(_check_finite(np.array(rows, float))) if rows else None


class ChangeSampler:
    """Samples a large table's path by reading only the entries that were just visited.

    Eligibility traces, replay and planning change other entries too. A scan of the whole table
    finds those. The larger the table, the rarer the scans, so the cost per sample stays the same.
    """

    def __init__(self, path: TargetPath, source: ValueSource) -> None:
        self._path, self._source = path, source
        self._scan_period = max(32, len(path.watched) // 8)
        self._chunk_start = source.all()[path.watched]
        self._current = self._chunk_start.copy()
        self.samples = self._chunk_length = 0
        #: The sample's number within the chunk, the entry, and its new value.
        self._changes: list[tuple[int, int, float]] = []

    def add(self, visited: Sequence[int] | np.ndarray) -> None:
        """Take one sample, after the learner has updated the `visited` state-action pairs."""
        for pair in visited:
            if (slot := self._path.slots.item(pair)) >= 0:
                self._current[slot] = value = self._source.at(pair)
                self._changes.append((self._chunk_length, slot, value))
        self.samples += 1
        if self.samples % self._scan_period == 0:
            values = self._source.all()[self._path.watched]
            for slot in np.flatnonzero(values != self._current).tolist():
                self._changes.append((self._chunk_length, slot, values[slot]))
            self._current = values
        self._chunk_length += 1

    def take(self) -> Chunk | None:
        """The targets' path since the last call."""
        if not self._chunk_length:
            return None
        time, entry, value = np.array(self._changes, float).reshape(-1, 3).T.copy()
        start, length = self._chunk_start, self._chunk_length
        self._chunk_start, self._chunk_length, self._changes = self._current.copy(), 0, []
        time, entry = time.astype(np.uint32), entry.astype(np.uint32)
        return self._path.from_changes(
            Changes(_check_finite(start), length, time, entry, _check_finite(value))
        )


def _check_finite(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FloatingPointError
    return values
