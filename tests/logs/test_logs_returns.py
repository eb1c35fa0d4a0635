"""Logs that give returns and not Q-values: evaluations, seeds, continuous states; and bandits."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from log_support import TIMESTEPS, evaluations, interleaved, lake_log, quietly, use_small_blocks
from scipy import stats

import rlci
from rlci.logs.results import EpisodeLog
from rlci.logs.trends import changes_over_time


@pytest.mark.parametrize("extra_axis", [False, True])
def test_each_evaluation_gets_an_interval_from_all_its_episodes(cli, extra_axis):
    arrays = evaluations()
    results = arrays["results"]
    np.savez(
        "evaluations.npz", **arrays | {"results": results[..., None] if extra_axis else results}
    )
    status, out, _ = cli("analyze", "evaluations.npz", "--format", "json")
    rows = pd.DataFrame(json.loads(out)["intervals"])
    assert status == 0 and rows.timesteps.tolist() == TIMESTEPS.tolist()
    assert rows.estimate.tolist() == pytest.approx(results.mean(axis=1))
    # No interval is narrower than that of the evaluation's own episodes, or much wider.
    alone = np.array([rlci.mean_interval(each).half_width for each in results])
    assert (rows.status == "ok").all() and rows.half_width.between(0.999 * alone, 2 * alone).all()


def test_an_evaluation_logs_curve_summary_and_other_arrays(tmp_path):
    arrays = evaluations()
    log = rlci.analyze(arrays | {"successes": arrays["results"] > 100})
    (curve,) = log.histories().values()
    assert [each.low for each in curve.intervals] == log.interval().low.tolist()
    last, best, _ = log.summary().lines
    assert "step 8,000" in last and "from 25 episodes" in last and "step 3,000" in best
    assert pickle.loads(pickle.dumps(log)).interval().low.tolist() == log.interval().low.tolist()

    rate = rlci.analyze(arrays | {"successes": arrays["results"] > 100}, columns="successes")
    exact = stats.binomtest(int((arrays["results"][0] > 100).sum()), 25).proportion_ci()
    assert (rate.interval().low[0], rate.interval().high[0]) == pytest.approx(exact, abs=2e-3)
    with pytest.warns(rlci.LogWarning, match="only one episode"):
        rlci.analyze(arrays, columns="results[0]")

    np.savez(tmp_path / "evaluations.npz", **evaluations(episodes=5))
    (tmp_path / "command.txt").write_text("train.py\nppo\n")
    few = quietly(tmp_path).interval()
    assert set(few.status) == {"sparse"} and "n_eval_episodes" in few.advice["sparse"]
    assert set(quietly(tmp_path, return_range=(0, 200)).interval().status) == {"ok"}


@pytest.mark.parametrize("extra", [{}, {"t": range(600)}, {"done": True}, {"news": "next"}])
def test_a_bandit_log_needs_no_next_state_and_no_state(extra):
    generator = np.random.default_rng(0)
    log = pd.DataFrame({"user": generator.choice(["new", "old"], 600), **extra})
    log = log.assign(item=generator.integers(3, size=600), click=generator.integers(2, size=600))
    roles = {"gamma": 0, "action": "item", "reward": "click"}
    alone = rlci.analyze(log, state="none", **roles)
    assert alone.interval().estimate[0] == pytest.approx(log.groupby("item").click.mean())
    assert alone.policy_value("behavior").estimate == pytest.approx(log.click.mean())
    result = rlci.analyze(log, state="user", **roles).interval()
    assert result.estimate.ravel() == pytest.approx(log.groupby(["user", "item"]).click.mean())
    assert result.n == 600 and set(result.status.ravel()) == {"ok"}
    with pytest.raises(rlci.LogError, match='state="none" for a bandit'):
        rlci.analyze(log, **roles)


def continuous_log(limit=8):
    """FrozenLake's episodes, some of them truncated, with a different state in every row."""
    log = lake_log(limit=limit)
    states = np.random.default_rng(0).normal(size=len(log) + 300).round(6)
    at = np.arange(len(log)) + log.episode
    return log.assign(state=states[at], next_state=states[at + 1])


def returns_of(log, gamma):
    return (log.reward * gamma**log.step).groupby(log.episode, sort=False).sum().to_numpy()


LOG = continuous_log()
STEP = ["state", "action", "reward"]
MARKINGS = {
    "flags": lambda log: log[[*STEP, "terminated", "truncated"]],
    "done": lambda log: log[STEP].assign(done=log.terminated | log.truncated),
    "next states": lambda log: log[[*STEP, "next_state", "terminated"]],
    "done without time limits": lambda log: log[[*STEP, "episode"]].assign(done=log.terminated),
    "ids": lambda log: log[[*STEP, "episode"]],
    "steps": lambda log: log[[*STEP, "step"]],
    "a row counter": lambda log: log[[*STEP, "episode"]].assign(step=range(len(log))),
    "start flags": lambda log: log[STEP].assign(is_first=log.step == 0),
    "text vectors": lambda log: log.assign(state=log.state.map("[{} 1.]".format)),
    "exponents": lambda log: log.assign(state=log.state.map("{:.5E}".format)),
    "decimal commas": lambda log: log.assign(state=log.state.astype(str).str.replace(".", ",")),
    "continuous actions": lambda log: log.assign(action=log.state, state=0, next_state=0),
}


