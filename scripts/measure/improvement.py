"""Measure how often `improvement()` claims a gain, where there is none and where there is one.

docs/validation/tabular.md holds the output. The true improvement of a run is the exact value of the
policy that it picked, minus the exact value of the policy that collected its data.
"""

import argparse
from typing import NamedTuple

import numpy as np
from counted import monitor_of
from printing import format_share, print_header, print_row

from rlci.core.data import TERMINAL, Starts, Transitions
from rlci.core.notes import SELECTION, notes_of_kind

#: Rewards with the given means.
LAWS = {
    "0 or 1": lambda random, means: 1.0 * (random.random(len(means)) < means),
    "normal": lambda random, means: random.normal(means),
    "lognormal": lambda random, means: means + random.lognormal(size=len(means)) - np.exp(0.5),
}
#: The probability that a step ends its episode, unless gamma is 0.
ENDING = 0.05
#: A learner collects its data in this many batches, each greedy for the mean rewards so far.
BATCHES = 50


class Case(NamedTuple):
    """A random task in which a state's actions lead to the same states, and the first pays more."""

    states: int
    actions: int
    steps: int
    gamma: float
    law: str
    mean: float
    gain: float = 0.0
    logging: str = "uniform"


CASES = [
    Case(1, 34, 9_000, 0, "0 or 1", 0.005),
    Case(1, 80, 10_000, 0, "0 or 1", 0.005, logging="1 / rank"),
    Case(3, 34, 9_000, 0, "0 or 1", 0.005),
    Case(1, 2, 2_000, 0, "0 or 1", 0.01),
    Case(1, 2, 200, 0, "0 or 1", 0.5),
    Case(1, 5, 1_000, 0, "0 or 1", 0.97),
    Case(1, 10, 2_000, 0, "normal", 0),
    Case(1, 10, 2_000, 0, "normal", 0, logging="0.2-greedy"),
    Case(1, 10, 1_000, 0, "lognormal", 0),
    Case(5, 2, 2_000, 0.9, "normal", 0),
    Case(30, 4, 12_000, 0.9, "0 or 1", 0.05),
    Case(30, 4, 12_000, 1, "lognormal", 0),
    Case(10, 3, 10_000, 0.9, "normal", 0, logging="0.2-greedy"),
    *(Case(1, 34, 9_000, 0, "0 or 1", 0.005, gain) for gain in (0.025, 0.045)),
    Case(1, 34, 90_000, 0, "0 or 1", 0.005, 0.01),
    Case(1, 2, 2_000, 0, "0 or 1", 0.01, 0.02),
    *(Case(1, 10, 2_000, 0, "normal", 0, gain) for gain in (0.2, 0.3)),
    Case(5, 2, 2_000, 0.9, "normal", 0, 0.3),
    *(Case(30, 4, 12_000, 0.9, "0 or 1", 0.05, gain) for gain in (0.05, 0.1)),
    Case(30, 4, 12_000, 1, "lognormal", 0, 0.8),
    Case(10, 3, 10_000, 0.9, "normal", 0, 0.5, "0.2-greedy"),
]


def collect(case, means, random):
    """The pairs taken and their rewards, and the mean policy that took them."""
    policy = np.ones(means.shape)
    if case.logging == "1 / rank":
        policy /= np.arange(1, case.actions + 1)
    policy /= policy.sum(axis=1, keepdims=True)
    batches = BATCHES if case.logging == "0.2-greedy" else 1
    pairs, rewards, policies = np.zeros(0, int), np.zeros(0), []
    for _ in range(batches):
        new = random.choice(means.size, case.steps // batches, p=policy.ravel() / case.states)
        pairs = np.append(pairs, new)
        rewards = np.append(rewards, LAWS[case.law](random, means.flat[new]))
        policies.append(policy)
        totals, visits = (np.bincount(pairs, each, means.size) for each in (rewards, None))
        best = (totals / np.maximum(visits, 1)).reshape(means.shape).argmax(axis=1)
        policy = 0.2 / case.actions + 0.8 * np.eye(case.actions)[best]
    return pairs, rewards, np.mean(policies, axis=0)


def one_run(case, random):
    means = np.full((case.states, case.actions), float(case.mean))
    means[:, 0] += case.gain
    successors = random.integers(case.states, size=(case.states, 4))
    pairs, rewards, behavior = collect(case, means, random)
    reached = successors[pairs // case.actions, random.integers(4, size=len(pairs))]
    reached[random.random(len(pairs)) < ENDING] = TERMINAL

    monitor = monitor_of(Transitions(pairs, reached, rewards), *means.shape, case.gamma)
    starts = random.multinomial(case.steps // 20, np.full(case.states, 1 / case.states))
    monitor.add(Starts(np.arange(case.states), starts))
    result = monitor.improvement()

    greedy = monitor.greedy_policy()
    picked = np.eye(case.actions)[[greedy[state] for state in range(case.states)]]
    step = np.zeros((case.states, case.states))
    np.add.at(step, (np.arange(case.states)[:, None], successors), case.gamma * (1 - ENDING) / 4)
    gains = np.linalg.solve(np.eye(case.states) - step, ((picked - behavior) * means).sum(axis=1))
    is_noted = bool(notes_of_kind(result.notes, SELECTION))
    truth, width = gains.mean(), result.high - result.low
    return result.status == "ok", result.low > 0, truth in result, is_noted, truth, width


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs per row without a gain")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print_header(
        *("states", "actions", "steps", "gamma", "rewards", "mean", "gain", "logging", "runs"),
        *("ok %", "lower bound above 0, %", "cover %", "selection note %", "truth", "width"),
    )
    for number, case in enumerate(CASES):
        random = np.random.default_rng([options.seed, number])
        count = options.runs // 4 if case.gain else options.runs
        runs = np.array([one_run(case, random) for _ in range(count)], float)
        ok, claimed, held, noted, truth, width = runs.T
        print_row(
            *case,
            count,
            f"{100 * ok.mean():.0f}",
            *(format_share(each) for each in (claimed, held)),
            f"{100 * noted.mean():.0f}",
            f"{np.median(truth.round(12)) + 0:.2g}",
            f"{np.median(width):.2g}",
        )


if __name__ == "__main__":
    main()
