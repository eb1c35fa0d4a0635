"""Means of episodes that are not independent draws from one distribution.

They come from the members of a vector environment, which may be different tasks, or they fall into
groups that depend on each other, or an episode may depend on those before it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import fdtri, ndtri

from rlci.methods.rollout.records import MIN_ROLLOUTS, ReturnSample

#: The number of slow cosine waves from which the variance of a dependent mean is estimated.
WAVES = 5
#: How often each of the two tests for drift mistakes independent normal returns for drifting ones.
_FALSE_ALARM = 0.005


def member_weights(members: np.ndarray) -> np.ndarray:
    """A weight for each rollout, with mean 1, such that every member has the same total."""
    _, member, counts = np.unique(members, return_inverse=True, return_counts=True)
    return counts.mean() / counts[member]


def stratified_mean(sample: ReturnSample) -> float:
    """The mean of the returns, with the same weight for each member of a vector environment."""
    if not len(sample):
        return math.nan
    weights = None if sample.members is None else member_weights(sample.members)
    return float(np.average(sample.returns, weights=weights))


def group_means(sample: ReturnSample) -> ReturnSample:
    """`sample` with one value for each of its independent groups, if it has groups."""
    if sample.groups is None or sample.is_exact:
        return sample
    _, group, sizes = np.unique(sample.groups, return_inverse=True, return_counts=True)
    returns, below, above, values = (
        np.bincount(group, each) / sizes
        for each in (sample.returns, sample.below, sample.above, sample.values)
    )
    planned = sample.planned and max(sample.planned // sizes.max(initial=1), 1)
    means = replace(sample, returns=returns, below=below, above=above, values=values)
    return replace(means, planned=planned, members=None, groups=None)


def stratified_values(values: np.ndarray, members: np.ndarray, is_pooled: bool) -> np.ndarray:
    """Values whose plain mean is the stratified mean of `values`, and varies as that does.

    Differences between members add no noise, since every member runs. So each value deviates from
    its own member's mean, with Bessel's correction, and is scaled by its weight. With `is_pooled`,
    and for a member with one value, it deviates from the overall mean: that is conservative, and
    leaves equally many values of each member as they are.
    """
    weights = member_weights(members)
    mean = np.average(values, weights=weights)
    deviations = values - mean
    if not is_pooled:
        counts = np.bincount(members)[members]
        within = _within_members(values, members) * np.sqrt(counts / np.maximum(counts - 1, 1))
        deviations = np.where(counts > 1, within, deviations)
    return mean + weights * (deviations - np.average(deviations, weights=weights))


def dependent_error(values: np.ndarray, members: np.ndarray | None) -> tuple[float, bool]:
    """The standard error of the mean of a correlated series, and whether the series drifts.

    The long-run variance is the mean square of the series' projections on the slowest cosine waves.
    That is the paper's P_K normalizer with cosines for polynomials, since cosines give no single
    episode a large weight.

    The series drifts if it is significantly correlated, and so strongly that it is worth fewer than
    `MIN_ROLLOUTS` independent episodes. An F test of the slow waves against the rest finds a trend
    under noise, and von Neumann's test of successive differences finds a random walk.
    """
    count, deviations = len(values), values - values.mean()
    in_order = deviations
    if members is not None:
        # Members differ from each other by design. Dependence runs within each of them.
        deviations = _within_members(values, members)
        in_order = deviations[np.argsort(members, kind="stable")]
    if np.ptp(deviations) <= 1e-9 * np.abs(values).max():
        return 0.0, False
    angles = np.pi * np.outer(np.arange(1, WAVES + 1), (np.arange(count) + 0.5) / count)
    slow = 2 * np.mean((np.cos(angles) @ deviations) ** 2) / count
    total, fast_waves = deviations @ deviations, count - 1 - WAVES
    fast = (total - WAVES * slow) / fast_waves
    has_trend = slow > max(fdtri(WAVES, fast_waves, 1 - _FALSE_ALARM) * fast, total / MIN_ROLLOUTS)

    correlation = 1 - np.sum(np.diff(in_order) ** 2) / (2 * total)
    is_significant = correlation > -ndtri(_FALSE_ALARM) * math.sqrt((count - 2) / (count**2 - 1))
    is_strong = count * (1 - correlation) < MIN_ROLLOUTS * (1 + correlation)
    return math.sqrt(slow / count), bool(has_trend or (is_significant and is_strong))


def _within_members(values: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each value's deviation from the mean of its member."""
    return values - np.bincount(members, values)[members] / np.bincount(members)[members]
