"""Measure the coverage of the wrappers and of a DQN's path; see docs/validation/training.md."""

import argparse

import gymnasium as gym
import numpy as np
import torch
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row
from stable_baselines3 import DQN

from rlci.envs import RandomMDP, solve
from rlci.wrappers import CIWrapper, DecayingLearningRate, SB3Callback


class WithoutTable(gym.Env):
    """A random MDP that shows nothing but its steps."""

    def __init__(self, seed):
        self._inner = RandomMDP(size=10, layout_seed=seed)
        self.observation_space = self._inner.observation_space
        self.action_space = self._inner.action_space
        self.reset, self.step = self._inner.reset, self._inner.step


def score(result, truth, status="ok"):
    chosen = result.status == status
    return (result.status != "unvisited").sum(), chosen.sum(), result.covers(truth)[chosen].sum()


def q_learning_run(steps, seed):
    env, generator = CIWrapper(WithoutTable(seed), gamma=0.9), np.random.default_rng([1, seed])
    q, (state, _) = np.zeros((10, 3)), env.reset(seed=seed)
    for explores, random_action in zip(
        generator.random(steps) < 0.3, generator.integers(3, size=steps), strict=True
    ):
        action = random_action if explores else q[state].argmax()
        reached, reward, *_ = env.step(action)
        q[state, action] += 0.1 * (reward + 0.9 * q[reached].max() - q[state, action])
        state = reached
    return score(env.interval(), solve(RandomMDP(size=10, layout_seed=seed), 0.9))


def dqn_run(decaying, seed):
    torch.set_num_threads(1)
    env = CIWrapper(gym.make("FrozenLake-v1"), gamma=0.9)
    rate = DecayingLearningRate(1e-3) if decaying else 1e-3
    model = DQN(
        "MlpPolicy",
        env,
        gamma=0.9,
        learning_rate=rate,
        target_update_interval=250,
        exploration_final_eps=0.3,
        seed=seed,
    )
    callback = SB3Callback(method="P5", log_every=None)
    model.learn(30_000, callback=callback)
    truth = solve(env, 0.9)
    return score(env.interval(), truth), score(callback.interval(), truth, "unverified")


def print_scores(label, scores):
    visited, chosen, held = np.array(scores).T
    print_row(
        label, len(scores), f"{100 * chosen.sum() / visited.sum():.0f}", format_share(held, chosen)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs on random MDPs")
    parser.add_argument("--dqn-runs", type=int, default=30, help="DQN runs per learning rate")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    options = parser.parse_args()
    print_header("data and interval", "runs", "scored %", "cover %")
    with Parallel(-1) as parallel:
        for steps in (3_000, 30_000):
            runs = (delayed(q_learning_run)(steps, options.seed + n) for n in range(options.runs))
            print_scores(f"random MDPs without `P`, {steps:,} steps: wrapper", parallel(runs))
        for number, rate in enumerate(("constant", "decaying")):
            first = options.seed + number * options.dqn_runs
            runs = (delayed(dqn_run)(number, first + n) for n in range(options.dqn_runs))
            wrapper, path = zip(*parallel(runs), strict=True)
            print_scores(f"DQN, {rate} rate: wrapper", wrapper)
            print_scores(f"DQN, {rate} rate: P5 on the network", path)


if __name__ == "__main__":
    main()
