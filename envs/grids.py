"""The grid layouts and labels of Gymnasium's toy-text environments, for plots."""

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import BlackjackEnv, CliffWalkingEnv, FrozenLakeEnv, TaxiEnv

from rlci.core.layout import Grid

_MOVES = {"left": (0, -1), "down": (1, 0), "right": (0, 1), "up": (-1, 0)}
_LAKE_MARKS = {"H": "hole", "G": "goal"}


def grid_of(env: gym.Env) -> Grid | None:
    """Return the grid whose cells are the states of `env`, or None if it is not known."""
    base = env.unwrapped
    if (env.observation_space, env.action_space) != (base.observation_space, base.action_space):
        return None
    if isinstance(base, FrozenLakeEnv):
        cells = enumerate(np.asarray(base.desc).tobytes().decode())
        marks = tuple((state, _LAKE_MARKS[cell]) for state, cell in cells if cell in _LAKE_MARKS)
        return _gridworld((int(base.nrow), int(base.ncol)), ("left", "down", "right", "up"), marks)
    if isinstance(base, CliffWalkingEnv):
        rows, columns = map(int, base.shape)
        goal = rows * columns - 1
        marks = (*((state, "cliff") for state in range(goal - columns + 2, goal)), (goal, "goal"))
        return _gridworld((rows, columns), ("up", "right", "down", "left"), marks)
    if isinstance(base, TaxiEnv):
        actions = ("south", "north", "east", "west", "pick up", "drop off")
        return Grid(
            (5, 5, 5, 4), actions=actions, axes=("row", "column", "passenger", "destination")
        )
    if isinstance(base, BlackjackEnv):
        axes = ("player's total", "dealer's card", "usable ace")
        return Grid((32, 11, 2), actions=("stick", "hit"), axes=axes)
    return None


def _gridworld(
    shape: tuple[int, int], actions: tuple[str, ...], marks: tuple[tuple[int, str], ...]
) -> Grid:
    moves = tuple(_MOVES[action] for action in actions)
    return Grid(shape, moves, actions, ("row", "column"), marks)
