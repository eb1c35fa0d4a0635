"""Measure comparisons: their coverage, power and width, and how early they decide.

docs/validation/comparisons.md has the output. "agents" and "seeds" need the real pools that
return_pools.py describes.
"""

import argparse
from itertools import combinations
from pathlib import Path

import numpy as np
import return_tasks as tasks
from printing import format_share, print_header, print_row
from return_coverage import holds, median_width
from return_pools import seed_pools, zoo_pools
from scipy import stats

import rlci

COLUMNS = ("mean: covers, %", "decides, %", "width / t", "t: covers, %", "decides, %")
COLUMNS += ("win rate: covers, %", "decides, %")


def true_win_rate(first, other, paired):
    if paired:
        return np.mean(np.sign(first - other) + 1) / 2
    return stats.mannwhitneyu(first, other).statistic / (len(first) * len(other))


def trial(pools, count, draws, generator, paired=False, difference=None):
    """For each draw from two pools, whether each method covers and decides; and the width."""
    rows = [generator.integers(len(pool), size=(draws, count)) for pool in pools]
    first, other = pools[0][rows[0]], pools[1][rows[0 if paired else 1]]

    def bounds(function, **options):
        found = (function(*pair, **options) for pair in zip(first, other, strict=True))
        return np.array([(each.low, each.high) for each in found])

    means = bounds(difference) if difference else bounds(rlci.difference_interval, paired=paired)
    students = bounds(rlci.difference_interval, paired=paired, method="student")
    rates, gap = bounds(rlci.win_rate, paired=paired), pools[0].mean() - pools[1].mean()
    events = [holds(means, gap), ~holds(means, 0), holds(students, gap), ~holds(students, 0)]
    events += [holds(rates, true_win_rate(*pools, paired)), ~holds(rates, 0.5)]
    return np.array(events), median_width(means) / max(median_width(students), 1e-12)


def report(trials, *labels):
    """One row. With several pairs of pools, the standard errors are over those pairs."""
    events, widths = zip(*trials, strict=True)
    shares = events[0] if len(events) == 1 else np.mean(events, axis=2).T
    cells, width = [format_share(each) for each in shares], np.median(widths)
    print_row(*labels, *cells[:2], f"{width:.2f}" if width < 1e6 else "-", *cells[2:])


def invented(arguments, generator):
    size = 50_000
    start, luck = generator.normal(500, 100, size), generator.random((2, size))
    cases = {
        "gains 5 ± 1 on 500 ± 100": (start + generator.normal(5, 1, size), start),
        "succeeds in 70% against 50%": 1.0 * (luck < [[0.7], [0.5]]),
        "both succeed in 50%": 1.0 * (luck < 0.5),
        "similar Pendulum controllers": [tasks.pendulum_returns(x, size, 0) for x in (0.1, 0.105)],
        "won or lost, 1% of pairs differ": [
            tasks.won_or_lost_returns(x, size) for x in (0.61, 0.6)
        ],
    }
    print_header("two policies", "pairs", *COLUMNS)
    for name, pools in cases.items():
        for count in (30, 150):
            report([trial(pools, count, arguments.draws, generator, paired=True)], name, count)


def agents(arguments, generator):
    """Every two Zoo agents that were trained on the same environment, unpaired."""
    pools = zoo_pools(arguments.zoo)
    pairs = [(a, b) for a, b in combinations(pools, 2) if a.split("-", 1)[1] == b.split("-", 1)[1]]
    print_header("pairs of agents", "episodes of each", *COLUMNS)
    for count in (20, 150):
        trials = [trial((pools[a], pools[b]), count, 5, generator) for a, b in pairs]
        report(trials, len(pairs), count)


