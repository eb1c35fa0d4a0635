"""Soft Q-learning on slippery CliffWalking, as in the paper, with two kinds of interval."""

import sys

import gymnasium as gym

import rlci
from rlci.agents import SoftQ
from rlci.envs import solve

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 600_000

env = gym.make("CliffWalkingSlippery-v1")
agent = SoftQ(
    env,
    gamma=0.9,
    temperature=0.05,
    step_size=rlci.StepSize(20, 0.55),
    behavior=[0.35, 0.35, 0.15, 0.15],
    seed=0,
)
path = rlci.CICallback(targets=[(36, 0)], method="P5", warmup=steps * 5 // 6)
model = rlci.CICallback(targets=[(36, 0)], method="plugin")
agent.learn(steps, callback=[path, model])

print(path.interval(), model.interval(), sep="\n\n")
print("true value:", solve(env, gamma=0.9, temperature=0.05)[36, 0].round(4))
