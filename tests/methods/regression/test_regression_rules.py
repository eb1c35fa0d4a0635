"""One test for each correction and threshold of the GLM and LoRA, which fails without that rule.

The rules that tests in test_regression.py and test_auxiliary.py already need are not repeated.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

from rlci.auxiliary import GLM, LoRA, markov_lora_data
from rlci.methods.regression.evidence import FittedView
from rlci.methods.regression.fit import GAUSSIAN, LOGISTIC, POISSON
from rlci.methods.regression.sandwich import MIN_DEGREES, long_run_variance
from rlci.methods.regression.stream import BLOCK, CAPACITY, RegressionRows, StreamStatistics

from support import assert_covers

LONG = 3 * CAPACITY


def autoregressions(persistence, count, terms, seed=0):
    """Stationary series, one per row, whose sums have a variance of about `terms`."""
    noise = np.random.default_rng(seed).normal(size=(count, terms))
    noise[:, 0] /= np.sqrt(1 - persistence**2)
    return lfilter([1 - persistence], [1, -persistence], noise)


def analyze(series, noise=0.0):
    centred = series - series.mean(axis=1, keepdims=True)
    even = np.ones((len(series), 8))
    return long_run_variance(centred, even, (centred**2).sum(axis=1), np.full(len(series), noise))


@pytest.mark.slow
def test_the_long_run_variance_covers_with_few_degrees_of_freedom():
    series = autoregressions(0.95, 8_000, 1_024)
    found = analyze(series)
    half_widths = stats.t.ppf(0.975, found.degrees) * np.sqrt(found.variances)
    assert_covers(
        abs(series.sum(axis=1)) <= half_widths,
        widths=[half_widths],
        max_width=stats.t.ppf(0.975, MIN_DEGREES) * np.sqrt(1_024),
    )
    assert found.degrees.min() >= MIN_DEGREES
    assert found.variances.mean() > 0.9 * series.sum(axis=1).var()


def test_the_band_stays_where_an_autoregressions_spectrum_is_within_2_percent_of_flat():
    persistence, terms = 0.8, 1_024
    counts = analyze(autoregressions(persistence, 500, terms)).counts
    frequencies = np.pi * np.arange(1, terms) / terms
    spectrum = (1 - persistence) ** 2 / abs(1 - persistence * np.exp(1j * frequencies)) ** 2
    mean_over_band = np.cumsum(spectrum) / np.arange(1, terms)
    assert mean_over_band[counts - 1].mean() > 0.98


def test_faint_dependence_is_mostly_found_and_independent_rows_rarely_lose_width():
    faint, none = (analyze(autoregressions(each, 1_000, 2_048)) for each in (0.1, 0.0))
    narrow = analyze(autoregressions(0.95, 1_000, 2_048))
    assert faint.is_dependent.mean() > 0.85 and none.is_dependent.mean() < 0.02
    assert narrow.drifts.mean() < 0.1


def test_the_noise_of_sampling_rows_is_not_counted_as_variance():
    series = autoregressions(0.5, 300, 4_096) + 0.5 * autoregressions(0.0, 300, 4_096, seed=1)
    variance = analyze(series, noise=4_096 / 4).variances.mean()
    assert variance == pytest.approx(4_096, rel=0.08)


def errors_of(family, X, y):
    statistics = StreamStatistics(family, True, X.shape[1] + 1)
    statistics.add(RegressionRows(X, 1.0 * y))
    fitted = FittedView(statistics)
    return fitted.coefficients, fitted.sandwich.errors(np.eye(X.shape[1] + 1))


def test_a_burst_of_independent_noise_is_not_taken_for_dependence():
    alarms = []
    for seed in range(30):
        X, y = np.random.default_rng(seed).normal(size=(2, 2_000))
        y[900:1_000] *= 30
        alarms.append(errors_of(GAUSSIAN, X[:, None], y)[1].is_dependent)
    assert np.mean(alarms) < 0.1


def test_a_short_spell_among_dependent_rows_is_rarely_trusted():
    X = np.zeros((5_000, 1))
    X[2_000:2_100] = 1
    flagged = [errors_of(GAUSSIAN, X, y)[1].drifts[1] for y in autoregressions(0.7, 30, 5_000)]
    assert np.mean(flagged) > 0.7


def test_two_groups_get_welchs_interval():
    """HC2 gives Welch's variance exactly, and Satterthwaite's rule about his degrees of freedom."""
    X = (np.arange(240) % 20 == 0)[:, None]
    y = np.random.default_rng(0).normal(size=240)
    y[X[:, 0]] = np.tile([-1.0, 1.0], 6)
    welch = stats.ttest_ind(y[X[:, 0]], y[~X[:, 0]], equal_var=False).confidence_interval()
    result = GLM(history=0).fit(X, y).interval()[1]
    assert (result.low, result.high) == pytest.approx(tuple(welch), rel=0.01)


def test_a_few_skewed_rows_or_one_outlier_are_sparse():
    generator = np.random.default_rng(0)
    X, y = (np.arange(280) % 40 == 0)[:, None], generator.exponential(size=280)
    assert GLM(history=0).fit(X, y).interval().status.tolist() == ["ok", "sparse"]
    y[5] = 1_000
    assert GLM(history=0).fit(X, y).interval().status[0] == "sparse"


def test_a_single_row_has_no_finite_interval():
    X = np.random.default_rng(0).normal(size=(300, 1)) * 1e-3
    X[7] = 1
    result = GLM(history=0).fit(X, np.random.default_rng(1).normal(size=300)).interval()
    assert np.isfinite(result.half_width).tolist() == [True, False]


def test_fewer_than_ten_events_are_sparse():
    X = (np.arange(800) % 2)[:, None]
    for events, status in ((7, "sparse"), (14, "ok")):
        y = np.zeros(800)
        y[::10] = y[1 + 2 * np.linspace(0, 399, events).astype(int)] = 1
        assert GLM("poisson", history=0).fit(X, y).interval().status[1] == status


def test_a_large_coefficient_among_many_columns_is_biased_and_sparse():
    truth, scores = np.append([0.0, 2.5], np.zeros(59)), []
    for seed in range(15):
        generator = np.random.default_rng(seed)
        X = generator.normal(size=(600, 60))
        estimate, errors = errors_of(LOGISTIC, X, generator.logistic(size=600) < X @ truth[1:])
        scores.append(((estimate[1] - 2.5) / errors.scales[1], errors.is_sparse[1]))
    bias, flagged = np.mean(scores, axis=0)
    assert bias > 0.75 and flagged == 1


def logistic_stream():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(LONG, 2))
    return X, 1.0 * (generator.logistic(size=LONG) < X @ [1.5, -1.0] - 1)


@pytest.mark.slow
def test_a_sorted_stream_is_as_far_from_the_batch_fit_as_its_intervals_allow():
    X, y = logistic_stream()
    batch, batch_errors = errors_of(LOGISTIC, X, y)
    for seed in range(4):
        mixed = np.random.default_rng(seed).permutation(LONG)
        order = mixed[np.argsort(y[mixed] * (-1) ** seed, kind="stable")]
        estimate, errors = errors_of(LOGISTIC, X[order], y[order])
        distance = (estimate - batch) / batch_errors.scales
        widening = errors.scales / batch_errors.scales
        np.testing.assert_allclose(widening, np.hypot(1, errors.sampling), rtol=0.015)
        assert errors.sampling.max() < 0.8 and (abs(distance) < 3 * errors.sampling).all()


def distance_from_batch_fit(family, X, y):
    """The largest distance of a streamed fit from statsmodels' fit, in its standard errors."""
    theirs = sm.families.Poisson() if family == POISSON else sm.families.Binomial()
    batch = sm.GLM(1.0 * y, sm.add_constant(X), theirs).fit(cov_type="HC0")
    return abs((errors_of(family, X, y)[0] - batch.params) / batch.bse).max()


