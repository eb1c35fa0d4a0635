"""The environments and budgets on which rlci's defaults are measured."""

from functools import cache
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rlci.agents import EpsilonGreedy
from rlci.envs import TableEnv, solve
from rlci.envs.solving import known_table

BEHAVIORS = {"uniform": "uniform", "0.1-greedy": EpsilonGreedy(0.1)}


class Task(NamedTuple):
    name: str
    env_id: str
    gamma: float
    small: int
    ample: int
    options: tuple = ()


SUITE = [
    Task("RiverSwim", "rlci/RiverSwim-v0", 0.8, 3_000, 100_000),
    Task("FrozenLake 0.95", "FrozenLake-v1", 0.95, 20_000, 1_000_000),
    Task("FrozenLake 0.99", "FrozenLake-v1", 0.99, 20_000, 1_000_000),
    Task("FrozenLake 8x8", "FrozenLake8x8-v1", 0.95, 100_000, 4_000_000),
    Task("slippery Cliff", "CliffWalkingSlippery-v1", 0.9, 50_000, 2_000_000),
    Task("Taxi", "Taxi-v4", 0.9, 200_000, 4_000_000),
    Task("rainy Taxi", "Taxi-v4", 0.9, 200_000, 4_000_000, (("is_rainy", True),)),
    Task("Blackjack", "Blackjack-v1", 0.99, 20_000, 1_000_000),
    Task("random MDPs", "rlci/RandomMDP-v0", 0.9, 3_000, 200_000),
    Task("ten-way tie", "rlci/Tie-v0", 0.9, 1_000, 100_000),
]


def make(task: Task, seed: int) -> tuple[gym.Env, np.ndarray]:
    """The environment of one run, and its Q*. Every run of the random task has its own MDP."""
    return _make(task, seed if task.env_id == "rlci/RandomMDP-v0" else None)


@cache
def _make(task: Task, layout_seed: int | None) -> tuple[gym.Env, np.ndarray]:
    options = dict(task.options) | ({} if layout_seed is None else {"layout_seed": layout_seed})
    env = gym.make(task.env_id, **options)
    if task.env_id == "Blackjack-v1":
        env = sampled_from_table(env)
    return env, solve(env, task.gamma)


def sampled_from_table(env: gym.Env) -> TableEnv:
    """The same process, a thousand times faster than stepping it."""
    table = known_table(env)
    nested = {state: {a: [] for a in range(table.actions)} for state in range(len(table.start))}
    outcomes = zip(table.pair, table.chance, table.next_state, table.reward, strict=True)
    for pair, chance, reached, reward in outcomes:
        state, action = divmod(pair, table.actions)
        nested[state][action].append((chance, max(reached, 0), reward, reached < 0))
    return TableEnv(nested, table.start)
