"""Measure the coverage of rollouts; docs/rollouts.md holds the output.

"whole" rows call `evaluate` or `compare` once a run, on a new seed. "resampled" rows draw each
run's rollouts from one large pool of real ones, whose mean is then the truth, in the numbers that
the defaults choose.
"""

import argparse
from dataclasses import replace
from functools import partial

import numpy as np
import rollout_tasks as tasks

import rlci
from rlci.evaluation.evaluator import DEFAULT_PROBES
from rlci.evaluation.plans import afford
from rlci.methods.rollout.bounds import level_of_look
from rlci.methods.rollout.intervals import Judge
from rlci.methods.rollout.sample import Pool

from suite import format_share, print_header, print_row

LEVEL = 0.95
COLUMNS = ("task", "how", "runs", "rollouts", "ok, %", "ok Q cover, %", "ok value covers, %")


def evaluate(task, seed, **options):
    return rlci.evaluate(
        task.policy, task.make, task.gamma, task.q, seed=seed, batched=True, **options
    )


def report(name, how, counts, runs):
    """`runs` holds, for each entry of each run and last for the value, (is ok, covers)."""
    ok = [np.array(run)[:, 0] for run in runs]
    held = [np.array(run).all(axis=1) for run in runs]

    def share(hits, totals, part):
        return format_share(
            *(np.array([each[part].sum() for each in rows]) for rows in (hits, totals))
        )

    every, targets, value = slice(None), slice(-1), slice(-1, None)
    print_row(
        name,
        how,
        len(runs),
        counts,
        share(ok, [np.ones(len(each)) for each in ok], every),
        share(held, ok, targets),
        share(held, ok, value),
    )


def whole(name, task, runs, seed, **options):
    scores, counts = [], []
    for run in range(runs):
        check = evaluate(task, seed + run, **options)
        result, value = check.interval(), check.policy_value()
        entries = zip(result.status == "ok", result.covers(result.learner), strict=True)
        scores.append([*entries, (value.status == "ok", task.value in value)])
        counts.append((result.visits.max(), value.n))
    report(name, "whole", "{:.0f}, {:.0f}".format(*np.median(counts, axis=0)), scores)


def pool_of(task, size, seed, probes=DEFAULT_PROBES, **options):
    """A large evaluation, and the counts that the defaults would choose for it."""
    check = evaluate(task, seed, rollouts=size, probes=probes, **options)
    pool = check.monitor.views()[0]
    random = sum(not sample.is_exact for sample in pool.samples)
    cost = check.steps / (size * (random + 1))
    return check, pool, afford(cost * random * DEFAULT_PROBES / probes, cost)


def draw(sample, rows):
    return sample if sample.is_exact else replace(sample.rows(rows), planned=len(rows))


def resampled(name, pool, counts, runs, seed, return_range=None, truth=None):
    generator, scores = np.random.default_rng(seed), []
    means = [sample.returns.mean() for sample in [*pool.samples, pool.start]]
    truth = means if truth is None else [*truth, means[-1]]
    for _ in range(runs):
        rows, starts = (generator.integers(len(pool.start), size=count) for count in counts)
        samples = [draw(sample, rows) for sample in pool.samples]
        run = replace(pool, samples=samples, start=draw(pool.start, starts))
        entries = zip(run.each_entry(LEVEL, return_range), truth, strict=True)
        scores.append([(e.status == "ok", e.low <= true <= e.high) for e, true in entries])
    shown = "exact" if all(sample.is_exact for sample in pool.samples) else counts[0]
    report(name, f"resampled from {len(pool.start):,}", f"{shown}, {counts[1]}", scores)


def by_hand(task, probe, action, steps=1_700):
    """A deterministic return, one observation at a time."""
    env, total = task.make().unwrapped, 0.0
    env.reset(seed=probe.seed)
    for earlier in probe.actions:
        env.step(earlier)
    for step in range(steps):
        observation, reward, terminated, *_ = env.step(action)
        total, action = total + task.gamma**step * reward, task.policy(observation[None])[0]
        if terminated:
            break
    return total


def called_different(start, count, runs, seed):
    """Two equal policies whose luck does not cancel at all: the hardest case."""
    generator, verdicts = np.random.default_rng(seed), []
    for _ in range(runs):
        pair = [draw(start, generator.integers(len(start), size=count)) for _ in range(2)]
        judge = Judge(Pool(pair), LEVEL, None, is_anytime=False, chance_acts=True)
        entry = judge.entry([(1.0, pair[0]), (-1.0, pair[1])])
        verdicts.append(entry.status == "ok" and not entry.low <= 0 <= entry.high)
    return verdicts


def ever_missed(start, runs, seed, count=None):
    """Over the history of one evaluation of `count`, or else over 20 smallest ones in training."""
    generator, truth, misses = np.random.default_rng(seed), start.returns.mean(), []
    for _ in range(runs):
        if count:
            sample = draw(start, generator.integers(len(start), size=count))
            judge = Judge(Pool([sample]), LEVEL, None, is_anytime=True, chance_acts=True)
            looks = [(judge, sample.first(eighths / 8)) for eighths in range(1, 9)]
        else:
            samples = [draw(start, generator.integers(len(start), size=20)) for _ in range(20)]
            level = level_of_look(LEVEL, 20)
            looks = [(Judge(Pool([each]), level, None, False, True), each) for each in samples]
        entries = (judge.entry([(1.0, sample)]) for judge, sample in looks)
        misses.append(any(e.status == "ok" and not e.low <= truth <= e.high for e in entries))
    return misses


