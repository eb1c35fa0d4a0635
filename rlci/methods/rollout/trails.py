"""Recording single episodes, and going along them again."""

from copy import deepcopy
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from rlci.core.types import Action, Observation
from rlci.methods.rollout.arena import Arena
from rlci.methods.rollout.generators import Key, preserved, reseed, seed_of
from rlci.methods.rollout.instance import Instance
from rlci.methods.rollout.probe import Place, Probe, digest, plain

ALONE = np.zeros(1, int)
_STRAY_CHANCE = 0.5

#: All that a step shows: the observation's digest, the reward, and whether the episode ended.
Sight = tuple[int, float, bool]


class Trail(NamedTuple):
    """The actions of an episode, what its start and each step showed, and its observations."""

    actions: list[Action]
    sights: list[Sight]
    observations: list[Observation]


@dataclass(frozen=True)
class Landmark:
    """A place that has been visited, and what shows that a later visit came to the same.

    Attributes:
        observation, mask: What the environment shows there.
        digests: Those of the observations from the start to there.
        history: The observations and masks on the way, for a policy that remembers.
        needs_luck: Whether it is reached by trying fresh seeds until they show the same.
    """

    place: Place
    observation: Observation
    mask: np.ndarray | None = None
    digests: tuple[int, ...] = ()
    history: list[tuple[Observation, np.ndarray | None]] = field(default_factory=list)
    needs_luck: bool = False


def sight(instance: Instance, reward: float = 0.0) -> Sight:
    """What `instance` shows after a step that paid `reward`."""
    return digest(instance.observation), reward, bool(instance.has_ended)


def record(arena: Arena, steps: int, key: Key, shields: bool, strays: bool = False) -> Trail:
    """Let the policy act in the first environment, from where that is, for at most `steps`.

    With `shields`, the policy's draws do not move the generators that the environment draws from,
    so that the actions alone lead along the same trail. With `strays`, some discrete actions are
    random, as targets also take actions that the policy never would.
    """
    instance, chooser = arena.first, np.random.default_rng(seed_of(key))
    trail = Trail([], [sight(instance)], [])
    arena.begin([key])
    while len(trail.actions) < steps and not instance.has_ended:
        observation = deepcopy(instance.observation)
        held = instance.shared | instance.generators() if shields else {}
        with preserved(held):
            reseed(held, (*key, len(trail.actions)))
            action = arena.act(ALONE, [instance]).actions[0]
        is_stray = strays and chooser.random() < _STRAY_CHANCE
        action = _stray(instance, chooser, action) if is_stray else action
        try:
            shown = sight(instance, instance.step(deepcopy(action)))
        except Exception:
            if is_stray:  # an illegal action that no mask told of
                break
            raise
        trail.observations.append(observation)
        trail.actions.append(plain(action))
        trail.sights.append(shown)
    return trail


def _stray(instance: Instance, chooser: np.random.Generator, own: Action) -> Action:
    space, mask = instance.env.action_space, instance.mask()
    if not isinstance(space, Discrete):
        return own
    is_masked = mask is not None and mask.size == space.n and mask.any()
    return int(space.start + chooser.choice(np.flatnonzero(mask) if is_masked else space.n))  # type: ignore[arg-type]


def retraces(instance: Instance, trail: Trail) -> bool:
    """Whether the actions of `trail` show the same again, from where `instance` is."""
    return sight(instance) == trail.sights[0] and all(
        sight(instance, instance.step(plain(action))) == seen
        for action, seen in zip(trail.actions, trail.sights[1:], strict=True)
    )


def locate(instance: Instance, probe: Probe, keeps_history: bool) -> Landmark | None:
    """Visit `probe`; None if the episode ends on the way."""
    instance.reset(probe.seed)
    digests, history = [digest(instance.observation)], []
    for action in probe.actions:
        if keeps_history:
            history.append((deepcopy(instance.observation), instance.mask()))
        instance.step(plain(action))
        if instance.has_ended:
            return None
        digests.append(digest(instance.observation))
    return Landmark(probe, deepcopy(instance.observation), instance.mask(), tuple(digests), history)


def revisit(instance: Instance, landmark: Landmark) -> bool:
    """Replay a probe, and say whether that led to where it did before."""
    instance.reset(landmark.place.seed)
    for action in landmark.place.actions:
        instance.step(plain(action))
        if instance.has_ended:
            return False
    return digest(instance.observation) == landmark.digests[-1]


def chance_upon(instance: Instance, landmark: Landmark, key: Key) -> bool:
    """Try a probe's actions on a fresh seed, and say whether all observations were the same."""
    instance.reset(seed_of(key))
    for action, wanted in zip(landmark.place.actions, landmark.digests, strict=False):
        if digest(instance.observation) != wanted:
            return False
        instance.step(plain(action))
        if instance.has_ended:
            return False
    return digest(instance.observation) == landmark.digests[-1]
