"""Tables that could be read as another experiment than the user's are refused, or flagged."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import rlci

pytestmark = pytest.mark.filterwarnings("ignore::rlci.LogWarning")


@pytest.fixture
def scores():
    index = pd.MultiIndex.from_product(
        [["PPO", "SAC"], [f"task{n}" for n in range(6)], range(3)], names=["algo", "task", "seed"]
    )
    noise = np.random.default_rng(0).normal(0, 0.5, len(index))
    return index.to_frame(index=False).assign(score=np.repeat([10, 20], 18) + noise)


@pytest.mark.parametrize("names", [("human_score", "random_score"), ("best", "worst")])
def test_a_reference_whose_high_score_comes_first_keeps_the_ranking(scores, names):
    reference = pd.DataFrame({"task": scores.task.unique(), names[0]: 20, names[1]: 0})
    found = rlci.benchmark(scores, reference=reference).aggregate("mean", "SAC")
    assert found.estimate == pytest.approx(scores[scores.algo == "SAC"].score.mean() / 20)


def test_the_seeds_of_episodes_are_not_taken_for_runs(scores):
    runs = scores.rename(columns={"seed": "run"})
    episodes = pd.concat(runs.assign(seed=100 * runs.run + n) for n in range(4))
    with pytest.raises(rlci.LogError, match='run="run" and episode="seed"'):
        rlci.benchmark(episodes)
    assert "3 runs each" in repr(rlci.benchmark(episodes, run="run", episode="seed"))


def test_the_settings_of_a_sweep_are_not_pooled_as_ok(scores):
    sweep = pd.concat([scores.assign(lr=0.001), scores.assign(lr=0.01, seed=scores.seed + 3)])
    assert rlci.benchmark(sweep).aggregate("mean", "PPO").status == "unverified"
    assert rlci.benchmark(sweep.assign(lr=0.01)).aggregate("mean", "PPO").status == "ok"


def test_runs_without_a_score_are_not_dropped_as_ok(tmp_path):
    for seed in range(20):
        record = {"seed": seed, "lr": 0.001, "return": None if seed < 4 else 100 + seed}
        (tmp_path / f"seed{seed}.json").write_text(json.dumps(record))
    assert rlci.benchmark(tmp_path).aggregate("mean")[0].status == "unverified"


def test_a_runs_folder_without_a_log_is_not_dropped_as_ok(tmp_path):
    for name in ("plots", *(f"seed{seed}" for seed in range(17))):
        (tmp_path / name).mkdir()
    for seed in range(17):
        (tmp_path / f"seed{seed}" / "log.csv").write_text(f"step,return\n1,0\n2,{100 + seed}\n")
    assert rlci.benchmark(tmp_path).aggregate("mean")[0].status == "ok"
    (tmp_path / "seed17").mkdir()
    (tmp_path / "seed17" / "config.yaml").write_text("lr: 0.001\n")
    assert "seed17" in repr(results := rlci.benchmark(tmp_path))
    assert results.aggregate("mean")[0].status == "unverified"
    assert rlci.analyze(tmp_path, across_runs=True).interval().status == "unverified"


def test_arrays_of_different_widths_are_refused():
    with pytest.raises(rlci.LogError, match="from 7 to 8 tasks"):
        rlci.benchmark({"PPO": np.ones((5, 8)), "SAC": np.ones((5, 7))})


def test_series_in_different_orders_are_not_paired_by_position():
    first = pd.Series([1.0, 2.0, 3.0], index=list("abc"))
    with pytest.raises(ValueError, match="different orders"):
        rlci.win_rate(first, first[::-1] - 0.5, paired=True)


def test_joined_logs_that_reuse_episode_ids_are_flagged():
    log = pd.DataFrame({"episode": np.arange(500).repeat(3), "reward": [1, 0, 1] * 500})
    log["propensity"] = 0.5
    assert rlci.off_policy_value(pd.concat([log, log]), 0.5).status == "unverified"
    apart = rlci.off_policy_value([log, log.assign(reward=[0, 1, 1] * 500)], 0.5)
    assert (apart.estimate, apart.status) == (pytest.approx(2), "ok")


def test_a_benchmarks_level_is_the_default_of_its_reads(scores):
    results = rlci.benchmark(scores, level=0.8)
    assert (
        results.aggregate("mean", "PPO").low
        == rlci.benchmark(scores).aggregate("mean", "PPO", level=0.8).low
    )
    assert "80% CI" in repr(results) and results.per_task(level=0.9).level == 0.9


def test_a_collapse_during_training_is_no_count_of_successes():
    log = pd.DataFrame({"step": np.arange(200), "success": np.repeat([1, 0], 100)})
    assert rlci.analyze(log, columns="success").interval().n < 200


def test_a_bare_array_says_how_to_read_it_as_independent_returns():
    returns = np.random.default_rng(0).normal(100, 20, 200)
    assert "mean_interval" in repr(rlci.analyze(returns).summary())
    named = rlci.analyze({"return": returns}, columns="return")
    assert named.interval().low == pytest.approx(rlci.mean_interval(returns).low)
    assert "mean_interval" not in repr(named.summary())


def test_trials_listed_task_by_task_all_count_and_a_rising_rate_does_not():
    counts = [19, 17, 15, 12, 8, 18, 10, 4, 6, 20]
    trials = [int(7 * trial % 20 < count) for count in counts for trial in range(20)]
    found, expected = rlci.analyze(np.array(trials)).interval()[0], binomtest(129, 200)
    assert (found.low, found.high) == pytest.approx(expected.proportion_ci(), abs=1e-6)

    clustered = np.concatenate([np.arange(20) < count for count in counts]).astype(int)
    found = rlci.analyze(clustered).interval()[0]
    assert found.estimate == pytest.approx(0.645) and found.method == "P5"

    learning = (np.random.default_rng(0).random(200) < np.linspace(0, 1, 200)).astype(int)
    assert rlci.analyze(learning).interval().n < 200
