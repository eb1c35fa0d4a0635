"""The shapes that logs come in: episodes, order, labels, dead ends and half-written rows."""

import csv
import io
import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from log_support import (
    CORE,
    interleaved,
    lake_log,
    outcomes,
    outcomes_of,
    quietly,
    starts,
    starts_of,
    use_small_blocks,
)

import rlci
from rlci.core.data import Transitions
from rlci.monitor.statistics import Statistics

from support import TAXI, assert_same, random_walk, value_iteration

STEP = ["state", "action", "reward"]
GAME = "start,left,0,L\nstart,right,0,R\nL,go,1,won\nR,go,-1,lost\n"


@pytest.fixture
def read(tmp_path, monkeypatch):
    use_small_blocks(monkeypatch)

    def run(log, **keywords):
        text = log if isinstance(log, str) else log.to_csv(index=False)
        (tmp_path / "log.csv").write_text(text)
        defaults = {} if "columns" in keywords else {"gamma": 0.9}
        return quietly(tmp_path / "log.csv", **defaults | keywords)

    return run


@pytest.fixture
def fed(monkeypatch):
    """The transitions that monitors are fed."""
    parts, feed = [], Statistics.feed
    monkeypatch.setattr(Statistics, "feed", lambda self, t: (parts.append(t), feed(self, t)))
    return parts


def elapsed_of(parts: list[Transitions]):
    return np.concatenate([part.elapsed for part in parts]).tolist()


def entries(out):
    return {(row["state"], row["action"]): row for row in csv.DictReader(io.StringIO(out))}


WITHOUT_NEXT_STATES = {
    "episode and step": lambda log: log[["episode", "step", *STEP]],
    "episode": lambda log: log[["episode", *STEP]],
    "episodes by name": lambda log: log[STEP].assign(game=log.episode.map("g-{:x}".format)),
    "with a success flag": lambda log: log[["episode", *STEP]].assign(success=0, next_action=1),
    "step": lambda log: log[["step", *STEP]],
    "steps from 1": lambda log: log[["episode", *STEP]].assign(t=log.step + 1),
    "a row counter": lambda log: log[["episode", *STEP]].assign(step=range(len(log))),
    "episode_starts": lambda log: log[STEP].assign(episode_starts=log.step == 0),
    "terminals": lambda log: log[STEP].assign(terminals=log.terminated, timeouts=log.truncated),
    "two runs": lambda log: log[["step", *STEP]].assign(episode=log.episode % 150),
}


@pytest.mark.parametrize("shape", WITHOUT_NEXT_STATES)
def test_the_next_state_is_that_of_the_episodes_next_row(read, fed, shape):
    log = lake_log()
    monitor = read(WITHOUT_NEXT_STATES[shape](log))
    assert outcomes(monitor) == outcomes_of(log) and starts(monitor) == starts_of(log)
    assert elapsed_of(fed) == log.step.tolist()
    assert any("last rows: 300 read as terminal" in note for note in monitor.interval().notes)


@pytest.mark.parametrize("columns", [["step"], [], ["terminated", "truncated"], CORE[3:]])
@pytest.mark.parametrize("horizon", [200, 250_000])
def test_interleaved_episodes(read, fed, monkeypatch, columns, horizon):
    for module in ("order", "successors"):
        monkeypatch.setattr(f"rlci.logs.transitions.{module}.MAX_ROW_GAP", horizon)
    log = interleaved(lake_log())
    monitor = read(log[["episode", *STEP, *columns]])
    assert outcomes(monitor) == outcomes_of(log) and starts(monitor) == starts_of(log)
    assert elapsed_of(fed) == log.step.tolist()
    assert np.concatenate([part.streams for part in fed]).tolist() == log.episode.tolist()


