"""Transitions from a log without next states, where the episode's next row gives the next state.

Two things can go wrong. An episode's last row has no next row, and `_LastRowRule` decides whether
it is terminal or must be dropped. And the rows may not be in order, which `_ShuffleCheck` tests.
"""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rlci.core.data import TERMINAL, Starts, Transitions
from rlci.core.notes import WARNING, Note
from rlci.logs.cells import EMPTY
from rlci.logs.request import AS_TERMINAL, ColumnRoles
from rlci.logs.tables import LogError, Table
from rlci.logs.transitions.order import (
    MAX_ROW_GAP,
    EpisodeTracker,
    GroupedRows,
    count_elapsed,
    previous,
)
from rlci.logs.transitions.rows import MAX_STATES, NO_STEP, LogRows

# These stand in `next_states` where there is no state. All are below `TERMINAL`.
#: No later row with the same key has come yet.
_PENDING = -2
#: The next row with the same key begins another episode.
_EPISODE_OVER = -3
#: The next step is not in the log.
_MISSING = -4

#: This many episodes that all have the greatest length are taken as a sign of a time limit.
_MIN_EPISODES_AT_LIMIT = 3
#: With this many complete episodes for each one that the end of the log may have cut off, the
#: state-action pairs that can end an episode are taken to be known.
_COMPLETE_PER_UNCERTAIN = 10
_LAST_ROW_FATES = {
    "terminal": "read as terminal",
    "cut": "dropped, as the episode was cut off and the next state is unknown",
    "at_limit": "dropped although terminal, as the other steps at the time limit had to be dropped",
}

#: With fewer steps than this, in all or for each pair, even rows in order may look shuffled.
_MIN_STEPS, _MIN_STEPS_PER_PAIR = 500, 5
#: Two shuffles of the same rows stay within this many standard errors of each other.
_MAX_STANDARD_ERRORS = 5.0
_SORT_THE_ROWS = "sort the rows by episode and step, or log the next state"
_LOOKS_SHUFFLED = Note(
    "The rows look shuffled, so the next row may not hold the next state.",
    WARNING,
    "Keep the rows in order, and log the step number or the next state.",
)
UNMARKED_TIME_LIMITS = Note(
    "No column marks episodes or time limits, so a reset at a time limit would be read as an "
    "ordinary step.",
    WARNING,
    "If the task has a time limit, also log 'truncated' or the episode's number.",
)


