"""What a regression shows: intervals, their statuses and notes, and the joint test."""

import dataclasses
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import fdtrc, ndtr, stdtrit

from rlci.core.protocol import FAILED, NOT_TESTED, PASSED, Check, Evidence, Question, Subject, View
from rlci.core.quantiles import anytime_quantile
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, UNSETTLED, UNVERIFIED, Interval, JointTest
from rlci.core.targets import Targets
from rlci.methods.regression.errors import Sandwich, tangents
from rlci.methods.regression.statistics import Rows, Summary

PLUGIN = "plugin"
QUANTITY = "the population's coefficients"
#: Beyond this many standard errors the sample, not the data, sets the width.
_NOTED_SAMPLING = 0.1

_UNDETERMINED = (
    "The rows do not determine the values with infinite bounds: a column is constant or collinear, "
    "or predicts its responses perfectly. Drop or merge such columns, or add rows."
)
_DEPENDENT = "Neighbouring rows depend on each other, and the intervals allow for that."
_DRIFT = (
    "The fit changes along the rows, or they depend on each other over much of their length. If "
    "they are independent but sorted or grouped, use fit(X, y, shuffle=True)."
)
_SORTED = "The rows are sorted by y, which hides any dependence, so they are taken as independent."
_ALIKE = (
    "But neighbours are alike in X too. Keep the order of a time series, and model its changes; "
    "for independent rows use fit(X, y, shuffle=True)."
)
_ROUGH = (
    "Early rows were unlike later ones, so the estimates may be {:.1f} standard errors from the "
    "batch fit, and the intervals allow for that. Shuffle the stream, or give fit all rows at once."
)
_LOST = "The search for the fit did not end; rescale the columns, or remove extreme rows."


class RegressionView(View):
    """Intervals for the coefficients, and for combinations and functions of them."""

    @abstractmethod
    def read(self, targets: Targets, own: Targets) -> "Reading":
        """The reading of `targets`, in a run whose `own` targets these may be."""

    def answers(self, question: Question) -> bool:
        """It knows the coefficients and nothing else."""
        is_own = question.subject is Subject.TARGETS and question.policy is None
        return is_own and question.method in (None, PLUGIN)

    def interval(self, question: Question) -> Interval:
        """Flat intervals, by Student's t."""
        reading = self.read(question.targets, question.run.targets)
        is_finite, alpha = np.isfinite(reading.scales), 1 - question.level
        if question.simultaneous:
            alpha /= max(1, is_finite.sum())
        tail = alpha / 2
        if question.progress is not None:
            tail = max(ndtr(-anytime_quantile(1 - alpha, question.progress)), 1e-100)
        half_width = -stdtrit(reading.degrees, tail) * reading.scales
        centre = np.where(is_finite, reading.estimate, 0.0)
        return Interval(
            reading.estimate,
            centre - half_width,
            centre + half_width,
            reading.status,
            question.level,
            PLUGIN,
            reading.rows,
            notes=reading.notes,
            half_width=half_width,
            quantity=QUANTITY,
        )


@dataclass(frozen=True, eq=False)
class Reading(RegressionView, kind="regression_reading"):
    """Some targets before a level is chosen. For the run's own targets it is also a snapshot."""

    rows: int
    estimate: np.ndarray
    scales: np.ndarray
    degrees: np.ndarray
    status: np.ndarray
    notes: tuple[str, ...]
    roughness: float

    @property
    def nbytes(self) -> int:
        """The size of its arrays."""
        return 3 * self.estimate.nbytes + self.status.nbytes

    def read(self, targets: Targets, own: Targets) -> "Reading":
        """Itself, or some of its entries."""
        if targets is own:
            return self
        places = {} if own.entries is None else {e: n for n, e in enumerate(own.entries.tolist())}
        if targets.entries is None or not places.keys() >= set(targets.entries.tolist()):
            raise ValueError(
                "the history holds only the targets named at the start; name this one in the "
                "GLM's `targets` and fit again"
            )
        chosen = [places[entry] for entry in targets.entries.tolist()]
        names = ("estimate", "scales", "degrees", "status")
        return dataclasses.replace(self, **{name: getattr(self, name)[chosen] for name in names})