def test_last_rows_can_be_truncated_and_a_final_state_can_have_a_row(read):
    log = lake_log()
    short = log[["episode", "step", *STEP]]
    with pytest.warns(rlci.LogWarning, match='last_row="truncated"'):
        rlci.analyze(short, gamma=0.9)
    assert outcomes(read(short, last_row="truncated")) == outcomes_of(log[~log.terminated])
    finals = log[log.terminated].assign(state=log.next_state, step=log.step + 1)
    closed = pd.concat([short, finals[["episode", "step", "state"]]])
    closed = closed.sort_values(["episode", "step"])
    assert outcomes(read(closed)) == outcomes_of(log)
    assert outcomes(read(closed, last_row="truncated")) == outcomes_of(log.assign(terminated=False))


def test_a_time_limit_is_told_from_a_fixed_horizon(read):
    log = lake_log(limit=6)
    short, is_inside = log[["episode", *STEP]], log.step < 5
    monitor = read(short)
    assert outcomes(monitor) == outcomes_of(log[is_inside]) and "time limit" in monitor.notes[0]
    whole = log.assign(terminated=log.terminated | log.truncated)
    assert outcomes(read(short, last_row="terminal")) == outcomes_of(whole)
    # With the time in the state, nothing ever goes on from the last step.
    timed = whole.assign(
        state=log.state + 16 * log.step, next_state=log.next_state + 16 * log.step + 16
    )
    assert outcomes(read(timed[["episode", *STEP]])) == outcomes_of(timed)


def test_episodes_too_far_apart_are_refused(read, monkeypatch):
    for module in ("order", "successors"):
        monkeypatch.setattr(f"rlci.logs.transitions.{module}.MAX_ROW_GAP", 100)
    with pytest.raises(rlci.LogError, match="over 100 rows apart"):
        read(lake_log(2_000).sort_values("step", kind="stable")[["episode", "step", *STEP]])


def test_a_log_that_begins_in_mid_episode_does_not_start_there():
    log = lake_log()
    log = log.loc[log.index[log.state == 4][0] :]
    for columns in ([*CORE], ["episode", *CORE], ["episode", *STEP], ["step", *CORE]):
        assert starts(quietly(log[columns], gamma=0.9)) == starts_of(log)


def test_an_unfinished_last_episode_does_not_terminate(read):
    log = lake_log()
    log = log.iloc[: log.index[(log.state == 0) & (log.step > 0)][-1] + 1]  # far from any hole
    assert outcomes(read(log[["episode", *STEP]])) == outcomes_of(log.iloc[:-1])


@pytest.mark.parametrize("are_exclusive", [False, True])
def test_steps_at_a_time_limit_do_not_make_termination_look_likelier(are_exclusive):
    # Each step terminates with chance 0.3. Keeping the terminal half of step two would give 0.42.
    ends = np.random.default_rng(0).random((20_000, 2)) < 0.3
    is_taken = np.column_stack([np.ones(len(ends), bool), ~ends[:, 0]])
    terminals, at_limit = ends[is_taken], np.tile([False, True], (len(ends), 1))[is_taken]
    zeros = np.zeros(len(terminals))
    timeouts = at_limit & ~(terminals & are_exclusive)
    log = {
        "obs": zeros,
        "act": zeros,
        "rew": zeros + 1,
        "terminals": terminals,
        "timeouts": timeouts,
    }
    result = rlci.analyze(log, gamma=0.9).interval(0.999)
    assert 1 / (1 - 0.9 * 0.7) in result[0, 0] and result.n == len(ends)


def test_missing_steps_make_no_false_transitions(read):
    log = lake_log()
    kept = log.drop(log.index[(log.step == 2) & ~log.terminated & (log.episode % 3 == 0)])
    is_whole = kept.terminated | (kept.step.shift(-1) == kept.step + 1)
    monitor = read(kept[["episode", "step", *STEP, "terminated"]])
    assert outcomes(monitor) == outcomes_of(kept[is_whole])
    assert any(f"{(~is_whole).sum()} rows before a missing step" in n for n in monitor.notes)


