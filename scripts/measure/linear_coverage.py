"""Measure P5 on linear Q-learning with tile coding; docs/validation/path.md holds the output.

Tile coding cannot represent Q*, so the intervals are scored against the learner's own limit: the
fixed point of the projected Bellman equation, computed from the environment's table.
"""

import argparse

import numpy as np
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row

import rlci
from rlci.agents import LinearQ
from rlci.envs import TableEnv, solve
from rlci.envs.solving import known_table

#: The number of states, the number of tilings, the width of a tile, and gamma.
TASKS = [(18, 2, 4, 0.95), (30, 5, 10, 0.9)]
STEPS = 500_000


def noisy_walk(size):
    """A corridor in which a move goes the chosen way 70% of the time, with smooth mean rewards."""
    rewards = np.sin(np.linspace(0, 3 * np.pi, size)) * np.linspace(0.5, 1, size)

    def outcomes(state, direction):
        moves = ((0.7, state + direction), (0.3, state - direction))
        return [(p, min(max(to, 0), size - 1), rewards[state], False) for p, to in moves]

    table = {state: {0: outcomes(state, -1), 1: outcomes(state, 1)} for state in range(size)}
    return TableEnv(table, np.full(size, 1 / size), noise=0.5)


def tile_features(states, actions, tilings, width):
    """Evenly offset tilings of the states, with separate weights for each action."""
    blocks = []
    for tiling in range(tilings):
        tile = (np.arange(states) + tiling * width // tilings) // width
        blocks.append(np.eye(tile.max() + 1)[tile])
    return np.einsum("sf,ab->sabf", np.hstack(blocks), np.eye(actions)).reshape(states, actions, -1)


def fixed_point(env, features, gamma):
    """The values at which the expected update is zero, under uniformly random actions.

    Policy iteration finds them: for a given greedy policy the equation is linear in the weights.
    """
    table, (states, actions, _) = known_table(env), features.shape
    transitions, phi = table.transitions().toarray(), features.reshape(states * actions, -1)
    chain = transitions.reshape(states, actions, states).mean(axis=1)
    visited = np.linalg.matrix_power(chain, 2**20)[0].repeat(actions)
    policy = np.zeros(states, int)
    for _ in range(100):
        difference = phi - gamma * transitions @ features[np.arange(states), policy]
        system = phi.T * visited @ difference, phi.T * visited @ table.mean_rewards().ravel()
        q = features @ np.linalg.lstsq(*system, rcond=1e-10)[0]
        if (q[np.arange(states), policy] >= q.max(axis=1) - 1e-9).all():
            return q
        policy = q.argmax(axis=1)
    raise RuntimeError("policy iteration found no fixed point")


def one_run(env, features, gamma, next_action, limit, seed):
    callback = rlci.CICallback(method="P5", history=0)
    LinearQ(env, features, gamma, seed=seed, next_action=next_action).learn(STEPS, callback)
    result = callback.interval()
    ok = result.status == "ok"
    held, holds_optimal = result.covers(limit), result.covers(solve(env, gamma))
    return held.sum(), ok.sum(), (ok & holds_optimal).sum(), np.median(result.half_width)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="runs per row")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.runs)
    print_header(
        "states, tilings, gamma",
        "median distance from Q*",
        "next action",
        "fixed point held %",
        "median half-width",
        "ok %",
        "ok that hold Q* %",
    )
    with Parallel(options.jobs) as parallel:
        for states, tilings, width, gamma in TASKS:
            env, features = noisy_walk(states), tile_features(states, 2, tilings, width)
            limit = fixed_point(env, features, gamma)
            for next_action in ("average", "current"):
                runs = (
                    delayed(one_run)(env, features, gamma, next_action, limit, s) for s in seeds
                )
                held, ok, ok_held, half_widths = np.array(parallel(runs)).T
                entries = np.full(options.runs, limit.size)
                print_row(
                    f"{states}, {tilings}, {gamma}",
                    f"{np.median(np.abs(limit - solve(env, gamma))):.2g}",
                    next_action,
                    format_share(held, entries),
                    f"{np.median(half_widths):.2g}",
                    format_share(ok, entries),
                    format_share(ok_held, ok),
                )


if __name__ == "__main__":
    main()
