import numba
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import sqrtm
from scipy.special import expit
from sklearn.base import clone

import rlci
from rlci.auxiliary import GLM, LoRA, Recursion, markov_logistic_data, markov_lora_data
from rlci.auxiliary.lora import balance

from support import assert_covers, assert_same

#: A path interval over the batch fit's. P5's 2.45 for 1.96, and the dropped warm-up, predict 1.35.
MAX_WIDTH_RATIO = 1.6


def mean_field(x, row, y):
    return x - row[:2]


ESTIMATORS = {
    "glm": lambda **options: GLM("logistic", seed=0, **options),
    "lora": lambda **options: LoRA(seed=0, **options),
    "recursion": lambda **options: Recursion(mean_field, [0.0, 0.0], seed=0, **options),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("method", ["P5", "bootstrap"])
@pytest.mark.parametrize("cut", [150, 2_100])
def test_batches_reading_and_saving_do_not_matter(kind, method, cut, tmp_path):
    X, y, _ = markov_logistic_data(4_000, 0)
    whole, split = (ESTIMATORS[kind](method=method, warmup=1_500) for _ in range(2))
    split.partial_fit(X[:1], y[:1]).partial_fit(X[1:cut], y[1:cut]).interval()
    split.save(tmp_path / "estimator.rlci")
    supplied = {"update": mean_field} if kind == "recursion" else {}
    resumed = rlci.load(tmp_path / "estimator.rlci", **supplied).partial_fit(X[cut:], y[cut:])
    assert_same(resumed.interval(), whole.fit(X, y).interval(), rtol=1e-9)
    assert_same(whole.fit(X, y).interval(), clone(whole).fit(X, y).interval())


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_bad_rows_are_named_and_nothing_is_lost(kind):
    X, y, _ = markov_logistic_data(2_000, 0)
    estimator = ESTIMATORS[kind]().fit(X, y)
    before, broken = estimator.interval(), X.copy()
    broken[7, 2] = np.nan
    for method in (estimator.partial_fit, estimator.fit):
        with pytest.raises(ValueError, match="row 7, column 2"):
            method(broken, y)
        with pytest.raises(ValueError, match="align"):
            method(X, y[1:])
    with pytest.raises(ValueError, match="3 columns"):
        estimator.partial_fit(X[:, :3], y)
    assert_same(estimator.interval(), before)


@pytest.mark.parametrize(
    ("family", "mean"), [("gaussian", lambda u: u), ("logistic", expit), ("poisson", np.exp)]
)
def test_the_unscaled_glm_is_the_papers_recursion(family, mean):
    X, y, _ = markov_logistic_data(600, 1)
    theta, path = np.zeros(4), []
    for t, (row, response) in enumerate(zip(X, y, strict=True)):
        theta = theta - 0.3 * (t + 1) ** -0.55 * (mean(row @ theta) - response) * row
        path.append(theta := theta.clip(-0.4, 0.4))
    options = {"scale": False, "radius": 0.4, "step_size": rlci.StepSize(0.3), "warmup": 0}
    model = GLM(family, fit_intercept=False, **options).fit(X, y)
    np.testing.assert_allclose(model.coef_, np.mean(path, axis=0), atol=1e-12)
    np.testing.assert_allclose(model.predict(X[:3]), mean(X[:3] @ model.coef_))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"),
    [("gaussian", "P5"), ("logistic", "P5"), ("poisson", "P5"), ("logistic", "bootstrap")],
)
def test_defaults_cover_on_dependent_and_badly_scaled_columns(family, method):
    scale, shift, held = np.array([1e-4, 1.0, 1e5, 10.0]), np.array([0, 1e6, 0, 50.0]), []
    widths = []
    for seed in range(40 if method == "bootstrap" else 80):
        Z, y, theta = markov_logistic_data(30_000, seed)
        generator = np.random.default_rng([1, seed])
        if family != "logistic":
            theta = theta / 2
            noise = generator.normal(size=len(y))
            y = Z @ theta + noise if family == "gaussian" else generator.poisson(np.exp(Z @ theta))
        result = (
            GLM(family, method=method, seed=seed, history=0).fit(Z * scale + shift, y).interval()
        )
        held.append(result.covers([-theta / scale @ shift, *theta / scale]).sum())
        if seed < 10:
            batch = GLM(family, history=0).fit(Z * scale + shift, y).interval()
            widths.append(result.half_width / batch.half_width)
    assert_covers(held, [5] * len(held), widths=widths, max_width=MAX_WIDTH_RATIO)


