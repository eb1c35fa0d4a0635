"""The regression's answers: intervals with their statuses and notes, a check, and a joint test.

A target is a quantity that the user wants an interval for: a coefficient, a linear combination of
coefficients, or a smooth function of them.
"""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, stdtrit

from rlci.core import delta_method
from rlci.core.notes import Note
from rlci.core.protocol import FAILED, NOT_TESTED, PASSED, Check, Evidence, Question, Subject, View
from rlci.core.quantiles import anytime_quantile
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, UNSETTLED, UNVERIFIED, Interval, JointTest
from rlci.core.targets import Targets
from rlci.methods.hotelling import check_null, hotelling_test
from rlci.methods.regression.sandwich import Sandwich
from rlci.methods.regression.stream import RegressionRows, StreamStatistics

PLUGIN = "plugin"
QUANTITY = "the population's coefficients"
#: A note reports the error from holding only some rows, once it is this many standard errors.
_NOTED_SAMPLING = 0.1
#: Draws of the estimate's error, over which a function target must be nearly linear.
_ERROR_DRAWS = 32

_UNDETERMINED = Note(
    "The rows do not determine the values with infinite bounds: a column is constant or collinear, "
    "or predicts its responses perfectly.",
    SPARSE,
    "Drop or merge such columns, or add rows.",
)
_DEPENDENT = Note("Neighbouring rows depend on each other, and the intervals allow for that.")
_DRIFT = Note(
    "The fit changes along the rows, or they depend on each other over much of their length.",
    UNSETTLED,
    "If the rows are independent but sorted or grouped, use fit(X, y, shuffle=True).",
)
_SORTED = Note(
    "The rows are sorted by y, which hides any dependence, so they are taken as independent."
)
_ALIKE = Note(
    "Neighbouring rows are alike in X too, so they may not be independent.",
    UNVERIFIED,
    "For a time series, keep its order and model its changes. For independent rows, use "
    "fit(X, y, shuffle=True).",
)
_NO_CONVERGENCE = Note(
    "The fit did not converge.", UNSETTLED, "Rescale the columns, or remove extreme rows."
)


def _sampling_note(standard_errors: float) -> Note:
    return Note(
        f"Early rows were unlike later ones, so the estimates may be {standard_errors:.1f} "
        "standard errors from the batch fit, and the intervals allow for that.",
        remedy="Shuffle the stream, or pass all rows to fit at once.",
    )


def _is_about_coefficients(question: Question) -> bool:
    is_own = question.subject is Subject.TARGETS and question.policy is None
    return is_own and question.method in (None, PLUGIN)


@dataclass(frozen=True, eq=False)
class TargetEstimates(View, kind="regression_reading"):
    """Estimates and standard errors, before a level is chosen. The history keeps these.

    Attributes:
        rows: The number of rows that were fitted.
        estimate: One estimate per target.
        scales: Their standard errors.
        degrees: The degrees of freedom of those.
        status: One status per target.
        notes: The notes of the result.
        sampling_load: The largest `StandardErrors.sampling_load` of any target.
    """

    rows: int
    estimate: np.ndarray
    scales: np.ndarray
    degrees: np.ndarray
    status: np.ndarray
    notes: tuple[str, ...]
    sampling_load: float

    @property
    def nbytes(self) -> int:
        """The size of its arrays."""
        return 3 * self.estimate.nbytes + self.status.nbytes

    def answers(self, question: Question) -> bool:
        """Whether `question` is about the coefficients, which are all that a regression knows."""
        return _is_about_coefficients(question)

    def interval(self, question: Question) -> Interval:
        """Flat intervals for the run's own targets, or for some of them."""
        targets, own = question.targets, question.run.targets
        if targets is own:
            return self.at_level(question)
        places = {} if own.entries is None else {e: n for n, e in enumerate(own.entries.tolist())}
        if targets.entries is None or not places.keys() >= set(targets.entries.tolist()):
            raise ValueError(
                "the history holds only the targets named at the start; name this one in the "
                "GLM's `targets` and fit again"
            )
        chosen = [places[entry] for entry in targets.entries.tolist()]
        names = ("estimate", "scales", "degrees", "status")
        part = dataclasses.replace(self, **{name: getattr(self, name)[chosen] for name in names})
        return part.at_level(question)

    def at_level(self, question: Question) -> Interval:
        """Student's intervals for all these estimates, at the confidence that `question` asks."""
        is_finite, alpha = np.isfinite(self.scales), 1 - question.level
        if question.simultaneous:
            alpha /= max(1, is_finite.sum())
        tail = alpha / 2
        if question.progress is not None:
            tail = max(ndtr(-anytime_quantile(1 - alpha, question.progress)), 1e-100)
        half_width = -stdtrit(self.degrees, tail) * self.scales
        centre = np.where(is_finite, self.estimate, 0.0)
        return Interval(
            self.estimate,
            centre - half_width,
            centre + half_width,
            self.status,
            question.level,
            PLUGIN,
            self.rows,
            notes=self.notes,
            half_width=half_width,
            quantity=QUANTITY,
        )


