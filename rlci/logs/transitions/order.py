"""Working out which row continues which episode, and where episodes start.

Q-values do not depend on the order of the rows. A policy's value needs the start states, though,
and the checks of the Markov assumption need consecutive steps. Logs may interleave episodes, and
are read in blocks, so `EpisodeTracker` carries each unfinished episode from block to block.

A group is the rows with one episode id or, in a log without ids, the rows of one environment.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled
from rlci.core.data import TERMINAL, UNKNOWN, Starts, Transitions
from rlci.logs.transitions.columns import TransitionLog
from rlci.logs.transitions.rows import NO_STEP, LogRows

#: An episode that has had no row for this many rows is taken to be over. This bounds the memory.
MAX_ROW_GAP = 250_000

#: The start states are taken to be all known once a new one is less likely than this.
_NEW_START_CHANCE = 0.05
#: The most alternating environments that are recognized without a column that names them.
_MAX_ENVS = 64
#: Each possible number of environments is tried on this many first rows.
_TRIAL_ROWS = 4_096
#: A number of environments is accepted only if random order would give at least this many breaks.
#: With less evidence, one of the many numbers that are tried would fit by luck.
_MIN_EXPECTED_BREAKS = 20
#: The share of rows that may be missing. About the same share of the apparent starts is then false.
_MAX_MISSING = 0.01


def previous(column: np.ndarray) -> np.ndarray:
    """Each row's value of the row before it. The first row gets the last one's."""
    return np.concatenate([column[-1:], column[:-1]])


class GroupedRows(NamedTuple):
    """The rows of a block and each group's last row from earlier blocks, sorted by group.

    Attributes:
        rows: The rows. Within a group they keep the order of the log.
        is_new: Which rows belong to the block itself.
        same_group: Which rows are in the same group as the row before them.
        continues: Which of those follow a row that did not end its episode.
    """

    rows: LogRows
    is_new: np.ndarray
    same_group: np.ndarray
    continues: np.ndarray

    @classmethod
    def of(cls, earlier: LogRows | None, block: LogRows) -> "GroupedRows":
        """Group `block` together with the `earlier` rows."""
        rows = block if earlier is None else LogRows.joined(earlier, block)
        if (rows.groups[1:] < rows.groups[:-1]).any():
            rows = rows.part(np.argsort(rows.groups, kind="stable"))
        same_group = rows.groups == previous(rows.groups)
        same_group[0] = False
        continues = same_group & ~previous(rows.terminated | rows.truncated)
        return cls(rows, rows.positions >= block.positions[0], same_group, continues)


class EpisodeTracker:
    """Remembers the last row of each episode from one block to the next.

    Args:
        first: The first block of the log.
        has_ids: Whether each group is an episode, and not a whole environment.
        starts_mid_run: As for `Table`.

    Attributes:
        has_start_flags: Whether a column marks the first row of each episode.
        is_interleaved: Whether other rows have come between the rows of an episode.
    """

    def __init__(self, first: LogRows, has_ids: bool, starts_mid_run: bool) -> None:
        self._has_ids, self._starts_mid_run = has_ids, starts_mid_run
        self.has_start_flags, self.is_interleaved = bool(first.is_first.any()), False
        self._last_rows: LogRows | None = None
        # This is the number of an episode's first step, if the log counts steps from 0 or 1.
        self._first_step = int(lowest) if (lowest := first.step.min()) in (0, 1) else None
        # This counts the episodes that began at that step number, minus those that did not.
        self._votes_for_restart = 0

    def group(self, block: LogRows) -> GroupedRows:
        """`block`, grouped with each group's last row from earlier blocks."""
        return GroupedRows.of(self._last_rows, block)

    def marked_as_start(self, rows: LogRows) -> np.ndarray:
        """Which rows begin an episode according to a flag or to their step number."""
        if self._first_step is None:
            return rows.is_first
        return rows.is_first | (rows.step == self._first_step)

    def elapsed_if_unlinked(self, grouped: GroupedRows) -> np.ndarray:
        """What each row's `elapsed` is if it does not continue the row before it."""
        rows, marked = grouped.rows, self.marked_as_start(grouped.rows)
        may_start = ~grouped.continues & grouped.is_new
        # Recording may have begun in the middle of an episode, in each of the environments.
        opens_log = (rows.positions == 0) if self._has_ids else may_start & ~grouped.same_group
        if opens_log.any():
            other_starts = rows.states[may_start & ~opens_log]
            is_plausible = _could_be_start(rows.states[opens_log], other_starts)
            may_start[opens_log] = is_plausible & (not self._starts_mid_run)
        # A step column either restarts with each episode, or counts through the whole run. The
        # majority of the episodes so far decides which.
        self._votes_for_restart += 2 * int((may_start & marked).sum()) - int(may_start.sum())
        if self._first_step is not None and self._votes_for_restart > 0:
            elapsed = np.where(rows.step == NO_STEP, UNKNOWN, rows.step - self._first_step)
        else:
            elapsed = np.full(rows.size, UNKNOWN)
            elapsed[marked if self.has_start_flags else marked | may_start] = 0
        np.copyto(elapsed, rows.elapsed, where=~grouped.is_new)
        return elapsed

    def finish_block(
        self, grouped: GroupedRows, linked: np.ndarray, elapsed: np.ndarray
    ) -> np.ndarray:
        """Remember each group's last row, and return the block's `elapsed` in the log's order.

        `linked` says which of the grouped rows are the step after the row before them.
        """
        rows = grouped.rows._replace(elapsed=elapsed)
        positions, distances = rows.positions, np.diff(rows.positions)
        self.is_interleaved |= bool((linked[1:] & (distances != 1)).any())
        lasts = np.flatnonzero(np.append(~grouped.same_group[1:], True))
        is_recent = positions[lasts] > positions[lasts].max() - MAX_ROW_GAP
        self._last_rows = rows.part(lasts[is_recent])
        if (distances < 0).any():
            elapsed = elapsed[np.argsort(positions, kind="stable")]
        return elapsed[-np.count_nonzero(grouped.is_new) :]

    def streams(self, rows: LogRows) -> np.ndarray | None:
        """The `streams` of `Transitions`: the groups as non-negative numbers, if interleaved."""
        return rows.groups & (2**62 - 1) if self.is_interleaved else None


