"""A bounded record of how the intervals developed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_count
from rlci.core.protocol import View
from rlci.core.results import Interval

if TYPE_CHECKING:
    import pandas as pd

#: The most memory that a run's snapshots may take together.
MAX_BYTES = 32 * 2**20
#: A number of steps that no run reaches.
NEVER = 2**62
_FIRST_SPACING = 64


@dataclass(frozen=True, eq=False)
class Snapshot(Stateful, kind="evidence"):
    """What each kind of evidence showed at one step, and the learner's values at the targets."""

    steps: int
    views: list[View]
    learner: np.ndarray | None

    @property
    def nbytes(self) -> int:
        """Roughly the memory that keeping it takes."""
        own = 1 if self.learner is None else self.learner.nbytes
        return own + sum(view.nbytes for view in self.views)


class Snapshots(Stateful, kind="snapshots"):
    """Snapshots at evenly spaced steps. When full, it drops every other and doubles the spacing.

    Attributes:
        points: The most snapshots to keep.
        spacing: The number of steps between them.
        kept: The snapshots, the oldest first.
    """

    _saved = ("points", "spacing", "kept")

    def __init__(self, points: int, targets: int) -> None:
        self.points = check_count("history", points)
        # A snapshot takes time for every target, so with many targets they start further apart.
        self.spacing = max(_FIRST_SPACING, 1 << targets.bit_length()) if self.points else NEVER
        self.kept: list[Snapshot] = []

    def expect(self, steps: int) -> None:
        """Skip the snapshots that a run of `steps` would only drop again."""
        while self.points and steps // self.spacing > self.points:
            self._halve()

    def steps_until_due(self, steps: int) -> int:
        """The steps from `steps` to the next snapshot."""
        return self.spacing - steps % self.spacing

    def add(self, snapshot: Snapshot) -> None:
        """Keep `snapshot`, within the limits on points and bytes."""
        self.kept.append(snapshot)
        while len(self.kept) > min(self.points, MAX_BYTES // snapshot.nbytes):
            self._halve()

    def _halve(self) -> None:
        indices = [kept.steps // self.spacing for kept in self.kept]
        self.kept = [
            kept for kept, at in zip(self.kept, indices, strict=True) if at and at % 2 == 0
        ]
        self.spacing *= 2


@dataclass(frozen=True, eq=False)
class History(Stateful, kind="history"):
    """The intervals at some steps of a run, the last step included.

    Attributes:
        steps: The steps so far at each point, warm-up included.
        intervals: The `Interval` at each point.
    """

    steps: np.ndarray
    intervals: list[Interval]

    def __len__(self) -> int:
        return len(self.intervals)

    def to_frame(self) -> "pd.DataFrame":
        """Return a data frame with one row for each point and target, and a column `steps`."""
        import pandas as pd

        frames = [interval.to_frame() for interval in self.intervals]
        return pd.concat(frames, keys=self.steps, names=["steps"]).reset_index(level=0)
