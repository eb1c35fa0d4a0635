"""The Gymnasium wrappers around an environment."""

from typing import Any

import gymnasium as gym


def gym_wrappers(env: gym.Env) -> list[Any]:
    """The wrappers of `env`, outermost first."""
    return [env, *gym_wrappers(env.env)] if isinstance(env, gym.Wrapper) else []


def time_limit(env: gym.Env) -> int | None:
    """The steps after which a `TimeLimit` wrapper cuts an episode off, if there is one."""
    limits = [
        w._max_episode_steps for w in gym_wrappers(env) if isinstance(w, gym.wrappers.TimeLimit)
    ]
    return min(limits, default=None)
