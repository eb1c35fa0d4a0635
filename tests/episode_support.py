"""What the tests of plain episodes share."""

import gymnasium as gym
import numpy as np
from rollout_envs import Steady

import rlci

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


class Noisy(Steady):
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        gym.Env.reset(self, seed=seed)
        return super().reset()

    def step(self, action):
        observation, _, *rest = super().step(action)
        return observation, self.np_random.random(), *rest