def seeds(arguments, generator):
    """SPR against DrQ(eps) on each game, by `across_runs`."""
    pools = seed_pools(arguments.iris)
    games = [name.removeprefix("SPR ") for name in pools if name.startswith("SPR")]
    pairs = [(pools[f"SPR {game}"], pools[f"DrQ(eps) {game}"]) for game in games]
    print_header("games", "seeds of each", *COLUMNS)
    for count in (6, 14):
        trials = [trial(x, count, 40, generator, difference=rlci.across_runs) for x in pairs]
        report(trials, len(pairs), count)


def decided(arguments, _):
    """Whole calls of `compare`, in which each policy has its own luck."""

    def successes(*rates):
        return lambda g, action: float(g.random(2)[action] < rates[action])

    def falls(g, action):
        return g.normal(500, 20, 2)[action] * (g.random(2)[action] > 0.05)

    def steady(g, action):
        return g.normal(500, 100) + g.normal(5, 1) * (action == 0)

    cases = [
        ("succeeds in 92% against 56%", successes(0.92, 0.56), "mean"),
        ("70% against 50%", successes(0.7, 0.5), "mean"),
        ("56% against 40%", successes(0.56, 0.4), "mean"),
        ("gains 5 ± 1 on 500 ± 100", steady, "win_rate"),
        ("both succeed in 50%", successes(0.5, 0.5), "mean"),
        ("both score 500 ± 20, and fall in 5%", falls, "mean"),
        ("both score 500 ± 20, and fall in 5%", falls, "win_rate"),
    ]
    print_header("two policies", "statistic", "decides in 1,000 pairs, %", "median pairs")
    for name, draw, statistic in cases:
        options = {"statistic": statistic, "until_decided": True}
        found = [
            rlci.compare(lambda _: 0, lambda _: 1, tasks.Gamble(draw), seed=seed, **options)
            for seed in range(arguments.seed, arguments.seed + arguments.draws)
        ]
        even = 0.5 if statistic == "win_rate" else 0
        pairs = np.median([each.n for each in found])
        print_row(
            name, statistic, format_share([even not in each for each in found]), f"{pairs:.0f}"
        )


def by_hand(arguments, generator):
    """Unpaired successes, read with `anytime=True` after each of up to 300 trials of each."""

    def trials_to_decide(first, other):
        for count in range(8, len(first) + 1):
            so_far = first[:count], other[:count]
            # No bet decides on a smaller lead, and leaving those out saves time.
            has_lead = abs(so_far[0].sum() - so_far[1].sum()) > 1.5 * np.sqrt(count)
            if has_lead and 0 not in rlci.difference_interval(*so_far, anytime=True):
                return count
        return np.inf

    print_header("success rates", "decides in 300 trials, %", "median trials of each")
    for rates in ((0.7, 0.5), (0.5, 0.5)):
        draws = generator.random((arguments.draws, 2, 300)) < np.array(rates)[:, None]
        counts = np.array([trials_to_decide(*each) for each in draws])
        print_row(rates, format_share(np.isfinite(counts)), f"{np.median(counts):.0f}")


def best_of_many(arguments, generator):
    """The best of 100 checkpoints that all score 100 ± 50, by 100 episodes of each."""
    chosen, fresh = [], []
    for _ in range(arguments.draws):
        returns = generator.normal(100, 50, (101, 100))
        chosen.append(100 in rlci.mean_interval(returns[returns[:100].mean(axis=1).argmax()]))
        fresh.append(100 in rlci.mean_interval(returns[100]))
    print_header("covers on the episodes that chose it, %", "on fresh ones, %")
    print_row(format_share(chosen), format_share(fresh))


def main():
    parts = {each.__name__: each for each in (invented, agents, seeds, decided, by_hand)}
    parts["best_of_many"] = best_of_many
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--zoo", type=Path, default=Path("rl-baselines3-zoo"))
    parser.add_argument("--iris", type=Path, default=Path("iris"))
    parser.add_argument("--draws", type=int, default=400, help="runs of a row of invented data")
    parser.add_argument("--seed", type=int, default=6_000)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments, np.random.default_rng(arguments.seed))


if __name__ == "__main__":
    main()
