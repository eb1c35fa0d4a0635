"""Advice names keywords in Python, and flags on the command line."""

import pytest

import rlci
from rlci.cli.wording import FLAGS, with_flags


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Raise rollouts= or eval_share=.", "Raise --rollouts or eval_share=."),
        ('Pass legal="seen".', "Pass --legal seen."),
        ("Pass deterministic=True to rlci: one visit", "Pass --deterministic to rlci: one visit"),
        ("Choose fewer (targets=), or seed=1.", "Choose fewer (--target), or --seed 1."),
        ("Train for longer.", "Train for longer (--steps)."),
        ("Call evaluate(policy, seed=1) again.", None),
        ("runs/seed=1/log.csv and seed=1.csv", None),
        ("Pass logarithms=False.", "Pass --no-logarithms."),
        ("did you mean columns='a b' or 'c'?", "did you mean --column 'a b' or 'c'?"),
        ("did you mean columns='a seed= b'?", "did you mean --column 'a seed= b'?"),
        ("For that, use rlci.off_policy_value.", "For that, use --off-policy."),
        ("The log's seed= and the runs' legal=.", "The log's --seed and the runs' --legal."),
        ("""one of 'seed=', 'a seed=1 b', "s' seed= b".""", None),
    ],
)
def test_only_the_running_commands_keywords_become_flags(text, expected):
    assert with_flags(text) == text
    flags = "rollouts legal deterministic target seed steps column no-logarithms off-policy"
    token = FLAGS.set({f"--{flag}" for flag in flags.split()})
    try:
        assert with_flags(text) == (expected or text)
    finally:
        FLAGS.reset(token)


def test_the_users_own_names_stay_as_they_are(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "error: gamma=0.9 does not exist" in cli("analyze", "gamma=0.9")[2]
    (tmp_path / "log.csv").write_text("gamma=,my gamma=1 run\n1,2\n3,4\n")
    with pytest.raises(rlci.LogError, match="set reward= to one of"):
        rlci.analyze("log.csv", gamma=0, reward="points")
    error = cli("analyze", "log.csv", "--gamma", "0", "--reward", "points")[2]
    assert "set --reward to one of 'gamma=', 'my gamma=1 run'" in error
