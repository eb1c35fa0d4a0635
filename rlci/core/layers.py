"""The Gymnasium wrappers around an environment, which this package calls its layers."""

from typing import Any

import gymnasium as gym


def layers(env: gym.Env) -> list[Any]:
    """The wrappers of `env`, outermost first."""
    return [env, *layers(env.env)] if isinstance(env, gym.Wrapper) else []


def time_limit(env: gym.Env) -> int | None:
    """The steps after which a `TimeLimit` wrapper cuts an episode off, if there is one."""
    limits = [w._max_episode_steps for w in layers(env) if isinstance(w, gym.wrappers.TimeLimit)]
    return min(limits, default=None)
