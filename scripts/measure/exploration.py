"""Measure `behavior="explore"` against uniform actions, for docs/validation/exploration.md.

A run's width is the median half-width of the entries that it visited, and the tables give the
geometric mean over runs, with its standard error. Shares are pooled, with runs as the units.
"""

import argparse
from functools import cache, partial
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row

import rlci
from rlci.agents import TabularQ
from rlci.envs import solve

from suite import sampled_from_table


class Task(NamedTuple):
    name: str
    env_id: str
    gamma: float
    steps: int
    target: tuple[int, int]
    options: tuple = ()
    masked: bool = False
    #: A large task gets this many times fewer runs.
    cost: int = 1


RAINY = (("is_rainy", True),)
TASKS = [
    Task("FrozenLake 8x8", "FrozenLake8x8-v1", 0.99, 100_000, (0, 3)),
    Task("slippery Cliff", "CliffWalkingSlippery-v1", 0.95, 50_000, (36, 0)),
    Task("RiverSwim, 12 states", "rlci/RiverSwim-v0", 0.95, 20_000, (0, 1), (("size", 12),)),
    Task("RiverSwim", "rlci/RiverSwim-v0", 0.8, 5_000, (2, 1)),
    Task("FrozenLake", "FrozenLake-v1", 0.95, 20_000, (0, 0)),
    Task("slippery Cliff, gamma 1", "CliffWalkingSlippery-v1", 1.0, 100_000, (36, 0), cost=2),
    Task("rainy Taxi", "Taxi-v4", 0.95, 200_000, (1, 4), RAINY, cost=8),
    Task("rainy Taxi, masked", "Taxi-v4", 0.95, 200_000, (1, 4), RAINY, masked=True, cost=8),
    Task("Blackjack", "Blackjack-v1", 1.0, 100_000, (16 * 22 + 10 * 2, 1), cost=4),
    Task("random MDPs", "rlci/RandomMDP-v0", 0.9, 10_000, (0, 0)),
    Task("ten-way tie", "rlci/Tie-v0", 0.9, 2_000, (0, 0)),
]
#: The half-width to reach on some of the tasks.
WANTED = {"FrozenLake": 0.03, "RiverSwim, 12 states": 0.3, "slippery Cliff": 5, "random MDPs": 0.2}
MOST_STEPS = 10_000_000


@cache
def make(task, layout_seed):
    options = dict(task.options) | ({} if layout_seed is None else {"layout_seed": layout_seed})
    env = gym.make(task.env_id, **options)
    if task.env_id == "Blackjack-v1":
        env = sampled_from_table(env)
    legal = None
    if task.masked:
        legal = np.array([env.unwrapped.action_mask(state) for state in range(500)], bool)
    return env, solve(env, task.gamma, legal=legal)


def train(task, behavior, seed, steps, **options):
    env, truth = make(task, seed if task.env_id == "rlci/RandomMDP-v0" else None)
    callback = rlci.CICallback(history=0, **options)
    agent = TabularQ(env, task.gamma, behavior=behavior, seed=seed, obey_masks=task.masked)
    agent.learn(steps, callback)
    return callback, truth


def score(result, truth):
    """The median half-width, and the numbers of entries visited, ok, and ok and right."""
    visited, ok = result.status != "unvisited", result.status == "ok"
    width = np.median(result.half_width[visited]) if visited.any() else np.inf
    return width, visited.sum(), ok.sum(), (ok & result.covers(truth)).sum()


def table_run(task, behavior, factor, seed):
    callback, truth = train(task, behavior, seed, factor * task.steps)
    result = callback.interval()
    settled = (callback.best_actions().sum(axis=1) == 1).sum() if factor == 1 else 0
    return *score(result, truth), result.half_width[task.target], settled


def target_run(task, seed):
    callback, truth = train(task, "explore", seed, task.steps, targets=[task.target])
    return score(callback.interval(), truth[task.target])


