"""What `rlci.benchmark` reads from a table of algorithms, tasks and runs."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rlci


def arrays(runs=5, tasks=12, seed=0, **shifts):
    rng, means = np.random.default_rng(seed), np.linspace(0.2, 1.4, tasks)
    shifts = shifts or {"A": 0.3, "B": 0.0, "C": 0.005}
    return {name: means + by + rng.normal(0, 0.1, (runs, tasks)) for name, by in shifts.items()}


def numbers(result):
    return np.array([result.estimate, result.low, result.high])


def curves(steps_of_runs, tasks=5):
    """Runs whose score is their step plus their number."""
    rows = [
        (f"task {task}", run, step, step + run)
        for task in range(tasks)
        for run, steps in enumerate(steps_of_runs)
        for step in steps
    ]
    return pd.DataFrame(rows, columns=["task", "seed", "step", "score"])


def test_arrays_of_runs_by_tasks_give_the_defined_statistics():
    data = arrays()
    results, a, b = rlci.benchmark(data), data["A"], data["B"]
    expected = [
        stats.trim_mean(a, 0.25, None),
        a.mean(),
        np.median(a.mean(0)),
        1 - a.clip(max=1).mean(),
    ]
    assert results.aggregates()[0].estimate == pytest.approx(expected)
    assert results.aggregate("mean").estimate == pytest.approx([x.mean() for x in data.values()])
    assert results.aggregate("mean", "B").estimate == pytest.approx(b.mean())
    assert results.difference("B", "A", "mean").estimate == pytest.approx(b.mean() - a.mean())
    assert results.win_rate("A", "B").estimate == pytest.approx((a[:, None] > b).mean())
    assert results.profile([0.5, 1], "A").estimate == pytest.approx(
        [(a > 0.5).mean(), (a > 1).mean()]
    )
    assert results.per_task("A").estimate == pytest.approx(a.mean(0))
    assert results.per_task("A", "B").estimate == pytest.approx(a.mean(0) - b.mean(0))
    assert set(results.aggregates().status.flat) == {"ok"}


def test_one_task_gets_the_intervals_of_plain_lists():
    new, old = [410, 455, 380, 470, 432], [310, 355, 290, 340]
    results = rlci.benchmark({"new": {"pole": new}, "old": {"pole": old}})
    for found, expected in [
        (results.aggregate("mean", "new"), rlci.across_runs(new)),
        (results.per_task()[1, 0], rlci.across_runs(old)),
        (results.difference("new", "old", "mean"), rlci.across_runs(new, old)),
        (results.win_rate("new", "old"), rlci.win_rate(new, old)),
    ]:
        assert numbers(found) == pytest.approx(numbers(expected))
        assert found.status == expected.status


@pytest.mark.parametrize(
    ("tasks", "runs", "trusted"),
    [
        (10, 2, {"iqm", "mean", "median", "optimality_gap"}),
        (9, 10, {"iqm", "mean", "optimality_gap"}),
        (4, 13, set()),
        (4, 14, {"mean", "median", "optimality_gap"}),
        (20, 1, set()),
    ],
)
def test_few_tasks_need_more_runs(tasks, runs, trusted):
    result = rlci.benchmark(arrays(runs, tasks)).aggregates()[1]
    assert set(result.labels["statistic"][result.status == "ok"]) == trusted


def test_a_mean_that_one_task_decides_is_not_trusted():
    scale = np.append(np.ones(11), 1000)
    data = {name: scores * scale for name, scores in arrays().items()}
    mean = rlci.benchmark(data).aggregate("mean", "A")
    assert mean.status == "sparse" and "reference=" in mean.advice["sparse"]
    reference = {task: (0, high) for task, high in enumerate(scale)}
    assert rlci.benchmark(data, reference=reference).aggregate("mean", "A").status == "ok"


def test_a_task_with_one_run_keeps_finite_bounds_but_is_flagged():
    data = {"A": {f"task {n}": [n, n + 1, n + 3] for n in range(12)} | {"odd": [5]}}
    mean = rlci.benchmark(data).aggregate("mean", "A")
    assert mean.status == "sparse" and 0.3 < mean.half_width < 1


def test_an_interval_without_width_is_never_ok():
    result = rlci.benchmark({"A": np.full((3, 12), 2.0), "B": np.zeros((3, 12))}).aggregates()
    assert (result.half_width[result.status == "ok"] > 0).all()


def test_algorithms_are_compared_on_shared_tasks_with_a_warning():
    data = {"A": {"x": [1, 2], "y": [3, 4], "z": [90, 91]}, "B": {"x": [0, 1], "y": [1, 2]}}
    with pytest.warns(rlci.LogWarning, match="2 tasks that they share, without z, for which B"):
        results = rlci.benchmark(data)
    assert results.aggregate("mean").estimate == pytest.approx([2.5, 1])
    assert results.summary().warnings
    assert results.per_task()[:, 2].status.tolist() == ["sparse", "unvisited"]
    with pytest.raises(ValueError, match="no task is shared"):
        rlci.benchmark({"A": {"x": [1, 2]}, "B": {"y": [1, 2]}})


@pytest.mark.parametrize("form", ["dict", "pair", "frame", "index", "csv", "spreadsheet", "json"])
def test_a_reference_maps_its_scores_to_0_and_1(form, tmp_path):
    frame = pd.DataFrame({"game": ["y", "x"], "random": [100, -10.5], "human": [0, 10.5]})
    files = {
        "csv": "task,low,high\ny,100,0\nx,-10.5,10.5\nunused,1,2\n",
        "spreadsheet": "\ufeffGame;Human;Random\r\ny;0;100\r\nx;10,5;-10,5\r\n",
        "json": '{"y": [100, 0], "x": [-10.5, 10.5]}',
    }
    path = tmp_path / ("reference.json" if form == "json" else "reference.csv")
    path.write_text(files.get(form, ""), "utf-8")
    reference = {
        "dict": {"x": (-10.5, 10.5), "y": (100, 0)},
        "pair": ({"x": -10.5, "y": 100}, {"x": 10.5, "y": 0}),
        "frame": frame,
        "index": frame.set_index("game"),
    }.get(form, path)
    results = rlci.benchmark({"A": {"x": [0, 10.5], "y": [100, 80]}}, reference=reference)
    assert results.per_task("A").estimate == pytest.approx([0.75, 0.1])
    assert results.per_task("A", normalized=False).estimate == pytest.approx([5.25, 90])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": {"0": (0, 1)}}, "no scores for 1, 2"),
        ({"reference": (3, 3)}, "two different numbers"),
        ({"reference": (0, np.nan)}, "two different numbers"),
        ({"reference": 5}, "reference= takes"),
        ({"score_range": (0, 1)}, "widen score_range="),
        ({"last": 0}, "last="),
    ],
)
def test_mistakes_in_the_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rlci.benchmark(arrays(), **options)


def test_mistakes_in_a_read_are_named():
    results = rlci.benchmark(arrays())
    for read, message in [
        (lambda: results.aggregate("A"), "statistic must be one of iqm"),
        (lambda: results.aggregate("iqm", "D"), "has A, B, C"),
        (lambda: results.difference("A", "A"), "named twice"),
        (lambda: results.aggregate(level=95), "level"),
        (lambda: results.profile([np.nan]), "finite"),
        (lambda: results.runs_needed(0), "half_width"),
        (lambda: results.to_csv("all"), "show must be"),
        (results.curve, "no curve"),
    ]:
        with pytest.raises(ValueError, match=message):
            read()


def test_simultaneous_intervals_share_the_error_rate():
    results = rlci.benchmark({name: np.dstack([x, 2 * x]) for name, x in arrays().items()})
    for read in (
        results.aggregate,
        results.pairs,
        results.per_task,
        results.profile,
        results.curve,
    ):
        together = read(level=0.9, simultaneous=True)
        assert together.level == 0.9
        assert numbers(together) == pytest.approx(numbers(read(level=1 - 0.1 / together.low.size)))


def test_a_curve_is_the_aggregate_at_each_step():
    steps = [arrays(seed=seed) for seed in range(3)]
    data = {name: np.dstack([step[name] for step in steps]) for name in steps[0]}
    for statistic in ("iqm", "median"):
        curve = rlci.benchmark(data).curve(statistic)
        for at, step in enumerate(steps):
            expected = rlci.benchmark(step).aggregate(statistic)
            assert numbers(curve[:, at]) == pytest.approx(numbers(expected))
    assert rlci.benchmark(data, last=2).aggregate("mean", "A").estimate == pytest.approx(
        data["A"][..., 1:].mean()
    )


def test_runs_with_steps_of_their_own_are_interpolated_and_never_extended():
    results = rlci.benchmark(curves([[0, 50, 100], [10, 35, 98], [5, 70, 95]]))
    curve = results.curve("mean", steps=[0, 20, 40, 94, 97, 120])[0]
    assert curve.estimate[1:4] == pytest.approx([21, 41, 95])
    assert curve.status[[0, 1, 2, 3, 5]].tolist() == ["unvisited", "ok", "ok", "ok", "unvisited"]
    assert results.curve("mean", steps=[99])[0, 0].status == "unverified"


def test_dense_points_are_averaged_around_each_step():
    frame = curves([np.arange(0, 1000.0) + shift for shift in (0, 0.25, 0.5)])
    frame["score"] = frame["step"] // 1 % 2 * 4
    curve = rlci.benchmark(frame).curve("mean")[0]
    assert len(curve) == 100 and curve.estimate[1:-1] == pytest.approx(2, abs=0.2)


def test_a_run_that_stopped_early_casts_doubt_on_its_own_algorithm():
    whole = curves([[0, 50, 100]] * 3)
    cut = whole.query("not (task == 'task 0' and seed == 2 and step > 0)")
    results = rlci.benchmark({"whole": whole, "cut": cut})
    assert results.aggregate("mean").status.tolist() == ["ok", "unverified"]
    assert results.difference("whole", "cut", "mean").status == "unverified"
    assert results.per_task("cut").status.tolist() == ["unverified"] + ["sparse"] * 4


def test_successes_are_counted_and_get_exact_bounds():
    frame = pd.DataFrame({"task": ["lift", "pour"], "successes": [20, 7], "trials": [20, 25]})
    results = rlci.benchmark(frame)
    table = results.per_task().to_frame()
    assert table[["successes", "episodes"]].to_numpy().tolist() == [[20, 20], [7, 25]]
    assert table.loc[1, ["low", "high"]].tolist() == pytest.approx(
        stats.binomtest(7, 25).proportion_ci()
    )
    mean = results.aggregate("mean")[0]
    assert (mean.estimate, mean.status) == (pytest.approx(0.64), "ok")
    assert "another training seed" in str(results)


def test_episodes_of_one_named_run_do_not_count_as_runs():
    rows = [(task, 0, episode, episode % 7) for task in "abcdef" for episode in range(30)]
    frame = pd.DataFrame(rows, columns=["task", "seed", "episode", "score"])
    assert rlci.benchmark(frame).aggregate("mean")[0].status == "sparse"


def test_a_multitask_run_counts_once():
    luck = np.random.default_rng(0).normal(size=(14, 1))
    data = {"A": arrays(14)["A"] + luck}
    mean = rlci.benchmark(data, multitask=True).aggregate("mean", "A")
    students = stats.ttest_1samp(data["A"].mean(1), 0).confidence_interval()
    assert mean.status == "ok" and 1 <= 2 * mean.half_width / np.ptp(students) < 1.2
    assert rlci.benchmark(arrays(), multitask=True).win_rate("A", "B").status == "sparse"
    with pytest.raises(ValueError, match="every run needs all 2 tasks"):
        rlci.benchmark({"A": {"x": [1, 2], "y": [1, 2, 3]}}, multitask=True)


@pytest.mark.parametrize("statistic", ["iqm", "mean", "median"])
def test_the_runs_needed_give_about_that_width(statistic):
    pilot = rlci.benchmark(arrays(8, 40, A=0))
    now = pilot.aggregate(statistic, "A").half_width
    assert pilot.runs_needed(now * 1.001, statistic) == {"A": 8}
    needed = pilot.runs_needed(now / 3, statistic)["A"]
    later = rlci.benchmark(arrays(needed, 40, seed=1, A=0)).aggregate(statistic, "A")
    assert later.half_width == pytest.approx(now / 3, rel=0.25)
    assert pilot.runs_needed(now / 1000, statistic)["A"] > 1e5
    assert rlci.benchmark(arrays(1, A=0)).runs_needed(0.1, statistic) == {"A": None}


@pytest.mark.parametrize("statistic", ["iqm", "optimality_gap"])
def test_the_summary_says_who_is_ahead_and_what_is_open(statistic):
    lines = rlci.benchmark(arrays()).summary(statistic=statistic).lines
    assert lines[0].startswith("3 algorithms, 12 tasks, 5 runs each")
    (ahead,) = [line for line in lines if "is ahead of" in line]
    (unsettled,) = [line for line in lines if line.startswith("Not settled")]
    assert ahead in ("A is ahead of B, C.", "A is ahead of C, B.")
    assert "A" not in unsettled
    assert any("tasks are fixed and the seeds are random" in line for line in lines)


def test_too_few_runs_settle_no_difference_but_may_show_who_usually_wins():
    text = str(rlci.benchmark(arrays(5, 3, B=0, A=5)))
    assert "ahead of" not in text and re.search(r"Not settled: A minus B is [45]\.", text)
    assert "But A is shown to win more often." in text


def test_the_table_can_be_corrected_and_results_pickled():
    results = rlci.benchmark(arrays())
    before, table = numbers(results.aggregate()), results.table
    table["score"] *= 2
    assert numbers(rlci.benchmark(table).aggregate()) == pytest.approx(2 * before)
    assert (numbers(pickle.loads(pickle.dumps(results)).aggregate()) == before).all()


def test_the_summary_says_if_one_algorithm_trained_for_longer():
    short, long = curves([[0, 50]] * 2), curves([[0, 50, 1000]] * 2)
    assert "50 for A and 1,000 for B" in str(rlci.benchmark({"A": short, "B": long}))
    assert "different steps" not in str(rlci.benchmark({"A": long, "B": long.assign(score=1.5)}))


def test_a_curve_ends_with_the_shortest_task_and_keeps_its_steps():
    frame = curves([range(0, 3000, 10)] * 2).query("task != 'task 0' or step <= 50")
    curve = rlci.benchmark(frame).curve("mean")[0]
    assert curve.labels["step"].tolist() == [0, 10, 20, 30, 40, 50]
    assert curve.estimate == pytest.approx(curve.labels["step"] + 0.5)
