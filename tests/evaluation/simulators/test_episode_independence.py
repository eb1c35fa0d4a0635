"""Episodes that depend on each other, through the policy or the environment, are found."""

import itertools
from collections import deque
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from episode_support import Noisy, idle, idle_batch, run, said
from rollout_envs import Entropy, GlobalNumpy, Walk

import rlci
from rlci.core.options import Options
from rlci.evaluation.evaluator import Evaluator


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


@pytest.mark.slow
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


@pytest.mark.usefixtures("repeatable_entropy")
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
