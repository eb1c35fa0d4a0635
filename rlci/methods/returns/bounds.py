"""Confidence bounds for the mean of values that lie in a range, and how that range is chosen.

Each bound here is a lower bound. An upper bound is the lower bound of the negated values, negated.
`level` is always that of the two-sided interval of which the bound is one end.
"""

import math

import numpy as np
from scipy.special import betaincinv

from rlci.core.types import Range

#: Returns tie if they are closer to their median than this share of the largest return's size.
TIE_TOLERANCE = 0.005
#: This many returns that do not tie are taken to show how the returns vary.
_ENOUGH_VARIED = 10
#: An extreme that this many values share is taken for a limit of the task, such as a full score.
_SHARED_EXTREME = 5
#: The margin beyond an extreme is at most this many times the distance over which those lie.
_MARGIN_PER_GAP = 10
#: The saddlepoint approximation needs a quantile below the mean, and 37% or more of the
#: distribution lies there. So levels under 40% get the bound of 40%.
_LARGEST_TAIL = 0.3
#: A bet stakes at most this share of the wealth, so that one crash does not lose all of it.
_LARGEST_STAKE = 0.75
#: The first evaluations of a training run get equal parts of this share of the error rate. Later
#: ones get ever smaller parts of the rest.
EQUAL_EVALUATIONS, _EQUAL_SHARE = 20, 0.8


def gaffke_bound(values: np.ndarray, lowest: float, level: float) -> float:
    """A lower bound for the mean of independent `values` that cannot lie below `lowest`.

    Add `lowest` to the n values, and weigh the n + 1 points by a Dirichlet(1, ..., 1) vector. The
    bound is the (1 - level) / 2 quantile of that weighted mean (Gaffke; Learned-Miller and Thomas,
    arXiv:1905.06208). On two outcomes it is Clopper and Pearson's bound. It holds for a number of
    values that was fixed beforehand.
    """
    points = np.append(np.maximum(values - lowest, 0.0), 0.0)
    if not (scale := points.max()):
        return lowest
    tail = min((1 - level) / 2, _LARGEST_TAIL)
    return float(lowest + scale * _dirichlet_quantile(points / scale, tail))


def betting_bound(values: np.ndarray, limits: Range, level: float, planned: int) -> float:
    """A lower confidence sequence for the mean of independent `values` within `limits`.

    It holds for all numbers of values together, so one may stop when it is narrow enough. A
    candidate mean is ruled out once betting on values above it has multiplied the wealth by
    2 / (1 - level). If the candidate is true the game is fair, and by Ville's inequality that ever
    happens with probability at most (1 - level) / 2 (Waudby-Smith and Ramdas, arXiv:2010.09686).
    Each bet depends only on earlier values, and is sized to be best after `planned` of them.
    """
    from scipy.optimize import brentq  # It is slow to import, and every command loads this module.

    lowest, width = limits[0], limits[1] - limits[0]
    shares = np.clip((values - lowest) / width, 0, 1)
    needed, counts = math.log(2 / (1 - level)), np.arange(1, len(shares) + 1)
    means = (0.5 + np.cumsum(shares)) / (counts + 1)
    variances = (0.25 + np.cumsum((shares - means) ** 2)) / (counts + 1)
    bets = np.sqrt(2 * needed / (planned * np.append(0.25, variances[:-1])))

    def excess_log_wealth(mean: float) -> float:
        return np.log1p(np.minimum(bets, _LARGEST_STAKE / mean) * (shares - mean)).sum() - needed

    if excess_log_wealth(1e-12) <= 0:
        return lowest
    return lowest + width * brentq(excess_log_wealth, 1e-12, 1.0, xtol=1e-12)


def level_of_evaluation(level: float, number: int) -> float:
    """The level for evaluation `number` of a run, from 1, so that all together hold at `level`."""
    share = _EQUAL_SHARE / EQUAL_EVALUATIONS
    if number > EQUAL_EVALUATIONS:
        share = (1 - _EQUAL_SHARE) * EQUAL_EVALUATIONS / (number * (number - 1))
    return 1 - (1 - level) * share


