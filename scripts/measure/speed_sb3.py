"""Measure what `SB3Callback(eval_env=...)` adds to training, with every default of the callback.

Training is bit-identical with the callback, so one run gives both sides of a ratio: its whole
time, and its time outside the callback's hooks. docs/validation/speed.md has the output.
"""

import argparse
import time
from functools import partial

import gymnasium as gym
import torch
from stable_baselines3 import DQN, SAC

from rlci.wrappers import SB3Callback

from suite import print_header, print_row

#: The model, the environment and the training steps. "highway" needs the package highway-env.
RUNS = {
    "dqn": (DQN, "CartPole-v1", 50_000),
    "sac": (SAC, "Pendulum-v1", 10_000),
    "highway": (partial(DQN, gamma=0.8), "highway_env:highway-fast-v0", 300),
}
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
    """Train once, and print the evaluations, the steps that they took, and the ratio of times."""
    inside, extra_steps = 0.0, 0

    def timed(hook):
        def call(*arguments):
            nonlocal inside
            start = clock()
            result = hook(*arguments)
            inside += clock() - start
            return result

        return call

    class Counted(gym.Wrapper):
        def step(self, action):
            nonlocal extra_steps
            extra_steps += 1
            return self.env.step(action)

    model = algorithm("MlpPolicy", gym.make(env_id), seed=seed)
    callback = SB3Callback(eval_env=lambda: Counted(gym.make(env_id)))
    for name in HOOKS:
        setattr(callback, name, timed(getattr(callback, name)))
    start = clock()
    model.learn(steps, callback=callback)
    total = clock() - start
    print_row(
        f"{type(model).__name__} on {env_id.rpartition(':')[2]}",
        f"{steps:,}",
        f"{extra_steps:,}",
        len(callback.return_history()),
        f"{total / (total - inside):.2f}x ({total:.1f} s / {total - inside:.1f} s)",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=["dqn"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    torch.set_num_threads(1)
    clock = time.process_time if options.cpu_time else time.perf_counter
    print_header("training", "steps", "evaluation steps", "evaluations", "time, with / without")
    for name in options.runs:
        measure(*RUNS[name], options.seed, clock)


if __name__ == "__main__":
    main()
