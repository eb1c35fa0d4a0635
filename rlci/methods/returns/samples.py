"""Users' lists of scores, checked and made into arrays."""

from collections.abc import Iterator, Mapping, MappingView
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arrays import on_host
from rlci.core.types import Range


def check_scores(name: str, scores: ArrayLike, score_range: Range | None = None) -> np.ndarray:
    """`scores` as a flat array of finite floats within `score_range`. Nothing is left out."""
    if isinstance(scores, str | Mapping | set | frozenset):
        raise TypeError(f"{name} must be a list of numbers, got a {type(scores).__name__}")
    if isinstance(scores, Iterator | MappingView):
        scores = list(scores)  # type: ignore[arg-type, assignment]
    try:
        array: np.ndarray = np.ma.filled(np.ma.asarray(on_host(scores), float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a flat list of numbers, none missing: {error}") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if not array.size:
        raise ValueError(f"{name} is empty; it needs one score for each run or episode")
    if array.ndim != 1:
        raise ValueError(
            f"{name} must be a flat list with one number for each episode or run, got shape "
            f"{array.shape}; if it has several episodes of each run, average each run's first"
        )
    if missing := np.count_nonzero(~np.isfinite(array)):
        raise ValueError(
            f"{missing:,} of the numbers in {name} are missing or not finite; give a failure the "
            "score that it deserves, since leaving it out flatters the result"
        )
    if score_range:
        # Scores that were summed in single precision may pass their limit by a rounding error.
        clipped = np.clip(array, *score_range)
        if np.abs(array - clipped).max() > 1e-6 * (score_range[1] - score_range[0]):
            raise ValueError(
                f"{name} run from {array.min():g} to {array.max():g}, outside score_range; "
                "widen score_range="
            )
        return clipped
    return array


def check_two(
    scores: ArrayLike, others: ArrayLike, paired: bool, score_range: Range | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Both lists, as `check_scores` gives them. Paired lists must be equally long."""
    first = check_scores("scores", scores, score_range)
    second = check_scores("others", others, score_range)
    if paired and len(first) != len(second):
        raise ValueError(
            f"paired=True needs one of others for each score, got {len(first):,} scores and "
            f"{len(second):,} others; if they do not belong together, pass paired=False"
        )
    own: Any = getattr(scores, "index", None)
    other: Any = getattr(others, "index", None)
    are_labeled = paired and hasattr(own, "isin") and hasattr(other, "isin")
    if are_labeled and not own.equals(other) and own.isin(other).all():
        raise ValueError(
            "scores and others have the same index in different orders; pass "
            "others.loc[scores.index] to pair them by label, or others.to_numpy() by position"
        )
    return first, second


def are_successes(*samples: np.ndarray) -> bool:
    """Whether every score is 0 or 1, and at least one is 1. Zeros alone have no scale."""
    scores = np.concatenate(samples)
    return bool(scores.any() and np.isin(scores, (0, 1)).all())