@pytest.mark.parametrize("marking", MARKINGS)
def test_continuous_states_give_the_returns_of_whole_episodes(tmp_path, monkeypatch, marking):
    use_small_blocks(monkeypatch)
    whole = LOG[LOG.episode < (unfinished := LOG.episode[LOG.step == 4].max())]
    MARKINGS[marking](LOG[: len(whole) + 3]).to_csv(tmp_path / "log.csv", index=False)
    log = rlci.analyze(tmp_path / "log.csv", gamma=0.9)
    assert log.returns["episode return"] == pytest.approx(returns_of(whole, 1))
    assert log.returns["discounted value"] == pytest.approx(returns_of(whole, 0.9))
    assert log.policy_value().n == unfinished and log.episode_return().status == "ok"
    assert f"1 of {unfinished + 1} episodes were left out as incomplete." in log.interval().notes
    assert "finite states" in str(log.summary())


def test_interleaved_and_sharded_episodes(monkeypatch):
    use_small_blocks(monkeypatch)
    mixed = interleaved(LOG)
    assert rlci.analyze(mixed).returns["episode return"] == pytest.approx(returns_of(mixed, 1))
    for columns in (["episode"], ["next_state"]):
        log = LOG[[*STEP, "terminated", "truncated", *columns]]
        shards = [log[:5], *(log[first : first + 200] for first in range(5, len(log), 200))]
        value = rlci.analyze(shards, gamma=0.5).returns["discounted value"]
        assert value == pytest.approx(returns_of(LOG, 0.5))


@pytest.mark.parametrize("steps", [LOG.step, LOG.index], ids=["each episode's", "global"])
def test_no_part_of_an_episode_with_a_missing_row_counts_as_whole(steps):
    is_lost = (LOG.step == 2) & ~LOG.terminated & (LOG.episode % 10 == 0)
    log = LOG[[*STEP, "episode"]].assign(step=steps)[~is_lost]
    # Without flags, the last episode may be unfinished too.
    whole = LOG[~LOG.episode.isin([*LOG.episode[is_lost], 299])]
    assert rlci.analyze(log).returns["episode return"] == pytest.approx(returns_of(whole, 1))


def test_rows_that_never_connect_are_not_episodes_of_one_step():
    log = LOG[[*STEP, "episode"]]
    with pytest.raises(rlci.LogError, match='step="none"'):
        rlci.analyze(log.assign(step=2 * log.index))
    with pytest.raises(rlci.LogError, match='next_state="none"'):
        rlci.analyze(log.assign(next_state=LOG.next_state + 0.5))
    assert rlci.analyze(log.assign(step=2 * log.index), step="none").episode_return().n == 299
    assert rlci.analyze(log.assign(episode=log.index)).episode_return().n == len(log)


def test_arrays_with_a_row_for_each_episode_are_not_taken_for_environments():
    values = np.random.default_rng(0).random((300, 10, 3))
    arrays = {"obs": values, "actions": values, "rewards": values[..., 0]}
    arrays["dones"] = np.tile(np.arange(10) == 9, (300, 1))
    with pytest.raises(rlci.LogError, match="a row for each episode"):
        rlci.analyze(arrays)
    log = rlci.analyze({name: each.swapaxes(0, 1) for name, each in arrays.items()})
    assert log.returns["episode return"] == pytest.approx(values[..., 0].sum(axis=1))


def test_a_copy_of_a_log_adds_no_episodes(tmp_path):
    LOG.to_csv(tmp_path / "log.csv")
    LOG.to_parquet(tmp_path / "log.parquet")
    with pytest.warns(rlci.LogWarning, match="same values"):
        assert rlci.analyze(tmp_path).episode_return().n == 300


@pytest.mark.parametrize("keywords", [{"warmup": 100}, {"method": "OBM"}])
def test_flags_for_a_series_are_not_silently_ignored(keywords):
    with pytest.raises(rlci.LogError, match=f"takes no {next(iter(keywords))}="):
        rlci.analyze(LOG, **keywords)


def test_arrays_as_in_d4rl_and_with_images(cli):
    flags = {"terminals": LOG.terminated, "timeouts": LOG.truncated}
    rest = {"actions": LOG.action, "rewards": LOG.reward, **flags}
    np.savez("d4rl.npz", observations=np.outer(LOG.state, [0, 1, 2]), **rest)
    rows = json.loads(cli("analyze", "d4rl.npz", "--gamma", 0.9, "--format", "json")[1])
    expected = [returns_of(LOG, gamma).mean() for gamma in (1, 0.9)]
    assert [row["estimate"] for row in rows["intervals"]] == pytest.approx(expected)
    pixels = np.random.default_rng(0).integers(256, size=(len(LOG), 10, 10), dtype=np.uint8)
    for images in (pixels, np.broadcast_to(0, (len(LOG), 4, 84, 84))):
        assert rlci.analyze({"obs": images, **rest}).interval().estimate == pytest.approx(
            expected[:1]
        )
    assert rlci.analyze(rest, state="none", gamma=0.9).interval().estimate == pytest.approx(
        expected
    )


