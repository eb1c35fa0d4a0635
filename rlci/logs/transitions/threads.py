"""Following episodes through a log in which they may be interleaved, across its blocks."""

from typing import NamedTuple

import numpy as np

from rlci.core.data import UNKNOWN
from rlci.logs.transitions.steps import NO_CLOCK, Steps

#: An episode with no row among this many is over, so that memory does not grow with the log.
HORIZON = 250_000
_RARE = 0.05


class Gathered(NamedTuple):
    """A block's rows and the latest earlier row of each key, with each key's rows together.

    Attributes:
        steps: The rows.
        is_new: Which are the block's own.
        follows: Which have the key of the row before them.
        goes_on: Which of those follow a row that did not end its episode.
    """

    steps: Steps
    is_new: np.ndarray
    follows: np.ndarray
    goes_on: np.ndarray

    @classmethod
    def of(cls, latest: Steps | None, block: Steps) -> "Gathered":
        """Gather `block` behind the `latest` rows."""
        steps = block if latest is None else latest.followed_by(block)
        if (steps.keys[1:] < steps.keys[:-1]).any():
            steps = steps.part(np.argsort(steps.keys, kind="stable"))
        follows = steps.keys == before(steps.keys)
        follows[0] = False
        goes_on = follows & ~before(steps.ended | steps.cut)
        return cls(steps, steps.positions >= block.positions[0], follows, goes_on)


class Threads:
    """What is remembered from block to block.

    Args:
        first: The first block.
        has_ids: Whether its keys name episodes, and not just environments.
        is_excerpt: Whether it is known to begin in the middle of a run.

    Attributes:
        is_marking: Whether a column marks the rows that begin an episode.
        latest: The last row of each key that is within the `HORIZON`.
        first_step: What the log calls an episode's first step, if it numbers steps from 0 or 1.
        is_interleaved: Whether other rows have come between those of an episode.
    """

    def __init__(self, first: Steps, has_ids: bool, is_excerpt: bool) -> None:
        self._has_ids, self._is_excerpt = has_ids, is_excerpt
        self.is_marking = bool(first.begins.any())
        self.latest: Steps | None = None
        self.first_step = int(lowest) if (lowest := first.clock.min()) in (0, 1) else None
        self.is_interleaved = False
        self._restarts = 0

    def gather(self, block: Steps) -> Gathered:
        """`block` with the rows that lead up to it."""
        return Gathered.of(self.latest, block)

    def marked(self, steps: Steps) -> np.ndarray:
        """Which rows say that they begin an episode."""
        if self.first_step is None:
            return steps.begins
        return steps.begins | (steps.clock == self.first_step)

    def openings(self, rows: Gathered) -> np.ndarray:
        """The `elapsed` of each row if it does not follow on from the one before it."""
        steps, marked = rows.steps, self.marked(rows.steps)
        is_fresh = ~rows.goes_on & rows.is_new
        is_initial = (steps.positions == 0) if self._has_ids else is_fresh & ~rows.follows
        if is_initial.any():
            others = steps.states[is_fresh & ~is_initial]
            may_start = _may_start(steps.states[is_initial], others)
            is_fresh[is_initial] = may_start & (not self._is_excerpt)
        # A step column either restarts with each episode, or counts through the whole run.
        self._restarts += 2 * int((is_fresh & marked).sum()) - int(is_fresh.sum())
        if self.first_step is not None and self._restarts > 0:
            opening = np.where(steps.clock == NO_CLOCK, UNKNOWN, steps.clock - self.first_step)
        else:
            opening = np.where(marked | (is_fresh & (not self.is_marking)), 0, UNKNOWN)
        return np.where(rows.is_new, opening, steps.elapsed)

    def close(self, rows: Gathered, linked: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
        """Remember each key's last row, and give `elapsed` in the order of the block."""
        steps = rows.steps._replace(elapsed=elapsed)
        positions, is_new = steps.positions, rows.is_new
        self.is_interleaved |= bool((linked & (positions - before(positions) != 1)).any())
        is_last = ~after(rows.follows)
        self.latest = steps.part(np.flatnonzero(is_last & (positions > positions.max() - HORIZON)))
        own = positions[is_new]
        result = np.empty(len(own), np.int64)
        result[own - own.min()] = elapsed[is_new]
        return result

    def streams(self, steps: Steps) -> np.ndarray | None:
        """As `Transitions` take them."""
        return steps.keys & (2**62 - 1) if self.is_interleaved else None


def _may_start(states: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A log may begin in mid-episode: which of its first `states` the other `starts` allow."""
    seen, counts = np.unique(starts, return_counts=True)
    # The share of starts seen only once is about the chance that a further one is new (Good).
    is_complete = (counts == 1).sum() + 1 < _RARE * len(starts)
    return np.isin(states, seen) | (not is_complete)


def counted_on(linked: np.ndarray, openings: np.ndarray) -> np.ndarray:
    """Each row's opening, or one more than the row before it has where it is `linked` to that."""
    places = np.arange(len(linked))
    heads = np.maximum.accumulate(places * ~linked)
    opening = openings.take(heads)
    return np.where(opening < 0, UNKNOWN, opening + places - heads)


def before(column: np.ndarray) -> np.ndarray:
    """What the row before each has; the first is given the last's."""
    return np.roll(column, 1)


def after(column: np.ndarray) -> np.ndarray:
    """What the row after each has; the last is given the first's."""
    return np.roll(column, -1)
