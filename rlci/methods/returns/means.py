"""`mean_interval` and `difference_interval`: intervals for plain lists of scores."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_level, check_range, check_switch
from rlci.core.notes import Note, notes_of_kind
from rlci.core.quantiles import student_quantile
from rlci.core.results import OK, SPARSE, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.returns import bounds, wording
from rlci.methods.returns.samples import are_successes, check_scores, check_two
from rlci.methods.returns.win_rates import win_rate

_RANGE_ADVICE = "give the lowest and highest possible score as score_range="
#: The confidence sequence for two unpaired samples rounds their scores to this many points.
_GRID_POINTS = 1_001
_ALL_ZERO = Note(
    "Every score is 0. The bounds take them for failures, of which a success would score 1, but "
    "nothing shows how large a rare reward could be.",
    SPARSE,
    "Give the lowest and highest possible score as score_range=, which is (0, 1) for successes.",
)


def mean_interval(
    scores: ArrayLike,
    score_range: Range | None = None,
    method: str = "auto",
    anytime: bool = False,
    *,
    level: float = 0.95,
) -> Interval:
    """Give an interval for the mean of independent returns, scores or successes.

    Successes, as booleans or as 0 and 1, get Clopper and Pearson's interval. For other scores the
    bounds allow for a rare episode that the sample does not show, down to one that earns nothing.
    They are `ok` from 20 scores, or from any number with `score_range`.

    Args:
        scores: One number for each episode or trial. For training runs, see `across_runs`.
        score_range: The lowest and highest possible score, if known.
        method: "auto", or "student" for the textbook t interval, which is `unverified`.
        anytime: Give an interval that holds however often you look while you add scores.
        level: The confidence level.

    Returns:
        An `Interval` of one value, whose `n` counts the scores.

    Raises:
        ValueError: If a score is missing, not finite or outside `score_range`.

    Example:
        >>> import rlci
        >>> rate = rlci.mean_interval([True] * 129 + [False] * 71)
        >>> print(f"{rate.estimate} ({rate.low:.3f} to {rate.high:.3f})", rate.status)
        0.645 (0.574 to 0.711) ok
    """
    level, score_range = _check_settings(level, score_range, method, anytime)
    values = check_scores("scores", scores, score_range)
    estimate, count = float(values.mean()), len(values)
    if method == "student":
        return _students(estimate, [values], level, count, "the mean score")
    known, notes = _known_range([scores], [values], score_range)
    limits = known or bounds.assumed_range(values)
    ends = bounds.mean_bounds(values, limits, level, anytime)
    notes += _range_notes("scores", [values], ends, limits, level, known, score_range)
    is_rate = known and not score_range and values.any()
    quantity = "the success rate" if is_rate else "the mean score"
    return _result(estimate, ends, level, anytime, count, notes, quantity)


def difference_interval(
    scores: ArrayLike,
    others: ArrayLike,
    paired: bool = False,
    score_range: Range | None = None,
    method: str = "auto",
    anytime: bool = False,
    *,
    level: float = 0.95,
) -> Interval:
    """Give an interval for the mean of `scores` minus the mean of `others`.

    The bounds allow for a rare episode in which one of the two falls. So a small but steady gain
    may leave the mean open, while `win_rate` settles which is usually better. A note gives both.

    Args:
        scores, others: One number for each independent episode or trial.
        paired: Whether the two belong together by position, such as episodes from the same start.
        score_range: The lowest and highest possible score of either, if known.
        method: "auto", or "student" for the paired t interval or Welch's, which are `unverified`.
        anytime: Give an interval that holds however often you look while you add scores.
        level: The confidence level.

    Returns:
        An `Interval` of one value, whose `n` counts the pairs, or else all scores.

    Raises:
        ValueError: As for `mean_interval`, and if paired lists differ in length.

    Example:
        >>> import rlci
        >>> gain = rlci.difference_interval([1] * 46 + [0] * 4, [1] * 28 + [0] * 22)
        >>> print(f"{gain.estimate:.2f} ({gain.low:.2f} to {gain.high:.2f})", gain.status)
        0.36 (0.18 to 0.52) ok
    """
    level, score_range = _check_settings(level, score_range, method, anytime)
    first, second = check_two(scores, others, check_switch("paired", paired), score_range)
    samples = [first - second] if paired else [first, second]
    estimate, count = float(first.mean() - second.mean()), sum(map(len, samples))
    quantity = "the difference in mean score"
    if method == "student":
        return _students(estimate, samples, level, count, quantity)
    known, notes = _known_range([scores, others], [first, second], score_range)
    own, other = (known or bounds.assumed_range(each) for each in (first, second))
    if not (first.any() and second.any()):  # Zeros have no scale but that of the other sample.
        own = other = bounds.covering(own, other)
    limits = own[0] - other[1], own[1] - other[0]
    if paired:
        ends = bounds.mean_bounds(samples[0], limits, level, anytime)
    elif anytime:
        differences, counts = _all_differences(first, second)
        ends = bounds.mean_bounds(differences, limits, level, True, counts=counts)
    else:
        ends = difference_bounds(
            (first.mean(), *bounds.mean_bounds(first, own, level)),
            (second.mean(), *bounds.mean_bounds(second, other, level)),
        )
    notes += _range_notes("differences", samples, ends, limits, level, known, score_range)
    result = _result(estimate, ends, level, anytime, count, notes, quantity)
    rate = win_rate(first, second, paired, anytime, level=level)
    return replace(result, notes=(wording.what_is_settled(result, rate), *notes))


def difference_bounds(first: Sequence[float], second: Sequence[float]) -> Range:
    """Bounds for the difference of two independent means, each given as (estimate, low, high).

    The distances to the bounds add in squares (Zou and Donner's method of variance estimates
    recovery), which keeps the skew of each.
    """
    (mean, low, high), (other, other_low, other_high) = first, second
    below = math.hypot(mean - low, other_high - other)
    above = math.hypot(high - mean, other - other_low)
    return float(mean - other - below), float(mean - other + above)


def student_half_width(samples: Sequence[np.ndarray], level: float) -> float:
    """The half-width of Student's interval for one sample's mean, or of Welch's for two."""
    counts = np.array([len(each) for each in samples])
    if counts.min() < 2:
        return math.inf
    variances = np.array([each.var(ddof=1) for each in samples]) / counts
    if not (total := variances.sum()):
        return 0.0
    degrees = 1 / np.sum((variances / total) ** 2 / (counts - 1))
    return student_quantile(degrees, level) * math.sqrt(total)


