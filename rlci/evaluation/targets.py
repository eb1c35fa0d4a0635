"""Reading users' targets, choosing default ones, and finding the way to each."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import gymnasium as gym
import numpy as np

from rlci.core.spaces import FiniteSpace
from rlci.core.targets import split_names
from rlci.core.types import Action, Observation
from rlci.envs.masks import as_mask
from rlci.evaluation.policies import as_action
from rlci.methods.rollout.agenda import Agenda
from rlci.methods.rollout.arena import Arena
from rlci.methods.rollout.audit import Audit, depth_limit, walk
from rlci.methods.rollout.generators import Key, seed_of
from rlci.methods.rollout.probe import Place, Probe, digest, plain, same
from rlci.methods.rollout.trails import Landmark, chance_upon, locate, sight

#: `(place, action)`; with None for the action, or as a bare `Probe`, the policy's own is taken.
RolloutTarget: TypeAlias = tuple[Place, Action] | Probe
RolloutTargets: TypeAlias = Iterable[RolloutTarget] | Mapping[str, RolloutTarget] | None

#: With at most this many actions, each is a target at every default probe.
MAX_ACTIONS = 8
_MAX_TRAILS = 16
#: Fresh seeds reach a place often enough if this many of so many do.
_HITS, _TRIES = 9, 30
_RESTORE_TRIALS = 8
_OUT_OF_REACH = (
    "Fresh seeds too seldom show the observations of a probe with as_seen=True; give it fewer "
    "actions, or pass restore=."
)


def parse_targets(
    targets: RolloutTargets, space: gym.Space, can_restore: bool
) -> tuple[list[tuple[Place, Action]], tuple[str, ...] | None]:
    """Each target's place and action, and their names if they have any."""
    items, names = split_names(targets)  # type: ignore[arg-type]
    parsed = []
    for number, item in enumerate(items):
        item = (item, None) if isinstance(item, Probe) else item
        if not isinstance(item, tuple | list) or len(item) != 2:
            raise ValueError(
                f"target {number} must be (probe, action), or a probe for the policy's own action; "
                f"got {item!r:.60} (put even a single target in a list)"
            )
        place, action = item
        if not isinstance(place, Probe) and not can_restore:
            raise ValueError(
                f"target {number} has a raw observation, which an environment cannot be put back "
                "to; give rlci.Probe(seed, actions), or pass restore=, a function of "
                "(env, observation) that sets the state"
            )
        try:
            if isinstance(place, Probe):
                place = replace(place, actions=[as_action(space, each) for each in place.actions])
            action = None if action is None else plain(as_action(space, action))
        except ValueError as error:
            raise ValueError(f"target {number}: the action {error}") from None
        parsed.append((place if isinstance(place, Probe) else plain(place), action))
    return parsed, names


