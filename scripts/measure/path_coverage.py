"""Measure P5 on Q-learning with `next_action="average"`; docs/validation/path.md holds the output.

True values score the intervals and the learned policies here. No interval uses them.
"""

import argparse
import dataclasses

import numpy as np
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row

import rlci
from rlci.agents import TabularQ
from rlci.envs import true_values
from rlci.envs.solving import known_table

from suite import BEHAVIORS, SUITE, make


def policy_loss(agent, env, truth):
    """The optimal value from the start, minus that of the agent's greedy policy; and the first."""
    greedy = np.eye(truth.shape[1])[agent.q.reshape(truth.shape).argmax(axis=1)]
    start = known_table(env).start
    best = start @ truth.max(axis=1)
    return best - start @ (true_values(env, agent.gamma, policy=greedy) * greedy).sum(axis=1), best


def table_run(task, steps, behavior, next_action, seed, in_detail):
    env, truth = make(task, seed)
    callback = rlci.CICallback(method="P5", history=0)
    agent = TabularQ(env, task.gamma, behavior=behavior, seed=seed, next_action=next_action)
    agent.learn(steps, callback)
    result = callback.interval()
    visited, ok, held = result.status != "unvisited", result.status == "ok", result.covers(truth)
    finite = visited & np.isfinite(result.half_width)
    counts = {"visited": visited, "held": held & visited, "ok": ok, "ok held": held & ok}
    scores = {name: chosen.sum() for name, chosen in counts.items()}
    if in_detail:
        monitor = callback.monitor
        question = monitor.question(monitor.targets, 0.95)
        plugin = monitor.ask(dataclasses.replace(question, method="plugin"))
        both = finite & (plugin.status == "ok") & (plugin.half_width > 1e-9)
        if both.any():
            scores["width"] = np.median(result.half_width[both] / plugin.half_width[both])
        scores["loss"], scores["best"] = policy_loss(agent, env, truth)
    return scores


def column(runs, name):
    return np.array([run[name] for run in runs if name in run], float)


def mean_and_error(values):
    return f"{values.mean():.2g} ± {values.std(ddof=1) / np.sqrt(len(values)):.1g}"


def measure_tables(options, parallel):
    print_header(
        "task",
        "next action",
        "runs",
        "held %",
        "ok %",
        "ok held %",
        "width / plug-in",
        "policy's loss",
        "V*",
    )
    for task in (task for task in SUITE if options.task in task.name):
        steps = task.ample
        for next_action, count in (("average", options.runs), ("current", options.detailed)):
            setting = task, steps, BEHAVIORS[options.behavior], next_action
            runs = parallel(
                delayed(table_run)(*setting, options.seed + run, run < options.detailed)
                for run in range(count)
            )
            shares = [("held", "visited"), ("ok", "visited"), ("ok held", "ok")]
            widths = column(runs, "width")
            print_row(
                task.name,
                next_action,
                count,
                *(format_share(column(runs, part), column(runs, whole)) for part, whole in shares),
                f"{np.median(widths):.2f}" if len(widths) else "-",
                mean_and_error(column(runs, "loss")),
                f"{column(runs, 'best').mean():.3g}",
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs with the averaged rule")
    parser.add_argument(
        "--detailed", type=int, default=40, help="runs for widths, policies and the ordinary rule"
    )
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--task", default="", help="only tasks whose name contains this")
    parser.add_argument("--behavior", default="uniform", choices=BEHAVIORS)
    options = parser.parse_args()
    with Parallel(options.jobs) as parallel:
        measure_tables(options, parallel)


if __name__ == "__main__":
    main()
