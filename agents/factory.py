"""Agents by name, with defaults that suit the environment."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from rlci.agents.base import Agent
from rlci.agents.linear import LinearQ
from rlci.agents.tabular import SoftQ, TabularQ
from rlci.envs.chains import ReflectingChain

_AGENTS: dict[str, Callable[..., Agent]] = {"tabular": TabularQ, "soft": SoftQ, "linear": LinearQ}
_AGENT_OF_OPTION = {"temperature": "soft", "radius": "linear", "features": "linear"}


def make_agent(name: str, env: gym.Env, **options: Any) -> Agent:
    """Make a "tabular", "soft" or "linear" agent. The reflecting chain brings its own defaults."""
    if name not in _AGENTS:
        raise ValueError(f"unknown agent {name!r}; choose one of {', '.join(_AGENTS)}")
    for option, owner in _AGENT_OF_OPTION.items():
        if option in options and name != owner:
            raise ValueError(f"{option} belongs to the {owner} agent; choose it, or leave that out")
    if isinstance(chain := env.unwrapped, ReflectingChain):
        options.setdefault("gamma", chain.gamma)
        if name == "linear":
            options.setdefault("features", chain.features)
    return _AGENTS[name](env, **options)
