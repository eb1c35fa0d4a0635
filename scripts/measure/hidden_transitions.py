"""Measure how often a hidden transition leaves `ok` intervals wrong.

docs/validation/tabular.md holds the output.
"""

import argparse
from functools import cache

import numpy as np
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row

import rlci
from rlci.agents import TabularQ
from rlci.envs import TableEnv, solve

GAMMA, SMALL, LARGE = 0.95, 5.0, 10_000.0
#: A run is far off if an `ok` interval misses by more than this many of its widths.
FAR = 2.0


def river(size, probability):
    """Strehl and Littman's RiverSwim, where swimming right succeeds with `probability`."""
    table = {}
    for s in range(size):
        back, last = max(s - 1, 0), s == size - 1
        right = [
            (probability, s + 1, 0.0, False),
            (0.9 - probability, s, 0.0, False),
            (0.1, back, 0.0, False),
        ]
        if last:
            right = [(probability, s, LARGE, False), (1 - probability, back, 0.0, False)]
        table[s] = {0: [(1.0, back, SMALL * (s == 0), False)], 1: right}
    return table


def lock(probabilities, actions=2):
    """A combination lock: one action moves on with its probability, and all else leads back."""
    table = {}
    for s, probability in enumerate(probabilities):
        last = s == len(probabilities) - 1
        table[s] = {a: [(1.0, 0, SMALL * (s == 0), False)] for a in range(actions)}
        table[s][1] = [
            (probability, s + (not last), LARGE * last, False),
            (1 - probability, 0, 0.0, False),
        ]
    return table


def grid(size, probability):
    """A grid with a drift to one corner, and an exit to the large reward in the opposite one."""
    table, corner = {}, size * size - 1
    for s in range(size * size):
        row, column = divmod(s, size)
        reached = [
            min(max(row + down, 0), size - 1) * size + min(max(column + across, 0), size - 1)
            for down, across in ((-1, 0), (0, -1), (1, 0), (0, 1))
        ]
        table[s] = {
            a: [(0.5, to, SMALL * (s == 0), False), (0.5, reached[a % 2], SMALL * (s == 0), False)]
            for a, to in enumerate(reached)
        }
    table[corner][3] = [
        (probability, corner + 1, 0.0, False),
        (1 - probability, corner, 0.0, False),
    ]
    table[corner + 1] = {a: [(1.0, corner, LARGE, False)] for a in range(4)}
    return table


CASES = {
    "river of 6, p = 0.3": (river(6, 0.3), (300, 1_000, 3_000, 10_000)),
    "river of 4, p = 0.1": (river(4, 0.1), (300, 1_000, 3_000, 10_000, 30_000)),
    "river of 12, p = 0.6": (river(12, 0.6), (300, 1_000, 3_000, 10_000)),
    "lock of 5, p = 0.4": (lock([0.4] * 5), (300, 1_000, 3_000, 10_000, 30_000)),
    "lock of 6, the last p = 0.2": (lock([1] * 5 + [0.2]), (300, 1_000, 3_000, 10_000)),
    "grid of 4 by 4, p = 0.4": (grid(4, 0.4), (3_000, 10_000, 30_000, 100_000)),
    "lock of 3, the last p = 0.02": (lock([1, 1, 0.02]), (100, 300, 1_000, 3_000)),
}


@cache
def make(name):
    table = CASES[name][0]
    env = TableEnv(table, np.eye(len(table))[0])
    return env, solve(env, GAMMA)


def one_run(name, seed):
    """For each budget, whether any entry was `ok`, and whether one was far off."""
    env, truth = make(name)
    agent, callback, scores = TabularQ(env, GAMMA, seed=seed), rlci.CICallback(history=0), []
    for steps in CASES[name][1]:
        agent.learn(steps - agent.steps, callback)
        result = callback.interval()
        ok = result.status == "ok"
        miss = np.maximum(result.low - truth, truth - result.high)
        scores.append((ok.any(), (miss[ok] > 2 * FAR * result.half_width[ok]).any()))
    return scores


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs per row")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.runs)
    print_header(
        "task", "steps", "runs with an ok entry %", "runs far off %", "at the worst budget"
    )
    with Parallel(options.jobs) as parallel:
        for name, (_, budgets) in CASES.items():
            runs = np.array(parallel(delayed(one_run)(name, seed) for seed in seeds), float)
            ok, far = (" / ".join(f"{100 * x:.0f}" for x in column) for column in runs.mean(0).T)
            worst = format_share(runs[:, runs[..., 1].sum(0).argmax(), 1])
            print_row(name, " / ".join(f"{steps:,}" for steps in budgets), ok, far, worst)


if __name__ == "__main__":
    main()
