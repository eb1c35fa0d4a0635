"""DQN on CartPole: where the network is settling, and how far that is from real returns."""

import sys

import gymnasium as gym
from stable_baselines3 import DQN

from rlci.wrappers import DecayingLearningRate, SB3Callback, measure_overestimate

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000

model = DQN(
    "MlpPolicy",
    "CartPole-v1",
    gamma=0.95,
    learning_rate=DecayingLearningRate(2e-3),
    target_update_interval=250,
    seed=0,
)
upright = [0.0, 0.0, 0.0, 0.0]
callback = SB3Callback(targets={"upright, left": (upright, 0), "upright, right": (upright, 1)})
model.learn(steps, callback=callback)

print(callback.interval(), end="\n\n")
print(measure_overestimate(model, gym.make("CartPole-v1"), seed=0))
