"""A single-file DQN on CartPole, without Stable-Baselines3. One statement gives it intervals."""

import copy
import sys
from collections import deque
from functools import partial

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from rlci.wrappers import CIWrapper

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 50_000
gamma, batch_size, learning_starts, target_period = 0.95, 128, 500, 250

torch.manual_seed(0)
generator = np.random.default_rng(0)
make_env = partial(gym.make, "CartPole-v1")
q_network = nn.Sequential(
    nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 2)
)
target_network = copy.deepcopy(q_network)
optimizer = torch.optim.Adam(q_network.parameters(), lr=1e-3)
replay = deque(maxlen=20_000)

env = make_env()
env = CIWrapper(env, gamma, values=q_network, eval_env=make_env)  # the added statement

observation, _ = env.reset(seed=0)
for step in range(steps):
    if generator.random() < max(0.05, 1 - 5 * step / steps):
        action = int(generator.integers(2))
    else:
        with torch.no_grad():
            action = int(q_network(torch.from_numpy(observation)).argmax())
    next_observation, reward, terminated, truncated, _ = env.step(action)
    replay.append((observation, action, np.float32(reward), next_observation, terminated))
    observation = env.reset()[0] if terminated or truncated else next_observation

    if step >= learning_starts and step % 4 == 0:
        batch = [replay[n] for n in generator.integers(len(replay), size=batch_size)]
        observations, actions, rewards, next_observations, ended = (
            torch.from_numpy(np.array(column)) for column in zip(*batch, strict=True)
        )
        with torch.no_grad():
            targets = rewards + gamma * ~ended * target_network(next_observations).amax(1)
        predictions = q_network(observations).gather(1, actions[:, None])[:, 0]
        optimizer.zero_grad()
        nn.functional.smooth_l1_loss(predictions, targets).backward()
        optimizer.step()
    if step % target_period == 0:
        target_network.load_state_dict(q_network.state_dict())
env.close()

print(env.summary(), end="\n\n")
print(env.return_history().to_frame()[["steps", "estimate", "low", "high"]].to_string(index=False))
