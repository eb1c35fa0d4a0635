"""Plain episodes give the number that the user's own loop would."""

import copy
from queue import SimpleQueue

import gymnasium as gym
import numpy as np
import pytest
from episode_support import EpisodicLifeEnv, Game, idle, idle_batch, run, said
from rollout_envs import Steady, Still, Walk

import rlci
from rlci.core.options import Options
from rlci.evaluation.evaluator import Evaluator
from rlci.evaluation.simulators import base
from rlci.wrappers import CIWrapper


@pytest.mark.parametrize("monitor", [gym.Wrapper, gym.wrappers.RecordEpisodeStatistics])
def test_the_episode_return_is_the_whole_games_and_the_value_is_the_learners(monitor):
    env = gym.wrappers.ClipReward(EpisodicLifeEnv(monitor(Game())), -1, 1)
    check = run(env, 0.5, values=lambda o, a: 2.0, probes=1)
    assert check.episode_return().estimate == 60 and set(check.episodes()["length"]) == {12}
    assert check.policy_value().estimate == check.interval().estimate[0] == 1.875
    assert said(check.policy_value(), "first life")
    # The returns from the four steps of any life are 1.875, 1.75, 1.5 and 1.
    assert check.calibration().bias.estimate == pytest.approx(2 - 6.125 / 4)
    assert run(env).policy_value().estimate == run(env).interval().estimate[0] == 60


def test_a_wrapper_of_the_users_that_ends_episodes_at_a_lost_life_gives_whole_games():
    class Lives(gym.Wrapper):
        is_over = True

        def step(self, action):
            observation, reward, self.is_over, truncated, info = self.env.step(action)
            return observation, reward, self.unwrapped.t % 4 == 0, truncated, info

        def reset(self, **keywords):
            return self.env.reset(**keywords) if self.is_over else (0, {})

    env = Lives(gym.wrappers.RecordEpisodeStatistics(Game()))
    env.reset(), env.step(0)
    check = run(env, 0.5, probes=1)
    assert check.episode_return().status == "ok" and set(check.episodes()["length"]) == {12}
    assert check.policy_value().estimate == 5 * (2 - 0.5**3)


def test_a_reward_wrapper_is_part_of_the_task_unless_it_lies_outside_a_monitor():
    def doubled(env):
        return gym.wrappers.TransformReward(env, lambda reward: 2 * reward)

    monitor = gym.wrappers.RecordEpisodeStatistics
    envs = doubled(Game()), monitor(doubled(Game())), doubled(monitor(Game()))
    assert [run(env).episode_return().estimate for env in envs] == [120, 120, 60]


def test_a_wrapper_that_ends_episodes_early_outside_a_monitor_ends_them():
    class Early(gym.Wrapper):
        def step(self, action):
            observation, reward, *_ = self.env.step(action)
            return observation, reward, self.unwrapped.t == 3, False, {"success": True}

    check = run(Early(gym.wrappers.RecordEpisodeStatistics(Game())))
    assert check.episode_return().estimate == 15 and check.success_rate().estimate == 1


def test_values_in_different_units_are_not_compared():
    def gain(gamma):
        clipped = gym.wrappers.ClipReward(Game(), -1, 1)
        return rlci.compare(idle, idle, Game(), gamma, other_env=clipped, rollouts=20)

    assert gain(0.5).status == "unverified" and said(gain(0.5), "different units")
    assert gain(1).status == "ok" and gain(1).estimate == 0


def normalized_walk():
    return gym.wrappers.NormalizeReward(gym.wrappers.NormalizeObservation(Walk()))


def trained(env):
    env.reset(seed=0)
    for _ in range(200):
        if env.step(0)[2]:
            env.reset()
    return env


def test_normalized_rewards_are_not_reported_and_untrained_statistics_are_flagged():
    env, raw = trained(normalized_walk()), run(Walk()).episode_return()
    result = run(copy.deepcopy(env)).episode_return()
    assert result.status == "ok" and result.estimate == pytest.approx(raw.estimate)
    fresh = run(normalized_walk)
    assert fresh.episode_return().status == "unverified"
    assert "NormalizeObservation has untrained" in str(fresh.summary()).splitlines()[0]

    rewards_only = run(gym.wrappers.NormalizeReward(Walk()), 0.9, values=lambda o, a: 0.0)
    assert rewards_only.episode_return().status == "ok"
    assert rewards_only.overestimate().status == "unverified"


