"""Measure `EvalCallback`: whether `best()` covers, and whether `max_eval_episodes` picks better.

docs/validation/training.md has the output.
"""

import argparse
import zlib
from pathlib import Path

import gymnasium as gym
import numpy as np
from printing import format_share, print_header, print_row
from stable_baselines3 import A2C

from rlci.wrappers import EvalCallback
from rlci.wrappers.sb3.checkpoints import contender_mean

#: Each draws an episode's return, whose mean is 1.
RETURNS = {
    "normal": lambda generator: generator.normal(1, 1),
    "exponential": lambda generator: generator.exponential(1),
}
#: A longer learning curve is thinned to this many checkpoints.
MAX_CHECKPOINTS = 100


class Lottery(gym.Env):
    """The action makes no difference, so all checkpoints are equally good."""

    observation_space, action_space = gym.spaces.Box(-1, 1, (1,)), gym.spaces.Discrete(2)

    def __init__(self, draw):
        self.draw = draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), self.draw(self.np_random), True, False, {}


def measure_coverage(runs, first_seed):
    print_header(
        "returns",
        "runs",
        "best_mean_reward",
        "its interval covers %",
        "best()",
        "covers %",
        "width",
    )
    for number, (name, draw) in enumerate(RETURNS.items()):
        model, rows = A2C("MlpPolicy", Lottery(draw)).learn(1), []
        for seed in range(first_seed + number * runs, first_seed + (number + 1) * runs):
            callback = EvalCallback(
                Lottery(draw), n_eval_episodes=20, eval_freq=1, verbose=0, warn=False, seed=seed
            )
            callback.init_callback(model)
            for _ in range(50):
                model.num_timesteps += 1
                callback.on_step()
            picked = max(callback.return_history().intervals, key=lambda each: each.estimate)
            fresh = callback.best(rollouts=50).episode_return()
            covers = fresh.status == "ok" and 1 in fresh
            rows.append(
                (picked.estimate, 1 in picked, fresh.estimate, covers, fresh.high - fresh.low)
            )
        picked, picked_covers, fresh, covers, width = np.transpose(rows)
        print_row(
            name,
            runs,
            f"{picked.mean():.2f}",
            format_share(picked_covers, np.ones(runs)),
            f"{fresh.mean():.2f}",
            format_share(covers, np.ones(runs)),
            f"{np.median(width):.2f}",
        )


def race(draws, first, most):
    """The checkpoint that is kept, and the episodes that are run; `draws` has a row for each."""
    best, kept, used = -np.inf, 0, 0

    def further(count):
        nonlocal taken
        taken += count
        return row[taken - count : taken]

    for number, row in enumerate(draws):
        taken = first
        if (mean := contender_mean(row[:first], best, most, further)) > best:
            best, kept = mean, number
        used += taken
    return kept, used


def regrets(results, generator, repeats, first=5, most=20):
    """How far the kept checkpoint falls short of the truly best, under three ways to choose.

    Each checkpoint's real episodes are resampled, so their mean is its truth. The unit is the
    standard deviation of one episode in the run's second half.
    """
    count = len(results)
    shortfall = results.mean(axis=1).max() - results.mean(axis=1)
    shortfall /= np.sqrt(results[count // 2 :].var(axis=1).mean())
    picks = generator.integers(results.shape[1], size=(repeats, count, most))
    draws = results[np.arange(count)[:, None], picks]
    kept, used = np.transpose([race(each, first, most) for each in draws])
    equal = shortfall[draws.cumsum(axis=2).argmax(axis=1)].mean(axis=0)
    episodes = used.mean() / count
    same_cost = np.interp(episodes, np.arange(1, most + 1), equal)
    return episodes, equal[first - 1], same_cost, shortfall[kept].mean()


def measure_choice(folder, repeats, seed):
    generator, halves = np.random.default_rng(seed), ([], [])
    for path in sorted(Path(folder).glob("*/*/evaluations.npz")):
        try:
            results = np.load(path)["results"].astype(float)
        except ValueError:
            continue  # an old file of pickled lists
        results = results.reshape(len(results), -1)
        results = results[
            np.linspace(0, len(results) - 1, min(len(results), MAX_CHECKPOINTS), dtype=int)
        ]
        if (
            len(results) >= 10
            and results.shape[1] >= 5
            and results[len(results) // 2 :].var(axis=1).any()
        ):
            task = path.parent.name.rpartition("_")[0]
            halves[zlib.crc32(task.encode()) % 2].append(regrets(results, generator, repeats))
    print_header(
        "tasks", "runs", "episodes a checkpoint", "5 each", "as many, spread equally",
        "max_eval_episodes=20", "better / worse in",
    )  # fmt: skip
    for name, rows in zip(("those that chose the rule", "the others"), halves, strict=True):
        episodes, few, equal, raced = np.transpose(rows)
        print_row(
            name,
            len(rows),
            f"{np.median(episodes):.1f}",
            *(f"{np.median(each):.3f}" for each in (few, equal, raced)),
            f"{np.mean(raced < equal):.0%} / {np.mean(raced > equal):.0%}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="of each kind of return")
    parser.add_argument("--agents", help="a checkout of DLR-RM/rl-trained-agents")
    parser.add_argument("--repeats", type=int, default=100, help="of each of its training runs")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if options.agents:
        measure_choice(options.agents, options.repeats, options.seed)
    if options.runs:
        measure_coverage(options.runs, options.seed)


if __name__ == "__main__":
    main()
