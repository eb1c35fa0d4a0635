"""Small vector environments with known values."""

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv

#: A `Race` succeeds with this chance, after `QUICK` steps; otherwise it fails after `SLOW`.
CHANCE, QUICK, SLOW = 0.3, 2, 12


class Race(gym.Env):
    """Its short episodes are the successful ones. Each step pays 1, and the action.

    The observation is the number of steps left, and some noise.
    """

    observation_space = gym.spaces.Box(-1, SLOW, (2,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wins = self.np_random.random() < CHANCE
        self.left, self.noise = QUICK if self.wins else SLOW, self.np_random.random()
        return np.array([self.left, self.noise]), {"is_success": False}

    def step(self, action):
        self.left -= 1
        info = {"is_success": self.wins and not self.left}
        return np.array([self.left, self.noise]), 1.0 + action, not self.left, False, info


class Races(VectorEnv):
    """`Race` on arrays, which it reuses. A slot resets within the step that ends its episode.

    Args:
        draws: For each slot, which of the random draws it takes.
        truncates: Whether a failure ends by truncation.
    """

    metadata = {"autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012
    single_observation_space, single_action_space = Race.observation_space, Race.action_space

    def __init__(self, num_envs, draws=None, truncates=False):
        self.num_envs, self.truncates, self.steps = num_envs, truncates, 0
        self.draws = np.arange(num_envs) if draws is None else draws
        self.observation_space = gym.vector.utils.batch_space(Race.observation_space, num_envs)
        self.action_space = gym.vector.utils.batch_space(Race.action_space, num_envs)
        self.state, self.wins = np.zeros((num_envs, 2)), np.zeros(num_envs, bool)

    def begin(self, slots):
        chance, noise = self.np_random.random((2, self.num_envs))[:, self.draws]
        self.wins[slots] = chance[slots] < CHANCE
        self.state[slots] = np.stack([np.where(self.wins, QUICK, SLOW), noise], 1)[slots]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.begin(slice(None))
        return self.state, {}

    def step(self, actions):
        self.steps += self.num_envs
        self.state[:, 0] -= 1
        ended = self.state[:, 0] == 0
        truncated, info = ended & ~self.wins & self.truncates, {"is_success": ended & self.wins}
        self.begin(ended)
        return self.state, 1.0 + actions, ended & ~truncated, truncated, info


def idle(observations):
    return np.zeros(len(observations), int)


def race_value(steps, gamma):
    """The return of `steps` idle steps."""
    return steps if gamma == 1 else (1 - gamma**steps) / (1 - gamma)
