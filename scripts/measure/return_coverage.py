"""Measure the intervals that come from episodes; docs/validation/returns.md holds the output.

Most parts draw each run's returns from a large pool, whose mean is then the truth. The parts
"calibration" and "whole" call `rlci.evaluate` once a run, on a new seed. The columns for rliable
need that package, whose version 1.2.0 needs arch below 8.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import return_tasks as tasks
from scipy import signal, stats

import rlci
from rlci.methods.returns.bounds import level_of_evaluation
from rlci.methods.returns.runs import interval_over_runs
from rlci.methods.rollout.calibration import calibrate
from rlci.methods.rollout.evidence import REMEMBERED_EPISODES
from rlci.methods.rollout.intervals import IntervalRule
from rlci.methods.rollout.records import ReturnSample
from rlci.monitor.episodes import latest_evaluation

from suite import format_share, print_header, print_row

POOL = 20_000
COUNTS = (20, 50, 150)


def percent(events):
    return format_share(np.array(events, float), np.ones(len(events)))


def holds(bounds, truth):
    """Whether each row of `bounds`, a low and a high, holds `truth`."""
    return (bounds[:, 0] <= truth) & (truth <= bounds[:, 1])


def median_width(bounds):
    return np.median(bounds[:, 1] - bounds[:, 0])


def rule_bounds(*returns, level=0.95, return_range=None, is_anytime=False, **known):
    """The bounds for the mean of one sample of returns, or for the difference of two."""
    samples = [ReturnSample.of(each, **known) for each in returns]
    rule = IntervalRule(samples, level, return_range, is_anytime)
    found = rule.interval(list(zip((1.0, -1.0), samples, strict=False)))
    return found.low, found.high


def ours(samples, **options):
    return np.array([rule_bounds(each, **options) for each in samples])


def symmetric(samples, quantile):
    errors = stats.sem(samples, axis=1)
    return samples.mean(axis=1)[:, None] + np.outer(errors, [-quantile, quantile])


def students(samples):
    return symmetric(samples, stats.t.ppf(0.975, samples.shape[1] - 1))


def normal(samples):
    """What `evaluate_policy`'s mean and standard deviation give: mean ± 1.96 std / sqrt(n)."""
    return symmetric(samples, 1.96 * np.sqrt(1 - 1 / samples.shape[1]))


def bootstrap(samples):
    """The percentile bootstrap, with 2,000 resamples."""
    generator, count = np.random.default_rng(0), samples.shape[1]
    weights = generator.multinomial(count, np.full(count, 1 / count), 2_000) / count
    return np.quantile(samples @ weights.T, [0.025, 0.975], axis=1).T


def rliable(samples):
    """rliable resamples each task on its own, so one call serves all runs as its tasks."""
    from rliable.library import get_interval_estimates

    np.random.seed(0)  # noqa: NPY002  # It draws from the global generator.
    scores = {"all": samples.T}
    return get_interval_estimates(scores, lambda x: x.mean(axis=0), reps=2_000)[1]["all"].T


def cell(bounds, truth, unit):
    """The coverage, and the median width as a multiple of `unit`."""
    width = f"{median_width(bounds) / unit:.2f}" if unit else "-"
    return f"{percent(holds(bounds, truth))} ({width})"


def real_pools(arguments):
    return dict(np.load(arguments.returns)) if arguments.returns else {}


def real_returns(arguments, generator):
    print_header("returns", *(f"{count} episodes" for count in COUNTS), "Student's at 20")
    for name, pool in real_pools(arguments).items():
        draws = [generator.choice(pool, (arguments.runs, count)) for count in COUNTS]
        cells = [cell(ours(each), pool.mean(), median_width(students(each))) for each in draws]
        print_row(name.replace("_", " "), *cells, percent(holds(students(draws[0]), pool.mean())))


def hard_cases(arguments, generator):
    runs, seed = arguments.runs, arguments.seed
    print_header("case", "episodes", "covers, %", "median width", "Student's covers, %", "width")

    def report(name, bounds, samples, truth):
        widths = [f"{median_width(each):.3g}" for each in (bounds, students(samples))]
        covered = [percent(holds(each, truth)) for each in (bounds, students(samples))]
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


