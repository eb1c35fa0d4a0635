"""Comparing an evaluation's environment with training's, and standing in for its normalizers.

A wrapper that only training has makes the result `unverified`, unless it is known to only record,
or to leave the episode return as it is, or is applied here with its own settings.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.spaces import flatdim
from gymnasium.vector import VectorWrapper

from rlci.core.arrays import as_array
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.types import Observation
from rlci.evaluation.policies.actions import Batch, like, stack, unstack
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper, Slots
from rlci.evaluation.simulators.sources import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    LiveEnv,
    is_vec_env,
    is_vector,
    local_members,
    member_wrapper_names,
    single_spaces,
    training_statistics,
    unwrapped,
)
from rlci.evaluation.simulators.wrapper_chain import changes_only_learning, is_bypassed

#: The observation space and the action space of one environment.
Spaces: TypeAlias = tuple[gym.Space, gym.Space]
#: A wrapper, or only its class name if it is in another process or around a VecEnv.
WrapperOrName: TypeAlias = Any

WRAP_AS_IN_TRAINING = "Wrap the evaluation's environment as in training."
#: The names under which Gymnasium's normalizers go, and what they add to a variance by default.
_NORMALIZERS = {
    OBSERVATION_STATISTICS: "NormalizeObservation",
    REWARD_STATISTICS: "NormalizeReward",
}
_EPSILON = 1e-8
#: An evaluation is often given another seed or time limit on purpose.
_FREE_SETTINGS = {"seed", "max_episode_steps"}
_FIRST_NORMALIZER = Note(
    "Each training environment has its own observation normalizer, and the episodes used the first "
    "one's. The policy may do otherwise under the others.",
    SCOPE,
)


def as_in_training(
    policy: Policy, env: LiveEnv, trained_in: LiveEnv | None, is_training: bool
) -> Policy:
    """`policy`, made fit to be evaluated in `env`, with a finding for what cannot be made to fit.

    Args:
        policy: The policy.
        env: The evaluation's environment.
        trained_in: The environment of training, if it is known.
        is_training: Whether training is still going on.

    Raises:
        ValueError: If the spaces have different sizes, so that the policy cannot serve both.
    """
    if trained_in is None or trained_in is env or _has_ended(trained_in):
        return policy
    trained, statistics = wrappers_of(trained_in), training_statistics(trained_in)
    missing = statistics.keys() - training_statistics(env).keys()
    absent = absent_wrappers(trained, env)
    if missing:
        policy = Normalized(policy, {name: statistics[name] for name in missing}, trained_in)
        # A transform that `env` has as well would come before the normalizer, and be done twice.
        doubled = {at: _name(trained[at]) for at in policy.transforms if at not in absent}
        absent = {at: name for at, name in absent.items() if at not in policy.stands_in_for}
        absent |= {at: f"NormalizeObservation beneath {name}" for at, name in doubled.items()}
    if len(local_members(trained_in)) > 1 and (is_training or OBSERVATION_STATISTICS in missing):
        is_in_members = OBSERVATION_STATISTICS in training_statistics(local_members(trained_in)[0])
        policy.notes += (_FIRST_NORMALIZER,) if is_in_members else ()

    names = " and ".join(sorted(set(absent.values())))
    findings = [f"The episodes ran without training's {names}."] if absent else []
    for_learning = [at for at in absent if changes_only_learning(trained, at)]
    if for_learning and policy.has_values:
        policy.has_values = False
        findings.append("The learner's values are for other rewards, and are left out.")
    others = _other_spaces(trained_in, single_spaces(env), OBSERVATION_STATISTICS in statistics)
    if others or len(for_learning) < len(absent):
        consequence = "The policy may see, do or earn other things here than in training."
        finding = " ".join([*findings, *others, consequence])
        policy.findings += (Note(finding, WARNING, WRAP_AS_IN_TRAINING),)
    elif findings:
        policy.notes += (Note(" ".join(findings), SCOPE),)
    return policy


def wrappers_of(env: LiveEnv) -> list[WrapperOrName]:
    """The wrappers of `env`, outermost first, down to those of its first member.

    Those of a VecEnv are left out if rollouts repeat their work.
    """
    if isinstance(env, gym.Wrapper | VectorWrapper):
        return [env, *wrappers_of(env.env)]
    around = []
    if is_vec_env(env):
        from rlci.evaluation.policies.sb3_pipeline import unknown_vec_wrappers

        around = unknown_vec_wrappers(env)  # type: ignore[arg-type]
    members = local_members(env)
    return around + (wrappers_of(members[0]) if members else member_wrapper_names(env))


def absent_wrappers(trained: Sequence[WrapperOrName], env: LiveEnv) -> dict[int, str]:
    """Those of the `trained` wrappers that do more than record, and that `env` does not have.

    The result maps their positions to their names. One that `env` has with other settings is named
    with those.
    """
    present, absent = wrappers_of(env)[::-1], {}
    for position, wrapper in reversed(list(enumerate(trained))):
        # A vector simulator keeps the time by its own code.
        if is_bypassed(wrapper) or (_name(wrapper) == "TimeLimit" and is_vector(env)):
            continue
        alike = [each for each in present if _name(each) == _name(wrapper)]
        differences = [_other_settings(wrapper, each) for each in alike]
        if "" in differences:
            present.remove(alike[differences.index("")])
        else:
            absent[position] = _name(wrapper) + (f"({differences[0]})" if alike else "")
    return absent


def _name(wrapper: WrapperOrName) -> str:
    return wrapper if isinstance(wrapper, str) else type(wrapper).__name__


def _has_ended(env: LiveEnv) -> bool:
    """Whether `env` had worker processes, which can no longer be asked."""
    return not all(each.is_alive() for each in vars(unwrapped(env)).get("processes", ()))


def _other_settings(wrapper: WrapperOrName, other: WrapperOrName) -> str:
    """The numeric arguments of `wrapper` that differ from those of `other`, as in a call."""
    ours, theirs = _settings(wrapper), _settings(other)
    names = sorted((ours.keys() & theirs.keys()) - _FREE_SETTINGS)
    return ", ".join(f"{n}={ours[n]}" for n in names if not np.all(ours[n] == theirs[n]))


def _settings(wrapper: WrapperOrName) -> dict[str, Any]:
    if isinstance(wrapper, str):
        return {}
    # Gymnasium's wrappers record their arguments. Most others keep them under their names.
    held = vars(wrapper)
    names = inspect.signature(type(wrapper).__init__).parameters
    found = {name: held.get(name, held.get(f"_{name}")) for name in names}
    found |= held.get("_saved_kwargs", {})
    return {k: v for k, v in found.items() if isinstance(v, Real) and not isinstance(v, bool)}


def _other_spaces(trained_in: LiveEnv, spaces: Spaces, is_normalized: bool) -> list[str]:
    """How `spaces` differ from training's, which shows wrappers and tasks that differ."""
    trained = single_spaces(unwrapped(trained_in) if is_vec_env(trained_in) else trained_in)
    findings = []
    for name, theirs, ours in zip(("observations", "actions"), trained, spaces, strict=True):
        finding = f"The {name} are {theirs!s:.80} in training, but {ours!s:.80} here."
        has_sizes = theirs.is_np_flattenable and ours.is_np_flattenable
        if has_sizes and flatdim(theirs) != flatdim(ours):
            if is_vec_env(trained_in):  # The model takes them, so they are stacked or extracted.
                continue
            raise ValueError(f"{finding} {WRAP_AS_IN_TRAINING}")
        # A normalizer changes the bounds too, and a VecEnv may move an image's channels.
        is_explained = name == "observations" and is_normalized
        is_explained |= is_vec_env(trained_in) and theirs.shape != ours.shape
        if theirs != ours and not is_explained:
            findings.append(finding)
    return findings


