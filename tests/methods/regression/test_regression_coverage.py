"""The GLM's one-pass plug-in, against statsmodels and against known truths."""

import math
import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.special import expit

import rlci
from rlci.auxiliary import GLM, markov_logistic_data
from rlci.methods.regression.stream import CAPACITY

from support import assert_covers, assert_same

THEIRS = {"gaussian": "Gaussian", "logistic": "Binomial", "poisson": "Poisson"}
LONG = 3 * CAPACITY + 777
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def batch_fit(family, X, y):
    model = sm.GLM(1.0 * y, sm.add_constant(X), getattr(sm.families, THEIRS[family])())
    return model.fit(cov_type="HC0")


def assert_matches(result, batch):
    assert np.abs((result.estimate - batch.params) / batch.bse).max() < 0.1
    assert np.abs(result.half_width / (1.96 * batch.bse) - 1).max() < 0.1


def simulate(family, rows, seed=0):
    """Two normal columns and one that is set in one row of 200."""
    generator = np.random.default_rng(seed)
    X = np.column_stack([generator.normal(size=(rows, 2)), generator.random(rows) < 0.005])
    predictors = X @ [0.6, -0.4, 0.5] - 0.5
    if family == "gaussian":
        return X, predictors + generator.normal(size=rows) * (1 + X[:, 0] ** 2)
    if family == "logistic":
        return X, 1.0 * (generator.random(rows) < expit(predictors))
    return X, 1.0 * generator.poisson(np.exp(predictors) * generator.exponential(size=rows))


def persistent(generator, persistence, *shape):
    return lfilter([1], [1, -persistence], generator.normal(size=shape), axis=0)


@pytest.mark.parametrize(
    ("name", "family"), [("randhie", "poisson"), ("randhie", "gaussian"), ("fair", "logistic")]
)
def test_real_data_gives_the_batch_fit_in_any_order(name, family):
    data = getattr(sm.datasets, name).load_pandas()
    X, y = data.exog, data.endog > 0 if family == "logistic" else data.endog
    batch, result = batch_fit(family, X, y), GLM(family, seed=0).fit(X, y, shuffle=True).interval()
    assert result.method == "plugin" and (result.status == "ok").all() and result.quantity
    assert_matches(result, batch)
    for key in (y, -1.0 * y, X.iloc[:, 0], X.iloc[:, -1]):
        order = np.argsort(key.to_numpy(), kind="stable")
        result = GLM(family, history=0).fit(X.iloc[order], y.iloc[order]).interval()
        np.testing.assert_allclose(result.estimate, batch.params, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", THEIRS)
def test_more_rows_than_are_held_match_the_batch_fit(family):
    X, y = simulate(family, LONG)
    batch = batch_fit(family, X, y)
    assert_matches(GLM(family).partial_fit(X, y).interval(), batch)
    for key in (y, -y, X[:, 0], X[:, 2], -X[:, 2]):
        order = np.argsort(key, kind="stable")
        result = GLM(family, history=0).fit(X[order], y[order]).interval()
        assert_matches(result, batch)
        assert (result.status == "ok").all()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_stream_sorted_by_y_allows_for_its_distance_from_the_batch_fit(family):
    held, widths = [], []
    for seed in range(8):
        X, y = simulate(family, LONG, seed)
        order = np.argsort(y * (-1) ** seed, kind="stable")
        result = GLM(family, history=0).partial_fit(X[order], y[order]).interval()
        mixed = GLM(family, history=0).fit(X, y).interval()
        assert (abs(result.estimate - mixed.estimate) < 0.6 * mixed.half_width).all()
        held.append(result.covers([-0.5, 0.6, -0.4, 0.5]).sum())
        widths.append(result.half_width / mixed.half_width)
    assert_covers(held, [4] * len(held), widths=widths, max_width=1.15)


@pytest.mark.slow
@pytest.mark.parametrize("cut", [1, 150, CAPACITY, CAPACITY + 9_000])
def test_batches_reading_and_saving_do_not_matter(cut, tmp_path):
    X, y = simulate("poisson", 2 * CAPACITY + 5)
    whole, split = GLM("poisson").fit(X, y), GLM("poisson").partial_fit(X[:0], y[:0])
    for rows in np.array_split(np.arange(cut), 7):
        reused = X[rows]
        split.partial_fit(reused, y[rows])
        reused[:] = 0
    split.interval(), split.history(), split.save(tmp_path / "glm.rlci")
    for resumed in (rlci.load(tmp_path / "glm.rlci"), pickle.loads(pickle.dumps(split))):
        assert_same(resumed.partial_fit(X[cut:], y[cut:]).interval(), whole.interval(), rtol=1e-9)
        for first, second in zip(
            resumed.history().intervals, whole.history().intervals, strict=True
        ):
            assert_same(first, second, rtol=1e-9)


def test_memory_does_not_grow():
    (X, y), model = simulate("logistic", 2 * CAPACITY), GLM("logistic", history=0)
    sizes = [len(pickle.dumps(model.partial_fit(X, y))) for _ in range(5)]
    assert max(sizes) < 1.01 * min(sizes)


def test_the_history_is_the_fit_to_the_rows_so_far():
    X, y = simulate("logistic", LONG)
    model = GLM("logistic", history=6).fit(X, y)
    history = model.history(targets=["x1"])
    assert len(history) > 3
    for steps, then in zip(history.steps, history.intervals, strict=True):
        direct = GLM("logistic", history=0).fit(X[:steps], y[:steps]).interval()[2]
        assert abs(then.estimate - direct.estimate) < 0.1 * direct.half_width
        assert then.half_width == pytest.approx(direct.half_width, rel=0.1)
    with pytest.raises(ValueError, match="named at the start"):
        model.history(targets=[np.ones(4)])


def test_targets_and_the_joint_test_agree_with_statsmodels(tmp_path):
    X, y = simulate("poisson", 20_000)
    batch, weights = batch_fit("poisson", X, y), np.array([1.0, 2.0, -1.0, 0.0])
    functions = [lambda theta: math.exp(theta[1]), lambda theta: (theta[1] - 0.6) ** 2]
    model = GLM("poisson", targets=[weights, *functions]).fit(X, y)
    result, ratio = model.interval(), math.exp(batch.params[1])
    assert result.status.tolist() == ["ok", "ok", "sparse"]
    np.testing.assert_allclose(result.estimate[:2], [weights @ batch.params, ratio], rtol=1e-6)
    errors = [batch.t_test(weights).sd.item(), ratio * batch.bse[1]]
    np.testing.assert_allclose(result.half_width[:2] / 1.96, errors, rtol=0.06)
    np.testing.assert_allclose(model.coef_, batch.params[1:], rtol=1e-6)
    model.save(tmp_path / "glm.rlci")
    assert_same(rlci.load(tmp_path / "glm.rlci", functions=functions).interval(), result)
    with pytest.raises(ValueError, match="functions="):
        rlci.load(tmp_path / "glm.rlci").partial_fit(X, y).interval()
    null = np.array([-0.5, 0.6, -0.4, 0.5])
    theirs = batch.wald_test((np.eye(4), null), use_f=True, scalar=True)
    ours = GLM("poisson").fit(X, y).joint_test(null)
    assert ours.statistic == pytest.approx(theirs.statistic, rel=0.05) and ours.status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [0, 0.5, 0.9])
