"""Chunks of a path, stored step by step (`Values`) or as the entries that changed (`Changes`).

A table changes one entry per step, so the second form costs nothing for the other entries. Both
forms offer the few sums that the normalizers need, so each normalizer is written once. A sum "about
the origin" adds up `value - origin`, where the origin is the chunk's first value. That avoids
losing digits when the path is far from zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled, compiled_sums, inlined
from rlci.methods.path import legendre

#: Runs of steps in which an entry keeps one value, as three arrays: the entries, the lengths and
#: the values. Each entry's spans are in time order.
ConstantSpans = tuple[np.ndarray, np.ndarray, np.ndarray]


class Moments(NamedTuple):
    """Sums over a chunk's steps, weighted by each Legendre polynomial up to some order.

    Attributes:
        of_path: The sums of the values about the origin, with shape (entries, order + 1).
        of_one: The same sums of the constant 1, which are needed to move to another origin.
    """

    of_path: np.ndarray
    of_one: np.ndarray


@dataclass(eq=False)
class Values:
    """A stretch of a path as an array of shape (steps, entries)."""

    values: np.ndarray

    @property
    def length(self) -> int:
        """The number of steps."""
        return len(self.values)

    @property
    def origin(self) -> np.ndarray:
        """The values at the first step."""
        return self.values[0]

    def part(self, start: int, stop: int) -> "Values":
        """Return the steps from `start` up to `stop`."""
        return Values(self.values[start:stop])

    def copy(self) -> "Values":
        """Return a chunk that shares nothing with this one."""
        return Values(self.values.copy())

    def moments(self, order: int) -> Moments:
        """Return the moments up to `order`, with the chunk's steps mapped to [-1, 1]."""
        basis, of_one = legendre.values_and_sums(self.length, order)
        return Moments((self.values - self.origin).T @ basis.T, of_one)

    def piece_sums(self, edges: np.ndarray) -> np.ndarray:
        """Sum about the origin between consecutive `edges`, giving shape (pieces, entries)."""
        return _sum_value_pieces(self.values, edges)

    def add_increments(self, totals: np.ndarray, latest: np.ndarray, edges: np.ndarray) -> None:
        """Add the absolute increments between consecutive `edges` to the rows of `totals`.

        `latest` holds the values before the chunk, and is moved to its end.
        """
        _add_value_increments(totals, latest, self.values, edges)

    def spans(self) -> ConstantSpans:
        """Return the chunk as spans of one step each."""
        entries = np.tile(np.arange(self.values.shape[1]), self.length)
        return entries, np.ones(entries.size, np.int64), self.values.ravel()


@dataclass(eq=False)
class Changes(Stateful, kind="changes_chunk"):
    """A stretch of a path as its starting values and a list of changes, in time order.

    Attributes:
        origin: The values of all entries before the first step.
        length: The number of steps.
        time: For each change, its step, counted from 0 (uint32).
        entry: The index of the entry that changed (uint32).
        value: That entry's new value.
    """

    origin: np.ndarray
    length: int
    time: np.ndarray
    entry: np.ndarray
    value: np.ndarray

    @staticmethod
    def join(chunks: Sequence["Changes"]) -> "Changes":
        """Join consecutive chunks. Where one ends elsewhere than the next starts, add a change."""
        if len(chunks) == 1:
            return chunks[0]
        current, length, pieces = chunks[0].origin.copy(), 0, []
        for chunk in chunks:
            pieces.append(
                _continue(current, length, chunk.origin, chunk.time, chunk.entry, chunk.value)
            )
            length += chunk.length
        time, entry, value = map(np.concatenate, zip(*pieces, strict=True))
        return Changes(chunks[0].origin, length, time, entry, value)

    def part(self, start: int, stop: int) -> "Changes":
        """Return the steps from `start` up to `stop`."""
        if (start, stop) == (0, self.length):
            return self
        first, last = np.searchsorted(self.time, np.array([start, stop], self.time.dtype))
        origin = self.origin.copy()
        _apply(origin, self.entry[:first], self.value[:first])
        kept = slice(first, last)
        return Changes(
            origin, stop - start, self.time[kept] - start, self.entry[kept], self.value[kept]
        )

    def copy(self) -> "Changes":
        """Return a copy. It shares the origin, which is never written to."""
        return Changes(
            self.origin, self.length, self.time.copy(), self.entry.copy(), self.value.copy()
        )

    def moments(self, order: int) -> Moments:
        """Return the moments up to `order`, with the chunk's steps mapped to [-1, 1]."""
        if 8 * self.length < order**2:  # `legendre.tail_sums` is inaccurate for so few steps.
            dense = self.piece_sums(np.arange(self.length + 1))
            basis, of_one = legendre.values_and_sums(self.length, order)
            return Moments(dense.T @ basis.T, of_one)
        # A jump at step t adds to every later step, so it is weighted by a polynomial's tail sum.
        jumps = _sum_jumps(
            self.origin, self.time, self.entry, self.value, self.length, legendre.recurrence(order)
        )
        tails = legendre.tail_sums(self.length, order)
        return Moments(jumps @ tails, (-1.0) ** np.arange(order + 2) @ tails)

    def piece_sums(self, edges: np.ndarray) -> np.ndarray:
        """Sum about the origin between consecutive `edges`, giving shape (pieces, entries)."""
        return _sum_change_pieces(self.origin, self.time, self.entry, self.value, edges)

    def add_increments(self, totals: np.ndarray, latest: np.ndarray, edges: np.ndarray) -> None:
        """The same as `Values.add_increments`."""
        totals[0] += np.abs(self.origin - latest)
        latest[:] = self.origin
        _add_change_increments(totals, latest, self.time, self.entry, self.value, edges)

    def spans(self) -> ConstantSpans:
        """Return the chunk as the spans between changes."""
        return _list_spans(self.origin, self.time, self.entry, self.value, self.length)


