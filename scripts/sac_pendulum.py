"""SAC on Pendulum: the critic's error, then the episode return with sampled and greedy actions."""

import sys

import gymnasium as gym
from stable_baselines3 import SAC

import rlci
from rlci.wrappers import SB3Callback

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000

model = SAC("MlpPolicy", "Pendulum-v1", gamma=0.95, learning_rate=1e-3, seed=0)
callback = SB3Callback(eval_env=gym.make("Pendulum-v1"), eval_share=5)
model.learn(steps, callback=callback)
print(callback.calibration(), end="\n\n")

for greedy in (False, True):
    check = rlci.evaluate(model, "Pendulum-v1", gamma=1.0, probes=0, rollouts=50, greedy=greedy)
    print(check.episode_return(), end="\n\n")
