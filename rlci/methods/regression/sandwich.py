"""Robust standard errors of a GLM's coefficients, and of their linear combinations.

For independent rows the variance is the sandwich estimator with the HC2 correction. Where the
scores of neighbouring rows turn out to be correlated, it is their long-run variance instead.
The "held" rows are those that are kept whole: all of them in a short stream, and a weighted sample
of a long one. docs/methods/regression.md describes the method.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.special import betainc, chdtri

from rlci.methods.regression.fit import (
    GAUSSIAN,
    RegressionFit,
    event_size,
    means_and_variances,
    skews,
)
from rlci.methods.regression.stream import StreamStatistics, grouping

#: A series whose spectrum is flat over fewer degrees of freedom than this is taken to drift.
MIN_DEGREES = 8
#: The levels of the tests for a spectrum that rises towards low frequencies. A false alarm in the
#: first `_WIDE_BANDS` halvings costs a few percent of width, and in a narrower band can double it.
_WIDE_BAND_LEVEL, _NARROW_BAND_LEVEL, _WIDE_BANDS = 3e-3, 2e-4, 3
#: A rise that is too small to detect still biases the variance, so the band that is used is this
#: many times narrower than the one that passed. The bias falls with the square of this.
_MARGIN = 4
#: The number of windows over which a series' energy is checked for bursts.
_ENERGY_WINDOWS = 16


class LongRunVariance(NamedTuple):
    """The variance of the sum of each of some series, allowing for serial dependence.

    Attributes:
        components: Each series' cosine components, from the lowest frequency up.
        counts: How many of them the variance was taken from.
        variances: The variance of each sum.
        degrees: Its degrees of freedom; infinite where no dependence was found.
        is_dependent: Whether the series was found to be serially dependent.
        drifts: Whether its spectrum still rises at the lowest frequencies that the data show.
    """

    components: np.ndarray
    counts: np.ndarray
    variances: np.ndarray
    degrees: np.ndarray
    is_dependent: np.ndarray
    drifts: np.ndarray


def long_run_variance(
    series: np.ndarray, influence: np.ndarray, independent: np.ndarray, noise: np.ndarray
) -> LongRunVariance:
    """The equal-weighted cosine estimator (Lazarus, Lewis, Stock and Watson), with a tested band.

    It is the mean square of a series' lowest-frequency cosine components. Each series uses as many
    as its spectrum is flat for, and keeps the `independent` variance if it shows no dependence.

    Args:
        series: One row per series. Each of its two or more terms sums a segment of the stream.
        influence: For each series, how much the data in each of some equal windows bear on it.
        independent: The variance of each sum if the data are independent.
        noise: About how much the sampling of rows, which is white noise, adds to each variance.
    """
    terms = series.shape[1]
    components = fft.dct(series, norm="ortho")[:, 1:] * terms**0.5
    energies = np.cumsum(components**2, axis=1)
    starts = np.unique(np.arange(_ENERGY_WINDOWS) * terms // _ENERGY_WINDOWS)
    # A series that is active for only a share of the time has only that share of its freedom.
    share = np.minimum(_evenness(np.add.reduceat(series**2, starts, axis=1)), _evenness(influence))
    bands = (terms - 1) >> np.arange((terms - 1).bit_length())
    halvings = _halvings_until_flat(energies[:, bands - 1], share[:, None] * bands)
    flat = np.where(halvings > 0, bands[halvings] // _MARGIN, terms - 1)
    # A second rise rules out a false alarm, so a wider margin then costs independent rows nothing.
    counts = np.where(halvings > 1, flat // 2, flat)
    counts = np.maximum(counts, np.ceil(MIN_DEGREES / share)).clip(max=terms - 1).astype(int)
    variances = energies[np.arange(len(series)), counts - 1] / counts
    variances, degrees = variances - np.minimum(noise, variances / 3), share * counts
    # Dependence that ends within a segment leaves the spectrum flat, but raises it as a whole.
    is_raised = variances * degrees > independent * chdtri(degrees, _WIDE_BAND_LEVEL)
    is_dependent = (halvings > 0) | is_raised
    variances *= degrees / np.maximum(degrees - 1, degrees / 2)  # Fitting used one degree.
    return LongRunVariance(
        components,
        counts,
        np.where(is_dependent, variances, independent),
        np.where(is_dependent, degrees, np.inf),
        is_dependent,
        is_dependent & (flat * share < MIN_DEGREES),
    )


def _evenness(energies: np.ndarray) -> np.ndarray:
    """For each row of `energies`, the effective share of its windows that the energy fills."""
    energies = energies + 1e-100
    return energies.mean(axis=1) ** 2 / (energies**2).mean(axis=1)


def _halvings_until_flat(energies: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """How often each series' band of frequencies must be halved before its spectrum is flat.

    Column k of the arguments describes the lowest 1 / 2**k of the frequencies. A band is flat if
    no narrower one holds more of its energy than the beta distribution for white noise allows.
    """
    count = energies.shape[1]
    levels = np.where(np.arange(count) <= _WIDE_BANDS, _WIDE_BAND_LEVEL, _NARROW_BAND_LEVEL)
    halvings, rising = np.zeros(len(energies), int), np.arange(len(energies))
    for band in range(count - 1):
        whole, part = energies[rising, band, None] + 1e-300, energies[rising, band + 1 :]
        inside = degrees[rising, band + 1 :]
        p_values = betainc((degrees[rising, band, None] - inside) / 2, inside / 2, 1 - part / whole)
        rising = rising[(p_values < levels[band + 1 :]).any(axis=1)]
        if not len(rising):
            break
        halvings[rising] += 1
    return halvings


#: The usual rule of ten events per coefficient, which is applied to degrees of freedom too.
MIN_COUNT = 10
#: A bias of this many standard errors lowers a coverage of 95% to 93.7%.
MAX_BIAS = 1 / 3
#: The sample of rows is too small if its error in an estimate is this many standard errors. A
#: distance of 0.1 standard errors from the batch fit is then still a four-sigma event.
MAX_SAMPLING_ERROR = 0.025
#: It is also too small if it adds this share to a long-run variance.
MAX_SAMPLING_NOISE = 0.1
#: A target's influence is compared between at most this many windows, of at least this many rows.
_WINDOWS, _ROWS_PER_WINDOW = 256, 32


class StandardErrors(NamedTuple):
    """The standard errors of some linear combinations, and the reasons not to trust them.

    Attributes:
        scales: The standard errors; infinite where the rows do not determine the value.
        degrees: Their degrees of freedom, for Student's t.
        is_sparse: Whether too few rows or events bear on the value for a normal approximation.
        is_dependent: As in `LongRunVariance`.
        drifts: As in `LongRunVariance`.
        sampling: The error from holding only some rows, in standard errors of the batch fit.
        sampling_load: The effect of holding only some rows, as a multiple of what is acceptable.
        long_run: The analysis of dependence, or None if the rows' order does not allow one.
    """

    scales: np.ndarray
    degrees: np.ndarray
    is_sparse: np.ndarray
    is_dependent: np.ndarray
    drifts: np.ndarray
    sampling: np.ndarray
    sampling_load: np.ndarray
    long_run: LongRunVariance | None


class Sandwich:
    """Robust standard errors for any linear combination of the coefficients of a `fit`.

    Args:
        statistics: What is kept of the rows.
        fit: Their fit, to the centred columns.
        uncentre: The matrix that turns its coefficients into those of the user's columns.
    """

    def __init__(
        self, statistics: StreamStatistics, fit: RegressionFit, uncentre: np.ndarray
    ) -> None:
        self._statistics, self._fit, self._uncentre = statistics, fit, uncentre
        self.order, held = statistics.present_order(), fit.held
        predictors, whitened = held.rows @ fit.coefficients, held.rows @ fit.inverse.known_root
        means, self._variances = means_and_variances(statistics.family, predictors)
        self._residuals = residuals = held.responses - means
        leverages = self._variances * np.einsum("ij,ij->i", whitened, whitened)
        self._hc2_squares = residuals**2 / np.maximum(1 - leverages, 0.01)
        # This is the part of each residual that the linearized sums miss.
        self._remainders = residuals - held.summed_residuals(predictors) - fit.explained
        rounding = max(1e-14 * abs(held.responses).max(), 1e-8 * abs(residuals).mean())
        self._is_exact = abs(residuals) <= rounding
        # To first order, a combination's bias is the sum of these times the rows' effects on it.
        dispersion = held.weights @ residuals**2 / max(held.weights @ self._variances, 1e-100)
        self._biases = held.weights * skews(statistics.family, means) * leverages * dispersion / 2

    def errors(self, weights: np.ndarray) -> StandardErrors:
        """The standard errors of `weights @ coefficients`."""
        held = self._fit.held
        directions, unit = self._directions(weights)
        # A held row moves each combination by its residual times its effect.
        effects = held.rows @ directions.T
        squares = effects * effects
        summed = ((directions @ self._fit.sums.meat) * directions).sum(axis=1)
        by_row = [
            self._hc2_squares - held.residuals**2,
            self._hc2_squares,
            (held.weights - 1) * self._remainders**2,
            (held.weights - 1) * (self._residuals - held.residuals) ** 2,
        ]
        # These are the change from the summed squares to HC2's, HC2 from the held rows alone, and
        # what sampling the rows adds to the variance of the estimate and of the scores over time.
        correction, sampled, sampling, noise = (held.weights * np.array(by_row)) @ squares
        # The correction is itself an estimate, and must not cancel nearly all of the variance.
        independent = np.maximum(summed + correction, sampled / 2)
        with np.errstate(all="ignore"):
            degrees, events, is_known = self._effective_counts(squares, sampled)
            is_known &= independent > 0
            is_known &= ~self._fit.inverse.undetermined(weights @ self._uncentre)
            bias = abs(self._biases @ effects)
            is_sparse = ~(np.fmin(degrees, events) >= MIN_COUNT)
            is_sparse |= bias > MAX_BIAS * np.sqrt(independent)

            variances, long_run = independent, None
            is_dependent = drifts = np.zeros(len(weights), bool)
            # Sorting by the response makes the scores drift, and hides what dependence there was.
            if self._statistics.count > 1 and not self.order.is_sorted:
                series, influence = directions @ self._scores.T, (self._windows @ squares).T
                long_run = long_run_variance(series, influence, independent, noise)
                variances, degrees = long_run.variances, np.fmin(degrees, long_run.degrees)
                is_dependent = long_run.is_dependent & is_known
                drifts = is_dependent & long_run.drifts
            relative = np.where(is_known, np.sqrt(sampling / independent), 0)
            noise = np.where(is_known & (long_run is not None), noise / variances, 0)
        return StandardErrors(
            np.where(is_known, unit * np.sqrt(variances + sampling), np.inf),
            np.where(is_known, np.fmax(degrees, 1), 1),
            is_sparse | ~is_known,
            is_dependent,
            drifts,
            relative,
            np.maximum(noise / MAX_SAMPLING_NOISE, relative / MAX_SAMPLING_ERROR),
            long_run,
        )

    def covariance(self, weights: np.ndarray) -> tuple[np.ndarray, float]:
        """The covariance matrix of `weights @ coefficients`, and its degrees of freedom.

        The rows must determine every one of the combinations.
        """
        held, errors = self._fit.held, self.errors(weights)
        directions, unit = self._directions(weights)
        effects = held.rows @ directions.T
        sampling = effects.T * (held.weights * (held.weights - 1) * self._remainders**2) @ effects
        if errors.is_dependent.any() and (long_run := errors.long_run):
            slow = long_run.components[:, : long_run.counts.min()]
            covariance = slow @ slow.T / slow.shape[1]
            degrees = min(long_run.degrees.min(), np.median(errors.degrees))
        else:
            correction = effects.T * (held.weights * (self._hc2_squares - held.residuals**2))
            covariance = correction @ effects + directions @ self._fit.sums.meat @ directions.T
            degrees = np.median(errors.degrees)
        return (covariance + sampling) * unit * unit[:, None], float(degrees)

    def _effective_counts(
        self, squares: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each combination's degrees of freedom, its events, and whether the rows determine it.

        An effective count is Kish's: `sum(c)**2 / sum(c**2)` over the rows' contributions c.

        Args:
            squares: The squared effect of each held row on each combination.
            variance: The variance of each combination, from the held rows alone.
        """
        held = self._fit.held
        variances = held.weights * self._variances
        information, from_exact_rows = np.array([variances, variances * self._is_exact]) @ squares
        fourths = np.array([self._variances**2, self._variances, self._hc2_squares**2])
        totals = np.array([information, information, variance])
        rows, events, residuals = totals**2 / ((held.weights * fourths) @ (squares * squares))
        # Satterthwaite's rule by the design and by the residuals, which agree for normal errors.
        degrees = np.fmin(rows, 3 * residuals)
        if self._statistics.family == GAUSSIAN:
            events = np.full(len(rows), np.inf)
        else:
            events /= event_size(held)
        # Residuals of zero say nothing about the noise. A single row is always fitted exactly, and
        # a coefficient that separates the responses runs off to where it has no events left.
        is_known = (from_exact_rows < information / 2) & (rows > 1.5) & (events > 0.1)
        return degrees, events, is_known

    def _directions(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The vectors that turn a score into each combination's error, and that error's unit.

        The unit is the model-based standard error, which keeps fourth powers within range.
        """
        root = self._fit.inverse.known_root
        whitened = weights @ self._uncentre @ root
        unit = np.linalg.norm(whitened, axis=1)
        return whitened @ root.T / np.where(unit > 0, unit, 1)[:, None], unit

    @cached_property
    def _windows(self) -> sparse.csc_array:
        """The matrix that sums the held rows' information over equal windows of the stream."""
        held = self._fit.held
        count = min(_WINDOWS, 1 + len(held.rows) // _ROWS_PER_WINDOW)
        information = held.weights * self._variances
        return grouping(information, held.positions * count // self._statistics.count, count)

    @cached_property
    def _scores(self) -> np.ndarray:
        return self._statistics.scores_over_time(self._fit, self._residuals)
