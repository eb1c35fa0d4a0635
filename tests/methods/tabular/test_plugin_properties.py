import numpy as np
import pytest

import rlci
from rlci.core.data import Masks, Starts, Transitions
from rlci.core.layout import Layout
from rlci.core.options import Problem
from rlci.core.spaces import FiniteSpace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def odd_monitor(random):
    """A few steps of an arbitrary small task, under arbitrary statements, true or not."""
    states, actions = random.integers(1, 6), random.integers(1, 4)
    pick = lambda *options: options[random.integers(len(options))]  # noqa: E731
    problem = Problem(
        pick(0.0, 0.9, 1.0, 1.0),
        pick(0.0, 0.0, 0.0, 0.5),
        legal=pick("auto", "auto", "seen", random.random((states, actions)) < 0.7),
        deterministic=pick(False, True),
        return_range=pick(None, None, (-1, 1), (-50, 50)),
        reward_range=pick(None, None, (-1, 1)),
    )
    layout = Layout.table(FiniteSpace((int(states),), (0,)), FiniteSpace((int(actions),), (0,)))
    monitor = rlci.Monitor(layout, problem=problem)
    outcomes, times = pick(0, 1, 3, 8, 20), pick(1, 30)
    pairs, reached = random.integers([0, pick(-1, -1, 0)], [layout.size, states], (outcomes, 2)).T
    rewards = random.choice(pick([0.0], [-1.0], [0.0, 1.0], [-1.0, 0.0, 1.0]), outcomes)
    monitor.add(Transitions(*(np.repeat(each, times) for each in (pairs, reached, rewards))))
    monitor.add(Starts(random.integers(states, size=2), random.integers(1, 40, 2)))
    if pick(False, True):
        monitor.add(Masks(np.arange(states), random.random((states, actions)) < 0.8))
    if pick(False, True):
        monitor.add_learner(random.choice([0.0, 1.0, -1.0, np.nan], layout.size))
    return monitor


def assert_sane(result, stated=None):
    estimate, low, high, status = map(
        np.ravel, (result.estimate, result.low, result.high, result.status)
    )
    known = ~np.isnan(estimate)
    assert (low <= high).all() and result.quantity
    assert (low[known] <= estimate[known]).all() and (estimate[known] <= high[known]).all()
    assert not known[status == "unvisited"].any()
    assert np.isfinite([estimate, low, high])[:, status == "ok"].all()
    if stated and not any("return_range" in note for note in result.notes):
        assert stated[0] <= low.min() and high.max() <= stated[1]


def check_every_question(seed):
    random = np.random.default_rng(seed)
    monitor = odd_monitor(random)
    stated, (states, actions) = monitor.problem.return_range, monitor.layout.shape
    given = random.dirichlet(np.ones(actions), states)
    policy = (None, "greedy", "optimal", "behavior", given)[seed % 5]
    assert_sane(monitor.interval(policy=policy, anytime=seed % 2 == 0), stated)
    assert_sane(monitor.state_values(policy=policy), stated)
    assert_sane(monitor.interval(policy=policy, targets=[random.normal(size=(states, actions))]))
    assert_sane(monitor.interval(policy=policy, targets=[lambda q: q.sum()]))
    assert_sane(monitor.policy_value(policy), stated)
    assert_sane(monitor.improvement(policy))
    assert_sane(gap := monitor.shortfall(policy))
    assert gap.low >= 0
    if monitor.learner is not None:
        assert_sane(monitor.overestimate())
    shares = monitor.doubts(policy, 100)["share"]
    assert (shares > 0).all() and shares.sum() <= 1 + 1e-9


@pytest.mark.slow
def test_every_question_has_a_sane_answer_on_odd_data():
    for seed in range(100):
        check_every_question(seed)
