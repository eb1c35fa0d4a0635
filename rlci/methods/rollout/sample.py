"""The returns of rollouts, and how far one that was not seen might lie."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.types import Range

#: With fewer rollouts the normal approximation is not trusted.
MIN_ROLLOUTS = 20
#: A return this many standard deviations from its mean comes under 6% of the time.
RARE_DEVIATIONS = 4.0


@dataclass(frozen=True, eq=False)
class Sample(Stateful, kind="rollout_sample"):
    """Independent rollouts that begin alike. Each array has one entry for each.

    Attributes:
        returns: With the cut-off tail valued at the rollout's mean reward.
        below, above: How much less and how much more the tail, or rounding, could make a return.
        values: The learner's value of the first observation and action, or NaN.
        terminated: Whether the episode ended for good.
        is_exact: Whether every rollout must come out the same.
        has_varied: Whether any two differed, if only in where they ended.
        planned: The count at which an anytime interval is tightest.
        doubt: Why it can give no interval, if so.
    """

    returns: np.ndarray
    below: np.ndarray
    above: np.ndarray
    values: np.ndarray
    terminated: np.ndarray
    is_exact: bool
    has_varied: bool
    planned: int
    doubt: str | None

    def __len__(self) -> int:
        return len(self.returns)

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take."""
        return 33 * len(self)

    def rows(self, chosen: slice | np.ndarray) -> "Sample":
        """Some of the rollouts."""
        return replace(
            self,
            returns=self.returns[chosen],
            below=self.below[chosen],
            above=self.above[chosen],
            values=self.values[chosen],
            terminated=self.terminated[chosen],
        )

    def first(self, share: float) -> "Sample":
        """As it stood when `share` of the rollouts had run."""
        return self if self.is_exact else self.rows(slice(max(round(share * len(self)), 2)))


def mostly_tie(values: np.ndarray, scale: float) -> bool:
    """Whether so few `values` differ from the usual one that their spread says little."""
    unusual = np.abs(values - np.median(values)) > 1e-9 * scale
    return bool(unusual.sum() < min(MIN_ROLLOUTS, len(values) / 2))


class Pool:
    """All the samples of one evaluation. What one has seen is the guide to what another has not.

    That is Good and Turing's argument, as for the unseen outcomes of a table.
    """

    def __init__(self, samples: Sequence[Sample]) -> None:
        self._samples = [each for each in samples if len(each) and not each.doubt]
        self._random = [each for each in self._samples if not each.is_exact]

    @cached_property
    def span(self) -> Range:
        """The range of all returns, and of an episode that ends at once."""
        returns = np.concatenate([[0.0], *(each.returns for each in self._samples)])
        return returns.min(), returns.max()

    @cached_property
    def longest(self) -> int:
        """The most rollouts in one sample. Samples share random numbers, so they do not add up."""
        return max(map(len, self._random), default=0)

    @cached_property
    def two_outcomes(self) -> Range | None:
        """The returns of failure and of success, if there are no others."""
        if any(each.below.any() or each.above.any() for each in self._random):
            return None
        seen = np.unique(np.concatenate([[], *(each.returns for each in self._samples)]))
        if seen.tolist() in ([0, 1], [1]):
            return 0.0, 1.0
        is_settled = len(seen) == 2 and sum(map(len, self._random)) >= MIN_ROLLOUTS
        return (seen[0], seen[1]) if is_settled else None

    @cached_property
    def deviations(self) -> np.ndarray:
        """The largest departures of a return from its sample's mean, downward and upward."""
        return np.max([np.zeros(2), *(departures(each.returns) for each in self._random)], axis=0)

    @cached_property
    def rare_deviations(self) -> np.ndarray:
        """The same, of those that were rare in their sample."""
        found = [np.zeros(2)]
        for each in self._random:
            reach = departures(each.returns)
            found.append(np.where(reach > RARE_DEVIATIONS * each.returns.std(), reach, 0.0))
        return np.max(found, axis=0)

    def room(self, sample: Sample) -> np.ndarray:
        """How far below and above the mean of `sample` a return that it has not shown may lie.

        It may depart as far as any return did from its own mean. An episode that went on to the
        end may stop at once, if any has. Returns that mostly tie may be any that was seen.
        """
        if sample.is_exact:
            return np.zeros(2)
        mean, reach = sample.returns.mean(), sample.returns[:1]
        if self.ties(sample.returns):
            reach = np.array(self.span)
        elif not sample.terminated.all() and any(each.terminated.any() for each in self._samples):
            reach = np.zeros(1)
        return np.maximum(self.deviations, [mean - reach.min(), reach.max() - mean])

    def ties(self, values: np.ndarray) -> bool:
        """Whether `values`, in the units of these returns, mostly tie."""
        return mostly_tie(values, self.span[1] - self.span[0])


def departures(values: np.ndarray) -> np.ndarray:
    """How far below and above their mean `values` reach."""
    mean = values.mean()
    return np.maximum([mean - values.min(), values.max() - mean], 0.0)