@dataclass
class Atlas:
    """The places of an evaluation, and how to reach them. Build it within a session.

    Attributes:
        doubts: For each place, why its rollouts can give no interval, if so.
        targets: As for an `Agenda`.
    """

    arena: Arena
    audit: Audit
    key: Key
    landmarks: list[Landmark] = field(default_factory=list)
    doubts: list[str | None] = field(default_factory=list)
    targets: list[tuple[int, Action]] = field(default_factory=list)

    def agenda(self) -> Agenda:
        """What a result keeps of it."""
        actions = FiniteSpace.of(self.arena.first.env.action_space)
        masks = [
            None if each.mask is None or actions is None else as_mask(each.mask, actions)
            for each in self.landmarks
        ]
        return Agenda(
            [each.place for each in self.landmarks],
            [plain(each.observation) for each in self.landmarks],
            [mask if mask is not None and mask.any() else None for mask in masks],
            list(self.targets),
            actions,
        )

    def names(self) -> tuple[str, ...]:
        """A name for each target."""
        names: list[str] = []
        for number, action in self.targets:
            shown = np.round(action, 2).tolist() if isinstance(action, np.ndarray) else action
            if isinstance(shown, list):
                shown = " ".join(f"{part:g}" for part in np.ravel(shown))
            name = f"probe {number}"
            if action is not None and len(str(shown)) <= 20:
                name += f", action {shown}"
            names.append(f"{name} (target {len(names)})" if name in names else name)
        return tuple(names)

    def copied(self) -> "Atlas":
        """One to which places can be added without changing this."""
        lists = {name: list(getattr(self, name)) for name in ("landmarks", "doubts", "targets")}
        return replace(self, **lists)  # type: ignore[arg-type]

    def add(self, place: Place, action: Action) -> None:
        """Add a target, and its place if that is new."""
        self.targets.append((self.number_of(place), action))

    def number_of(self, place: Place) -> int:
        """The number of `place`, which is found first if it is new."""
        for number, each in enumerate(self.landmarks):
            if same(each.place, place):
                return number
        if not isinstance(place, Probe):
            self._keep(self._restored(place), None)
        elif (landmark := self._locate(place)) is not None:
            doubt = self.audit.hidden_draw
            if landmark.needs_luck:
                lost = self.audit.lost_control or _OUT_OF_REACH
                doubt = None if self._is_within_reach(landmark) else lost
            self._keep(landmark, doubt)
        elif not self.audit.replays:
            self._keep(Landmark(place, None, needs_luck=True), self.audit.lost_control)
        else:
            raise ValueError(f"the episode ends on the way to {place}; give it fewer actions")
        return len(self.landmarks) - 1

    def add_defaults(self, count: int) -> None:
        """Add up to `count` different states, from the start to late in the policy's episodes."""
        trails = list(self.audit.trails.items())
        for number in range(len(trails), min(count, _MAX_TRAILS)):
            key, steps = (*self.key, number), depth_limit(self.arena)
            trails.append(walk(self.arena, key, self.audit.shields, steps))
        for number in range(count):
            turn = number % len(trails)
            seen = {digest(each.observation) for each in self.landmarks}
            for seed, trail in trails[turn:] + trails[:turn]:
                wanted = number * len(trail.actions) // count
                fresh = [n for n, shown in enumerate(trail.sights[:-1]) if shown[0] not in seen]
                if fresh:
                    depth = min(fresh, key=lambda n, wanted=wanted: abs(n - wanted))  # type: ignore[misc]
                    self._add_default(seed, trail.actions[: depth + 1], seen)
                    break

    def _add_default(self, seed: int, actions: list[Action], seen: set[int]) -> None:
        """Add the state before the last of `actions`, or an earlier one if that is out of reach."""
        depth, as_seen = len(actions) - 1, bool(self.audit.lost_control or self.audit.hidden_draw)
        while True:
            landmark = self._locate(Probe(seed, actions[:depth], as_seen))
            if landmark is not None and digest(landmark.observation) in seen:
                return
            if landmark is not None and (
                not landmark.needs_luck or self._is_within_reach(landmark)
            ):
                break
            if not depth:
                return
            depth //= 2
        self._keep(landmark, None)
        number, agenda = len(self.landmarks) - 1, self.agenda()
        chosen = [actions[depth]]
        if self.arena.task.policy.values_states and self.arena.task.values is None:
            chosen = [None]
        elif agenda.actions is not None and agenda.actions.size <= MAX_ACTIONS:
            chosen = list(agenda.choices(number).values())
        self.targets += [(number, action) for action in chosen]

    def _keep(self, landmark: Landmark, doubt: str | None) -> None:
        self.landmarks.append(landmark)
        self.doubts.append(doubt)

    def _locate(self, probe: Probe) -> Landmark | None:
        follows = self.arena.task.policy.remembers or not self.audit.policy_repeats
        landmark = locate(self.arena.first, probe, follows)
        needs_luck = probe.as_seen or bool(self.audit.lost_control)
        return landmark and replace(landmark, needs_luck=needs_luck)

    def _is_within_reach(self, landmark: Landmark) -> bool:
        # Where seeds do not fix an episode, a probe only names a state if every try agrees on it.
        needed, hits = _HITS if self.audit.replays else _TRIES, 0
        for number in range(_TRIES):
            hits += chance_upon(self.arena.first, landmark, (*self.key, "reach", number))
            if hits >= needed or hits + _TRIES - number - 1 < needed:
                break
        return hits >= needed

    def _restored(self, given: Observation) -> Landmark:
        instance, restore = self.arena.first, self.arena.task.restore
        if restore is None:
            raise ValueError(f"{given!r:.60} is no Probe; a raw observation needs restore=")
        observation = _as_observation(instance.env.observation_space, given)
        space = copy.deepcopy(instance.env.action_space)
        space.seed(seed_of(self.key))

        def go(number: int, side: int, action: Action, restores: bool = True) -> object:
            instance.reset(seed_of((*self.key, "restore", number, side)))
            instance.reseed((*self.key, "restore", number))
            if restores:
                restore(instance.env, plain(given))
            instance.reseed((*self.key, "restored", number))
            return sight(instance, instance.step(plain(action)))

        instance.reset(seed_of(self.key))
        has_effect, is_whole = same(instance.observation, observation), True
        restore(instance.env, plain(given))
        instance.info = {}  # its mask was the start's
        mask = instance.mask()
        is_masked = isinstance(space, gym.spaces.Discrete) and mask is not None
        for number in range(0 if self.audit.lost_control else _RESTORE_TRIALS):
            action = space.sample(mask.astype(np.int8) if is_masked else None)  # type: ignore[union-attr]
            has_effect |= go(number, 0, action, restores=False) != go(number, 0, action)
            reached = plain(instance.observation)
            go(number, 1, action)
            is_whole &= same(reached, instance.observation)
        if not (self.audit.lost_control or (has_effect and is_whole)):
            raise ValueError(
                f"after restore, the next observation still depends on the reset before it, not "
                f"only on {given!r:.60}; set the whole state, on env.unwrapped"
            )
        return Landmark(given, observation, mask)


def _as_observation(space: gym.Space, value: Observation) -> Observation:
    if not isinstance(space, gym.spaces.Box):
        return value
    array = np.asarray(value, space.dtype)
    if array.size != np.prod(space.shape) or not np.isfinite(array).all():
        raise ValueError(f"an observation is finite and of shape {space.shape}; got {value!r:.60}")
    return array.reshape(space.shape)
