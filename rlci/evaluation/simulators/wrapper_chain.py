"""Rearranging an environment's wrappers for an evaluation, in a way that can be undone.

Wrappers that keep records are bypassed, running statistics are frozen, and the task's own rewards
are read beneath the wrappers that change rewards or episodes for the learner's sake.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from rlci.core.gym_wrappers import gym_wrappers
from rlci.core.notes import WARNING, Note
from rlci.core.types import Action, Observation
from rlci.evaluation.generator_search import find_generators
from rlci.evaluation.policies.actions import one_number
from rlci.evaluation.policies.snapshot import PolicySnapshot
from rlci.evaluation.simulators.sources import (
    NormalizerStatistics,
    inner_attribute,
    is_vector,
    member_wrapper_names,
    wrappers_and_env,
)

#: The attribute in which `EpisodicLifeEnv` notes that its next reset is to begin a new game.
LIFE_FLAG = "was_real_done"
#: A normalizer that has seen fewer observations cannot be the one that a policy was trained with.
MIN_NORMALIZER_COUNT = 100
#: A larger array in a wrapper, such as a data set, is used as it is and not copied.
_MAX_COPIED_BYTES = 2**26
UNTRAINED_OBSERVATIONS = Note(
    "The environment's NormalizeObservation has untrained statistics, so the policy does not see "
    "observations as it did in training.",
    WARNING,
    "Evaluate on copy.deepcopy(training_env), or copy the training environment's obs_rms into this "
    "one.",
)

# Wrappers are known by their package and class name, so that no package need be imported.
#: They report each episode's return in `info["episode"]`, which evaluation loops read.
_MONITORS = {
    "gymnasium.RecordEpisodeStatistics",
    "stable_baselines3.Monitor",
    "stable_baselines3.VecMonitor",
}
#: They record, display or check steps, or reset when an episode ends, which rollouts do themselves.
_BYSTANDERS = {
    "gymnasium.Autoreset",
    "gymnasium.DictInfoToList",
    "gymnasium.HumanRendering",
    "gymnasium.OrderEnforcing",
    "gymnasium.PassiveEnvChecker",
    "gymnasium.RecordVideo",
    "gymnasium.RenderCollection",
    "minari.DataCollector",
    "rlci.CIWrapper",
    "rlci.VectorCIWrapper",
    "stable_baselines3.VecVideoRecorder",
}
#: They make learning easier and are no part of the task. Many libraries have a copy of the last
#: two, so the package is not compared.
_TRAINING_AIDS = {"NormalizeReward", "ClipReward", "ClipRewardEnv", "EpisodicLifeEnv"}


class ScoreKeeper(gym.Wrapper):
    """Adds up the rewards of an episode as the task itself gives them.

    Attributes:
        score: The sum of the rewards since the last reset.
        final_score: That sum when an episode first ended or was reset, since this was set to None.
        replaces_monitor: Whether it writes `info["episode"]`, which outer wrappers may expect.
        gives_up: Whether to report that the episode has terminated, although it has not.
    """

    def __init__(self, env: gym.Env, replaces_monitor: bool) -> None:
        super().__init__(env)
        self.replaces_monitor, self.gives_up = replaces_monitor, False
        self.score, self._length = 0.0, 0
        self.final_score: float | None = None

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The inner environment's, without this wrapper."""
        return self.env.spec

    def reset(self, **keywords: Any) -> tuple[Observation, dict[str, Any]]:
        """Begin a new sum."""
        if self.final_score is None:
            self.final_score = self.score
        self.score, self._length = 0.0, 0
        return self.env.reset(**keywords)

    def step(self, action: Action) -> tuple[Observation, SupportsFloat, bool, bool, dict[str, Any]]:
        """Add the reward."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.score += reward if type(reward) is float else one_number("a reward", reward)
        self._length += 1
        terminated = terminated or self.gives_up
        if terminated or truncated:
            if self.final_score is None:
                self.final_score = self.score
            if self.replaces_monitor:
                info = {**info, "episode": {"r": self.score, "l": self._length, "t": 0.0}}
        return observation, reward, terminated, truncated, info


def change(undo: ExitStack, wrapper: object, name: str, value: object) -> None:
    """Set an attribute of `wrapper` until `undo` is closed."""
    undo.callback(setattr, wrapper, name, getattr(wrapper, name))
    setattr(wrapper, name, value)


def relink(env: Any, read_score: Callable[[Any], Any], undo: ExitStack) -> Any:
    """The outermost wrapper of any `env`, once the wrappers that only record are taken out.

    `read_score` wraps the wrapper that gives the task's own rewards, if others lie outside it.
    """
    *chain, inner = wrappers_and_env(env)
    outside = _outside_the_task(chain)
    for position, wrapper in reversed(list(enumerate(chain))):
        if not is_bypassed(wrapper):
            if position < outside:
                inner, outside = read_score(inner), 0
            change(undo, wrapper, inner_attribute(wrapper), inner)
            inner = wrapper
    return inner


def rearrange(env: gym.Env, statistics: NormalizerStatistics, undo: ExitStack) -> gym.Env:
    """The outermost wrapper of a single `env` as an evaluation runs it, until `undo` is closed.

    Its normalizers use `statistics` in place of their own. It may have been rearranged before.
    """
    chain = gym_wrappers(env)
    for wrapper in chain:
        # A wrapper without spaces of its own takes those of the next, which may be bypassed.
        change(undo, wrapper, "_observation_space", wrapper.observation_space)
        change(undo, wrapper, "_action_space", wrapper.action_space)
        # A wrapper keeps the first spec that it builds, which must describe the user's chain.
        change(undo, wrapper, "_cached_spec", wrapper._cached_spec)
        if hasattr(type(wrapper), "update_running_mean"):
            change(undo, wrapper, "update_running_mean", False)
        for name in statistics.keys() & vars(wrapper).keys():
            change(undo, wrapper, name, statistics[name])
    return relink(env, lambda inner: ScoreKeeper(inner, any(map(is_monitor, chain))), undo)


@contextmanager
def wrappers_borrowed(envs: Sequence[gym.Env], user_code: object) -> Iterator[None]:
    """Have the wrappers of `envs` work on copies of what they hold, such as running statistics.

    What the task itself or the policy's `user_code` also holds is not copied, as they must go on
    seeing the same object. A wrapper that ends an episode at a lost life must go on knowing where
    the game beneath it is, and those that are bypassed do not change.
    """
    with ExitStack() as undo:
        for env in envs:
            chain = [w for w in gym_wrappers(env) if not (is_bypassed(w) or LIFE_FLAG in vars(w))]
            held_elsewhere = find_generators((env.unwrapped, user_code), chain).visited.values()
            held = [vars(each) for each in chain]
            parts = find_generators(held, [*gym_wrappers(env), env.unwrapped]).visited.values()
            huge = [p for p in parts if isinstance(p, np.ndarray) and p.nbytes > _MAX_COPIED_BYTES]
            shared = [*held_elsewhere, *huge]
            taken = PolicySnapshot(held, (), copies_large_arrays=True, shared=shared)
            copies = held if taken.has_lost_aliasing else taken.value
            for wrapper, attributes in zip(chain, copies, strict=True):
                undo.callback(setattr, wrapper, "__dict__", vars(wrapper))
                wrapper.__dict__ = attributes
        yield


def reward_wrappers(env: Any) -> list[str]:
    """The names of the wrappers that most likely change the learner's rewards but not the score."""
    chain = wrappers_and_env(env)[:-1]
    outside = [n for n in range(_outside_the_task(chain)) if not is_bypassed(chain[n])]
    likely = [n for n in outside if changes_only_learning(chain, n)]
    names = [type(chain[n]).__name__ for n in likely or outside]
    return names + list(filter(is_training_aid, member_wrapper_names(env)))


