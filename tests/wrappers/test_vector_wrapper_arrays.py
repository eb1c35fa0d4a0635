"""`VectorCIWrapper` on native vector environments, with batched policies and tensors."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, VectorWrapper

from rlci.wrappers import VectorCIWrapper

from support import assert_same

POLES = partial(gym.make_vec, "CartPole-v1", 64)


def lean(observations):
    return (observations[:, 2] > 0) * 1


class Tensors(VectorWrapper):
    """Gives and takes only tensors. Its rewards have a type that NumPy lacks."""

    def __init__(self, env):
        super().__init__(env)
        self.torch = pytest.importorskip("torch")

    def reset(self, **options):
        observations, infos = self.env.reset(**options)
        return self.torch.as_tensor(observations), infos

    def step(self, actions):
        *arrays, infos = self.env.step(actions.numpy())
        observations, rewards, *flags = map(self.torch.as_tensor, arrays)
        return observations, rewards.bfloat16().requires_grad_(), *flags, infos


@pytest.mark.parametrize("outer", [lambda envs: envs, Tensors])
def test_a_native_vector_environment_trains_and_evaluates(outer):
    def make():
        return outer(POLES())

    envs, bare = VectorCIWrapper(make(), 0.9, policy=lean, batched=True, eval_env=make), make()
    observations = envs.reset(seed=0)[0]
    bare.reset(seed=0)
    for _ in range(150):
        expected = bare.step(lean(observations))
        observations = envs.step(lean(observations))[0]
        assert type(observations) is type(expected[0]) and (observations == expected[0]).all()
    envs.close()
    result = envs.episode_return(0.999)
    assert result.status == "ok" and result.n >= 64 and 42.1 in result
    assert envs.monitor.steps == 150 * 64 and len(envs.return_history()) > 1


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_transitions_in_tensors_count_as_those_in_arrays(mode):
    torch = pytest.importorskip("torch")

    def train(outer, convert):
        make = partial(gym.make, "FrozenLake-v1", max_episode_steps=5)
        envs = VectorCIWrapper(
            outer(gym.vector.SyncVectorEnv([make] * 3, autoreset_mode=mode)), 0.9
        )
        envs.reset(seed=0)
        for actions in np.random.default_rng(0).integers(4, size=(100, 3)):
            envs.step(convert(actions))
        return envs.interval()

    assert_same(train(Tensors, torch.as_tensor), train(lambda envs: envs, np.asarray))


def test_a_task_in_the_style_of_isaac_lab_is_wrapped_too():
    torch = pytest.importorskip("torch")

    class Task(gym.Env):
        is_vector_env, num_envs = True, 32
        single_observation_space = single_action_space = gym.spaces.Box(-1, 1, (1,))
        observation_space = action_space = gym.spaces.Box(-1, 1, (32, 1))

        def reset(self, *, seed=None, options=None):
            self.age, self.noise = 0, torch.Generator().manual_seed(seed or 0)
            return torch.rand(32, 1, generator=self.noise), {}

        def step(self, actions):
            self.age += 1
            truncated = torch.full((32,), self.age % 4 == 0)
            observations = torch.rand(32, 1, generator=self.noise)
            return observations, actions[:, 0], torch.zeros(32, dtype=bool), truncated, {"log": {}}

    def make():
        return gym.wrappers.OrderEnforcing(Task())

    envs = VectorCIWrapper(make(), 0.5, policy=torch.square, batched=True, eval_env=make)
    observations = envs.reset(seed=0)[0]
    for _ in range(20):
        observations = envs.step(observations.square())[0]
    envs.close()
    assert 4 / 3 in envs.episode_return(0.999) and envs.episode_return().status == "ok"
    assert (envs._collector.episodes.finished()[:, 0] == 4).all()


def test_the_returns_of_many_environments_are_followed():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec("CartPole-v1", 1_000))
    envs = VectorCIWrapper(envs, 1.0, policy=lean, batched=True, eval_env=POLES, eval_share=0)
    observations = envs.reset(seed=0)[0]
    for _ in range(200):
        observations = envs.step(lean(observations))[0]
    lengths, _, returns, discounted = envs._collector.episodes.finished().T
    assert len(lengths) == 300 and (lengths == returns).all() and (lengths == discounted).all()
