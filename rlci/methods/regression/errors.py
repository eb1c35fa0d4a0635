"""Standard errors of the coefficients and of their combinations.

It is the mean square of the slowest cosine components of the series, which with few of them is the
equal-weighted cosine estimator of Lazarus, Lewis, Stock and Watson. Each series keeps as many as
its spectrum is flat for, so that independent rows lose nothing.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.special import betainc, chdtri

from rlci.core import delta_method
from rlci.core.targets import Targets
from rlci.methods.regression.families import GAUSSIAN, means_and_variances, skews
from rlci.methods.regression.newton import event_size
from rlci.methods.regression.statistics import Summary, grouping

#: With fewer degrees of freedom than this left, a series is taken to drift.
MIN_DEGREES = 8
#: The levels of the tests for a rise in the spectrum. A false alarm among the many quick components
#: costs a few percent of width, and among the few slow ones can double it.
_QUICK_LEVEL, _SLOW_LEVEL, _QUICK_HALVINGS = 3e-3, 2e-4, 3
#: A rise too small to detect can still matter. At a quarter of the frequency it is a sixteenth.
_MARGIN = 4
_LAG_WINDOWS = 16


class LongRun(NamedTuple):
    """For each series, the `variances` of its sum from its first `counts` of the `components`.

    Attributes:
        degrees: Their degrees of freedom.
        is_dependent: Whether slow components are larger than quick ones, or than independent
            rows would make them.
        drifts: Whether they keep on growing as far as the series shows.
    """

    components: np.ndarray
    counts: np.ndarray
    variances: np.ndarray
    degrees: np.ndarray
    is_dependent: np.ndarray
    drifts: np.ndarray


def long_run(
    series: np.ndarray, influence: np.ndarray, independent: np.ndarray, noise: np.ndarray
) -> LongRun:
    """Judge each row of `series`, whose two or more terms are sums over stretches of rows.

    Args:
        series: The terms.
        influence: How much the rows of each of some equal windows bear on each series.
        independent: The variance of each sum if the rows are independent, which is also the least.
        noise: Roughly what white noise in the terms adds to it.
    """
    terms = series.shape[1]
    components = fft.dct(series, norm="ortho")[:, 1:] * terms**0.5
    energies = np.cumsum(components**2, axis=1)
    starts = np.unique(np.arange(_LAG_WINDOWS) * terms // _LAG_WINDOWS)
    # A series that is active for only a share of the time has only that share of its freedom.
    share = np.minimum(_evenness(np.add.reduceat(series**2, starts, axis=1)), _evenness(influence))
    bands = (terms - 1) >> np.arange((terms - 1).bit_length())
    first_flat = _first_flat(energies[:, bands - 1], share[:, None] * bands)
    wanted = np.where(first_flat > 0, bands[first_flat] // _MARGIN, terms - 1)
    # A second rise rules out a false alarm, so a wider margin then costs independent rows nothing.
    counts = (
        np.maximum(np.where(first_flat > 1, wanted // 2, wanted), np.ceil(MIN_DEGREES / share))
        .clip(max=terms - 1)
        .astype(int)
    )
    variances = energies[np.arange(len(series)), counts - 1] / counts
    variances, degrees = variances - np.minimum(noise, variances / 3), share * counts
    # Dependence that ends within a stretch leaves the spectrum flat, and lifts it as a whole.
    is_lifted = variances * degrees > independent * chdtri(degrees, _QUICK_LEVEL)
    is_dependent = (first_flat > 0) | is_lifted
    variances *= degrees / np.maximum(degrees - 1, degrees / 2)  # the fit itself took one
    return LongRun(
        components,
        counts,
        np.where(is_dependent, np.maximum(variances, independent), independent),
        np.where(is_dependent, degrees, np.inf),
        is_dependent,
        is_dependent & (wanted * share < MIN_DEGREES),
    )


def _evenness(energies: np.ndarray) -> np.ndarray:
    """The share of its windows that each row's energy is spread over."""
    energies = energies + 1e-100
    return energies.mean(axis=1) ** 2 / (energies**2).mean(axis=1)