Chunk = Values | Changes

#: With fewer entries than this, it is quicker to go through `Values` by columns than by rows.
_FEW_ENTRIES = 8


@compiled
def _apply(values: np.ndarray, entry: np.ndarray, value: np.ndarray) -> None:
    for change in range(len(entry)):
        values[entry[change]] = value[change]


@compiled
def _continue(
    current: np.ndarray,
    start: int,
    origin: np.ndarray,
    time: np.ndarray,
    entry: np.ndarray,
    value: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a chunk's changes with `start` added to their times, and apply them to `current`.

    They are preceded by a change for each entry in which `origin` differs from `current`.
    """
    capacity = len(origin) + len(time)
    times, entries = np.empty(capacity, np.uint32), np.empty(capacity, np.uint32)
    values = np.empty(capacity)
    count = 0
    for index in range(len(origin)):
        if origin[index] != current[index]:
            times[count], entries[count], values[count] = start, index, origin[index]
            current[index] = origin[index]
            count += 1
    for change in range(len(time)):
        times[count], entries[count] = start + time[change], entry[change]
        values[count] = current[entry[change]] = value[change]
        count += 1
    return times[:count], entries[:count], values[:count]


@compiled
def _sum_value_pieces(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(edges) - 1, values.shape[1]))
    for piece in range(len(sums)):
        rows = values[edges[piece] : edges[piece + 1]]
        if values.shape[1] == 1:  # A sum held in a register is several times quicker.
            total = 0.0
            for t in range(len(rows)):
                total += rows[t, 0] - values[0, 0]
            sums[piece, 0] = total
            continue
        for t in range(len(rows)):
            for entry in range(values.shape[1]):
                sums[piece, entry] += rows[t, entry] - values[0, entry]
    return sums


@compiled_sums
def _add_value_increments(
    totals: np.ndarray, latest: np.ndarray, values: np.ndarray, edges: np.ndarray
) -> None:
    entries = len(latest)
    for piece in range(len(edges) - 1):
        rows, total = values[edges[piece] : edges[piece + 1]], totals[piece]
        for entry in range(entries):
            total[entry] += abs(rows[0, entry] - latest[entry])
            latest[entry] = rows[-1, entry]
        if entries < _FEW_ENTRIES:
            for entry in range(entries):
                column = 0.0
                for t in range(len(rows) - 1):
                    column += abs(rows[t + 1, entry] - rows[t, entry])
                total[entry] += column
            continue
        for t in range(len(rows) - 1):
            before, after = rows[t], rows[t + 1]
            for entry in range(entries):
                total[entry] += abs(after[entry] - before[entry])


@compiled_sums
def _add_change_increments(
    totals: np.ndarray,
    latest: np.ndarray,
    time: np.ndarray,
    entry: np.ndarray,
    value: np.ndarray,
    edges: np.ndarray,
) -> None:
    piece = 0
    for change in range(len(time)):
        while time[change] >= edges[piece + 1]:
            piece += 1
        totals[piece, entry[change]] += abs(value[change] - latest[entry[change]])
        latest[entry[change]] = value[change]


@compiled
def _sum_jumps(
    origin: np.ndarray,
    time: np.ndarray,
    entry: np.ndarray,
    value: np.ndarray,
    length: int,
    recurrence: tuple[tuple[float, float], ...],
) -> np.ndarray:
    """Sum each entry's jumps, weighted by the Legendre polynomials at the step before each."""
    current = origin.copy()
    sums = np.zeros((len(origin), len(recurrence) + 2))
    width = 2.0 / length
    for change in range(len(time)):
        index, x = entry[change], time[change] * width - 1.0
        lower = value[change] - current[index]
        upper = lower * x
        current[index] = value[change]
        sums[index, 0] += lower
        sums[index, 1] += upper
        for k in range(len(recurrence)):
            lower, upper = upper, recurrence[k][0] * x * upper - recurrence[k][1] * lower
            sums[index, k + 2] += upper
    return sums


@compiled
def _sum_change_pieces(
    origin: np.ndarray, time: np.ndarray, entry: np.ndarray, value: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    current = origin.copy()
    sums = np.empty((len(edges) - 1, len(origin)))
    change = 0
    for piece in range(len(sums)):
        stop = edges[piece + 1]
        for index in range(len(origin)):
            sums[piece, index] = (current[index] - origin[index]) * (stop - edges[piece])
        while change < len(time) and time[change] < stop:
            changed = entry[change]
            sums[piece, changed] += (value[change] - current[changed]) * (stop - time[change])
            current[changed] = value[change]
            change += 1
    return sums


@compiled
def _list_spans(
    origin: np.ndarray, time: np.ndarray, entry: np.ndarray, value: np.ndarray, length: int
) -> ConstantSpans:
    total = len(time) + len(origin)
    entries, lengths, values = np.empty(total, np.int64), np.empty(total, np.int64), np.empty(total)
    current, since = origin.copy(), np.zeros(len(origin), np.int64)
    for span in range(total):
        is_change = span < len(time)
        index = np.int64(entry[span]) if is_change else span - len(time)
        end = np.int64(time[span]) if is_change else length
        entries[span], lengths[span], values[span] = index, end - since[index], current[index]
        if is_change:
            current[index], since[index] = value[span], end
    return entries, lengths, values


#: The most numbers and the most steps in a `ValueBuffer`.
_MAX_NUMBERS, _MAX_STEPS = 1 << 17, 8_192
#: The most chunks that a `ChangeBuffer` keeps apart before it joins them.
_MAX_PARTS = 256


def changes_per_chunk(entries: int) -> int:
    """Return the steps in a full chunk of changes.

    Absorbing a chunk touches every entry, so it must have many more steps than there are entries.
    """
    # A longer chunk needs a longer buffer, so the largest tables make do with four steps an entry.
    return 1 << max(18, (4 * entries).bit_length())


class ValueBuffer(Stateful, kind="value_buffer"):
    """Collects short chunks of `Values` until they make a full one of `period` steps."""

    _saved = ("period", "steps", "rows")

    def __init__(self, entries: int) -> None:
        self.period = min(max(_MAX_NUMBERS >> entries.bit_length(), 8), _MAX_STEPS)
        self.steps = 0
        self.rows = np.zeros((self.period, entries))

    def add(self, chunk: Values) -> None:
        """Keep a copy of `chunk`, which must fit."""
        self.rows[self.steps : self.steps + chunk.length] = chunk.values
        self.steps += chunk.length

    def content(self) -> Values:
        """Return the buffered steps as one chunk, which is valid until the next `add`."""
        return Values(self.rows[: self.steps])

    def clear(self) -> None:
        """Forget the buffered steps."""
        self.steps = 0


class ChangeBuffer(Stateful, kind="change_buffer"):
    """Collects short chunks of `Changes` until they make a full one of `period` steps."""

    _saved = ("period", "steps", "parts")

    def __init__(self, entries: int) -> None:
        self.period = changes_per_chunk(entries)
        self.steps = 0
        self.parts: list[Changes] = []

    def add(self, chunk: Changes) -> None:
        """Keep a copy of `chunk`."""
        self.parts.append(chunk.copy())
        self.steps += chunk.length
        # Each part holds every entry's origin, so many short ones would outgrow one long one.
        if len(self.parts) >= min(_MAX_PARTS, 4 * self.period // len(chunk.origin)):
            self.parts = [self.content()]

    def content(self) -> Changes:
        """Return the buffered steps as one chunk."""
        return Changes.join(self.parts)

    def clear(self) -> None:
        """Forget the buffered steps."""
        self.steps, self.parts = 0, []


class ChangeLog(NamedTuple):
    """Arrays to which a compiled loop writes the updates of the tracked entries.

    Attributes:
        slots: For each entry of the table, its index among the tracked entries, or -1.
        time, entry, value: As in `Changes`, with space for one change at every step.
    """

    slots: np.ndarray
    time: np.ndarray
    entry: np.ndarray
    value: np.ndarray

    @classmethod
    def empty(cls, slots: np.ndarray, steps: int) -> "ChangeLog":
        """Allocate a log for `steps` updates."""
        return cls(slots, np.empty(steps, np.uint32), np.empty(steps, np.uint32), np.empty(steps))

    def as_chunk(self, origin: np.ndarray, steps: int, count: int) -> Changes:
        """Return the first `count` changes as a chunk of `steps` steps that starts at `origin`."""
        return Changes(origin, steps, self.time[:count], self.entry[:count], self.value[:count])


@inlined
def log_change(
    log: ChangeLog | None, count: np.uint64, t: int, entry: np.uint64, value: float
) -> np.uint64:
    """Append the update at step `t` to `log` if its entry is tracked. Return the new `count`."""
    if log is None:
        return count
    slot = log.slots[entry]
    if slot < 0:
        return count
    log.time[count], log.entry[count], log.value[count] = t, slot, value
    return count + np.uint64(1)
