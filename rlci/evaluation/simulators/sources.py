"""Converting the accepted forms of `env` into plain Gymnasium environments."""

import copy
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, TypeAlias, Union, cast

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import vector
from gymnasium.wrappers.utils import RunningMeanStd

from rlci.envs.recipe import make_env
from rlci.evaluation.simulators.environments import EnvSource, call_factory
from rlci.evaluation.simulators.wrapper_chain import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    normalizer_statistics,
)

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv

#: An environment that exists already: a single one, or a Gymnasium or SB3 vector environment.
LiveEnv: TypeAlias = Union[gym.Env, VectorEnv, "VecEnv"]
#: A `LiveEnv`, an id for `gym.make`, a function that makes one, or an `EnvSource`.
AnyEnv: TypeAlias = LiveEnv | str | Callable[[], LiveEnv] | EnvSource

TRAINING_ENV_MESSAGE = (
    "env is the training environment, which this would disturb; make a second one in the same way "
    "(call gym.make, make_vec_env or make_atari_env again), or pass a function that makes one"
)
_FACTORY_EXAMPLE = "such as lambda: gym.make('CartPole-v1')"
#: Wrappers that change what the policy sees or does, and wrappers that change rewards.
POLICY_WRAPPERS = (
    gym.ActionWrapper,
    gym.ObservationWrapper,
    gym.vector.VectorActionWrapper,
    gym.vector.VectorObservationWrapper,
)
REWARD_WRAPPERS = (gym.RewardWrapper, gym.vector.VectorRewardWrapper)
#: Rollouts step the members directly, so they accept only vector wrappers that leave the task as it
#: is, and normalizers, whose statistics are applied to the policy's inputs and values instead.
_KNOWN_VECTOR_WRAPPERS = (
    vector.DictInfoToList,
    vector.NormalizeObservation,
    vector.NormalizeReward,
    vector.RecordEpisodeStatistics,
)


def comes_from(value: object, *modules: str) -> bool:
    """Whether a class of `value` is defined in one of `modules`, which need not be installed."""
    prefixes = tuple(f"{module}." for module in modules)
    # A compiled class may name no module, as in Box2D.
    homes = (getattr(base, "__module__", "") for base in type(value).__mro__)
    return any(f"{home}.".startswith(prefixes) for home in homes)


def is_vec_env(env: object) -> bool:
    """Whether `env` is a Stable-Baselines3 `VecEnv`."""
    return comes_from(env, "stable_baselines3.common.vec_env")


def make_if_needed(env: AnyEnv) -> "EnvSource | VecEnv":
    """The environments that `env` stands for. A `VecEnv` is returned as it is.

    Raises:
        TypeError: If `env` is not a supported kind of environment.
    """
    if isinstance(env, EnvSource):
        return env
    if comes_from(env, "tianshou", "torchrl"):
        raise TypeError(
            f"env is a {type(env).__name__}; pass a function that makes the Gymnasium environment "
            f"inside it, {_FACTORY_EXAMPLE}"
        )
    if isinstance(env, str):
        env = partial(make_env, env, {})
    if callable(env) and not isinstance(env, gym.Env):
        made = call_factory(env)
        if isinstance(made, gym.Env):
            return EnvSource([made], env)  # type: ignore[arg-type]
        if not (is_vec_env(made) or isinstance(made, VectorEnv)):
            raise TypeError(
                "the factory must return a Gymnasium environment or a vector environment, got "
                f"{made!r:.60}"
            )
        env = made
    if isinstance(env, gym.Env):
        return EnvSource([env])
    if isinstance(env, SyncVectorEnv):
        return EnvSource(list(env.envs))
    if isinstance(env, VectorWrapper) and isinstance(env.unwrapped, SyncVectorEnv):
        around = (type(each) for each in training_wrappers(env) if isinstance(each, VectorWrapper))
        if unknown := [each.__name__ for each in around if each not in _KNOWN_VECTOR_WRAPPERS]:
            raise TypeError(
                f"rollouts cannot repeat what the vector wrapper {unknown[0]} does; wrap each "
                "member in a wrapper that does the same"
            )
        return EnvSource(list(env.unwrapped.envs), vector=env)
    if is_vec_env(env):
        return env  # type: ignore[return-value]
    raise TypeError(
        "env must be one Gymnasium environment, its id, a VecEnv, a SyncVectorEnv, or a function "
        f"that makes one, {_FACTORY_EXAMPLE}; got {env!r:.60}"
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

    If each member of a vector environment has its own normalizers, those of the first are used.
    """
    found = {} if is_vec_env(env) else normalizer_statistics(env)  # type: ignore[arg-type]
    base = env.unwrapped
    if isinstance(base, gym.Env):
        return copy.deepcopy(found)
    if members := vars(base).get("envs"):
        return copy.deepcopy(normalizer_statistics(members[0]) | found)
    for name in {OBSERVATION_STATISTICS, REWARD_STATISTICS} - found.keys():
        # A worker process crashes if it is asked for a missing attribute.
        if isinstance(base, AsyncVectorEnv) and base.call("has_wrapper_attr", name)[0]:
            found[name] = base.get_attr(name)[0]
        elif comes_from(base, "stable_baselines3.common.vec_env.subproc_vec_env"):
            workers = cast("VecEnv", base)
            found |= {name: workers.get_attr(name, 0)[0]} if workers.has_attr(name) else {}
    return copy.deepcopy(found)


def training_wrappers(env: LiveEnv) -> list[object]:
    """The Gymnasium wrappers of `env`, outermost first, down to those of its first member."""
    if isinstance(env, gym.Wrapper | VectorWrapper):
        return [env, *training_wrappers(env.env)]
    members = [] if isinstance(env, gym.Env) else vars(env.unwrapped).get("envs")
    return training_wrappers(members[0]) if members else []


def has_several_normalizers(env: LiveEnv) -> bool:
    """Whether the members of `env` that run in this process each normalize their observations."""
    members = [] if isinstance(env, gym.Env) else vars(env.unwrapped).get("envs", [])
    return len(members) > 1 and OBSERVATION_STATISTICS in normalizer_statistics(members[0])
