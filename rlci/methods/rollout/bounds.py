"""Lower confidence bounds for a mean. An upper bound is that of the negated values, negated.

Each takes the `level` of the two-sided interval that it is one end of.
"""

import math

import numpy as np
from scipy.special import betaincinv, ndtr

from rlci.core.quantiles import anytime_quantile, student_quantile
from rlci.methods.tabular.unseen import unseen_chance, widen

#: A bet stakes at most this share of the wealth, so that one crash does not end the game.
_MOST_STAKED = 0.75
#: The first looks at a training run get equal parts of this share of the error, which makes
#: their 95% intervals 1.58 times the usual width. Later ones get ever less of the rest.
EQUAL_LOOKS, _EQUAL_SHARE = 20, 0.8


def student_bound(values: np.ndarray, level: float, room: float, progress: float | None) -> float:
    """Student's bound, moved for skew and for an unseen value `room` below the mean.

    With `progress`, the count over that planned, it holds for all counts together. The allowance
    for the unseen already does: it only fails if the first rare value comes too late.
    """
    count, mean = len(values), values.mean()
    quantile = student_quantile(count - 1, level if progress is None else _spent(level, progress))
    distance = quantile * values.std(ddof=1) / math.sqrt(count)
    if deviation := values.std():
        # A sample that missed the long tail looks symmetric, so the skew is taken at its own bound.
        skew = np.mean(((values - mean) / deviation) ** 3)
        skew -= student_quantile(count - 1, level) * math.sqrt(6 / count)
        distance += max(-(quantile**2) / 2 * skew * deviation / count, 0.0)
    unseen = unseen_chance(np.array(count), level) * room
    return float(mean - widen(np.array(distance), unseen))


def binomial_bound(successes: int, count: int, level: float) -> float:
    """Clopper and Pearson's bound on a chance."""
    return (
        float(betaincinv(successes, count - successes + 1, (1 - level) / 2)) if successes else 0.0
    )


def betting_bound(shares: np.ndarray, level: float, planned: int) -> float:
    """A bound for values from 0 to 1 that holds at every count, and at all of them together.

    A mean is ruled out once betting against it has multiplied the stake by 2 / (1 - level), which
    a fair game ever does with chance (1 - level) / 2 (Waudby-Smith and Ramdas, by Ville's
    inequality). Each bet depends only on earlier values, and is sized for `planned` of them.
    """
    from scipy.optimize import brentq  # slow to import, and every command loads this module

    needed, counts = math.log(2 / (1 - level)), np.arange(1, len(shares) + 1)
    means = (0.5 + np.cumsum(shares)) / (counts + 1)
    variances = (0.25 + np.cumsum((shares - means) ** 2)) / (counts + 1)
    bets = np.sqrt(2 * needed / (planned * np.append(0.25, variances[:-1])))

    def surplus(mean: float) -> float:
        return np.log1p(np.minimum(bets, _MOST_STAKED / mean) * (shares - mean)).sum() - needed

    return brentq(surplus, 1e-12, 1.0, xtol=1e-12) if surplus(1e-12) > 0 else 0.0


def level_of_look(level: float, look: int) -> float:
    """The level for evaluation number `look`, from 1, so that all together hold at `level`."""
    share = _EQUAL_SHARE / EQUAL_LOOKS
    if look > EQUAL_LOOKS:
        share = (1 - _EQUAL_SHARE) * EQUAL_LOOKS / (look * (look - 1))
    return 1 - (1 - level) * share


def _spent(level: float, progress: float) -> float:
    """The level at which a single look has the critical value that holds over all of them."""
    return 1 - 2 * ndtr(-anytime_quantile(level, progress))
