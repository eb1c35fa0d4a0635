"""Reading one entry of a table, and what an object says when it cannot answer a read."""

import inspect
import re

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.wrappers import CIWrapper


def played(name, steps=3_000, **options):
    env = CIWrapper(gym.make(name), gamma=0.95, **options)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(steps):
        if any(env.step(env.action_space.sample())[2:4]):
            env.reset()
    return env


def test_a_tuple_state_and_an_action_give_that_entry():
    env, state = played("Blackjack-v1"), (16, 10, 0)
    table, wanted = env.interval(), env.interval(targets=[(state, 1)])[0]
    for entry in (table[state, 1], table[np.array(state), 1], table[state, :][1], table[state][1]):
        assert entry.shape == () and entry.names() == ["Q((16, 10, 0), 1)"]
        assert (entry.estimate, entry.visits) == (pytest.approx(wanted.estimate), wanted.visits)
    with pytest.raises(IndexError, match="no entry for the state"):
        table[(16, 99, 0), 1]


def test_a_logs_tuple_state_is_found_by_its_values_and_not_by_position():
    log = {"x": [5, 5, 7, 7], "y": [1, 1, 2, 2], "action": [0, 1] * 2, "reward": [1, 2, 3, 4]}
    assert rlci.analyze(log, gamma=0, state=["x", "y"]).interval()[(7, 2), 0].estimate == 3


def test_several_rows_of_plain_states_are_still_picked_by_position():
    assert played("FrozenLake-v1").interval()[(0, 4), 1].names() == ["Q(0, 1)", "Q(4, 1)"]


@pytest.mark.slow
@pytest.mark.parametrize("count", [2, 8])
def test_the_summary_shows_the_values_that_were_asked_for(count):
    targets = [((total, 10, 0), 0) for total in range(13, 13 + count)]
    text = repr(played("Blackjack-v1", targets=targets).summary())
    assert "Q((13, 10, 0), 0): " in text and ("has 2 more" in text) == (count == 8)
    assert "--" not in text


@pytest.mark.parametrize(
    "make",
    [
        lambda: played("FrozenLake-v1"),
        lambda: played("CartPole-v1", 300, values=lambda: np.ones(2)),
        lambda: played(
            "CartPole-v1", 300, policy=lambda _: 0, eval_env=lambda: gym.make("CartPole-v1")
        ),
    ],
)
def test_a_read_that_cannot_be_answered_names_those_that_can(make):
    env, refused = make(), 0
    for name, method in inspect.getmembers(rlci.Monitor, inspect.isfunction):
        is_read = method.__module__.endswith((".readout", ".episodes")) and name[0] != "_"
        needed = [p for p in inspect.signature(method).parameters.values() if p.default is p.empty]
        # The joint test has errors of its own, which say what to collect more of.
        if not is_read or len(needed) > 1 or name == "joint_test":
            continue
        try:
            getattr(env, name)()
        except ValueError as error:
            refused += 1
            offered = re.findall(r"(\w+)\(\)", str(error).partition("can answer:")[2])
            assert "interval" in offered and name not in offered, (name, error)
            for other in offered:
                getattr(env, other)()
    assert refused


def test_a_loaded_training_run_is_read_at_its_probes_as_the_wrapper_was(tmp_path):
    start = rlci.Probe(seed=0)
    env = played(
        "FrozenLake-v1",
        300,
        policy=lambda _: 1,
        eval_env=lambda: gym.make("FrozenLake-v1"),
        targets=[(start, 1), (start, 2)],
        rollouts=40,
    )
    env.evaluate()
    env.save(tmp_path / "run.rlci")
    loaded, both = rlci.load(tmp_path / "run.rlci"), env.interval()
    assert loaded.interval(targets=[(start, 2)]).high == both.high[1]
    difference = loaded.difference(start, 1, 2)
    assert difference.estimate == pytest.approx(both.estimate[0] - both.estimate[1])
    assert difference.half_width == env.difference(start, 1, 2).half_width
