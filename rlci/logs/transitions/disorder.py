"""Signs that rows were sorted or shuffled, where neither next states nor step numbers can tell."""

import numpy as np

from rlci.logs.tables import LogError
from rlci.logs.transitions.steps import MAX_STATES, Steps
from rlci.logs.transitions.threads import Gathered, before

SORT = "sort the rows by episode and step, or log the next state"
_LOOKS_SHUFFLED = (
    "The rows follow one another no differently from shuffled ones, so a next row may not hold the "
    "next state: keep the rows in order, and log the step number or the next state."
)
#: With fewer steps than this, in all or for each pair, even true order may not show.
_FEWEST_STEPS, _STEPS_PER_PAIR = 500, 5
#: Shuffled rows stay within this many standard errors of another shuffle.
_CLEAR_DIFFERENCE = 5.0


class Disorder:
    """Watches the rows of a log that is taken to be in order."""

    def __init__(self) -> None:
        self._is_shuffled = False
        self._rows = self._ends = self._changes = self._highest = 0
        self._state: int | None = None

    def add(self, block: Steps) -> None:
        """Look at the next rows."""
        if self._state is None:
            self._is_shuffled, self._state = _looks_shuffled(block), int(block.states[0])
        self._changes += int(np.count_nonzero(np.diff(block.states, prepend=self._state)))
        self._ends += int(np.count_nonzero(block.ended | block.cut | block.begins))
        self._ends += int(np.count_nonzero(np.diff(block.keys)))
        self._rows, self._state = self._rows + block.size, int(block.states[-1])
        self._highest = max(self._highest, int(block.states.max()))

    def doubt(self) -> str | None:
        """Why the order cannot be trusted, if it cannot."""
        # States are numbered as they come, so equal counts mean that none ever came back.
        is_grouped = 0 < self._changes == self._highest < min(self._rows / 10, self._ends / 2)
        if is_grouped and self._ends < self._rows - 1:
            raise LogError(f"the rows are sorted by state and have no next state; {SORT}")
        return _LOOKS_SHUFFLED if self._is_shuffled else None


def _looks_shuffled(steps: Steps) -> bool:
    """Whether shuffling each episode's rows leaves the steps between them much as they are."""
    shuffled = steps.part(np.random.default_rng(0).permutation(steps.size))
    own, other = _links(steps), _links(shuffled)
    pairs, states = steps.pairs, steps.states
    is_telling = len(own) >= max(_FEWEST_STEPS, _STEPS_PER_PAIR * len(np.unique(pairs[own[:, 0]])))
    if not is_telling or len(np.unique(states)) == 1:
        return False
    # Short episodes often keep a link through the shuffle, and those would hide the difference.
    ids = [links[:, 0] * steps.size + links[:, 1] for links in (own, other)]
    own, other = own[~np.isin(ids[0], ids[1])], other[~np.isin(ids[1], ids[0])]
    earlier, later = np.vstack([own, other]).T
    kinds = (pairs[earlier], states[later], pairs[earlier] * MAX_STATES + states[later])
    return not any(_differ(kind, len(own)) for kind in kinds)


def _links(steps: Steps) -> np.ndarray:
    """The positions of each row that has a successor, and of that."""
    rows = Gathered.of(None, steps)
    positions = rows.steps.positions
    return np.column_stack([before(positions), positions])[rows.goes_on & ~rows.steps.begins]


def _differ(values: np.ndarray, split: int) -> bool:
    """Whether the first `split` of `values` and the others clearly differ, by Pearson's test."""
    place = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(place)
    differences = 2 * np.bincount(place[:split], minlength=len(totals)) - totals
    # If each count is split by a fair coin, its term has mean 1 and variance 2 (1 - 1 / count).
    excess = (differences**2 / totals - 1).sum()
    return bool(excess > _CLEAR_DIFFERENCE * np.sqrt(2 * (1 - 1 / totals).sum()))
