"""Measure the intervals that come from episodes; docs/validation/returns.md holds the output.

Most parts draw each run's returns from a large invented pool, whose mean is then the truth. The
part "whole" calls `rlci.evaluate` once a run, on a new seed. For real pools, see return_pools.py.
"""

import argparse

import numpy as np
import return_tasks as tasks
from printing import format_share, print_header, print_row
from scipy import signal, stats

import rlci
from rlci.methods.returns.bounds import level_of_evaluation
from rlci.methods.returns.runs import interval_over_runs
from rlci.methods.rollout.evidence import REMEMBERED_EPISODES
from rlci.methods.rollout.intervals import IntervalRule
from rlci.methods.rollout.records import ReturnSample

POOL = 20_000
COUNTS = (20, 50, 150)


def holds(bounds, truth):
    """Whether each row of `bounds`, a low and a high, holds `truth`."""
    return (bounds[:, 0] <= truth) & (truth <= bounds[:, 1])


def median_width(bounds):
    return np.median(bounds[:, 1] - bounds[:, 0])


def rule_bounds(returns, level=0.95, return_range=None, is_anytime=False, **known):
    """The bounds for the mean of one sample of returns."""
    sample = ReturnSample.of(returns, **known)
    found = IntervalRule([sample], level, return_range, is_anytime).interval([(1.0, sample)])
    return found.low, found.high


def ours(samples, **options):
    return np.array([rule_bounds(each, **options) for each in samples])


def symmetric(samples, quantile):
    errors = stats.sem(samples, axis=1)
    return samples.mean(axis=1)[:, None] + np.outer(errors, [-quantile, quantile])


def students(samples):
    return symmetric(samples, stats.t.ppf(0.975, samples.shape[1] - 1))


def cell(bounds, truth, unit):
    """The coverage, and the median width as a multiple of `unit`."""
    width = f"{median_width(bounds) / unit:.2f}" if unit else "-"
    return f"{format_share(holds(bounds, truth))} ({width})"


def hard_cases(arguments, generator):
    runs, seed = arguments.runs, arguments.seed
    print_header("case", "episodes", "covers, %", "median width", "Student's covers, %", "width")

    def report(name, bounds, samples, truth):
        widths = [f"{median_width(each):.3g}" for each in (bounds, students(samples))]
        covered = [format_share(holds(each, truth)) for each in (bounds, students(samples))]
        print_row(name, samples.shape[1], covered[0], widths[0], covered[1], widths[1])

    cartpole = tasks.cartpole_returns(POOL, seed)
    for count in COUNTS:
        samples = generator.choice(cartpole, (runs, count))
        report("CartPole, 91% full scores", ours(samples), samples, cartpole.mean())
    crash = tasks.crash_returns(POOL, seed)
    for count in (20, 150):
        samples = generator.choice(crash, (runs, count))
        report("2% crash", ours(samples), samples, crash.mean())
        bounds = ours(samples, return_range=(-100, 11))
        report("2% crash, `return_range`", bounds, samples, crash.mean())
    for earlier in (100, REMEMBERED_EPISODES):
        samples, past = (generator.choice(crash, (runs, each)) for each in (20, earlier))
        pairs = zip(samples, past, strict=True)
        bounds = np.array([rule_bounds(now, seen=(min(seen), max(seen))) for now, seen in pairs])
        report(f"2% crash, {earlier} earlier episodes seen", bounds, samples, crash.mean())


def trouble(arguments, generator):
    """Screen random distributions with few runs, and measure the worst again on fresh ones."""
    families = {
        "mixtures": tasks.random_mixture,
        "near ties": tasks.random_near_ties,
        "heavy tails": tasks.random_heavy_tail,
    }
    columns = ("mean coverage, %", "worst, %", "the same with `return_range`", "worst case")
    print_header("family", "episodes", *columns)
    for family, draw in families.items():
        pools = [draw(generator, POOL) for _ in range(arguments.distributions)]
        for count in (20, 150):

            def held(pool, runs, count=count, **options):
                return holds(ours(generator.choice(pool, (runs, count)), **options), pool.mean())

            screened = [held(pool, 60).mean() for _, pool in pools]
            name, worst = pools[np.argmin(screened)]
            again = held(worst, arguments.runs)
            stated = held(worst, arguments.runs, return_range=(worst.min(), worst.max()))
            mean = f"{100 * np.mean(screened):.1f} ± {100 * stats.sem(screened):.1f}"
            print_row(family, count, mean, format_share(again), format_share(stated), name)


