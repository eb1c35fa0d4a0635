"""A fixed rescaling, from a GLM's first rows, under which one step size suits any columns."""

from dataclasses import dataclass

import numpy as np

from rlci.core.archive import Stateful
from rlci.methods.regression.families import GAUSSIAN, LOGISTIC, means_and_variances

MAX_LEVERAGE_GROWTH = 3.0
_NULL = 1e-10


@dataclass(eq=False)
class Scaling(Stateful, kind="glm_scaling"):
    """The inverse Hessian of a small fit to the pilot rows, as a preconditioner.

    A fixed preconditioner changes neither the limit of SGD nor the law of its average. It is
    applied to rows less their `centre`, which keeps the digits of a column far from zero.

    Attributes:
        start: The pilot fit's coefficients.
        dispersion: How much noisier the responses are than the family says, at least 1.
        information: What a row tells, as a share of a row with common events.
        pilot_leverage, leverage, rows: The pilot rows' mean leverage, and the sum over all `rows`.
        unseen: Directions, in coefficients, that no row has yet said anything about.
    """

    centre: np.ndarray
    spread: np.ndarray
    preconditioner: np.ndarray
    start: np.ndarray
    dispersion: float
    information: float
    unseen: np.ndarray
    pilot_leverage: float
    leverage: float = 0.0
    rows: int = 0

    @classmethod
    def from_pilot(
        cls, family: int, rows: np.ndarray, responses: np.ndarray, intercept: bool
    ) -> "Scaling":
        """Fit the pilot `rows`, whose first column is all ones if there is an `intercept`."""
        count, width = rows.shape
        centre = np.zeros(width)
        if intercept:
            centre[1:] = np.where(np.ptp(rows, axis=0) > 0, rows.mean(axis=0), rows[0])[1:]
        spread = np.sqrt(((rows - centre) ** 2).mean(axis=0))
        spread = np.where(spread > 0, spread, np.maximum(np.abs(centre), 1))
        standard = (rows - centre) / spread
        to_raw = np.diag(1 / spread)
        to_raw[0] -= centre / spread

        sizes, axes = np.linalg.eigh(standard.T @ standard / count)
        unseen = axes[:, sizes <= _NULL]
        # One made-up row along each axis keeps the pilot fit finite, even if its classes separate.
        prior = (axes * np.where(sizes > _NULL, sizes, 1.0)) @ axes.T / count
        fitted, hessian = _newton(family, standard, responses, prior, intercept)
        inverse = np.linalg.inv(hessian)
        means, variances = means_and_variances(family, standard @ fitted)
        variance = max(float(variances.mean()), 1 / count)
        # A Gaussian's noise does not bend the recursion.
        noise = 0.0 if family == GAUSSIAN else float(np.mean((responses - means) ** 2))
        return cls(
            centre,
            spread,
            preconditioner=inverse / spread[:, None] @ to_raw.T,
            start=to_raw @ fitted,
            dispersion=max(1.0, noise / variance),
            information=min(1.0, 4 * variance),
            unseen=unseen,
            pilot_leverage=float(np.vdot(standard @ inverse, standard)) / count,
        )

    def directions(self, rows: np.ndarray) -> np.ndarray:
        """Each row's direction of descent. Looking at the rows also narrows `unseen`."""
        centred = rows - self.centre
        if self.unseen.size:
            along = centred / self.spread @ self.unseen
            sizes, axes = np.linalg.eigh(along.T @ along / len(rows))
            self.unseen = self.unseen @ axes[:, sizes <= _NULL]
        directions = centred @ self.preconditioner
        self.leverage += float(np.vdot(rows, directions))
        self.rows += len(rows)
        return directions

    def has_drifted(self) -> bool:
        """Whether the rows have spread so far beyond the pilot's that the scaling is wrong."""
        return self.leverage > MAX_LEVERAGE_GROWTH * self.pilot_leverage * self.rows

    def undetermined(self) -> np.ndarray:
        """Which coefficients the rows cannot tell apart."""
        unseen = self.unseen.copy()
        unseen[0] -= self.centre / self.spread @ self.unseen
        return (np.abs(unseen) > 1e-6).any(axis=1)


def _newton(
    family: int, rows: np.ndarray, responses: np.ndarray, prior: np.ndarray, intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A penalized fit and its Hessian."""
    start = np.zeros(rows.shape[1])
    if intercept:
        mean = (responses.sum() + 0.5) / (len(responses) + 1)
        odds_or_rate = mean / (1 - mean) if family == LOGISTIC else mean
        start[0] = responses.mean() if family == GAUSSIAN else np.log(odds_or_rate)
    fitted = start.copy()
    for _ in range(50):
        means, variances = means_and_variances(family, rows @ fitted)
        penalty = prior * max(variances.mean(), 1 / len(rows))
        hessian = rows.T * variances @ rows / len(rows) + penalty
        gradient = rows.T @ (means - responses) / len(rows) + penalty @ (fitted - start)
        step = np.linalg.solve(hessian, gradient)
        move = np.abs(rows @ step).max()
        fitted -= step if family == GAUSSIAN else step / max(move, 1.0)
        if family == GAUSSIAN or move < 1e-6:
            break
    return fitted, hessian
