"""Measure what it costs to call a policy and to take its snapshot, as ratios of processor time.

python scripts/measure/speed_policies.py
"""

import statistics
import time
from functools import partial

import gymnasium as gym
import numpy as np
import stable_baselines3 as sb3

from rlci.evaluation.prepare import prepare
from rlci.wrappers import CIWrapper

from suite import print_header, print_row

TURNS, CALLS, EPISODES, STEPS = 5, 300, 16, 20_000


class Agent:
    """Holds a replay buffer that acting never reads."""

    def __init__(self, rows):
        self.replay = [(row, 0.0, 1.0) for row in range(rows)]

    def act(self, observation):
        return int(observation[2] > 0)


def train(agent):
    make = partial(gym.make, "CartPole-v1")
    env = CIWrapper(make(), 0.9, policy=agent.act, eval_env=make, progress=False)
    observation = env.reset(seed=0)[0]
    for _ in range(STEPS):
        observation, _, terminated, truncated, _ = env.step(agent.act(observation))
        if terminated or truncated:
            observation = env.reset()[0]
    env.close()


def report(name, ours, theirs, calls=1):
    def seconds(work):
        start = time.process_time()
        for _ in range(calls):
            work()
        return (time.process_time() - start) / calls

    pairs = [(seconds(ours), seconds(theirs)) for _ in range(TURNS)]
    ratio = statistics.median(first / second for first, second in pairs)
    sides = (f"{1e3 * statistics.median(side):.4g} ms" for side in zip(*pairs, strict=True))
    print_row(name, f"{ratio:.2f}", " / ".join(sides))


def beside_predict(algorithm, env_id, is_greedy):
    model = getattr(sb3, algorithm)("MlpPolicy", env_id, seed=0)
    policy = prepare(model, env_id, model.gamma, greedy=is_greedy)[0]
    observations = [model.observation_space.sample() for _ in range(EPISODES)]
    for slot in range(EPISODES):
        policy.start(slot, np.random.default_rng(slot))
    with policy.frozen():
        report(
            f"{algorithm} on {env_id}, {EPISODES} observations: one action / `predict`",
            partial(policy.act, range(EPISODES), observations, None),
            partial(model.predict, np.array(observations), deterministic=is_greedy),
            CALLS,
        )


if __name__ == "__main__":
    print_header("what", "ratio", "times")
    beside_predict("DQN", "CartPole-v1", True)
    beside_predict("PPO", "CartPole-v1", False)
    beside_predict("SAC", "Pendulum-v1", False)
    report(
        f"{STEPS:,} training steps with evaluations: a million rows of replay / none",
        partial(train, Agent(1_000_000)),
        partial(train, Agent(0)),
    )
