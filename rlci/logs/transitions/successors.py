"""Transitions from a log without next states: each row leads to its episode's next."""

import math
from collections.abc import Iterator

import numpy as np

from rlci.core.data import TERMINAL, Starts, Transitions
from rlci.logs.labels import EMPTY
from rlci.logs.tables import LogError, Table
from rlci.logs.transitions.disorder import SORT, Disorder
from rlci.logs.transitions.last_rows import MISSING, OPEN, OVER, LastRows
from rlci.logs.transitions.roles import Roles
from rlci.logs.transitions.steps import NO_CLOCK, Steps
from rlci.logs.transitions.threads import HORIZON, Gathered, Threads, before, counted_on


class Successors:
    """Holds rows back until their successors have come, and gives them in the log's order.

    Args:
        table, roles: The log.
        last_row: The user's word on how its episodes end, if any.
    """

    def __init__(self, table: Table, roles: Roles, last_row: str | None) -> None:
        self._has_ids, self._is_excerpt = "episode" in roles.columns, table.is_excerpt
        self._marks_cuts = roles.is_done or bool({"truncated", "episode_start"} & {*roles.columns})
        self._last_rows = LastRows("terminated" in roles.columns, self._has_ids, last_row)
        self._disorder = Disorder()
        self._newest_start = self._links = self._gaps = 0
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.doubt: str | None = None

    def _open(self, first: Steps) -> None:
        self._threads = Threads(first, self._has_ids, self._is_excerpt)
        self._waiting = first.part(slice(0))
        counts_rows = first.size > 2 and (np.diff(first.clock) == 1).all()
        self._has_clock = bool((first.clock != NO_CLOCK).any() and not counts_rows)
        self._clock_restarts = self._threads.marked(first).sum() > 1

    def add(self, block: Steps) -> Iterator[Transitions | Starts]:
        """The transitions that the next block of rows completes."""
        if block.positions[0] == 0:
            self._open(block)
        rows = self._threads.gather(block)
        follows_final = before(rows.steps.actions == EMPTY)
        goes_on = rows.goes_on & ~self._threads.marked(rows.steps) & ~follows_final
        if self._has_clock:
            linked = self._adjacent(rows, goes_on)
        else:
            linked = goes_on
            self._disorder.add(block)
        rows = rows._replace(goes_on=goes_on)
        openings = self._threads.openings(rows)
        elapsed = self._threads.close(rows, linked, counted_on(linked, openings))
        self._newest_start = int(block.positions[elapsed == 0].max(initial=self._newest_start))

        opened = block._replace(reached=np.full(block.size, OPEN), elapsed=elapsed)
        waiting = self._waiting.followed_by(opened)
        self._fill_in(waiting, rows, linked)
        is_open = np.append((waiting.reached == OPEN) & ~waiting.ended & ~waiting.cut, True)
        is_open[: max(0, waiting.size - HORIZON)] = False
        ready = int(is_open.argmax())
        self._waiting = waiting.part(slice(ready, None))
        yield self._settled(waiting.part(slice(ready)), math.inf)

    def finish(self) -> Iterator[Transitions | Starts]:
        """The rows that were still waiting."""
        self.doubt = self._disorder.doubt()
        yield self._settled(self._waiting, self._newest_start)
        self.notes.append(self._last_rows.note())
        self.warnings += filter(None, [self._last_rows.warning()])
        if not (self._marks_cuts or self._has_ids or self._has_clock):
            self.warnings.append(
                "No column marks episodes or time limits, so a reset by a time limit would be "
                "read as a move; log 'truncated' or the episode too."
            )
        if self._has_ids and self._threads.is_interleaved and not self._has_clock:
            self.notes.append(
                "Rows with one episode id were read as one episode, even with others between them; "
                "if several runs use the same ids, name the run's column with --episode too."
            )

    def _adjacent(self, rows: Gathered, goes_on: np.ndarray) -> np.ndarray:
        """Which of the rows that go on an episode are the very next step of it."""
        steps = rows.steps
        rise = steps.clock - before(steps.clock)
        backwards = goes_on & (rise <= 0)
        # In episodes of two steps, disorder shows only as a second step before a first.
        is_stray = rows.is_new & ~rows.follows & ~self._threads.marked(steps)
        if self._has_ids and (restarts := rows.goes_on & ~goes_on & before(is_stray)).sum() > 2:
            backwards |= restarts
        if backwards.any():
            at = np.flatnonzero(backwards)[steps.positions[backwards].argmin()]
            raise LogError(
                f"row {steps.rows[at]} is not a later step than row {steps.rows[at - 1]} of its "
                f"episode; {SORT}, or name the episodes' columns with --episode"
            )
        is_far = steps.positions.max() > HORIZON and self._clock_restarts
        if is_far and 2 * is_stray.sum() > rows.is_new.sum():
            raise LogError(f"the steps of an episode are over {HORIZON:,} rows apart; {SORT}")
        linked = goes_on & (rise == 1)
        self._links += int(goes_on.sum())
        self._gaps += int((goes_on & ~linked).sum())
        if 2 * self._gaps > self._links:
            raise LogError(
                "most rows are more than one step after the row before them, so their next states "
                "are not in the log; if no rows are missing, give --step none"
            )
        return linked

    def _fill_in(self, waiting: Steps, rows: Gathered, linked: np.ndarray) -> None:
        """Tell each of the `waiting` rows what followed it among `rows`."""
        steps, later = rows.steps, np.flatnonzero(rows.follows)
        earlier = steps.positions[later - 1] - waiting.positions[0]
        later, earlier = later[earlier >= 0], earlier[earlier >= 0]
        otherwise = np.where(rows.goes_on[later], MISSING, OVER)
        waiting.reached[earlier] = np.where(linked[later], steps.states[later], otherwise)
        # The row of a final state carries the flags of the step that led to it.
        is_final = (linked & (steps.actions == EMPTY))[later]
        later, earlier = later[is_final], earlier[is_final]
        is_over = steps.ended[later] | (self._last_rows.are_terminal & ~steps.cut[later])
        waiting.reached[earlier[is_over]] = TERMINAL
        self._last_rows.tally["terminal"] += int(is_over.sum())

    def _settled(self, steps: Steps, late_from: float) -> Transitions:
        """The transitions among `steps`, for which no further rows are awaited."""
        if not (is_step := steps.actions != EMPTY).all():
            steps = steps.part(is_step)
        reached, streams = (
            self._last_rows.next_states(steps, late_from),
            self._threads.streams(steps),
        )
        transitions = Transitions(steps.pairs, reached, steps.rewards, steps.elapsed, streams)
        is_kept = reached != MISSING
        return transitions if is_kept.all() else transitions.part(is_kept)
