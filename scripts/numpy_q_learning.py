"""A plain NumPy Q-learning loop. One added line gives it intervals."""

import sys

import gymnasium as gym
import numpy as np

from rlci.wrappers import CIWrapper

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
gamma, generator = 0.95, np.random.default_rng(0)

env = gym.make("FrozenLake-v1")
q = np.zeros((env.observation_space.n, env.action_space.n))
env = CIWrapper(env, gamma=gamma, values=q)  # the added line

state, _ = env.reset(seed=0)
for _ in range(steps):
    explores = generator.random() < 0.5
    action = generator.integers(env.action_space.n) if explores else q[state].argmax()
    next_state, reward, terminated, truncated, _ = env.step(action)
    target = reward + (0 if terminated else gamma * q[next_state].max())
    q[state, action] += 0.05 * (target - q[state, action])
    state = env.reset()[0] if terminated or truncated else next_state

print(env.interval()[0])
