"""Generalized linear models, on independent or dependent rows."""

import math

import numpy as np
from numpy.typing import ArrayLike

from rlci.auxiliary.estimator import Batch, Estimator
from rlci.auxiliary.glm_sgd import Preconditioner, extrapolate, pilot_size, sgd_steps
from rlci.auxiliary.inputs import InputMoments, as_rows, match_columns
from rlci.core.arguments import check_positive
from rlci.core.interrupts import deferred_interrupt
from rlci.core.layout import Layout
from rlci.core.notes import Note
from rlci.core.options import AUTO, DEFAULT_POINTS, Options
from rlci.core.results import UNVERIFIED
from rlci.core.run import Run
from rlci.core.step_size import StepSize
from rlci.core.types import TargetList
from rlci.methods.path.normalizers import parse_method
from rlci.methods.regression.evidence import PLUGIN, RegressionEvidence
from rlci.methods.regression.fit import FAMILIES, GAUSSIAN, LOGISTIC, POISSON, means_and_variances
from rlci.methods.regression.stream import CAPACITY, RegressionRows, StreamStatistics
from rlci.monitor.core import Monitor
from rlci.monitor.statistics import first_of

MAX_COLUMNS = 2_000
#: Up to here the plug-in holds over 150 rows for each coefficient, in about 70 MB.
MAX_AUTO_COLUMNS = 200
#: The plug-in's time and memory grow with the square of the columns.
MAX_PLUGIN_COLUMNS = 500
#: The plug-in takes fourth powers, which must stay within floating point.
MAX_PLUGIN_VALUE = 1e60