def _check_settings(
    level: float, score_range: Range | None, method: str, anytime: bool
) -> tuple[float, Range | None]:
    if method not in ("auto", "student"):
        raise ValueError(f"method must be 'auto' or 'student', got {method!r}")
    if check_switch("anytime", anytime) and method == "student":
        raise ValueError(
            "Student's interval holds only for a number of scores that was fixed beforehand; "
            "with anytime=True, pass method='auto'"
        )
    level = check_level(level)
    return level, None if score_range is None else check_range("score_range", score_range)


def _known_range(
    given: Sequence[ArrayLike], samples: Sequence[np.ndarray], score_range: Range | None
) -> tuple[Range | None, list[str]]:
    """The range of one score if it need not be assumed, and a note on how it is known."""
    if score_range:
        return score_range, []
    if are_successes(*samples):
        return (0.0, 1.0), [wording.SUCCESSES]
    if any(each.any() for each in samples):
        return None, []
    return (0.0, 1.0), [] if all(map(_is_boolean, given)) else [_ALL_ZERO]


def _is_boolean(scores: ArrayLike) -> bool:
    return "bool" in str(getattr(scores, "dtype", None) or np.asarray(scores).dtype)


def _range_notes(
    values: str,
    samples: Sequence[np.ndarray],
    ends: Range,
    limits: Range,
    level: float,
    known: Range | None,
    score_range: Range | None,
) -> list[str]:
    if known:
        return [wording.stated_range(values, limits, "score_range=")] if score_range else []
    count, width = min(map(len, samples)), ends[1] - ends[0]
    chosen = wording.chosen_range(values, limits, "the scores seen", count, _RANGE_ADVICE)
    if count < wording.MIN_EPISODES:
        return [wording.too_few(count, _RANGE_ADVICE), chosen]
    if width > wording.SURPRISING_WIDTH * 2 * student_half_width(samples, level):
        return [wording.why_wide(values, limits, count, "score_range"), chosen]
    return [chosen]


def _all_differences(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The differences of all pairs, with counts that add up to the length of the shorter sample.

    Pairing by position would depend on the order, and people often type their successes first.
    Each score is split between the two nearest points of a grid, which keeps the means and can
    only widen the bounds.
    """
    lowest = min(first.min(), second.min())
    step = (max(first.max(), second.max()) - lowest) / (_GRID_POINTS - 1) or 1.0

    def shares(scores: np.ndarray) -> np.ndarray:
        position = (scores - lowest) / step
        left = np.minimum(position.astype(int), _GRID_POINTS - 2)
        right_share = np.minimum(position - left, 1.0)
        totals = np.bincount(left, 1 - right_share, _GRID_POINTS)
        return (totals + np.bincount(left + 1, right_share, _GRID_POINTS)) / len(scores)

    counts = np.convolve(shares(first), shares(second)[::-1]) * min(len(first), len(second))
    differences = step * np.arange(1 - _GRID_POINTS, _GRID_POINTS)
    return differences[counts > 0], counts[counts > 0]


def _students(
    estimate: float, samples: Sequence[np.ndarray], level: float, count: int, quantity: str
) -> Interval:
    half_width = student_half_width(samples, level)
    low, high, notes = estimate - half_width, estimate + half_width, (wording.STUDENT,)
    return Interval(
        estimate, low, high, UNVERIFIED, level, "student", count, notes=notes, quantity=quantity
    )


def _result(
    estimate: float,
    ends: Range,
    level: float,
    anytime: bool,
    count: int,
    notes: Sequence[str],
    quantity: str,
) -> Interval:
    status = SPARSE if notes_of_kind(notes, SPARSE) else OK
    low, high, method = min(ends[0], estimate), max(ends[1], estimate), bounds.method_name(anytime)
    return Interval(
        estimate, low, high, status, level, method, count, notes=(*notes,), quantity=quantity
    )
