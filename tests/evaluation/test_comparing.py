"""`compare`: its two statistics, stopping as soon as it can tell, resets and pairing."""

import gymnasium as gym
import numpy as np
import pytest
from vector_envs import Races, idle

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


def test_an_agent_that_never_reached_the_time_limit_still_might():
    class Corridor(gym.Env):
        observation_space, action_space = OneStep.observation_space, OneStep.action_space

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.left = self.np_random.integers(4, 9)
            return 0, {}

        def step(self, action):
            self.left -= 1
            return 0, -1.0, not self.left, False, {}

    env = gym.wrappers.TimeLimit(Corridor(), 100)
    assert "range -100.0 to" in repr(rlci.evaluate(lambda _: 0, env, rollouts=20).episode_return())
    assert rlci.compare(lambda _: 0, lambda _: 1, env, rollouts=20).low < -15


class Forgetful:
    """Takes action 1 just after a reset, and 0 from then on."""

    def __init__(self):
        self.queue = []

    def reset(self):
        self.queue = [1]

    def act(self, observation):
        return self.queue.pop() if self.queue else 0


def test_both_policies_are_reset_before_each_episode():
    a, b, env = Forgetful(), Forgetful(), OneStep(lambda generator: [0, 1 + generator.random()])
    plain = (lambda observation: a.act(observation), lambda observation: b.act(observation))
    for policies, options in [
        (plain, {"reset": a.reset, "other_reset": b.reset}),
        (plain, {"reset": lambda: (a.reset(), b.reset())}),
        ((a.act, b.act), {"reset": a.reset}),
        ((a.act, a.act), {"reset": a.reset}),
    ]:
        assert rlci.compare(*policies, env, rollouts=20, **options).estimate == 0
    assert rlci.compare(*plain, env, rollouts=20, reset=a.reset, other_reset=False).estimate > 1


class Unseeded(Races):
    def reset(self, *, seed=None, options=None):
        return super().reset(seed=None if self.steps else 0)


@pytest.mark.parametrize("until_decided", [False, True])
def test_a_vector_simulator_is_paired_only_if_its_seed_fixes_the_starts(until_decided):
    def eager(observations):
        return idle(observations) + 1

    options = {"batched": True, "rollouts": 256, "statistic": "win_rate"}
    paired, unpaired = (
        rlci.compare(eager, idle, kind(64), until_decided=until_decided, **options)
        for kind in (Races, Unseeded)
    )
    assert paired.estimate == 1 and "not paired" not in repr(paired)
    # Unpaired, the eager policy loses only if its episode is short and the other's is long.
    assert 1 - 0.3 * 0.7 in unpaired and unpaired.low > 0.5 and "not paired" in repr(unpaired)
    assert paired.n == (64 if until_decided else 256)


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