@pytest.mark.parametrize("make_eval_env", [normalized_walk, Walk])
@pytest.mark.parametrize("normalizers", ["single", "in each member", "around the vector"])
def test_the_training_environments_present_statistics_apply(make_eval_env, normalizers):
    seen = SimpleQueue()  # a list would be restored after each evaluation

    def policy(observation):
        seen.put(observation[1])
        return 0

    training = member = normalized_walk()
    if normalizers == "in each member":
        training = gym.vector.SyncVectorEnv([lambda: member])
    elif normalizers == "around the vector":
        observations = gym.wrappers.vector.NormalizeObservation(gym.vector.SyncVectorEnv([Walk]))
        training = member = gym.wrappers.vector.NormalizeReward(observations)
    evaluator = Evaluator(
        policy, make_eval_env, 0.9, Options(), values=lambda o, a: 1.0, training_env=training
    )
    for mean in (10.0, 20.0):
        statistics = member.env.obs_rms
        statistics.mean[:], statistics.var[:], statistics.count = mean, 4.0, 1_000
        member.return_rms.var, member.return_rms.count = 9.0, 1_000
        evaluator.evaluate(int(mean) * 100, budget=0)
        latest = [seen.get() for _ in range(seen.qsize())][-4:]
        assert latest == pytest.approx((np.arange(4) - mean) / 2)
    value = evaluator.monitor.policy_value()
    assert value.status == "ok" and value.learner == pytest.approx(
        3 if make_eval_env is Walk else 1
    )
    assert statistics.count == 1_000


def test_gymnasiums_vector_normalizers_apply_and_are_left_alone():
    def is_above_mean(observation):
        return int(observation[1] > 0)  # Raw, this holds in three steps of four.

    vector = gym.wrappers.vector
    counted = vector.RecordEpisodeStatistics(gym.vector.SyncVectorEnv([Still] * 2))
    envs = vector.NormalizeReward(normalized := vector.NormalizeObservation(counted))
    assert said(run(envs).episode_return(), "untrained statistics")
    normalized.obs_rms.count, normalized.obs_rms.mean[1] = 1_000, 2.5
    gain = rlci.compare(is_above_mean, idle, envs, 1, rollouts=20)
    assert gain.status == "ok" and gain.estimate == pytest.approx(1)
    assert normalized.obs_rms.count == 1_000 and counted.episode_count == 0


def test_any_wrapper_that_only_training_has_is_named():
    training = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.MaxAndSkipObservation(Walk(), 2))
    evaluator = Evaluator(idle, Walk, 1, Options(), probes=0, training_env=training)
    evaluator.evaluate(100, budget=0)
    assert said(evaluator.monitor.episode_return(), "without training's MaxAndSkipObservation.")


def test_a_warning_about_one_of_two_policies_says_which():
    gain = rlci.compare(idle, idle, Walk(), 1, other_env=normalized_walk(), rollouts=20)
    assert gain.status == "unverified" and said(gain, "This concerns the second policy.")
    assert not said(rlci.compare(idle, idle, normalized_walk, 1, rollouts=20), "This concerns")


def test_values_that_stop_being_finite_are_reported():
    value = [1.0]
    env = CIWrapper(Walk(), 0.9, values=lambda o, a: value[0], policy=idle, eval_env=Walk, probes=0)
    for value[0], has_diverged in ((1.0, False), (np.nan, True), (1.0, False)):
        env.reset(seed=0), env.step(0), env.evaluate()
        assert ("diverged" in repr(env.summary())) == has_diverged


def test_every_member_of_a_vector_environment_has_the_same_weight():
    envs = gym.vector.SyncVectorEnv([lambda n=n: Steady(limit=n) for n in (5, 20, 40, 63)])
    for policy in (idle, idle_batch):
        result = run(envs, policy=policy, rollouts=22).episode_return()
        assert result.status == "ok" and result.estimate == pytest.approx(32)


def test_equal_episodes_are_never_exact():
    class Shop(Steady):
        def reset(self, *, seed=None, options=None):
            self.growth = float(np.random.default_rng(seed).random() > 0.05)
            return super().reset()

    results = [run(Shop(limit=11), seed=seed, deterministic=True) for seed in range(12)]
    results = [each.episode_return() for each in results]
    assert any(each.estimate == 11 for each in results)
    assert all(each.n == 20 and 10.5 in each for each in results)


def test_an_episode_that_never_ends_has_a_value_but_no_episode_return(monkeypatch):
    monkeypatch.setattr(base, "ENDLESS_STEPS", 300)
    check = run(Steady(), 0.5)
    assert check.policy_value().estimate == pytest.approx(2) and check.steps < 1_000
    assert set(check.episodes()["ending"]) == {"cut off"}
    assert run(Steady(limit=250), 0.5).episode_return().estimate == 250