def test_dependent_errors_are_covered_alone_and_jointly(persistence):
    held, kept, widths, misled = [], [], [], []
    # The exact standard errors of the intercept and the slope, for two such autoregressions.
    exact = np.sqrt([1 / (1 - persistence) ** 2, (1 + persistence**2) / (1 - persistence**2)])
    exact /= math.sqrt(5_000)
    for seed in range(150):
        X, errors = np.split(persistent(np.random.default_rng(seed), persistence, 5_000, 2), 2, 1)
        model = GLM(history=0).fit(X, 3 + X + errors)
        result = model.interval()
        held.append(result.covers([3, 1]).sum())
        widths.append(result.half_width / (1.96 * exact))
        misled.append(model.joint_test([3, 1] + 2.5 * exact).p_value > 0.05)
        kept.append(model.joint_test([3, 1]).p_value > 0.05)
    assert_covers(held, [2] * len(held), widths=widths, max_width=1.15)
    assert_covers(kept, widths=misled, max_width=0)


def test_dependence_within_a_segment_counts_in_the_joint_test_too():
    noise = np.random.default_rng(0).normal(size=(2**14, 2)).repeat(8, axis=0)
    model = GLM(targets=["x0"], history=0).fit(noise[:, 0], noise[:, 1])
    error = model.interval().half_width[0] / 1.96
    assert error == pytest.approx(2**-7, rel=0.06)
    statistic = model.joint_test(model.coef_ + 2 * error).statistic
    assert statistic == pytest.approx(4, rel=0.02)


def test_dependence_is_measured_beyond_the_rows_held():
    generator = np.random.default_rng(0)
    result = GLM().fit(generator.normal(size=LONG), persistent(generator, 0.9, LONG)).interval()
    exact = np.array([1 / (1 - 0.9), 1 / math.sqrt(1 - 0.9**2)]) / math.sqrt(LONG)
    np.testing.assert_allclose(result.half_width / 1.96, exact, rtol=0.15)


@pytest.mark.slow
def test_the_papers_markov_rows_are_covered_at_every_snapshot():
    held, always, widths, anytime_widths = [], [], [], []
    for seed in range(60):
        X, y, truth = markov_logistic_data(4_096, seed)
        model = GLM("logistic", fit_intercept=False, history=8).fit(X, y)
        result, past = model.interval(), model.history(anytime=True).intervals
        held.append(result.covers(truth).sum())
        always.append(np.all([each.covers(truth) for each in past], axis=0).sum())
        chances = expit(X @ truth)
        exact = np.sqrt(np.linalg.inv(X.T * chances * (1 - chances) @ X).diagonal())
        widths.append(result.half_width / exact)
        anytime_widths.append(past[-1].half_width / exact)
    assert_covers(held, [4] * len(held), widths=widths, max_width=1.05 * 1.96)
    # The normal mixture's boundary is 3.04 standard errors at the planned length.
    assert_covers(always, [4] * len(held), widths=anytime_widths, max_width=1.05 * 3.04)


