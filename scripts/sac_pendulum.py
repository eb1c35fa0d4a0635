"""SAC on Pendulum: the critic at probes from the run, and its overestimate of soft returns."""

import sys

import gymnasium as gym
from stable_baselines3 import SAC

from rlci.wrappers import SB3Callback, measure_overestimate

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000

model = SAC("MlpPolicy", "Pendulum-v1", gamma=0.95, learning_rate=1e-3, seed=0)
callback = SB3Callback(probes=4)
model.learn(steps, callback=callback)

print(callback.interval(), end="\n\n")
print(measure_overestimate(model, gym.make("Pendulum-v1"), episodes=30, seed=0))