class FittedView(View):
    """The fit to the rows so far, which can be asked about any targets.

    Args:
        statistics: What is kept of the rows.
        tolerance: Newton's method stops once a step moves no linear predictor by this much.
        max_rows: Use at most this many rows of the sample.

    Attributes:
        coefficients: The estimate, for the columns as the user gave them.
    """

    def __init__(
        self, statistics: StreamStatistics, tolerance: float = 1e-6, max_rows: int | None = None
    ) -> None:
        self._statistics, (self._fit, centre) = statistics, statistics.fit(tolerance, max_rows)
        self._uncentre = np.eye(len(self._fit.coefficients))
        if statistics.intercept:
            self._uncentre[0, 1:] = -centre
        self.coefficients = self._uncentre @ self._fit.coefficients

    @cached_property
    def sandwich(self) -> Sandwich:
        """The standard errors, which a prediction does not need."""
        return Sandwich(self._statistics, self._fit, self._uncentre)

    @property
    def nbytes(self) -> int:
        """The size of the rows held."""
        return self._fit.held.rows.nbytes

    def answers(self, question: Question) -> bool:
        """Whether `question` is about the coefficients, which are all that a regression knows."""
        return _is_about_coefficients(question)

    def interval(self, question: Question) -> Interval:
        """Flat intervals for any targets."""
        return self.read(question.targets).at_level(question)

    def read(self, targets: Targets) -> TargetEstimates:
        """The estimates of any `targets`."""
        sandwich, rows = self.sandwich, self._statistics.count
        weights, is_nonlinear = self._linearized(targets)
        errors, order = sandwich.errors(weights), sandwich.order
        is_alike = order.is_sorted and order.has_alike_neighbours(rows)
        has_failed = not self._fit.has_converged
        status = np.select(
            [errors.is_sparse | is_nonlinear, errors.drifts | has_failed],
            [SPARSE, UNSETTLED],
            UNVERIFIED if is_alike else OK,
        )
        notes = {
            _UNDETERMINED: np.isinf(errors.scales).any(),
            _DEPENDENT: errors.is_dependent.any() and not errors.drifts.any(),
            _DRIFT: errors.drifts.any(),
            _SORTED: order.is_sorted,
            _ALIKE: is_alike,
            _sampling_note(errors.sampling.max()): errors.sampling.max() > _NOTED_SAMPLING,
            _NO_CONVERGENCE: has_failed,
        }
        return TargetEstimates(
            rows,
            targets.evaluate(self.coefficients.copy()),
            np.where(has_failed, np.inf, errors.scales),
            errors.degrees,
            status.astype(STATUS_DTYPE),
            tuple(note for note, applies in notes.items() if applies),
            np.inf if has_failed else float(errors.sampling_load.max()),
        )

    def checks(self, question: Question, views: Sequence[View]) -> list[Check]:
        """The test that the same coefficients fit the early and the late rows."""
        errors = self.sandwich.errors(self._linearized(question.targets)[0])
        detail: str
        if self.sandwich.order.is_sorted:
            result, detail = NOT_TESTED, _SORTED
        elif errors.drifts.any():
            result, detail = FAILED, _DRIFT
        elif errors.is_sparse.all():
            result, detail = NOT_TESTED, "There are too few rows."
        else:
            result = PASSED
            detail = _DEPENDENT if errors.is_dependent.any() else "The rows look independent."
        return [Check("a steady fit", result, np.nan, detail)]

    def joint_test(self, question: Question, null: ArrayLike, status: np.ndarray) -> JointTest:
        """Wald's test that all targets equal `null`, with Hotelling's T-squared distribution."""
        targets = question.targets
        estimates, count = self.read(targets), targets.count
        null = check_null(null, count)
        if not np.isfinite(estimates.scales).all():
            raise ValueError("the rows do not determine every target; drop those that they do not")
        covariance, degrees = self.sandwich.covariance(self._linearized(targets)[0])
        correlation = covariance / estimates.scales / estimates.scales[:, None]
        if degrees < count:
            raise ValueError(f"too little data for a joint test of {count} targets; name fewer")
        errors = (estimates.estimate - null) / estimates.scales
        return hotelling_test(errors, correlation, int(degrees), status)

    def _linearized(self, targets: Targets) -> tuple[np.ndarray, np.ndarray]:
        """Each target's weights on the coefficients, and whether it is too nonlinear for them.

        The weights of a function target are its gradient, as in the delta method.
        """
        weights, is_nonlinear = targets.matrix.toarray(), np.zeros(targets.count, bool)
        if not (rows := list(targets.function_rows)):
            return weights, is_nonlinear
        values, axes = self.coefficients, np.eye(targets.layout.size)
        scales = self.sandwich.errors(axes).scales
        is_known = np.isfinite(scales)
        steps = np.maximum(1e-5 * np.where(is_known, scales, 1), 1e-8 * abs(values))
        weights[rows] = gradients = delta_method.gradients(targets, values, steps)
        if is_known.any():
            products = np.outer(scales[is_known], scales[is_known])
            correlation = self.sandwich.covariance(axes[is_known])[0] / products
            errors = np.random.default_rng(0).multivariate_normal(
                np.zeros(len(products)), correlation, _ERROR_DRAWS, check_valid="ignore"
            )
            errors = errors * scales[is_known] @ axes[is_known]
            is_nonlinear[rows] = delta_method.is_nonlinear(targets, values, errors, gradients)
        return weights, is_nonlinear


