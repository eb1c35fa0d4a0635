"""Time `evaluate` beside a plain loop and `evaluate_policy`, and time `predict_interval`.

docs/validation/speed.md has the output.
"""

import argparse
import itertools
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import scipy.spatial  # noqa: F401  Its import is no part of the time of `predict_interval`.
from critic_agents import agents, load
from printing import print_header, print_row
from timing import duration, report_calls, seconds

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


def beside_evaluate_policy(zoo, task):
    """Both sides are given their environments ready made. rlci's copies count in its time."""
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    algorithm, saved_as, env_id = AGENTS[task]
    model = load(zoo, algorithm, env_id, saved_as)
    env, sixteen = gym.make(env_id), make_vec_env(env_id, 16, seed=0)
    is_greedy = algorithm == "DQN"  # as rlci acts by default
    for gamma, count in itertools.product((None, model.gamma), (20, 100)):
        ours = partial(rlci.evaluate, model, env, gamma, probes=0, rollouts=count)
        theirs = partial(evaluate_policy, model, sixteen, count, is_greedy)
        discount = "" if gamma is None else f", gamma {gamma:g}"
        name = f"{algorithm} on {task}{discount}, {count} episodes"
        report_calls(f"{name}: `evaluate` / `evaluate_policy`", ours, theirs, turns=3)


def beside_loop(batched):
    ours = partial(rlci.evaluate, network, gym.make("CartPole-v1"), rollouts=64, batched=batched)
    name = f"a NumPy network on CartPole, `batched={batched}`: `evaluate` / a plain loop"
    report_calls(name, ours, partial(plain_loop, 64), turns=3)


def ranges(name, setup):
    """Time `predict_interval` on observations near those that an evaluation visited."""
    calibration = rlci.evaluate(**setup, probes=0, rollouts=150).calibration()
    generator = np.random.default_rng(0)
    seen = generator.choice(calibration.ranges.states.observations, 10_000)
    seen += 1e-3 * seen.std(axis=0) * generator.standard_normal(seen.shape, np.float32)
    took = seconds(partial(calibration.predict_interval, seen))
    print_row(f"{name}: `predict_interval` on 10,000 observations", "", duration(took))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, help="a copy of DLR-RM/rl-trained-agents")
    zoo = parser.parse_args().zoo
    warnings.simplefilter("ignore")
    print_header("work", "ratio", "the two sides")
    for batched in (False, True):
        beside_loop(batched)
    for task in AGENTS if zoo else ():
        beside_evaluate_policy(zoo, task)
    for name, setup in agents(zoo):
        ranges(name, setup)