@pytest.mark.slow
def test_dependent_errors_widen_the_interval():
    noise, held = markov_logistic_data(200 * 20_000, 0, coefficients=[0]).X.reshape(200, -1), []
    widths = []
    for errors in noise:
        X = np.random.default_rng(len(held)).normal(size=len(errors))
        result = GLM(method="P5", history=0).fit(X, 3 + X + errors).interval()[0]
        held.append(3.0 in result)
        widths.append(result.half_width)
    exact = np.sqrt((1 + 0.85) / (1 - 0.85) / 20_000)
    assert_covers(held, widths=widths, max_width=MAX_WIDTH_RATIO * 1.96 * exact)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "family", "theirs"),
    [
        ("randhie", "poisson", "Poisson"),
        ("randhie", "gaussian", "Gaussian"),
        ("fair", "logistic", "Binomial"),
    ],
)
def test_real_data_agrees_with_statsmodels(name, family, theirs):
    data = getattr(sm.datasets, name).load_pandas()
    X, y = data.exog, data.endog > 0 if family == "logistic" else data.endog
    batch = sm.GLM(1.0 * y, sm.add_constant(X), getattr(sm.families, theirs)()).fit(cov_type="HC0")
    models = [GLM(family, method="P5", seed=seed) for seed in range(30)]
    results = [model.fit(X, y, shuffle=True).interval() for model in models]
    assert results[0].to_frame().target.tolist() == ["intercept", *X.columns]
    distances = np.abs([(result.estimate - batch.params) / batch.bse for result in results])
    assert np.median(distances) < 1
    # P5's 2.45 for 1.96, and the dropped warm-up, predict a ratio of about 1.35.
    assert 1 < np.median([result.half_width / (1.96 * batch.bse) for result in results]) < 1.7


def test_sorted_rows_repeated_passes_and_an_active_projection_are_flagged():
    X, y, _ = markov_logistic_data(20_000, 0)
    order = np.argsort(y, kind="stable")
    assert GLM("logistic", method="P5").fit(X[order], y[order]).interval()[0].status == "unsettled"
    for result, reason in [
        (GLM("logistic").fit(X, y, passes=3).interval(), "passes"),
        (GLM("logistic", radius=0.5).fit(X, y).interval(), "projection"),
    ]:
        assert "ok" not in result.status and reason in result.notes[0]


@pytest.mark.parametrize("method", ["plugin", "P5"])
def test_collinear_columns_get_no_finite_interval(method):
    X, y, _ = markov_logistic_data(20_000, 0)
    late = np.arange(len(y)) % 7 * (np.arange(len(y)) > 1_500)
    result = (
        GLM("logistic", method=method)
        .fit(np.column_stack([X, 2 * X[:, 0] + 1, late]), y)
        .interval()
    )
    assert np.isfinite(result.half_width).tolist() == [False, False, True, True, True, False, True]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator_offers_only_what_it_can_answer(kind):
    estimator = ESTIMATORS[kind]()
    assert not {"policy_value", "best_actions", "state_values"} & set(dir(estimator))
    assert {"interval", "summary", "history", "joint_test"} <= set(dir(estimator))


def test_data_frames_are_matched_by_name():
    X, y, _ = markov_logistic_data(3_000, 0)
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = GLM("logistic").fit(frame, pd.Series(y > 0))
    np.testing.assert_array_equal(model.predict(frame[list("dcba")]), model.predict(X))
    assert model.interval(targets=["b"])[0].estimate == model.coef_[1]
    assert GLM("logistic", targets=["b"]).fit(frame, y).interval()[0].estimate == pytest.approx(
        model.coef_[1]
    )
    with pytest.raises(ValueError, match="get_dummies"):
        model.fit(frame.assign(a="text"), y)
    with pytest.raises(ValueError, match="0 to 1"):
        model.fit(frame, 2 * y - 1)


