"""A column is read as independent scores, as a series, or as a mixture that is not ok."""

import json

import numpy as np
import pandas as pd
import pytest
from log_support import use_small_blocks
from scipy import signal, stats

import rlci

SUCCESSES = np.random.default_rng(0).permutation(200) < 129
RETURNS = np.random.default_rng(0).normal(100, 30, 120)


@pytest.mark.parametrize(
    "source",
    [
        SUCCESSES.tolist(),
        SUCCESSES.astype(float),
        [1] * 129 + [0] * 71,
        pd.DataFrame({"solved": SUCCESSES}).rename_axis("episode"),
        {"tasks": [{"task_id": n, "successes": SUCCESSES[n::4].tolist()} for n in range(4)]},
    ],
    ids=["list", "array", "a count", "episodes", "nested, with equal counts for each task"],
)
def test_successes_get_clopper_and_pearsons_interval(source):
    result = rlci.analyze(source).interval()[0]
    exact = stats.binomtest(129, 200).proportion_ci()
    assert (result.estimate, result.labels["values"], result.status) == (0.645, 200, "ok")
    assert (result.low, result.high) == pytest.approx(exact, abs=1e-4)


def test_independent_returns_get_the_interval_of_a_plain_list(tmp_path):
    monitor = pd.DataFrame({"r": RETURNS, "l": 100, "t": range(120)})
    for limits in (None, (0, 250)):
        log = rlci.analyze(monitor, columns="r", return_range=limits)
        log_path = tmp_path / "log.rlci"
        rlci.save(log, log_path)
        expected, (history,) = rlci.mean_interval(RETURNS, limits), log.histories().values()
        for result in (log.interval()[0], history.intervals[-1], rlci.load(log_path).interval()[0]):
            assert (result.low, result.high) == pytest.approx((expected.low, expected.high))
    assert rlci.analyze(monitor, columns="r", method="P5").interval().method == "P5"


@pytest.mark.parametrize(
    "values",
    [
        RETURNS + np.arange(120),
        signal.lfilter([1], [1, -0.5], RETURNS - 100),
        np.arange(120) > 40,
    ],
    ids=["learning", "correlated", "learning to succeed"],
)
def test_returns_that_drift_or_are_correlated_stay_a_series(values):
    result = rlci.analyze({"episode": range(120), "return": values}, columns="return").interval()
    assert result.method == "P5" and result.n < 120


def test_steady_scores_at_steps_lose_no_warm_up_but_allow_for_correlation(tmp_path):
    history = [{"step": 5 * n, "reward": each} for n, each in enumerate(RETURNS)]
    content = {"global_step": 600, "best": None, "log_history": [*history, {"runtime": 3.5}]}
    (path := tmp_path / "state.json").write_text(json.dumps(content, indent=1))
    result = rlci.analyze(path, columns="reward").interval()
    assert (result.method, result.n) == ("P5", 120)
    assert result.estimate == pytest.approx([RETURNS.mean()])


@pytest.mark.parametrize(
    ("column", "remedy"),
    [("seed", "across_runs"), ("algo", "benchmark"), ("game", "benchmark"), ("tag", "rows of one")],
)
def test_several_series_in_one_column_are_not_ok(column, remedy):
    groups = np.arange(1_000) % 4
    rows = pd.DataFrame({"score": np.random.default_rng(0).normal(10 * groups + 9), column: groups})
    log = rlci.analyze(rows, columns="score")
    assert log.interval().status == "unverified" and remedy in log.summary().lines[-1]
    one = rows[groups == 0]
    for own in (one, one.assign(seed=one.index), {"score": one.score, "seeds": [1, 1, 2, 2]}):
        assert rlci.analyze(own, columns="score").interval().status == "ok"


def test_successes_of_tasks_with_unequal_counts_are_not_ok():
    rows = {"task": np.arange(200) % 3, "success": SUCCESSES}
    assert rlci.analyze(rows, columns="success").interval().status == "unverified"


@pytest.mark.parametrize("rows_in_block", [100, 20_000])
def test_stacked_runs_are_not_ok(monkeypatch, rows_in_block):
    use_small_blocks(monkeypatch, rows_in_block)
    q, counts = np.random.default_rng(0).normal(size=1_000), np.arange(1_000)

    def read(**counters):
        return rlci.analyze({"q": q, **counters}, columns="q")

    for name in ("Iteration", "episode"):
        log = read(**{name: counts % 200})
        assert log.interval().status == "unverified" and "5 series" in log.summary().lines[0]
    assert read(step=counts % 200, episode=counts // 200).interval().status == "ok"
    assert read(step=counts // 10, episode=counts % 10).interval().status == "ok"
    assert read(step=counts - 50 * (counts > 500)).interval().status == "ok"


def test_a_series_that_ends_in_nan_is_not_ok_when_nan_is_skipped(monkeypatch):
    use_small_blocks(monkeypatch, 7)
    q = np.where(np.arange(900) % 3, np.nan, np.random.default_rng(0).normal(size=900))
    assert rlci.analyze({"q": q}, skip_nan=True).interval().status == "ok"
    diverged = rlci.analyze({"q": [*q, *[np.nan] * 20]}, skip_nan=True)
    assert "ends in 22 row(s) of NaN" in diverged.summary().lines[0]