def test_a_column_that_widens_late_needs_a_refit_and_a_ceiling_on_the_rates():
    generator = np.random.default_rng(0)
    X = generator.normal(size=(LONG, 2))
    X[:, 0] *= np.where(np.arange(LONG) < 0.4 * LONG, 0.02, 5)
    y = generator.poisson(np.exp(np.tanh(20 * X[:, 0])))
    assert distance_from_batch_fit(POISSON, X, y) < 0.3


def test_the_sample_keeps_the_rows_of_a_rare_column():
    X, y = logistic_stream()
    X[:, 1] = np.arange(LONG) % 1_500 == 0
    y[(X[:, 1] == 1) & (np.arange(LONG) < 0.6 * LONG)] = 0
    assert distance_from_batch_fit(LOGISTIC, X, y) < 0.02


def test_a_block_linearized_far_from_the_fit_leaves_a_finite_variance():
    """The second column widens so soon after the first that no refit is allowed in between."""
    for seed in range(3):
        *columns, y = np.random.default_rng(seed).normal(size=(3, 43 * BLOCK))
        columns[0][: 41 * BLOCK] *= 1e-4
        columns[1][: 42 * BLOCK] *= 1e-4
        assert np.isfinite(errors_of(GAUSSIAN, np.column_stack(columns), y)[1].scales).all()


