import csv
import io
import os
import signal
import zlib

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import rlci
from rlci.envs import solve
from rlci.methods.path.chunks import Values
from rlci.studies.designs import DESIGNS, PATH_METHODS, AllPathMethods

from support import TAXI, trained

RIVER = {"env_id": "rlci/RiverSwim-v0", "gamma": 0.8, "steps": 4_000, "replications": 12, "jobs": 1}


def test_a_study_scores_what_single_runs_give():
    rows = rlci.study(**RIVER, targets=[(2, 1)], methods="L2", level=0.6, seed=5)
    keys = ((zlib.crc32(b"study"), number) for number in range(12))
    seeds = (np.random.SeedSequence(5, spawn_key=key) for key in keys)
    runs = (trained(RIVER["env_id"], 4_000, 0.8, s, targets=[(2, 1)], method="L2") for s in seeds)
    results, truth = (
        [run.interval(0.6)[0] for run in runs],
        solve(gym.make(RIVER["env_id"]), 0.8)[2, 1],
    )
    coverage, last = np.mean([truth in result for result in results]), rows.iloc[-1]
    assert rows.steps.tolist() == [500, 1_000, 2_000, 4_000]
    assert last.coverage == pytest.approx(coverage)
    assert last.coverage_se == pytest.approx(np.sqrt(coverage * (1 - coverage) / 12))
    assert last.length == pytest.approx(np.mean([result.high - result.low for result in results]))
    assert last.bias == pytest.approx(np.mean([result.estimate for result in results]) - truth)


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    pd.testing.assert_frame_equal(
        rlci.study(**RIVER), rlci.study(**RIVER | {"jobs": 2}), check_exact=True
    )
    assert not rlci.study(**RIVER).equals(rlci.study(**RIVER, seed=1))


@pytest.mark.slow
def test_an_interrupted_study_resumes_and_other_settings_are_refused(tmp_path):
    def interrupt(done, total):
        if done == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        rlci.study(**RIVER, output=tmp_path, progress=interrupt)
    with open(tmp_path / "replications.jsonl", "a") as file:
        file.write('["study", 5, [[[1')
    seen = []
    resumed = rlci.study(**RIVER, output=tmp_path, progress=lambda done, _: seen.append(done))
    assert seen == list(range(6, 13))
    pd.testing.assert_frame_equal(resumed, rlci.study(**RIVER), check_exact=True)
    assert pd.read_csv(tmp_path / "results.csv").coverage.tolist() == pytest.approx(
        resumed.coverage.tolist()
    )
    for change in ({"gamma": 0.7}, {"seed": 1}, {"steps": 5_000}, {"env_kwargs": {"noise": 0.1}}):
        with pytest.raises(ValueError, match="other settings"):
            rlci.study(**RIVER | change, output=tmp_path)


@pytest.mark.slow
def test_other_features_under_the_same_name_are_other_settings(tmp_path):
    options = RIVER | {"agent": "linear", "replications": 2, "output": tmp_path}
    rlci.study(**options, features=lambda s, a: [1.0, a])
    with pytest.raises(ValueError, match="other settings"):
        rlci.study(**options, features=lambda s, a: [1.0, s])


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results_though_a_worker_is_killed():
    distributed = pytest.importorskip("distributed")
    options = RIVER | {"replications": 60}
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        with distributed.Client(cluster) as client:
            workers = list(client.run(os.getpid).values())

        def kill_one(done, total):
            if done == 4:
                os.kill(workers.pop(), signal.SIGKILL)

        rows = rlci.study(**options, scheduler=cluster.scheduler_address, progress=kill_one)
        assert len(workers) == 1 and cluster.scheduler.n_tasks > 0
    pd.testing.assert_frame_equal(rows, rlci.study(**options), check_exact=True)


def test_the_study_command_prints_a_row_per_method_and_checkpoint(cli):
    flags = "--steps 2000 --replications 3 --jobs 1 --method plugin --method bootstrap --target 0,0"
    lines = cli("study", "FrozenLake-v1", *flags.split())[1].splitlines()
    assert (
        lines[0].split()[:4] == ["method", "steps", "coverage", "coverage_se"] and len(lines) == 10
    )


@pytest.mark.slow
def test_a_masked_study_is_scored_against_the_masked_values():
    options = {"gamma": 0.9, "replications": 2, "jobs": 1, "checkpoints": [400_000]}
    rows = rlci.study(
        TAXI, agent="soft", temperature=1, methods="plugin", obey_masks=True, **options
    )
    assert rows.coverage[0] == 1 and abs(rows.bias[0]) < 1e-6


@pytest.mark.slow
def test_the_shared_methods_equal_a_tracker_for_each_method():
    path, panel = (
        np.random.default_rng(0).standard_normal((3_000, 1)).cumsum(axis=0),
        AllPathMethods(0.9),
    )
    for start, stop in ((0, 700), (700, 3_000)):
        panel.add_chunk(Values(path[start : start + 50]))
        panel.add_chunk(Values(path[start + 50 : stop]))
        for method, bounds in zip(PATH_METHODS, panel.bounds(), strict=True):
            tracker = rlci.Tracker(method)
            tracker.update_many(path[:stop, 0])
            result = tracker.interval(0.9)
            assert bounds == pytest.approx([result.estimate, result.low, result.high])


def test_the_designs_have_the_known_targets():
    expected = [1.5705128205, 0.4592592593, -42.6144132562, 0.6, 0.6822422923]
    assert [design.truth() for design in DESIGNS.values()] == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
def test_reproduce_agrees_with_independent_lengths_and_writes_everything(cli, tmp_path):
    runs = 30
    out = cli(
        "reproduce", "--replications", runs, "--jobs", 1, "--output", "out", "--format", "csv"
    )[1]
    assert next(csv.reader(io.StringIO(out)))[:5] == [
        "design",
        "method",
        "steps",
        "coverage",
        "length",
    ]
    assert out == (tmp_path / "out" / "results.csv").read_text()
    rows = pd.read_csv(io.StringIO(out))
    assert len(rows) == 8 * (5 * 9 + 3)
    final = rows[rows.steps == 100_000].set_index(["method", "design"])
    # A P5 length is a multiple of a chi variable with 5 degrees, whose spread is 0.32 of its mean.
    lengths = [0.0450, 0.0180, 2.94, 0.0363, 0.00287]
    assert final.length["P5"].tolist() == pytest.approx(lengths, rel=3.5 * 0.32 / runs**0.5)
    assert final.length["plugin"][["riverswim", "cliffwalking"]].tolist() == pytest.approx(
        [0.0354, 1.0], rel=0.03
    )
    assert final.bias["P5"].tolist() == pytest.approx(final.bias["L6"].tolist())
    computation = pd.read_csv(tmp_path / "out" / "computation.csv")
    assert computation.evaluations.tolist() == [50_000] * 4 + [550_000]
    assert {"ablation.png", "coverage_and_length.png"} < set(os.listdir(tmp_path / "out"))