def rate(events):
    return format_share(np.array(events, float), np.ones(len(events)))


def known_tasks(arguments, starts):
    runs, seed = arguments.resamples, arguments.seed
    for name, task, size in (
        ("linear-quadratic", tasks.linear_quadratic(), 2_000),
        ("FrozenLake, one-hot", tasks.one_hot("FrozenLake-v1", 0.99), 1_000),
        ("slippery CliffWalking, one-hot", tasks.one_hot("CliffWalkingSlippery-v1", 0.95), 500),
    ):
        whole(name, task, arguments.whole, seed)
        _, pool, counts = pool_of(task, size, seed)
        resampled(name, pool, counts, runs, seed)
        starts[name] = pool.start, counts[1]


def catastrophes(arguments, starts):
    runs, seed, name = arguments.resamples, arguments.seed, "2% catastrophe"
    _, pool, counts = pool_of(tasks.catastrophe(), 20_000, seed, targets=[(rlci.Probe(0), 0)])
    for numbers in (counts, (100, 100), (20, 20)):
        resampled(name, pool, numbers, runs, seed)
        resampled(f"{name}, return_range", pool, numbers, runs, seed, (-100, 11))
    starts[name] = pool.start, counts[1]


def trained_agents(arguments, starts):
    runs, seed, search = arguments.resamples, arguments.seed, tasks.search_weights
    for env_id, train, noise, size in (
        ("CartPole-v1", partial(search, "CartPole-v1", 10, 1.0), 0.3, 2_000),
        ("Pendulum-v1", partial(search, "Pendulum-v1", 15, 3.0), 0.5, 2_000),
        # With the reward for staying upright, a short search only learns to stand still.
        ("Hopper-v5", partial(search, "Hopper-v5", 12, 0.3, healthy_reward=0), 0.3, 2_000),
        ("LunarLander-v3", tasks.imitate_lander, 0, 1_000),
    ):
        weights = train(seed=seed)
        for manner, amount in (("greedy", 0), ("sampled", noise))[: 1 + bool(noise)]:
            name, task = f"{env_id}, {manner}", tasks.trained(env_id, weights, amount)
            is_exact = bool(noise) and not amount
            probes = DEFAULT_PROBES if is_exact else 4 if noise else 2
            check, pool, counts = pool_of(task, size, seed, probes)
            truth = [by_hand(task, *each) for each in check.targets] if is_exact else None
            worth = f"{name} (worth {pool.start.returns.mean():.0f})"
            resampled(worth, pool, counts, runs, seed, truth=truth)
            starts[name] = pool.start, counts[1]


def repeated_looks(arguments):
    task, seeds = tasks.skewed(), range(arguments.seed, arguments.seed + arguments.runs)
    options = {"env": task.make(), "gamma": 1, "rollouts": 100}
    gaps = [rlci.compare(lambda _: 0, lambda _: 1, seed=seed, **options) for seed in seeds]
    different = [gap.status == "ok" and 0 not in gap for gap in gaps]
    options |= {"rollouts": "auto", "probes": 0, "until_half_width": 0.25}
    values = [rlci.evaluate(lambda _: 0, seed=seed, **options).policy_value() for seed in seeds]
    crash, few = tasks.catastrophe(), seeds[: len(seeds) // 4]
    options |= {"env": crash.make(), "until_half_width": 2.5}
    crashes = [rlci.evaluate(lambda _: 0, seed=seed, **options).policy_value() for seed in few]
    print_header("whole runs", "runs", "%")
    print_row("skewed: two equal policies called different", len(gaps), rate(different))
    for name, truth, found in (
        ("skewed", task.value, values),
        ("2% catastrophe", crash.value, crashes),
    ):
        print_row(f"{name}: until_half_width covers", len(found), rate([truth in v for v in found]))


def main():
    parts = {"known": known_tasks, "catastrophe": catastrophes, "trained": trained_agents}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts, "looks"], help="by default, all")
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--resamples", type=int, default=1_000, help="runs of a resampled row")
    parser.add_argument("--whole", type=int, default=400, help="whole runs of each known task")
    parser.add_argument("--seed", type=int, default=6_000)
    arguments, starts = parser.parse_args(), {}
    runs, seed = arguments.runs, arguments.seed

    print_header(*COLUMNS)
    for name in arguments.parts:
        if name in parts:
            parts[name](arguments, starts)
    print_header(
        "task, resampled",
        "equal policies called different, %",
        "anytime ever misses, %",
        "the same in training, %",
    )
    for name, (start, count) in starts.items():
        misses = (rate(ever_missed(start, runs, seed, each)) for each in (count, None))
        print_row(name, rate(called_different(start, count, runs, seed)), *misses)
    if "looks" in arguments.parts:
        repeated_looks(arguments)


if __name__ == "__main__":
    main()
