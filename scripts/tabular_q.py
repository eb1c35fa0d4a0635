"""Tabular Q-learning on FrozenLake, with intervals for the start state's actions."""

import sys

import gymnasium as gym

import rlci
from rlci.agents import TabularQ
from rlci.envs import solve

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 2_000_000

env = gym.make("FrozenLake-v1")
callback = rlci.CICallback()
TabularQ(env, gamma=0.95, seed=0).learn(steps, callback=callback)

print(callback.interval()[0])
print("may be best:", callback.best_actions(0).nonzero()[0])
print("true values:", solve(env, gamma=0.95)[0].round(4))
