"""The accepted forms of `env`, and what can be read from one without stepping it."""

import copy
import re
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, Union

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.wrappers import vector
from gymnasium.wrappers.utils import RunningMeanStd

from rlci.core.libraries import comes_from
from rlci.envs.recipe import make_env
from rlci.evaluation.generator_search import AccessPath, find_generators, restoring_generators
from rlci.evaluation.seeding import global_generators, preserved

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv


class EnvSource(NamedTuple):
    """Where episodes run.

    Attributes:
        members: One environment, or those inside a vector environment.
        factory: The function that made the one member, and can make more.
        vector: The Gymnasium vector wrappers around the members, if any, which are never stepped.
        lender: The Gymnasium vector environment that the members are from, with those wrappers.
    """

    members: Sequence[gym.Env]
    factory: Callable[[], gym.Env] | None = None
    vector: gym.vector.VectorWrapper | None = None
    lender: gym.vector.VectorEnv | None = None


#: An environment that exists already: a single one, or a Gymnasium or SB3 vector environment.
LiveEnv: TypeAlias = Union[gym.Env, VectorEnv, "VecEnv"]
#: A `LiveEnv`, an id for `gym.make`, a function that makes one, or an `EnvSource`.
AnyEnv: TypeAlias = LiveEnv | str | Callable[[], LiveEnv] | EnvSource

#: The attributes in which `NormalizeObservation` and `NormalizeReward` keep their statistics.
OBSERVATION_STATISTICS, REWARD_STATISTICS = "obs_rms", "return_rms"
#: The name for those that a `VecNormalize` keeps of observations.
VEC_NORMALIZE = "VecNormalize"
#: Running means and variances, under those names.
NormalizerStatistics: TypeAlias = dict[str, RunningMeanStd]

#: Evaluations seed the global generators, so threads must take turns.
ONE_AT_A_TIME = threading.RLock()

_SB3 = "stable_baselines3.common.vec_env"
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
    return comes_from(env, _SB3)


def is_vec_normalize(wrapper: object) -> bool:
    """Whether `wrapper` is a Stable-Baselines3 `VecNormalize`."""
    return comes_from(wrapper, f"{_SB3}.vec_normalize")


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
    if factory := factory_of(env):
        env = call_factory(factory)
        if not is_vector(env):
            if not isinstance(env, gym.Env):
                raise TypeError(
                    "the factory must return a Gymnasium environment or a vector environment, got "
                    f"{env!r:.60}"
                )
            return EnvSource([env], factory)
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


def factory_of(env: AnyEnv) -> Callable[[], Any] | None:
    """What makes `env`, if it is an id or a function and no environment yet."""
    if isinstance(env, str):
        return partial(make_env, env, {})
    exists = not isinstance(env, type) and (isinstance(env, gym.Env) or is_vector(env))
    return env if callable(env) and not exists else None


def call_factory(factory: Callable[[], Any], paths: dict[str, AccessPath] | None = None) -> Any:
    """What `factory` makes, without its moving a generator or opening a monitor's file.

    `paths` lead from the factory to its generators, if it has been searched already.
    """
    own = restoring_generators(factory, find_generators(factory).paths if paths is None else paths)
    with ONE_AT_A_TIME, preserved(global_generators()), own, _monitors_without_files():
        return factory()


@contextmanager
def _monitors_without_files() -> Iterator[None]:
    """Keep a new Stable-Baselines3 `Monitor` or `VecMonitor` from opening its file.

    One function often makes both the training and the evaluation environment. Opening the file a
    second time would empty the training's log.
    """
    package = "stable_baselines3.common"
    with ExitStack() as undo:
        for name in (f"{package}.monitor", f"{package}.vec_env.vec_monitor"):
            if hasattr(module := sys.modules.get(name), "ResultsWriter"):
                undo.callback(setattr, module, "ResultsWriter", module.ResultsWriter)  # type: ignore[union-attr]
                module.ResultsWriter = lambda *_, **__: None  # type: ignore[union-attr]
        yield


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
        members = each.members if isinstance(each, EnvSource) else local_members(each)
        return {id(unwrapped(part)) for part in (each, *members)}

    return second is not None and bool(parts(first) & parts(second))


