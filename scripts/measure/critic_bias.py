"""Measure the interval for the critic's bias; docs/validation/critic.md holds the output."""

import argparse
from pathlib import Path

import numpy as np
import return_tasks as tasks
from critic_agents import agents, record_of
from printing import format_share, print_header, print_row
from scipy import stats

import rlci
from rlci.methods.rollout.calibration import calibrate, calibration_bias
from rlci.methods.rollout.visited import VisitedStates

LENGTHS = np.arange(1, 2_001)
#: A run has shown the long kind of episode if one of its episodes has this many steps.
LONG = 50


def geometric(mean):
    return stats.geom.pmf(LENGTHS, 1 / mean)


def between(shortest, longest):
    return stats.randint.pmf(LENGTHS, shortest, longest + 1)


#: Gamma, the chance of each length for each kind of episode, and whether the critic sees the kind.
SURVIVAL = {
    "geometric, mean 10": (0.99, [geometric(10)], False),
    "the same, gamma 0.9": (0.9, [geometric(10)], False),
    "log-normal, median 15": (0.99, [stats.lognorm.pdf(LENGTHS, 1, scale=15)], False),
    "20 to 60": (0.99, [between(20, 60)], False),
    "5, or 100 in 10%": (0.99, [0.9 * between(5, 5), 0.1 * between(100, 100)], False),
    "geometric 5, or 50 in 20%": (0.99, [0.8 * geometric(5), 0.2 * geometric(50)], False),
    "the same, kind seen": (0.99, [0.8 * geometric(5), 0.2 * geometric(50)], True),
    "3 to 8, or 80 to 120 in 15%, kind seen": (
        0.99,
        [0.85 * between(3, 8), 0.15 * between(80, 120)],
        True,
    ),
}


def width_over_ideal(results):
    """The median width over 3.92 standard deviations of the estimate."""
    ideal = 2 * 1.96 * np.std([each.estimate for each in results])
    return f"{np.median([each.high - each.low for each in results]) / ideal:.1f}"


def perfect_critic(arguments):
    """Each step pays 1, and the critic knows the exact mean return, so its bias is 0."""
    generator = np.random.default_rng(arguments.seed)
    columns = ("runs", "covers, %", "said to overestimate, %", "width / ideal", "of all runs, %")
    print_header("lengths", "episodes", *columns)
    for name, (gamma, kinds, sees_kind) in SURVIVAL.items():
        chances, totals = np.array(kinds) / np.sum(kinds), np.cumsum(gamma ** (LENGTHS - 1.0))
        known = chances if sees_kind else [chances.sum(axis=0)] * len(chances)
        values = [
            np.array([p[t:] @ totals[: len(p) - t] / (p[t:].sum() or 1) for t in range(len(p))])
            for p in known
        ]
        for count in (20, 50, 150):
            every, shown = [], []
            for _ in range(arguments.runs):
                drawn = generator.choice(chances.size, count, p=chances.ravel())
                kind, last = np.divmod(drawn, len(LENGTHS))
                visited = VisitedStates(
                    np.repeat(np.arange(count), last + 1),
                    np.concatenate([values[k][: n + 1] for k, n in zip(kind, last, strict=True)]),
                    np.concatenate([totals[n::-1] for n in last]),
                    np.ones(count + last.sum()),
                )
                every.append(calibration_bias(record_of(visited), 0.95))
                shown += every[-1:] if len(kinds) == 1 or last.max() + 1 >= LONG else []
            covers = (
                format_share([x.status == "ok" and 0 in x for x in xs]) for xs in (shown, every)
            )
            too_high = format_share([each.low > 0 for each in shown])
            cells = len(shown), next(covers), too_high, width_over_ideal(every), next(covers)
            print_row(name, count, *cells)


def known_bias(arguments):
    """The critic is 1.2 times the true Q. The error bound is scored on the states of all runs."""
    columns = ("true bias", "covers, %", "width / ideal", "`error_bound` holds, % of states")
    print_header("task", "episodes", *columns)
    for name, task in tasks.with_known_values().items():

        def critic(observation, action, task=task):
            return 1.2 * task.q(observation, action)

        records, options = [], {"probes": 0, "rollouts": 50, "batched": True}
        for seed in range(arguments.seed, arguments.seed + arguments.whole):
            check = rlci.evaluate(task.policy, task.make, task.gamma, critic, seed=seed, **options)
            records.append(check.monitor.latest_evaluation.episodes)
        errors = np.concatenate([abs(x.visited.predicted - x.visited.returns) for x in records])
        weights = np.concatenate([each.visited.weights for each in records])
        for count in (20, 50):
            found, truth = [calibrate(x.first(count), 0.95) for x in records], 0.2 * task.visited
            shares = [weights @ (errors <= each.error_bound) / weights.sum() for each in found]
            print_row(
                name,
                count,
                f"{truth:.3f}",
                format_share([each.bias.status == "ok" and truth in each.bias for each in found]),
                width_over_ideal([each.bias for each in found]),
                format_share(shares),
            )


def trained_critics(arguments):
    print_header("agent", "gamma", "bias at the start", "over visited states", "`error_bound`")
    for name, setup in list(agents(arguments.zoo))[1:]:
        check = rlci.evaluate(**setup, probes=0, rollouts=100, seed=arguments.seed)
        found = check.calibration()
        biases = (
            f"{x.estimate:.1f} ({x.low:.1f} to {x.high:.1f})"
            for x in (check.overestimate(), found.bias)
        )
        print_row(name, setup["gamma"], *biases, f"{found.error_bound:.1f}")


PARTS = {"perfect": perfect_critic, "known": known_bias, "trained": trained_critics}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="by default, all")
    parser.add_argument("--zoo", type=Path, help="a copy of DLR-RM/rl-trained-agents")
    parser.add_argument("--runs", type=int, default=1_000, help="runs of a simulated row")
    parser.add_argument("--whole", type=int, default=200, help="runs of a row that calls evaluate")
    parser.add_argument("--seed", type=int, default=6_000)
    options = parser.parse_args()
    for part in options.parts:
        PARTS[part](options)