def _could_be_start(states: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Which of `states` could be a start state, given the `starts` of the other episodes."""
    seen, counts = np.unique(starts, return_counts=True)
    # The share of starts that were seen only once is the Good-Turing estimate of the chance that
    # a further start is new.
    all_are_known = (counts == 1).sum() + 1 < _NEW_START_CHANCE * len(starts)
    return np.isin(states, seen) | (not all_are_known)


@compiled
def count_elapsed(linked: np.ndarray, if_unlinked: np.ndarray) -> np.ndarray:
    """Each row's `elapsed`: one more than the previous row's if `linked`, else `if_unlinked`."""
    elapsed = np.maximum(if_unlinked, UNKNOWN)
    for row in range(1, len(linked)):
        if linked[row]:
            elapsed[row] = UNKNOWN if elapsed[row - 1] == UNKNOWN else elapsed[row - 1] + 1
    return elapsed


class ExplicitTransitions:
    """Makes `Transitions` from a log whose rows have next states.

    Such a log is valid in any order, so its order is never assumed. It is used only if the rows
    form a chain, in which each row's state is the previous row's next state. A row that should
    continue the chain and does not is called a break.
    """

    def __init__(self, log: TransitionLog) -> None:
        self._has_ids, self._starts_mid_run = log.has("episode"), log.table.starts_mid_run
        self._tracker: EpisodeTracker | None = None  # It stays None while there is no order.
        # If not 0, this many environments alternate row by row, and the log's ids are not used.
        self._n_envs = 0
        self._has_steps = True
        self._time_limit: int | None = None

    def read(self, blocks: Iterable[LogRows]) -> Iterator[Transitions | Starts]:
        """Yield the transitions of `blocks`, and then the starts that unordered rows mark."""
        # These count the states of the rows with a start flag, with step 0 and with step 1.
        marked_starts: list[Counter[int]] = [Counter(), Counter(), Counter()]
        for block in blocks:
            if block.positions[0] == 0:
                self._infer_order(block)
            next_states = np.where(block.terminated, TERMINAL, block.next_states)
            transitions = Transitions(block.pairs, next_states, block.rewards)
            if (tracker := self._tracker) is not None:
                block = self._with_inferred_groups(block)
                if (elapsed := self._elapsed(tracker, block)) is not None:
                    yield transitions._replace(elapsed=elapsed, streams=tracker.streams(block))
                    continue
                self._tracker = None
            marks = (block.is_first, block.step == 0, block.step == 1)
            for starts, marked in zip(marked_starts, marks, strict=True):
                starts.update(block.states[marked].tolist())
            yield transitions
        starts = next(filter(None, marked_starts), Counter())
        if starts.total() > 1:  # A step column that has only one first step merely counts the rows.
            yield Starts(np.array(list(starts)), np.array(list(starts.values())))

    def _with_inferred_groups(self, rows: LogRows) -> LogRows:
        if self._n_envs:
            rows = rows._replace(groups=rows.positions % self._n_envs)
        return rows if self._has_steps else rows._replace(step=np.full(rows.size, NO_STEP))

    def _infer_order(self, first: LogRows) -> None:
        """Find a grouping under which the first block forms a chain, if there is one."""
        if (n_envs := self._infer_n_envs(first)) is None:
            return
        self._n_envs = n_envs
        grouped = GroupedRows.of(None, self._with_inferred_groups(first))
        chained, step = grouped.continues & _is_chained(grouped.rows), grouped.rows.step
        counts_up = (step == previous(step) + 1) | (step == step.min())
        self._has_steps = 2 * (chained & counts_up).sum() >= chained.sum()
        has_ids = self._has_ids and not n_envs
        tracker = EpisodeTracker(self._with_inferred_groups(first), has_ids, self._starts_mid_run)
        self._tracker = tracker
        # A time limit that no column records shows as a break after a fixed number of steps. If an
        # episode happens to start where the last one ended, the next break comes at a multiple.
        breaks = grouped.continues & ~chained & ~tracker.marked_as_start(grouped.rows)
        lengths = previous(count_elapsed(chained, np.zeros(first.size, np.int64)))[breaks] + 1
        if len(lengths) > 1:
            usual = int(np.bincount(lengths).argmax())
            self._time_limit = usual if usual > 1 and (lengths % usual == 0).mean() > 0.9 else None

    def _infer_n_envs(self, first: LogRows) -> int | None:
        """How many environments alternate: 0 if the log's own ids fit, None if nothing does."""
        if _is_ordered(first, self._has_ids, is_guess=False):
            return 0
        trial = first.part(slice(_TRIAL_ROWS))
        for count in range(1, _MAX_ENVS + 1):
            alternating = trial._replace(groups=trial.positions % count)
            if _is_ordered(alternating, False, is_guess=count > 1):
                return count
        return None

    def _elapsed(self, tracker: EpisodeTracker, block: LogRows) -> np.ndarray | None:
        """Each row's `elapsed`, or None if the block has too many unexplained breaks."""
        grouped, limit = tracker.group(block), self._time_limit
        continues = grouped.continues & ~tracker.marked_as_start(grouped.rows)
        linked = continues & _is_chained(grouped.rows)
        if_unlinked = tracker.elapsed_if_unlinked(grouped)
        if (breaks := continues & ~linked & (if_unlinked == UNKNOWN)).any():
            if limit and not tracker.has_start_flags:
                if_unlinked[breaks] = 0
            elif breaks.sum() > max(1, _MAX_MISSING * continues.sum()):
                return None
        elapsed = count_elapsed(linked, if_unlinked)
        if limit:  # An episode may happen to start in the state where the last one was truncated.
            elapsed = np.where(elapsed < limit, elapsed, elapsed % limit)
        return tracker.finish_block(grouped, linked, elapsed)


def _is_chained(rows: LogRows) -> np.ndarray:
    return rows.states == previous(rows.next_states)


def _is_ordered(block: LogRows, has_ids: bool, *, is_guess: bool) -> bool:
    """Whether the rows have at most half as many breaks as shuffled rows would."""
    grouped = GroupedRows.of(None, block)
    rows = grouped.rows
    # An episode id that comes again after its episode has ended counts as a break too.
    should_chain = grouped.same_group if has_ids else grouped.continues
    breaks = should_chain & ~(grouped.continues & _is_chained(rows))
    # Steps that stay in their state would also chain in rows that are sorted by state, so only
    # steps that move to another state count as evidence of order.
    moves = should_chain & previous((rows.next_states != rows.states) | rows.terminated)
    if not moves.any():  # Then accept only unbroken chains, or episodes that all have one step.
        is_explained = should_chain.any() or (rows.terminated | rows.truncated).all()
        return bool(is_explained and not is_guess and not breaks.any())
    # In random order, a move is followed by its next state as often as that state occurs at all.
    visits = np.append(np.bincount(rows.states, minlength=rows.next_states.max() + 1), 0)
    expected = (1 - visits[previous(rows.next_states)[moves]] / rows.size).sum()
    is_enough = expected > _MIN_EXPECTED_BREAKS or not is_guess
    return 2 * (moves & breaks).sum() <= expected and is_enough
