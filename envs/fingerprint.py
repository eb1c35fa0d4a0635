"""Noticing that someone else has stepped or reset an environment."""

import gymnasium as gym
import numpy as np

from rlci.core.layers import layers

_MAX_NUMBERS = 1_000


def fingerprint(env: gym.Env) -> list[object]:
    """The random state and the small plain attributes of `env` and its wrappers."""
    return [
        _plain(value) for layer in (*layers(env), env.unwrapped) for value in vars(layer).values()
    ]


def _plain(value: object) -> object:
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.ndarray) and value.size <= _MAX_NUMBERS:
        return value.tobytes()
    if isinstance(value, tuple | list) and len(value) <= _MAX_NUMBERS:
        return [repr(item) for item in value if np.isscalar(item)]
    return repr(value) if np.isscalar(value) else None