def test_states_on_a_grid_of_fractions_are_finite():
    log = lake_log()
    monitor = rlci.analyze(
        log.assign(state=log.state / 7, next_state=log.next_state / 7), gamma=0.9
    )
    assert monitor.interval().method == "plugin"


def test_returns_that_would_mislead_are_not_ok():
    unmarked = quietly(LOG[[*STEP, "terminated"]])
    assert unmarked.episode_return().status == "unverified"
    assert "time limit" in unmarked.summary().lines[0]
    gappy = rlci.analyze(LOG.drop(LOG.index[LOG.step == 6]))
    assert gappy.episode_return().status == "unverified"
    learning = rlci.analyze(LOG.assign(reward=LOG.reward + LOG.episode / 300))
    assert learning.episode_return().status == "unsettled"
    shuffled = LOG.sample(frac=1, random_state=0)
    for columns in (LOG.columns, [*STEP, "next_state"], [*STEP, "next_state", "terminated"], STEP):
        with pytest.raises(rlci.LogError, match="episode="):
            rlci.analyze(shuffled[columns], gamma=0.9)


def test_the_test_for_a_changing_policy_is_kruskal_and_wallis():
    generator = np.random.default_rng(0)
    samples = [(generator.normal(size=80) + np.linspace(0, 1.6, 80)).round() for _ in range(40)]
    expected = [stats.kruskal(*np.split(each, 4)).pvalue < 0.001 for each in samples]
    assert list(map(changes_over_time, samples)) == expected and 5 < sum(expected) < 35


def test_an_episode_logs_interval_covers():
    samples = np.random.default_rng(0).exponential(size=(300, 40))
    logs = [EpisodeLog({"episode return": each}, None, "").episode_return() for each in samples]
    assert np.mean([1 in each for each in logs]) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 300)
    assert np.mean([each.half_width for each in logs]) < 1.6 * 1.96 / np.sqrt(40)


@pytest.mark.parametrize("columns", [["episode"], ["next_state"], ["step"], []])
def test_a_row_with_the_final_state_is_no_episode(monkeypatch, columns):
    use_small_blocks(monkeypatch)
    log = LOG.assign(truncated=LOG.terminated | LOG.truncated)
    finals = log[log.truncated].assign(state=log.next_state, step=log.step + 1, truncated=False)
    closed = pd.concat([log, finals.assign(action=None, reward=np.nan)]).sort_index(kind="stable")
    result = rlci.analyze(closed[[*STEP, "truncated", *columns]])
    assert result.returns["episode return"] == pytest.approx(returns_of(LOG, 1))
    assert result.episode_return().status == "ok"


def test_a_missing_reward_is_refused_at_the_end_of_a_block_too(monkeypatch):
    row = LOG.index[(LOG.step == 1) & ~LOG.terminated][20]
    use_small_blocks(monkeypatch, row + 1)
    with pytest.raises(rlci.LogError, match=f"row {row} has no reward"):
        rlci.analyze(LOG.assign(reward=LOG.reward.drop(row)))


def test_the_last_episode_of_each_run_may_be_unfinished():
    cut = LOG.episode[LOG.step == 3].iloc[40]
    log = LOG[(LOG.episode != cut) | (LOG.step < 2)].assign(seed=1 * (LOG.episode > cut))
    returns = rlci.analyze(log[[*STEP, "step", "seed"]]).returns["episode return"]
    assert returns == pytest.approx(returns_of(LOG[~LOG.episode.isin([cut, 299])], 1))


def test_a_step_column_that_never_changes_marks_no_episodes():
    returns = rlci.analyze(LOG.assign(step=0)).returns["episode return"]
    assert returns == pytest.approx(returns_of(LOG, 1))


def test_a_first_step_without_a_reward_is_not_taken_for_a_final_state():
    states = np.random.default_rng(0).normal(size=301)
    log = pd.DataFrame({"obs": states[:-1], "action": states[1:], "reward": 1.0})
    log = log.assign(terminated=log.index % 3 == 2, truncated=False)
    log.loc[150, "reward"] = np.nan
    with pytest.raises(rlci.LogError, match="row 150 has no reward"):
        rlci.analyze(log, gamma=1)


def test_states_that_are_raw_bytes_stay_apart():
    cells = [np.array([x, 0]).tobytes() for x in range(14)] + [np.float32(-0.3).tobytes()]
    log = pd.DataFrame({"state": cells * 2, "action": 0, "reward": [*range(15)] * 2})
    assert sorted(rlci.analyze(log, gamma=0).interval().estimate.ravel()) == [*range(15)]
