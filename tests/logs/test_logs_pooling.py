"""Many workers: the transitions of several runs or logs equal one pass over all of them."""

import gzip
import json
import pickle
import zipfile
from collections import Counter

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from log_support import CORE, lake_log, outcomes, outcomes_of, quietly, starts, starts_of

import rlci
from rlci import merge
from rlci.wrappers import CIWrapper

from support import assert_same, empirical_q, random_walk, trained

LOGS = [lake_log(seed=seed) for seed in range(3)]
WHOLE = pd.concat(LOGS)


def wrapped(seed, steps=1_500, env_id="FrozenLake-v1", **options):
    env = CIWrapper(gym.make(env_id), **{"gamma": 0.9} | options)
    return env, random_walk(env, steps, seed)


def test_wrappers_monitors_and_saved_runs_add_up(tmp_path):
    (first, second, third), rows = zip(*map(wrapped, range(3)), strict=True)
    third.save(tmp_path / "third.rlci")
    before = [pickle.dumps(env.monitor) for env in (first, second)]
    pool = merge([gym.Wrapper(first), second.monitor, tmp_path / "third.rlci"])
    assert [pickle.dumps(env.monitor) for env in (first, second)] == before
    result, rows = pool.interval(), sum(rows, [])  # noqa: RUF017
    np.testing.assert_allclose(result.estimate, empirical_q(rows, (16, 4), 0.9), atol=1e-9)
    one_pass = rlci.analyze(pd.DataFrame(rows, columns=CORE), gamma=0.9)
    assert_same(result, one_pass.interval(), rtol=1e-9)
    assert_same(merge([third, merge([second, first])]).interval(), result, rtol=1e-9)
    random_walk(first, 100, 9)
    pool.save(tmp_path / "pool.rlci")
    assert_same(rlci.load(tmp_path / "pool.rlci").interval(), result)
    assert pool.history().steps.tolist() == [4_500]


def test_callbacks_add_up_whatever_their_method_and_targets():
    runs = [
        trained("FrozenLake-v1", 5_000, seed=1, method="P5", targets=[(0, 0)]),
        trained("FrozenLake-v1", 7_000, seed=2),
    ]
    result = merge(runs).interval()
    assert (result.method, result.n, result.learner) == ("plugin", 12_000, None)
    assert result.visits.sum() == 12_000
    same = [trained("FrozenLake-v1", 999, seed=seed, targets=[(0, 0)]) for seed in (1, 2)]
    assert merge(same).interval().shape == (1,)


def test_logs_with_other_labels_add_up():
    names = {"state": "room {}".format, "next_state": "room {}".format, "action": "go {}".format}
    parts = [WHOLE[WHOLE.action < 2], WHOLE[(WHOLE.action > 1) & (WHOLE.state > 3)]]
    for rename in (lambda log: log, lambda log: log.assign(**log.transform(names))):
        logs = [rename(part) for part in parts]
        expected = quietly(pd.concat(logs), gamma=0.9).interval()
        pool = merge([quietly(log, gamma=0.9) for log in logs])
        for monitor in (pool, quietly(logs, gamma=0.9)):
            assert outcomes(monitor) == outcomes_of(pd.concat(logs))
            np.testing.assert_allclose(monitor.interval().low, expected.low)


@pytest.mark.parametrize("state", [lambda hand: hand[:2], lambda hand: f"sum {hand[0]}"])
def test_wrappers_that_met_other_states_add_up(state):
    envs, rows = zip(
        *(wrapped(n, 4 + 50 * n, "Blackjack-v1", state=state) for n in (0, 1)), strict=True
    )
    assert envs[0].monitor.layout != envs[1].monitor.layout
    table = merge(envs).interval().to_frame()
    visits = Counter((state(row[0]), row[1]) for part in rows for row in part)
    assert table[table.visits > 0].set_index(["state", "action"]).visits.to_dict() == visits


def test_a_log_joins_the_spaces_of_a_wrapper():
    env, rows = wrapped(0, 300, "Blackjack-v1")
    log = pd.DataFrame(wrapped(1, 300, "Blackjack-v1")[1], columns=CORE)
    pool = merge([rlci.analyze(log, gamma=0.9), env])
    assert outcomes(pool) == outcomes_of(pd.concat([log, pd.DataFrame(rows, columns=CORE)]))
    with pytest.raises(ValueError, match="run 1 is from another task"):
        merge([rlci.analyze(LOGS[0], gamma=0.9), env])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gamma": 0.8}, r"differ in gamma \(0.9, and 0.8\)"),
        ({"temperature": 0.1}, "differ in temperature"),
        ({"reward_range": (0, 2)}, "differ in reward_range"),
        ({"policy": [0.25] * 4}, "differ in policy"),
        ({"legal": np.ones((16, 4))}, "differ in legal"),
        ({"env_id": "FrozenLake8x8-v1"}, "different spaces"),
        ({"gamma": None, "values": np.zeros((16, 4))}, "run 2 has no transitions"),
    ],
)
def test_mismatched_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        merge([wrapped(0, 50)[0], wrapped(1, 50, **options)[0]])