def inner_attribute(wrapper: object) -> str:
    """The attribute in which `wrapper` holds the next one, or "" if it is no wrapper."""
    if isinstance(wrapper, gym.Wrapper | VectorWrapper):
        return "env"
    return "venv" if is_vec_env(wrapper) and is_vec_env(vars(wrapper).get("venv")) else ""


def wrappers_and_env(env: Any) -> list[Any]:
    """The wrappers around any `env`, outermost first, and last what is inside them."""
    name = inner_attribute(env)
    return [env, *wrappers_and_env(getattr(env, name))] if name else [env]


def local_members(env: Any) -> list[gym.Env]:
    """The Gymnasium environments inside a vector `env`, if they are in this process."""
    members = None if isinstance(env, gym.Env) else vars(unwrapped(env)).get("envs")
    is_listed = isinstance(members, list) and all(isinstance(x, gym.Env) for x in members[:1])
    return members if is_listed else []  # type: ignore[return-value]


def ask_members(env: Any, method: str, *arguments: object) -> list[Any]:
    """What `method` gives for each Gymnasium environment inside a vector `env`, in any process."""
    base = wrappers_and_env(env)[-1]
    if isinstance(base, SyncVectorEnv | AsyncVectorEnv):
        return list(base.call(method, *arguments))
    has_members = comes_from(base, f"{_SB3}.dummy_vec_env", f"{_SB3}.subproc_vec_env")
    return base.env_method(method, *arguments) if has_members else []


def members_have(env: Any, name: str) -> bool:
    """Whether they all have this attribute. A worker crashes if it is asked for a missing one."""
    return all(ask_members(env, "has_wrapper_attr", name) or [False])


def member_wrapper_names(env: Any) -> list[str]:
    """The class names of the wrappers of the first of them, outermost first."""
    # A worker can send the text of an environment without the environment itself. It reads as
    # <Wrapper<Wrapper<Task<id>>>>, or with "Task instance" if there is no id.
    text = next(iter(ask_members(env, "__str__")), "")
    names = re.findall(r"<(\w+)(?=<)", text)
    return names if " instance>" in text else names[:-1]


def wrapper_attribute(env: Any, name: str) -> Any:
    """What a wrapper around any `env`, or else around its first member, holds as `name`; or None.

    A `VecNormalize` is passed over, as it is applied in another way than Gymnasium's normalizers.
    """
    *chain, base = wrappers_and_env(env)
    for wrapper in reversed(chain):
        if name in vars(wrapper) and not is_vec_normalize(wrapper):
            return vars(wrapper)[name]
    if members := local_members(base):
        return wrapper_attribute(members[0], name)
    return ask_members(base, "get_wrapper_attr", name)[0] if members_have(base, name) else None


def training_statistics(env: LiveEnv) -> dict[str, RunningMeanStd]:
    """A copy of what Gymnasium's normalizers in `env`, or in its first member, hold now."""
    env = unwrapped(env) if is_vec_env(env) else env
    found = {n: wrapper_attribute(env, n) for n in (OBSERVATION_STATISTICS, REWARD_STATISTICS)}
    return copy.deepcopy({name: each for name, each in found.items() if each is not None})


def vec_normalize_statistics(env: LiveEnv) -> dict[str, Any]:
    """A copy of what a `VecNormalize` in `env` holds of observations, under `VEC_NORMALIZE`."""
    normalizer = next(filter(is_vec_normalize, wrappers_and_env(env)), None)
    held = normalizer and vars(normalizer).get(OBSERVATION_STATISTICS)
    return {} if held is None else {VEC_NORMALIZE: copy.deepcopy(held)}