def paired_cases(arguments, generator):
    columns = ("covers, %", "wrong sign, %", "width / unpaired", "paired Student's covers, %")
    print_header("two policies", "pairs", *columns)
    pendulum = [tasks.pendulum_returns(gain, 5 * POOL, arguments.seed) for gain in (0.1, 0.105)]
    won = [tasks.won_or_lost_returns(reach, 5 * POOL) for reach in (0.61, 0.6)]
    for name, pools in (("similar Pendulum controllers", pendulum), ("won or lost", won)):
        truth = pools[0].mean() - pools[1].mean()
        for count in (20, 30, 50, 150):
            rows = generator.integers(len(pools[0]), size=(arguments.runs, count))
            first, other = pools[0][rows], pools[1][rows]
            bounds = np.array(list(map(rule_bounds, first, other)))
            unpaired = stats.ttest_ind(first, other, axis=1).confidence_interval()
            print_row(
                name,
                count,
                percent(holds(bounds, truth)),
                percent(bounds[:, 1] < 0 if truth > 0 else bounds[:, 0] > 0),
                f"{median_width(bounds) / median_width(np.transpose(unpaired)):.2f}",
                percent(holds(students(first - other), truth)),
            )


def other_tools(arguments, generator):
    methods = {"rlci": ours, "normal": normal, "Student's": students, "bootstrap": bootstrap}
    methods |= {"rliable": rliable} if find_spec("rliable") else {}
    pools = {name: pool for name, pool in real_pools(arguments).items() if "episode" in name}
    pools["CartPole, 91% full scores"] = tasks.cartpole_returns(POOL, arguments.seed)
    print_header("returns", "episodes", *methods)
    for name, pool in pools.items():
        for count in (20, 150):
            samples = generator.choice(pool, (arguments.runs, count))
            unit = median_width(students(samples))
            cells = (cell(method(samples), pool.mean(), unit) for method in methods.values())
            print_row(name.replace("_", " "), count, *cells)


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
            print_row(family, count, mean, percent(again), percent(stated), name)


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
        for returns in generator.choice(pool, (min(arguments.runs, 400), 400)):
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
        print_row(name, percent(in_one), f"{np.median(ratios):.2f}", percent(in_run))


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
            print_row(correlation, count, *map(percent, shares), f"{ratio:.2f}")


def several_runs(arguments, generator):
    """Scores of 100 ± 10; a collapsed run scores 20 ± 5."""

    def scores(count, collapse):
        shape = (arguments.runs, count)
        has_collapsed = generator.random(shape) < collapse
        return np.where(
            has_collapsed, generator.normal(20, 5, shape), generator.normal(100, 10, shape)
        )

    def over_runs(*groups, **options):
        found = (interval_over_runs(*each, **options) for each in zip(*groups, strict=True))
        return np.array([(each.low, each.high) for each in found])

    methods = {"rlci": over_runs, "Student's": students}
    methods |= {"rliable": rliable} if find_spec("rliable") else {}
    methods["rlci, `score_range`"] = lambda samples: over_runs(samples, score_range=(-10, 160))
    print_header("scores", "runs", *methods, "rlci, minus normal scores")
    for name, collapse in (("normal", 0), ("one in five collapses", 0.2)):
        for count in (3, 5, 10, 14, 20):
            samples, truth = scores(count, collapse), 100 - 80 * collapse
            unit = median_width(students(samples))
            cells = [cell(method(samples), truth, unit) for method in methods.values()]
            difference = holds(over_runs(samples, scores(count, 0)), truth - 100)
            print_row(name, count, *cells, percent(difference))


def known_tasks():
    return {
        "linear-quadratic": tasks.linear_quadratic(),
        "FrozenLake": tasks.one_hot("FrozenLake-v1", 0.99),
    }


def evaluate(task, seed, values, **options):
    return rlci.evaluate(
        task.policy, task.make, task.gamma, values, seed=seed, batched=True, **options
    )


def calibration(arguments, _):
    """The critic is 1.2 times the true Q. The error bound is scored on the states of all runs."""
    columns = ("true bias", "covers, %", "width / ideal", "`error_bound` holds, % of states")
    print_header("task", "episodes", *columns)
    for name, task in known_tasks().items():

        def critic(observation, action, task=task):
            return 1.2 * task.q(observation, action)

        seeds = range(arguments.seed, arguments.seed + arguments.whole)
        checks = (evaluate(task, seed, critic, probes=0, rollouts=50) for seed in seeds)
        records = [latest_evaluation(check.monitor).episodes for check in checks]
        errors = np.concatenate([abs(x.visited.predicted - x.visited.returns) for x in records])
        weights = np.concatenate([each.visited.weights for each in records])
        for count in (20, 50):
            found = [calibrate(each.first(count), 0.95) for each in records]
            bounds = np.array([(each.bias.low, each.bias.high) for each in found])
            is_ok = np.array([each.bias.status == "ok" for each in found])
            ideal = 2 * 1.96 * np.std([each.bias.estimate for each in found])
            shares = [weights @ (errors <= each.error_bound) / weights.sum() for each in found]
            print_row(
                name,
                count,
                f"{0.2 * task.visited:.3f}",
                percent(is_ok & holds(bounds, 0.2 * task.visited)),
                f"{median_width(bounds) / ideal:.2f}",
                f"{100 * np.mean(shares):.1f} ± {100 * stats.sem(shares):.1f}",
            )