class ImpliedTransitions:
    """Makes `Transitions` from a log without next states.

    Rows are held back until their successors have come, and are passed on in the log's order.

    Args:
        table, roles: The log. Its notes and warnings are told how the rows were read.
        last_row: The value of --last-row, if given.

    Attributes:
        data_warning: After `finish`, why no interval from this log can be trusted, if that is so.
    """

    def __init__(self, table: Table, roles: ColumnRoles, last_row: str | None) -> None:
        self._table, self._has_ids = table, "episode" in roles.columns
        self._marks_truncation = roles.has_done or bool(
            {"truncated", "episode_start"} & {*roles.columns}
        )
        self._last_rows = _LastRowRule("terminated" in roles.columns, self._has_ids, last_row)
        self._shuffle_check = _ShuffleCheck()
        self._latest_start = self._continuations = self._gaps = 0
        self.data_warning: Note | None = None

    def _begin(self, first: LogRows) -> None:
        self._tracker = EpisodeTracker(first, self._has_ids, self._table.starts_mid_run)
        self._held = first.part(slice(0))
        only_counts_rows = first.size > 2 and (np.diff(first.step) == 1).all()
        self._has_steps = bool((first.step != NO_STEP).any() and not only_counts_rows)
        self._steps_restart = self._tracker.marked_as_start(first).sum() > 1

    def add(self, block: LogRows) -> Iterator[Transitions | Starts]:
        """Yield the transitions that the next block completes."""
        if block.positions[0] == 0:
            self._begin(block)
        tracker = self._tracker
        grouped = tracker.group(block)
        follows_final_state = previous(grouped.rows.actions == EMPTY)
        continues = grouped.continues & ~tracker.marked_as_start(grouped.rows)
        continues &= ~follows_final_state
        if self._has_steps:
            linked = self._is_next_step(grouped, continues)
        else:
            linked = continues
            self._shuffle_check.add(block)
        grouped = grouped._replace(continues=continues)
        elapsed = count_elapsed(linked, tracker.elapsed_if_unlinked(grouped))
        elapsed = tracker.finish_block(grouped, linked, elapsed)
        self._latest_start = int(block.positions[elapsed == 0].max(initial=self._latest_start))

        pending = block._replace(next_states=np.full(block.size, _PENDING), elapsed=elapsed)
        held = self._held.followed_by(pending)
        self._fill_in_next_states(held, grouped, linked)
        must_wait = (held.next_states == _PENDING) & ~held.terminated & ~held.truncated
        must_wait[: max(0, held.size - MAX_ROW_GAP)] = False
        ready = int(np.append(must_wait, True).argmax())
        self._held = held.part(slice(ready, None))
        yield self._transitions(held.part(slice(ready)), math.inf)

    def finish(self) -> Iterator[Transitions | Starts]:
        """Yield the transitions of the rows that were still held back."""
        self.data_warning = self._shuffle_check.verdict()
        yield self._transitions(self._held, self._latest_start)
        notes = [self._last_rows.note()]
        warnings = [warning] if (warning := self._last_rows.warning()) else []
        if not (self._marks_truncation or self._has_ids or self._has_steps):
            warnings.append(UNMARKED_TIME_LIMITS)
        if self._has_ids and self._tracker.is_interleaved and not self._has_steps:
            notes.append(
                "Rows with one episode id were read as one episode, even with others between them. "
                "If several runs use the same ids, also name the run's column with --episode."
            )
        self._table.notes[:0] = [*notes, *warnings]
        self._table.warnings += warnings

    def _is_next_step(self, grouped: GroupedRows, continues: np.ndarray) -> np.ndarray:
        """Which of the rows that continue an episode have the very next step number."""
        rows = grouped.rows
        increase = rows.step - previous(rows.step)
        goes_back = continues & (increase <= 0)
        # In episodes of two steps, disorder shows only as a second step that precedes a first.
        lacks_start = grouped.is_new & ~grouped.same_key & ~self._tracker.marked_as_start(rows)
        starts_late = grouped.continues & ~continues & previous(lacks_start)
        if self._has_ids and starts_late.sum() > 2:
            goes_back |= starts_late
        if goes_back.any():
            at = np.flatnonzero(goes_back)[rows.positions[goes_back].argmin()]
            raise LogError(
                f"row {rows.numbers[at]} is not a later step than row {rows.numbers[at - 1]} of "
                f"its episode; {_SORT_THE_ROWS}, or name the episodes' columns with --episode"
            )
        may_have_forgotten = rows.positions.max() > MAX_ROW_GAP and self._steps_restart
        if may_have_forgotten and 2 * lacks_start.sum() > grouped.is_new.sum():
            raise LogError(
                f"the steps of an episode are over {MAX_ROW_GAP:,} rows apart; {_SORT_THE_ROWS}"
            )
        linked = continues & (increase == 1)
        self._continuations += int(continues.sum())
        self._gaps += int((continues & ~linked).sum())
        if 2 * self._gaps > self._continuations:
            raise LogError(
                "most rows are more than one step after the row before them, so their next states "
                "are not in the log; if no rows are missing, give --step none"
            )
        return linked

    def _fill_in_next_states(self, held: LogRows, grouped: GroupedRows, linked: np.ndarray) -> None:
        """Set the next state of each `held` row whose successor is among `grouped`, in place."""
        rows, later = grouped.rows, np.flatnonzero(grouped.same_key)
        earlier = rows.positions[later - 1] - held.positions[0]
        later, earlier = later[earlier >= 0], earlier[earlier >= 0]
        otherwise = np.where(grouped.continues[later], _MISSING, _EPISODE_OVER)
        held.next_states[earlier] = np.where(linked[later], rows.states[later], otherwise)
        # A row that holds only a final state carries the flags of the step that led to it.
        is_final = (linked & (rows.actions == EMPTY))[later]
        later, earlier = later[is_final], earlier[is_final]
        by_default = self._last_rows.ends_are_terminal & ~rows.truncated[later]
        is_terminal = rows.terminated[later] | by_default
        held.next_states[earlier[is_terminal]] = TERMINAL
        self._last_rows.counts["terminal"] += int(is_terminal.sum())

    def _transitions(self, rows: LogRows, unfinished_from: float) -> Transitions:
        """The transitions among `rows`, whose next states are now as known as they will be."""
        if not (is_step := rows.actions != EMPTY).all():
            rows = rows.part(is_step)
        next_states = self._last_rows.next_states(rows, unfinished_from)
        streams = self._tracker.streams(rows)
        transitions = Transitions(rows.pairs, next_states, rows.rewards, rows.elapsed, streams)
        is_kept = next_states != _MISSING
        return transitions if is_kept.all() else transitions.part(is_kept)


