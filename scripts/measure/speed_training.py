"""Measure `VectorCIWrapper` against the bare loop, and `EvalCallback` against Stable-Baselines3's.

Both sides of each ratio run in turns in this process, and are timed in CPU seconds.
"""

import argparse
import tempfile
import time
import warnings
from functools import partial

import gymnasium as gym
import numpy as np

from rlci.wrappers import VectorCIWrapper

from suite import print_header, print_row

#: The name of the model, its task, and how many environments evaluate it.
MODELS = [
    ("PPO", "CartPole-v1", 1),
    ("DQN", "CartPole-v1", 1),
    ("PPO", "Acrobot-v1", 4),
    ("SAC", "Pendulum-v1", 1),
    ("TD3", "Pendulum-v1", 1),
]


def lean(observations):
    """Its episodes last about 40 steps, so some slot ends at nearly every step."""
    return (observations[:, 2] > 0).astype(int)


def loop_seconds(envs, steps):
    observations, _ = envs.reset(seed=0)
    observations = envs.step(lean(observations))[0]  # a wrapper makes its eval_env here
    start = time.process_time()
    for _ in range(steps):
        observations = envs.step(lean(observations))[0]
    return time.process_time() - start


def measure_wrapper(repeats):
    print_header("slots", "bare step", "wrapped / bare")
    for slots in (256, 1_024, 4_096):
        make, times = partial(gym.make_vec, "CartPole-v1", slots), []
        for _ in range(repeats):
            wrapped = VectorCIWrapper(
                make(), 0.99, policy=lean, batched=True, eval_env=make, eval_share=0
            )
            times.append([loop_seconds(envs, 500) for envs in (make(), wrapped)])
        bare, ratio = np.median(times, axis=0)[0], np.median([b / a for a, b in times])
        print_row(f"{slots:,}", f"{bare / 500 * 1e6:.0f} us", f"{ratio:.2f}x")


def callback_seconds(kind, model, task, slots, episodes, evaluations):
    """The time that a callback takes for its evaluations, with its set-up, log and files."""
    from stable_baselines3.common.env_util import make_vec_env

    with tempfile.TemporaryDirectory() as folder:
        env = make_vec_env(task, slots, seed=1)
        start = time.process_time()
        callback = kind(env, None, None, episodes, 1, folder, folder, verbose=0)
        callback.init_callback(model)
        for _ in range(evaluations):
            model.num_timesteps += 1_000
            callback.on_step()
        return time.process_time() - start, np.mean(callback.evaluations_length)


def measure_callback(repeats):
    import stable_baselines3 as sb3
    from stable_baselines3.common.callbacks import EvalCallback as Original

    from rlci.wrappers import EvalCallback

    print_header("model and task", "episodes", "mean length", "original", "rlci / original")
    for name, task, slots in MODELS:
        # Only PPO learns enough in a few seconds to make the episodes longer.
        model = getattr(sb3, name)("MlpPolicy", task, seed=0)
        model.learn(4_096 if (name, task) == ("PPO", "CartPole-v1") else 1)
        for episodes in (5, 20):
            arguments = model, task, slots, episodes, 5
            runs = [
                [callback_seconds(k, *arguments) for k in (Original, EvalCallback)]
                for _ in range(repeats)
            ]
            ratio = np.median([ours[0] / theirs[0] for theirs, ours in runs])
            seconds, length = np.median(runs, axis=0)[0]
            where = f"{name}, {task}" + (f", {slots} environments" if slots > 1 else "")
            print_row(
                where, episodes, f"{length:.0f}", f"{seconds / 5 * 1e3:.0f} ms", f"{ratio:.2f}x"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["wrapper", "callback"])
    parser.add_argument("--repeats", type=int, default=1, help="of the callbacks' rows")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.only != "callback":
        measure_wrapper(9)
    if options.only != "wrapper":
        measure_callback(options.repeats)


if __name__ == "__main__":
    main()
