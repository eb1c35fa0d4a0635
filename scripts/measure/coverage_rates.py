"""Measure the coverage of rlci's default intervals; docs/validation holds the output."""

import argparse
from collections import defaultdict

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from printing import format_share, print_header, print_row

import rlci
from rlci.agents import TabularQ
from rlci.envs import solve
from rlci.methods.tabular.mdp import MDP, optimal_solution
from rlci.methods.tabular.model import EmpiricalModel

from suite import BEHAVIORS, SUITE, make


def plain_plug_in(callback: rlci.CICallback, shape: tuple[int, ...]) -> np.ndarray:
    """The textbook half-widths, `1.96 sqrt(sum_j W_ij^2 s_j^2 / N_j)`."""
    gamma, model = callback.monitor.problem.gamma, EmpiricalModel(callback.monitor.counts)
    mdp = MDP(model.transitions, model.offsets, gamma)
    solution = optimal_solution(mdp, np.where(model.tried, model.reward, -1e6))
    visits = np.maximum(model.visits, 2)
    squares, _ = model.td_moments(gamma * solution.values)
    variance = squares / (visits - 1) / visits
    step = gamma * mdp.policy_matrix(solution.policy).toarray()
    occupancy = gamma * model.transitions @ np.linalg.inv(np.eye(len(step)) - step)
    influence = np.eye(model.size) + occupancy[:, model.state_of] * solution.policy
    half_widths = np.zeros(shape)
    half_widths.flat[model.pairs[model.tried]] = (
        1.96 * np.sqrt(influence**2 @ variance)[model.tried]
    )
    return half_widths


def one_run(task, steps, behavior, seed, with_widths):
    env, truth = make(task, seed)
    callbacks = {"plugin": rlci.CICallback(history=0), "P5": rlci.CICallback(None, "P5", history=0)}
    TabularQ(env, task.gamma, behavior=behavior, seed=seed).learn(steps, list(callbacks.values()))
    results = {method: callback.interval() for method, callback in callbacks.items()}
    scores = {"visited": (results["plugin"].status != "unvisited").sum()}
    for method, result in results.items():
        ok = result.status == "ok"
        scores[f"{method} ok"], scores[f"{method} held"] = ok.sum(), result.covers(truth)[ok].sum()
    plugin = results["plugin"]
    scores["all held"] = plugin.covers(truth)[plugin.status != "unvisited"].sum()
    if with_widths:
        plain = plain_plug_in(callbacks["plugin"], truth.shape)
        noisy = (plugin.status == "ok") & (plain > 1e-6)
        ratios = plugin.half_width[noisy] / plain[noisy]
        scores["width ratio"] = np.median(ratios) if len(ratios) else np.nan
    return scores


def gather(runs):
    columns = defaultdict(list)
    for scores in runs:
        for name, value in scores.items():
            columns[name].append(value)
    return {name: np.array(values, float) for name, values in columns.items()}


def percent_of(part, whole):
    return f"{100 * part.sum() / whole.sum():.0f}"


def median(ratios):
    return "-" if np.isnan(ratios).all() else f"{np.nanmedian(ratios):.2f}"


def measure_suite(tasks, seeds, parallel):
    print_header(
        "task",
        "steps",
        "behavior",
        "plug-in ok %",
        "ok cover %",
        "all cover %",
        "P5 ok %",
        "P5 ok cover %",
    )
    widths = {}
    for task in tasks:
        for steps in (task.small, task.ample):
            for name, behavior in BEHAVIORS.items():
                ample = (steps, name) == (task.ample, "uniform")
                jobs = (delayed(one_run)(task, steps, behavior, seed, ample) for seed in seeds)
                runs = gather(parallel(jobs))
                print_row(
                    task.name,
                    f"{steps:,}",
                    name,
                    percent_of(runs["plugin ok"], runs["visited"]),
                    format_share(runs["plugin held"], runs["plugin ok"]),
                    format_share(runs["all held"], runs["visited"]),
                    percent_of(runs["P5 ok"], runs["visited"]),
                    format_share(runs["P5 held"], runs["P5 ok"]),
                )
                if ample:
                    widths[task.name] = median(runs["width ratio"])
    print_header("task", "width over the plain delta method's")
    for name, ratio in widths.items():
        print_row(name, ratio)


def paper_run(seed):
    env = gym.make("rlci/RiverSwim-v0")
    callback = rlci.CICallback(None, "P5", warmup=5_000, history=0)
    agent = TabularQ(env, 0.8, step_size=rlci.StepSize(10, 0.55), behavior=[0.3, 0.7], seed=seed)
    agent.learn(1_005_000, callback)
    result = callback.interval()
    ok, held = result.status == "ok", result.covers(solve(env, 0.8))
    return {"ok": ok.sum(), "held": held[ok].sum(), "all": ok.size, "target ok": ok[2, 1]}


def measure_paper_design(seeds, parallel):
    runs = gather(parallel(map(delayed(paper_run), seeds)))
    print_header("paper's RiverSwim, 1e6 steps", "P5 ok %", "target ok %", "ok cover %")
    print_row(
        "whole table",
        format_share(runs["ok"], runs["all"]),
        format_share(runs["target ok"]),
        format_share(runs["held"], runs["ok"]),
    )


STOPPING = [
    ("RiverSwim", (2, 1), 0.05),
    ("FrozenLake 0.95", (0, 0), 0.02),
    ("slippery Cliff", (36, 0), 1.0),
    ("random MDPs", (0, 0), 0.1),
    ("ten-way tie", (0, 0), 0.1),
]


def stopped_run(task, target, half_width, method, seed):
    env, truth = make(task, seed)
    callback = rlci.CICallback([target], method, until_half_width=half_width, history=0)
    agent = TabularQ(env, task.gamma, seed=seed).learn(10 * task.ample, callback)
    held = truth[target] in callback.interval()
    return {"fired": callback.reached, "held": callback.reached and held, "steps": agent.steps}


def measure_stopping(seeds, parallel):
    print_header("task", "half-width", "method", "fired %", "median steps", "cover when fired %")
    tasks = {task.name: task for task in SUITE}
    for name, target, half_width in STOPPING:
        for method in ("plugin", "P5"):
            jobs = (delayed(stopped_run)(tasks[name], target, half_width, method, s) for s in seeds)
            runs = gather(parallel(jobs))
            print_row(
                name,
                half_width,
                method,
                f"{100 * runs['fired'].mean():.0f}",
                f"{np.median(runs['steps']):,.0f}",
                format_share(runs["held"], runs["fired"]),
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400, help="runs per cell")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--task", default="", help="only tasks whose name contains this")
    parser.add_argument("--part", choices=["suite", "paper", "stopping"], help="only this part")
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.runs)
    with Parallel(options.jobs) as parallel:
        if options.part in (None, "suite"):
            measure_suite([task for task in SUITE if options.task in task.name], seeds, parallel)
        if options.part in (None, "paper"):
            measure_paper_design(seeds, parallel)
        if options.part in (None, "stopping"):
            measure_stopping(seeds, parallel)


if __name__ == "__main__":
    main()
