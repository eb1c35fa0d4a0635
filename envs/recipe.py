"""Making environments, and recording how to make one again."""

import json
from collections.abc import Mapping
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.toy_text import FrozenLakeEnv

#: Keywords of `gym.make`, as plain data.
Recipe: TypeAlias = dict[str, Any]


def make_env(env_id: str, arguments: Mapping[str, Any]) -> gym.Env:
    """Call `gym.make`, and turn any fault in the id or the arguments into a `ValueError`."""
    try:
        return gym.make(env_id, **arguments)
    except (gym.error.Error, ImportError) as error:
        raise ValueError(f"cannot make {env_id!r}: {error}") from error
    except (TypeError, ValueError, LookupError, AssertionError) as error:
        reason = str(error).partition(" was raised from the environment creator")[0]
        raise ValueError(
            f"cannot make {env_id!r} with {dict(arguments)} ({type(error).__name__}: {reason}); "
            "check the environment's arguments"
        ) from error


def recipe(env: gym.Env) -> Recipe | None:
    """Return the arguments of `gym.make` that give `env`.

    The result is None if `env` has no spec, has extra wrappers, or has arguments that JSON cannot
    hold.
    """
    spec = env.spec
    if spec is None or spec.additional_wrappers:
        return None
    # For `gym.make`, a limit of -1 turns off the time limit with which the id is registered.
    arguments = {"id": spec.id, "max_episode_steps": spec.max_episode_steps or -1, **spec.kwargs}
    if isinstance(base := env.unwrapped, FrozenLakeEnv):  # A random map is not in the spec.
        arguments["desc"] = [row.tobytes().decode() for row in np.asarray(base.desc)]
    try:
        json.dumps(arguments)
    except (TypeError, ValueError):
        return None
    return arguments


def rebuild(arguments: Recipe | None) -> gym.Env | None:
    """Make the environment of a `recipe`, or return None if that fails.

    Recipes come from saved files, and `gym.make` imports the module in an id such as "module:Name".
    So only ids that are already registered are accepted.
    """
    if arguments is None or arguments.get("id") not in gym.registry:
        return None
    try:
        return make_env(arguments["id"], {k: v for k, v in arguments.items() if k != "id"})
    except ValueError:
        return None  # Loading still succeeds, and the user must pass `env` to train further.
