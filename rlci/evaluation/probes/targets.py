"""Reading users' targets, choosing default probes, and finding the way to each probe."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import gymnasium as gym
import numpy as np

from rlci.core.masks import as_mask
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import split_names
from rlci.core.types import Action, Observation
from rlci.evaluation.policies.actions import as_action
from rlci.evaluation.probes.probe_checks import ProbeChecks, max_depth
from rlci.evaluation.probes.replay import ProbeState, try_fresh_seed, visit
from rlci.evaluation.seeding import Key, seed_of
from rlci.evaluation.simulators.environments import EnvPool
from rlci.evaluation.simulators.trajectories import record, step_result
from rlci.methods.rollout.probe import Place, Probe, digest, plain, same
from rlci.methods.rollout.records import ProbeTargets

#: `(place, action)`; with None for the action, or as a bare `Probe`, the policy's own is taken.
RolloutTarget: TypeAlias = tuple[Place, Action] | Probe
RolloutTargets: TypeAlias = Iterable[RolloutTarget] | Mapping[str, RolloutTarget] | None

#: With at most this many actions, each is a target at every default probe.
MAX_ACTIONS = 8
#: Default probes are taken from at most this many episodes.
_MAX_TRAJECTORIES = 16
#: Rejection sampling reaches a probe often enough if `_HITS` of `_TRIES` fresh seeds do.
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
class ProbeRegistry:
    """The probes of an evaluation, and how to reach them. Add to it within a session.

    Attributes:
        states: Each probe, as it was first visited.
        targets: As for `ProbeTargets`.
    """

    pool: EnvPool
    checks: ProbeChecks
    key: Key
    states: list[ProbeState] = field(default_factory=list)
    targets: list[tuple[int, Action]] = field(default_factory=list)

    def record(self) -> ProbeTargets:
        """What a result keeps of the probes and targets."""
        actions = FiniteSpace.of(self.pool.action_space)
        masks = [
            None if each.mask is None or actions is None else as_mask(each.mask, actions)
            for each in self.states
        ]
        return ProbeTargets(
            [each.place for each in self.states],
            [plain(each.observation) for each in self.states],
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

    def number_of(self, place: Place) -> int:
        """The number of `place`, which is found first if it is new."""
        for number, each in enumerate(self.states):
            if same(each.place, place):
                return number
        if not isinstance(place, Probe):
            state = self._restored(place)
        elif visited := self._visit(place):
            problem = self.checks.shared_draw
            if visited.is_sampled:
                reason = self.checks.no_control or _OUT_OF_REACH
                problem = None if self._is_within_reach(visited) else reason
            state = replace(visited, problem=problem)
        elif not self.checks.is_replayable:
            state = ProbeState(place, None, is_sampled=True, problem=self.checks.no_control)
        else:
            raise ValueError(f"the episode ends on the way to {place}; give it fewer actions")
        self.states.append(state)
        return len(self.states) - 1

    def add_defaults(self, count: int) -> None:
        """Add up to `count` different states, from the start to late in the policy's episodes."""
        trajectories, isolates = list(self.checks.trajectories), self.checks.isolates_policy
        for number in range(len(trajectories), min(count, _MAX_TRAJECTORIES)):
            key, steps = (*self.key, number), max_depth(self.pool)
            trajectories.append(record(self.pool, seed_of(key), steps, key, isolates))
        for number in range(count):
            turn = number % len(trajectories)
            seen = {digest(each.observation) for each in self.states}
            for seed, actions, results, _ in trajectories[turn:] + trajectories[:turn]:
                assert seed is not None
                wanted = number * len(actions) // count
                fresh = [n for n, result in enumerate(results[:-1]) if result[0] not in seen]
                if fresh:
                    depth = min(fresh, key=lambda n, wanted=wanted: abs(n - wanted))  # type: ignore[misc]
                    self._add_default(seed, actions[: depth + 1], seen)
                    break

    def _add_default(self, seed: int, actions: list[Action], seen: set[int]) -> None:
        """Add the state before the last of `actions`, or an earlier one if that is out of reach."""
        depth, as_seen = len(actions) - 1, bool(self.checks.no_control or self.checks.shared_draw)
        while True:
            state = self._visit(Probe(seed, actions[:depth], as_seen))
            if state is not None and digest(state.observation) in seen:
                return
            if state is not None and (not state.is_sampled or self._is_within_reach(state)):
                break
            if not depth:
                return
            depth //= 2
        self.states.append(state)
        number, known = len(self.states) - 1, self.record()
        chosen = [actions[depth]]
        if self.pool.setup.policy.values_states:
            chosen = [None]
        elif known.actions is not None and known.actions.size <= MAX_ACTIONS:
            chosen = list(known.legal_actions(number).values())
        self.targets += [(number, action) for action in chosen]

    def _visit(self, probe: Probe) -> ProbeState | None:
        keeps_history = self.pool.setup.policy.has_memory or not self.checks.policy_repeats
        state = visit(self.pool.first, probe, keeps_history)
        is_sampled = probe.as_seen or bool(self.checks.no_control)
        return state and replace(state, is_sampled=is_sampled)

    def _is_within_reach(self, state: ProbeState) -> bool:
        # Where seeds do not fix an episode, a probe only names a state if every try agrees on it.
        needed, hits = _HITS if self.checks.is_replayable else _TRIES, 0
        for number in range(_TRIES):
            hits += try_fresh_seed(self.pool.first, state, (*self.key, "reach", number))
            if hits >= needed or hits + _TRIES - number - 1 < needed:
                break
        return hits >= needed

    def _restored(self, given: Observation) -> ProbeState:
        """The state that `restore` gives, once it is shown to leave nothing to the reset."""
        env, restore = self.pool.first, self.pool.setup.restore
        if restore is None:
            raise ValueError(f"{given!r:.60} is no Probe; a raw observation needs restore=")
        observation = _as_observation(env.env.observation_space, given)
        space = copy.deepcopy(env.env.action_space)
        space.seed(seed_of(self.key))

        def first_step(number: int, side: int, action: Action, restores: bool = True) -> object:
            env.reset(seed_of((*self.key, "restore", number, side)))
            env.reseed((*self.key, "restore", number))
            if restores:
                restore(env.env, plain(given))
            env.reseed((*self.key, "restored", number))
            return step_result(env, env.step(plain(action)))

        env.reset(seed_of(self.key))
        has_effect, is_whole = same(env.observation, observation), True
        restore(env.env, plain(given))
        env.observation, env.info = observation, {}  # the mask in info was that of the start
        mask = env.mask()
        is_masked = isinstance(space, gym.spaces.Discrete) and mask is not None
        for number in range(0 if self.checks.no_control else _RESTORE_TRIALS):
            action = space.sample(mask.astype(np.int8) if is_masked else None)  # type: ignore[union-attr]
            has_effect |= first_step(number, 0, action, restores=False) != first_step(
                number, 0, action
            )
            reached = plain(env.observation)
            first_step(number, 1, action)
            is_whole &= same(reached, env.observation)
        if not (self.checks.no_control or (has_effect and is_whole)):
            raise ValueError(
                f"after restore, the next observation still depends on the reset before it, not "
                f"only on {given!r:.60}; set the whole state, on env.unwrapped"
            )
        return ProbeState(given, observation, mask)


def _as_observation(space: gym.Space, value: Observation) -> Observation:
    if not isinstance(space, gym.spaces.Box):
        return value
    array = np.asarray(value, space.dtype)
    if array.size != np.prod(space.shape) or not np.isfinite(array).all():
        raise ValueError(f"an observation is finite and of shape {space.shape}; got {value!r:.60}")
    return array.reshape(space.shape)
