"""Measure what an evaluation costs in vector environments, as ratios of processor time.

    python scripts/measure/speed_vector.py [--only cartpole atari jax envpool memory]

Each case is timed in turns with a plain batched loop over the same episodes. All but CartPole and
the memory need a package, and are left out without it: ale-py, gymnax or envpool.
"""

import argparse
import importlib.util
import tracemalloc
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
from speed_rollouts import report

import rlci


def balance(observations):
    """Keeps the pole up for nearly all of the 500 steps."""
    return (observations[:, 2] + observations[:, 3] > 0).astype(int)


def lean(observations):
    """Drops the pole after about 40 steps."""
    return (observations[:, 2] > 0).astype(int)


def plain_loop(policy, env, seed, to_numpy=lambda array: array):
    observations, _ = env.reset(seed=seed)
    returns, is_running = np.zeros(env.num_envs), np.ones(env.num_envs, bool)
    while is_running.any():
        observations, rewards, terminated, truncated, _ = env.step(policy(observations))
        returns += to_numpy(rewards) * is_running
        is_running &= ~(to_numpy(terminated) | to_numpy(truncated))
    return returns


def beside_loop(name, policy, env, turns, gamma=None, compares=False, **loop_options):
    options = {"batched": True, "rollouts": env.num_envs, "progress": lambda *_: None}
    seed = int(rlci.evaluate(policy, env, **options).episodes()["seed"][0])
    loop = partial(plain_loop, policy, env, seed, **loop_options)
    name = f"{name}, {env.num_envs:,} slots"
    if compares:
        ours = partial(rlci.compare, policy, policy, env, **options)
        report(f"{name}: `compare` / two plain loops", ours, lambda: (loop(), loop()), turns)
    else:
        name += "" if gamma is None else f", gamma {gamma:g}"
        evaluate = partial(rlci.evaluate, policy, env, gamma, probes=0, **options)
        report(
            f"{name}: `evaluate` / a plain loop", lambda: evaluate().episode_return(), loop, turns
        )


def cartpole(turns):
    for slots in (256, 1024, 4096):
        env = gym.make_vec("CartPole-v1", slots)
        beside_loop("CartPole", balance, env, turns)
        beside_loop("CartPole", balance, env, turns, compares=True)
        beside_loop("CartPole", balance, env, turns, gamma=0.99)
        beside_loop("CartPole in episodes of 40 steps", lean, env, turns)


def atari(turns):
    import ale_py

    gym.register_envs(ale_py)
    env = gym.make_vec("ALE/Breakout-v5", 16, reward_clipping=False, num_threads=1)

    def by_pixels(observations):
        return observations[:, -1, 40:80].sum(axis=(1, 2), dtype=np.int64) % 3 + 1

    beside_loop("`AtariVectorEnv`, Breakout", by_pixels, env, min(turns, 3))


def jax(turns):
    import gymnax
    from gymnax.wrappers import GymnaxToVectorGymWrapper
    from jax import jit

    env = GymnaxToVectorGymWrapper(gymnax.make("CartPole-v1")[0], 1024)
    beside_loop("gymnax's CartPole", jit(balance), env, turns, to_numpy=np.asarray)


def envpool(turns):
    import envpool

    env = envpool.make_gymnasium("CartPole-v1", num_envs=256, num_threads=1)
    beside_loop("EnvPool's CartPole", balance, env, turns)


def memory(turns):
    def peak(slots, episodes):
        env = gym.make_vec("CartPole-v1", slots)
        tracemalloc.start()
        rlci.evaluate(lean, env, 0.99, probes=0, batched=True, rollouts=episodes)
        size = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        return size

    peak(32, 32)  # loads the modules
    base = peak(1024, 1024)
    for name, size in (("slots", peak(10240, 10240)), ("episodes", peak(1024, 10240))):
        sizes = f"{size:.1f} MiB / {base:.1f} MiB"
        print(f"| peak memory at ten times 1,024 {name} | {size / base:.1f} | {sizes} |")


#: Each case, and the package that it needs.
CASES = {cartpole: "gymnasium", atari: "ale_py", jax: "gymnax", envpool: "envpool", memory: "numpy"}

if __name__ == "__main__":
    names = [case.__name__ for case in CASES]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument("--turns", type=int, default=7)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| case | ratio | times |\n| --- | --- | --- |")
    for case, package in CASES.items():
        if case.__name__ in arguments.only and importlib.util.find_spec(package):
            case(arguments.turns)
