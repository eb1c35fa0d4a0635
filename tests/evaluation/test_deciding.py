"""`compare`: its two statistics, and stopping as soon as it can tell."""

import gymnasium as gym
import numpy as np
import pytest

import rlci
from rlci.monitor.summary import summarize_difference

from support import assert_same


class OneStep(gym.Env):
    """Pays the entry for the action among the rewards that `draw` makes of a generator."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)

    def __init__(self, draw):
        self.draw = draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, float(self.draw(self.np_random)[action]), True, False, {}


def compare(draw, *gamma, **options):
    return rlci.compare(lambda _: 0, lambda _: 1, OneStep(draw), *gamma, **options)


def steady_gain(generator):
    return generator.normal(500, 100) + np.array([generator.normal(5, 1), 0])


def successes(*rates):
    return lambda generator: generator.random(2) < rates


def test_without_gamma_episode_returns_are_compared():
    found = compare(steady_gain, rollouts=30)
    assert_same(found, compare(steady_gain, 1, rollouts=30))
    assert found.quantity == "the difference in episode return"


def test_a_steady_gain_settles_the_win_rate_although_the_mean_stays_open():
    mean = compare(steady_gain, rollouts=150)
    rate = compare(steady_gain, rollouts=150, statistic="win_rate")
    assert 0 in mean and 5 in mean and rate.low == pytest.approx(0.025 ** (1 / 150))
    for result in (mean, rate):
        assert "The win rate is settled, and the mean is not" in repr(result)
        assert "win rate is 100.0%" in repr(summarize_difference(result, "A", "B"))
    assert "More often than not, A scores higher" in repr(summarize_difference(rate, "A", "B"))


def test_a_clear_gap_is_decided_after_a_few_pairs():
    rate = compare(steady_gain, statistic="win_rate", until_decided=True)
    assert rate.status == "ok" and rate.low > 0.5 and rate.n < 12
    mean = compare(successes(0.02, 0.98), until_decided=True)
    assert mean.high < 0 and mean.n == 20 and "as soon as it could tell" in repr(mean)


def test_rollouts_caps_an_undecided_comparison():
    found = compare(lambda g: [g.random()] * 2, until_decided=True, rollouts=60)
    assert found.n == 60 and 0 in found and "still undecided after 60" in repr(found)


@pytest.mark.slow
def test_rates_of_seven_and_five_in_ten_are_told_apart_in_about_a_hundred_pairs():
    found = [compare(successes(0.7, 0.5), seed=seed, until_decided=True) for seed in range(12)]
    assert all(each.low > 0 for each in found)
    # If the median is at most 100, then 11 of 12 runs lie above it less than 1% of the time.
    assert sum(each.n > 100 for each in found) < 11


@pytest.mark.slow
def test_equal_policies_are_decided_no_more_often_than_the_level_allows():
    options = {"statistic": "win_rate", "until_decided": True, "rollouts": 60, "level": 0.7}
    found = [compare(lambda g: g.random(2), seed=seed, **options) for seed in range(20)]
    assert np.mean([0.5 not in each for each in found]) < 0.3 + 2 * np.sqrt(0.21 / 20)


def test_the_win_rate_can_be_run_to_a_width():
    options = {"statistic": "win_rate", "until_half_width": 0.08}
    assert 0.05 < compare(lambda generator: generator.random(2), **options).half_width <= 0.08


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"statistic": "median"}, "'mean' or 'win_rate'"),
        ({"until_decided": "yes"}, "True or False"),
        ({"until_decided": True, "until_half_width": 1}, "not both"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        compare(steady_gain, **options)
