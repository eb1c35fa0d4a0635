"""`analyze(across_runs=True)` counts each training run once, and loses none."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from log_support import TIMESTEPS, evaluations, quietly

import rlci


def test_evaluations_across_runs():
    runs = [evaluations(seed) for seed in range(15)]
    log = rlci.analyze(runs, across_runs=True)
    expected = rlci.across_runs([run["results"][-1].mean() for run in runs])
    (curve,) = log.histories().values()
    for result in (log.interval(), curve.intervals[-1]):
        assert (result.low, result.high, result.n) == (expected.low, expected.high, 15)
    assert rlci.analyze(runs[:2]).interval().shape == (16,)
    crashed = rlci.analyze([*runs, evaluations(99, timesteps=TIMESTEPS[:4])], across_runs=True)
    assert crashed.interval().status == "unverified" and "4,000 to" in crashed.summary().lines[0]


SCORES = np.random.default_rng(1).normal(200, 30, 16).round(1)
SEEDS = pd.DataFrame(
    [
        (seed, step, score + step % 2 - 0.5)
        for seed, score in enumerate(SCORES)
        for step in range(8)
    ],
    columns=["seed", "step", "score"],
)


def write_seeds(folder, name, columns=("step", "score")):
    for seed, rows in SEEDS.groupby("seed"):
        (path := folder / name.format(seed)).parent.mkdir(exist_ok=True)
        rows[list(columns)].to_csv(path, index=False)
    return folder


@pytest.mark.parametrize(
    "source",
    [
        lambda _: pd.DataFrame({"score": SCORES}),
        lambda _: pd.DataFrame({"seed": range(16), "score": SCORES, "algo": "ppo"}),
        lambda _: pd.DataFrame({"score": SCORES, "step": 9, "episode_length": SCORES}),
        lambda _: {"score": SCORES, "seeds": [1, 2], "updates": np.arange(5)},
        lambda _: SEEDS.sort_values("step", kind="stable"),
        lambda _: SEEDS.set_index("seed"),
        lambda _: SEEDS[["step", "score"]],
        lambda folder: write_seeds(folder, "seed{}.csv"),
        lambda folder: write_seeds(folder, "run{}/progress.csv", ["score"]),
    ],
    ids=[
        "a column",
        "a row each",
        "no counter",
        "other arrays",
        "many rows each",
        "an index",
        "stacked",
        "files",
        "folders",
    ],
)
def test_across_runs_gives_one_interval_over_the_runs(tmp_path, source):
    given = source(tmp_path)
    is_long = given is tmp_path or len(given) > 16
    log = rlci.analyze(given, columns="score", across_runs=True, warmup=2 if is_long else "auto")
    result, expected = log.interval(), rlci.across_runs(SCORES)
    assert sorted(log.scores.values()) == pytest.approx(sorted(SCORES))
    assert (result.low, result.high) == pytest.approx((expected.low, expected.high))
    assert (result.shape, result.n, result.status) == ((), 16, "ok")


@pytest.mark.slow
def test_what_is_not_separate_runs_is_not_counted_as_such(tmp_path):
    for rows, message in [
        (SEEDS[SEEDS.seed == 0], "log of one"),
        (SEEDS[["score"]].assign(episode=1), "log of one"),
        (SEEDS[["score"]].assign(training_iteration=SEEDS.index), "log of one"),
        (SEEDS[["score"]].assign(env_steps=SEEDS.index), "log of one"),
        ([SEEDS.assign(algo="ppo"), SEEDS[:64].assign(algo="dqn")], "both 'dqn' and 'ppo'"),
        (SEEDS.assign(algo=np.where(SEEDS.seed % 2, "ppo", "dqn")), "both 'dqn' and 'ppo'"),
    ]:
        with pytest.raises(rlci.LogError, match=message):
            rlci.analyze(rows, columns="score", across_runs=True)
    one_failed = rlci.analyze(pd.DataFrame({"score": [*SCORES, np.nan]}), across_runs=True)
    assert one_failed.interval().status == "unverified"
    for folder in ("a", "b"):
        write_seeds(tmp_path, folder + "/{}.monitor.csv")
    assert rlci.analyze(tmp_path, columns="score", across_runs=True).interval().n == 2
    for offset, name in enumerate(["a/score.csv", "a/loss.csv", "b/score.csv", "b/loss.csv"]):
        (SEEDS.score + offset).to_csv(tmp_path / name)
    with pytest.raises(rlci.LogError, match="rlci benchmark"):
        rlci.analyze(tmp_path, columns="score", across_runs=True)


def test_the_learning_curve_of_one_run_is_not_read_as_many_runs():
    epochs, noise = np.arange(1, 61), np.random.default_rng(0).normal(size=60)
    with pytest.raises(rlci.LogError, match="log of one"):
        rlci.analyze(np.column_stack([epochs, 1_000 * epochs, noise]), columns=2, across_runs=True)
    curve = rlci.analyze(epochs / 10 + noise, across_runs=True)
    assert curve.interval().status == "unverified" and "learning curve" in curve.summary().lines[0]


def test_a_run_that_was_logged_in_two_formats_counts_once(tmp_path):
    curves = np.random.default_rng(0).normal(size=(3, 40))
    for seed, curve in enumerate(curves):
        (folder := tmp_path / f"seed{seed}").mkdir()
        pd.DataFrame({"score": curve}).to_csv(folder / "progress.csv")
        lines = (json.dumps({"score": value}) + "\n" for value in curve)
        (folder / "result.json").write_text("".join(lines))
    with pytest.warns(rlci.LogWarning, match="same values.*result.json"):
        log = rlci.analyze(tmp_path, columns="score", across_runs=True, warmup=0)
    assert list(log.scores.values()) == pytest.approx(curves.mean(axis=1))
    assert any("seed0/progress.csv, seed1/progress.csv" in note for note in log.interval().notes)
    assert quietly([evaluations(seed) for seed in (0, 1, 0)], across_runs=True).interval().n == 2
    failures = [np.full(40, -200.0) for _ in range(3)]
    assert rlci.analyze(failures, across_runs=True).interval().n == 3


@pytest.mark.slow
def test_a_runs_score_is_its_last_value_unless_last_or_warmup_says_otherwise():
    curves = np.minimum(np.arange(200), 150) + np.random.default_rng(0).normal(size=(14, 200))
    runs = [pd.DataFrame({"score": each}) for each in curves]
    for keywords, count, said in [
        ({}, 1, "14 runs; score: the last value of `score`"),
        ({"last": 7}, 7, "the last 7 values"),
        ({"last": 0.1}, 20, "the last 10% of the values"),
        ({"warmup": 150}, 50, "after its first 150 values"),
    ]:
        log = rlci.analyze(runs, across_runs=True, **keywords)
        assert list(log.scores.values()) == pytest.approx(curves[:, -count:].mean(axis=1))
        assert log.interval().status == "ok" and said in log.summary().lines[0]
    for keywords in ({"warmup": 200}, {"warmup": 5, "last": 5}, {"last": 0}, {"last": 1.5}):
        with pytest.raises(ValueError, match=r"warmup=|last="):
            rlci.analyze(runs, across_runs=True, **keywords)
    with pytest.raises(rlci.LogError, match="give across_runs=True"):
        rlci.analyze(runs, last=5)


def test_a_file_for_each_task_is_not_pooled_as_runs(tmp_path):
    for number, name in enumerate(["north", "south"]):
        SEEDS.assign(score=SEEDS.score + number).to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.raises(rlci.LogError, match=r"2 tasks, 16 runs each.*rlci benchmark"):
        rlci.analyze(tmp_path, across_runs=True)
    SEEDS.assign(seed=SEEDS.seed + 16, score=-SEEDS.score).to_csv(tmp_path / "south.csv")
    assert rlci.analyze(tmp_path, across_runs=True).interval().n == 32


def test_a_failed_run_on_a_last_line_without_a_line_end_counts(tmp_path):
    (path := tmp_path / "scores.csv").write_text(
        "\n".join(map(str, ["score", *SCORES, *SCORES, 9]))
    )
    assert sum(rlci.analyze(path, across_runs=True).scores.values()) == pytest.approx(
        2 * SCORES.sum() + 9
    )
    path.write_text(pd.DataFrame({"score": SCORES}).to_csv(index_label="seed") + "16")
    assert rlci.analyze(path, across_runs=True).interval().status == "unverified"
    pd.DataFrame({"score": [*SCORES, np.nan]}).to_csv(path, index=False)
    assert "1 of 17 runs have no score" in rlci.analyze(path, across_runs=True).summary().lines[0]


def test_a_seeds_log_without_scores_may_be_a_failed_run(tmp_path):
    (write_seeds(tmp_path, "seed{}.csv") / "stderr.txt").touch()
    assert quietly(tmp_path, across_runs=True).interval().status == "ok"
    (tmp_path / "seed16.csv").write_text("step,score\n")
    log = quietly(tmp_path, across_runs=True)
    assert log.interval().status == "unverified" and "seed16.csv" in log.summary().lines[0]


def test_runs_that_end_in_nan_are_named(tmp_path):
    diverged = SEEDS.assign(score=SEEDS.score.mask((SEEDS.seed < 5) & (SEEDS.step > 4)))
    diverged.to_csv(path := tmp_path / "scores.csv", index=False, na_rep="NaN")
    with pytest.raises(rlci.LogError, match="skip_nan=True"):
        rlci.analyze(path, across_runs=True)
    for log in (rlci.analyze(each, across_runs=True, skip_nan=True) for each in (path, diverged)):
        assert log.interval().status == "unverified"
        assert "5 of 16 runs end in NaN" in log.summary().lines[0]
    sparse = SEEDS.assign(score=SEEDS.score.where(SEEDS.step % 3 == 0))
    assert rlci.analyze(sparse, across_runs=True).interval().status == "ok"


@pytest.mark.slow
def test_workers_give_the_same_scores(tmp_path):
    alone = rlci.analyze(write_seeds(tmp_path, "seed{}.csv"), across_runs=True)
    assert rlci.analyze(tmp_path, across_runs=True, jobs=2).scores == alone.scores


def test_open_files_of_the_same_name_are_separate_logs():
    def uploads():
        for _, rows in SEEDS.groupby("seed"):
            file = io.BytesIO(rows[["score"]].to_csv(index=False).encode())
            file.name = "log.csv"
            yield file

    scores = rlci.analyze(list(uploads()), across_runs=True).scores
    assert list(scores.values()) == pytest.approx(SCORES)
    assert len(rlci.analyze(list(uploads())).interval()) == len(SCORES)