def test_steps_that_go_missing_late_in_one_long_episode_are_noticed(read):
    steps = np.arange(2_000)
    ring = pd.DataFrame({"step": steps, "state": steps % 5, "action": 0, "reward": 1.0})
    kept = ring[(steps < 1_000) | (steps % 7 > 0)].assign(episode=0, terminated=False)
    whole = kept[kept.step.shift(-1) == kept.step + 1].assign(next_state=(kept.state + 1) % 5)
    assert outcomes(read(kept)) == outcomes_of(whole)


def test_a_global_step_counter_links_interleaved_episodes(read):
    log = interleaved(lake_log())
    counted = log[["episode", *STEP]].assign(step=range(len(log)))
    assert outcomes(read(counted)) == outcomes_of(log)


def test_a_step_column_vouches_for_the_order_of_independent_states():
    states, rewards = np.random.default_rng(0).integers(3, size=(2, 2_000))
    log = pd.DataFrame({"episode": 0, "state": states, "action": 0, "reward": rewards})
    assert "independently" in quietly(log, gamma=0.5).data_doubt
    result = quietly(log.assign(step=log.index), gamma=0.5).interval(0.999)
    assert set(result.status.flat) == {"ok"} and 1 / (1 - 0.5) in result[0, 0]


def test_rows_of_final_states_do_not_hide_a_time_limit(read):
    log = lake_log(limit=6)
    finals = log[log.terminated | log.truncated]
    finals = finals.assign(state=finals.next_state, step=finals.step + 1)
    closed = pd.concat([log[["episode", "step", *STEP]], finals[["episode", "step", "state"]]])
    monitor = read(closed.sort_values(["episode", "step"]))
    assert outcomes(monitor) == outcomes_of(log[log.step < 5]) and "time limit" in monitor.notes[0]
    flagged = closed.assign(terminated=[*[False] * len(log), *finals.terminated])
    assert outcomes(read(flagged.sort_values(["episode", "step"]))) == outcomes_of(log)


def test_rows_without_next_states_must_be_in_order(read):
    log = lake_log()
    shuffled = log.sample(frac=1, random_state=0)
    for wrong, message in [
        (shuffled[["episode", "step", *STEP]], "not a later step.*sort"),
        (log[["episode", "step", *STEP]][::2], 'step="none"'),
        (log[STEP], "next_state="),
        (shuffled[CORE].rename(columns={"next_state": "successor"}), "next_state=.*'successor'"),
    ]:
        with pytest.raises(rlci.LogError, match=message):
            read(wrong)
    flagged = [*STEP, "terminated", "truncated"]
    with pytest.raises(rlci.LogError, match="sorted by state"):
        quietly(log.sort_values("state")[flagged], gamma=0.9)


@pytest.mark.parametrize("columns", [["episode"], ["terminated", "truncated"]])
def test_shuffled_rows_without_steps_or_next_states_are_not_ok(columns):
    log = lake_log(1_500)[[*STEP, *columns]]
    assert "ok" in quietly(log, gamma=0.9).interval().status
    result = quietly(log.sample(frac=1, random_state=0), gamma=0.9).interval()
    assert "ok" not in result.status and any("shuffled" in note for note in result.notes)


@pytest.mark.slow
def test_a_shuffle_is_noticed_where_most_outcomes_come_once():
    hands = pd.DataFrame(random_walk(gym.make("Blackjack-v1"), 12_000), columns=CORE)
    hands = hands.assign(truncated=False, episode=hands.terminated.shift(fill_value=False).cumsum())
    for columns in (["terminated", "truncated"], ["episode"], ["episode", "terminated"]):
        log = hands[[*STEP, *columns]]
        assert quietly(log, gamma=1).data_doubt is None
        assert "shuffled" in quietly(log.sample(frac=1, random_state=0), gamma=1).data_doubt


