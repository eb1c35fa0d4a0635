"""A single-file PPO on a vector of normalized CartPoles. One statement gives it intervals."""

import sys

import gymnasium as gym
import numpy as np
import torch
from torch import nn

from rlci.wrappers import VectorCIWrapper

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000
gamma, gae_lambda, clip, num_envs, rollout_length, epochs = 0.98, 0.8, 0.2, 8, 32, 10


def make_env():
    return gym.wrappers.RecordEpisodeStatistics(gym.make("CartPole-v1"))


def network(outputs):
    return nn.Sequential(nn.Linear(4, 64), nn.Tanh(), nn.Linear(64, outputs))


def distribution(observations):
    return torch.distributions.Categorical(logits=actor(torch.as_tensor(observations)))


def act(observations):
    return distribution(observations).sample().numpy()


torch.manual_seed(0)
actor, critic = network(2), network(1)
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=1e-3)

envs = gym.vector.SyncVectorEnv([make_env] * num_envs)
envs = gym.wrappers.vector.NormalizeObservation(envs)
envs = gym.wrappers.vector.NormalizeReward(envs, gamma=gamma)
envs = VectorCIWrapper(envs, gamma, critic, policy=act, eval_env=make_env)  # the added statement

observation, _ = envs.reset(seed=0)
was_ended = np.zeros(num_envs, bool)
for _ in range(steps // (num_envs * rollout_length)):
    rows = []
    with torch.no_grad():
        for _ in range(rollout_length):
            action = act(observation)
            next_observation, reward, terminated, truncated, _ = envs.step(action)
            # The step after an episode's end only resets that environment, and is not learned from.
            rows.append((observation, action, reward, next_observation, terminated, ~was_ended))
            observation, was_ended = next_observation, terminated | truncated
        observations, actions, rewards, next_observations, ended, is_real = (
            torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)
        )
        values = critic(observations)[..., 0]
        errors = rewards.float() + gamma * ~ended * critic(next_observations)[..., 0] - values
        advantages = errors * is_real
        for t in reversed(range(rollout_length - 1)):
            advantages[t] += gamma * gae_lambda * is_real[t] * advantages[t + 1]
        observations, actions = observations[is_real], actions[is_real]
        returns, advantages = (values + advantages)[is_real], advantages[is_real]
        advantages = (advantages - advantages.mean()) / (advantages.std() + 1e-8)
        old_log_probs = distribution(observations).log_prob(actions)

    for _ in range(epochs):
        ratios = (distribution(observations).log_prob(actions) - old_log_probs).exp()
        gains = torch.min(ratios * advantages, ratios.clamp(1 - clip, 1 + clip) * advantages)
        value_loss = nn.functional.mse_loss(critic(observations)[:, 0], returns)
        optimizer.zero_grad()
        (0.5 * value_loss - gains.mean()).backward()
        optimizer.step()
envs.close()

print(envs.summary(), end="\n\n")
print(envs.return_history().to_frame()[["steps", "estimate", "low", "high"]].to_string(index=False))
