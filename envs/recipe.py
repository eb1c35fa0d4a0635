"""What a saved file records about an environment, and facts about one that plots use."""

import json
from typing import Any

import gymnasium as gym
from gymnasium.envs.toy_text import CliffWalkingEnv, FrozenLakeEnv


def recipe(env: gym.Env) -> dict[str, Any] | None:
    """Arguments of `gym.make` that give `env` again, or None if plain data cannot say."""
    spec = env.spec
    if spec is None or spec.additional_wrappers:
        return None
    arguments = {"id": spec.id, "max_episode_steps": spec.max_episode_steps or -1, **spec.kwargs}
    if isinstance(base := env.unwrapped, FrozenLakeEnv):  # a random map is not in the spec
        arguments["desc"] = [row.tobytes().decode() for row in base.desc]
    try:
        json.dumps(arguments)
    except (TypeError, ValueError):
        return None
    return arguments


def rebuild(arguments: dict[str, Any] | None) -> gym.Env | None:
    """The environment of a `recipe`, if its id is registered; a file never picks an import."""
    if arguments is None or arguments["id"] not in gym.registry:
        return None
    return gym.make(**arguments)


def grid_shape(env: gym.Env) -> tuple[int, int] | None:
    """The rows and columns, if the states of `env` are known to be the cells of a grid."""
    base = env.unwrapped
    if env.observation_space != base.observation_space:
        return None
    if isinstance(base, FrozenLakeEnv):
        return int(base.nrow), int(base.ncol)
    return (int(base.shape[0]), int(base.shape[1])) if isinstance(base, CliffWalkingEnv) else None
