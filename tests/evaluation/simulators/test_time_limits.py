"""Where a discounted return ends, and which visited states have a known one."""

import gymnasium as gym
import numpy as np
import pytest
from episode_support import Game, TimeLimit, run, said
from rollout_envs import Steady

import rlci


class Prices(Steady):
    """Has a price for each of six steps, and shows no time."""

    def step(self, action):
        self.t += 1
        return 0, np.ones(6)[self.t - 1], False, False, {}


class Leaving(Steady):
    """Its observation is no clock, but leaves its space after six steps."""

    observation_space = gym.spaces.Box(0, 36, (1,))

    def reset(self, *, seed=None, options=None):
        self.t = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        self.t += 1
        return np.float32([self.t**2]), 1.0, False, False, {}


class FinalBonus(gym.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward + 64.0 * truncated, terminated, truncated, info


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "bonus", "reason"),
    [
        (gym.wrappers.TimeAwareObservation(TimeLimit(Steady(), 6)), 0, "counts the steps"),
        (TimeLimit(Prices(), 6), 0, "IndexError"),
        (TimeLimit(Leaving(), 6), 0, "leave their space"),
        (TimeLimit(Steady(limit=7), 6), 0, "itself ends"),
        (FinalBonus(TimeLimit(Steady(), 6)), 2, "bonus"),
    ],
)
def test_the_time_limit_is_kept_where_the_task_depends_on_it(env, bonus, reason):
    def policy(observation):
        assert observation in env.observation_space
        return 0

    check = run(env, 0.5, policy, targets=[rlci.Probe(0)])
    value = check.policy_value()
    assert value.estimate == check.interval().estimate[0] == 2 - 0.5**5 + bonus
    assert value.status == "ok" and said(value, reason)


def test_the_time_limit_can_be_chosen():
    env = gym.wrappers.TimeAwareObservation(TimeLimit(Steady(), 2))
    assert run(TimeLimit(Steady(), 2), 0.5, time_limit="keep").policy_value().estimate == 1.5
    ignored = run(env, 0.5, time_limit="ignore")
    assert ignored.policy_value().estimate == pytest.approx(2)
    assert ignored.episode_return().estimate == 2
    assert run(TimeLimit(Game(), 2), time_limit="ignore").policy_value().estimate == 60
    with pytest.raises(ValueError, match="time_limit='keep'"):
        run(TimeLimit(Prices(), 6), 0.5, time_limit="ignore")


def test_the_summary_says_what_a_kept_limit_does_to_a_bootstrapping_critic():
    def summary(**options):
        return repr(run(TimeLimit(Steady(), 2), 0.5, **options).summary())

    assert "bootstrap through" in summary(values=lambda o, a: 2.0, time_limit="keep")
    assert "bootstrap through" not in summary(values=lambda o, a: 2.0) + summary(time_limit="keep")


def test_an_environments_own_truncation_ends_the_episode_and_the_learner_bootstraps():
    check = run(Steady(limit=3), 0.5, values=lambda o, a: 4.0)
    assert check.policy_value().estimate == 1.75
    assert check.overestimate().estimate == pytest.approx(4 - (1.75 + 4 / 8))
    assert check.calibration().bias.estimate == pytest.approx(4 - (2.25 + 2.5 + 3) / 3)
    kept = run(Steady(limit=3), 0.5, values=lambda o, a: 4.0, time_limit="keep")
    assert kept.overestimate().estimate == pytest.approx(4 - 1.75)


class Ramp(Leaving):
    """Shows the step, pays nothing, and ends after 10 or 200 steps."""

    def step(self, action):
        self.t += 1
        is_over = self.t == 200 or (self.t == 10 and self.np_random.random() < 0.5)
        return np.float32([self.t]), 0.0, is_over, False, {}

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        return super().reset()


def test_every_visited_step_has_the_same_weight_in_the_calibration():
    check = run(Ramp(), 0.9, values=lambda o, a: o[0], rollouts=60)
    lengths = check.episodes()["length"]
    mean_step = (lengths * (lengths - 1) / 2).sum() / lengths.sum()
    assert check.calibration().bias.estimate == pytest.approx(mean_step, rel=0.02)


@pytest.mark.parametrize(("gamma", "limit"), [(0.9, 100), (0.97, 300)])
def test_states_before_a_time_limit_are_compared_with_returns_that_go_on(gamma, limit):
    check = run(TimeLimit(Steady(), limit), gamma, values=lambda o, a: 50.0)
    assert check.calibration().bias.estimate == pytest.approx(50 - 1 / (1 - gamma))
    window = check.monitor.views()[0].episodes.visited.window
    assert window == (None if gamma == 0.9 else 300 - 152)
