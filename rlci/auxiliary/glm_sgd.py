"""A GLM by projected stochastic gradient descent, for the path methods."""

import math
from dataclasses import dataclass

import numpy as np

from rlci.auxiliary.estimator import Batch, Estimator
from rlci.auxiliary.inputs import InputMoments
from rlci.core.compiled import compiled_in_place
from rlci.core.notes import Note
from rlci.core.results import UNVERIFIED
from rlci.core.stateful import Stateful
from rlci.core.step_size import StepSize
from rlci.methods.regression.fit import (
    FAMILIES,
    GAUSSIAN,
    LOGISTIC,
    mean_and_variance,
    means_and_variances,
)

#: Rows whose mean leverage exceeds the pilot's by this factor count as not stationary.
MAX_LEVERAGE_GROWTH = 3.0
_NULL = 1e-10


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
def _sgd_steps(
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


PILOT_ROWS, MAX_PILOT_ROWS = 1_000, 100_000
#: The pilot grows until it has this many events per coefficient.
PILOT_EVENTS = 10
#: The step size's scale. A larger one forgets the start sooner, and a smaller one has less bias.
DEFAULT_SCALE = 2.0


class GLMBySGD(Estimator):
    """Averaged SGD for a GLM: `theta <- clip(theta - step * (b'(x . theta) - y) * x)`.

    From Li, Liang and Zhang, "Markov Generalized Linear Stochastic Gradients".
    """

    _saved = (
        *Estimator._saved,
        "family",
        "fit_intercept",
        "scale",
        "radius",
        "_preconditioner",
        "_input_moments",
    )

    family: str
    fit_intercept: bool
    scale: bool
    radius: float | None
    _preconditioner: Preconditioner | None = None
    _input_moments: InputMoments | None = None

    def _estimate(self) -> np.ndarray:
        started = self._started()
        monitor = started.monitor
        if (reading := monitor.read_path()) and reading.n and monitor.targets.is_whole:
            return reading.estimate
        return _extrapolate(started._iterate.reshape(-1, monitor.layout.size).copy())

    def _pilot_size(self, batch: Batch) -> int:
        if not self.scale:
            return 0
        size = max(PILOT_ROWS, 20 * (self._width or 0))
        if self.family == "gaussian":
            return size
        # With rare events it is their number, not that of the rows, that informs a fit.
        responses = np.concatenate([rows[1][:MAX_PILOT_ROWS] for rows in (*self._waiting, batch)])
        events = np.cumsum(responses)
        if self.family == "logistic":
            events = np.minimum(events, np.cumsum(1 - responses))
        enough = np.searchsorted(events, PILOT_EVENTS * ((self._width or 0) + 1)) + 1
        return max(size, min(int(enough), MAX_PILOT_ROWS))

    def _set_up(self, pilot: Batch) -> tuple[np.ndarray, StepSize]:
        rows, family = self._with_intercept(pilot[0]), FAMILIES.index(self.family)
        self._preconditioner = self._input_moments = None
        if not self.scale:
            self._input_moments = InputMoments(rows.shape[1])
            return np.zeros(rows.shape[1]), StepSize()
        self._preconditioner = Preconditioner.from_pilot(family, rows, pilot[1], self.fit_intercept)
        # Noisier responses scatter the iterate more widely, and a nonlinear link makes that a bias.
        noise_factor = 1 / math.sqrt(self._preconditioner.dispersion)
        # With rare events the schedule is scaled as if it counted events, and not rows.
        information = self._preconditioner.information
        cap = 0.2 * noise_factor * information / rows.shape[1]
        step_size = StepSize(DEFAULT_SCALE * noise_factor * information**0.4, 0.6, cap=cap)
        return np.tile(self._preconditioner.start, 1 if family == GAUSSIAN else 2), step_size

    def _prepare(self, batch: Batch) -> Batch:
        rows = self._with_intercept(batch[0])
        if self._input_moments is not None:
            self._input_moments.add(rows)
        return (
            rows,
            self._preconditioner.directions(rows) if self._preconditioner else rows,
            batch[1],
        )

    def _advance(
        self, iterate: np.ndarray, batch: Batch, steps: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, int]:
        rows, directions, responses = batch
        family, radius = FAMILIES.index(self.family), float(self.radius or math.inf)
        # There is one chain, or for `_extrapolate` a second one that takes steps twice as long.
        chains = iterate.reshape(-1, rows.shape[1])
        paths = np.empty((len(chains), *rows.shape))
        clipped = max(
            _sgd_steps(
                family,
                chain,
                rows,
                directions,
                responses,
                (1 + number) * steps,
                radius,
                bool(self.scale),
                paths[number],
            )
            for number, chain in enumerate(chains)
        )
        path = _extrapolate(paths)
        is_whole = np.array_equal(watched, np.arange(rows.shape[1]))
        return path if is_whole else path[:, watched], clipped

    def _undetermined(self) -> np.ndarray | None:
        if self._preconditioner is not None:
            return self._preconditioner.undetermined()
        return self._input_moments.weak_columns() if self._input_moments else None

    def _warning(self) -> str | None:
        if self._preconditioner is not None and self._preconditioner.has_drifted():
            return Note(
                "Later rows spread far wider than the first, so the columns are not stationary.",
                UNVERIFIED,
                "Shuffle independent rows, or remove the trend.",
            )
        return super()._warning()

    def _with_intercept(self, rows: np.ndarray) -> np.ndarray:
        if not self.fit_intercept:
            return rows
        extended = np.ones((len(rows), rows.shape[1] + 1))
        extended[:, 1:] = rows
        return extended


def _extrapolate(paths: np.ndarray) -> np.ndarray:
    """Richardson extrapolation to a step size of zero, from the paths at a step and at twice it.

    A nonlinear link biases SGD in proportion to its step size, which this cancels. A single path,
    as a Gaussian model has, is returned as it is.
    """
    if len(paths) == 2:
        paths[0] *= 2
        paths[0] -= paths[1]
    return paths[0]
