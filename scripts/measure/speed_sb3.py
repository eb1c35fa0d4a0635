"""Measure what `SB3Callback(eval_env=...)` adds to training, with every default.

Training is bit-identical with the callback, so one run gives both sides of a ratio: its whole
time, and its time outside the callback's hooks.
"""

import argparse
import time

import gymnasium as gym
import torch
from benchmark import duration
from stable_baselines3 import DQN, SAC

from rlci.wrappers import SB3Callback

from suite import print_header, print_row

RUNS = ((DQN, "CartPole-v1", 50_000), (SAC, "Pendulum-v1", 10_000))
HOOKS = (
    "init_callback",
    "on_training_start",
    "on_rollout_start",
    "update_locals",
    "on_step",
    "on_rollout_end",
    "on_training_end",
)


def measure(algorithm, env_id, steps, seed, clock):
    """The seconds in all and in the callback, and the number of evaluations."""
    inside = [0.0]

    def timed(hook):
        def call(*arguments):
            start = clock()
            result = hook(*arguments)
            inside[0] += clock() - start
            return result

        return call

    model = algorithm("MlpPolicy", env_id, seed=seed)
    callback = SB3Callback(eval_env=gym.make(env_id))
    for name in HOOKS:
        setattr(callback, name, timed(getattr(callback, name)))
    start = clock()
    model.learn(steps, callback=callback)
    return clock() - start, inside[0], len(callback.history())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    torch.set_num_threads(1)
    clock = time.process_time if options.cpu_time else time.perf_counter
    print_header("work", "measured", "times")
    for algorithm, env_id, steps in RUNS:
        total, inside, evaluations = measure(algorithm, env_id, steps, options.seed, clock)
        print_row(
            f"{algorithm.__name__} on {env_id}, {steps:,} steps, with an `eval_env` (evaluations: "
            f"{evaluations}) against none",
            f"{total / (total - inside):.2f}x",
            f"{duration(total)} / {duration(total - inside)}",
        )


if __name__ == "__main__":
    main()
