"""The interval for an algorithm's mean score over training runs, or for the difference of two."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_level, check_range
from rlci.core.notes import Note
from rlci.core.quantiles import normal_quantile, student_quantile
from rlci.core.results import OK, SPARSE, Interval
from rlci.core.types import Range
from rlci.methods.returns import bounds

ACROSS_RUNS = "across runs"
#: If one run in five collapses, this many runs include a collapse more than 95% of the time. Fewer
#: often include none, and then no interval can allow for it unless the scores' range is stated.
MIN_RUNS = 14
_COLLAPSE = 0.2


def interval_over_runs(
    scores: ArrayLike,
    others: ArrayLike | None = None,
    level: float = 0.95,
    *,
    quantity: str = "score",
    score_range: Range | None = None,
    shared_error: float = 0.0,
    notes: Sequence[str] = (),
) -> Interval:
    """The interval for the mean of `scores`, one for each run, minus that of `others` if given.

    Two groups are independent, so their distances to the bounds add in squares (Zou and Donner's
    method of variance estimates recovery).

    Args:
        quantity: What a score is, such as "episode return".
        score_range: The lowest and highest possible score, if known.
        shared_error: The standard error of noise that the runs share, and that their spread
            therefore does not show.
        notes: Sentences to add to the result's own.
    """
    level = check_level(level)
    if score_range is not None:
        score_range = check_range("score_range", score_range)
    groups = [_checked("runs", scores, score_range)]
    if others is not None:
        groups.append(_checked("others", others, score_range))
    estimate, squares = 0.0, np.full(2, (normal_quantile(level) * shared_error) ** 2)
    for sign, group in zip((1, -1), groups, strict=False):
        estimate += sign * group.mean()
        squares += _distances(group, level, score_range)[::sign] ** 2
    low, high = estimate + np.array([-1, 1]) * np.sqrt(squares)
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
        if low <= 0 <= high:
            about += " The interval includes 0, so these runs do not show which is better."
    doubts = [] if score_range else _reasons_for_sparse(groups)
    status, count = SPARSE if doubts else OK, sum(map(len, groups))
    said = (about, *notes, *doubts)
    return Interval(
        estimate, low, high, status, level, ACROSS_RUNS, count, notes=said, quantity=name
    )


def _checked(name: str, scores: ArrayLike, score_range: Range | None) -> np.ndarray:
    array = np.asarray(scores, float)
    if array.ndim != 1 or not len(array):
        raise ValueError(
            f"{name} must hold one score for each run, got an array of shape {array.shape}; "
            "average each run's episodes first"
        )
    if not np.isfinite(array).all():
        raise ValueError(
            f"{name} has a score that is not finite; give a failed run the score that it deserves, "
            "since leaving it out flatters the algorithm"
        )
    if score_range and not score_range[0] <= array.min() <= array.max() <= score_range[1]:
        raise ValueError(
            f"{name} has scores from {array.min():g} to {array.max():g}, outside score_range"
        )
    return array


def _distances(scores: np.ndarray, level: float, score_range: Range | None) -> np.ndarray:
    """How far the bounds for the mean of one group lie below and above its estimate.

    Without a stated range, each end is the farther of two. Student's is exact for normal scores,
    however few. Gaffke's, on the range of the scores, follows the skew that collapsed runs cause.
    """
    count, mean, students = len(scores), scores.mean(), 0.0
    if score_range is None:
        if count < 2 or not scores.any():
            return np.full(2, math.inf)
        extremes = scores.min(), scores.max()
        students = student_quantile(count - 1, level) * scores.std(ddof=1) / math.sqrt(count)
        score_range = bounds.covering(extremes, _range_for_equal_scores(scores))
    low = bounds.gaffke_bound(scores, score_range[0], level)
    high = -bounds.gaffke_bound(-scores, -score_range[1], level)
    return np.maximum([mean - low, high - mean], students)


def _range_for_equal_scores(scores: np.ndarray) -> Range:
    """Runs that all reach the full score do not show that none can fail, so allow for a 0."""
    return bounds.range_for_ties(scores, (scores.min(), scores.max()), len(scores) / 4)


def _reasons_for_sparse(groups: list[np.ndarray]) -> list[Note]:
    remedy = (
        "give the lowest and highest possible score as score_range (--return-range on the command "
        "line), for a valid but wider interval."
    )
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