class Normalized(PolicyWrapper):
    """Stands in for normalizers that the training environment has and the evaluation's lacks.

    The policy sees normalized observations, and its values are scaled back to raw rewards.

    Args:
        inner: The policy.
        statistics: Those of the normalizers that are missing.
        training_env: The environment that has them.

    Attributes:
        stands_in_for: The positions, among `wrappers_of(training_env)`, of the normalizers and of
            the transforms that follow them, such as clipping.
        transforms: What those do to a batch of observations, by position.
    """

    def __init__(self, inner: Policy, statistics: dict[str, Any], training_env: LiveEnv) -> None:
        super().__init__(inner)
        self._statistics, self.scales_rewards = statistics, REWARD_STATISTICS in statistics
        self._epsilons = dict.fromkeys(statistics, _EPSILON)
        self.transforms: dict[int, Callable[[Batch], Batch]] = {}
        self.stands_in_for, passed = set(), set[str]()
        for position, wrapper in reversed(list(enumerate(wrappers_of(training_env)))):
            held = vars(wrapper) if not isinstance(wrapper, str) else {}
            if names := {n for n in statistics if n in held or wrapper == _NORMALIZERS[n]}:
                passed |= names
                self._epsilons |= dict.fromkeys(names, _epsilon(wrapper, training_env))
            elif OBSERVATION_STATISTICS in passed and (transform := _batch_transform(wrapper)):
                self.transforms[position] = transform
            elif not (REWARD_STATISTICS in passed and _name(wrapper) == "TransformReward"):
                continue
            self.stands_in_for.add(position)
        self.notes += ("The training environment's normalizer statistics were applied.",)

    def refresh(self, statistics: Mapping[str, Any]) -> None:
        """Take over the present `statistics`."""
        self._statistics = {n: statistics.get(n, held) for n, held in self._statistics.items()}
        super().refresh(statistics)

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """Act on normalized observations."""
        if OBSERVATION_STATISTICS in self._statistics and slots is None:
            observations = like(self._normalize(observations), observations)
        elif OBSERVATION_STATISTICS in self._statistics:
            observations = unstack(self._normalize(stack(observations)))
        actions, bonuses, inputs = self.inner.act(slots, observations, masks)
        bonuses = None if bonuses is None else bonuses * self._deviation(REWARD_STATISTICS)
        return Decision(actions, bonuses, observations if inputs is None else inputs)

    def values(self, inputs: Batch, actions: Batch) -> np.ndarray:
        """The inner policy's values, in units of raw rewards."""
        return self.inner.values(inputs, actions) * self._deviation(REWARD_STATISTICS)

    def _normalize(self, batch: Batch) -> Batch:
        mean = self._statistics[OBSERVATION_STATISTICS].mean
        batch = np.float32((as_array(batch) - mean) / self._deviation(OBSERVATION_STATISTICS))
        for transform in self.transforms.values():
            batch = transform(batch)
        return batch

    def _deviation(self, name: str) -> Any:
        if name not in self._statistics:
            return 1.0
        return np.sqrt(self._statistics[name].var + self._epsilons[name])


def _epsilon(normalizer: WrapperOrName, env: LiveEnv) -> float:
    if not isinstance(normalizer, str):
        return getattr(normalizer, "epsilon", _EPSILON)
    return unwrapped(env).get_attr("epsilon")[0]


def _batch_transform(wrapper: WrapperOrName) -> Callable[[Batch], Batch] | None:
    if isinstance(wrapper, gym.wrappers.TransformObservation):
        return partial(_row_by_row, wrapper.func)
    return wrapper.func if isinstance(wrapper, gym.wrappers.vector.TransformObservation) else None


def _row_by_row(function: Callable[[Observation], Observation], batch: Batch) -> Batch:
    return stack([function(row) for row in unstack(batch)])
