"""Statistics of tasks x runs, against their definitions and against known truths."""

import numpy as np
import pytest
from scipy import stats

from rlci.methods.returns import aggregates

DEFINITIONS = {
    "iqm": lambda table: stats.trim_mean(table, 0.25, axis=None),
    "mean": np.mean,
    "median": lambda table: np.median(table.mean(axis=1)),
    "optimality_gap": lambda table: 1 - np.minimum(table, 1).mean(),
}


def holds(found, truth, level=0.95):
    low, high = found.bounds(level)
    return np.mean((low <= truth) & (truth <= high))


def lowest_rate(draws):
    return 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)


@pytest.mark.parametrize("name", DEFINITIONS)
@pytest.mark.parametrize("shape", [(26, 3), (7, 5), (2, 1), (4, 4)])
def test_estimates_follow_their_definitions(name, shape):
    tables = np.random.default_rng(0).lognormal(size=(3, *shape)).round(1)
    found = aggregates.STATISTICS[name](tables)
    assert found.estimate == pytest.approx([DEFINITIONS[name](table) for table in tables])


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_task_counts_once_however_many_runs_it_has(name):
    table = np.random.default_rng(1).lognormal(size=(6, 4))
    ragged = np.hstack([table, np.full((6, 4), np.nan)])
    ragged[2, 4:] = table[2]
    assert aggregates.STATISTICS[name](ragged).estimate == pytest.approx(DEFINITIONS[name](table))


def test_the_mean_of_two_tasks_has_welchs_interval():
    first, second = [1.0, 2.0, 6.0], [0.0, 1.0, 3.0, 4.0, 7.0]
    found = aggregates.mean(np.array([[*first, np.nan, np.nan], second]))
    welch = stats.ttest_ind(first, -np.array(second), equal_var=False).confidence_interval()
    low, high = found.bounds(0.95)
    # The table reaches 1 farther above its mean than below, and a run weighs (1/3 + 1/5) / 4.
    assert (low, high) == pytest.approx((welch.low / 2, welch.high / 2 + 2 / 15))


def test_the_win_rate_is_mann_and_whitneys():
    rng = np.random.default_rng(2)
    scores, others = rng.integers(5, size=(8, 4)) * 1.0, rng.integers(4, size=(8, 6)) * 1.0
    others[0, 3:] = scores[1, 2:] = np.nan
    pairs = [(a[~np.isnan(a)], b[~np.isnan(b)]) for a, b in zip(scores, others, strict=True)]
    shares = [stats.mannwhitneyu(a, b).statistic / len(a) / len(b) for a, b in pairs]
    won, lost = aggregates.share_won(scores, others), aggregates.share_won(others, scores)
    assert won.estimate == pytest.approx(np.mean(shares))
    assert won.bounds(0.95) == pytest.approx(1 - np.array(lost.bounds(0.95))[::-1])


def test_runs_that_all_agree_leave_room_for_one_that_does_not():
    table = np.arange(60.0).reshape(20, 3)
    exact = stats.binomtest(60, 60).proportion_ci().low
    for found in (
        aggregates.share_won(table + 100, table),
        aggregates.share_above(table, np.array([-1.0])),
        aggregates.mean(np.ones((20, 3))),
    ):
        assert found.bounds(0.95)[0] == pytest.approx(exact, abs=0.003)
    assert aggregates.optimality_gap(table + 2).bounds(0.95) == pytest.approx(
        (0, 1 - exact), abs=0.003
    )


def test_a_profile_holds_where_one_task_decides_it():
    table = np.zeros((2000, 30, 3))
    table[:, 0] = np.random.default_rng(3).random((2000, 3))
    assert holds(aggregates.share_above(table, np.array([0.3])), 0.7 / 30) > lowest_rate(2000)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_three_skewed_runs_on_twenty_tasks_hold(name):
    rng = np.random.default_rng(4)
    pool = np.geomspace(0.1, 2, 20)[:, None] * rng.lognormal(0, 0.4, (20, 400))
    tables = pool[np.arange(20)[:, None], rng.integers(400, size=(2, 500, 20, 3))]
    first, second = map(aggregates.STATISTICS[name], tables)
    assert holds(first, DEFINITIONS[name](pool)) > lowest_rate(500)
    assert holds(first - second, 0) > lowest_rate(500)


def test_the_mean_allows_for_collapses_that_a_sample_lacks():
    rng = np.random.default_rng(5)
    tables = rng.normal(1, 0.1, (3000, 20, 3))
    tables[:, :5] *= rng.random((3000, 5, 3)) > 0.1
    tables[:, -1] *= 0.1
    assert holds(aggregates.mean(tables), (5 * 0.9 + 14 + 0.1) / 20) > lowest_rate(3000)


def test_the_median_holds_where_its_task_only_looks_steady():
    rng = np.random.default_rng(6)
    tables = np.arange(21.0)[:, None] + rng.normal(0, 0.5, (500, 21, 5))
    tables[:, 10] = 9.8 + 2 * (rng.random((500, 5)) < 0.1) + rng.normal(0, 0.01, (500, 5))
    assert holds(aggregates.median(tables), 10) > lowest_rate(500)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_a_run_that_is_lucky_on_all_tasks_counts_once(name):
    rng = np.random.default_rng(7)
    means = np.linspace(0, 0.5, 20)[:, None]
    tables = means + rng.normal(0, 0.1, (400, 1, 14)) + rng.normal(0, 0.03, (400, 20, 14))
    truth = 0.75 if name == "optimality_gap" else 0.25
    statistic = aggregates.STATISTICS[name]
    assert holds(statistic(tables), truth) < lowest_rate(400)
    assert holds(statistic(tables, multitask=True), truth) > lowest_rate(400)


@pytest.mark.parametrize("name", ["iqm", "mean", "median"])
def test_bounds_follow_the_scale_and_not_the_order(name):
    rng = np.random.default_rng(8)
    table, statistic = rng.lognormal(size=(12, 4)), aggregates.STATISTICS[name]
    moved = 1e6 + 3 * rng.permuted(table[::-1], axis=1)
    bounds = (np.array(statistic(moved).bounds(0.9)) - 1e6) / 3
    assert bounds == pytest.approx(statistic(table).bounds(0.9))


@pytest.mark.parametrize("name", ["iqm", "mean", "median"])
def test_single_runs_give_no_bounds(name):
    found = aggregates.STATISTICS[name](np.arange(9.0)[:, None])
    assert found.bounds(0.95) == (found - found).bounds(0.95) == (-np.inf, np.inf)


def test_the_iqm_holds_where_a_whole_number_of_runs_is_not_a_quarter():
    means = np.geomspace(1, 100, 5)[:, None]
    tables = means + np.random.default_rng(9).normal(0, 0.1, (300, 5, 3))
    truth = stats.trim_mean(np.repeat(means, 4), 0.25)
    assert holds(aggregates.iqm(tables), truth) > lowest_rate(300)