def test_drift_and_a_running_total_are_flagged():
    generator = np.random.default_rng(0)
    X, noise = generator.normal(size=(2, 50_000))
    assert GLM(history=0).fit(X, X + noise).checks().result.tolist() == ["passed"]
    model = GLM().fit(X, X * np.repeat([1, 1.5], 25_000) + noise)
    result = model.interval()
    assert model.checks().result.tolist() == ["failed"]
    assert result.status.tolist() == ["ok", "unsettled"] and "shuffle" in result.notes[0]
    result = GLM().fit(X.cumsum(), abs(noise).cumsum()).interval()
    assert (result.status == "unverified").all()


@pytest.mark.slow
@pytest.mark.parametrize("rows", [3_000, LONG])
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_a_column_without_events_is_undetermined_until_they_come(family, rows):
    X, y = simulate(family, rows)
    y[X[:, 2] == 1] = 0
    model = GLM(family, history=0).fit(X, y)
    result, rest = model.interval(), X[:, 2] == 0
    assert result.status.tolist() == ["ok", "ok", "ok", "sparse"] and result.high[3] == np.inf
    assert_matches(result[:3], batch_fit(family, X[rest, :2], y[rest]))
    more = simulate(family, 30_000, seed=1)
    both = map(np.concatenate, zip((X, y), more, strict=True))
    estimate, batch = model.partial_fit(*more).interval().estimate, batch_fit(family, *both)
    assert np.abs((estimate - batch.params) / batch.bse).max() < 0.1


@pytest.mark.parametrize("rows", [1, 2, 50, 3_000, LONG])
def test_rows_that_determine_nothing_give_no_finite_interval(rows):
    X = np.random.default_rng(0).normal(size=(rows, 2))
    cases = [("logistic", X[:, 0] > X[:, 1]), ("gaussian", 1 + X @ [2, 3])]
    cases += [(family, np.zeros(rows)) for family in THEIRS] + [("logistic", np.ones(rows))]
    for family, y in cases:
        result = GLM(family, history=2).fit(X, y).interval()
        assert "ok" not in result.status and np.isinf(result.half_width).all(), family


@pytest.mark.parametrize("rows", [3_000, LONG])
def test_scales_offsets_and_redundant_columns_change_nothing_else(rows):
    X, y = simulate("poisson", rows)
    plain, scales = GLM("poisson").fit(X, y).interval(), np.array([1e-30, 1e30, 1])
    moved = GLM("poisson").fit((X + np.array([0, 1e7, 0])) * scales, y * 1e-9).interval()
    assert np.allclose(
        moved.estimate[1:] * scales, plain.estimate[1:], 0, 0.02 * plain.half_width[1:]
    )
    assert moved.status[1] == "ok"
    np.testing.assert_allclose(moved.half_width[1:] * scales, plain.half_width[1:], rtol=0.03)
    padded = GLM("poisson").fit(np.column_stack([X, 1 - X[:, 2], np.full(rows, 0.1)]), y)
    assert np.isfinite(padded.interval().half_width).tolist() == [0, 1, 1, 0, 0, 0]
    contrast = padded.interval(targets=[{"x2": 1, "x3": -1}])[0]
    assert contrast.estimate == pytest.approx(plain.estimate[3], abs=0.02 * plain.half_width[3])
    assert contrast.half_width == pytest.approx(plain.half_width[3], rel=0.03)


@pytest.mark.parametrize("family", THEIRS)
def test_a_rare_reference_level_is_held_whole(family):
    X, y = simulate(family, LONG)
    level = np.random.default_rng(1).integers(2, size=LONG)
    level[::900] = 2
    X = np.column_stack([X[:, :2], level == 0, level == 1])
    assert_matches(GLM(family, history=0).partial_fit(X, y).interval(), batch_fit(family, X, y))
    X[:, 3], X[-3:, 3] = 0, 1
    assert GLM(family, history=0).partial_fit(X, y).interval().status[4] == "sparse"


def test_auto_keeps_sgd_for_its_settings_and_for_many_columns():
    X, y = simulate("logistic", 2_000)
    for settings in (
        {"step_size": rlci.StepSize(0.1)},
        {"warmup": 5},
        {"radius": 9},
        {"scale": False},
    ):
        results = [
            GLM("logistic", method=m, **settings).fit(X, y).interval() for m in ("auto", "P5")
        ]
        assert_same(*results)
        with pytest.raises(ValueError, match=f"takes no {next(iter(settings))}"):
            GLM(method="plugin", **settings)
    with pytest.raises(ValueError, match="takes no passes"):
        GLM(method="plugin").fit(X, y, passes=2)
    wide = np.random.default_rng(0).normal(size=(300, 501))
    assert GLM(history=0).fit(wide[:, :201], y[:300]).interval().method == "P5"
    with pytest.raises(ValueError, match="at most 500"):
        GLM(method="plugin").fit(wide, y[:300])
    with pytest.raises(ValueError, match="rescale"):
        GLM().fit(1e200 * X, y)