class PresentView(RegressionView):
    """The fit as it stands, which can be asked about any targets."""

    def __init__(self, sandwich: Sandwich) -> None:
        self.sandwich = sandwich

    @property
    def nbytes(self) -> int:
        """The size of the rows held."""
        return self.sandwich.fit.held.rows.nbytes

    def read(self, targets: Targets, own: Targets) -> Reading:
        """The reading of any `targets`."""
        sandwich = self.sandwich
        weights, is_bent = tangents(targets, sandwich)
        errors, order = sandwich.errors(weights), sandwich.order
        is_alike = order.is_sorted and order.has_alike_neighbours(sandwich.rows)
        is_lost = not sandwich.fit.has_converged
        status = np.select(
            [errors.is_sparse | is_bent, errors.drifts | is_lost],
            [SPARSE, UNSETTLED],
            UNVERIFIED if is_alike else OK,
        )
        notes = {
            _UNDETERMINED: np.isinf(errors.scales).any(),
            _DEPENDENT: errors.is_dependent.any() and not errors.drifts.any(),
            _DRIFT: errors.drifts.any(),
            _SORTED: order.is_sorted,
            _ALIKE: is_alike,
            _ROUGH.format(errors.sampling.max()): errors.sampling.max() > _NOTED_SAMPLING,
            _LOST: is_lost,
        }
        return Reading(
            sandwich.rows,
            targets.evaluate(sandwich.coefficients.copy()),
            np.where(is_lost, np.inf, errors.scales),
            errors.degrees,
            status.astype(STATUS_DTYPE),
            tuple(note for note, applies in notes.items() if applies),
            np.inf if is_lost else float(errors.roughness.max()),
        )

    def checks(self, question: Question, views: Sequence[View]) -> list[Check]:
        """Whether one fit holds along the rows."""
        errors = self.sandwich.errors(tangents(question.targets, self.sandwich)[0])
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

    def joint_test(self, targets: Targets, null: ArrayLike) -> JointTest:
        """Wald's test that all `targets` equal `null`, by Hotelling's law."""
        reading, count = self.read(targets, targets), targets.count
        null = np.asarray(null, dtype=float).ravel()
        if null.size not in (1, count) or not np.isfinite(null).all():
            raise ValueError(f"null must be one finite number or {count} of them, got {null}")
        if not np.isfinite(reading.scales).all():
            raise ValueError("the rows do not determine every target; drop those that they do not")
        covariance, degrees = self.sandwich.covariance(tangents(targets, self.sandwich)[0])
        correlation = covariance / reading.scales / reading.scales[:, None]
        if degrees < count:
            raise ValueError(f"too little data for a joint test of {count} targets; name fewer")
        if np.linalg.eigvalsh(correlation)[0] < 1e-13:
            raise ValueError("the targets move in lockstep; drop those that the others determine")
        error, spare = (reading.estimate - null) / reading.scales, int(degrees) - count + 1
        statistic = (
            float(error @ np.linalg.solve(correlation, error)) * spare / int(degrees) / count
        )
        status = next((str(status) for status in reading.status if status != OK), OK)
        return JointTest(statistic, (count, spare), float(fdtrc(count, spare, statistic)), status)


#: Time and memory grow with the square of the columns, and the rows held for each one shrink.
MAX_COLUMNS = 500
#: A snapshot first tries this many of the held rows for each coefficient, and a looser fit.
_SNAPSHOT_ROWS, _SNAPSHOT_TOLERANCE, _SNAPSHOT_ROUGHNESS = 100, 0.03, 4.0


class RegressionEvidence(Evidence, kind="regression_evidence"):
    """A `summary` of `Rows`, whose history follows `targets`. Only a GLM can open it."""

    _saved = ("targets", "summary")

    def __init__(self, targets: Targets, summary: Summary) -> None:
        self.targets, self.summary = targets, summary
        self._after_load()

    def _after_load(self) -> None:
        self._view: PresentView | None = None

    @property
    def method(self) -> str:
        """The name that it shares with the other estimate from sufficient statistics."""
        return PLUGIN

    def add(self, data: object, step: int) -> None:
        """Take rows."""
        if isinstance(data, Rows):
            self.summary.add(data)
            self._view = None
        elif isinstance(data, Targets):  # the same ones, with the functions that a file lacks
            self.targets = data

    def view(self) -> PresentView:
        """The present fit."""
        self._view = self._view or PresentView(Sandwich(self.summary))
        return self._view

    def snapshot(self) -> Reading:
        """The reading of the run's own targets."""
        count = self.targets.count
        try:
            reading = self._read(_SNAPSHOT_ROWS * max(self.targets.layout.size, 20))
            return self._read(None) if reading.roughness > _SNAPSHOT_ROUGHNESS else reading
        except (ArithmeticError, ValueError):  # a function that is missing, or undefined as yet
            blank = np.full(count, np.nan), np.full(count, np.inf), np.ones(count)
            return Reading(
                self.summary.count, *blank, np.full(count, SPARSE, STATUS_DTYPE), (), 0.0
            )

    def is_rough(self) -> bool:
        """Whether holding only some of the rows matters to any coefficient."""
        if self.summary.sample is None:
            return False
        whole = Targets(self.targets.layout)
        return self.view().read(whole, whole).roughness > 1

    def _read(self, most: int | None) -> Reading:
        view = PresentView(Sandwich(self.summary, _SNAPSHOT_TOLERANCE, most))
        return view.read(self.targets, self.targets)
