"""A GLM by projected SGD, for the path methods."""

import math

import numpy as np

from rlci.auxiliary.descent import descend
from rlci.auxiliary.estimator import Batch, Estimator
from rlci.auxiliary.excitation import Excitation
from rlci.auxiliary.scaling import Scaling
from rlci.core.step_size import StepSize
from rlci.methods.regression.families import FAMILIES, GAUSSIAN

PILOT_ROWS, MAX_PILOT_ROWS = 1_000, 100_000
#: Events per coefficient in the pilot rows.
PILOT_EVENTS = 10
#: A balance of mixing and bias on the data sets in docs/auxiliary.md.
DEFAULT_SCALE = 2.0


class PathGLM(Estimator):
    """Averaged SGD for a GLM: `theta <- clip(theta - step * (b'(x . theta) - y) * x)`.

    From Li, Liang and Zhang, "Markov Generalized Linear Stochastic Gradients".
    """

    _saved = (
        *Estimator._saved,
        "family",
        "fit_intercept",
        "scale",
        "radius",
        "_scaling",
        "_excitation",
    )

    family: str
    fit_intercept: bool
    scale: bool
    radius: float | None
    _scaling: Scaling | None = None
    _excitation: Excitation | None = None

    def _estimate(self) -> np.ndarray:
        settled = self._settled()
        monitor = settled.monitor
        if (reading := monitor.read_path()) and reading.n and monitor.targets.is_whole:
            return reading.estimate
        return _extrapolate(settled._iterate.reshape(-1, monitor.layout.size).copy())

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
        self._scaling = self._excitation = None
        if not self.scale:
            self._excitation = Excitation(rows.shape[1])
            return np.zeros(rows.shape[1]), StepSize()
        self._scaling = Scaling.from_pilot(family, rows, pilot[1], self.fit_intercept)
        # Noisier responses shake the iterate further into the curve of the link, which biases it.
        calm = 1 / math.sqrt(self._scaling.dispersion)
        # With rare events the schedule runs on the clock of events, not of rows.
        pace = self._scaling.information
        cap = 0.2 * calm * pace / rows.shape[1]
        step_size = StepSize(DEFAULT_SCALE * calm * pace**0.4, 0.6, cap=cap)
        return np.tile(self._scaling.start, 1 if family == GAUSSIAN else 2), step_size

    def _prepare(self, batch: Batch) -> Batch:
        rows = self._with_intercept(batch[0])
        if self._excitation is not None:
            self._excitation.add(rows)
        return rows, self._scaling.directions(rows) if self._scaling else rows, batch[1]

    def _advance(
        self, iterate: np.ndarray, batch: Batch, steps: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, int]:
        rows, directions, responses = batch
        family, radius = FAMILIES.index(self.family), float(self.radius or math.inf)
        chains = iterate.reshape(-1, rows.shape[1])
        paths = np.empty((len(chains), *rows.shape))
        clipped = max(
            descend(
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
        if self._scaling is not None:
            return self._scaling.undetermined()
        return self._excitation.weak_columns() if self._excitation else None

    def _doubt(self) -> str | None:
        if self._scaling is not None and self._scaling.has_drifted():
            return (
                "Later rows spread far wider than the first ones, so the columns are not "
                "stationary; shuffle independent rows, or remove the trend."
            )
        return super()._doubt()

    def _with_intercept(self, rows: np.ndarray) -> np.ndarray:
        if not self.fit_intercept:
            return rows
        extended = np.ones((len(rows), rows.shape[1] + 1))
        extended[:, 1:] = rows
        return extended


def _extrapolate(paths: np.ndarray) -> np.ndarray:
    """The one path, or from those at a step and at twice it, the path at a step of zero.

    A curved link biases SGD in proportion to its step, and Richardson extrapolation cancels that.
    """
    if len(paths) == 2:
        paths[0] *= 2
        paths[0] -= paths[1]
    return paths[0]