def range_with_margin(values: np.ndarray) -> Range:
    """The extremes of `values`, each moved outward by half of the distance between them.

    The margin shrinks to nothing where several values share the extreme, as at a full score.
    """
    ordered = np.sort(values)
    lowest, highest, inner = ordered[0], ordered[-1], min(_SHARED_EXTREME, len(ordered))
    gaps = np.array([ordered[inner - 1] - lowest, highest - ordered[-inner]])
    below, above = np.minimum((highest - lowest) / 2, _MARGIN_PER_GAP * gaps)
    return float(lowest - below), float(highest + above)


def range_for_ties(returns: np.ndarray, widest: Range, enough: float = _ENOUGH_VARIED) -> Range:
    """The range to allow for because `returns` nearly all tie: up to `widest`, and 0.

    Twenty returns of 500 do not show how bad a failure would be, and one of 499 among them shows
    no more. So the range reaches as far as any return known, and to the 0 of an episode that earns
    nothing. It shrinks in equal steps with each return that does not tie, and is back at the median
    after `enough` of them. A return within the tolerance counts in part, which keeps the range
    continuous in the returns.
    """
    median = float(np.median(returns))
    ends = np.array([min(widest[0], 0.0), max(widest[1], 0.0)])
    if not (tolerance := TIE_TOLERANCE * np.abs(ends).max()):
        return 0.0, 0.0
    varied = np.minimum(np.abs(returns - median) / tolerance, 1.0).sum()
    low, high = ends + min(varied / enough, 1.0) * (median - ends)
    return float(low), float(high)


def covering(*ranges: Range | None) -> Range:
    """The smallest range that holds all of `ranges`, of which at least one is not None."""
    lows, highs = zip(*(each for each in ranges if each is not None), strict=True)
    return float(min(lows)), float(max(highs))


def _dirichlet_quantile(points: np.ndarray, tail: float) -> float:
    """The `tail` quantile of the Dirichlet-weighted mean of `points`, which run from 0 to 1.

    It is found by a saddlepoint approximation, which costs a few passes over the points and needs
    no random numbers. Points of only two values have a beta distribution, whose quantile is known.
    So the approximation is aimed at the z score that it gives to the true quantile of two values
    with the same skewness. That makes it exact on two values and removes most of its error on
    others.
    """
    from scipy.optimize import brentq

    count, deviations = len(points), points - points.mean()
    variance = deviations @ deviations / count
    skewness = deviations @ deviations**2 / count / variance**1.5
    ones = count * (1 - skewness / math.hypot(2, skewness)) / 2
    zeros = count - ones
    quantile = betaincinv(ones, zeros, tail)
    shift = zeros * quantile / (ones - count * quantile)
    wanted = _saddlepoint(np.array([0.0, 1.0]), np.array([zeros, ones]), shift)[1]

    counts = np.ones(count)
    log_shift = brentq(
        lambda each: _saddlepoint(points, counts, math.exp(each))[1] - wanted,
        math.log(1e-30),
        math.log(100 * math.sqrt(count * variance)),
        xtol=1e-10,
    )
    return _saddlepoint(points, counts, math.exp(log_shift))[0]


def _saddlepoint(points: np.ndarray, counts: np.ndarray, shift: float) -> tuple[float, float]:
    """A value m below the mean of `points`, and the z score of P(weighted mean <= m).

    With independent exponential E_i, that is the probability of sum E_i (x_i - m) <= 0. The sum
    has the cumulant generating function K(t) = -sum log(1 - t (x_i - m)). Any positive `shift`
    gives one m, the mean under weights 1 / (x_i + shift), whose saddlepoint is
    t = -1 / (m + shift). The z score is Barndorff-Nielsen's r + log(v / r) / r, where
    r = -sqrt(-2 K(t)) and v = t sqrt(K''(t)). Each point occurs `counts` times.
    """
    inverses = 1 / (points + shift)
    weights = counts * inverses
    mean = float(weights @ points / weights.sum())
    deviations = points - mean
    r = -math.sqrt(2 * (counts @ np.log1p(deviations / (mean + shift))))
    v = -math.sqrt(counts @ (deviations * inverses) ** 2)
    return mean, r + math.log(v / r) / r
