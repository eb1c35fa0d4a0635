"""What is kept of a run's steps for the tests, in bounded memory."""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled_in_place
from rlci.core.data import TERMINAL, UNKNOWN, Transitions
from rlci.methods.tabular.counts import TransitionCounts

STRETCH = 4_096
#: The steps kept: so many for each pair seen, within these limits.
STEPS_PER_PAIR, MIN_CAPACITY, MAX_CAPACITY = 512, 2**17, 2**19

Renumbering = Callable[[np.ndarray], np.ndarray]


class Sample(Stateful, kind="step_sample"):
    """The first `STRETCH` steps of every `period`, which doubles whenever the sample is full.

    Attributes:
        stretches: The rows of each stretch, by the position of its first step in the run.
        seen: The steps offered so far.
        has_clock: Whether the source said how far each step was into its episode.
    """

    _saved = ("stretches", "period", "seen", "has_clock")

    def __init__(self) -> None:
        self.stretches: dict[int, np.ndarray] = {}
        self.period = STRETCH
        self.seen = 0
        self.has_clock = False

    @property
    def size(self) -> int:
        """The number of steps kept."""
        return sum(map(len, self.stretches.values()))

    def add(self, transitions: Transitions) -> None:
        """Keep those of `transitions` that fall in a stretch."""
        self.has_clock |= transitions.elapsed is not None
        position = first = self.seen
        self.seen += len(transitions.pairs)
        while position < self.seen:
            if position % self.period == 0 and self._is_full():
                self.thin()
            start = position - position % self.period
            if position < (stop := min(start + STRETCH, self.seen)):
                rows = _rows(transitions.part(slice(position - first, stop - first)))
                earlier = self.stretches.get(start)
                self.stretches[start] = rows if earlier is None else np.concatenate([earlier, rows])
            position = start + self.period

    def thin(self) -> None:
        """Drop every other stretch."""
        period = self.period = 2 * self.period
        self.stretches = {at: rows for at, rows in self.stretches.items() if at % period == 0}

    def copy(self) -> "Sample":
        """A sample that later steps leave as it is. Rows never change, so they are shared."""
        result = copy.copy(self)
        result.stretches = dict(self.stretches)
        return result

    def renumbered(self, states: np.ndarray, actions: np.ndarray, old_actions: int) -> "Sample":
        """A copy in which state s is `states[s]`, and action a is `actions[a]`."""
        reached, count = np.append(states, TERMINAL), actions.max(initial=0) + 1
        return self._changed(
            lambda pairs: states[pairs // old_actions] * count + actions[pairs % old_actions],
            lambda next_states: reached[next_states],
        )

    def widened(self, old_actions: int, actions: int) -> "Sample":
        """A copy for a table with more actions."""
        return self._changed(
            lambda pairs: pairs // old_actions * actions + pairs % old_actions, lambda same: same
        )

    def _changed(self, pairs: Renumbering, next_states: Renumbering) -> "Sample":
        result = self.copy()
        for start, rows in self.stretches.items():
            old = columns([rows])
            new = old._replace(pairs=pairs(old.pairs), next_states=next_states(old.next_states))
            result.stretches[start] = _rows(new)
        return result

    def _is_full(self) -> bool:
        # Counting the pairs is slow, so it is done only when the size has doubled.
        size = len(self.stretches) * STRETCH
        if size < MIN_CAPACITY or size & (size - 1):
            return False
        if size >= MAX_CAPACITY:
            return True
        pairs = np.concatenate([rows["pairs"] for rows in self.stretches.values()])
        return size >= STEPS_PER_PAIR * len(np.unique(pairs))


def columns(stretches: list[np.ndarray]) -> Transitions:
    """The steps of some stretches, end to end."""
    return Transitions._make(
        np.concatenate(
            [rows[name] for rows in stretches], dtype=float if name == "rewards" else int
        )
        for name in Transitions._fields
    )


def _rows(steps: Transitions) -> np.ndarray:
    """A copy of `steps` as records, each whole number in as few bytes as hold it."""
    given = steps._replace(
        elapsed=np.array(UNKNOWN) if steps.elapsed is None else steps.elapsed,
        streams=np.array(0) if steps.streams is None else steps.streams,
    )._asdict()
    types = [
        (name, float if name == "rewards" else np.min_scalar_type(-1 - int(column.max(initial=0))))
        for name, column in given.items()
    ]
    rows = np.empty(len(steps.pairs), types)
    for name, column in given.items():
        rows[name] = column
    return rows


#: The share of moves after which the next row must go on from the state reached. Without a clock
#: every truncation looks like a break, so less is asked.
MIN_CHAINED, MIN_CHAINED_WITHOUT_CLOCK = 0.9, 0.6
#: Rows grouped by a column are taken as sorted, unless each group is this well chained.
_UNBROKEN = 0.99
#: Whether a step's episode should have gone on in the next row, and whether it did.
_NOT_DUE, _BROKEN, _CHAINED = range(3)


class Steps(NamedTuple):
    """Steps in the order in which they came.

    Attributes:
        pairs, next_states, rewards, elapsed, streams: As in `Transitions`, but never None.
        before: The row of the episode's previous step, or -1 if none is in view.
        lengths: The number of steps from each of several pooled runs.
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    elapsed: np.ndarray
    streams: np.ndarray
    before: np.ndarray
    lengths: np.ndarray


def ordered_steps(sample: Sample, actions: int, count: int) -> Steps | None:
    """The first `count` steps of `sample`, or None if they seem to be shuffled or sorted."""
    steps = columns(list(sample.stretches.values())).part(slice(count))
    is_dropped = _is_survivor(steps)
    # Only in a sample that was never thinned do episodes run on from one stretch to the next.
    is_cut = np.zeros(count, bool)
    is_cut[::STRETCH] = sample.period > STRETCH
    if is_dropped.any():
        steps, is_cut = steps.part(~is_dropped), is_cut[~is_dropped]
    pairs, reached, rewards, elapsed, streams = map(np.asarray, steps)
    count, states = len(pairs), pairs // actions
    before, links = np.arange(-1, count - 1, dtype=np.int32), np.zeros(count, np.int8)
    if streams.any():
        order = np.argsort(streams, kind="stable")
        before[order] = np.append(-1, np.where(np.diff(streams[order]), -1, order[:-1]))
    inferred = np.empty(count, np.int32)
    moves, chained = _link(states, reached, elapsed, is_cut, before, links, inferred)
    if chained < moves * (MIN_CHAINED if sample.has_clock else MIN_CHAINED_WITHOUT_CLOCK):
        return None
    if any(_is_sorted_by(key, links) for key in (states, pairs, reached, rewards, reached < 0)):
        return None
    elapsed = elapsed if sample.has_clock else inferred
    return Steps(pairs, reached, rewards, elapsed, streams, before, np.array([count]))


def joined(runs: list[Steps]) -> Steps:
    """The steps of several runs, one after the other."""
    if len(runs) == 1:
        return runs[0]
    parts, offset = [], 0
    for run in runs:
        parts.append(run._replace(before=np.where(run.before < 0, -1, run.before + offset)))
        offset += len(run.before)
    return Steps._make(map(np.concatenate, zip(*parts, strict=True)))


def _is_survivor(steps: Transitions) -> np.ndarray:
    """The last steps at a time limit, if only those that terminated were kept.

    A log without next states cannot show where a truncated episode went, so that step is missing.
    """
    elapsed, ended = np.asarray(steps.elapsed), steps.next_states == TERMINAL
    last = elapsed == max(elapsed.max(), 1)
    bound_there = np.count_nonzero((elapsed == elapsed.max() - 1) & ~ended)
    return last & ended[last].all() & (last.sum() < MIN_CHAINED * bound_there)


def _is_sorted_by(key: np.ndarray, links: np.ndarray) -> bool:
    """Whether equal keys stand together, at the cost of the chain."""
    for length in (STRETCH, len(key)):  # the first few rows nearly always settle it
        changes = np.append(False, key[1:length] != key[:length][:-1])
        heads = np.append(key[0], key[:length][changes])
        # Numbers that never repeat stand together in any order.
        is_wavy = key.dtype == float and len(np.unique(np.sign(np.diff(heads)))) > 1
        if is_wavy or len(np.unique(heads)) < len(heads):
            return False
    if len(heads) == 1:
        return False
    groups = np.cumsum(changes)
    chained, due = (np.bincount(groups, each) for each in (links == _CHAINED, links != _NOT_DUE))
    return bool((chained < _UNBROKEN * np.maximum(due, 1)).any())


@compiled_in_place
def _link(
    states: np.ndarray,
    reached: np.ndarray,
    elapsed: np.ndarray,
    is_cut: np.ndarray,
    before: np.ndarray,
    links: np.ndarray,
    inferred: np.ndarray,
) -> tuple[int, int]:
    """Keep in `before` only the rows that lead to their followers, and infer `elapsed` from that.

    It returns the number of moves that should have been followed up, and of those that were. Steps
    that stay put do not count, because rows sorted by state chain there by themselves.
    """
    moves = chained = earliest = 0
    for row in range(len(before)):
        if is_cut[row]:
            earliest = row
        last, before[row], inferred[row] = before[row], -1, UNKNOWN
        if last < earliest:
            continue
        expected = UNKNOWN if elapsed[last] == UNKNOWN else elapsed[last] + 1
        if reached[last] == states[row] and elapsed[row] == expected:
            before[row], links[last] = last, _CHAINED
            if inferred[last] != UNKNOWN:
                inferred[row] = inferred[last] + 1
        else:
            inferred[row] = 0
            if elapsed[row] > 0 or (elapsed[row] == UNKNOWN and reached[last] != TERMINAL):
                links[last] = _BROKEN
        if links[last] != _NOT_DUE and reached[last] != states[last]:
            moves += 1
            chained += links[last] == _CHAINED
    return moves, chained


MAX_ERAS, FIRST_LENGTH = 16, 65_536
#: The present era is shown as it was at the last of this many points within it.
_TICKS = 8
#: With more rows of counts than this in all, the eras are given up.
MAX_ROWS = 2**18


class Eras(Stateful, kind="eras"):
    """The counts of equal parts of a run. When there are too many, neighbours are joined.

    Attributes:
        closed: The counts of the eras that are over, which never change.
        current: Those of the present one, or None once the eras are given up.
        latest: Those of the present one at its last tick, in a list that may be empty.
        length, filled: The steps in an era, and in the present one so far.
    """

    _saved = ("closed", "current", "latest", "length", "filled")

    def __init__(self, actions: int) -> None:
        self.closed: list[TransitionCounts] = []
        self.current: TransitionCounts | None = TransitionCounts(actions)
        self.latest: list[TransitionCounts] = []
        self.length, self.filled = FIRST_LENGTH, 0

    def add(self, transitions: Transitions) -> None:
        """Count `transitions` in the eras that they fall in."""
        start, end = 0, len(transitions.pairs)
        while start < end and self.current is not None:
            tick = self.length // _TICKS
            stop = min(start + tick - self.filled % tick, end)
            self.current.add(*(column[start:stop] for column in transitions[:3]))
            self.filled += stop - start
            start = stop
            if self.current.size > MAX_ROWS:
                self.closed, self.latest, self.current = [], [], None
            elif self.filled == self.length:
                self.closed, self.latest = [*self.closed, self.current.snapshot()], []
                # The outcomes keep their rows, which spares finding them all again.
                self.current.rows[:], self.filled = 0, 0
                self._shrink()
            elif self.filled % tick == 0:
                self.latest = [self.current.snapshot()]

    @property
    def position(self) -> tuple[int, ...]:
        """Numbers that change whenever `closed` or `latest` does."""
        return self.length, len(self.closed), len(self.latest) * self.filled * _TICKS // self.length

    def changed(self, change: Callable[[TransitionCounts], TransitionCounts]) -> "Eras":
        """A copy with `change` made to all counts."""
        result = Eras(0)
        result.closed = [change(era) for era in self.closed]
        result.latest = [change(era) for era in self.latest]
        result.current = self.current and change(self.current).snapshot()
        result.length, result.filled = self.length, self.filled
        return result

    @classmethod
    def joined(cls, runs: Sequence["Eras"], actions: int) -> "Eras":
        """The eras of several runs, one after the other."""
        result = cls(actions)
        for run in runs:
            own = (
                [*run.closed, run.current.snapshot()] if run.current and run.filled else run.closed
            )
            result.closed += [era.widened(actions) for era in own]
        result._shrink()
        return result

    def _shrink(self) -> None:
        while len(self.closed) >= MAX_ERAS:
            self.closed, self.length = in_twos(self.closed), 2 * self.length
        if sum(era.size for era in self.closed) > MAX_ROWS:
            self.closed, self.latest, self.current = [], [], None


def in_twos(parts: list[TransitionCounts]) -> list[TransitionCounts]:
    """Half as many parts, by joining neighbours."""
    return [TransitionCounts.pooled(parts[at : at + 2]) for at in range(0, len(parts), 2)]