class GLM(Estimator, kind="glm"):
    """A generalized linear model, fitted in one pass and in bounded memory.

    The intervals allow for dependence between rows and for a wrong variance function, as robust
    errors do. Method "plugin" matches the batch fit. The path methods read averaged SGD, as in Li,
    Liang and Zhang, "Markov Generalized Linear Stochastic Gradients".

    Args:
        family: "gaussian", "logistic" or "poisson".
        fit_intercept: Add a first coefficient, named "intercept".
        targets: None for every coefficient, or a list of names, of weight vectors and of
            functions. With targets and SGD, `coef_` is the last iterate and not the average.
        method: "plugin", a path method or "bootstrap". "auto" is "plugin" for up to 200 columns.
            It is "P5" for more, or if `scale`, `radius`, `step_size`, `warmup` or the `passes` of
            `fit` is set, since only SGD has those.
        scale: Precondition and start from a fit to the first rows, and shorten a step that would
            overshoot. False gives the paper's recursion, from zero.
        radius: Keep every coefficient within plus or minus this. A projection that stays active
            makes the intervals `unverified`.
        step_size: A `StepSize`. The default suits `scale=True`.
        warmup: The rows to drop from the average, or "auto".
        replicates: The bootstrap's perturbed recursions.
        seed: Fixes shuffling and the bootstrap's weights.
        history: The most snapshots to keep for `history()`.

    Raises:
        ValueError: For an unknown family or method, or a setting of SGD with method "plugin".

    Example:
        >>> from rlci.auxiliary import markov_logistic_data
        >>> X, y, truth = markov_logistic_data(100_000, seed=0)
        >>> GLM("logistic").fit(X, y).coef_.round(1)
        array([ 0.6, -0.8,  0.5, -0.3])
    """

    _saved = (*Estimator._saved, "family", "fit_intercept", "scale", "radius")
    _saved += ("_preconditioner", "_input_moments")  # SGD has the first if `scale`, else the other.

    def __init__(
        self,
        family: str = "gaussian",
        *,
        fit_intercept: bool = True,
        scale: bool = True,
        radius: float | None = None,
        targets: TargetList = None,
        step_size: StepSize | float | None = None,
        method: str = AUTO,
        warmup: int | str = "auto",
        replicates: int = 10,
        seed: int | None = None,
        history: int = DEFAULT_POINTS,
    ) -> None:
        if family not in FAMILIES:
            raise ValueError(f"unknown family {family!r}; choose one of {', '.join(FAMILIES)}")
        if radius is not None:
            check_positive("radius", radius)
        self.family, self.fit_intercept = family, fit_intercept
        self.scale, self.radius = scale, radius
        self._preconditioner: Preconditioner | None = None
        self._input_moments: InputMoments | None = None
        super().__init__(step_size, method, warmup, replicates, seed, targets, history)

    @property
    def coef_(self) -> np.ndarray:
        """The coefficients, without the intercept."""
        return self._estimate()[1 if self.fit_intercept else 0 :]

    @property
    def intercept_(self) -> float:
        """The intercept, or 0."""
        return float(self._estimate()[0]) if self.fit_intercept else 0.0

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the mean response at each row of `X`.

        Returns:
            One number per row. For "logistic" it is the probability of a 1.

        Raises:
            ValueError: If `X` is not finite, or has other columns than the fitted rows.
            RuntimeError: If nothing has been fitted yet.
        """
        estimate = self._estimate()
        rows = self._with_intercept(match_columns(X, self._names, self._width))
        return means_and_variances(self._family, rows @ estimate)[0]

    @property
    def _family(self) -> int:
        return FAMILIES.index(self.family)

    @property
    def _regression(self) -> RegressionEvidence | None:
        """The plug-in's statistics; None before the first row, and for SGD."""
        return first_of(RegressionEvidence, self._monitor.evidence) if self._monitor else None

    def _estimate(self) -> np.ndarray:
        if regression := self._regression:
            return regression.view().coefficients.copy()
        started = self._started()
        if (average := started._average()) is not None:
            return average
        return extrapolate(started._iterate.reshape(-1, started.monitor.layout.size).copy())

    def _with_intercept(self, rows: np.ndarray) -> np.ndarray:
        if not self.fit_intercept:
            return rows
        extended = np.ones((len(rows), rows.shape[1] + 1))
        extended[:, 1:] = rows
        return extended

    def _method_name(self) -> str:
        return str(self.method).strip().lower()

    def _sgd_settings(self) -> list[str]:
        """The names of the settings that were given, and that only SGD has."""
        is_set = {
            "scale": not self.scale,
            "radius": self.radius is not None,
            "step_size": self.step_size is not None,
            "warmup": self.warmup != AUTO,
            "passes": self._passes > 1,
        }
        return [name for name in is_set if is_set[name]]

    def _is_plugin(self, columns: int | None) -> bool:
        if self._method_name() == AUTO:
            return not self._sgd_settings() and (columns or 0) <= MAX_AUTO_COLUMNS
        return self._method_name() == PLUGIN

    def _check_method(self) -> None:
        if self._method_name() not in (AUTO, PLUGIN):
            parse_method(self.method, others="auto, plugin, bootstrap, ")
        elif self._method_name() == PLUGIN and (settings := self._sgd_settings()):
            raise ValueError(
                f"method 'plugin' runs no SGD, so it takes no {' or '.join(settings)}; leave that "
                "out, or use a path method such as P5"
            )

    def _check_response(self, rows: np.ndarray, y: ArrayLike | None) -> Batch:
        if y is None:
            raise ValueError("a GLM needs the responses y")
        if rows.shape[1] > MAX_COLUMNS:
            raise ValueError(f"X has {rows.shape[1]:,} columns; keep at most {MAX_COLUMNS:,}")
        responses, family = as_rows("y", y, 1), self._family
        if self._is_plugin(rows.shape[1]):
            self._check_method()
            _check_plugin_sizes(rows, responses)
        if family in (LOGISTIC, POISSON):
            wrong = (responses < 0) | (responses > (1 if family == LOGISTIC else math.inf))
            if wrong.any():
                raise ValueError(
                    f"y is {responses[wrong][0]:g} in row {wrong.argmax()}, but the {self.family} "
                    f"family needs {'0 to 1' if family == LOGISTIC else '0 or more'}; recode it"
                )
        return (responses,)

    def _layout(self, pilot: Batch) -> Layout:
        names = self._names or tuple(f"x{column}" for column in range(pilot[0].shape[1]))
        names = ("intercept", *names) if self.fit_intercept else names
        return Layout((len(names),), names=names)

    def _pilot_size(self, batch: Batch) -> int:
        if self._is_plugin(self._width):
            return 0 if len(batch[0]) else 1  # The plug-in needs no pilot.
        responses = [each[1] for each in (*self._waiting, batch)]
        return pilot_size(self._family, batch[0].shape[1], responses) if self.scale else 0

    def _start(self) -> None:
        if self._is_plugin(self._width):
            self._open_plugin()
        else:
            super()._start()

    def _open_plugin(self, first_pass: StreamStatistics | None = None) -> None:
        targets = self._first_targets
        assert targets is not None
        width = targets.layout.size
        statistics = StreamStatistics(self._family, bool(self.fit_intercept), width, first_pass)
        # Each snapshot is a fit, so a wide model takes fewer.
        points = self.history_points if width <= 50 else min(self.history_points, 1_600 // width)
        run = Run(targets, Options(method=PLUGIN, history=points))
        self._monitor, self._waiting = Monitor.of(run, RegressionEvidence(targets, statistics)), []

    def _accept_all(self, X: ArrayLike, batch: Batch) -> None:
        self._accept(X, batch)
        # Sorted rows are linearized far from the final fit. A second pass starts from that fit.
        if (regression := self._regression) and regression.needs_second_pass():
            self._open_plugin(regression.statistics)
            self._learn(batch)

    def _learn(self, batch: Batch) -> None:
        monitor = self._monitor
        if not (monitor and self._regression):
            return super()._learn(batch)
        X, y = batch
        monitor.expect(monitor.steps + len(y))
        with deferred_interrupt() as interrupted:
            while len(y) and not interrupted.is_set():
                count = min(len(y), monitor.steps_until_due(), CAPACITY)
                monitor.add(RegressionRows(X[:count], y[:count]))
                monitor.advance(count)
                X, y = X[count:], y[count:]

    # The plug-in runs no recursion, so the methods from here on serve SGD alone.

    def _set_up(self, pilot: Batch) -> tuple[np.ndarray, StepSize]:
        rows, family = self._with_intercept(pilot[0]), self._family
        if not self.scale:
            self._preconditioner, self._input_moments = None, InputMoments(rows.shape[1])
            return np.zeros(rows.shape[1]), StepSize()
        fitted = Preconditioner.from_pilot(family, rows, pilot[1], self.fit_intercept)
        self._preconditioner, self._input_moments = fitted, None
        # A nonlinear link gets a second chain with steps twice as long, for `extrapolate`.
        return np.tile(fitted.start, 1 if family == GAUSSIAN else 2), fitted.step_size()

    def _prepare(self, batch: Batch) -> Batch:
        rows = self._with_intercept(batch[0])
        if self._input_moments is not None:
            self._input_moments.add(rows)
        directions = self._preconditioner.directions(rows) if self._preconditioner else rows
        return rows, directions, batch[1]

    def _advance(
        self, iterate: np.ndarray, batch: Batch, steps: np.ndarray, watched: np.ndarray
    ) -> tuple[np.ndarray, int]:
        (rows, directions, y), radius = batch, float(self.radius or math.inf)
        family, limit, chains = self._family, bool(self.scale), iterate.reshape(-1, rows.shape[1])
        paths = np.empty((len(chains), *rows.shape))
        clipped = max(
            sgd_steps(family, chain, rows, directions, y, (1 + n) * steps, radius, limit, paths[n])
            for n, chain in enumerate(chains)
        )
        path = extrapolate(paths)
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


def _check_plugin_sizes(rows: np.ndarray, responses: np.ndarray) -> None:
    if rows.shape[1] > MAX_PLUGIN_COLUMNS:
        raise ValueError(
            f"X has {rows.shape[1]:,} columns, and method 'plugin' takes at most "
            f"{MAX_PLUGIN_COLUMNS}; use method 'auto'"
        )
    for name, values in (("X", rows), ("y", responses)):
        if np.vdot(values, values) > MAX_PLUGIN_VALUE**2 and abs(values).max() > MAX_PLUGIN_VALUE:
            raise ValueError(f"{name} has values beyond {MAX_PLUGIN_VALUE:g}; rescale it")
