"""Reading logs with propensities: `off_policy_value`, its flags, and the check in `analyze`."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import rlci
from rlci import off_policy_value

from support import assert_same


@pytest.fixture(scope="module")
def episodes():
    """300 episodes of one to six steps, whose rows are marked in every way."""
    generator = np.random.default_rng(0)
    lengths = generator.integers(1, 7, 300)
    lengths[-1] = 6  # Without flags or ids, a shorter last episode could be unfinished.
    log = pd.DataFrame({"episode": np.repeat(np.arange(300), lengths)})
    log["step"] = log.groupby("episode").cumcount()
    log["done"] = log.episode != log.episode.shift(-1)
    action = generator.random(len(log)) < 0.4
    return log.assign(
        obs=generator.normal(size=len(log)),
        action=1 * action,
        reward=action + generator.random(len(log)),
        propensity=np.where(action, 0.4, 0.6),
        new=np.where(action, 0.6, 0.4),
    )


@pytest.fixture(scope="module")
def confounded():
    """Action 1 is worth 0.35 and action 0 is worth 0.4, but 1 is logged in the better contexts."""
    generator = np.random.default_rng(1)
    context = generator.random(20_000)
    action = generator.random(20_000) < 0.1 + 0.8 * context
    reward = generator.random(20_000) < 0.1 + 0.6 * context - 0.05 * action
    propensity = np.where(action, 0.1 + 0.8 * context, 0.9 - 0.8 * context)
    return pd.DataFrame({"action": 1 * action, "reward": 1 * reward, "propensity": propensity})


def same(result, expected):
    assert result.n == expected.n
    assert_same(result, expected, rtol=1e-7)


def test_the_logging_policy_gets_the_mean_of_its_returns(episodes):
    discounted = (episodes.reward * 0.9**episodes.step).groupby(episodes.episode).sum()
    result = off_policy_value(episodes, "propensity", gamma=0.9)
    assert (result.estimate, result.n) == (pytest.approx(discounted.mean()), 300)
    assert "gamma 0.9" in result.quantity
    assert "chosen from the log" in repr(result)
    assert pickle.loads(pickle.dumps(result)).effective_sample_size == pytest.approx(300)


LAYOUTS = {
    "ids": lambda log: log.drop(columns=["step", "done"]),
    "steps": lambda log: log.drop(columns=["episode", "done"]),
    "steps from 1": lambda log: log.drop(columns=["episode", "done"]).assign(step=log.step + 1),
    "flags": lambda log: log.drop(columns=["episode", "step"]),
    "start flags": lambda log: log.assign(is_first=log.step == 0).iloc[:, 3:],
    "a global counter": lambda log: log.drop(columns="episode").assign(step=range(len(log))),
    "shuffled": lambda log: log.sample(frac=1, random_state=0),
    "interleaved": lambda log: log.sort_values(["step", "episode"]).drop(columns="step"),
    "ids used again": lambda log: log.assign(episode=log.episode % 7),
    "text ids": lambda log: log.assign(episode="stay " + log.episode.astype(str)),
    "environments": lambda log: (
        log.assign(env=log.episode % 3, tick=log.groupby(log.episode % 3).cumcount())
        .sort_values("tick")
        .drop(columns=["episode", "step"])
    ),
    "final states": lambda log: pd.concat(
        [log, log[log.done][["episode", "step", "obs"]].assign(step=lambda last: last.step + 1)]
    ),
    "a checkpoint's step": lambda log: log.assign(step=1_000),
    "a time limit": lambda log: log.assign(done=log.done & (log.step < 5)),
    "two logs": lambda log: [log[log.episode < 99], log[log.episode >= 99]],
    "a dict": lambda log: {name: log[name].to_numpy() for name in log},
    "a vague name": lambda log: log.rename(columns={"propensity": "p"}),
    "logarithms": lambda log: log.assign(action_logp=np.log(log.propensity)).drop(
        columns="propensity"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_result(episodes, layout):
    same(off_policy_value(LAYOUTS[layout](episodes), "new"), off_policy_value(episodes, "new"))


def test_files_and_folders_read_like_frames(episodes, tmp_path):
    episodes[episodes.episode < 99].to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    episodes[episodes.episode >= 99].to_json(tmp_path / "b.jsonl", orient="records", lines=True)
    (tmp_path / "config.json").write_text('{"seed": 1}')
    result = off_policy_value(tmp_path, episodes.new.to_numpy())
    same(result, off_policy_value(episodes, "new"))
    assert "config.json" in repr(result)


def test_a_copy_of_a_log_adds_no_episodes(episodes, tmp_path):
    episodes.to_csv(tmp_path / "log.csv")
    episodes.to_parquet(tmp_path / "log.parquet")
    result = off_policy_value(tmp_path, "new")
    same(result, off_policy_value(episodes, "new"))
    assert "same values" in repr(result)


def test_environments_that_alternate_need_no_flags(episodes):
    whole = episodes[episodes.groupby("episode").step.transform("size") == 6]
    env = whole.groupby("episode").ngroup() % 3
    log = whole.assign(env=env, tick=whole.groupby(env).cumcount()).sort_values("tick")
    same(
        off_policy_value(log.iloc[:, 1:].drop(columns="done"), "new"),
        off_policy_value(whole, "new"),
    )


def test_steps_show_episodes_that_were_mixed_up(episodes):
    with pytest.raises(rlci.LogError, match="the step before it is missing"):
        off_policy_value(episodes.drop(columns="episode").sample(frac=1, random_state=0), "new")


def test_the_target_may_have_a_propensitys_usual_name(episodes):
    log = episodes.rename(columns={"propensity": "action_prob", "new": "propensity"})
    same(off_policy_value(log, "propensity"), off_policy_value(episodes, "new"))


def test_logarithms_may_be_those_of_zero(confounded, tmp_path):
    expected = off_policy_value(confounded, confounded.action)
    target = np.where(confounded.action, 0, -np.inf)
    log = confounded.assign(propensity=np.log(confounded.propensity), new=target)
    log.to_csv(tmp_path / "log.csv")
    for source, new in [(log, "new"), (log, target), (tmp_path / "log.csv", "new")]:
        same(off_policy_value(source, new, logarithms=True), expected)


def test_densities_may_exceed_one():
    action = np.random.default_rng(2).normal(0, 0.1, 5_000)
    logging, new = (np.exp(-50 * (action - mean) ** 2) * 3.9894 for mean in (0, 0.05))
    result = off_policy_value({"reward": action, "propensity": logging}, new, level=0.999)
    assert result.status == "ok"
    assert 0.05 in result
    assert result.low > 0


def test_incomplete_episodes_are_left_out_aloud(episodes):
    is_long = episodes.groupby("episode").step.transform("max") > 2
    first, last = episodes.episode[is_long].agg(["min", "max"])
    is_lost = (episodes.episode == first) & (episodes.step == 0)
    is_lost |= (episodes.episode == last) & episodes.done
    result = off_policy_value(episodes[~is_lost], "new")
    same(result, off_policy_value(episodes[~episodes.episode.isin([first, last])], "new"))
    assert "2 of 300 episodes were left out" in repr(result)
    cut = episodes[~(is_long & episodes.done & (episodes.episode % 2 == 0))]
    assert off_policy_value(cut, "new").status == "unverified"
    with pytest.raises(rlci.LogError, match="the step before it is missing"):
        off_policy_value(episodes[~(is_long & (episodes.step == 1))], "new")


def test_rows_are_separate_decisions_only_where_nothing_says_otherwise(episodes):
    rows = episodes.drop(columns=["episode", "done"]).assign(step=range(len(episodes)))
    same(off_policy_value(rows, "new"), off_policy_value(episodes, "new", gamma=0))
    assert "taken to be independent" in repr(off_policy_value(episodes, "new", gamma=0))
    assert "per decision" in off_policy_value(rows, "new").quantity
    for log, gamma in [(rows, 0.9), (rows.assign(next_obs=rows.obs), 1)]:
        with pytest.raises(rlci.LogError, match="where episodes end"):
            off_policy_value(log, "new", gamma)


@pytest.mark.parametrize(
    ("column", "bad"),
    [("propensity", each) for each in (0, -0.2, np.nan, np.inf, -np.inf)]
    + [("new", -0.2), ("new", np.nan), ("reward", np.nan), ("reward", 2.5)],
)
def test_an_impossible_number_names_its_row(episodes, tmp_path, column, bad):
    log = episodes.copy()
    log.loc[17, column] = bad
    log.to_csv(tmp_path / "log.csv")
    for source, target, row in [(log, "new", 17), (log, log.new, 17), (tmp_path, "new", 19)]:
        with pytest.raises(rlci.LogError, match=rf"row {row}\b"):
            off_policy_value(source, target, reward_range=(0, 2))


def test_single_precision_does_not_put_a_reward_out_of_range():
    log = {"reward": np.full(60, 0.1, "f4"), "p": np.ones(60), "episode": np.arange(60) // 3}
    result = off_policy_value(log, 1, reward_range=(0, 0.1), return_range=(0, 0.3))
    assert result.estimate == pytest.approx(0.3)


def test_targets_that_do_not_match_the_rows_are_refused(episodes):
    with pytest.raises(rlci.LogError, match="the logged action"):
        off_policy_value(episodes, np.full((len(episodes), 2), 0.5))
    with pytest.raises(rlci.LogError, match="another order"):
        off_policy_value(episodes, episodes.new[::-1])
    with pytest.raises(rlci.LogError, match="propensity="):
        off_policy_value(episodes.rename(columns={"propensity": "old", "new": "pscore"}), "pscore")
    with pytest.raises(rlci.LogError, match="as a column"):
        off_policy_value(episodes, "new", propensity=episodes.propensity)


@pytest.mark.slow
def test_the_command_gives_the_same_and_refuses_flags_without_effect(episodes, cli, tmp_path):
    episodes.to_csv(path := tmp_path / "log.csv")
    flags = ["analyze", path, "--off-policy", "--target", "new", "--minus-behavior"]
    _, output, _ = cli(*flags, "--gamma", "0.9", "--reward-range", "0,2", "--format", "json")
    expected = off_policy_value(episodes, "new", 0.9, None, (0, 2), True)
    assert json.loads(output)["intervals"][0]["low"] == pytest.approx(expected.low)
    assert "takes no --state" in cli(*flags, "--state", "obs")[2]
    assert "needs one --target" in cli(*flags[:3])[2]
    assert "only --off-policy takes --minus-behavior" in cli(*flags[:2], "--minus-behavior")[2]


@pytest.mark.parametrize("as_logarithms", [False, True])
def test_a_confounded_table_recommends_nothing_and_weights_get_it_right(confounded, as_logarithms):
    log = confounded
    if as_logarithms:
        log = log.assign(log_prob=np.log(log.propensity)).drop(columns="propensity")
    table = rlci.analyze(log, gamma=0, state="none")
    assert (table.interval().status == "unverified").all()
    assert "off_policy_value" in table.summary().lines[-1]
    assert "Use this policy" not in repr(table.summary())
    gain = off_policy_value(log, log.action, minus_behavior=True)
    assert gain.low < -0.025 < gain.high < table.improvement().low


def test_propensities_that_follow_from_the_state_are_no_confounding(confounded):
    state = np.arange(len(confounded)) % 2
    log = confounded.assign(state=state, propensity=np.where(confounded.action == state, 1, 2) / 3)
    rounded = log.iloc[::-1].round(3)
    table = rlci.analyze([log[:9_999], rounded[:9_999]], gamma=0)
    assert (table.interval().status == "ok").all()
    other = rounded[:9_999].assign(propensity=0.5)
    assert (rlci.analyze([log[:9_999], other], gamma=0).interval().status == "unverified").all()


def test_the_propensity_column_can_be_named_or_ruled_out(confounded):
    named = confounded.rename(columns={"propensity": "chance"})
    for log, name, status in [(named, "chance", "unverified"), (confounded, "none", "ok")]:
        table = rlci.analyze(log, gamma=0, state="none", propensity=name)
        assert (table.interval().status == status).all()


def test_a_column_that_holds_no_numbers_is_noted_and_left(confounded):
    result = rlci.analyze(confounded.assign(propensity="high"), gamma=0, state="none").interval()
    assert "propensities were not used" in repr(result)


def test_arguments_that_analyze_would_ignore_are_refused(episodes):
    for name, given in {"policy": [0.2, 0.8], "propensity": "new", "temperature": 1}.items():
        with pytest.raises(rlci.LogError, match=f"{name}=.*off_policy_value"):
            rlci.analyze(episodes, gamma=1, **{name: given})
    with pytest.raises(rlci.LogError, match="skip_nan=True"):
        rlci.analyze(episodes, gamma=1, skip_nan=True)


def test_policies_tried_on_several_tasks_are_sent_to_benchmark():
    log = {
        "task": list("abcd") * 20,
        "policy": ["new"] * 40 + ["old"] * 40,
        "won": [0, 1, 1] * 26 + [0, 1],
    }
    summary = rlci.analyze(log, gamma=0, state="task", action="policy", reward="won").summary()
    assert "the log's own mix of actions" in repr(summary)
    assert "rlci benchmark" in repr(summary)


@pytest.mark.parametrize("first", [0, 2015])
@pytest.mark.parametrize("has_flags", [False, True])
def test_steps_may_start_from_any_number(first, has_flags):
    lengths = np.random.default_rng(0).integers(2, 8, 100)
    rows = [(first + t, t == length - 1) for length in lengths for t in range(min(length, 5))]
    log = pd.DataFrame(rows, columns=["step", "terminated"]).assign(reward=1, propensity=0.5, q=0.5)
    result = rlci.off_policy_value(log if has_flags else log.drop(columns="terminated"), "q")
    assert result.n >= 99 and result.estimate == pytest.approx(len(log) / 100, rel=0.01)
