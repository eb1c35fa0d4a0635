"""Plain episodes give the number that the user's own loop would, and change nothing."""

import copy
import itertools
from collections import deque
from queue import SimpleQueue
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from rollout_envs import Entropy, GlobalNumpy, Steady, Still, Walk, brief_checks  # noqa: F401

import rlci
from rlci.core.options import Options
from rlci.evaluation import plans, progress
from rlci.evaluation.evaluator import Evaluator, TrainingReturns
from rlci.evaluation.simulators import base
from rlci.wrappers import CIWrapper

TimeLimit = gym.wrappers.TimeLimit


def idle(observation):
    return 0


def idle_batch(observations):
    return np.zeros(len(observations), int)


def run(env, gamma=1.0, policy=idle, rollouts=20, **options):
    options = {"probes": 0, "batched": policy is idle_batch} | options
    return rlci.evaluate(policy, env, gamma, rollouts=rollouts, **options)


def said(result, words):
    return any(words in note for note in result.notes)


class Counted(gym.Wrapper):
    """Counts the steps of all its copies."""

    steps = 0

    def step(self, action):
        Counted.steps += 1
        return self.env.step(action)


# What is counted


class Game(Steady):
    """Three lives of four steps, each of which pays 5."""

    def step(self, action):
        self.t += 1
        return 0, 5.0, self.t == 12, False, {}