def best_run(task, seed):
    """The states with one possibly best action, and those of them where it is the best."""
    callback, truth = train(task, "explore-best", seed, task.steps)
    possible = callback.best_actions()
    settled = possible.sum(axis=1) == 1
    best = np.nan_to_num(truth, nan=-np.inf).max(axis=1)
    right = truth[range(len(truth)), possible.argmax(axis=1)] >= best - 1e-9
    return settled.sum(), (settled & right).sum()


def stopping_run(task, behavior, seed):
    callback, truth = train(task, behavior, seed, MOST_STEPS, until_half_width=WANTED[task.name])
    return callback.monitor.steps, callback.reached, *score(callback.interval(), truth)[2:]


def typical(values):
    if not np.isfinite(logs := np.log(values)).all():
        return f"{np.median(values):.3g} (median)"
    error = logs.std(ddof=1) / np.sqrt(len(logs))
    return f"{float(f'{np.exp(logs.mean()):.3g}'):,.10g} ± {100 * error:.0f}%"


def mean(values):
    return f"{values.mean():.1f} ± {values.std(ddof=1) / np.sqrt(len(values)):.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1_000, help="the first run's")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", action="append", choices=["table", "target", "best", "stopping"])
    parser.add_argument("--task", action="append", choices=[task.name for task in TASKS])
    given = parser.parse_args()
    tasks = [task for task in TASKS if given.task is None or task.name in given.task]

    @cache
    def measure(run, task, *settings, fewer=1):
        """A row for each of the run's figures."""
        seeds = range(given.seed, given.seed + max(4, given.runs // task.cost // fewer))
        calls = (delayed(partial(run, task, *settings))(seed) for seed in seeds)
        return np.array(Parallel(given.jobs)(calls), float).T

    def wanted(part):
        return given.only is None or part in given.only

    if wanted("table"):
        print_header(
            "task",
            "steps",
            "runs",
            "explore",
            "uniform",
            "uniform, 10x the steps",
            "ok, uniform",
            "ok, explore",
            "its coverage",
        )
        for task in tasks:
            width, visited, ok, held = measure(table_run, task, "explore", 1)[:4]
            plain = measure(table_run, task, "uniform", 1, fewer=2)
            longer = measure(table_run, task, "uniform", 10, fewer=2)
            widths = map(typical, (width, plain[0], longer[0]))
            print_row(
                task.name,
                f"{task.steps:,}",
                len(width),
                *widths,
                format_share(plain[2], plain[1]),
                format_share(ok, visited),
                format_share(held, ok),
            )
    if wanted("target"):
        print_header(
            "task", "runs", "as the target", "in the table", "uniform", "ok", "its coverage"
        )
        for task in tasks:
            width, _, ok, held = measure(target_run, task)
            whole = measure(table_run, task, "explore", 1)[4]
            plain = measure(table_run, task, "uniform", 1, fewer=2)[4]
            shares = format_share(ok), format_share(held, ok)
            print_row(task.name, len(ok), *map(typical, (width, whole, plain)), *shares)
    if wanted("best"):
        print_header("task", "runs", '"explore-best"', '"explore"', "uniform", "rightly settled")
        for task in tasks:
            settled, right = measure(best_run, task, fewer=4)
            whole = measure(table_run, task, "explore", 1)[5]
            plain = measure(table_run, task, "uniform", 1, fewer=2)[5]
            means = map(mean, (settled, whole, plain))
            print_row(task.name, len(settled), *means, format_share(right, settled))
    if wanted("stopping"):
        print_header("task", "half-width", "behavior", "runs", "reached", "steps", "coverage")
        for task in (task for task in tasks if task.name in WANTED):
            for behavior in ("explore", "uniform", "epsilon-greedy"):
                fewer = 4 if behavior == "explore" else 25
                steps, reached, ok, held = measure(stopping_run, task, behavior, fewer=fewer)
                cells = len(steps), int(reached.sum()), typical(steps), format_share(held, ok)
                print_row(task.name, WANTED[task.name], behavior, *cells)


if __name__ == "__main__":
    main()