def is_untrained(env: Any, name: str) -> bool:
    """Whether a wrapper around `env` has statistics of this `name` that have seen too little."""
    held = (vars(wrapper).get(name) for wrapper in wrappers_and_env(env)[:-1])
    return any(getattr(each, "count", MIN_NORMALIZER_COUNT) < MIN_NORMALIZER_COUNT for each in held)


def _outside_the_task(chain: list[gym.Wrapper]) -> int:
    """How many of the outermost wrappers lie outside a monitor, or at or outside a training aid."""
    # Scripts for EnvPool and the like bring a RecordEpisodeStatistics of their own.
    named = [type(each).__name__ if is_vector(each) else each for each in chain]
    monitor = next((n for n, wrapper in enumerate(named) if is_monitor(wrapper)), 0)
    return max([monitor, *(n + 1 for n, wrapper in enumerate(chain) if is_training_aid(wrapper))])


def is_training_aid(wrapper: object) -> bool:
    """Whether `wrapper` changes rewards or episodes only to make learning easier."""
    return any(name.partition(".")[2] in _TRAINING_AIDS for name in _class_names(wrapper))


def changes_only_learning(chain: list[Any], position: int) -> bool:
    """Whether the episode return is the same without the wrapper at this `position` of `chain`."""
    wrapper = chain[position]
    changes_rewards = isinstance(wrapper, gym.RewardWrapper | gym.vector.VectorRewardWrapper)
    is_outside = position < _outside_the_task(chain)
    return is_training_aid(wrapper) or (
        is_outside and (changes_rewards or wrapper == "TransformReward")
    )


def is_bypassed(wrapper: object) -> bool:
    """Whether `wrapper` is taken out of the chain during an evaluation."""
    return is_monitor(wrapper) or bool(_class_names(wrapper) & _BYSTANDERS)


def is_monitor(wrapper: object) -> bool:
    """Whether `wrapper` reports each episode's return."""
    return isinstance(wrapper, ScoreKeeper) or bool(_class_names(wrapper) & _MONITORS)


def _class_names(wrapper: object) -> set[str]:
    if isinstance(wrapper, str):  # Of a wrapper in another process, only the name is known.
        return {f"{package}.{wrapper}" for package in ("gymnasium", "rlci", "stable_baselines3")}
    return {
        f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in type(wrapper).__mro__
    }
