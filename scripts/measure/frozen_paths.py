"""Measure the tracker under common learning-rate schedules; docs/validation/path.md has the output.

Each path is read with and without the check for freezing. True values only score the intervals.
"""

import argparse

import numpy as np
from scipy.special import expit

import rlci
from rlci.methods.path.evidence import PathFollower
from rlci.studies.designs import DESIGNS

from suite import print_header, print_row

#: The learning rate, as a share of the first one, after t steps, which are a share x of the run.
SCHEDULES = {
    "exponential, to 1/10": lambda t, x: 0.1**x,
    "exponential, to 1/100": lambda t, x: 0.01**x,
    "exponential, to 1/10,000": lambda t, x: 1e-4**x,
    "exponential, to 1/1,000,000": lambda t, x: 1e-6**x,
    "steps: 1/10 at 50% and 75%": lambda t, x: 0.1 ** ((x > 0.5) + (x > 0.75)),
    "steps: 1/10 at each 30%": lambda t, x: 0.1 ** (x // 0.3),
    "steps: 1/10 at 10% and 20%": lambda t, x: 0.1 ** ((x > 0.1) + (x > 0.2)),
    "steps: 1/2 at each 25%": lambda t, x: 0.5 ** (x // 0.25),
    "cosine": lambda t, x: (1 + np.cos(np.pi * x)) / 2,
    "cosine, to 1/10": lambda t, x: 0.1 + 0.9 * (1 + np.cos(np.pi * x)) / 2,
    "linear": lambda t, x: 1 - x,
    "constant": lambda t, x: 1.0,
    "t^-0.55": lambda t, x: (1 + t / 100) ** -0.55,
    "t^-0.8": lambda t, x: (1 + t / 300) ** -0.8,
    "t^-0.95": lambda t, x: (1 + t / 500) ** -0.95,
}


def normal_mean(x, generator):
    return x - generator.standard_normal(len(x))


def rare_reward(x, generator):
    return x - (generator.random(len(x)) < 0.02) / 0.02 + 1


def heavy_tails(x, generator):
    return x - generator.standard_t(2.5, len(x))


def logistic(x, generator):
    inputs = generator.standard_normal(len(x))
    labels = generator.random(len(x)) < expit(inputs)
    return (expit((1 + x) * inputs) - labels) * inputs


#: Stochastic gradients of problems whose solution is 0.
GRADIENTS = [normal_mean, rare_reward, heavy_tails, logistic]


def descend(gradient, options):
    """Yield the paths of all schedules side by side, in stretches."""
    generator = np.random.default_rng(options.seed)
    x = np.full(len(SCHEDULES) * options.runs, -1.0)
    for start in range(0, options.steps, 500):
        path = np.empty((500, len(x)))
        for t in range(start, start + len(path)):
            shares = [schedule(t, t / options.steps) for schedule in SCHEDULES.values()]
            rates = options.rate * np.repeat(shares, options.runs)
            path[t - start] = x = x - rates * gradient(x, generator)
        yield path


def measure_schedules(options):
    shape, outcomes = (len(SCHEDULES), options.runs), []
    for gradient in GRADIENTS:
        trackers = both_trackers(shape, "auto")
        for path in descend(gradient, options):
            for tracker in trackers:
                tracker.update_many(path.reshape(-1, *shape))
        results = [tracker.interval() for tracker in trackers]
        outcomes.append([[r.status == "ok", (r.status == "ok") & ~r.covers(0)] for r in results])
    shares = 100 * np.mean(outcomes, axis=-1)  # problem, tracker, outcome, schedule
    columns = ["ok %", "ok and wrong %", "worst problem"]
    print_header("schedule", *columns, *(f"unchecked: {column}" for column in columns))
    for row, name in enumerate(SCHEDULES):
        cells = [
            f"{share:.1f}"
            for ok, wrong in shares[..., row].transpose(1, 2, 0)
            for share in (ok.mean(), wrong.mean(), wrong.max())
        ]
        print_row(name, *cells)


def both_trackers(shape, warmup):
    checked, unchecked = (rlci.Tracker(shape=shape, warmup=warmup) for _ in range(2))
    unchecked.skip_freezing_check()
    return checked, unchecked


class DesignPath(PathFollower):
    """Takes the place of a replication's results, to track a design's path after its warm-up."""

    def __init__(self):
        self.trackers = both_trackers(1, 0)

    def follow(self, monitor):
        monitor.add(self)

    def add_chunk(self, chunk):
        for tracker in self.trackers:
            tracker.add_chunk(chunk)

    def add_checkpoint(self, monitor, number):
        pass

    add_bootstrap = add_checkpoint


def measure_designs(options):
    print_header("design", "ok %", "unchecked: ok %")
    for name, design in DESIGNS.items():
        is_ok = []
        for seed in np.random.SeedSequence(options.seed).spawn(options.design_runs):
            design.run(seed, path := DesignPath())
            is_ok.append([tracker.interval().status[0] == "ok" for tracker in path.trackers])
        print_row(name, *(f"{100 * share:.1f}" for share in np.mean(is_ok, axis=0)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs for each schedule and problem")
    parser.add_argument("--design-runs", type=int, default=100, help="runs of each paper's design")
    parser.add_argument("--steps", type=int, default=20_000, help="a multiple of 500")
    parser.add_argument("--rate", type=float, default=0.1, help="the first learning rate")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    measure_schedules(options)
    if options.design_runs:
        measure_designs(options)


if __name__ == "__main__":
    main()