@pytest.mark.parametrize("columns", [[], ["truncated"], ["step"], ["episode"]])
def test_starts_are_found_in_rows_that_are_in_order(fed, columns):
    log = lake_log(limit=6)
    monitor = rlci.analyze(log[[*CORE, *columns]], gamma=0.9)
    assert starts(monitor) == starts_of(log) and elapsed_of(fed) == log.step.tolist()
    expected = monitor.policy_value(start=log[log.step == 0].state.value_counts(True).to_dict())
    assert monitor.policy_value().estimate == pytest.approx(expected.estimate)


def test_environments_that_take_turns_are_told_apart(read, fed):
    parts = [lake_log(seed=seed)[:600] for seed in range(3)]
    log = pd.concat(parts).sort_index(kind="stable")
    assert starts(read(log[CORE])) == starts_of(log) and elapsed_of(fed) == log.step.tolist()


@pytest.mark.parametrize(
    "disorder",
    [
        lambda log: log.sample(frac=1, random_state=0),
        lambda log: log.sort_values(CORE),
        lambda log: log[::-1],
        lambda log: log.sample(frac=0.8, random_state=0).sort_index(),
    ],
    ids=["shuffled", "sorted", "reversed", "thinned"],
)
def test_neither_order_nor_starts_are_invented(fed, disorder):
    log = disorder(lake_log())
    monitor = rlci.analyze(log[CORE], gamma=0.9)
    assert starts(monitor) == {} and all(part.elapsed is None for part in fed)
    with pytest.raises(ValueError, match="start"):
        monitor.policy_value()
    assert starts(rlci.analyze(log, gamma=0.9)) == starts_of(log)


def test_columns_that_only_hint_at_order_cannot_spoil_a_log(read):
    log = lake_log()
    junk = log[CORE].assign(episode="", t=np.linspace(0, 9, len(log)), truncated="?", seed=None)
    assert outcomes(read(junk)) == outcomes_of(log) and starts(read(junk)) == starts_of(log)


