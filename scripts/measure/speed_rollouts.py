"""Measure what an evaluation costs, as ratios of processor time within one run.

    python scripts/measure/speed_rollouts.py [--zoo FOLDER] [--earlier CHECKOUT] [--only TASK ...]

FOLDER is a checkout of DLR-RM/rl-trained-agents, whose agents are then timed beside
`evaluate_policy` on 16 environments. CHECKOUT is one of another version of rlci, against which the
default evaluation of the Hopper agent is timed.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import rlci

GENERATOR = np.random.default_rng(0)
HIDDEN, OUTPUT = GENERATOR.normal(size=(2, 64, 64)) / 8
INPUT = GENERATOR.normal(size=(4, 64))

#: For each task: the algorithm, the task's name in the Zoo, and its present id.
AGENTS = {
    "Acrobot": ("DQN", "Acrobot-v1", "Acrobot-v1"),
    "CartPole": ("DQN", "CartPole-v1", "CartPole-v1"),
    "Pendulum": ("SAC", "Pendulum-v1", "Pendulum-v1"),
    "Hopper": ("SAC", "Hopper-v3", "Hopper-v4"),
}


def network(observations):
    """Balances the pole, at the cost of a network of two layers."""
    features = np.tanh(np.tanh(observations @ INPUT) @ HIDDEN) @ OUTPUT
    return (observations @ [0.03, 0.1, 1.0, 0.5] + 1e-9 * features[..., 0] > 0).astype(int)


def plain_loop(episodes):
    env = gym.make("CartPole-v1")
    for episode in range(episodes):
        observation, has_ended = env.reset(seed=episode)[0], False
        while not has_ended:
            observation, _, terminated, truncated, _ = env.step(network(observation))
            has_ended = terminated or truncated


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def report(name, ours, theirs, turns):
    pairs = [(seconds(ours), seconds(theirs)) for _ in range(turns)]
    ratio = statistics.median(first / second for first, second in pairs)
    sides = " / ".join(f"{statistics.median(side):.3g} s" for side in zip(*pairs, strict=True))
    print(f"| {name} | {ratio:.2f} | {sides} |", flush=True)


def load(zoo, task):
    import stable_baselines3

    algorithm, name, env_id = AGENTS[task]
    env = gym.make(env_id)
    # RL Zoo's own advice for opening agents that were saved under another version of Python.
    unused = {"learning_rate": 0.0, "lr_schedule": lambda _: 0.0, "clip_range": lambda _: 0.0}
    spaces = {"observation_space": env.observation_space, "action_space": env.action_space}
    path = zoo / algorithm.lower() / f"{name}_1" / f"{name}.zip"
    kind = getattr(stable_baselines3, algorithm)
    return kind.load(path, custom_objects=unused | spaces | {"buffer_size": 1}), env_id


def beside_evaluate_policy(zoo, task, counts, turns):
    """Both sides are given their environments ready made. rlci's copies count in its time."""
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    model, env_id = load(zoo, task)
    env, sixteen = gym.make(env_id), make_vec_env(env_id, 16, seed=0)
    is_greedy = AGENTS[task][0] == "DQN"  # as rlci acts by default
    rlci.evaluate(model, env, model.gamma, probes=0, rollouts=2)  # loads the modules
    for gamma, count in itertools.product((None, model.gamma), counts):
        ours = partial(rlci.evaluate, model, env, gamma, probes=0, rollouts=count)
        theirs = partial(evaluate_policy, model, sixteen, count, is_greedy)
        discount = "" if gamma is None else f", gamma {gamma:g}"
        name = f"{AGENTS[task][0]} on {task}{discount}, {count} episodes"
        report(f"{name}: `evaluate` / `evaluate_policy`", ours, theirs, turns)


def default_hopper(zoo):
    """Print the seconds and the steps of a default evaluation, by the rlci that is imported."""
    model, env_id = load(zoo, "Hopper")
    evaluate, start = rlci.evaluate, time.process_time()
    check = evaluate(model, gym.make(env_id), model.gamma, progress=lambda *_: None)
    print(time.process_time() - start, check.steps)


def beside_earlier(zoo, earlier, turns):
    def run(checkout):
        command = [sys.executable, __file__, "--zoo", zoo, "--default-hopper"]
        variables = os.environ | {"PYTHONPATH": str(checkout)}
        output = subprocess.run(command, env=variables, check=True, capture_output=True, text=True)
        return [float(word) for word in output.stdout.split()[-2:]]

    results = np.array([(run(Path(__file__).parents[2]), run(earlier)) for _ in range(turns)])
    medians = np.median(results, axis=0)
    sides = " / ".join(f"{took:.1f} s, {steps:,.0f} steps" for took, steps in medians)
    ratio = np.median(results[:, 0, 0] / results[:, 1, 0])
    print(f"| SAC on Hopper, the defaults: this version / the other | {ratio:.2f} | {sides} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path)
    parser.add_argument("--earlier", type=Path)
    parser.add_argument("--only", nargs="*", choices=[*AGENTS, "loop"], default=[*AGENTS, "loop"])
    parser.add_argument("--episodes", nargs="+", type=int, default=[20, 100])
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--default-hopper", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.default_hopper:
        sys.exit(default_hopper(arguments.zoo))
    print("| case | ratio | times |\n| --- | --- | --- |")
    for batched in (False, True) if "loop" in arguments.only else ():
        options = {"rollouts": 64, "batched": batched}
        ours = partial(rlci.evaluate, network, gym.make("CartPole-v1"), **options)
        name = f"a NumPy network on CartPole, `batched={batched}`: `evaluate` / a plain loop"
        report(name, ours, partial(plain_loop, 64), arguments.turns)
    for task in AGENTS if arguments.zoo else ():
        if task in arguments.only:
            beside_evaluate_policy(arguments.zoo, task, arguments.episodes, arguments.turns)
    if arguments.zoo and arguments.earlier:
        beside_earlier(arguments.zoo, arguments.earlier, arguments.turns)
