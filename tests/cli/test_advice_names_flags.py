"""Advice names keywords in Python, and flags on the command line."""

import pytest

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
    ],
)
def test_only_the_running_commands_keywords_become_flags(text, expected):
    assert with_flags(text) == text
    token = FLAGS.set({"--rollouts", "--legal", "--deterministic", "--target", "--seed", "--steps"})
    try:
        assert with_flags(text) == (expected or text)
    finally:
        FLAGS.reset(token)
