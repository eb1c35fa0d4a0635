"""The delta method for targets that are functions of the values, by finite differences.

A smooth function f of an estimate x has about the error of its linear approximation,
`gradient(f) @ (x - truth)`. So a function target is given the interval of that linear combination,
unless the approximation is poor over the range of the estimate's errors.
"""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from rlci.core.targets import Targets

#: The linear approximation is poor if its mean error exceeds this share of its own mean change.
MAX_NONLINEARITY = 0.25


def evaluate(targets: Targets, points: Iterable[np.ndarray]) -> np.ndarray:
    """The function targets at each of `points`, one row per point; NaN outside their domain."""
    rows = []
    for point in points:
        row = [np.nan] * len(targets.function_rows)
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            row = targets.call_functions(point)
        rows.append(row)
    return np.array(rows)


def gradients(targets: Targets, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The gradient of each function target at the flat `values`, by central differences.

    Entry i moves by `steps[i]` each way. A function that is undefined at one of these points gets a
    row of zeros, which the methods report as a value that the data do not determine.
    """
    targets.call_functions(values)  # An error at the estimate itself is for the user to see.

    def moved_in_turn(sign: int) -> Iterable[np.ndarray]:
        point = values.copy()
        for entry, value in enumerate(values):
            point[entry] = value + sign * steps[entry]
            yield point
            point[entry] = value

    ahead, behind = evaluate(targets, moved_in_turn(1)), evaluate(targets, moved_in_turn(-1))
    with np.errstate(invalid="ignore"):
        result = (ahead - behind).T / (2 * steps)
    result[~np.isfinite(result).all(axis=1)] = 0
    return result


def is_nonlinear(
    targets: Targets, values: np.ndarray, errors: np.ndarray, gradients: np.ndarray
) -> np.ndarray:
    """For each function target, whether its linear approximation is too poor to be trusted.

    Args:
        targets: The targets.
        values: The flat estimate.
        errors: Draws from the distribution of the estimate's error, one per row.
        gradients: One row for each function target, dense or sparse.
    """
    at_estimate = np.array(targets.call_functions(values))
    linear_change = errors @ gradients.T
    true_change = evaluate(targets, values + errors) - at_estimate
    mean_error = np.abs(true_change - linear_change).mean(axis=0)
    rounding = 1e-9 * np.abs(at_estimate)
    # Written with `~`, so that a function that is undefined at some draw counts as nonlinear.
    return ~(mean_error <= MAX_NONLINEARITY * np.abs(linear_change).mean(axis=0) + rounding)