def test_divergence_is_never_an_interval():
    X, y, _ = markov_logistic_data(3_000, 0)
    model = GLM(scale=False)
    with pytest.raises(rlci.DivergenceError, match="smaller step"):
        model.fit(1e3 * X, y)
    with pytest.raises(rlci.DivergenceError):
        model.interval()


@pytest.mark.parametrize(("rank", "true_rank"), [(1, 1), (3, 3), (5, 5), (4, 2), (3, 0)])
def test_balancing_is_the_svd_of_the_product(rank, true_rank):
    generator = np.random.default_rng(rank)
    left = generator.normal(size=(rank, true_rank)) @ generator.normal(size=(true_rank, 7)) * 1e3
    right = generator.normal(size=(rank, 5))
    product = left.T @ right
    least = balance(left, right)
    singular, tolerance = np.linalg.svd(product)[1][:rank], 1e-9
    np.testing.assert_allclose(left.T @ right, product, atol=tolerance)
    for factor in (left, right):
        gram = factor @ factor.T
        np.testing.assert_allclose(np.sort(np.diag(gram))[::-1], singular, atol=tolerance)
        np.testing.assert_allclose(gram, np.diag(np.diag(gram)), atol=tolerance)
    assert least == pytest.approx(singular[-1], abs=tolerance)


def rank_two(rows, seed):
    generator = np.random.default_rng(99)
    left, right = (np.linalg.qr(generator.normal(size=(side, 2)))[0] for side in (3, 4))
    return markov_lora_data(rows, seed, product=left * [1.5, 0.8] @ right.T)


@pytest.mark.filterwarnings("ignore:Matrix is")
def test_the_product_follows_the_closed_recursion_whatever_the_factorization():
    generator, schedule = np.random.default_rng(0), rlci.StepSize(0.05)
    X, y, _ = rank_two(40, 0)
    B, A, Q, base = (generator.normal(size=s) for s in [(3, 2), (2, 4), (2, 2), (3, 4)])
    W = B @ A
    for t in range(len(X)):
        G, step = np.outer((base + W) @ X[t] - y[t], X[t]), schedule(t)
        roots = sqrtm(W.T @ W).real, sqrtm(W @ W.T).real
        W = W - step * (G @ roots[0] + roots[1] @ G) + step**2 * G @ W.T @ G
    for factors in [(B, A), (B @ Q, np.linalg.solve(Q, A))]:
        model = LoRA(2, base=base, initial=factors, step_size=schedule).fit(X, y)
        np.testing.assert_allclose(model.product_, W, atol=1e-5)
        np.testing.assert_allclose(model.predict(X), X @ (base + W).T, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["P5", "bootstrap"])
def test_lora_covers_entries_and_summaries_at_rank_two(method):
    summary, held, widths = np.arange(12.0).reshape(3, 4), [], []
    # Least squares without the rank constraint, with noise 0.2 and inputs of size 100.
    exact = 0.2 / 100 / np.sqrt(30_000) * np.array([1, np.linalg.norm(summary)])
    for seed in range(30 if method == "bootstrap" else 100):
        X, y, truth = rank_two(30_000, seed)
        model = LoRA(2, targets=[(0, 1), summary], method=method, seed=seed, history=0)
        result = model.fit(100 * X, y).interval()
        held.append(result.covers([truth[0, 1] / 100, (summary * truth).sum() / 100]).sum())
        assert "unverified" not in result.status
        widths.append(result.half_width / (1.96 * exact))
    assert_covers(held, [2] * len(held), widths=widths, max_width=MAX_WIDTH_RATIO)


def test_rank_deficiency_is_survived_and_flagged():
    X, y, truth = markov_lora_data(50_000, 0)
    assert truth[0, 0] == pytest.approx(0.6822422923)
    deficient = (np.ones((3, 2)) / 4, np.ones((2, 4)) / 4)
    for model in (LoRA(2, seed=0), LoRA(2, initial=deficient)):
        result = model.fit(X, y).interval()
        np.testing.assert_allclose(result.estimate, truth, atol=0.02)
        assert (result.status == "unverified").all() and "lower rank" in result.notes[0]
    with pytest.raises(ValueError, match="zero product"):
        LoRA(1, initial=(np.zeros((3, 1)), np.ones((1, 4)))).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("compile_", [lambda f: f, numba.njit], ids=["python", "compiled"])
