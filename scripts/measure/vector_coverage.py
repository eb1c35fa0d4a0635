"""Measure coverage in vector environments, on a task whose short episodes are the successful ones.

python scripts/measure/vector_coverage.py [--runs 400]
"""

import argparse

import gymnasium as gym
import numpy as np
from printing import format_share, print_header, print_row
from scipy.stats import binomtest

import rlci

#: At each step an episode succeeds with this chance. It fails if it reaches the time limit.
CHANCE, LIMIT = 0.03, 20
SUCCESS_RATE = 1 - (1 - CHANCE) ** LIMIT
#: Each step pays -1.
EPISODE_RETURN = -SUCCESS_RATE / CHANCE


class Search(gym.vector.VectorEnv):
    """Slots with the same entry of `draws` take the same random number, with chance `sharing`."""

    metadata = {"autoreset_mode": gym.vector.AutoresetMode.SAME_STEP}  # noqa: RUF012
    single_observation_space = gym.spaces.Discrete(LIMIT)
    single_action_space = gym.spaces.Discrete(1)

    def __init__(self, draws, sharing=1.0):
        self.num_envs, self.draws, self.sharing = len(draws), draws, sharing

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = np.zeros(self.num_envs, int)
        self.shares = self.np_random.random(self.num_envs) < self.sharing
        return self.steps, {}

    def step(self, actions):
        common, own = self.np_random.random((2, self.num_envs))
        found = np.where(self.shares, common[self.draws], own) < CHANCE
        is_late = (self.steps == LIMIT - 1) & ~found
        self.steps = np.where(found | is_late, 0, self.steps + 1)
        return self.steps, -np.ones(self.num_envs), found, is_late, {"is_success": found}


def first_to_finish(env, episodes, seed):
    """The exact binomial interval of a loop that stops once so many episodes have ended."""
    env.reset(seed=seed)
    successes = []
    while len(successes) < episodes:
        _, _, found, is_late, _ = env.step(None)
        successes += found[found | is_late].tolist()
    return binomtest(sum(successes[:episodes]), episodes).proportion_ci()


def cell(intervals, truth):
    held = format_share([each.low <= truth <= each.high for each in intervals])
    return f"{held}, {np.median([each.high - each.low for each in intervals]):.2f}"


CASES = {
    "16 slots, 64 episodes": (Search(np.arange(16)), 64),
    "256 slots, 256 episodes": (Search(np.arange(256)), 256),
    "256 slots, all alike": (Search(np.zeros(256, int)), 256),
    "256 slots, in equal fours": (Search(np.arange(256) // 4), 256),
    "256 slots, in fours that mostly agree": (Search(np.arange(256) // 4, 0.8), 256),
    "32 slots that partly agree, 128 episodes": (Search(np.zeros(32, int), 0.5), 128),
    "the same, 640 episodes": (Search(np.zeros(32, int), 0.5), 640),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    seeds = range(parser.parse_args().runs)
    columns = ("success rate", "episode return", "slots found dependent", "first to finish")
    print_header("case", *columns)
    for name, (env, episodes) in CASES.items():
        options = {"rollouts": episodes, "batched": True}
        checks = [rlci.evaluate(np.zeros_like, env, seed=seed, **options) for seed in seeds]
        returns = [check.episode_return() for check in checks]
        is_found = [
            each.n != len(check.episodes()) for each, check in zip(returns, checks, strict=True)
        ]
        cells = (
            cell([check.success_rate() for check in checks], SUCCESS_RATE),
            cell(returns, EPISODE_RETURN),
            f"{np.mean(is_found):.0%}",
            cell([first_to_finish(env, episodes, seed) for seed in seeds], SUCCESS_RATE),
        )
        print_row(name, *cells)
