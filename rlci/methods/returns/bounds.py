"""Confidence bounds for the mean of values that lie in a range, and how that range is chosen.

Each bound here is a lower bound. An upper bound is the lower bound of the negated values, negated.
`level` is always that of the two-sided interval of which the bound is one end.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import betaincinv

from rlci.core.types import Range

#: The margins of the range of n values are these numbers over n, times a size that the values give.
#: They were chosen on real agents: see docs/validation/returns.md.
_MARGIN_BELOW, _MARGIN_ABOVE = 4, 15
#: The margin above is at most this many times the farthest that a value lies from both extremes.
#: So two outcomes get none, and the range of successes ends at 1.
_MARGIN_PER_DEPTH = 3
#: Costs that hardly vary may still be lower in a lucky episode. Their range reaches up to 0, less
#: this many times their spread.
_SPREADS_FROM_ZERO = 4
#: The saddlepoint approximation needs a quantile below the mean, and 37% or more of the
#: distribution lies there. So levels under 40% get the bound of 40%.
_LARGEST_TAIL = 0.3
#: More points than this are grouped before the search for a quantile, which passes over them often.
_MOST_POINTS = 20_000
#: A bet stakes at most this share of the wealth, so that one crash does not lose all of it.
_LARGEST_STAKE = 0.75
#: The shares of the wealth that are staked without a plan, and how it is split among them. Most
#: goes to large stakes, which decide a clear gap early. The small ones decide a slight gap at all.
_STAKES = np.array([0.9, 0.7, 0.55, 0.4, 0.3, 0.2, 0.1, 0.04, 0.015, 0.005, 0.001])
_STAKE_WEIGHTS = np.array([10, 18, 22, 20, 13, 8, 4, 2, 1, 1, 1]) / 100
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
    points = np.zeros(len(values) + 1)
    np.maximum(values, lowest, out=points[1:], dtype=float)
    points[1:] -= lowest
    if not (scale := points.max()):
        return lowest
    points /= scale
    tail = min((1 - level) / 2, _LARGEST_TAIL)
    return float(lowest + scale * _dirichlet_quantile(points, tail))


def betting_bound(
    values: np.ndarray,
    limits: Range,
    level: float,
    planned: int | None = None,
    counts: np.ndarray | None = None,
) -> float:
    """A lower confidence sequence for the mean of independent `values` within `limits`.

    It holds for all numbers of values together, so one may stop at any time. A candidate mean is
    ruled out once betting on values above it has multiplied the wealth by 2 / (1 - level). If the
    candidate is true the game is fair, and by Ville's inequality that ever happens with probability
    at most (1 - level) / 2 (Waudby-Smith and Ramdas, arXiv:2010.09686).

    Args:
        planned: The number of values at which the bound should be best. Each bet is then sized from
            the values before it. Without it, the wealth is split among several constant stakes,
            and the order of the values does not matter.
        counts: How often each value occurs, if there is no plan.
    """
    from scipy.optimize import brentq  # It is slow to import, and every command loads this module.

    lowest, width = limits[0], limits[1] - limits[0]
    if not width:
        return lowest
    shares, needed = np.clip((values - lowest) / width, 0, 1), math.log(2 / (1 - level))
    if planned is None:
        log_wealth = _constant_stakes(shares, counts)
    else:
        log_wealth = _planned_stakes(shares, needed / planned)
    if log_wealth(1e-12) <= needed:
        return lowest
    return lowest + width * brentq(lambda mean: log_wealth(mean) - needed, 1e-12, 1.0, xtol=1e-12)


def mean_bounds(
    values: np.ndarray,
    limits: Range,
    level: float,
    is_anytime: bool = False,
    planned: int | None = None,
    counts: np.ndarray | None = None,
) -> Range:
    """The lower and the upper bound for the mean of independent `values` within `limits`.

    With `is_anytime` they are from `betting_bound`, which takes the arguments after it.
    """
    lowest, highest = limits
    if is_anytime:
        low = betting_bound(values, limits, level, planned, counts)
        high = -betting_bound(-values, (-highest, -lowest), level, planned, counts)
    else:
        low, high = gaffke_bound(values, lowest, level), -gaffke_bound(-values, -highest, level)
    return max(low, lowest), min(high, highest)


def method_name(is_anytime: bool) -> str:
    """What a result calls the bounds of `mean_bounds`."""
    return "betting" if is_anytime else "gaffke"


def level_of_evaluation(level: float, number: int) -> float:
    """The level for evaluation `number` of a run, from 1, so that all together hold at `level`."""
    share = _EQUAL_SHARE / EQUAL_EVALUATIONS
    if number > EQUAL_EVALUATIONS:
        share = (1 - _EQUAL_SHARE) * EQUAL_EVALUATIONS / (number * (number - 1))
    return 1 - (1 - level) * share


def assumed_range(values: np.ndarray) -> Range:
    """The range that the bounds allow for when nobody has stated one. It is continuous in `values`.

    An agent that usually does well may fall in a rare episode, and a small sample does not show
    how badly. So the range always reaches down to 0, the return of an episode that earns nothing,
    or somewhat below the worst cost. It also reaches somewhat above the best value. Both margins
    shrink as the sample grows.
    """
    count, lowest, highest = len(values), values.min(), values.max()
    below = min(lowest, 0.0) * (1 + min(_MARGIN_BELOW / count, 1.0))
    # A best value far above the mean is a sign of a long tail, and one near it of a full score.
    spread, lead = highest - lowest, highest - values.mean()
    margin = min(_MARGIN_ABOVE / count, 1.0) * lead * (lead / spread if spread else 0.0)
    depth = np.minimum(values - lowest, highest - values).max()
    above = highest + min(margin, _MARGIN_PER_DEPTH * depth)
    return float(below), float(max(above, -_SPREADS_FROM_ZERO * spread))


def covering(*ranges: Range | None) -> Range:
    """The smallest range that holds all of `ranges`, of which at least one is not None."""
    lows, highs = zip(*(each for each in ranges if each is not None), strict=True)
    return float(min(lows)), float(max(highs))


def _constant_stakes(shares: np.ndarray, counts: np.ndarray | None) -> Callable[[float], float]:
    """The log of the wealth, for a candidate mean, of bettors who each keep to one of `_STAKES`."""
    distinct, position = np.unique(shares, return_inverse=True)
    totals = np.bincount(position, counts)

    def log_wealth(mean: float) -> float:
        logs = np.log1p(np.outer(_STAKES, distinct / mean - 1)) @ totals + np.log(_STAKE_WEIGHTS)
        return float(np.logaddexp.reduce(logs))

    return log_wealth


def _planned_stakes(shares: np.ndarray, growth: float) -> Callable[[float], float]:
    """The same for one bettor, who needs the log of the wealth to grow by `growth` at each bet."""
    counts = np.arange(1, len(shares) + 1)
    means = (0.5 + np.cumsum(shares)) / (counts + 1)
    variances = (0.25 + np.cumsum((shares - means) ** 2)) / (counts + 1)
    bets = np.sqrt(2 * growth / np.append(0.25, variances[:-1]))
    return lambda mean: np.log1p(np.minimum(bets, _LARGEST_STAKE / mean) * (shares - mean)).sum()


def _dirichlet_quantile(points: np.ndarray, tail: float) -> float:
    """The `tail` quantile of the Dirichlet-weighted mean of `points`, which run from 0 to 1.

    It is found by a saddlepoint approximation, which costs a few passes over the points and needs
    no random numbers. Points of only two values have a beta distribution, whose quantile is known.
    So the approximation is aimed at the z score that it gives to the true quantile of two values
    with the same skewness. That makes it exact on two values and removes most of its error on
    others.
    """
    from scipy.optimize import brentq

    count = len(points)
    points, counts = _grouped(points) if count > _MOST_POINTS else (points, np.ones(count))
    deviations = points - counts @ points / count
    squares = counts * deviations**2
    variance = squares.sum() / count
    skewness = squares @ deviations / count / variance**1.5
    ones = count * (1 - skewness / math.hypot(2, skewness)) / 2
    zeros = count - ones
    quantile = betaincinv(ones, zeros, tail)
    shift = zeros * quantile / (ones - count * quantile)
    wanted = _saddlepoint(np.array([0.0, 1.0]), np.array([zeros, ones]), shift)[1]

    log_shift = brentq(
        lambda each: _saddlepoint(points, counts, math.exp(each))[1] - wanted,
        math.log(1e-30),
        math.log(100 * math.sqrt(count * variance)),
        xtol=1e-10,
    )
    return _saddlepoint(points, counts, math.exp(log_shift))[0]


def _grouped(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fewer points with their counts, which stand for `points` from 0 to 1.

    The leading bits of a float put points within 1% of each other in one group. Each group becomes
    two points that keep its mean and its variance.
    """
    group = points.view(np.int64) >> 45
    group &= 2**18 - 1  # This drops the sign of a negative zero.
    counts = np.bincount(group)
    used = np.flatnonzero(counts)
    sums, squares = (np.bincount(group, each)[used] for each in (points, points * points))
    counts = counts[used]
    means = sums / counts
    deviations = np.sqrt(np.maximum(squares / counts - means**2, 0.0))
    return np.append(means - deviations, means + deviations), np.tile(counts / 2, 2)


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
