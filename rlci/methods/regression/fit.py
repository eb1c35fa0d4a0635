"""Maximum likelihood for a GLM, from sums over all rows and a weighted sample of whole rows.

A GLM with a canonical link has the loss `b(x . theta) - y * x . theta` for a row (x, y), where b is
the family's cumulant function and `x . theta` the linear predictor. The score, which is minus the
gradient of the loss, is `(y - b'(x . theta)) * x`. The "held" rows are those kept whole.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled, inlined
from rlci.core.stateful import Stateful

FAMILIES = ("gaussian", "logistic", "poisson")
GAUSSIAN, LOGISTIC, POISSON = range(3)


@inlined
def mean_and_variance(family: int, predictor: float) -> tuple[float, float]:
    """The mean b' and the variance function b'' of the response, at a linear predictor."""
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
    """The cumulant function b at each linear predictor."""
    if family == GAUSSIAN:
        return predictors**2 / 2
    if family == LOGISTIC:
        return predictors.clip(min=0) + np.log1p(np.exp(-abs(predictors).clip(max=600)))
    return np.exp(predictors.clip(-600, 600))


def skews(family: int, means: np.ndarray) -> np.ndarray:
    """b''' / b'' at each mean, which sets the first-order bias of the estimate."""
    if family == LOGISTIC:
        return 1 - 2 * means
    return np.full(len(means), 1.0 if family == POISSON else 0.0)


def intercept_only_fit(family: int, mean: float, rows: float) -> float:
    """The intercept that fits `rows` with this `mean`. Half an event keeps it finite."""
    if family == GAUSSIAN:
        return mean
    if family == POISSON:
        return math.log(mean or 0.5 / rows)
    return math.log((mean * rows + 0.5) / ((1 - mean) * rows + 0.5))


#: Seeds the sampling of rows. It must differ from the seeds that users simulate their rows with.
_ENTROPY = int.from_bytes(b"rlci row sample", "big")


class WeightedRows(NamedTuple):
    """Rows that are kept whole, with their sampling weights and their part in the `ScoreSums`.

    The sums hold each row's score only in linearized form,
    `(residual - variance * (x . theta - predictor)) * x`. A row with a residual and a variance of
    zero is in no sum.

    Attributes:
        rows: The centred x, with a first column of ones if there is an intercept.
        responses: The y.
        positions: Each row's number in the stream.
        predictors: The linear predictors at which the scores were linearized.
        residuals: `y - b'` at those predictors.
        variances: `b''` at those predictors.
        weights: How many rows of the stream each one stands for.
    """

    rows: np.ndarray
    responses: np.ndarray
    positions: np.ndarray
    predictors: np.ndarray
    residuals: np.ndarray
    variances: np.ndarray
    weights: np.ndarray

    @classmethod
    def outside_sums(cls, rows: np.ndarray, responses: np.ndarray, first: int) -> "WeightedRows":
        """Consecutive rows, from position `first`, that are not yet part of any sum."""
        zeros = np.zeros(len(rows))
        return cls(rows, responses, first + np.arange(len(rows)), zeros, zeros, zeros, zeros + 1)

    def generator(self, purpose: int) -> np.random.Generator:
        """Random numbers that depend only on where these rows start, so that results repeat."""
        return np.random.default_rng([_ENTROPY, purpose, self.positions[0]])

    def part(self, chosen: np.ndarray) -> "WeightedRows":
        """The rows at the indices `chosen`."""
        return WeightedRows._make(each.take(chosen, axis=0) for each in self)

    def joined(self, other: "WeightedRows") -> "WeightedRows":
        """These rows and then the `other`."""
        return WeightedRows._make(map(np.concatenate, zip(self, other, strict=True)))

    def summed_residuals(self, predictors: np.ndarray) -> np.ndarray:
        """The linearized residuals, as the sums have them, at other `predictors`."""
        return self.residuals - self.variances * (predictors - self.predictors)


#: Information below this share of the largest cannot be told from the rounding of its sums.
_NULL = 1e-12
#: With separated classes the loss falls by a factor e per step, so this many reach `_SEPARATED`.
_MAX_STEPS = 80
#: A step that gains less log-likelihood than this is only chasing separated rows to infinity.
_SEPARATED = 1e-10


@dataclass(eq=False)
class ScoreSums(Stateful, kind="glm_sums"):
    """Sums over rows, which give their score as a linear function of the coefficients.

    Attributes:
        expansion_point: The coefficients about which the score is linearized.
        score: The summed score at that point.
        information: The Fisher information, which is minus the score's derivative.
        meat: The summed outer products of the rows' scores, for the sandwich variance.
    """

    expansion_point: np.ndarray
    score: np.ndarray
    information: np.ndarray
    meat: np.ndarray

    @classmethod
    def empty(cls, width: int) -> "ScoreSums":
        """The sums of no rows."""
        return cls(np.zeros(width), np.zeros(width), *np.zeros((2, width, width)))

    def score_at(self, coefficients: np.ndarray) -> np.ndarray:
        """The linearized score at `coefficients`."""
        return self.score - self.information @ (coefficients - self.expansion_point)


