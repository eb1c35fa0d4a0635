"""The accepted forms of `env`, and what can be read from one without stepping it."""

import copy
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, Union, cast

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import vector
from gymnasium.wrappers.utils import RunningMeanStd

from rlci.core.libraries import comes_from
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
#: A `SyncVectorEnv` lends its members only if its vector wrappers leave the task as it is, or are
#: normalizers, whose statistics are applied to the policy's inputs and values instead.
_KNOWN_VECTOR_WRAPPERS = (
    vector.DictInfoToList,
    vector.NormalizeObservation,
    vector.NormalizeReward,
    vector.RecordEpisodeStatistics,
)


def is_vec_env(env: object) -> bool:
    """Whether `env` is a Stable-Baselines3 `VecEnv`."""
    return comes_from(env, "stable_baselines3.common.vec_env")


def is_vector(env: object) -> bool:
    """Whether `env` runs several environments at each step, whatever its class."""
    if isinstance(env, VectorEnv) or is_vec_env(env):
        return True
    base = env.unwrapped if isinstance(env, gym.Env) else env
    return hasattr(base, "num_envs") and (
        hasattr(base, "single_action_space") or getattr(base, "is_vector_env", False)
    )


def unwrapped(env: Any) -> Any:
    """What is inside all wrappers of `env`. Not every simulator has that attribute."""
    return getattr(env, "unwrapped", env)


def single_spaces(env: LiveEnv) -> tuple[gym.Space, gym.Space]:
    """The space of one observation of `env`, and that of one action."""
    if is_vec_env(env) or not is_vector(env):
        return env.observation_space, env.action_space

    def single(name: str) -> gym.Space:
        # A wrapper for single environments may hold a task in the style of Isaac Lab.
        get = env.get_wrapper_attr if isinstance(env, gym.Wrapper) else partial(getattr, env)
        try:
            return get(f"single_{name}")
        except AttributeError:  # as in SuperSuit, whose spaces are those of one slot
            return getattr(env, name)

    return single("observation_space"), single("action_space")


def make_if_needed(env: AnyEnv) -> "EnvSource | LiveEnv":
    """The single environments that `env` stands for, or else the vector environment.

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
    if callable(env) and (
        isinstance(env, type) or not (isinstance(env, gym.Env) or is_vector(env))
    ):
        factory, env = env, call_factory(env)
        if not is_vector(env):
            if not isinstance(env, gym.Env):
                raise TypeError(
                    "the factory must return a Gymnasium environment or a vector environment, got "
                    f"{env!r:.60}"
                )
            return EnvSource([env], factory)  # type: ignore[arg-type]
    if isinstance(env, VectorEnv) and _lends_members(env):
        wrappers = env if isinstance(env, VectorWrapper) else None
        return EnvSource(list(unwrapped(env).envs), vector=wrappers, lender=env)
    if is_vector(env):
        return env  # type: ignore[return-value]
    if isinstance(env, gym.Env):
        return EnvSource([env])
    raise TypeError(
        "env must be a Gymnasium environment, its id, a vector environment, or a function that "
        f"makes one, {_FACTORY_EXAMPLE}; got {env!r:.60}"
    )


def _lends_members(env: VectorEnv) -> bool:
    """Whether stepping the members of `env` one by one gives what stepping `env` would."""
    while type(env) in _KNOWN_VECTOR_WRAPPERS:
        env = env.env  # type: ignore[attr-defined]
    kind = type(env)
    is_plain = (kind.step, kind.reset) == (SyncVectorEnv.step, SyncVectorEnv.reset)
    return isinstance(env, SyncVectorEnv) and is_plain


def shares_an_env(first: "EnvSource | LiveEnv", second: "LiveEnv | None") -> bool:
    """Whether stepping `first` would step an environment of `second`."""

    def parts(each: object) -> set[int]:
        base = unwrapped(each)
        members = each.members if isinstance(each, EnvSource) else vars(base).get("envs", ())
        has_members = isinstance(each, EnvSource) or is_vector(each)
        return {id(base), *(id(member.unwrapped) for member in members if has_members)}

    return second is not None and bool(parts(first) & parts(second))


def training_statistics(env: LiveEnv) -> dict[str, RunningMeanStd]:
    """A copy of what Gymnasium's normalizers in `env` hold now.

    If each member of a vector environment has its own normalizers, those of the first are used.
    """
    found = {} if is_vec_env(env) else normalizer_statistics(env)  # type: ignore[arg-type]
    base = unwrapped(env)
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
