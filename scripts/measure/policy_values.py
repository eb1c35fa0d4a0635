"""Measure policy values, masks, gamma 1 and anytime intervals; see docs/validation/tabular.md."""

import argparse
from functools import cache

import numpy as np
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row

import rlci
from rlci.agents import EpsilonGreedy, TabularQ
from rlci.envs import true_values
from rlci.envs.solving import known_table

from suite import SUITE, Task, make

UNDISCOUNTED = [
    Task("Blackjack, gamma 1", "Blackjack-v1", 1.0, 20_000, 1_000_000),
    Task("slippery Cliff, gamma 1", "CliffWalkingSlippery-v1", 1.0, 50_000, 2_000_000),
]
MASKED = [
    task._replace(name=f"masked {task.name}") for task in SUITE if task.env_id.startswith("Taxi")
]
READS = 21

table_of = cache(known_table)


def behavior_of(name, steps):
    decaying = EpsilonGreedy(1.0, final=0.01, decay_steps=steps // 2)
    return {"uniform": "uniform", "0.1-greedy": EpsilonGreedy(0.1), "decaying": decaying}[name]


def start_law(env, callback):
    """The true one, but the run's own start in a task that never ends, as the interval says."""
    starts, law = callback.monitor.primary.starts, table_of(env).start
    return np.eye(len(law))[starts.states[0]] if starts.counts.sum() == 1 else law


def learner_run(task, steps, behavior, seed):
    env, best = make(task, seed)
    callback = rlci.CICallback(history=0)
    agent = TabularQ(env, task.gamma, behavior=behavior_of(behavior, steps), seed=seed)
    q = agent.learn(steps, callback).q
    chosen = q.argmax(axis=1)
    values = true_values(env, task.gamma, policy=np.eye(q.shape[1])[chosen])
    law = start_law(env, callback)
    truth = law @ values[np.arange(len(q)), chosen]
    value, gap = callback.policy_value(), callback.shortfall()
    is_ok, gap_is_ok = value.status == "ok", gap.status == "ok"
    bounded = law @ best.max(axis=1) - truth <= gap.high + 1e-9
    return (
        is_ok,
        is_ok and truth in value,
        value.half_width,
        gap_is_ok,
        gap_is_ok and bounded,
        gap.high,
    )


def measure_learners(options, seeds, parallel):
    print_header(
        "task",
        "steps",
        "learner",
        "ok %",
        "ok cover %",
        "half-width",
        "shortfall ok %",
        "ok bound holds %",
        "bound",
    )
    for task in chosen(SUITE, options):
        steps = task.ample
        for behavior in ("0.1-greedy", "decaying"):
            runs = parallel(delayed(learner_run)(task, steps, behavior, seed) for seed in seeds)
            ok, held, width, gap_ok, bounded, bound = np.array(runs, float).T
            print_row(
                task.name,
                f"{steps:,}",
                behavior,
                f"{100 * ok.mean():.0f}",
                format_share(held, ok),
                f"{np.median(width):.2g}",
                f"{100 * gap_ok.mean():.0f}",
                format_share(bounded, gap_ok),
                f"{np.median(bound):.2g}",
            )


@cache
def masked_truth(env, gamma):
    """Q* over the legal actions, by value iteration."""
    table = table_of(env)
    legal = np.array([env.unwrapped.action_mask(state) for state in range(len(table.start))]) > 0
    transitions, rewards, values = table.transitions(), table.mean_rewards(), np.zeros(len(legal))
    for _ in range(int(40 / (1 - gamma))):
        q = rewards + gamma * (transitions @ values).reshape(legal.shape)
        values = np.where(legal, q, -np.inf).max(axis=1)
    return q


def table_run(task, behavior, seed):
    env, truth = make(task, seed)
    if is_masked := task in MASKED:
        truth = masked_truth(env, task.gamma)
    callback = rlci.CICallback(history=0)
    how = behavior_of(behavior, task.ample)
    TabularQ(env, task.gamma, behavior=how, seed=seed, obey_masks=is_masked).learn(
        task.ample, callback
    )
    result = callback.interval()
    ok = result.status == "ok"
    return (result.status != "unvisited").sum(), ok.sum(), result.covers(truth)[ok].sum()


def measure_tables(options, seeds, parallel):
    print_header("task", "steps", "behavior", "ok %", "ok cover %")
    for task in chosen(MASKED + UNDISCOUNTED, options):
        for behavior in ("uniform", "0.1-greedy", "decaying"):
            runs = parallel(delayed(table_run)(task, behavior, seed) for seed in seeds)
            visited, ok, held = np.array(runs).T
            share = f"{100 * ok.sum() / visited.sum():.0f}"
            print_row(task.name, f"{task.ample:,}", behavior, share, format_share(held, ok))


def watched_run(task, entry, steps, behavior, seed):
    """Whether plain and anytime intervals were ever `ok` and wrong, and their last widths."""
    env, truth = make(task, seed)
    callback = rlci.CICallback(entry and [entry], history=0, planned_steps=steps)
    agent = TabularQ(env, task.gamma, behavior=behavior_of(behavior, steps), seed=seed)
    truth, missed = truth[entry] if entry else truth, np.zeros(2, bool)
    for step in np.geomspace(steps / 100, 10 * steps, READS + 1).round().astype(int):
        agent.learn(step - agent.steps, callback)
        results = [
            callback.interval(anytime=each, simultaneous=not entry) for each in (False, True)
        ]
        missed |= [np.any((each.status == "ok") & ~each.covers(truth)) for each in results]
        if step == steps:
            seen = np.isfinite(results[0].half_width)
            ratio = np.median(results[1].half_width[seen] / results[0].half_width[seen])
    return *missed, ratio


WATCHED = [
    ("RiverSwim", (2, 1), 20_000, "uniform"),
    ("RiverSwim", None, 20_000, "uniform"),
    ("FrozenLake 0.95", (0, 0), 100_000, "0.1-greedy"),
    ("random MDPs", (0, 0), 30_000, "uniform"),
    ("ten-way tie", (0, 0), 20_000, "uniform"),
]


def measure_anytime(options, seeds, parallel):
    print_header(
        "task",
        "target",
        "planned steps",
        "behavior",
        "plain ever misses %",
        "anytime ever misses %",
        "width ratio",
    )
    tasks = {task.name: task for task in chosen(SUITE, options)}
    for name, entry, steps, behavior in (row for row in WATCHED if row[0] in tasks):
        runs = parallel(delayed(watched_run)(tasks[name], entry, steps, behavior, s) for s in seeds)
        plain, anytime, ratio = np.array(runs).T
        print_row(
            name,
            f"Q{entry}" if entry else "all, simultaneous",
            f"{steps:,}",
            behavior,
            *(format_share(missed) for missed in (plain, anytime)),
            f"{np.median(ratio):.2f}",
        )


def chosen(tasks, options):
    return [task for task in tasks if options.task in task.name]


PARTS = {"learners": measure_learners, "tables": measure_tables, "anytime": measure_anytime}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200, help="runs per row")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--task", default="", help="only tasks whose name contains this")
    parser.add_argument("--part", choices=list(PARTS), help="only this part")
    options = parser.parse_args()
    with Parallel(options.jobs) as parallel:
        for part in [options.part] if options.part else PARTS:
            PARTS[part](options, range(options.seed, options.seed + options.runs), parallel)


if __name__ == "__main__":
    main()
