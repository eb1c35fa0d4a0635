"""Measure intervals for a mean on real pools of episodes and of seeds.

Each draw resamples a pool, whose own mean is the truth. docs/validation/returns.md has the output.
"agents" and "costs" need a copy of DLR-RM/rl-baselines3-zoo, and "seeds" one of eloialonso/iris.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from printing import print_header, print_row
from return_coverage import holds, median_width, ours, students, symmetric
from scipy import stats

import rlci

COUNTS = (20, 50, 150)
#: The return of an episode that never reaches the goal, in the tasks that charge 1 for each step.
TIMEOUTS = {"Acrobot": -500, "MountainCar-": -200, "PandaStack": -100, "Fetch": -50, "Panda": -50}
#: Pendulum's worst step, kept up for all of its 200 steps.
WORST_PENDULUM = -16.27 * 200


def zoo_pools(zoo):
    """The test returns of each agent that has 140 or more, unless all of them are equal."""
    pools = {}
    for path in sorted((zoo / "logs" / "benchmark").glob("*/*monitor.csv")):
        rows = path.read_text().splitlines()[2:]
        pools.setdefault(path.parent.name, []).extend(float(row.split(",")[0]) for row in rows)
    return {name: np.array(x) for name, x in pools.items() if len(x) >= 140 and len(set(x)) > 1}


def seed_pools(iris):
    files = (iris / "results" / "data" / f"{name}.json" for name in ("SPR", "DrQ(eps)"))
    return {
        f"{path.stem} {game}": np.array(scores)
        for path in files
        for game, scores in json.loads(path.read_text()).items()
    }


def each_sample(function):
    """A method that calls `function` on each sample, and keeps the bounds."""
    return lambda samples: np.array([(x.low, x.high) for x in map(function, samples)])


def normal(samples):
    """What `evaluate_policy`'s mean and standard deviation give: mean ± 1.96 std / sqrt(n)."""
    return symmetric(samples, 1.96 * np.sqrt(1 - 1 / samples.shape[1]))


def bootstrap(samples):
    """The percentile bootstrap, with 2,000 resamples. On a single task, rliable computes this."""
    generator, count = np.random.default_rng(0), samples.shape[1]
    weights = generator.multinomial(count, np.full(count, 1 / count), 2_000) / count
    return np.quantile(samples @ weights.T, [0.025, 0.975], axis=1).T


def score(method, samples, truth):
    """The coverage in one pool, and the median width over Student's."""
    bounds = method(samples)
    # Bounds without width may miss a mean of equal returns by a rounding error.
    held = holds(bounds + 1e-12 * abs(truth) * np.array([-1, 1]), truth)
    return held.mean(), median_width(bounds) / max(median_width(students(samples)), 1e-12)


def measure(pools, methods, count, draws, generator):
    """For each method, each pool's coverage and width, on the same draws."""
    samples = {name: generator.choice(pool, (draws, count)) for name, pool in pools.items()}
    return {
        label: {name: score(method, samples[name], pools[name].mean()) for name in pools}
        for label, method in methods.items()
    }


COLUMNS = ("mean coverage, %", "pools under 88%", "worst, %", "median width", "over 3 times")


def report(scores, *labels):
    coverage, widths = np.array(list(scores.values())).T
    print_row(
        *labels,
        f"{100 * coverage.mean():.1f} ± {100 * stats.sem(coverage):.1f}",
        np.sum(coverage < 0.88),
        f"{100 * coverage.min():.0f}, {list(scores)[coverage.argmin()]}",
        f"{np.median(widths):.2f}",
        np.sum(widths > 3),
    )


def agents(arguments, generator):
    """The first half holds every other environment, in alphabetical order."""
    pools = zoo_pools(arguments.zoo)
    tasks = {name: name.split("-", 1)[1] for name in pools}
    first = sorted(set(tasks.values()))[::2]
    methods = {"rlci": each_sample(rlci.mean_interval), "Student's": students}
    methods |= {"± 1.96 SE": normal, "bootstrap": bootstrap}
    print_header("episodes", "method", "agents", *COLUMNS)
    for count in COUNTS:
        for label, scores in measure(pools, methods, count, arguments.draws, generator).items():
            report(scores, count, label, f"all {len(scores)}")
            for half, is_first in (("first", True), ("second", False)) if label == "rlci" else ():
                some = {name: x for name, x in scores.items() if (tasks[name] in first) == is_first}
                report(some, count, label, f"{half} half, {len(some)}")


def costs(arguments, generator):
    """Tasks of costs, with a range that reaches the worst step times the time limit."""
    pools = zoo_pools(arguments.zoo)
    print_header("agents", "episodes", "range", *COLUMNS)
    for family, worst in (
        ("1 for each step", TIMEOUTS),
        ("Pendulum", {"Pendulum": WORST_PENDULUM}),
    ):
        lowest = {name: next((x for k, x in worst.items() if k in name), None) for name in pools}
        for count in COUNTS:
            rows = {"from the returns": {}, "to the time limit": {}}
            for name in filter(lowest.get, pools):
                seen = (lowest[name], lowest[name])
                methods = dict(zip(rows, (ours, lambda x, s=seen: ours(x, seen=s)), strict=True))
                found = measure({name: pools[name]}, methods, count, arguments.draws, generator)
                for label in rows:
                    rows[label] |= found[label]
            for label, scores in rows.items():
                report(scores, f"{family}, {len(scores)}", count, label)


def seeds(arguments, generator):
    pools = seed_pools(arguments.iris)
    methods = {"rlci": each_sample(rlci.across_runs), "Student's": students}
    methods |= {"bootstrap": bootstrap}
    print_header("seeds", "method", *COLUMNS)
    for count in (3, 5, 10, 14, 20, 30):
        for label, scores in measure(pools, methods, count, arguments.draws, generator).items():
            report(scores, count, label)


def main():
    parts = {"agents": agents, "costs": costs, "seeds": seeds}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--zoo", type=Path, default=Path("rl-baselines3-zoo"))
    parser.add_argument("--iris", type=Path, default=Path("iris"))
    parser.add_argument("--draws", type=int, default=400, help="from each pool, for each row")
    parser.add_argument("--seed", type=int, default=6_000)
    arguments = parser.parse_args()
    parts[arguments.part](arguments, np.random.default_rng(arguments.seed))


if __name__ == "__main__":
    main()
