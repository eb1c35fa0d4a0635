"""Measure how often a summary recommends a policy, for docs/validation/advice.md."""

import argparse

import gymnasium as gym
import numpy as np
from counted import monitor_of
from printing import format_share, print_header, print_row

import rlci
from rlci.agents import TabularQ
from rlci.core.data import TERMINAL, Transitions
from rlci.envs import solve

CLICK_RATE = 0.004
#: Items, rows, and the click rate of the first item.
CLICK_LOGS = [
    (30, 9_000, CLICK_RATE),
    (30, 90_000, CLICK_RATE),
    (2, 9_000, CLICK_RATE),
    (30, 9_000, 0.02),
    (30, 9_000, 0.04),
    (30, 9_000, 0.06),
    (30, 90_000, 0.008),
    (30, 90_000, 0.012),
    (2, 9_000, 0.012),
]


def click_log(items: int, rows: int, first_rate: float, seed: int) -> rlci.Monitor:
    """Items that are shown at random. All but the first are clicked at `CLICK_RATE`."""
    generator = np.random.default_rng(seed)
    shown = generator.integers(items, size=rows)
    clicked = generator.random(rows) < np.where(shown == 0, first_rate, CLICK_RATE)
    steps = Transitions(shown, np.full(rows, TERMINAL), 1.0 * clicked, np.zeros(rows, int))
    return monitor_of(steps, 1, items, 0.0)


def recommends(summary: rlci.Summary) -> bool:
    return summary.lines[-1].startswith("Next: Use this policy")


def click_logs(runs: int, seed: int) -> None:
    print_header(
        "items", "rows", "first item's rate", "runs", "recommends", "a wrong item", "says too high"
    )
    for items, rows, rate in CLICK_LOGS:
        count = runs if rows < 50_000 and rate == CLICK_RATE else runs // 4
        summaries = [click_log(items, rows, rate, seed + run).summary() for run in range(count)]
        is_wrong = [
            recommends(each) and (rate == CLICK_RATE or "takes action 0:" not in each.lines[0])
            for each in summaries
        ]
        print_row(
            items,
            f"{rows:,}",
            f"{rate:.1%}",
            count,
            format_share([recommends(each) for each in summaries]),
            sum(is_wrong),
            format_share(["too high" in repr(each) for each in summaries]),
        )


def true_shortfall(env: gym.Env, q: np.ndarray, gamma: float) -> float:
    greedy = np.eye(q.shape[1])[q.argmax(axis=1)]
    return solve(env, gamma)[0].max() - solve(env, gamma, policy=greedy)[0] @ greedy[0]


def learners(runs: int, seed: int) -> None:
    """A claim is wrong if the true distance from optimal lies on the other side of its bound."""
    print_header(
        "FrozenLake steps", "runs", "recommends", "wrongly", "says better exists", "wrongly"
    )
    env = gym.make("FrozenLake-v1")
    for steps in (30_000, 400_000):
        rows = []
        for run in range(runs // 4):
            agent, callback = TabularQ(env, 0.95, seed=seed + run), rlci.CICallback(history=0)
            agent.learn(steps, callback)
            summary, truth = callback.summary(), true_shortfall(env, agent.q, 0.95)
            uses, is_worse = recommends(summary), "better policy exists." in summary.lines[-1]
            is_exceeded = truth > summary.shortfall.high + 1e-9
            rows.append((uses, uses and is_exceeded, is_worse, is_worse and truth < 1e-9))
        uses, wrong_uses, worse, wrong_worse = zip(*rows, strict=True)
        print_row(
            f"{steps:,}",
            len(rows),
            format_share(uses),
            sum(wrong_uses),
            format_share(worse),
            sum(wrong_worse),
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs of each short log of noise")
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    click_logs(options.runs, options.seed)
    learners(options.runs, options.seed)


if __name__ == "__main__":
    main()
