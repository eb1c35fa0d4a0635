"""Projected linear Q-learning on the reflecting chain, as in the paper."""

import sys

import gymnasium as gym
import numpy as np

import rlci
from rlci.agents import LinearQ, paper_features
from rlci.envs import solve

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 105_000

env = gym.make("rlci/ReflectingChain-v0")
agent = LinearQ(
    env, paper_features(), gamma=0.7, radius=10, step_size=rlci.StepSize(0.7, 0.55), seed=0
)
print("the stability condition holds:", agent.stability().holds)

callback = rlci.CICallback(targets={"mean of Q": np.full((10, 2), 1 / 20)}, warmup=steps // 21)
agent.learn(steps, callback=callback)

print(callback.interval())
print("true value:", solve(env, gamma=0.7).mean().round(4))
