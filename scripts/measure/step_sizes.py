"""Compare step sizes over the coverage suite, to choose the defaults of ordinary Q-learning.

A schedule is good when its averaged path is close to Q*, because only then can a path interval
cover and be called ok. True values score the schedules here; no interval uses them.
"""

import argparse

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from printing import print_header, print_row

import rlci
from rlci.agents import LinearQ, TabularQ, paper_features
from rlci.envs import solve

from suite import SUITE, make

TABULAR = [
    rlci.StepSize(10, 0.55),
    *(rlci.StepSize(scale, 0.55, per_visit=True) for scale in (0.5, 1, 1.5, 2, 5)),
    *(rlci.StepSize(*pair, per_visit=True) for pair in [(1, 0.7), (3, 0.7), (10, 0.8), (20, 0.9)]),
]
HEADROOMS = [1, 8, 32, 128]


def score(agent, steps, truth):
    """The shares of visited entries whose P5 interval holds Q*, and that are called ok."""
    callback = rlci.CICallback(method="P5", history=0)
    agent.learn(steps, callback)
    result = callback.interval()
    visited = result.status != "unvisited"
    return result.covers(truth)[visited].mean(), (result.status[visited] == "ok").mean()


def tabular_run(task, schedule, seed):
    env, truth = make(task, seed)
    return score(TabularQ(env, task.gamma, step_size=schedule, seed=seed), task.ample, truth)


def linear_run(env_id, gamma, headroom, seed):
    env = gym.make(env_id)
    features = paper_features() if "Chain" in env_id else None
    cap = LinearQ(env, features, gamma).step_size.cap
    schedule = rlci.StepSize(headroom * cap, 0.55, cap=cap)
    agent = LinearQ(env, features, gamma, step_size=schedule, seed=seed)
    return score(agent, 300_000, solve(env, gamma))


def print_scores(label, cells):
    means = np.array([np.mean(runs, axis=0) for runs in cells])
    print_row(
        label, *(f"{100 * held:.0f} / {100 * ok:.0f}" for held, ok in [*means, means.mean(0)])
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="runs per cell")
    parser.add_argument("--seed", type=int, default=50_000, help="the first run's seed")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.runs)
    tasks = [task for task in SUITE if task.name != "Taxi"]  # no noise, so no path interval
    linear = [
        ("rlci/ReflectingChain-v0", 0.7),
        ("rlci/RiverSwim-v0", 0.8),
        ("rlci/RiverSwim-v0", 0.95),
    ]
    with Parallel(-1) as parallel:
        print_header("scale, exponent, clock", *(task.name for task in tasks), "mean")
        for step in TABULAR:
            label = f"{step.scale}, {step.exponent}, {'visits' if step.per_visit else 'steps'}"
            run = delayed(tabular_run)
            print_scores(label, [parallel(run(task, step, s) for s in seeds) for task in tasks])
        print_header("scale over cap", *(f"{name} {gamma}" for name, gamma in linear), "mean")
        for headroom in HEADROOMS:
            run = delayed(linear_run)
            print_scores(headroom, [parallel(run(*e, headroom, s) for s in seeds) for e in linear])


if __name__ == "__main__":
    main()