def test_fit_reads_the_rows_again_when_the_sample_would_widen_the_intervals():
    *columns, noise = np.random.default_rng(0).normal(size=(3, LONG))
    y = noise + np.where(np.arange(LONG) < CAPACITY, 0, 5) * columns[0]
    result = GLM(history=0).fit(np.column_stack(columns), y).interval()
    assert result.half_width[0] == pytest.approx(1.96 * np.sqrt((1 + 25 * 2 / 9) / LONG), rel=0.05)


def test_a_snapshot_of_a_sorted_stream_uses_the_whole_sample():
    X, y = logistic_stream()
    X, y = X[np.argsort(y, kind="stable")], np.sort(y)
    history = GLM("logistic", history=6).partial_fit(X, y).history()
    steps, then = history.steps[-2], history.intervals[-2]
    direct = GLM("logistic", history=0).partial_fit(X[:steps], y[:steps]).interval()
    np.testing.assert_allclose(then.half_width, direct.half_width, rtol=0.1)


def test_responses_without_an_event_give_no_finite_interval():
    for seed in range(10):
        X = np.random.default_rng(seed).standard_t(2, size=(60, 2))
        assert np.isinf(errors_of(LOGISTIC, X, np.zeros(60))[1].scales).all()


def sgd_distances(family, simulate, runs):
    """Averaged SGD minus the batch fit, in the batch fit's standard errors, one row per run."""
    distances = []
    for seed in range(runs):
        X, y = simulate(np.random.default_rng(seed))
        batch = GLM(family, history=0).fit(X, y).interval()
        estimate = GLM(family, method="P5", history=0).fit(X, y).interval().estimate
        distances.append(1.96 * (estimate - batch.estimate) / batch.half_width)
    return np.array(distances)


def strong_signal(generator):
    X = generator.normal(size=(20_000, 4))
    return X, generator.logistic(size=len(X)) < X @ [2, -2, 1, 1]


def overdispersed(generator):
    data = sm.datasets.randhie.load_pandas()
    order = generator.permutation(len(data.endog))
    return data.exog.to_numpy()[order], data.endog.to_numpy()[order]


def rare_events(generator):
    X = generator.normal(size=(40_000, 4))
    return X, generator.logistic(size=len(X)) < X @ [1, 0.5, 0, 0] - 7


def heavy_tailed_column(generator):
    X = generator.standard_t(2, size=(20_000, 2))
    return X, X[:, 0] + generator.normal(size=len(X))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "simulate"),
    [
        ("logistic", strong_signal),
        ("poisson", overdispersed),
        ("logistic", rare_events),
        ("gaussian", heavy_tailed_column),
    ],
)
def test_sgd_stays_near_the_batch_fit(family, simulate):
    """Its mean distance stays under one standard error, and no run strays far."""
    distances = sgd_distances(family, simulate, 12)
    assert abs(distances.mean(axis=0)).max() < 1 and abs(distances).max() < 5


def test_lora_flags_an_input_too_weak_to_be_learned_in_the_run():
    X, y, _ = markov_lora_data(10_000, 0)
    result = LoRA(seed=0, history=0).fit(X * [1, 1, 1, 0.01], y).interval()
    assert np.isfinite(result.half_width[0]).tolist() == [True, True, True, False]