def _first_flat(energies: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Of bands that halve in turn, the first in which no later one holds too much of the energy."""
    count = energies.shape[1]
    levels = np.where(np.arange(count) <= _QUICK_HALVINGS, _QUICK_LEVEL, _SLOW_LEVEL)
    first, rising = np.zeros(len(energies), int), np.arange(len(energies))
    for band in range(count - 1):
        whole, part = energies[rising, band, None] + 1e-300, energies[rising, band + 1 :]
        inside = degrees[rising, band + 1 :]
        chances = betainc((degrees[rising, band, None] - inside) / 2, inside / 2, 1 - part / whole)
        rising = rising[(chances < levels[band + 1 :]).any(axis=1)]
        if not len(rising):
            break
        first[rising] += 1
    return first


#: The usual rule of ten events for a coefficient, and the same for rows and degrees of freedom.
MIN_COUNT = 10
#: A bias of this many standard errors takes 95% to 93.7%.
MAX_BIAS = 1 / 3
#: The sample is too small if it moves an estimate by this many standard errors, which keeps
#: a tenth of one four deviations away, or adds this share to a variance.
MAX_SAMPLING_ERROR, MAX_SAMPLING_NOISE = 0.025, 0.1
#: Windows to find a burst of influence in, with rows enough in each for chance to even out.
_WINDOWS, _ROWS_PER_WINDOW = 256, 32


class Errors(NamedTuple):
    """Standard errors, infinite where the rows determine nothing, and what speaks against them.

    Attributes:
        is_sparse: Too few rows or events bear on the value for a normal law.
        is_dependent, drifts: As in `LongRun`.
        sampling: The error from holding only some rows, in standard errors of the batch fit.
        roughness: How much holding only some rows matters; 1 is the most that is allowed.
    """

    scales: np.ndarray
    degrees: np.ndarray
    is_sparse: np.ndarray
    is_dependent: np.ndarray
    drifts: np.ndarray
    sampling: np.ndarray
    roughness: np.ndarray
    spectrum: LongRun | None


class Sandwich:
    """The fit to a summary as it stands, with robust errors for any combination.

    Attributes:
        coefficients: The estimate, for the columns as the user gave them.
    """

    def __init__(self, summary: Summary, tolerance: float = 1e-6, most: int | None = None) -> None:
        self._summary = summary
        self.fit, centre = summary.fit(tolerance, most)
        self.rows, self.order = summary.count, summary.present_order()
        self._uncentre = np.eye(len(self.fit.coefficients))
        if summary.intercept:
            self._uncentre[0, 1:] = -centre
        self.coefficients = self._uncentre @ self.fit.coefficients

    def errors(self, weights: np.ndarray) -> Errors:
        """Those of `weights @ coefficients`."""
        held, each = self.fit.held, self._each_row
        directions, unit = self._directions(weights)
        along = held.rows @ directions.T
        squares = along * along
        seconds = held.weights * np.array(
            [
                each.squares - held.residuals**2,
                each.squares,
                (held.weights - 1) * each.missed**2,
                (held.weights - 1) * (each.residuals - held.residuals) ** 2,
                each.variances,
                each.variances * each.is_still,
            ]
        )
        added, sampled, sampling, noise, information, still = seconds @ squares
        summed = ((directions @ self.fit.sums.meat) * directions).sum(axis=1)
        # The sample mends the sums, but never to far below what it shows by itself.
        independent = np.maximum(summed + added, sampled / 2)
        fourths = held.weights * np.array([each.variances**2, each.variances, each.squares**2])
        with np.errstate(all="ignore"):
            rows, events, degrees = np.array([information, information, sampled]) ** 2 / (
                fourths @ (squares * squares)
            )
            # Satterthwaite's rule, which for normal errors gives `rows` both ways.
            degrees = np.fmin(rows, 3 * degrees)
            events = np.inf if self._summary.family == GAUSSIAN else events / event_size(held)
            # A value that never moved is not a certain one.
            is_known = (independent > 0) & (still < information / 2) & (events > 0.1) & (rows > 1.5)
            is_known &= ~self.fit.curvature.undetermined(weights @ self._uncentre)
            bias = abs((held.weights * each.skews * each.leverages) @ along) / 2 * each.dispersion
            is_sparse = ~(np.fmin(degrees, events) >= MIN_COUNT)
            is_sparse |= bias > MAX_BIAS * np.sqrt(independent)

            variances, is_dependent = independent, np.zeros(len(weights), bool)
            drifts = is_dependent
            spectrum = None
            # Sorting by the response makes the scores drift, and hides what dependence there was.
            if self.rows > 1 and not self.order.is_sorted:
                series, influence = directions @ self._scores.T, (self._windows @ squares).T
                spectrum = long_run(series, influence, independent, noise)
                variances, degrees = spectrum.variances, np.fmin(degrees, spectrum.degrees)
                is_dependent = spectrum.is_dependent & is_known
                drifts = is_dependent & spectrum.drifts
            relative = np.where(is_known, np.sqrt(sampling / independent), 0)
            noise = np.where(is_known & (spectrum is not None), noise / variances, 0)
        return Errors(
            np.where(is_known, unit * np.sqrt(variances + sampling), np.inf),
            np.where(is_known, np.fmax(degrees, 1), 1),
            is_sparse | ~is_known,
            is_dependent,
            drifts,
            relative,
            np.maximum(noise / MAX_SAMPLING_NOISE, relative / MAX_SAMPLING_ERROR),
            spectrum,
        )

    def covariance(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """That of `weights @ coefficients`, all determined, and its degrees of freedom."""
        held, each, errors = self.fit.held, self._each_row, self.errors(weights)
        directions, unit = self._directions(weights)
        along = held.rows @ directions.T
        sampling = along.T * (held.weights * (held.weights - 1) * each.missed**2) @ along
        if errors.is_dependent.any() and (spectrum := errors.spectrum):
            slow = spectrum.components[:, : spectrum.counts.min()]
            covariance = slow @ slow.T / slow.shape[1]
            degrees = min(spectrum.degrees.min(), np.median(errors.degrees))
        else:
            covariance = along.T * (held.weights * (each.squares - held.residuals**2)) @ along
            covariance += directions @ self.fit.sums.meat @ directions.T
            degrees = np.median(errors.degrees)
        return (covariance + sampling) * unit * unit[:, None], float(degrees)

    def _directions(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What turns a score into each combination's error, in a unit that suits its powers."""
        root = self.fit.curvature.known_root
        whitened = weights @ self._uncentre @ root
        unit = np.linalg.norm(whitened, axis=1)
        return whitened @ root.T / np.where(unit > 0, unit, 1)[:, None], unit

    @cached_property
    def _windows(self) -> sparse.csc_array:
        """Sums the held rows' information over equal windows of the stream."""
        held = self.fit.held
        count = min(_WINDOWS, 1 + len(held.rows) // _ROWS_PER_WINDOW)
        information = held.weights * self._each_row.variances
        return grouping(information, held.positions * count // self.rows, count)

    @cached_property
    def _scores(self) -> np.ndarray:
        return self._summary.scores_over_time(self.fit, self._each_row.residuals)

    @cached_property
    def _each_row(self) -> "_EachRow":
        family, held = self._summary.family, self.fit.held
        predictors = held.rows @ self.fit.coefficients
        means, variances = means_and_variances(family, predictors)
        residuals, whitened = held.responses - means, held.rows @ self.fit.curvature.known_root
        leverages = variances * np.einsum("ij,ij->i", whitened, whitened)
        rounding = max(1e-14 * abs(held.responses).max(), 1e-8 * abs(residuals).mean())
        return _EachRow(
            residuals,
            # A row draws the fit towards itself, which shrinks its residual (HC2).
            residuals**2 / np.maximum(1 - leverages, 0.01),
            residuals - held.summed_residuals(predictors) - self.fit.explained,
            variances,
            leverages,
            skews(family, means),
            abs(residuals) <= rounding,
            float(held.weights @ residuals**2 / max(held.weights @ variances, 1e-100)),
        )


class _EachRow(NamedTuple):
    """The held rows at the fit. `missed` is the part of a residual that the sums lack."""

    residuals: np.ndarray
    squares: np.ndarray
    missed: np.ndarray
    variances: np.ndarray
    leverages: np.ndarray
    skews: np.ndarray
    is_still: np.ndarray
    dispersion: float


_PLAUSIBLE_FITS = 32


def tangents(targets: Targets, sandwich: Sandwich) -> tuple[np.ndarray, np.ndarray]:
    """Each target's weights, and whether it bends too much for them to stand in for it."""
    weights, is_bent = targets.matrix.toarray(), np.zeros(targets.count, bool)
    if not (rows := list(targets.function_rows)):
        return weights, is_bent
    values, axes = sandwich.coefficients, np.eye(targets.layout.size)
    scales = sandwich.errors(axes).scales
    is_known = np.isfinite(scales)
    steps = np.maximum(1e-5 * np.where(is_known, scales, 1), 1e-8 * abs(values))
    gradients = delta_method.gradients(targets, values, steps)
    weights[rows] = gradients
    if is_known.any():
        spread = np.outer(scales[is_known], scales[is_known])
        correlation = sandwich.covariance(axes[is_known])[0] / spread
        errors = np.random.default_rng(0).multivariate_normal(
            np.zeros(len(spread)), correlation, _PLAUSIBLE_FITS, check_valid="ignore"
        )
        errors = errors * scales[is_known] @ axes[is_known]
        is_bent[rows] = delta_method.is_nonlinear(targets, values, errors, gradients)
    return weights, is_bent