class InverseInformation:
    """The inverse of an information matrix, for columns of any scale, even collinear ones.

    Attributes:
        root: A matrix such that `root @ root.T` is the inverse. Eigenvalues that are zero up to
            rounding are first raised to the rounding level.
        is_convex: Whether no eigenvalue is negative. One can be, since the matrix is partly
            estimated from a sample.
    """

    def __init__(self, information: np.ndarray) -> None:
        diagonal = information.diagonal()
        self._scales = np.divide(1, np.sqrt(abs(diagonal)), where=diagonal != 0, out=0 * diagonal)
        sizes, axes = np.linalg.eigh(information * self._scales * self._scales[:, None])
        smallest = _NULL * max(sizes[-1], 1)
        self._is_null = sizes < smallest
        self._axes = axes
        self.root = self._scales[:, None] * axes / np.sqrt(np.maximum(abs(sizes), smallest))
        self.is_convex = bool(sizes[0] > -1e4 * smallest)

    @property
    def known_root(self) -> np.ndarray:
        """`root` without the null space, which the rows say nothing about."""
        return self.root[:, ~self._is_null]

    def undetermined(self, weights: np.ndarray) -> np.ndarray:
        """Which linear combinations, one per row of `weights`, have a part in the null space."""
        scaled = weights * self._scales
        parts = np.linalg.norm(scaled @ self._axes[:, self._is_null], axis=1)
        uses_zero_column = weights[:, self._scales == 0].any(axis=1)
        return uses_zero_column | (parts > 1e-7 * np.linalg.norm(scaled, axis=1))


class RegressionFit(NamedTuple):
    """The `coefficients` that best fit `sums` and `held`, and whether Newton's method converged."""

    coefficients: np.ndarray
    inverse: InverseInformation
    sums: ScoreSums
    held: WeightedRows
    has_converged: bool
    #: For rows sorted by y, the part of each held row's residual that `calibrate_score` predicts.
    explained: np.ndarray | float = 0.0


def event_size(held: WeightedRows) -> float:
    """How much one event adds to a response: 1, unless the responses are small rates or shares."""
    total = held.weights @ abs(held.responses)
    return min(1.0, held.weights @ held.responses**2 / total) if total else 1.0


def maximize(
    family: int, intercept: bool, sums: ScoreSums, held: WeightedRows, tolerance: float
) -> RegressionFit:
    """Fit all rows by Newton's method, until a step moves no linear predictor by `tolerance`.

    The sums approximate every row's loss by a quadratic, and the held rows estimate the total error
    of that approximation. A corrected loss that has no minimum is reported as not converged.
    """
    rows, responses, weights = held.rows, held.responses, held.weights

    def loss(coefficients: np.ndarray) -> float:
        predictors, offset = rows @ coefficients, coefficients - sums.expansion_point
        shifts = predictors - held.predictors
        remainders = cumulants(family, predictors) - responses * predictors
        remainders += shifts * (held.residuals - held.variances * shifts / 2)
        return float(weights @ remainders - offset @ (sums.score - sums.information @ offset / 2))

    coefficients = np.zeros(rows.shape[1])
    if intercept:
        mean = np.average(responses, weights=weights)
        coefficients[0] = intercept_only_fit(family, mean, weights.sum())
    if sums.expansion_point.any() and loss(sums.expansion_point) < loss(coefficients):
        coefficients = sums.expansion_point
    smallest_gain = _SEPARATED * event_size(held)
    for number in range(_MAX_STEPS):
        predictors = rows @ coefficients
        means, variances = means_and_variances(family, predictors)
        if family != GAUSSIAN or not number:
            added = rows.T @ (rows * (weights * (variances - held.variances))[:, None])
            inverse = InverseInformation(sums.information + added)
        remainders = responses - means - held.summed_residuals(predictors)
        score = sums.score_at(coefficients) + (weights * remainders) @ rows
        step = inverse.known_root @ (score @ inverse.known_root)
        move = abs(rows @ step).max()
        if family == GAUSSIAN:  # One step is exact, and a second corrects its rounding.
            is_last = number == 1
        else:
            is_last = move < tolerance or step @ score < smallest_gain
            # Halve the step until the loss falls, which it does once no predictor moves by over 1.
            before = loss(coefficients) if move > 1 else 0.0
            largest_move = 20 + abs(predictors).max()
            while move > 1 and (move > largest_move or not loss(coefficients + step) < before):
                step, move = step / 2, move / 2
        coefficients = coefficients + step
        if is_last:
            break
    return RegressionFit(coefficients, inverse, sums, held, is_last and inverse.is_convex)