class _LastRowRule:
    """Decides which rows without a successor are terminal, and which have to be dropped.

    Args:
        has_flags: Whether a column says where episodes terminate.
        has_ids: Whether a column identifies the episodes.
        choice: The value of --last-row, if given.

    Attributes:
        ends_are_terminal: Whether an episode is taken to terminate where its rows end.
        counts: The number of last rows so far, by their key in `_LAST_ROW_FATES`, or "missing".
    """

    def __init__(self, has_flags: bool, has_ids: bool, choice: str | None) -> None:
        self.ends_are_terminal = not has_flags and choice in (None, AS_TERMINAL)
        self.counts: Counter[str] = Counter()
        self._has_ids, self._is_guessing = has_ids, not has_flags and choice is None
        self._max_elapsed = 0
        self._elapsed_at_limit: int | None = None
        self._cuts_by_elapsed: Counter[int] = Counter()
        self._cut_pairs = self._terminal_pairs = np.zeros(0, np.int64)

    def next_states(self, rows: LogRows, unfinished_from: float) -> np.ndarray:
        """The next states of `rows`, with `_MISSING` for the rows to drop.

        If an episode's last row lies at or after the position `unfinished_from`, the episode may
        still have been running when the log ended.
        """
        self._max_elapsed = int(rows.elapsed.max(initial=self._max_elapsed))
        is_last = (rows.next_states < TERMINAL) | rows.terminated
        ends, next_states = rows.part(np.flatnonzero(is_last)), rows.next_states.copy()
        if self._elapsed_at_limit is not None and self._elapsed_at_limit < self._max_elapsed:
            self._elapsed_at_limit = None
        if self._is_guessing and self._elapsed_at_limit is None:
            self._elapsed_at_limit = self._find_time_limit(ends, rows.pairs[~is_last])
        is_pending = (ends.next_states == _PENDING) & ~ends.truncated
        may_be_unfinished = is_pending & (ends.positions >= unfinished_from)
        is_terminal = ends.terminated
        if self.ends_are_terminal:
            is_terminal = self._guess_terminal(ends, may_be_unfinished)
        is_cut = ~is_terminal & (ends.next_states != _MISSING)
        would_bias = is_terminal & self._is_at_time_limit(ends, is_cut & ~may_be_unfinished)
        is_kept = is_terminal & ~would_bias
        self.counts.update(
            terminal=int(is_kept.sum()),
            cut=int(is_cut.sum()),
            at_limit=int(would_bias.sum()),
            missing=int((~is_terminal & ~is_cut).sum()),
        )
        next_states[is_last] = np.where(is_kept, TERMINAL, _MISSING)
        return next_states

    def note(self) -> str:
        """What was done with the last rows."""
        counts, sentences = self.counts, ["Each next state is the state in the episode's next row."]
        fates = [f"{counts[key]:,} {fate}" for key, fate in _LAST_ROW_FATES.items() if counts[key]]
        if fates:
            sentences.append(f"Episodes' last rows: {'; '.join(fates)}.")
        if self._elapsed_at_limit is not None:
            sentences.append(
                f"The longest episodes, of {self._elapsed_at_limit + 1:,} steps, were taken to "
                "have hit a time limit; if they terminated, give --last-row terminal."
            )
        if counts["missing"]:
            sentences.append(f"{counts['missing']:,} rows before a missing step were dropped.")
        return " ".join(sentences)

    def warning(self) -> Note | None:
        """The warning that termination was guessed, if it was."""
        if not (self._is_guessing and self.counts["terminal"]):
            return None
        return Note(
            "No column says whether episodes terminated, so their last rows were read as terminal.",
            WARNING,
            "If they did terminate, confirm it with --last-row terminal; if they were only cut "
            "off, give --last-row truncated.",
        )

    def _find_time_limit(self, ends: LogRows, continuing_pairs: np.ndarray) -> int | None:
        """The greatest `elapsed`, if several episodes end there on pairs that elsewhere go on."""
        pairs = ends.pairs[ends.elapsed == self._max_elapsed]
        is_limit = (
            len(pairs) >= _MIN_EPISODES_AT_LIMIT and np.isin(pairs, continuing_pairs).mean() > 0.5
        )
        return self._max_elapsed if is_limit else None

    def _guess_terminal(self, ends: LogRows, may_be_unfinished: np.ndarray) -> np.ndarray:
        """Which of `ends` are terminal, in a log that does not say.

        An episode that the end of the log may have cut off counts as terminated only if its last
        pair has ended another episode. If too few episodes are complete to tell, all count.
        """
        is_over = ~ends.truncated & (ends.next_states != _MISSING)
        is_over &= ends.elapsed != self._elapsed_at_limit
        is_last_of_log = may_be_unfinished if self._has_ids else ends.next_states == _PENDING
        is_uncertain = is_over & is_last_of_log
        is_certain = is_over & ~is_uncertain
        self._terminal_pairs = np.union1d(self._terminal_pairs, ends.pairs[is_certain])
        complete = self.counts["terminal"] + self.counts["cut"] + (~is_uncertain).sum()
        if self._has_ids and complete < _COMPLETE_PER_UNCERTAIN * is_uncertain.sum():
            return is_over
        return is_certain | (is_uncertain & np.isin(ends.pairs, self._terminal_pairs))

    def _is_at_time_limit(self, ends: LogRows, is_timed_out: np.ndarray) -> np.ndarray:
        """Which of `ends` lie at a time limit, with a pair that has also been truncated there.

        A step at the limit that does not terminate has no next state, and is dropped. Keeping only
        those that do terminate would overstate the probability of termination.
        """
        self._cut_pairs = np.union1d(self._cut_pairs, ends.pairs[is_timed_out])
        cuts = self._cuts_by_elapsed
        cuts.update(ends.elapsed[is_timed_out].tolist())
        has_limit = 2 * cuts[self._max_elapsed] > max(2, cuts.total())
        at_limit = ends.truncated | (has_limit & (ends.elapsed == self._max_elapsed))
        return at_limit & np.isin(ends.pairs, self._cut_pairs)


