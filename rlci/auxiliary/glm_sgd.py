"""Averaged SGD for a GLM, which the path methods read: its preconditioner, and its steps.

From Li, Liang and Zhang, "Markov Generalized Linear Stochastic Gradients". The *pilot* is the first
rows, from which the start and the preconditioner are fitted.
"""

import math
from dataclasses import dataclass

import numpy as np

from rlci.core.compiled import compiled_in_place
from rlci.core.stateful import Stateful
from rlci.core.step_size import StepSize
from rlci.methods.regression.fit import GAUSSIAN, LOGISTIC, mean_and_variance, means_and_variances

#: Rows whose mean leverage exceeds the pilot's by this factor count as not stationary.
MAX_LEVERAGE_GROWTH = 3.0
_NULL = 1e-10
PILOT_ROWS, MAX_PILOT_ROWS = 1_000, 100_000
#: The pilot grows until it has this many events per coefficient.
PILOT_EVENTS = 10
#: The step size's scale. A larger one forgets the start sooner, and a smaller one has less bias.
DEFAULT_SCALE = 2.0


def pilot_size(family: int, columns: int, responses: list[np.ndarray]) -> int:
    """How many rows the pilot needs, judging by the batches of `responses` so far."""
    size = max(PILOT_ROWS, 20 * columns)
    if family == GAUSSIAN:
        return size
    # With rare events it is their number, not that of the rows, that informs a fit.
    first = np.concatenate([batch[:MAX_PILOT_ROWS] for batch in responses])
    events = np.cumsum(first)
    if family == LOGISTIC:
        events = np.minimum(events, np.cumsum(1 - first))
    enough = np.searchsorted(events, PILOT_EVENTS * (columns + 1)) + 1
    return max(size, min(int(enough), MAX_PILOT_ROWS))


@dataclass(eq=False)
class Preconditioner(Stateful, kind="glm_scaling"):
    """The inverse Hessian of a fit to the pilot rows, under which one step size suits any columns.

    A fixed preconditioner changes neither the limit of SGD nor the distribution of its average.

    Attributes:
        centre: Subtracted from each column, so that one far from zero loses no digits.
        spread: Each centred column's root mean square.
        preconditioner: Maps a centred row to its direction of descent.
        start: The pilot fit's coefficients.
        dispersion: How much noisier the responses are than the family says; at least 1.
        information: The information in a row, relative to a balanced logistic model's; at most 1.
        unseen: A basis of the directions in which no row has varied so far.
        pilot_leverage: The mean leverage of the pilot rows.
        leverage: The summed leverage of all rows.
        rows: The number of all rows.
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
    ) -> "Preconditioner":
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
        fitted, hessian = _pilot_fit(family, standard, responses, prior, intercept)
        inverse = np.linalg.inv(hessian)
        means, variances = means_and_variances(family, standard @ fitted)
        variance = max(float(variances.mean()), 1 / count)
        # A Gaussian model's update is linear, so noise does not bias it.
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

    def step_size(self) -> StepSize:
        """The default schedule."""
        # Noisier responses scatter the iterate more widely, and a nonlinear link makes that a bias.
        noise_factor = 1 / math.sqrt(self.dispersion)
        # With rare events the schedule is scaled as if it counted events, and not rows.
        cap = 0.2 * noise_factor * self.information / len(self.start)
        return StepSize(DEFAULT_SCALE * noise_factor * self.information**0.4, 0.6, cap=cap)

    def directions(self, rows: np.ndarray) -> np.ndarray:
        """Each row's direction of descent. This also updates `unseen` and `leverage`."""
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


def _pilot_fit(
    family: int, rows: np.ndarray, responses: np.ndarray, prior: np.ndarray, intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A ridge-penalized fit by damped Newton steps, and its Hessian."""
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


#: A limited step moves a row's linear predictor by at most this, outside the Gaussian family.
MAX_PREDICTOR_MOVE = 3.0


@compiled_in_place
def sgd_steps(
    family: int,
    coefficients: np.ndarray,
    rows: np.ndarray,
    directions: np.ndarray,
    responses: np.ndarray,
    steps: np.ndarray,
    radius: float,
    limit_steps: bool,
    path: np.ndarray,
) -> int:
    """`theta -= step * (b'(x . theta) - y) * direction` for each row, clipped to the radius.

    With `limit_steps`, a step is shortened if it would move the row's fitted mean past its
    response. That becomes rare as the steps shrink. `path` gets theta after each row.

    Returns:
        The last row at which theta was clipped, counted from 1, or 0 if there was none.
    """
    last_clipped = 0
    for t in range(len(rows)):
        predictor = leverage = 0.0
        for k in range(len(coefficients)):
            predictor += rows[t, k] * coefficients[k]
            leverage += rows[t, k] * directions[t, k]
        mean, variance = mean_and_variance(family, predictor)
        move = steps[t] * (responses[t] - mean)
        if limit_steps:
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


def extrapolate(paths: np.ndarray) -> np.ndarray:
    """Richardson extrapolation to a step size of zero, from the paths at a step and at twice it.

    A nonlinear link biases SGD in proportion to its step size, which this cancels. A single path,
    as a Gaussian model has, is returned as it is.
    """
    if len(paths) == 2:
        paths[0] *= 2
        paths[0] -= paths[1]
    return paths[0]
