"""Measure the tracker under common learning-rate schedules; docs/validation/path.md has the output.

True values only score the intervals.
"""

import argparse

import numpy as np
from printing import print_header, print_row
from scipy.special import expit

import rlci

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
        tracker = rlci.Tracker(shape=shape, warmup="auto")
        for path in descend(gradient, options):
            tracker.update_many(path.reshape(-1, *shape))
        result = tracker.interval()
        outcomes.append([result.status == "ok", (result.status == "ok") & ~result.covers(0)])
    shares = 100 * np.mean(outcomes, axis=-1)  # problem, outcome, schedule
    print_header("schedule", "ok %", "ok and wrong %", "worst problem")
    for name, (ok, wrong) in zip(SCHEDULES, shares.T, strict=True):
        print_row(name, *(f"{share:.1f}" for share in (ok.mean(), wrong.mean(), wrong.max())))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs for each schedule and problem")
    parser.add_argument("--steps", type=int, default=20_000, help="a multiple of 500")
    parser.add_argument("--rate", type=float, default=0.1, help="the first learning rate")
    parser.add_argument("--seed", type=int, default=0)
    measure_schedules(parser.parse_args())


if __name__ == "__main__":
    main()