class _ShuffleCheck:
    """Looks for signs that the rows were sorted or shuffled, in a log without step numbers."""

    def __init__(self) -> None:
        self._looks_shuffled = False
        self._rows = self._episode_ends = self._state_changes = self._highest_state = 0
        self._last_state: int | None = None

    def add(self, block: LogRows) -> None:
        """Take the next block."""
        if self._last_state is None:
            self._looks_shuffled, self._last_state = _looks_shuffled(block), int(block.states[0])
        changes = np.diff(block.states, prepend=self._last_state) != 0
        self._state_changes += int(changes.sum())
        self._episode_ends += int((block.terminated | block.truncated | block.is_first).sum())
        self._episode_ends += int(np.count_nonzero(np.diff(block.keys)))
        self._rows, self._last_state = self._rows + block.size, int(block.states[-1])
        self._highest_state = max(self._highest_state, int(block.states.max()))

    def verdict(self) -> Note | None:
        """A warning if the rows look shuffled. Rows that are sorted by state raise an error."""
        # States are numbered as they appear, so no state ever came back if the highest number
        # equals the number of changes.
        changes, ends = self._state_changes, self._episode_ends
        is_grouped = 0 < changes == self._highest_state < min(self._rows / 10, ends / 2)
        if is_grouped and ends < self._rows - 1:
            raise LogError(f"the rows are sorted by state and have no next state; {_SORT_THE_ROWS}")
        return _LOOKS_SHUFFLED if self._looks_shuffled else None


def _looks_shuffled(rows: LogRows) -> bool:
    """Whether the transitions that `rows` imply are distributed like those of a shuffled copy."""
    shuffled = rows.part(np.random.default_rng(0).permutation(rows.size))
    own, other = _successor_positions(rows), _successor_positions(shuffled)
    pairs, states = rows.pairs, rows.states
    needed = max(_MIN_STEPS, _MIN_STEPS_PER_PAIR * len(np.unique(pairs[own[:, 0]])))
    if len(own) < needed or len(np.unique(states)) == 1:
        return False
    # In short episodes a row often keeps its successor by chance, which would hide a difference.
    ids = [positions[:, 0] * rows.size + positions[:, 1] for positions in (own, other)]
    own, other = own[~np.isin(ids[0], ids[1])], other[~np.isin(ids[1], ids[0])]
    earlier, later = np.vstack([own, other]).T
    features = (pairs[earlier], states[later], pairs[earlier] * MAX_STATES + states[later])
    return not any(_samples_differ(feature, len(own)) for feature in features)


def _successor_positions(rows: LogRows) -> np.ndarray:
    """For each row that has a successor, the positions of both, as an (n, 2) array."""
    grouped = GroupedRows.of(None, rows)
    positions = grouped.rows.positions
    is_successor = grouped.continues & ~grouped.rows.is_first
    return np.column_stack([previous(positions), positions])[is_successor]


def _samples_differ(values: np.ndarray, split: int) -> bool:
    """Pearson's two-sample chi-squared test of the first `split` of `values` against the rest."""
    codes = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(codes)
    differences = 2 * np.bincount(codes[:split], minlength=len(totals)) - totals
    # If a fair coin splits each total, its term has mean 1 and variance 2 (1 - 1 / total).
    excess = (differences**2 / totals - 1).sum()
    return bool(excess > _MAX_STANDARD_ERRORS * np.sqrt(2 * (1 - 1 / totals).sum()))