def test_a_users_recursion_equals_the_built_in_one(compile_):
    X, y, _ = markov_logistic_data(3_000, 0)
    shared = {"step_size": rlci.StepSize(1.2), "method": "bootstrap", "seed": 4}
    update = compile_(lambda x, row, y: (1 / (1 + np.exp(-(row * x).sum())) - y) * row)
    projection = compile_(lambda x: np.minimum(np.maximum(x, -1.5), 1.5))
    own = Recursion(
        update, np.zeros(4), projection=projection, predictor=lambda x, X: expit(X @ x), **shared
    )
    built_in = GLM("logistic", fit_intercept=False, scale=False, radius=1.5, **shared)
    assert_same(own.fit(X, y).interval(), built_in.fit(X, y).interval(), rtol=1e-9)
    np.testing.assert_allclose(own.predict(X), built_in.predict(X))


def test_the_generators_have_the_papers_laws():
    rows = 200_000
    error = 4 * np.sqrt(2 * 3 * (1 + 0.85) / (1 - 0.85) / rows)
    for X in (markov_logistic_data(rows, 0).X, markov_lora_data(rows, 0).X):
        np.testing.assert_allclose(X.T @ X / rows, np.eye(4), atol=error)
        np.testing.assert_allclose(X[1:].T @ X[:-1] / rows, 0.85 * np.eye(4), atol=error)
    X, y, truth = markov_lora_data(100, 0)
    np.testing.assert_allclose(np.abs(y - X @ truth.T), 0.2)


def test_a_loaded_estimator_fits_afresh_with_its_own_targets(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(3_000, 3)), columns=[*"abe"])
    y, path = frame.a + 2 * frame.b + frame.e, tmp_path / "glm.rlci"
    for model in (GLM(targets=["b"]), GLM(targets=["b"]).fit(frame[["a", "b"]], y)):
        model.save(path)
        refitted = rlci.load(path).fit(frame[["b", "a"]], y)
        assert refitted.interval().estimate == pytest.approx([2.0], abs=0.2)
    with pytest.raises(ValueError, match="different orders"):
        model.fit(frame[::-1], y)
    with pytest.raises(ValueError, match="row 4"):
        model.fit(frame, np.ma.masked_equal(y.to_numpy(), y[4]))


@pytest.mark.slow
def test_rare_events_are_covered_or_flagged():
    scores, widths = [], []
    for seed in range(60):
        generator = np.random.default_rng(seed)
        X = generator.normal(size=(100_000, 2))
        y = generator.logistic(size=len(X)) < X @ [1, 0.5] - 6
        result = GLM("logistic", method="P5", history=0).fit(X, y).interval()
        scores.append((result.covers([-6, 1, 0.5]).sum(), 3))
        design = np.column_stack([np.ones(len(X)), X])
        chances = expit(design @ [-6, 1, 0.5])
        exact = np.sqrt(np.linalg.inv(design.T * chances * (1 - chances) @ design).diagonal())
        widths.append(result.half_width / (1.96 * exact))
    assert_covers(*np.transpose(scores), widths=widths, max_width=MAX_WIDTH_RATIO)


def test_a_trending_column_is_flagged():
    noise = np.random.default_rng(0).normal(size=20_000)
    result = GLM(method="P5").fit(np.arange(len(noise)), noise).interval()
    assert "ok" not in result.status and "stationary" in result.notes[0]


@pytest.mark.parametrize("model", [LoRA(seed=0), GLM(scale=False, fit_intercept=False)])
def test_inputs_that_teach_nothing_get_no_finite_interval(model):
    X, y, _ = markov_lora_data(30_000, 0)
    result = model.fit(np.column_stack([X, 0 * X[:, 0], X[:, 0]]), y[:, 0]).interval()
    assert np.isfinite(result.half_width).ravel().tolist() == [
        False,
        True,
        True,
        True,
        False,
        False,
    ]