class EpisodicLifeEnv(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.was_real_done = True

    def step(self, action):
        observation, reward, self.was_real_done, truncated, info = self.env.step(action)
        return observation, reward, self.unwrapped.t % 4 == 0, truncated, info

    def reset(self, **keywords):
        return self.env.reset(**keywords) if self.was_real_done else (0, {})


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


# Policies


class Planner:
    """Takes action 1 at every third call, and must be reset to begin with it."""

    def __init__(self):
        self.queue = deque()

    def reset(self):
        self.queue.clear()

    def __call__(self, observation):
        if not self.queue:
            self.queue.extend([1, 0, 0])
        action = self.queue.popleft()
        return action if np.ndim(observation) == 1 else np.full(len(observation), action)

    def act(self, observation):
        return self(observation)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("policy", [Planner(), Planner().act])
def test_a_policy_is_reset_at_each_start_and_runs_one_episode_at_a_time(policy, batched):
    gain = run(Walk(), policy=policy, batched=batched).episodes()["return"]
    np.testing.assert_allclose(gain - run(Walk()).episodes()["return"], 2)


def test_an_agent_is_not_reset_if_acting_does_not_change_it():
    class Agent:
        best = 1

        def reset(self):
            self.best = 0

        def act(self, observation):
            return self.best

    run(Walk(), policy=(agent := Agent()).act)
    assert agent.best == 1


class Latch:
    """Takes action 1 until it has seen the last step of an episode."""

    def reset(self):
        self.is_set = False

    def act(self, observation):
        self.is_set = self.is_set or observation[1] == 3
        return int(not self.is_set)


@pytest.mark.parametrize(("kind", "gain"), [(Planner, 2), (Latch, 3)])
@pytest.mark.parametrize("rollouts", [20, 21, 22])  # One of these leaves the queue empty.
def test_a_memory_that_nothing_clears_is_flagged(kind, gain, rollouts):
    def policy(observation):
        return agent.act(observation)

    (agent := kind()).reset()
    check = run(Walk(0), policy=policy, rollouts=rollouts)
    result = check.episode_return()
    assert result.status == "unverified" and said(result, "reset=agent.reset")
    assert "failed" in check.checks()["result"].tolist()
    policy.reset = agent.reset
    result = rlci.compare(policy, idle, Walk, 1, rollouts=rollouts)
    assert result.status == "ok" and result.estimate == pytest.approx(gain)


def test_a_random_policy_is_not_taken_for_one_with_a_memory():
    class Agent:
        generator = np.random.default_rng(0)

        def reset(self):
            pass

        def act(self, observation):
            return self.generator.integers(2)

    for policy in (Agent().act, lambda _: np.random.default_rng().integers(2)):
        assert run(Noisy(limit=30), policy=policy).episode_return().status == "ok"


def test_a_reset_that_cannot_be_called_is_flagged():
    class Demanding(Planner):
        def reset(self, observation):
            self.queue.clear()

    result = run(Walk(), policy=Demanding()).episode_return()
    assert result.status == "unverified" and said(result, "needs arguments")


def test_a_batched_function_with_a_hidden_memory_is_not_shared():
    sizes, calls = set(), itertools.count()

    def policy(batch):
        sizes.add(len(batch))
        return np.full(len(batch), next(calls) % 2)

    assert said(run(Walk(), policy=policy, batched=True).episode_return(), "as reset=")
    assert sizes == {1}


def test_training_goes_on_with_the_policys_memory_as_it_was():
    policy = Planner()
    policy(np.zeros(2))
    queue = policy.queue
    Evaluator(policy, Walk, 1, Options(), training_env=Walk()).evaluate(100, budget=0)
    assert policy.queue is queue and list(queue) == [0, 0]


class Pick(gym.Env):
    action_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.Dict(action_mask=gym.spaces.MultiBinary(3))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.mask = np.ones(3, np.int8)
        return {"action_mask": self.mask.copy()}, {}

    def step(self, action):
        assert self.mask[action]
        self.mask[action] = 0
        return {"action_mask": self.mask.copy()}, float(action), self.mask.sum() == 1, False, {}


def test_masks_in_the_observation_are_obeyed():
    check = run(Pick(), policy=lambda o: o["action_mask"].argmax(), probes=2)
    assert check.episode_return().estimate == 1 and len(check.targets) == 3 + 2
    greedy = run(Pick(), policy=None, values=lambda observation, action: action)
    assert greedy.episode_return().estimate == 2 + 1


@pytest.mark.parametrize(
    ("module", "adapter"), [("tianshou.policy", "compute_action"), ("torchrl", "TensorDict")]
)
def test_other_libraries_objects_get_their_adapter(module, adapter):
    foreign = type("Actor", (), {"__module__": module, "__call__": idle})()
    with pytest.raises(TypeError, match=adapter):
        run(Walk(), policy=foreign)
    with pytest.raises(TypeError, match="Gymnasium environment inside"):
        run(foreign)


# Dependence between episodes


class Days(gym.Env):
    """One step, which pays the next of `prices`."""

    observation_space = gym.spaces.Discrete(1)
    action_space = gym.spaces.Discrete(1)

    def __init__(self, prices, repeats=1):
        self.prices, self.repeats, self.day = prices, repeats, -1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day += 1
        return 0, {}

    def step(self, action):
        return 0, self.prices[self.day // self.repeats % len(self.prices)], True, False, {}


class Stream(Days):
    """Moves on at each step, and not at a reset."""

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        self.day += 1
        return super().step(action)


#: The first 200 look like independent draws, and say nothing of the rest.
SEASONS = np.random.default_rng(0).normal(np.repeat([5.0, -5.0], 200))


@pytest.mark.parametrize("policy", [idle, idle_batch])
@pytest.mark.parametrize(
    "make", [lambda: Days(SEASONS), lambda: Stream(SEASONS), lambda: Days(SEASONS, repeats=25)]
)
def test_episodes_that_move_on_through_a_data_set_are_flagged(make, policy):
    for env in (make, make()):
        check = run(env, policy=policy, rollouts=40)
        assert check.episode_return().status == "unverified"
        assert "depends on those before" in str(check.summary()).splitlines()[0]
    batched = policy is idle_batch
    gain = rlci.compare(policy, policy, make(), 1, rollouts=40, batched=batched)
    assert gain.status == "unverified"


@pytest.mark.parametrize("policy", [idle, idle_batch])
def test_a_short_cycle_is_covered_by_many_rounds(policy):
    result = run(Days([3.0, 0.0, 9.0, 4.0]), policy=policy, rollouts=80).episode_return()
    assert result.estimate == pytest.approx(4, abs=0.1) and not said(result, "data set")


def test_a_curriculum_that_counts_steps_is_flagged():
    class Curriculum(Walk):
        steps = 0

        def noise(self):
            self.steps += 1
            return super().noise() + (self.steps > 50) / 10

    result = run(Curriculum()).episode_return()
    assert result.status == "unverified" and said(result, "depends on those before")


@pytest.mark.parametrize("policy", [idle, idle_batch])
def test_a_counter_inside_a_part_of_the_environment_is_seen(policy):
    class Loading(Walk):
        def __init__(self):
            super().__init__()
            self.loader = SimpleNamespace(episodes=0)

        def start(self):
            self.loader.episodes += 1
            return self.loader.episodes // 15 / 10

    assert run(Loading(), policy=policy).episode_return().status == "unverified"


def test_counting_episodes_is_harmless_even_if_the_policy_shares_the_generator():
    class Counting(GlobalNumpy):
        episodes = 0

        def prepare(self, seed):
            self.episodes += 1

    check = run(Counting(), policy=lambda _: np.random.randint(2))  # noqa: NPY002
    assert check.episode_return().status == "ok"


def test_chance_that_no_seed_fixes_is_not_taken_for_a_data_set():
    class Counting(Entropy):
        episodes = 0

        def prepare(self, seed):
            self.episodes += 1

        def noise(self):
            return sum(Entropy.noise(self) for _ in range(40))

    result = run(Counting(), policy=idle_batch, rollouts=40).episode_return()
    assert said(result, "correlation") or said(result, "drift")
    assert not said(result, "data set")


def test_a_policy_that_shares_the_environments_generator_is_no_dependence():
    check = run(GlobalNumpy(), policy=lambda _: np.random.randint(2))  # noqa: NPY002
    assert check.checks().set_index("check").result["independent episodes"] == "passed"


# Time limits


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


# Visited states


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


# Side effects


def test_records_specs_and_generators_are_left_as_they_were():
    def make():
        inner = gym.wrappers.RecordEpisodeStatistics(gym.make("FrozenLake-v1", max_episode_steps=9))
        env = gym.wrappers.Autoreset(CIWrapper(inner, gamma=0.9))
        env.reset(seed=7)
        env.action_space.seed(7)
        return env

    env, untouched = make(), make()
    run(env, 0.9, policy=idle_batch, probes=1)
    assert env.env.env.episode_count == 0 and env.env.monitor.steps == 0
    assert env.spec.max_episode_steps == 9 and env.np_random_seed == 7
    assert len(env.spec.additional_wrappers) == len(untouched.spec.additional_wrappers)
    assert env.np_random.random() == untouched.np_random.random()
    assert env.action_space.np_random.random() == untouched.action_space.np_random.random()
    env.reset()
    for _ in range(20):
        env.step(0)
    assert env.env.env.episode_count >= 2


def test_a_private_generator_that_reset_replaces_is_put_back():
    class Reseeding(Walk):
        def prepare(self, seed):
            self.own = np.random.default_rng(seed)

    env = Reseeding()
    env.reset(seed=1)
    own = env.own
    run(env)
    assert env.own is own and own.random() == np.random.default_rng(1).random()


def test_what_the_users_own_wrappers_hold_is_left_as_it_was():
    class Statistics:
        def __init__(self):
            self.count, self.total = 0, np.zeros(2)

        def add(self, observation):
            self.count += 1
            self.total += observation

    class Recorder(gym.ObservationWrapper):
        def observation(self, observation):
            self.statistics.add(observation)
            self.rows.append(observation)
            return observation

    env = Recorder(Walk())
    env.statistics, env.rows = Statistics(), []
    run(env, probes=1).best_actions(rlci.Probe(99))
    rlci.compare(idle, idle, env, 1, rollouts=20)
    assert env.statistics.count == 0 and not env.statistics.total.any() and not env.rows


def test_the_next_reset_begins_a_new_game():
    env = EpisodicLifeEnv(Game())
    run(env)
    env.reset()
    assert env.unwrapped.t == 0


def test_the_wrappers_are_restored_after_an_error():
    env = gym.Wrapper(monitor := gym.wrappers.RecordEpisodeStatistics(Walk()))
    with pytest.raises(ZeroDivisionError):
        run(env, policy=lambda _: 1 // 0)
    assert env.env is monitor


def test_the_training_environment_is_refused():
    env = Walk()
    for training in (env, gym.Wrapper(env), gym.vector.SyncVectorEnv([lambda: env])):
        with pytest.raises(ValueError, match="training environment"):
            Evaluator(idle, lambda: env, 1, Options(), training_env=training)


# Budgets


class Noisy(Steady):
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        return super().reset()

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, self.np_random.random(), *rest


@pytest.mark.parametrize(("budget", "has_probes"), [(0, False), (2_000, False), (9_000, True)])
def test_all_steps_fit_the_budget_and_probes_go_first(budget, has_probes):
    Counted.steps = 0
    evaluator = Evaluator(
        idle_batch, Counted(Noisy(limit=30)), 0.9, Options(), training_env=Noisy(), batched=True
    )
    evaluator.evaluate(100, budget=budget)
    assert 0.9 * budget < Counted.steps == evaluator.steps <= max(budget, 20 * 30)
    result = evaluator.monitor.interval()
    assert (result.status == "ok").all() and (result.names() != ["start"]) == has_probes
    assert said(result, "probes were left out") != has_probes

    evaluator.evaluate(200, budget=0)
    assert evaluator.steps == Counted.steps and evaluator.monitor.episode_return().n == 20
    assert said(evaluator.monitor.interval(), "probes were left out")


def test_default_probes_give_way_on_long_tasks_and_given_ones_do_not(monkeypatch):
    monkeypatch.setattr(plans, "_BUDGET", 2_000)
    check = rlci.evaluate(idle, Walk(), 1)
    assert 2 <= len(check.probes) < 8 and said(check.interval(), "pass probes=8")
    assert check.steps <= 2_000 and check.episode_return().n >= 150
    monkeypatch.setattr(plans, "_BUDGET", 0)
    assert len(rlci.evaluate(idle, Walk(), 1, probes=8).probes) == 8


def test_training_episodes_widen_the_range():
    lows = []
    for seen in (None, TrainingReturns((-500.0, 20.0), (-100.0, 6.0), 30)):
        evaluator = Evaluator(idle, Noisy(limit=30), 0.9, Options(), probes=0)
        evaluator.evaluate(100, budget=0, seen=seen)
        lows.append([evaluator.monitor.episode_return().low, evaluator.monitor.policy_value().low])
    assert min(lows[0]) > 0 > max(lows[1])


def test_a_long_evaluation_shows_its_progress(monkeypatch, capsys):
    run(Walk())
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    run(Walk())
    assert "20 of 20 episodes" in capsys.readouterr().err
