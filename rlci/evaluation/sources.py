"""Whatever users call an environment, as the plain Gymnasium environments that rollouts need."""

import copy
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, Union

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv
from gymnasium.wrappers.utils import RunningMeanStd

from rlci.envs.recipe import make_env
from rlci.methods.rollout.environments import EnvSource, call_factory
from rlci.methods.rollout.wrapper_chain import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    normalizer_statistics,
)

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

#: An environment that exists already: a single one, or a vector of Gymnasium or Stable-Baselines3.
LiveEnv: TypeAlias = Union[gym.Env, VectorEnv, "VecEnv"]
#: That, an id for `gym.make`, or a function that makes one.
AnyEnv: TypeAlias = LiveEnv | str | Callable[[], LiveEnv]

IS_TRAINING_ENV = (
    "env is the training environment, which this would disturb; pass a second one, or a function "
    "that makes one"
)
_MAKER = "such as lambda: gym.make('CartPole-v1')"


def comes_from(value: object, *modules: str) -> bool:
    """Whether a class of `value` is defined in one of `modules`, which need not be installed."""
    return any(base.__module__.startswith(modules) for base in type(value).__mro__)


def is_vec_env(env: object) -> bool:
    """Whether `env` is a Stable-Baselines3 `VecEnv`."""
    return comes_from(env, "stable_baselines3.common.vec_env")


def make_if_needed(env: "AnyEnv | EnvSource") -> "EnvSource | VecEnv":
    """The environments that `env` stands for. A `VecEnv` is returned as it is.

    Raises:
        TypeError: If `env` is nothing that can be evaluated in.
    """
    if isinstance(env, EnvSource):
        return env
    if comes_from(env, "tianshou", "torchrl"):
        raise TypeError(
            f"env is a {type(env).__name__}; pass a function that makes the Gymnasium environment "
            f"inside it, {_MAKER}"
        )
    if isinstance(env, str):
        env = partial(make_env, env, {})
    if callable(env) and not isinstance(env, gym.Env):
        made = call_factory(env)
        if isinstance(made, gym.Env):
            return EnvSource([made], env)  # type: ignore[arg-type]
        if not (is_vec_env(made) or isinstance(made, VectorEnv)):
            raise TypeError(f"the factory must return one Gymnasium environment, got {made!r:.60}")
        env = made
    if isinstance(env, gym.Env):
        return EnvSource([env])
    if isinstance(env, SyncVectorEnv):
        return EnvSource(list(env.envs))
    if is_vec_env(env):
        return env  # type: ignore[return-value]
    raise TypeError(
        f"env must be one Gymnasium environment, its id, a function that makes one, {_MAKER}, a "
        f"SyncVectorEnv without vector wrappers, or a VecEnv; got {env!r:.60}"
    )


def shares_an_env(first: "EnvSource | LiveEnv", second: "LiveEnv | None") -> bool:
    """Whether stepping `first` would step an environment of `second`."""

    def parts(each: object) -> set[int]:
        base = getattr(each, "unwrapped", each)
        members = each.members if isinstance(each, EnvSource) else vars(base).get("envs", ())
        is_vector = isinstance(each, EnvSource | VectorEnv) or is_vec_env(each)
        return {id(base), *(id(member.unwrapped) for member in members if is_vector)}

    return second is not None and bool(parts(first) & parts(second))


def training_statistics(env: LiveEnv) -> dict[str, RunningMeanStd]:
    """A copy of what Gymnasium's normalizers in `env` hold now.

    If each member of a vector environment has its own normalizers, the first member's count.
    """
    found = {} if is_vec_env(env) else normalizer_statistics(env)  # type: ignore[arg-type]
    base = env.unwrapped
    if isinstance(base, gym.Env):
        return copy.deepcopy(found)
    if members := vars(base).get("envs"):
        return copy.deepcopy(normalizer_statistics(members[0]) | found)
    for name in (OBSERVATION_STATISTICS, REWARD_STATISTICS):
        # Asking a worker process for an attribute that it lacks would end it.
        if isinstance(base, AsyncVectorEnv) and base.call("has_wrapper_attr", name)[0]:
            found.setdefault(name, base.get_attr(name)[0])
        elif comes_from(base, "stable_baselines3.common.vec_env.subproc") and base.has_attr(name):  # type: ignore[union-attr]
            found.setdefault(name, base.get_attr(name, 0)[0])  # type: ignore[union-attr, call-arg]
    return copy.deepcopy(found)
