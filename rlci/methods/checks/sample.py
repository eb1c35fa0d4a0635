"""The data kept for the assumption checks: a sample of a run's steps, and counts by time block.

Both take bounded memory. What is kept depends only on each step's position in the run, so the
results do not depend on how the steps are split into batches.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.compiled import compiled_in_place
from rlci.core.data import TERMINAL, UNKNOWN, Transitions
from rlci.methods.tabular.counts import TransitionCounts

#: The sample consists of segments of this many consecutive steps, so that the steps before
#: each one are available too.
SEGMENT = 4_096
#: The sample's capacity is `STEPS_PER_PAIR` times the number of distinct state-action pairs seen,
#: within these limits.
STEPS_PER_PAIR, MIN_CAPACITY, MAX_CAPACITY = 512, 2**17, 2**19

Renumbering = Callable[[np.ndarray], np.ndarray]


class StepSample(Stateful, kind="step_sample"):
    """The first `SEGMENT` steps of every `period` steps.

    Whenever the sample is full, every other segment is dropped and the period doubles.

    Attributes:
        segments: Each segment's steps as a record array, by the position of its first step.
        period: The distance between the segments' first steps. At `SEGMENT`, every step is kept.
        seen: The number of steps offered so far.
        has_clock: Whether the steps came with `Transitions.elapsed`, their number in the episode.
    """

    _saved = ("segments", "period", "seen", "has_clock")

    def __init__(self) -> None:
        self.segments: dict[int, np.ndarray] = {}
        self.period = SEGMENT
        self.seen = 0
        self.has_clock = False

    @property
    def size(self) -> int:
        """The number of steps kept."""
        return sum(map(len, self.segments.values()))

    @property
    def has_gaps(self) -> bool:
        """Whether steps between the segments were dropped."""
        return self.period > SEGMENT

    def add(self, transitions: Transitions) -> None:
        """Keep those of `transitions` that fall in a segment."""
        self.has_clock |= transitions.elapsed is not None
        position = first = self.seen
        self.seen += len(transitions.pairs)
        while position < self.seen:
            if position % self.period == 0 and self._is_full():
                self.halve()
            start = position - position % self.period
            if position < (stop := min(start + SEGMENT, self.seen)):
                rows = _to_records(transitions.part(slice(position - first, stop - first)))
                earlier = self.segments.get(start)
                self.segments[start] = rows if earlier is None else np.concatenate([earlier, rows])
            position = start + self.period

    def halve(self) -> None:
        """Drop every other segment."""
        period = self.period = 2 * self.period
        self.segments = {at: rows for at, rows in self.segments.items() if at % period == 0}

    def copy(self) -> "StepSample":
        """A copy that later steps leave unchanged. It shares the arrays, which are never edited."""
        result = copy.copy(self)
        result.segments = dict(self.segments)
        return result

    def renumbered(self, states: np.ndarray, actions: np.ndarray, old_actions: int) -> "StepSample":
        """A copy in which state s is `states[s]`, and action a is `actions[a]`."""
        new_actions = actions.max(initial=0) + 1
        # TERMINAL is -1, so as an index it picks the appended entry and stays TERMINAL.
        new_next_state = np.append(states, TERMINAL)

        def new_pairs(pairs: np.ndarray) -> np.ndarray:
            state = pairs // old_actions  # NumPy's `%` and `divmod` are much slower than this.
            return states[state] * new_actions + actions[pairs - state * old_actions]

        return self._changed(new_pairs, new_next_state.take)

    def widened(self, old_actions: int, actions: int) -> "StepSample":
        """A copy for a table with more actions."""
        return self._changed(
            lambda pairs: pairs // old_actions * actions + pairs % old_actions, lambda same: same
        )

    def _changed(self, pairs: Renumbering, next_states: Renumbering) -> "StepSample":
        result = self.copy()
        for start, rows in self.segments.items():
            old = Transitions._make(rows[name] for name in Transitions._fields)
            new = old._replace(
                pairs=pairs(old.pairs.astype(np.int64)), next_states=next_states(old.next_states)
            )
            result.segments[start] = _to_records(new)
        return result

    def _is_full(self) -> bool:
        # Counting the pairs is slow, so it is done only when the size is a power of two.
        size = len(self.segments) * SEGMENT
        if size < MIN_CAPACITY or size & (size - 1):
            return False
        if size >= MAX_CAPACITY:
            return True
        pairs = np.sort(np.concatenate([rows["pairs"] for rows in self.segments.values()]))
        distinct = 1 + int(np.count_nonzero(np.diff(pairs)))  # `np.unique` is far slower.
        return size >= STEPS_PER_PAIR * distinct


def _from_records(segments: list[np.ndarray]) -> Transitions:
    """The steps of some segments, end to end."""
    return Transitions._make(
        np.concatenate([rows[name] for rows in segments], dtype=float if name == "rewards" else int)
        for name in Transitions._fields
    )


def _to_records(steps: Transitions) -> np.ndarray:
    """A copy of `steps` as a record array, with each integer column in the smallest type."""
    given = steps._replace(
        elapsed=np.array(UNKNOWN) if steps.elapsed is None else steps.elapsed,
        streams=np.array(0) if steps.streams is None else steps.streams,
    )._asdict()
    # The type of a negative number is signed, as TERMINAL and UNKNOWN need.
    types = [
        (name, float if name == "rewards" else np.min_scalar_type(-1 - int(column.max(initial=0))))
        for name, column in given.items()
    ]
    rows = np.empty(len(steps.pairs), types)
    for name, column in given.items():
        rows[name] = column
    return rows


#: A row is linked if the next row starts in the state that it reached. Rows count as being in time
#: order if this fraction of the state-changing steps are linked. Without `elapsed`, a truncation
#: cannot be told from a break in the order, so the second, lower fraction applies.
MIN_LINKED, MIN_LINKED_WITHOUT_CLOCK = 0.9, 0.6
#: Rows that are grouped by some column count as sorted by it, unless this fraction of the rows
#: in every group are linked.
_MIN_LINKED_IN_GROUP = 0.99
#: The steps at a time limit count as incomplete if fewer than this fraction of them are present.
_MIN_PRESENT_AT_LIMIT = 0.9
#: What follows a row: no continuation is expected; one is expected but missing; or it is linked.
_ENDED, _BROKEN, _LINKED = range(3)


class OrderedSteps(NamedTuple):
    """Steps in the order in which they happened, each linked to the one before it.

    Attributes:
        pairs, next_states, rewards, elapsed, streams: As in `Transitions`, but never None.
        previous: The row of the same episode's previous step, or -1 if that is not among the rows.
        lengths: The number of steps from each of the pooled runs, or from the only one.
    """

    pairs: np.ndarray
    next_states: np.ndarray
    rewards: np.ndarray
    elapsed: np.ndarray
    streams: np.ndarray
    previous: np.ndarray
    lengths: np.ndarray


def ordered_steps(sample: StepSample, actions: int, count: int) -> OrderedSteps | None:
    """The first `count` (at least 1) steps of `sample`; None if they seem shuffled or sorted."""
    steps = _from_records(list(sample.segments.values())).part(slice(count))
    steps = steps.part(~dropped) if (dropped := _is_censored_end(steps)).any() else steps
    follows_gap = np.zeros(count, bool)
    follows_gap[::SEGMENT] = sample.has_gaps
    follows_gap = follows_gap[~dropped]
    pairs, reached, rewards, elapsed, streams = map(np.asarray, steps)
    count, states = len(pairs), pairs // actions
    previous, links = np.arange(-1, count - 1, dtype=np.int32), np.full(count, _ENDED, np.int8)
    if streams.any():
        order = np.argsort(streams, kind="stable")
        previous[order] = np.append(-1, np.where(np.diff(streams[order]), -1, order[:-1]))
    inferred = np.empty(count, np.int32)
    moves, linked = _link(states, reached, elapsed, follows_gap, previous, links, inferred)
    if linked < moves * (MIN_LINKED if sample.has_clock else MIN_LINKED_WITHOUT_CLOCK):
        return None
    if any(_is_sorted_by(key, links) for key in (states, pairs, reached, rewards, reached < 0)):
        return None
    elapsed = elapsed if sample.has_clock else inferred
    return OrderedSteps(pairs, reached, rewards, elapsed, streams, previous, np.array([count]))


def joined(runs: list[OrderedSteps]) -> OrderedSteps:
    """The steps of several runs, one run after the other."""
    if len(runs) == 1:
        return runs[0]
    parts, offset = [], 0
    for run in runs:
        parts.append(run._replace(previous=np.where(run.previous < 0, -1, run.previous + offset)))
        offset += len(run.previous)
    return OrderedSteps._make(map(np.concatenate, zip(*parts, strict=True)))


def _is_censored_end(steps: Transitions) -> np.ndarray:
    """Mark the rows at the time limit, if the truncated episodes lack their last row.

    A log without a next-state column cannot show where a truncated episode went, so it lacks that
    step. The steps that remain at the limit all terminate, as if the limit itself terminated them.
    """
    elapsed, ended = np.asarray(steps.elapsed), steps.next_states == TERMINAL
    last = elapsed == max(elapsed.max(), 1)
    expected = np.count_nonzero((elapsed == elapsed.max() - 1) & ~ended)
    return last & ended[last].all() & (last.sum() < _MIN_PRESENT_AT_LIMIT * expected)


def _is_sorted_by(key: np.ndarray, links: np.ndarray) -> bool:
    """Whether the rows are grouped by `key` in a way that breaks their episodes apart."""
    for length in (SEGMENT, len(key)):  # A short prefix usually rules out grouping, cheaply.
        changes = np.append(False, key[1:length] != key[:length][:-1])
        group_keys = np.append(key[0], key[:length][changes])
        # Distinct floats always look grouped, one to a group, so they must also be monotonic.
        is_unordered = key.dtype == float and len(np.unique(np.sign(np.diff(group_keys)))) > 1
        if is_unordered or len(np.unique(group_keys)) < len(group_keys):
            return False
    if len(group_keys) == 1:
        return False
    groups = np.cumsum(changes)
    linked, ongoing = (np.bincount(groups, each) for each in (links == _LINKED, links != _ENDED))
    # Episodes' last rows that stand together were sorted too, but a lone one shows nothing.
    last_rows = np.count_nonzero(ongoing[groups] == 0)
    return bool(last_rows > 1 or (linked < _MIN_LINKED_IN_GROUP * ongoing).any())


@compiled_in_place
def _link(
    states: np.ndarray,
    reached: np.ndarray,
    elapsed: np.ndarray,
    follows_gap: np.ndarray,
    previous: np.ndarray,
    links: np.ndarray,
    inferred: np.ndarray,
) -> tuple[int, int]:
    """Link each row to its episode's previous step.

    On entry `previous` has the preceding row of the same environment. It becomes -1 unless that
    row leads to this one. `links` receives what follows each row, and `inferred` each row's step
    within its episode, as far as the links show it.

    Returns the number of moves after which the episode should go on, and the number after which
    it does. A step that stays in its state is no move: rows sorted by state would link there.
    """
    moves = linked = earliest = 0
    for row in range(len(previous)):
        if follows_gap[row]:
            earliest = row
        last, previous[row], inferred[row] = previous[row], -1, UNKNOWN
        if last < earliest:
            continue
        expected = UNKNOWN if elapsed[last] == UNKNOWN else elapsed[last] + 1
        if reached[last] == states[row] and elapsed[row] == expected:
            previous[row], links[last] = last, _LINKED
            if inferred[last] != UNKNOWN:
                inferred[row] = inferred[last] + 1
        else:
            inferred[row] = 0
            if elapsed[row] > 0 or (elapsed[row] == UNKNOWN and reached[last] != TERMINAL):
                links[last] = _BROKEN
        if links[last] != _ENDED and reached[last] != states[last]:
            moves += 1
            linked += links[last] == _LINKED
    return moves, linked


#: The run is counted in fewer than `MAX_BLOCKS` blocks, at first of `FIRST_BLOCK_LENGTH` steps.
MAX_BLOCKS, FIRST_BLOCK_LENGTH = 16, 65_536
#: The unfinished block is copied for the checks this many times while it fills.
_COPIES_PER_BLOCK = 8
#: Counting by blocks stops for good if they hold more distinct outcomes than this in all. An
#: outcome is a state, an action and a next state.
MAX_OUTCOMES = 2**18


class BlockCounts(Stateful, kind="block_counts"):
    """The exact transition counts of consecutive, equally long blocks of a run.

    They can detect a smaller change over time than `StepSample` can. When there are too many
    blocks, neighbors are merged and the length doubles.

    Attributes:
        closed: The counts of the finished blocks, which never change.
        current: The counts of the unfinished block, or None once counting has stopped.
        latest: The most recent copy of `current`, in a list that may be empty.
        length: The number of steps in a block.
        filled: The number of steps in the unfinished block.
    """

    _saved = ("closed", "current", "latest", "length", "filled")

    def __init__(self, actions: int) -> None:
        self.closed: list[TransitionCounts] = []
        self.current: TransitionCounts | None = TransitionCounts(actions)
        self.latest: list[TransitionCounts] = []
        self.length, self.filled = FIRST_BLOCK_LENGTH, 0

    def add(self, transitions: Transitions) -> None:
        """Count `transitions` in the blocks that they fall in."""
        start, end = 0, len(transitions.pairs)
        while start < end and self.current is not None:
            spacing = self.length // _COPIES_PER_BLOCK
            count = min(end - start, self.length - self.filled)
            # Each copy replaces the one before, so of those that fall due only the last is made.
            after_copy = (self.filled + count) % spacing
            stop = start + (count - after_copy if after_copy < count else count)
            self.current.add(*(column[start:stop] for column in transitions[:3]))
            self.filled += stop - start
            start = stop
            if self.current.size > MAX_OUTCOMES:
                self.closed, self.latest, self.current = [], [], None
            elif self.filled == self.length:
                self.closed, self.latest = [*self.closed, self.current.snapshot()], []
                # Zeroing the counts in place spares looking up every outcome's row again.
                self.current.rows[:], self.filled = 0, 0
                self._shrink()
            elif self.filled % spacing == 0:
                self.latest = [self.current.snapshot()]

    @property
    def version(self) -> tuple[int, ...]:
        """Numbers that change whenever `closed` or `latest` does."""
        copies = len(self.latest) * self.filled * _COPIES_PER_BLOCK // self.length
        return self.length, len(self.closed), copies

    def changed(self, change: Callable[[TransitionCounts], TransitionCounts]) -> "BlockCounts":
        """A copy with `change` applied to the counts of every block."""
        result = BlockCounts(0)
        result.closed = [change(block) for block in self.closed]
        result.latest = [change(block) for block in self.latest]
        result.current = None if self.current is None else change(self.current).snapshot()
        result.length, result.filled = self.length, self.filled
        return result

    @classmethod
    def joined(cls, runs: Sequence["BlockCounts"], actions: int) -> "BlockCounts":
        """The blocks of several runs, one run after the other."""
        result = cls(actions)
        for run in runs:
            unfinished = [] if run.current is None or not run.filled else [run.current.snapshot()]
            result.closed += [block.widened(actions) for block in run.closed + unfinished]
        result._shrink()
        return result

    def _shrink(self) -> None:
        while len(self.closed) >= MAX_BLOCKS:
            self.closed, self.length = merge_neighbors(self.closed), 2 * self.length
        if sum(block.size for block in self.closed) > MAX_OUTCOMES:
            self.closed, self.latest, self.current = [], [], None


def merge_neighbors(parts: list[TransitionCounts]) -> list[TransitionCounts]:
    """Half as many parts, by adding up each two consecutive ones."""
    return [TransitionCounts.pooled(parts[at : at + 2]) for at in range(0, len(parts), 2)]
