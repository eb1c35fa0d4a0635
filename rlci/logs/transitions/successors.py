"""Transitions from a log without next states, where the episode's next row gives the next state.

Two things can go wrong. An episode's last row has no next row, and `_LastRowRule` decides whether
it is terminal or must be dropped. And the rows may not be in order, which `_ShuffleCheck` tests.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import chain

import numpy as np

from rlci.core.data import TERMINAL, Transitions
from rlci.core.notes import WARNING, Note
from rlci.logs.cells import EMPTY
from rlci.logs.request import AS_TERMINAL
from rlci.logs.tables import LogError
from rlci.logs.transitions.columns import UNMARKED_TIME_LIMITS, TransitionLog
from rlci.logs.transitions.order import (
    MAX_ROW_GAP,
    EpisodeTracker,
    GroupedRows,
    count_elapsed,
    previous,
)
from rlci.logs.transitions.rows import MAX_STATES, NO_STEP, LogRows

# These codes take the place of a next state that is not known. All are below `TERMINAL`.
#: No later row of the same episode (or, without episode ids, environment) has been read yet.
_PENDING = -2
#: The episode has no further step.
_EPISODE_OVER = -3
#: The next step is not in the log.
_MISSING = -4

#: This many episodes that all have the greatest length are taken as a sign of a time limit.
_MIN_EPISODES_AT_LIMIT = 3
#: Episodes that were still running when logging stopped must not count as terminated. They are
#: recognized by a last state-action pair that never ended a complete episode. That needs enough
#: complete episodes to have shown the terminal pairs: this many for each episode in doubt.
_COMPLETE_PER_UNCERTAIN = 10
#: The ways to handle an episode's last row, and how the note to the user describes each.
_LAST_ROW_HANDLING = {
    "terminal": "read as terminal",
    "cut": "dropped, as the episode was cut off",
    "at_limit": "dropped although terminal, as the other steps at the time limit had to be dropped",
}

#: With fewer steps than this, in all or for each pair, even rows in order may look shuffled.
_MIN_STEPS, _MIN_STEPS_PER_PAIR = 500, 5
#: Two shuffles of the same rows stay within this many standard errors of each other.
_MAX_STANDARD_ERRORS = 5.0
_SORT_THE_ROWS = "sort the rows by episode and step, or log the next state"
_LOOKS_SHUFFLED = Note(
    "Each row's state looks unrelated to the row before it. Either the task draws its states "
    "independently, or the rows are shuffled and the next row does not hold the next state.",
    WARNING,
    "Add a column with the step number or the next state; for a bandit log, give gamma=0.",
)


class ImpliedTransitions:
    """Makes `Transitions` from a log without next states.

    Rows are held back until their successors have come, and are passed on in the log's order.

    Attributes:
        data_warning: After `read`, why no interval from this log can be trusted, if that is so.
    """

    def __init__(self, log: TransitionLog) -> None:
        self._log, self._has_ids = log, log.has("episode")
        self._last_rows = _LastRowRule(log.has("terminated"), self._has_ids, log.request.last_row)
        self._marked_starts = self._continuations = self._gaps = 0
        self.data_warning: Note | None = None

    def read(self, blocks: Iterator[LogRows]) -> Iterator[Transitions]:
        """Yield the transitions of `blocks`, and note in the table how they were read."""
        first, shuffle_check, latest_start = next(blocks), _ShuffleCheck(), 0
        self._tracker = tracker = EpisodeTracker(
            first, self._has_ids, self._log.table.starts_mid_run
        )
        # A global step counter goes up by 1 with every row, whichever episode the row belongs to.
        self._has_global_steps = first.size > 2 and bool((np.diff(first.step) == 1).all())
        held, has_steps = first.part(slice(0)), (first.step != NO_STEP).any()
        for block in chain([first], blocks):
            self._marked_starts += int(tracker.marked_as_start(block).sum())
            grouped = tracker.group(block)
            follows_final_state = previous(grouped.rows.actions == EMPTY)
            continues = grouped.continues & ~tracker.marked_as_start(grouped.rows)
            continues &= ~follows_final_state
            if has_steps:
                linked = self._is_next_step(grouped, continues)
            else:
                linked = continues
                shuffle_check.add(block)
            grouped = grouped._replace(continues=continues)
            elapsed = count_elapsed(linked, tracker.elapsed_if_unlinked(grouped))
            elapsed = tracker.finish_block(grouped, linked, elapsed)
            latest_start = int(block.positions[elapsed == 0].max(initial=latest_start))

            pending = block._replace(next_states=np.full(block.size, _PENDING), elapsed=elapsed)
            held = LogRows.joined(held, pending)
            self._fill_in_next_states(held, grouped, linked)
            must_wait = (held.next_states == _PENDING) & ~held.terminated & ~held.truncated
            must_wait[: max(0, held.size - MAX_ROW_GAP)] = False
            ready = int(np.append(must_wait, True).argmax())
            yield self._transitions(held.part(slice(ready)), math.inf)
            held = held.part(slice(ready, None))
        self.data_warning = shuffle_check.verdict()
        yield self._transitions(held, latest_start)
        self._add_notes()

    def _add_notes(self) -> None:
        log, notes = self._log, [self._last_rows.note()]
        warnings = [warning] if (warning := self._last_rows.warning()) else []
        if not (log.shows_time_limits or self._marked_starts > 1):
            warnings.append(UNMARKED_TIME_LIMITS)
        if self._has_ids and self._tracker.is_interleaved and self._marked_starts < 2:
            notes.append(
                "Rows with one episode id were read as one episode, even with others between them. "
                "If several runs use the same ids, also name the run's column with episode=."
            )
        log.table.notes[:0] = [*notes, *warnings]
        log.table.warnings += [*warnings, *filter(None, [self.data_warning])]

    def _is_next_step(self, grouped: GroupedRows, continues: np.ndarray) -> np.ndarray:
        """Which of the rows that continue an episode follow it with no step missing in between."""
        rows = grouped.rows
        increase = rows.step - previous(rows.step)
        goes_back = continues & (increase <= 0)
        # Step 0 normally begins a new episode, so it does not count as going back. But if it comes
        # right after a later step with the same id, whose own step 0 was never seen, then the two
        # are swapped. In episodes of two steps, this is the only sign of shuffled rows.
        lacks_start = grouped.is_new & ~grouped.same_group & ~self._tracker.marked_as_start(rows)
        starts_late = grouped.continues & ~continues & previous(lacks_start)
        if self._has_ids and starts_late.sum() > 2:
            goes_back |= starts_late
        if goes_back.any():
            at = np.flatnonzero(goes_back)[rows.positions[goes_back].argmin()]
            raise LogError(
                f"row {rows.numbers[at]} is not a later step than row {rows.numbers[at - 1]} of "
                f"its episode; {_SORT_THE_ROWS}, or name the episodes' columns with episode="
            )
        # The tracker drops an episode after `MAX_ROW_GAP` rows without it. Its later rows then look
        # like episodes without a start, as happens in a large log that is sorted by step.
        is_past_max_gap = rows.positions.max() > MAX_ROW_GAP and self._marked_starts > 1
        if is_past_max_gap and 2 * lacks_start.sum() > grouped.is_new.sum():
            raise LogError(
                f"the steps of an episode are over {MAX_ROW_GAP:,} rows apart; {_SORT_THE_ROWS}"
            )
        linked = continues & (increase == 1)
        if self._has_global_steps:  # The counter also counted the other episodes' rows in between.
            linked |= continues & (increase == rows.positions - previous(rows.positions))
        self._continuations += int(continues.sum())
        self._gaps += int((continues & ~linked).sum())
        if 2 * self._gaps > self._continuations:
            raise LogError(
                "most rows are more than one step after the row before them, so their next states "
                'are not in the log; if no rows are missing, give step="none"'
            )
        return linked

    def _fill_in_next_states(self, held: LogRows, grouped: GroupedRows, linked: np.ndarray) -> None:
        """Set the next state of each `held` row whose successor is among `grouped`, in place."""
        rows, later = grouped.rows, np.flatnonzero(grouped.same_group)
        earlier = rows.positions[later - 1] - held.positions[0]
        later, earlier = later[earlier >= 0], earlier[earlier >= 0]
        otherwise = np.where(grouped.continues[later], _MISSING, _EPISODE_OVER)
        held.next_states[earlier] = np.where(linked[later], rows.states[later], otherwise)
        # A row that holds only a final state carries the flags of the step that led to it.
        is_final = (linked & (rows.actions == EMPTY))[later]
        later, earlier = later[is_final], earlier[is_final]
        held.terminated[earlier] |= rows.terminated[later]
        if self._last_rows.ends_are_terminal:  # No flag says how it ended, so the rule decides.
            held.next_states[earlier[~rows.truncated[later]]] = _EPISODE_OVER

    def _transitions(self, rows: LogRows, unfinished_from: float) -> Transitions:
        """The transitions among `rows`, none of which is still waiting for its successor."""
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
        choice: The `last_row` of `analyze`.

    Attributes:
        ends_are_terminal: Whether an episode is taken to terminate where its rows end.
    """

    def __init__(self, has_flags: bool, has_ids: bool, choice: str | None) -> None:
        self.ends_are_terminal = not has_flags and choice in (None, AS_TERMINAL)
        self._counts: Counter[str] = Counter()  # By the keys of `_LAST_ROW_HANDLING` and "missing".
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
        self._counts.update(
            terminal=int(is_kept.sum()),
            cut=int(is_cut.sum()),
            at_limit=int(would_bias.sum()),
            missing=int((~is_terminal & ~is_cut).sum()),
        )
        next_states[is_last] = np.where(is_kept, TERMINAL, _MISSING)
        return next_states

    def note(self) -> str:
        """What was done with the last rows."""
        counts = self._counts
        sentences = ["Each next state is the state in the episode's next row."]
        done = [f"{counts[key]:,} {how}" for key, how in _LAST_ROW_HANDLING.items() if counts[key]]
        if done:
            sentences.append(f"Episodes' last rows: {'; '.join(done)}.")
        if self._elapsed_at_limit is not None:
            sentences.append(
                f"The longest episodes, of {self._elapsed_at_limit + 1:,} steps, were taken to "
                'have hit a time limit; if they terminated, give last_row="terminal".'
            )
        if counts["missing"]:
            sentences.append(f"{counts['missing']:,} rows before a missing step were dropped.")
        return " ".join(sentences)

    def warning(self) -> Note | None:
        """The warning that termination was guessed, if it was."""
        if not (self._is_guessing and self._counts["terminal"]):
            return None
        return Note(
            "No column says whether episodes terminated, so their last rows were read as terminal.",
            WARNING,
            'If they did terminate, confirm it with last_row="terminal"; if they were only cut '
            'off, give last_row="truncated".',
        )

    def _find_time_limit(self, ends: LogRows, continuing_pairs: np.ndarray) -> int | None:
        """The `elapsed` of the longest episodes' last step, if they seem to have hit a time limit.

        They do if several are equally long, and most of them end on a state-action pair after
        which other episodes continue.
        """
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
        may_be_terminal = ~ends.truncated & (ends.next_states != _MISSING)
        may_be_terminal &= ends.elapsed != self._elapsed_at_limit
        is_last_of_log = may_be_unfinished if self._has_ids else ends.next_states == _PENDING
        is_uncertain = may_be_terminal & is_last_of_log
        is_certain = may_be_terminal & ~is_uncertain
        self._terminal_pairs = np.union1d(self._terminal_pairs, ends.pairs[is_certain])
        complete = self._counts["terminal"] + self._counts["cut"] + (~is_uncertain).sum()
        if self._has_ids and complete < _COMPLETE_PER_UNCERTAIN * is_uncertain.sum():
            return may_be_terminal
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
        self._episode_ends += int(np.count_nonzero(np.diff(block.groups)))
        self._rows, self._last_state = self._rows + block.size, int(block.states[-1])
        self._highest_state = max(self._highest_state, int(block.states.max()))

    def verdict(self) -> Note | None:
        """A warning if the rows look shuffled. Rows that are sorted by state raise an error."""
        # In sorted rows, each change of state is to a state that has not appeared before. States
        # are numbered in order of appearance, so the highest number then equals the changes.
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
