"""The interval for an algorithm's mean score over training runs, or for the difference of two."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_level, check_range
from rlci.core.notes import Note
from rlci.core.quantiles import normal_quantile
from rlci.core.results import OK, SPARSE, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.returns import bounds, wording
from rlci.methods.returns.means import difference_bounds, student_half_width
from rlci.methods.returns.samples import are_successes, check_scores
from rlci.methods.returns.win_rates import win_rate

ACROSS_RUNS = "across runs"
#: If one run in five collapses, this many runs include a collapse more than 95% of the time. Fewer
#: often include none, and then no interval can allow for it unless the scores' range is stated.
MIN_RUNS = 14
_COLLAPSE = 0.2
#: Fewer runs are `sparse` whatever their range, and one that reached 0 would tell nothing. It is
#: drawn in by this many times their spread, so that only scores that nearly tie keep a part of it.
_SPREADS_OF_FEW = 20


def interval_over_runs(
    scores: ArrayLike,
    others: ArrayLike | None = None,
    level: float = 0.95,
    *,
    quantity: str = "score",
    score_range: Range | None = None,
    shared_error: float = 0.0,
    warnings: Sequence[str] = (),
) -> Interval:
    """The interval for the mean of `scores`, one for each run, minus that of `others` if given.

    Args:
        quantity: What a score is, such as "episode return".
        score_range: The lowest and highest possible score, if known.
        shared_error: The standard error of noise that the runs share, and that their spread
            therefore does not show.
        warnings: Reasons why the scores cannot be trusted. Any makes the result `unverified`.
    """
    level = check_level(level)
    if score_range is not None:
        score_range = check_range("score_range", score_range)
    groups = [check_scores("runs", scores, score_range)]
    if others is not None:
        groups.append(check_scores("others", others, score_range))
    notes = []
    if score_range is None and are_successes(*groups):
        score_range, notes = (0.0, 1.0), [wording.SUCCESSES]
    # The runs' own errors and the one that they share are independent, so they add in squares.
    shared = normal_quantile(level) * shared_error
    estimate, low, high = _bounds(groups[0], level, score_range)
    if others is not None:
        other = _bounds(groups[1], level, score_range)
        low, high = difference_bounds((estimate, low, high), other)
        estimate -= other[0]
    low, high = difference_bounds((estimate, low, high), (0.0, -shared, shared))
    if score_range and others is None:
        low, high = np.clip([low, high], *score_range)

    if others is None:
        name = f"the mean {quantity} over runs"
        about = f"The interval is for the algorithm's mean {quantity}, from {len(groups[0])} runs."
    else:
        name = f"the difference in mean {quantity} over runs"
        about = (
            f"The first algorithm's mean {quantity} was {groups[0].mean():.4g} in "
            f"{len(groups[0])} runs, and the other's was {groups[1].mean():.4g} in "
            f"{len(groups[1])}."
        )
    doubts = [] if score_range else _reasons_for_sparse(groups)
    status = UNVERIFIED if warnings else SPARSE if doubts else OK
    count, said = sum(map(len, groups)), (*warnings, about, *notes, *doubts)
    result = Interval(
        estimate, low, high, status, level, ACROSS_RUNS, count, notes=said, quantity=name
    )
    if others is None:
        return result
    # Shared luck moves all runs of one algorithm together, by as much as `shared` either way.
    lower, middle, upper = (
        win_rate(groups[0] + shift, groups[1], level=level) for shift in (-shared, 0.0, shared)
    )
    rate = replace(middle, low=lower.low, high=upper.high, half_width=None)
    settled = wording.what_is_settled(result, replace(rate, status=status) if warnings else rate)
    return replace(result, notes=(*warnings, about, settled, *notes, *doubts))


def _bounds(scores: np.ndarray, level: float, score_range: Range | None) -> tuple[float, ...]:
    """The mean of one algorithm's scores, and its lower and upper bound.

    Without a stated range, each end is the farther of two. Student's is exact for normal scores,
    however few. The other is that of episodes, and follows the skew that collapsed runs cause.
    """
    mean = float(scores.mean())
    if score_range:
        return mean, *bounds.mean_bounds(scores, score_range, level)
    if not scores.any():
        return mean, -math.inf, math.inf
    lowest, highest = bounds.assumed_range(scores)
    if len(scores) < MIN_RUNS:
        allowance = _SPREADS_OF_FEW * np.ptp(scores)
        lowest = min(lowest + allowance, scores.min())
        highest = max(highest - allowance, scores.max())
    low, high = bounds.mean_bounds(scores, (lowest, highest), level)
    students = student_half_width([scores], level)
    return mean, min(low, mean - students), max(high, mean + students)


def _reasons_for_sparse(groups: list[np.ndarray]) -> list[Note]:
    remedy = "give the lowest and highest possible score as score_range=, for a valid interval."
    if (fewest := min(map(len, groups))) < MIN_RUNS:
        effect = "the true mean may be lower" if len(groups) == 1 else "the gap may go either way"
        finding = (
            "With so few runs the interval assumes bell-shaped scores, and can miss rare failures. "
            f"Suppose that {_COLLAPSE:.0%} of seeds fail: {fewest} runs then show no failure "
            f"{(1 - _COLLAPSE) ** fewest:.0%} of the time, so {effect}."
        )
        seeds = f"Train at least {MIN_RUNS} seeds{' of each algorithm' * (len(groups) > 1)}"
        return [Note(finding, SPARSE, f"{seeds}, or {remedy}")]
    if not all(group.any() for group in groups):
        finding = "Every run scored 0, which does not show how high a rare run could score."
        return [Note(finding, SPARSE, remedy.capitalize())]
    return []
