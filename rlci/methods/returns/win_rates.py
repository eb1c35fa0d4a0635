"""`win_rate`: how often one list's score beats another's."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_level, check_switch
from rlci.core.quantiles import normal_quantile
from rlci.core.results import OK, Interval
from rlci.core.types import Range
from rlci.methods.returns import bounds
from rlci.methods.returns.samples import check_two

WIN_RATE = "the win rate"
_SHARES = (0.0, 1.0)


def win_rate(
    scores: ArrayLike,
    others: ArrayLike,
    paired: bool = False,
    anytime: bool = False,
    *,
    level: float = 0.95,
) -> Interval:
    """Give an interval for the probability that a score beats one of `others`. A tie counts half.

    One of the two usually wins if the interval excludes one half. A rate needs no range of the
    scores, so any number of them is `ok`. It says nothing about how much is won or lost.

    Args:
        scores, others: One number for each independent episode, trial or training run.
        paired: Whether the two belong together by position, such as episodes from the same start.
            The rate is then that of winning a pair.
        anytime: Give an interval that holds however often you look while you add scores.
        level: The confidence level.

    Returns:
        An `Interval` of one value, whose `n` counts the pairs, or else all scores.

    Raises:
        ValueError: If a score is missing or not finite, or paired lists differ in length.

    Example:
        >>> import rlci
        >>> rate = rlci.win_rate([410, 455, 380, 470, 432, 401], [310, 355, 290, 340, 325, 377])
        >>> print(f"{rate.estimate} ({rate.low:.2f} to {rate.high:.2f})", rate.status)
        1.0 (0.54 to 1.00) ok
    """
    level, anytime = check_level(level), check_switch("anytime", anytime)
    first, second = check_two(scores, others, check_switch("paired", paired))
    if paired:
        wins = pair_outcomes(first, second)
        estimate, count = wins.mean(), len(wins)
        low, high = bounds.mean_bounds(wins, _SHARES, level, anytime)
        about = "how often the first scores higher than the other in a pair"
    else:
        estimate, count = shares_beaten(first, second).mean(), len(first) + len(second)
        low, high = (_unpaired_sequence if anytime else _unpaired_bounds)(first, second, level)
        about = "how often a score of the first is higher than one of the other, both at random"
    notes = (f"The win rate is {about}. A tie counts half.",)
    method = bounds.method_name(anytime)
    return Interval(estimate, low, high, OK, level, method, count, notes=notes, quantity=WIN_RATE)


def pair_outcomes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each pair, 1 if `first` is higher, 0 if it is lower, and one half if they tie."""
    return (np.sign(first - second) + 1) / 2


def shares_beaten(scores: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each score, the share of `others` that it beats. A tie counts half; NaN is padding."""
    ordered = np.sort(others[~np.isnan(others)])
    ranks = np.searchsorted(ordered, scores, "left") + np.searchsorted(ordered, scores, "right")
    return np.where(np.isnan(scores), np.nan, ranks / (2 * len(ordered)))


def _unpaired_bounds(first: np.ndarray, second: np.ndarray, level: float) -> Range:
    """The rate is the mean, over either sample, of the share of the pairs that the first wins.

    To first order the two samples' errors add (DeLong and others). One of them gets the bound that
    allows for an unseen score, and the other a normal one, whichever way round is wider. If one
    sample beats all of the other, that gives Clopper and Pearson's bound for the smaller sample,
    and no valid bound can be tighter.
    """
    sides = shares_beaten(first, second), 1 - shares_beaten(second, first)
    estimate, distances = sides[0].mean(), []
    for own, other in (sides, sides[::-1]):
        error = other.std() / math.sqrt(max(len(other) - 1, 1))
        ends = np.array(bounds.mean_bounds(own, _SHARES, level))
        distances.append(np.hypot(ends - estimate, normal_quantile(level) * error))
    below, above = np.max(distances, axis=0)
    return max(estimate - below, 0.0), min(estimate + above, 1.0)


def _unpaired_sequence(first: np.ndarray, second: np.ndarray, level: float) -> Range:
    """Bet on as many pairs as the shorter sample has, with the outcomes of all possible pairs."""
    ordered = np.sort(second)
    won, not_lost = (
        np.searchsorted(ordered, first, side).mean() / len(second) for side in ("left", "right")
    )
    counts = np.array([1 - not_lost, not_lost - won, won]) * min(len(first), len(second))
    return bounds.mean_bounds(np.array([0, 0.5, 1]), _SHARES, level, True, counts=counts)
