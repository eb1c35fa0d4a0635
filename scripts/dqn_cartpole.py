"""DQN on CartPole: its predicted values beside its policy's real returns, as it trains."""

import sys

import gymnasium as gym
from stable_baselines3 import DQN

from rlci.wrappers import SB3Callback

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000

model = DQN(
    "MlpPolicy", "CartPole-v1", gamma=0.95, learning_rate=2e-3, target_update_interval=250, seed=0
)
callback = SB3Callback(eval_env=gym.make("CartPole-v1"))
model.learn(steps, callback=callback)

print(callback.summary(), end="\n\n")
print(callback.value_history().to_frame()[["steps", "learner", "low", "high"]], end="\n\n")
print(callback.calibration())
