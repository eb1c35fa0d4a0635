"""Rearranging an environment's wrappers for an evaluation, in a way that can be undone.

Wrappers that keep records are bypassed, running statistics are frozen, and a `ScoreKeeper` is put
beneath the wrappers that change rewards or episodes for the learner's sake.
"""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, SupportsFloat, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.wrappers.utils import RunningMeanStd

from rlci.core.layers import layers
from rlci.core.notes import WARNING, Note
from rlci.core.types import Action, Observation
from rlci.evaluation.generator_search import find_generators
from rlci.evaluation.policies.actions import one_number
from rlci.evaluation.policies.snapshot import PolicySnapshot

#: The attributes in which `NormalizeObservation` and `NormalizeReward` keep their statistics.
OBSERVATION_STATISTICS, REWARD_STATISTICS = "obs_rms", "return_rms"
#: Running means and variances, under those two names.
NormalizerStatistics: TypeAlias = Mapping[str, RunningMeanStd]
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
_MONITORS = {"stable_baselines3.Monitor", "gymnasium.RecordEpisodeStatistics"}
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


def rearrange(env: gym.Env, statistics: NormalizerStatistics, undo: ExitStack) -> gym.Env:
    """The outermost layer of `env` as an evaluation runs it. Closing `undo` restores `env`.

    Args:
        env: An environment, which may have been rearranged before.
        statistics: What its normalizers use in place of their own statistics.
        undo: Takes a callback for each change.
    """

    def change(layer: object, name: str, value: object) -> None:
        undo.callback(setattr, layer, name, getattr(layer, name))
        setattr(layer, name, value)

    chain = layers(env)
    for layer in chain:
        # A wrapper without spaces of its own takes those of the next, which may be bypassed.
        change(layer, "_observation_space", layer.observation_space)
        change(layer, "_action_space", layer.action_space)
    outside = _outside_the_task(chain)
    has_monitor = any(map(_is_monitor, chain))
    inner, has_keeper = chain[-1].env if chain else env, False
    for position, layer in reversed(list(enumerate(chain))):
        if is_bypassed(layer):
            continue
        if position < outside and not has_keeper:
            inner, has_keeper = ScoreKeeper(inner, has_monitor), True
        change(layer, "env", inner)
        # A wrapper keeps the first spec that it builds, which must describe the user's chain.
        change(layer, "_cached_spec", layer._cached_spec)
        if hasattr(type(layer), "update_running_mean"):
            change(layer, "update_running_mean", False)
        for name in statistics.keys() & vars(layer).keys():
            change(layer, name, statistics[name])
        inner = layer
    return inner


@contextmanager
def wrappers_borrowed(envs: Sequence[gym.Env], user_code: object) -> Iterator[None]:
    """Have the wrappers of `envs` work on copies of what they hold, such as running statistics.

    What the task itself or the policy's `user_code` also holds is not copied, as they must go on
    seeing the same object. A wrapper that ends an episode at a lost life must go on knowing where
    the game beneath it is, and those that are bypassed do not change.
    """
    with ExitStack() as undo:
        for env in envs:
            chain = [w for w in layers(env) if not (is_bypassed(w) or LIFE_FLAG in vars(w))]
            held_elsewhere = find_generators((env.unwrapped, user_code), chain).visited.values()
            held = [vars(each) for each in chain]
            parts = find_generators(held, [*layers(env), env.unwrapped]).visited.values()
            huge = [p for p in parts if isinstance(p, np.ndarray) and p.nbytes > _MAX_COPIED_BYTES]
            shared = [*held_elsewhere, *huge]
            taken = PolicySnapshot(held, (), copies_large_arrays=True, shared=shared)
            copies = held if taken.has_separated_views else taken.value
            for layer, attributes in zip(chain, copies, strict=True):
                undo.callback(setattr, layer, "__dict__", vars(layer))
                layer.__dict__ = attributes
        yield


def wrappers_outside_the_task(env: gym.Env) -> list[str]:
    """The names of the wrappers that most likely change the learner's rewards but not the score."""
    chain = layers(env)
    outside = [each for each in chain[: _outside_the_task(chain)] if not is_bypassed(each)]
    likely = [
        each for each in outside if isinstance(each, gym.RewardWrapper) or is_training_aid(each)
    ]
    return [type(each).__name__ for each in likely or outside]


def normalizer_statistics(env: gym.Env | gym.vector.VectorEnv) -> dict[str, RunningMeanStd]:
    """The statistics that Gymnasium's normalizers around `env` hold. They are not copied."""
    found: dict[str, RunningMeanStd] = {}
    while isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        names = vars(env).keys() & {OBSERVATION_STATISTICS, REWARD_STATISTICS}
        found |= {name: getattr(env, name) for name in names}
        env = env.env
    return found


def is_untrained(env: gym.Env | gym.vector.VectorEnv, name: str) -> bool:
    """Whether `env` has a normalizer whose statistics of this `name` have seen next to nothing."""
    statistics = normalizer_statistics(env).get(name)
    return getattr(statistics, "count", MIN_NORMALIZER_COUNT) < MIN_NORMALIZER_COUNT


def wrapper_findings(env: gym.Env) -> list[Note]:
    """Reasons to think that the wrappers of a rearranged `env` give the wrong episode return."""
    findings = []
    if is_untrained(env, OBSERVATION_STATISTICS):
        findings.append(UNTRAINED_OBSERVATIONS)
    if any(vars(layer).get("terminal_on_life_loss") for layer in layers(env)):
        findings.append(
            Note(
                "AtariPreprocessing ends the game at the first lost life, so the episode return "
                "is not the game's score.",
                WARNING,
                "Evaluate with terminal_on_life_loss=False.",
            )
        )
    return findings


@contextmanager
def monitors_without_files() -> Iterator[None]:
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


def _outside_the_task(chain: list[gym.Wrapper]) -> int:
    """How many of the outermost wrappers lie outside a monitor, or at or outside a training aid."""
    monitor = next((n for n, layer in enumerate(chain) if _is_monitor(layer)), 0)
    return max([monitor, *(n + 1 for n, layer in enumerate(chain) if is_training_aid(layer))])


def is_training_aid(layer: object) -> bool:
    """Whether `layer` changes rewards or episodes only to make learning easier."""
    return any(name.partition(".")[2] in _TRAINING_AIDS for name in _class_names(layer))


def changes_only_learning(chain: list[Any], position: int) -> bool:
    """Whether the episode return is the same without the wrapper at this `position` of `chain`."""
    layer = chain[position]
    changes_rewards = isinstance(layer, gym.RewardWrapper | gym.vector.VectorRewardWrapper)
    is_outside = position < _outside_the_task(chain)
    return is_training_aid(layer) or (
        is_outside and (changes_rewards or layer == "TransformReward")
    )


def is_bypassed(layer: object) -> bool:
    """Whether `layer` is taken out of the chain during an evaluation."""
    return _is_monitor(layer) or bool(_class_names(layer) & _BYSTANDERS)


def _is_monitor(layer: object) -> bool:
    return isinstance(layer, ScoreKeeper) or bool(_class_names(layer) & _MONITORS)


def _class_names(layer: object) -> set[str]:
    if isinstance(layer, str):  # Of a wrapper in another process, only the name is known.
        return {f"{package}.{layer}" for package in ("gymnasium", "rlci", "stable_baselines3")}
    return {f"{base.__module__.partition('.')[0]}.{base.__name__}" for base in type(layer).__mro__}