#: To save time, a snapshot fits loosely and from only this many held rows per coefficient. It uses
#: them all if the smaller sample's `sampling_load` is above the last number.
_SNAPSHOT_ROWS, _SNAPSHOT_TOLERANCE, _SNAPSHOT_SAMPLING_LOAD = 100, 0.03, 4.0


class RegressionEvidence(Evidence, kind="regression_evidence"):
    """The `statistics` of a GLM's rows, with a history of its `targets`."""

    _saved = ("targets", "statistics")
    _derived = ("_view",)

    def __init__(self, targets: Targets, statistics: StreamStatistics) -> None:
        self.targets, self.statistics = targets, statistics
        self._after_load()

    def _after_load(self) -> None:
        self._view: FittedView | None = None

    @property
    def method(self) -> str:
        """The name of a table's method too: both plug sufficient statistics into a formula."""
        return PLUGIN

    def add(self, data: object, step: int) -> None:
        """Take rows."""
        if isinstance(data, RegressionRows):
            self.statistics.add(data)
            self._view = None
        elif isinstance(data, Targets):  # The same targets, with the functions that a file lacks.
            self.targets = data

    def view(self) -> FittedView:
        """The present fit."""
        self._view = self._view or FittedView(self.statistics)
        return self._view

    def snapshot(self) -> TargetEstimates:
        """The present estimates of the run's own targets, for the history."""
        count, most = self.targets.count, _SNAPSHOT_ROWS * max(self.targets.layout.size, 20)
        # A function target may be missing after loading, or not yet defined at the estimate.
        with suppress(ArithmeticError, ValueError):
            quick = self._read(most)
            return self._read(None) if quick.sampling_load > _SNAPSHOT_SAMPLING_LOAD else quick
        blank = np.full(count, np.nan), np.full(count, np.inf), np.ones(count)
        status = np.full(count, SPARSE, STATUS_DTYPE)
        return TargetEstimates(self.statistics.count, *blank, status, (), 0.0)

    def needs_second_pass(self) -> bool:
        """Whether holding only a sample of the rows noticeably affects any coefficient."""
        if self.statistics.sample is None:
            return False
        return self.view().read(Targets(self.targets.layout)).sampling_load > 1

    def _read(self, max_rows: int | None) -> TargetEstimates:
        return FittedView(self.statistics, _SNAPSHOT_TOLERANCE, max_rows).read(self.targets)
