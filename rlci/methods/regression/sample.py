"""The rows that are kept whole: a priority sample (Duffield, Lund and Thorup)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful

#: No seed that simulated rows are likely to have come from.
_ENTROPY = int.from_bytes(b"rlci row sample", "big")


class Held(NamedTuple):
    """Rows, each standing for `weights` rows, and how each entered the sums.

    Attributes:
        rows: Centred, with a first column of ones if there is an intercept.
        positions: Their places in the stream.
        predictors, residuals, variances: Each row's score entered the sums as
            `(residual - variance * (x . theta - predictor)) * x`. Zeros leave a row out of them.
    """

    rows: np.ndarray
    responses: np.ndarray
    positions: np.ndarray
    predictors: np.ndarray
    residuals: np.ndarray
    variances: np.ndarray
    weights: np.ndarray

    @classmethod
    def unsummed(cls, rows: np.ndarray, responses: np.ndarray, first: int) -> "Held":
        """Consecutive rows that are in no sum, from position `first`."""
        zeros = np.zeros(len(rows))
        return cls(rows, responses, first + np.arange(len(rows)), zeros, zeros, zeros, zeros + 1)

    def generator(self, purpose: int) -> np.random.Generator:
        """Random numbers that depend only on where these rows start, so that results repeat."""
        return np.random.default_rng([_ENTROPY, purpose, self.positions[0]])

    def part(self, chosen: np.ndarray) -> "Held":
        """The rows at the indices `chosen`."""
        return Held._make(each.take(chosen, axis=0) for each in self)

    def joined(self, other: "Held") -> "Held":
        """These rows and then the `other`."""
        return Held._make(map(np.concatenate, zip(self, other, strict=True)))

    def summed_residuals(self, predictors: np.ndarray) -> np.ndarray:
        """What the sums take the residuals to be at other `predictors`."""
        return self.residuals - self.variances * (predictors - self.predictors)


@dataclass(eq=False)
class Sample(Stateful, kind="row_sample"):
    """The rows whose priority, their size over a uniform number, is above `threshold`.

    A row stands for `max(1, threshold / size)` rows, which makes every weighted sum unbiased.

    Attributes:
        columns: The arrays of a `Held`, with the sizes in place of the weights.
        count: How many of their rows are in use.
    """

    columns: tuple[np.ndarray, ...]
    priorities: np.ndarray
    count: int = 0
    threshold: float = 0.0

    @classmethod
    def empty(cls, capacity: int, width: int) -> "Sample":
        """A sample with room for `capacity` rows."""
        blank = Held.unsummed(np.zeros((capacity, width)), np.zeros(capacity), 0)
        return cls(tuple(map(np.zeros_like, blank)), np.zeros(capacity))

    def offer(self, block: Held, sizes: np.ndarray) -> None:
        """Keep some rows of `block`, which is at most a quarter of the capacity."""
        priorities = sizes / (1 - block.generator(0).random(len(sizes)))
        capacity = len(self.priorities)
        if self.count + np.count_nonzero(priorities > self.threshold) > capacity:
            kept, self.threshold = self._highest(capacity * 3 // 4)
            for column in (*self.columns, self.priorities):
                column[: len(kept)] = column.take(kept, axis=0)
            self.count = len(kept)
        chosen = np.flatnonzero(priorities > self.threshold)
        added = (*block._replace(weights=sizes).part(chosen), priorities[chosen])
        for column, new in zip((*self.columns, self.priorities), added, strict=True):
            column[self.count : self.count + len(chosen)] = new
        self.count += len(chosen)

    def held(self, most: int | None = None) -> Held:
        """The sample, or a smaller one of at `most` so many rows."""
        held, threshold = Held._make(each[: self.count] for each in self.columns), self.threshold
        if most is not None and most < self.count:
            kept, threshold = self._highest(most)
            held = held.part(kept)
        return held._replace(weights=np.maximum(1, threshold / held.weights))

    def _highest(self, count: int) -> tuple[np.ndarray, float]:
        priorities = self.priorities[: self.count]
        threshold = float(np.partition(priorities, -count - 1)[-count - 1])
        return np.flatnonzero(priorities > threshold), threshold
