"""Time whole tables of plug-in intervals, for docs/validation/speed.md."""

import time
import tracemalloc
from functools import partial

import gymnasium as gym
import numpy as np
from counted import whole_table
from printing import print_row
from timing import duration, report_calls, run_parts

from rlci.core.data import TERMINAL
from rlci.core.targets import TooManyTargets
from rlci.methods.tabular.counts import TransitionCounts

SIDE = 224
#: The chance of slipping to each side, the reward of a step and of the goal, and gamma.
GRIDS = {
    "plain grid": (0.0, -1.0, -1.0, 0.99),
    "slippery grid": (1 / 3, 0.0, 1.0, 0.99),
    "slippery grid with step costs": (0.1, -1.0, -1.0, 1.0),
}


def grid_counts(side, slip, step_reward, goal_reward, visits=50):
    """Every move in a square whose far corner ends the episode, tried `visits` times."""
    generator, counts = np.random.default_rng(0), TransitionCounts(4)
    pairs = np.arange(4 * (side**2 - 1))
    row, column = np.divmod(pairs // 4, side)
    for _ in range(visits):
        way = (pairs + generator.choice([-1, 0, 1], len(pairs), p=[slip, 1 - 2 * slip, slip])) % 4
        down, right = np.array([[0, 1, 0, -1], [-1, 0, 1, 0]])[:, way]
        reached = (row + down).clip(0, side - 1) * side + (column + right).clip(0, side - 1)
        ends = reached == side**2 - 1
        counts.add(
            pairs, np.where(ends, TERMINAL, reached), np.where(ends, goal_reward, step_reward)
        )
    return counts


def mixed_counts(states, visits=30):
    generator, counts = np.random.default_rng(0), TransitionCounts(2)
    pairs = np.repeat(np.arange(2 * states), visits)
    reached = generator.integers(states, size=(2 * states, 5))[pairs, np.arange(len(pairs)) % 5]
    counts.add(pairs, reached, generator.standard_normal(len(pairs)))
    return counts


def sepsis_model():
    import icu_sepsis  # noqa: F401  (registers the environment)

    dynamics = gym.make("Sepsis/ICU-Sepsis-v2").unwrapped.dynamics
    return dynamics["tx_mat"], dynamics["r_mat"], dynamics["d_0"]


def sepsis_counts(chances, rewards, start, steps=190_000, patients=500):
    """Uniform actions; the last three states end an episode."""
    generator, counts = np.random.default_rng(0), TransitionCounts(chances.shape[1])
    states, below = generator.choice(len(start), patients, p=start), chances.cumsum(axis=2)
    for _ in range(steps // patients):
        actions = generator.integers(counts.actions, size=patients)
        reached = (below[states, actions, :-1] < generator.random((patients, 1))).sum(axis=1)
        ends, pairs = reached >= len(start) - 3, states * counts.actions + actions
        counts.add(pairs, np.where(ends, TERMINAL, reached), rewards[states, actions, reached])
        states = np.where(ends, generator.choice(len(start), patients, p=start), reached)
    return counts


def sepsis():
    from quantecon.markov import DiscreteDP

    chances, rewards, start = sepsis_model()
    counts = sepsis_counts(chances, rewards, start)

    def table(gamma):
        return partial(whole_table, counts, len(start), gamma)

    for gamma in (0.999, 1):
        name = f"a whole ICU-Sepsis table at gamma {gamma}, against 0.9"
        report_calls(name, table(gamma), table(0.9), turns=3)
    program = DiscreteDP((chances * rewards).sum(axis=2), chances, 0.999)
    solve = partial(program.solve, "modified_policy_iteration")
    report_calls(
        "that table at 0.999, against QuantEcon's solve alone", table(0.999), solve, turns=3
    )


def measure_large(name, counts, states, gamma):
    tracemalloc.start()
    start, outcome = time.process_time(), ""
    try:
        whole_table(counts, states, gamma)
    except TooManyTargets:
        outcome = "refused in "
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    name = f"a whole table: {name}, {states:,} states, gamma {gamma:g}"
    print_row(name, "", f"{outcome}{duration(seconds)}, {peak / 1e6:.0f} MB of arrays")


def large():
    whole_table(grid_counts(30, 0.1, -1.0, -1.0), 900, 0.9)  # This compiles.
    for name, (*world, gamma) in GRIDS.items():
        measure_large(name, grid_counts(SIDE, *world), SIDE**2, gamma)
    for states in (3_000, 50_000):
        measure_large("well mixed", mixed_counts(states), states, 0.99)


if __name__ == "__main__":
    run_parts(__doc__, {sepsis: ["icu_sepsis", "quantecon"], large: []})
