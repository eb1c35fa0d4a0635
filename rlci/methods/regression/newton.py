"""The maximum of the likelihood, from sums over all rows and the rows that are held."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.archive import Stateful
from rlci.methods.regression.families import (
    GAUSSIAN,
    cumulants,
    flat_predictor,
    means_and_variances,
)
from rlci.methods.regression.sample import Held

#: Information below this share of the largest cannot be told from the rounding of its sums.
NULL = 1e-12
#: Separation gains a factor e a step, so this is ample to reach `_SEPARATED`.
_MAX_STEPS = 80
#: A gain in log-likelihood, for events of size 1, that only separated rows still have to give.
_SEPARATED = 1e-10


@dataclass(eq=False)
class Sums(Stateful, kind="glm_sums"):
    """The score of some rows as `score - information @ (theta - anchor)`, and their meat."""

    anchor: np.ndarray
    score: np.ndarray
    information: np.ndarray
    meat: np.ndarray

    @classmethod
    def empty(cls, width: int) -> "Sums":
        """The sums of no rows."""
        return cls(np.zeros(width), np.zeros(width), *np.zeros((2, width, width)))

    def score_at(self, coefficients: np.ndarray) -> np.ndarray:
        """The score, taken as linear in the `coefficients`."""
        return self.score - self.information @ (coefficients - self.anchor)

    def move(self, anchor: np.ndarray) -> None:
        """State the same sums about another `anchor`."""
        self.score, self.anchor = self.score_at(anchor), anchor


class Curvature:
    """An information matrix in a form that allows for any scales and for collinear columns.

    Attributes:
        root: `root @ root.T` is its inverse, with nil eigenvalues raised to `NULL`.
        is_convex: Whether no eigenvalue is negative, as one can be where it is estimated.
    """

    def __init__(self, information: np.ndarray) -> None:
        diagonal = information.diagonal()
        self._scales = np.divide(1, np.sqrt(abs(diagonal)), where=diagonal != 0, out=0 * diagonal)
        sizes, axes = np.linalg.eigh(information * self._scales * self._scales[:, None])
        least = NULL * max(sizes[-1], 1)
        self._is_null = sizes < least
        self._axes = axes
        self.root = self._scales[:, None] * axes / np.sqrt(np.maximum(abs(sizes), least))
        self.is_convex = bool(sizes[0] > -1e4 * least)

    @property
    def known_root(self) -> np.ndarray:
        """`root` without the directions that the rows say nothing about."""
        return self.root[:, ~self._is_null]

    def undetermined(self, weights: np.ndarray) -> np.ndarray:
        """Which combinations, one to a row of `weights`, have a part in such a direction."""
        scaled = weights * self._scales
        parts = np.linalg.norm(scaled @ self._axes[:, self._is_null], axis=1)
        uses_blank = weights[:, self._scales == 0].any(axis=1)
        return uses_blank | (parts > 1e-7 * np.linalg.norm(scaled, axis=1))


class Fit(NamedTuple):
    """The `coefficients` that `sums` and `held` give, and whether the search found them."""

    coefficients: np.ndarray
    curvature: Curvature
    sums: Sums
    held: Held
    has_converged: bool
    #: The part of each held row's residual that a calibration of the sums accounts for.
    explained: np.ndarray | float = 0.0


def event_size(held: Held) -> float:
    """What one event adds to a response: 1, unless the responses are small rates or shares."""
    total = held.weights @ abs(held.responses)
    return min(1.0, held.weights @ held.responses**2 / total) if total else 1.0


def maximize(family: int, intercept: bool, sums: Sums, held: Held, tolerance: float) -> Fit:
    """Fit all rows, until a step moves no predictor by `tolerance`.

    The sums stand for every row by a parabola, and the held rows estimate what the parabolas miss.
    If that is so much that no maximum is left, the held rows are fitted alone.
    """
    fit = _search(family, intercept, sums, held, tolerance)
    if fit.has_converged or not sums.information.any():
        return fit
    zeros = np.zeros(len(held.rows))
    alone = held._replace(residuals=zeros, variances=zeros)
    return _search(family, intercept, Sums.empty(len(sums.anchor)), alone, tolerance)


def _search(family: int, intercept: bool, sums: Sums, held: Held, tolerance: float) -> Fit:
    rows, responses, weights = held.rows, held.responses, held.weights

    def loss(coefficients: np.ndarray) -> float:
        predictors, away = rows @ coefficients, coefficients - sums.anchor
        shifts = predictors - held.predictors
        missed = cumulants(family, predictors) - responses * predictors
        missed += shifts * (held.residuals - held.variances * shifts / 2)
        return float(weights @ missed - away @ (sums.score - sums.information @ away / 2))

    coefficients = np.zeros(rows.shape[1])
    if intercept:
        mean = np.average(responses, weights=weights)
        coefficients[0] = flat_predictor(family, mean, weights.sum())
    if sums.anchor.any() and loss(sums.anchor) < loss(coefficients):
        coefficients = sums.anchor
    least_gain = _SEPARATED * event_size(held)
    for number in range(_MAX_STEPS):
        predictors = rows @ coefficients
        means, variances = means_and_variances(family, predictors)
        if family != GAUSSIAN or not number:
            added = rows.T @ (rows * (weights * (variances - held.variances))[:, None])
            curvature = Curvature(sums.information + added)
        missed = responses - means - held.summed_residuals(predictors)
        score = sums.score_at(coefficients) + (weights * missed) @ rows
        # A floor in a null direction lets a row pull back a coefficient that separation sent away.
        root = curvature.known_root if family == GAUSSIAN else curvature.root
        step = root @ (score @ root)
        move = abs(rows @ step).max()
        if family == GAUSSIAN:  # one step is exact, and a second mends its rounding
            is_last = number == 1
        else:
            is_last = move < tolerance or step @ score < least_gain
            # A step that moves no predictor by more than 1 always gains.
            before = loss(coefficients) if move > 1 else 0.0
            furthest = 20 + abs(predictors).max()
            while move > 1 and (move > furthest or not loss(coefficients + step) < before):
                step, move = step / 2, move / 2
        coefficients = coefficients + step
        if is_last:
            break
    return Fit(coefficients, curvature, sums, held, is_last and curvature.is_convex)
