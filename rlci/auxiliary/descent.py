"""The SGD loop of a GLM."""

import math

import numpy as np

from rlci.core.compiled import compiled_in_place
from rlci.methods.regression.families import GAUSSIAN, mean_and_variance

#: A guarded step moves a row's linear predictor by at most this, outside the Gaussian family.
MAX_PREDICTOR_MOVE = 3.0


@compiled_in_place
def descend(
    family: int,
    coefficients: np.ndarray,
    rows: np.ndarray,
    directions: np.ndarray,
    responses: np.ndarray,
    steps: np.ndarray,
    radius: float,
    guarded: bool,
    path: np.ndarray,
) -> int:
    """`theta -= step * (b'(x . theta) - y) * direction`, clipped to the radius.

    A `guarded` step is shortened where one row would overshoot its own response, which ever
    smaller steps make ever rarer. The result is the last row that was clipped, from 1, or 0.
    """
    last_clipped = 0
    for t in range(len(rows)):
        predictor = leverage = 0.0
        for k in range(len(coefficients)):
            predictor += rows[t, k] * coefficients[k]
            leverage += rows[t, k] * directions[t, k]
        mean, variance = mean_and_variance(family, predictor)
        move = steps[t] * (responses[t] - mean)
        if guarded:
            excess = abs(steps[t]) * variance * leverage
            if family != GAUSSIAN:
                excess = max(excess, abs(move) * leverage / MAX_PREDICTOR_MOVE)
            if excess > 1.0:
                move /= excess
        for k in range(len(coefficients)):
            coefficients[k] = path[t, k] = coefficients[k] + move * directions[t, k]
        if radius < math.inf:
            for k in range(len(coefficients)):
                if abs(coefficients[k]) > radius:
                    coefficients[k] = path[t, k] = math.copysign(radius, coefficients[k])
                    last_clipped = t + 1
    return last_clipped