def test_a_state_may_be_several_columns(cli):
    log = lake_log()
    grid = log.assign(x=log.state % 4, y=log.state // 4)
    grid = grid.assign(nx=log.next_state % 4, ny=log.next_state // 4)
    grid.drop(columns=["state", "next_state"]).to_parquet("log.parquet")
    command = "analyze log.parquet --gamma 0.9 --state x --state y --next-state nx --next-state ny"
    found = entries(cli(*command.split(), "--format", "csv")[1])
    expected = rlci.analyze(log, gamma=0.9).interval().estimate
    assert len(found) == 64
    for state, action in [(1, 2), (4, 0), (14, 1)]:
        row = found[str((state % 4, state // 4)), str(action)]
        assert float(row["estimate"]) == pytest.approx(expected[state, action])
    assert list(entries(cli(*command.split(), "--format=csv", "--target=2,3,1")[1])) == [
        ("(2, 3)", "1")
    ]
    assert entries(cli(*command.split()[:-4], "--format", "csv")[1]) == found
    assert "different parts" in cli(*command.split()[:-2])[2]
    assert "--reward" in cli(*command.split(), "--reward", "step", "--reward", "reward")[2]


def test_the_parts_of_a_state_may_be_text_and_flags():
    log = pd.DataFrame({"room": ["hall", "hall", "den"], "lit": [True, False, True]})
    log = log.assign(action=0, reward=[1, 2, 3], terminated=True)
    result = quietly(log, gamma=0.9, state=["room", "lit"]).interval().to_frame()
    assert dict(zip(result.state, result.estimate, strict=True)) == {
        ("den", 1): 3,
        ("hall", 0): 2,
        ("hall", 1): 1,
    }


def test_dead_ends_are_named_and_can_be_terminal(cli, tmp_path):
    (tmp_path / "log.csv").write_text("state,action,reward,next_state\n" + GAME * 500)
    command = ["analyze", "log.csv", "--gamma", 0.99, "--format", "csv"]
    _, out, err = cli(*command)
    assert "'won', 'lost'" in err and "--dead-ends terminal" in err
    assert entries(out)["L", "go"]["status"] != "ok"
    _, out, err = cli(*command, "--dead-ends", "terminal")
    assert float(entries(out)["L", "go"]["estimate"]) == 1 and "warning" not in err


def test_actions_that_exist_only_in_some_states(cli, tmp_path):
    rows = GAME.replace("L\n", "L,0\n").replace("R\n", "R,0\n").replace("n\n", "n,1\n")
    (tmp_path / "log.csv").write_text(",".join(CORE) + "\n" + rows.replace("t\n", "t,1\n") * 500)
    command = ["analyze", "log.csv", "--gamma", 0.99]
    assert "--legal seen" in " ".join(cli(*command)[1].split())
    row = entries(cli(*command, "--legal", "seen", "--format", "csv")[1])["start", "left"]
    assert float(row["estimate"]) == pytest.approx(0.99) and row["status"] == "ok"


def test_gamma_may_be_one(read):
    monitor = read(
        ",".join(CORE[:4]) + "\n" + GAME * 500, gamma=1, legal="seen", dead_ends="terminal"
    )
    assert monitor.interval(targets=[("start", "right")]).estimate.tolist() == [-1]


@pytest.mark.parametrize("spelling", [str, list, lambda mask: str(mask.astype(bool).tolist())])
def test_a_logs_action_masks_are_honoured(read, spelling):
    taxi, rows = gym.make(TAXI).unwrapped, []
    for state in (0, 21, 328):
        for action in np.flatnonzero(mask := taxi.action_mask(state)):
            rows.append((state, action, -1, state, True, spelling(mask)))
    monitor = read(pd.DataFrame(rows, columns=[*CORE, "action_mask"]))
    legal = monitor.interval().legal
    assert all((legal[state] == taxi.action_mask(state)).all() for state in (0, 21, 328))


@pytest.mark.slow
def test_a_large_ring_gives_its_policys_value_and_busiest_states(cli):
    moves = np.random.default_rng(0).random(150_000) < 0.9
    visited = np.append(0, moves.cumsum()) % 6_000
    log = {"state": visited[:-1], "action": 0, "reward": 1.0, "next_state": visited[1:]}
    pd.DataFrame(log).assign(terminated=False).to_parquet("ring.parquet")
    status, out, _ = cli("analyze", "ring.parquet", "--gamma", 0.9, "--format", "json")
    result = json.loads(out)
    assert status == 0 and result["policy_value"]["estimate"] == pytest.approx(10)
    assert np.bincount(visited).argmax() in [row["state"] for row in result["intervals"]]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
def test_memory_goes_with_the_pairs_that_were_seen(tmp_path):
    states = np.arange(900_000)
    log = {"state": states, "action": states % 1_000, "reward": states % 7, "next_state": states}
    np.savez(tmp_path / "log.npz", **log, terminated=states >= 0)
    code = (
        "import resource, sys; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9,) * 2); "
        "from rlci.cli import main; sys.exit(main())"
    )
    flags = ["--gamma", "0.9", "--target", "5,5", "--format", "csv"]
    command = [sys.executable, "-c", code, "analyze", tmp_path / "log.npz", *flags]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert float(entries(result.stdout)["5", "5"]["estimate"]) == 5


@pytest.mark.parametrize("labels", [[1, 2, 3], [10, 20, 35], [-3, -2, -1]])
def test_only_the_labels_in_the_log_are_states(labels):
    log = pd.DataFrame({"state": labels * 9, "action": 1, "reward": 0.5, "terminated": True})
    result = rlci.analyze(log.assign(next_state=labels[0]), gamma=0.9).interval()
    assert result.to_frame().state.tolist() == labels and "unvisited" not in result.status


def test_a_label_keeps_its_number_between_blocks_of_small_and_large_labels(read):
    states = np.random.default_rng(0).integers(4, size=1_500) + np.arange(1_500) // 400
    states[[500, 900, 901]] = -1, 70_000, 1
    log = pd.DataFrame({"state": states, "action": 0, "reward": 1.0, "terminated": False})
    log["next_state"] = np.roll(states, -1)
    assert outcomes(read(log)) == outcomes_of(log)


def test_states_that_count_from_zero_keep_their_places():
    log = lake_log(2_000)
    log = log.assign(next_state=log.next_state.where(~log.terminated, 15))
    result = rlci.analyze(log, gamma=0.9, reward_range=(-1, 1)).interval(simultaneous=True)
    truth = {
        s: {a: [(p, n, r - 0.125, e) for p, n, r, e in row[a]] for a in row}
        for s, row in gym.make("FrozenLake-v1").unwrapped.P.items()
    }
    assert result.shape == (16, 4) and value_iteration(truth, 0.9)[14, 2] in result[14, 2]


RETURNS = np.random.default_rng(0).normal(205, 3, 300).round(3)
MONITOR = '#{"t_start": 1.5, "env_id": "E"}\nr,l,t\n' + "".join(
    f"{value},200,{100 + n}.25\n" for n, value in enumerate(RETURNS)
)


@pytest.mark.parametrize(
    ("whole", "stump", "column"),
    [
        (MONITOR, "2", "r"),
        (MONITOR, "205.1,2", "l"),
        (MONITOR, "205.1,200,", "t"),
        (MONITOR, '"20', "r"),
        (MONITOR, '205.1,200,"two\nlin', "r"),
        (MONITOR, "2\0\0\0\0", "r"),
        ("".join(f'{{"r": {value}}}\n' for value in RETURNS), '{"r": 2', "r"),
    ],
    ids=lambda value: value if len(value) < 20 else "",
)
def test_a_half_written_last_row_is_dropped(read, whole, stump, column):
    expected = read(whole, columns=column).interval()
    result = read(whole + stump, columns=column).interval()
    assert_same(result, expected)
    assert any("cut short" in note for note in result.notes)
    unended = read(whole.rstrip(), columns=column).interval()
    assert unended.n == expected.n and unended.notes == expected.notes


@pytest.mark.parametrize("stump", ["0,1,0.5", "0,1,0.5,4,Fal", "0,1,0.5,4,"])
def test_a_half_written_transition_is_dropped(read, stump):
    log = lake_log()
    assert outcomes(read(log[CORE].to_csv(index=False) + stump)) == outcomes_of(log)


def test_a_column_is_suggested_among_many(read):
    names = [f"perf/figure_{n}" for n in range(54)] + ["info/learner/default_policy/mean_q"]
    for asked in ("mean_q", "default_policy/mean_q", "maen_q"):
        with pytest.raises(rlci.LogError, match=f"mean columns='{names[-1]}'"):
            read(pd.DataFrame(np.ones((3, 55)), columns=names), columns=asked)


def test_a_series_says_what_was_dropped_and_keeps_a_sample(read):
    values = np.random.default_rng(0).normal(size=5_000).round(3)
    series = read(pd.DataFrame({"r": values[:642].cumsum(), "l": 1, "t": 2}), columns="r")
    assert series.interval().n == 514
    assert any("first 128 of 642 episodes" in n and "warm-up" in n for n in series.interval().notes)
    positions, sample = read(pd.DataFrame({"q": values}), columns="q").samples["q"]
    assert positions.tolist() == list(range(1, 5_001, 4)) and (sample == values[::4]).all()


@pytest.mark.parametrize("keywords", [{"last_row": "truncated"}, {"dead_ends": "terminal"}])
def test_how_episodes_end_is_said_to_have_no_effect_on_a_bandit(keywords):
    log = lake_log()[["episode", *STEP]]
    with pytest.warns(rlci.LogWarning, match=f"{next(iter(keywords))}= has no effect"):
        result = rlci.analyze(log, gamma=0, **keywords)
    assert_same(result.interval(), rlci.analyze(log, gamma=0).interval())
