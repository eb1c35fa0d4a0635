"""Time evaluations in vector environments beside a plain batched loop over the same episodes.

docs/validation/speed.md has the output.
"""

from functools import partial

import gymnasium as gym
import numpy as np
from timing import report_calls, report_memory, run_parts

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


def beside_loop(name, policy, env, turns=7, gamma=None, compares=False, **loop_options):
    options = {"batched": True, "rollouts": env.num_envs, "progress": lambda *_: None}
    seed = int(rlci.evaluate(policy, env, **options).episodes()["seed"][0])
    loop = partial(plain_loop, policy, env, seed, **loop_options)
    name = f"{name}, {env.num_envs:,} slots"
    if compares:
        ours = partial(rlci.compare, policy, policy, env, **options)
        report_calls(f"{name}: `compare` / two plain loops", ours, lambda: (loop(), loop()), turns)
    else:
        name += "" if gamma is None else f", gamma {gamma:g}"
        evaluate = partial(rlci.evaluate, policy, env, gamma, probes=0, **options)
        report_calls(
            f"{name}: `evaluate` / a plain loop", lambda: evaluate().episode_return(), loop, turns
        )


def cartpole():
    for slots in (256, 1024, 4096):
        env = gym.make_vec("CartPole-v1", slots)
        beside_loop("CartPole", balance, env)
        beside_loop("CartPole", balance, env, compares=True)
        beside_loop("CartPole", balance, env, gamma=0.99)
        beside_loop("CartPole in episodes of 40 steps", lean, env)


def atari():
    import ale_py

    gym.register_envs(ale_py)
    env = gym.make_vec("ALE/Breakout-v5", 16, reward_clipping=False, num_threads=1)

    def by_pixels(observations):
        return observations[:, -1, 40:80].sum(axis=(1, 2), dtype=np.int64) % 3 + 1

    beside_loop("`AtariVectorEnv`, Breakout", by_pixels, env, turns=3)


def jax():
    import gymnax
    from gymnax.wrappers import GymnaxToVectorGymWrapper
    from jax import jit

    env = GymnaxToVectorGymWrapper(gymnax.make("CartPole-v1")[0], 1024)
    beside_loop("gymnax's CartPole", jit(balance), env, to_numpy=np.asarray)


def envpool():
    import envpool

    env = envpool.make_gymnasium("CartPole-v1", num_envs=256, num_threads=1)
    beside_loop("EnvPool's CartPole", balance, env)


def memory():
    def evaluation(slots, episodes):
        env = gym.make_vec("CartPole-v1", slots)
        return partial(rlci.evaluate, lean, env, 0.99, probes=0, batched=True, rollouts=episodes)

    for name, slots in (("slots", 10_240), ("episodes", 1_024)):
        sizes = evaluation(slots, 10_240), evaluation(1_024, 1_024)
        report_memory(f"peak memory at ten times 1,024 {name}", *sizes)


if __name__ == "__main__":
    needs = {cartpole: [], atari: ["ale_py"], jax: ["gymnax"], envpool: ["envpool"], memory: []}
    run_parts(__doc__, needs)
