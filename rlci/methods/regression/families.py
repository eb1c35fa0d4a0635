"""The GLM families with their canonical links."""

import math

import numpy as np

from rlci.core.compiled import compiled, inlined

FAMILIES = ("gaussian", "logistic", "poisson")
GAUSSIAN, LOGISTIC, POISSON = range(3)


@inlined
def mean_and_variance(family: int, predictor: float) -> tuple[float, float]:
    """The first two derivatives of the cumulant function b."""
    if family == GAUSSIAN:
        return predictor, 1.0
    if family == LOGISTIC:
        chance = 1.0 / (1.0 + math.exp(-predictor))
        return chance, chance * (1.0 - chance)
    rate = math.exp(min(predictor, 700.0))
    return rate, rate


@compiled
def means_and_variances(family: int, predictors: np.ndarray) -> np.ndarray:
    """`mean_and_variance` at each predictor, as two rows."""
    result = np.empty((2, len(predictors)))
    for row in range(len(predictors)):
        result[0, row], result[1, row] = mean_and_variance(family, predictors[row])
    return result


def cumulants(family: int, predictors: np.ndarray) -> np.ndarray:
    """The function b at each predictor. A row's loss is `b(predictor) - y * predictor`."""
    if family == GAUSSIAN:
        return predictors**2 / 2
    if family == LOGISTIC:
        return predictors.clip(min=0) + np.log1p(np.exp(-abs(predictors).clip(max=600)))
    return np.exp(predictors.clip(-600, 600))


def skews(family: int, means: np.ndarray) -> np.ndarray:
    """The third derivative of b over its second, at each mean."""
    return 1 - 2 * means if family == LOGISTIC else np.full(len(means), float(family == POISSON))


def flat_predictor(family: int, mean: float, rows: float) -> float:
    """The one predictor that suits all `rows`, kept finite by half an event."""
    if family == GAUSSIAN:
        return mean
    if family == POISSON:
        return math.log(mean or 0.5 / rows)
    return math.log((mean * rows + 0.5) / ((1 - mean) * rows + 0.5))
