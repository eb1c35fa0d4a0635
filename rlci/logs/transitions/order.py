"""The order and the starts of a log that has next states.

Such a log is right in any order, so order is never assumed: the rows have to show it, by each
beginning where the one before it ended.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from rlci.core.data import TERMINAL, UNKNOWN, Starts, Transitions
from rlci.logs.tables import Table
from rlci.logs.transitions.roles import Roles
from rlci.logs.transitions.steps import NO_CLOCK, Steps
from rlci.logs.transitions.threads import Gathered, Threads, before, counted_on

#: The most environments whose turns are found without a column that names them.
_MAX_TURNS = 64
_TRIAL_ROWS = 4_096
#: One of so many guesses would pass by luck unless shuffled rows had at least this many breaks.
_PROOF = 20
#: Where a share of the rows is missing, about that share of the apparent starts are none.
_MAX_MISSING = 0.01


class Order:
    """Turns the rows of a log with next states into `Transitions`."""

    def __init__(self, table: Table, roles: Roles) -> None:
        self._has_ids, self._is_excerpt = "episode" in roles.columns, table.is_excerpt
        self._threads: Threads | None = None
        self._turns = 0  # the environments that take turns, in place of the log's own keys
        self._has_clock = True
        self._limit: int | None = None
        self._firsts: list[Counter[int]] = [Counter(), Counter(), Counter()]
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.doubt: str | None = None

    def add(self, steps: Steps) -> Iterator[Transitions | Starts]:
        """What the next block of rows holds."""
        if steps.positions[0] == 0:
            self._open(steps)
        transitions = Transitions(
            steps.pairs, np.where(steps.ended, TERMINAL, steps.reached), steps.rewards
        )
        if self._threads is not None:
            steps = self._keyed(steps)
            if (elapsed := self._elapsed(self._threads, steps)) is not None:
                yield transitions._replace(elapsed=elapsed, streams=self._threads.streams(steps))
                return
            self._threads = None
        marks = (steps.begins, steps.clock == 0, steps.clock == 1)
        for firsts, marked in zip(self._firsts, marks, strict=True):
            states, counts = np.unique(steps.states[marked], return_counts=True)
            firsts.update(dict(zip(states.tolist(), counts.tolist(), strict=True)))
        yield transitions

    def finish(self) -> Iterator[Transitions | Starts]:
        """The starts that rows without order have marked. A lone first step only counts rows."""
        firsts = next(filter(None, self._firsts), Counter())
        if firsts.total() > 1:
            yield Starts(np.array(list(firsts)), np.array(list(firsts.values())))

    def _keyed(self, steps: Steps) -> Steps:
        if self._turns:
            steps = steps._replace(keys=steps.positions % self._turns)
        return steps if self._has_clock else steps._replace(clock=np.full(steps.size, NO_CLOCK))

    def _open(self, first: Steps) -> None:
        """Find the keys under which the rows are in order, if there are any."""
        if (turns := self._find_turns(first)) is None:
            return
        self._turns = turns
        rows = Gathered.of(None, self._keyed(first))
        chained, clock = rows.goes_on & _chains(rows.steps), rows.steps.clock
        rises = (clock == before(clock) + 1) | (clock == clock.min())
        self._has_clock = 2 * (chained & rises).sum() >= chained.sum()
        self._threads = Threads(self._keyed(first), self._has_ids and not turns, self._is_excerpt)
        # A time limit that no column records shows as a break after a fixed number of steps.
        broken = rows.goes_on & ~chained & ~self._threads.marked(rows.steps)
        lengths = before(counted_on(chained, np.zeros(first.size, np.int64)))[broken] + 1
        if len(lengths) > 1:
            usual = int(np.bincount(lengths).argmax())
            self._limit = usual if usual > 1 and (lengths % usual == 0).mean() > 0.9 else None

    def _find_turns(self, first: Steps) -> int | None:
        """How many environments take turns: 0 if the log's own keys do, and None without order."""
        if _is_ordered(first, self._has_ids, is_guess=False):
            return 0
        trial = first.part(slice(_TRIAL_ROWS))
        for turns in range(1, _MAX_TURNS + 1):
            if _is_ordered(trial._replace(keys=trial.positions % turns), False, is_guess=turns > 1):
                return turns
        return None

    def _elapsed(self, threads: Threads, steps: Steps) -> np.ndarray | None:
        """The steps that each row's episode had taken, or None if too many rows are out of line."""
        rows = threads.gather(steps)
        goes_on = rows.goes_on & ~threads.marked(rows.steps)
        linked = goes_on & _chains(rows.steps)
        openings = threads.openings(rows)
        if (broken := goes_on & ~linked & (openings == UNKNOWN)).any():
            if self._limit and not threads.is_marking:
                openings[broken] = 0
            elif broken.sum() > max(1, _MAX_MISSING * goes_on.sum()):
                return None
        elapsed = counted_on(linked, openings)
        if self._limit:  # an episode may begin, by chance, where the one before it was cut
            elapsed = np.where(elapsed < self._limit, elapsed, elapsed % self._limit)
        return threads.close(rows, linked, elapsed)


def _chains(steps: Steps) -> np.ndarray:
    return steps.states == before(steps.reached)


def _is_ordered(block: Steps, has_ids: bool, *, is_guess: bool) -> bool:
    """Whether the rows break their chain at most half as often as shuffled ones would."""
    rows = Gathered.of(None, block)
    steps = rows.steps
    # An id that goes on after its episode's end is evidence against, like a break.
    links = rows.follows if has_ids else rows.goes_on
    breaks = links & ~(rows.goes_on & _chains(steps))
    # Sorting by state chains the rows that stay where they are, so only moves count.
    moves = links & before((steps.reached != steps.states) | steps.ended)
    if not moves.any():
        is_explained = links.any() or (steps.ended | steps.cut).all()
        return bool(is_explained and not is_guess and not breaks.any())
    visits = np.append(np.bincount(steps.states, minlength=steps.reached.max() + 1), 0)
    expected = (1 - visits[before(steps.reached)[moves]] / steps.size).sum()
    return 2 * (moves & breaks).sum() <= expected and (expected > _PROOF or not is_guess)
