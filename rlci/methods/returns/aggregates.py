"""Statistics of a table of scores, in which the tasks are fixed and the runs are random.

A table is an array of shape (..., tasks, runs), padded with NaN where a task has fewer runs.
Leading axes, such as training steps, hold separate tables. Each task counts equally, however many
runs it has. The statistics are those of Agarwal and others (arXiv:2108.13264).

To first order, every statistic but the median is a mean over tasks of one value for each run. Its
variance is then a sum over the tasks, which needs no resampling.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri, stdtrit

from rlci.core.types import Range
from rlci.methods.returns.win_rates import shares_beaten

#: The median's error is simulated with twice this many draws, which fixes it to about 2%.
_MEDIAN_DRAWS = 256
#: The margin for skew is at most this many standard errors, since a table also reaches far where
#: its tasks merely differ from each other.
_MAX_MARGIN = 2


@dataclass(frozen=True)
class Aggregate:
    """A statistic of each table, with what its bounds are made from.

    Attributes:
        estimate: The statistic.
        variance: Its estimated variance; infinite if no task has two runs.
        degrees: The degrees of freedom of that variance.
        margins: What is added to Student's distance to the lower and to the upper bound.
        unseen: How far one run that breaks a tie could lower, and raise, the statistic.
        limits: The lowest and highest value that the statistic can have.
    """

    estimate: np.ndarray
    variance: np.ndarray
    degrees: np.ndarray
    margins: np.ndarray
    unseen: np.ndarray
    limits: Range = (-math.inf, math.inf)

    def bounds(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper confidence bounds."""
        tail = (1 - level) / 2
        students = -stdtrit(self.degrees, tail) * np.sqrt(self.variance)
        # Runs that all tie have no variance, yet an event that was never seen can be expected
        # -log(tail) times, which is 3.7 at 95%.
        below, above = np.maximum(students + self.margins, -math.log(tail) * self.unseen)
        low, high = np.clip([self.estimate - below, self.estimate + above], *self.limits)
        return low, high

    def __sub__(self, other: "Aggregate") -> "Aggregate":
        """The difference from the statistic of independent runs."""
        parts = np.stack([self.variance, other.variance], axis=-1)
        variance, degrees = _welch(parts, np.stack([self.degrees, other.degrees], axis=-1))
        return Aggregate(
            self.estimate - other.estimate,
            variance,
            degrees,
            np.hypot(self.margins, other.margins[::-1]),
            np.maximum(self.unseen, other.unseen[::-1]),
            (self.limits[0] - other.limits[1], self.limits[1] - other.limits[0]),
        )


def mean(scores: np.ndarray, limits: Range | None = None, multitask: bool = False) -> Aggregate:
    """The mean over tasks of each task's mean score.

    Args:
        scores: The tables.
        limits: The lowest and highest possible score, if known.
        multitask: Whether each column is one run on all tasks, whose scores may be correlated.
    """
    task_means, task_variances, counts = _task_moments(scores)
    estimate, tasks = task_means.mean(axis=-1), scores.shape[-2]
    if multitask:
        _, variances, runs = _task_moments(scores.mean(axis=-2, keepdims=True))
        variance, degrees = _welch(variances / runs, runs - 1)
    else:
        variance, degrees = _welch(task_variances / counts / tasks**2, counts - 1)
    weight = (1 / counts).mean(axis=-1) / (1 if multitask else tasks)
    lowest, highest = np.nanmin(scores, axis=(-2, -1)), np.nanmax(scores, axis=(-2, -1))

    # Rare runs lie on the side where the table reaches farther: collapses among good scores, or
    # breakthroughs among poor ones. A sample that lacks them errs away from that side and also
    # looks less variable, so that side gets the weight of one more such run.
    skew = weight * ((highest - estimate) - (estimate - lowest))
    margins = np.clip([-skew, skew], 0, _MAX_MARGIN * np.sqrt(variance))

    floor, ceiling = limits or (np.minimum(lowest, 0), np.maximum(highest, 0))
    ends = np.stack([np.broadcast_to(end, estimate.shape) for end in (floor, ceiling)])
    room = np.abs(ends[..., None] - task_means) * _ties(scores)
    # An outcome of 0 or 1 can only flip all the way, so one tied task needs the whole allowance.
    # Other scores seldom cross the whole table, and get it as far as their tasks tie.
    unseen = weight * np.where(is_binary(scores), room.max(axis=-1), room.mean(axis=-1))
    return Aggregate(estimate, variance, degrees, margins, unseen, limits or Aggregate.limits)


