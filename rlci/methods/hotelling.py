"""Hotelling's T-squared test, which is the joint test of both a path and a regression."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc

from rlci.core.results import OK, JointTest

#: A correlation matrix with a smaller eigenvalue is singular up to rounding.
_SINGULAR = 1e-13


def check_null(null: ArrayLike, count: int) -> np.ndarray:
    """The hypothesized values of `count` targets, as a flat array that broadcasts to them."""
    values = np.asarray(null, dtype=float).ravel()
    if values.size not in (1, count) or not np.isfinite(values).all():
        raise ValueError(f"null must be one finite number or {count} of them, got {values}")
    return values


def hotelling_test(
    errors: np.ndarray, correlation: np.ndarray, degrees: int, status: np.ndarray
) -> JointTest:
    """Test that q standardized `errors` all have the mean 0.

    With K `degrees` of freedom in their estimated `correlation`, and Wald's statistic W,
    `(K - q + 1) / (K q) W` has the F distribution with q and K - q + 1 degrees of freedom.
    """
    if np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        raise ValueError(
            "the targets are collinear; drop those that are linear combinations of the others"
        )
    count, remaining = len(errors), degrees - len(errors) + 1
    statistic = float(errors @ np.linalg.solve(correlation, errors)) * remaining / (degrees * count)
    worst = next((str(each) for each in status if each != OK), OK)
    return JointTest(
        statistic, (count, remaining), float(fdtrc(count, remaining, statistic)), worst
    )