def whole_evaluations(arguments, _):
    """Q at two probes, the value and the overestimate; then stopping at a width."""
    seeds = range(arguments.seed, arguments.seed + arguments.whole)
    print_header("task", "Q ok, %", "ok Q cover, %", "value, %", "overestimate, %")
    for name, task in known_tasks().items():
        rows = []
        for seed in seeds:
            check = evaluate(task, seed, task.q, probes=2, rollouts=20)
            q, value, excess = check.interval(), check.policy_value(), check.overestimate()
            is_ok = q.status == "ok"
            counts = (len(q), is_ok.sum(), (is_ok & q.covers(q.learner)).sum())
            rows.append((*counts, task.value in value, 0 in excess))
        total, ok, held, value, excess = np.array(rows, float).T
        shares = format_share(ok, total), format_share(held, ok)
        print_row(name, *shares, percent(value), percent(excess))

    print_header("`until_half_width`", "covers, %", "median episodes")
    env = tasks.Gamble(lambda g, _: -100.0 if g.random() < 0.02 else g.uniform(9, 11))
    options = {"probes": 0, "until_half_width": 3}
    found = [rlci.evaluate(lambda _: 0, env, 1, seed=x, **options).policy_value() for x in seeds]
    episodes = f"{np.median([each.n for each in found]):.0f}"
    print_row("2% crash, to ± 3", percent([7.8 in each for each in found]), episodes)


def trained_critics(arguments, _):
    """Agents from DLR-RM/rl-trained-agents, each at the gamma that it was trained with."""
    if not arguments.zoo:
        return
    import gymnasium as gym
    from sb3_contrib import QRDQN
    from stable_baselines3 import DDPG, DQN, SAC

    columns = ("bias at the start", "over visited states", "`error_bound`")
    print_header("agent", "gamma", *columns)
    agents = [(each, "Pendulum-v1") for each in (DDPG, SAC)]
    agents += [(each, task) for task in ("Acrobot-v1", "MountainCar-v0") for each in (DQN, QRDQN)]
    for algorithm, task in agents:
        env, path = gym.make(task), f"{algorithm.__name__.lower()}/{task}_1/{task}.zip"
        replaced = {"observation_space": env.observation_space, "action_space": env.action_space}
        replaced |= {"learning_rate": 0.0, "lr_schedule": None, "exploration_schedule": None}
        model = algorithm.load(arguments.zoo / path, custom_objects=replaced | {"buffer_size": 1})
        check = rlci.evaluate(model, task, model.gamma, probes=0, rollouts=100, seed=arguments.seed)
        found = check.calibration()
        biases = (
            f"{x.estimate:.1f} ({x.low:.1f} to {x.high:.1f})"
            for x in (check.overestimate(), found.bias)
        )
        name = f"{algorithm.__name__}, {task}"
        print_row(name, model.gamma, *biases, f"{found.error_bound:.1f}")


PARTS = {
    "real": real_returns,
    "hard": hard_cases,
    "paired": paired_cases,
    "tools": other_tools,
    "trouble": trouble,
    "anytime": repeated_reading,
    "dependent": dependent_episodes,
    "runs": several_runs,
    "calibration": calibration,
    "whole": whole_evaluations,
    "critics": trained_critics,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="by default, all")
    parser.add_argument("--returns", help="an .npz file with an array of real returns per agent")
    parser.add_argument("--zoo", type=Path, help="a copy of DLR-RM/rl-trained-agents")
    parser.add_argument("--runs", type=int, default=1_000, help="runs of a row drawn from a pool")
    parser.add_argument("--whole", type=int, default=400, help="runs of a row that calls evaluate")
    parser.add_argument("--distributions", type=int, default=40, help="of each random family")
    parser.add_argument("--seed", type=int, default=6_000)
    arguments = parser.parse_args()
    for name in arguments.parts:
        PARTS[name](arguments, np.random.default_rng(arguments.seed))


if __name__ == "__main__":
    main()
