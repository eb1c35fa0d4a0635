"""Coverage where many actions are tied or nearly so, beside a model-based percentile bootstrap.

Every pair is sampled a fixed number of times, with no environment stepped. The models are built
around their Q*, so no solver supplies the truth. docs/validation/tabular.md holds the output.
"""

import argparse
from typing import NamedTuple

import numpy as np
from counted import whole_table
from printing import format_share, print_header, print_row

from rlci.core.data import TERMINAL
from rlci.methods.tabular.counts import TransitionCounts


def bernoulli(p):
    return lambda generator, shape: ((generator.random(shape) < p) - p) / np.sqrt(p * (1 - p))


def lognormal(generator, shape):
    return (generator.lognormal(size=shape) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))


#: Noise with mean 0 and variance 1. Under "next state" rewards are fixed, and states differ.
LAWS = {
    "normal": lambda generator, shape: generator.standard_normal(shape),
    "Bernoulli 0.05": bernoulli(0.05),
    "Bernoulli 0.01": bernoulli(0.01),
    "Bernoulli 0.99": bernoulli(0.99),
    "lognormal": lognormal,
    "-lognormal": lambda generator, shape: -lognormal(generator, shape),
    "next state": lambda generator, shape: np.zeros(shape),
}


class Case(NamedTuple):
    states: int
    actions: int
    visits: int
    gamma: float
    law: str
    #: All actions but the first are worse by this many standard errors of a pair's mean reward.
    gap: float = 0.0
    #: The next states that a pair can have; 0 for all.
    branching: int = 0


CASES = [
    Case(100, 10, 200, 0.99, "Bernoulli 0.05"),
    Case(400, 10, 100, 0.99, "Bernoulli 0.05"),
    Case(100, 10, 200, 0.99, "normal"),
    *(Case(100, 10, 50, 0.99, law, branching=4) for law in LAWS),
    *(Case(200, 2, 50, 0.99, law, branching=10) for law in LAWS),
    *(Case(5, 4, 100, 0.9, law) for law in LAWS),
    *(Case(20, 50, 50, 0.999, law) for law in ("normal", "Bernoulli 0.05", "-lognormal")),
    *(Case(100, 4, 50, 1.0, law) for law in ("normal", "Bernoulli 0.05", "next state")),
    *(Case(20, 4, 2_000, 0.99, law) for law in ("normal", "Bernoulli 0.05")),
    *(
        Case(100, 4, 100, 0.99, law, gap)
        for law in ("normal", "Bernoulli 0.05", "-lognormal")
        for gap in (0.25, 1, 3, 10)
    ),
    *(
        Case(100, 4, 100, 0.99, law, gap, branching)
        for law in ("normal", "Bernoulli 0.05")
        for gap, branching in ((0, 1), (0, 3), (1, 1))
    ),
]
#: The chance that a step ends the episode at gamma 1.
ENDING = 0.02


def sample(case, generator):
    """Next states and rewards, both (pairs, visits), and Q* by pair."""
    pairs = case.states * case.actions
    shape, going_on = (pairs, case.visits), 1 - ENDING if case.gamma == 1 else 1.0
    values = generator.standard_normal(case.states) * (case.law == "next state")
    reached = generator.integers(case.branching or case.states, size=shape)
    ahead = values.mean()
    if case.branching:
        options = generator.integers(case.states, size=(pairs, case.branching))
        reached, ahead = np.take_along_axis(options, reached, 1), values[options].mean(axis=1)
    reached[generator.random(shape) >= going_on] = TERMINAL
    q = (values[:, None] - (np.arange(case.actions) > 0) * case.gap / np.sqrt(case.visits)).ravel()
    means = q - case.gamma * going_on * ahead
    return reached, means[:, None] + LAWS[case.law](generator, shape), q


def plug_in(case, reached, rewards):
    counts = TransitionCounts(case.actions)
    counts.add(np.repeat(np.arange(len(reached)), case.visits), reached.ravel(), rewards.ravel())
    return whole_table(counts, case.states, case.gamma)


def percentile_bootstrap(case, reached, rewards, generator, resamples=79):
    """The central 95% of Q* over models fitted to each pair's transitions, drawn again."""
    pairs, states = np.arange(len(reached))[:, None], np.arange(case.states)
    cells = pairs * (case.states + 1) + reached % (case.states + 1)  # the last column is the end
    tables, chosen = [], states * case.actions
    for _ in range(resamples):
        picks = generator.integers(case.visits, size=reached.shape) + pairs * case.visits
        steps = np.bincount(cells.take(picks).ravel(), minlength=len(pairs) * (case.states + 1))
        steps = steps.reshape(len(pairs), -1)[:, :-1] * (case.gamma / case.visits)
        means = rewards.take(picks).mean(axis=1)
        for _ in range(100):  # policy iteration
            q = means + steps @ np.linalg.solve(np.eye(case.states) - steps[chosen], means[chosen])
            best = states * case.actions + q.reshape(case.states, -1).argmax(axis=1)
            if (q[best] <= q[chosen] + 1e-9).all():
                break
            chosen = best
        tables.append(q)
    return np.quantile(tables, [0.025, 0.975], axis=0, method="weibull")


def measure(case, runs, bootstrap_runs, seed):
    ours, theirs = [], []
    for run in range(runs):
        generator = np.random.default_rng([seed, CASES.index(case), run])
        reached, rewards, q = sample(case, generator)
        result = plug_in(case, reached, rewards)
        ok = result.status == "ok"
        ours.append((result.covers(q)[ok].sum(), ok.sum(), np.median(result.high - result.low)))
        if run < bootstrap_runs:
            low, high = percentile_bootstrap(case, reached, rewards, generator)
            theirs.append((((low <= q) & (q <= high)).sum(), len(q), np.median(high - low)))
    (held, ok, width), (their_held, total, their_width) = np.transpose(ours), np.transpose(theirs)
    print_row(
        *case[:-1],
        case.branching or "all",
        runs,
        f"{100 * ok.mean() / len(q):.0f}",
        format_share(held, ok),
        f"{np.median(width):.3g}",
        len(total),
        format_share(their_held, total),
        f"{np.median(their_width):.3g}",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--steps", type=float, default=1.5e6, help="for each case, in 40 to 400 runs"
    )
    parser.add_argument("--bootstrap-steps", type=float, default=1e5, help="in 3 to 100 runs")
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    print_header(
        "states",
        "actions",
        "visits",
        "gamma",
        "noise",
        "gap",
        "next states",
        "runs",
        "ok, %",
        "they cover, %",
        "width",
        "bootstrap: runs",
        "covers, %",
        "width",
    )
    for case in CASES:
        steps = case.states * case.actions * case.visits
        runs = int(np.clip(arguments.steps / steps, 40, 400))
        measure(case, runs, int(np.clip(arguments.bootstrap_steps / steps, 3, 100)), arguments.seed)