def iqm(scores: np.ndarray, limits: Range | None = None, multitask: bool = False) -> Aggregate:
    """The interquartile mean: that of the middle half of all runs of all tasks."""
    present = ~np.isnan(scores)
    weights = present / present.sum(axis=-1, keepdims=True) / scores.shape[-2]
    flat, weights = (each.reshape(*scores.shape[:-2], -1) for each in (scores, weights))
    order = np.argsort(flat, axis=-1)
    ordered, weights = (np.take_along_axis(each, order, -1) for each in (flat, weights))
    reached = weights.cumsum(axis=-1)

    def middle(cut: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The trimmed mean, and the scores that it keeps."""
        kept = np.clip(reached, cut, 1 - cut) - np.clip(reached - weights, cut, 1 - cut)
        inside = np.where(kept > 1e-12, ordered, np.nan)
        return np.nansum(kept * inside, axis=-1) / kept.sum(axis=-1), inside

    # The estimate cuts a whole number of runs from each end, as scipy.stats.trim_mean does. The
    # true value cuts exactly a quarter, so the bounds also allow for the difference.
    runs = present.sum(axis=(-2, -1))[..., None]
    cut = runs // 4 / runs
    (estimate, inside), (exact, _) = middle(cut), middle(0.25)
    rounding = np.maximum([estimate - exact, exact - estimate], 0)

    # A run beyond a quartile moves the statistic as if it lay on that quartile.
    quartiles = [extreme(inside, axis=-1)[..., None, None] for extreme in (np.nanmin, np.nanmax)]
    linear = mean(np.clip(scores, *quartiles) / (1 - 2 * cut[..., None]), multitask=multitask)
    # Only the runs that are kept give degrees of freedom (Tukey and McLaughlin).
    degrees = np.maximum(linear.degrees / 2, 1)
    # Where the middle half ties, as on successes, the quartiles hide what the other runs could do.
    plain = mean(scores, limits, multitask)
    unseen = np.where(linear.variance > 0, 0, np.maximum(plain.unseen, np.sqrt(plain.variance)))
    margins = linear.margins + rounding
    return Aggregate(estimate, linear.variance, degrees, margins, unseen, plain.limits)


def optimality_gap(
    scores: np.ndarray, limits: Range | None = None, multitask: bool = False
) -> Aggregate:
    """The mean amount by which a run falls short of a score of 1."""
    gaps = np.maximum(1 - scores, 0)
    largest = max(1 - limits[0], 0) if limits else max(float(np.nanmax(gaps)), 1.0)
    return replace(mean(gaps, (0, largest), multitask), limits=(0, largest if limits else math.inf))


def median(scores: np.ndarray, limits: Range | None = None, multitask: bool = False) -> Aggregate:
    """The median of the tasks' mean scores.

    It is not smooth, since noise decides which task lies in the middle, so its error is simulated:
    each task's mean gets normal noise of its own standard error.
    """
    tables = scores.reshape(-1, *scores.shape[-2:])
    draws = _normal_draws(scores.shape[-1 if multitask else -2])
    parts = np.array([_median_of_table(table, draws, multitask) for table in tables])
    estimate, variance, degrees, bias = parts.T.reshape(4, *scores.shape[:-2])
    # The simulation starts from means that noise has already moved, and so understates the bias
    # and can mistake its sign. Twice its size goes on both sides.
    margins = np.stack([2 * np.abs(bias)] * 2)
    plain = mean(scores, limits, multitask)
    return Aggregate(estimate, variance, degrees, margins, np.zeros_like(margins), plain.limits)


#: Each statistic of one algorithm's table, by its name.
STATISTICS: dict[str, Callable[[np.ndarray, Range | None, bool], Aggregate]] = {
    "iqm": iqm,
    "mean": mean,
    "median": median,
    "optimality_gap": optimality_gap,
}


def share_above(scores: np.ndarray, thresholds: np.ndarray, multitask: bool = False) -> Aggregate:
    """The performance profile: the share of runs above each threshold, along a new first axis."""
    above = scores > thresholds.reshape(-1, *[1] * scores.ndim)
    return mean(np.where(np.isnan(scores), np.nan, above), (0, 1), multitask)


def share_won(scores: np.ndarray, others: np.ndarray, multitask: bool = False) -> Aggregate:
    """The chance that a run beats one of `others` on a random task. A tie counts half."""
    by_task = np.vectorize(shares_beaten, signature="(n),(m)->(n)")
    won = mean(by_task(scores, others), (0, 1), multitask)
    lost = mean(by_task(others, scores), (0, 1), multitask)
    # Each side's runs add their own variance, as in a difference (DeLong and others).
    return replace(won - lost, estimate=won.estimate, limits=(0, 1))


def is_binary(scores: np.ndarray) -> np.ndarray:
    """For each table, whether all its scores are 0 or 1."""
    return ((scores == 0) | (scores == 1) | np.isnan(scores)).all(axis=(-2, -1))


def _ties(scores: np.ndarray) -> np.ndarray:
    """For each task, whether all its runs have the same score."""
    return np.fmax.reduce(scores, axis=-1) == np.fmin.reduce(scores, axis=-1)


def _task_moments(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each task's mean, the variance of its runs, and their number.

    A task with one run gets the largest variance of the others, or infinity if none has two runs.
    """
    counts = (~np.isnan(scores)).sum(axis=-1)
    means = np.nansum(scores, axis=-1) / counts
    squares = np.nansum((scores - means[..., None]) ** 2, axis=-1)
    variances = np.where(_ties(scores), 0, squares) / np.maximum(counts - 1, 1)
    has_spread = (counts > 1).any(axis=-1, keepdims=True)
    largest = np.where(has_spread, variances.max(axis=-1, keepdims=True), np.inf)
    return means, np.where(counts > 1, variances, largest), counts


def _welch(variances: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sum of independent variances along the last axis, and Welch's degrees of freedom."""
    total = variances.sum(axis=-1)
    with np.errstate(invalid="ignore"):  # Where the total is 0 or infinite, any degrees will do.
        shares = variances / total[..., None]
        return total, np.nan_to_num(1 / (shares**2 / np.maximum(degrees, 1)).sum(axis=-1), nan=1)


def _normal_draws(columns: int) -> np.ndarray:
    """Columns of normal quantiles in fixed random orders, then the same rows negated.

    They are points of integration, so equal scores always get equal bounds.
    """
    quantiles = ndtri((np.arange(_MEDIAN_DRAWS) + 0.5) / _MEDIAN_DRAWS)
    ordered = np.repeat(quantiles[:, None] / quantiles.std(), columns, axis=1)
    draws = np.random.default_rng(0).permuted(ordered, axis=0)
    return np.concatenate([draws, -draws])


def _median_of_table(
    scores: np.ndarray, draws: np.ndarray, multitask: bool
) -> tuple[float, float, float, float]:
    """The median of one table, and the variance, degrees of freedom and bias of its simulation."""
    means, variances, counts = _task_moments(scores)
    estimate = float(np.median(means))
    if np.isinf(variances).any():
        return estimate, math.inf, 1.0, 0.0
    degrees = max(np.median(counts) - 1, 1)  # One task alone can decide the median.
    if multitask:
        residuals = np.nan_to_num(scores - means[:, None])
        noise = draws @ residuals.T / np.sqrt(counts * (counts - 1))
    else:
        # Ordering the tasks makes the result independent of the order in which they were given.
        order, quarter = np.lexsort((counts, variances, means)), len(means) // 4
        means, variances, counts = means[order], variances[order], counts[order]
        # A task near the median may look steady only because its few runs happen to agree. So each
        # gets at least the mean variance of the middle half, which also doubles the degrees.
        typical = variances[quarter : len(means) - quarter].mean()
        noise, degrees = draws * np.sqrt(np.maximum(variances, typical) / counts), 2 * degrees
    simulated = np.sort(means + noise, axis=-1)
    errors = simulated[:, [(len(means) - 1) // 2, len(means) // 2]].mean(axis=-1) - estimate
    return estimate, errors.var(), degrees, errors.mean()