def test_the_same_run_twice_is_refused(tmp_path):
    env, other = wrapped(0)[0], wrapped(1)[0]
    env.save(earlier := tmp_path / "earlier.rlci")
    merge([env, other]).save(pool := tmp_path / "pool.rlci")
    same_seed = wrapped(0)[0]
    for runs in ([env, env], [earlier, earlier], [env, other, same_seed], [pool, other]):
        with pytest.raises(ValueError, match="the same data"):
            merge(runs)
    random_walk(env, 700, 5)
    with pytest.raises(ValueError, match=r"earlier\.rlci and run 2 hold the same data"):
        merge([earlier, env])


def test_small_runs_may_be_equal_by_chance():
    def flips(seed):
        rewards = np.random.default_rng(seed).integers(2, size=20)
        return pd.DataFrame(dict.fromkeys(CORE, 0) | {"reward": rewards, "terminated": True})

    assert rlci.analyze([flips(seed) for seed in range(30)], gamma=0.9).steps == 600


def test_runs_on_different_tasks_are_not_ok_together():
    runs = [
        trained(gym.make("FrozenLake-v1", is_slippery=slips), 100_000, seed=seed)
        for seed, slips in enumerate([True, True, False])
    ]
    assert "ok" in merge(runs[:2]).interval().status
    assert "ok" not in merge(runs[1:]).interval().status


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "logs" / "late").mkdir(parents=True)
    LOGS[0].to_csv(tmp_path / "logs" / "a.csv.gz")
    LOGS[1].to_parquet(tmp_path / "logs" / "b.parquet")
    LOGS[2].drop(columns="next_state").to_csv(tmp_path / "logs" / "late" / "c.csv")
    return tmp_path / "logs"


def test_a_folder_a_list_and_a_zip_file_equal_one_pass(folder, cli):
    files = sorted(path for path in folder.rglob("*.*"))
    with zipfile.ZipFile("logs.zip", "w") as archive:
        for path in files:
            archive.write(path, path.name)
    for source in (folder, files, "logs.zip"):
        monitor = rlci.analyze(source, gamma=0.9)
        assert outcomes(monitor) == outcomes_of(WHOLE) and starts(monitor) == starts_of(WHOLE)
    assert_same(monitor.interval(), rlci.analyze(WHOLE, gamma=0.9).interval(), rtol=1e-9)
    flags = ["--gamma", 0.9, "--format", "csv"]
    assert cli("analyze", *files, *flags, "--jobs", 2) == cli("analyze", folder, *flags)


def test_a_dask_cluster_gives_the_same(folder):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        monitor = rlci.analyze(folder, gamma=0.9, scheduler=cluster.scheduler_address)
    assert_same(monitor.interval(), rlci.analyze(folder, gamma=0.9).interval())


def test_what_is_no_log_is_skipped_aloud_and_a_bad_log_is_named(folder):
    (folder / "config.json").write_text(json.dumps({"gamma": 0.9}, indent=1))
    (folder / "progress.csv").write_text("step,loss\n1,0.5\n")
    (folder / "plot.png").write_bytes(b"\x89PNG")
    with pytest.warns(rlci.LogWarning, match=r"Skipped.*config\.json.*progress\.csv"):
        assert rlci.analyze(folder, gamma=0.9).steps == len(WHOLE)
    with pytest.raises(rlci.LogError, match=r"progress\.csv: no column could be the state"):
        rlci.analyze([folder / "b.parquet", folder / "progress.csv"], gamma=0.9)
    (folder / "d.csv").write_text(",".join(CORE) + "\n0,0,much,1,False\n")
    with pytest.raises(rlci.LogError, match=r"d\.csv: row 2, column 'reward'"):
        rlci.analyze(folder, gamma=0.9)


def test_a_log_given_twice_is_refused(folder):
    with pytest.raises(rlci.LogError, match="the same data"):
        rlci.analyze([folder, folder / "late" / ".." / "b.parquet"], gamma=0.9)
    (folder / "a.csv").write_bytes(gzip.decompress((folder / "a.csv.gz").read_bytes()))
    with pytest.raises(ValueError, match=r"a\.csv and .*a\.csv\.gz hold the same data"):
        rlci.analyze(folder, gamma=0.9)


def test_dead_ends_and_spellings_are_judged_over_all_logs():
    first = pd.DataFrame([("a", 0, 0, "B")], columns=CORE[:4])
    second = pd.DataFrame([("b", 0, 1, "end")], columns=CORE[:4])
    with pytest.raises(rlci.LogError, match=r"across the logs.*label_case="):
        quietly([first, second], gamma=0.5)
    monitor = rlci.analyze([first, second], gamma=0.5, dead_ends="terminal", label_case="ignore")
    assert outcomes(monitor) == {("a", 0, "B"): (1, 0), ("B", 0, None): (1, 1)}


def test_saved_runs_are_pooled_on_the_command_line(cli):
    for seed in (1, 2):
        cli(
            "train",
            "FrozenLake-v1",
            "--steps",
            2_000,
            "--seed",
            seed,
            "--checkpoint",
            f"{seed}.rlci",
        )
    for sources in (["1.rlci", "2.rlci"], ["."]):
        assert json.loads(cli("analyze", *sources, "--format", "json")[1])["n"] == 4_000
    cli("train", "FrozenLake-v1", "--steps=99", "--env-kwarg=is_slippery=no", "--checkpoint=3.rlci")
    status, _, err = cli("analyze", "1.rlci", "3.rlci")
    assert status == 2 and "differ in env_kwarg" in err