def repeated_reading(arguments, generator):
    """Whether any of many anytime intervals misses: within one evaluation, and over a run."""
    columns = ("8 readings of 400 episodes, %", "width", "20 evaluations of 20 episodes, %")
    print_header("any interval misses", *columns)
    pools = {
        "normal": generator.normal(size=POOL),
        "exponential": generator.exponential(size=POOL),
        "CartPole, 91% full scores": tasks.cartpole_returns(POOL, arguments.seed),
        "2% crash": tasks.crash_returns(POOL, arguments.seed),
    }
    for name, pool in pools.items():
        in_one, in_run, ratios, truth = [], [], [], pool.mean()
        for returns in generator.choice(pool, (min(arguments.runs, 200), 400)):
            known = {"is_anytime": True, "planned": 400, "seen": (returns.min(), returns.max())}
            bounds = ours([returns[:count] for count in range(50, 401, 50)], **known)
            in_one.append(not holds(bounds, truth).all())
            ratios.append(np.ptp(bounds[-1]) / np.ptp(rule_bounds(returns)))
            bounds = []
            for end in range(20, 401, 20):
                seen = returns[max(end - 20 - REMEMBERED_EPISODES, 0) : end]
                known = {"level": level_of_evaluation(0.95, 1), "seen": (seen.min(), seen.max())}
                bounds.append(rule_bounds(returns[end - 20 : end], **known))
            in_run.append(not holds(np.array(bounds), truth).all())
        print_row(name, format_share(in_one), f"{np.median(ratios):.2f}", format_share(in_run))


def dependent_episodes(arguments, generator):
    columns = ("ok, %", "ok ones cover, %", "taken as independent, %", "width")
    print_header("correlation", "episodes", *columns)
    for correlation in (0, 0.5, 0.9):
        for count in (20, 150):
            noise = generator.normal(size=(arguments.runs, 100 + count))
            samples = signal.lfilter([1], [1, -correlation], noise)[:, 100:]
            found = []
            for each in samples:
                sample = ReturnSample.of(each, is_dependent=True)
                found.append(IntervalRule([sample]).interval([(1.0, sample)]))
            is_ok = np.array([each.status == "ok" for each in found])
            bounds, plain = np.array([(each.low, each.high) for each in found]), ours(samples)
            shares = (is_ok, holds(bounds[is_ok], 0), holds(plain, 0))
            ratio = median_width(bounds) / median_width(plain)
            print_row(correlation, count, *map(format_share, shares), f"{ratio:.2f}")


def several_runs(arguments, generator):
    """Scores of 100 ± 10; a collapsed run scores 20 ± 5."""

    def scores(count, collapse):
        shape = (arguments.runs, count)
        has_collapsed = generator.random(shape) < collapse
        return np.where(
            has_collapsed, generator.normal(20, 5, shape), generator.normal(100, 10, shape)
        )

    def over_runs(samples, **options):
        found = (interval_over_runs(each, **options) for each in samples)
        return np.array([(each.low, each.high) for each in found])

    methods = {"rlci": over_runs, "Student's": students}
    methods["rlci, `score_range`"] = lambda samples: over_runs(samples, score_range=(-10, 160))
    print_header("scores", "runs", *methods)
    for name, collapse in (("normal", 0), ("one in five collapses", 0.2)):
        for count in (3, 5, 10, 14, 20):
            samples, truth = scores(count, collapse), 100 - 80 * collapse
            unit = median_width(students(samples))
            cells = [cell(method(samples), truth, unit) for method in methods.values()]
            print_row(name, count, *cells)


def evaluate(task, seed, values, **options):
    return rlci.evaluate(
        task.policy, task.make, task.gamma, values, seed=seed, batched=True, **options
    )


def whole_evaluations(arguments, _):
    """Q at two probes, the value and the overestimate; then stopping at a width."""
    seeds = range(arguments.seed, arguments.seed + arguments.whole)
    print_header("task", "Q ok, %", "ok Q cover, %", "value, %", "overestimate, %")
    for name, task in tasks.with_known_values().items():
        rows = []
        for seed in seeds:
            check = evaluate(task, seed, task.q, probes=2, rollouts=20)
            q, value, excess = check.interval(), check.policy_value(), check.overestimate()
            is_ok = q.status == "ok"
            counts = (len(q), is_ok.sum(), (is_ok & q.covers(q.learner)).sum())
            rows.append((*counts, task.value in value, 0 in excess))
        total, ok, held, value, excess = np.array(rows, float).T
        shares = format_share(ok, total), format_share(held, ok)
        print_row(name, *shares, format_share(value), format_share(excess))

    print_header("`until_half_width`", "covers, %", "median episodes")
    env = tasks.Gamble(lambda g, _: -100.0 if g.random() < 0.02 else g.uniform(9, 11))
    options = {"probes": 0, "until_half_width": 3}
    found = [rlci.evaluate(lambda _: 0, env, 1, seed=x, **options).policy_value() for x in seeds]
    episodes = f"{np.median([each.n for each in found]):.0f}"
    print_row("2% crash, to ± 3", format_share([7.8 in each for each in found]), episodes)


PARTS = {
    "hard": hard_cases,
    "trouble": trouble,
    "anytime": repeated_reading,
    "dependent": dependent_episodes,
    "runs": several_runs,
    "whole": whole_evaluations,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="by default, all")
    parser.add_argument("--runs", type=int, default=400, help="runs of a row drawn from a pool")
    parser.add_argument("--whole", type=int, default=100, help="runs of a row that calls evaluate")
    parser.add_argument("--distributions", type=int, default=40, help="of each random family")
    parser.add_argument("--seed", type=int, default=6_000)
    arguments = parser.parse_args()
    for name in arguments.parts:
        PARTS[name](arguments, np.random.default_rng(arguments.seed))


if __name__ == "__main__":
    main()
