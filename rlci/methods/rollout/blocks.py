"""Running a block of episodes side by side."""

import math
from collections.abc import Sequence
from copy import deepcopy

import numpy as np
from gymnasium.spaces import Box

from rlci.core.types import Action
from rlci.methods.rollout.arena import Arena
from rlci.methods.rollout.episodes import MAX_STEPS, ROUNDING, Episode, Outcome, Rewards, horizon
from rlci.methods.rollout.generators import Key, draws_between, marks, reseed, seed_of
from rlci.methods.rollout.instance import Instance, one_number
from rlci.methods.rollout.probe import Probe, digest, plain
from rlci.methods.rollout.trails import chance_upon, revisit

#: Where the tail is all the doubt, an episode goes on to this discount, or for this many steps.
_THOROUGH_DISCOUNT, _THOROUGH_STEPS = 1e-7, 5_000
#: Rewards are still growing if the latest are this many times the discounted mean so far.
_GROWTH = 3.0
_LATEST = 10
#: Episodes whose rewards keep growing are given up after this many horizons.
_PATIENCE = 8
#: A place that one try in five reaches is missed this often in a row once in 10^19 times.
_MAX_TRIES = 200


class _Lane:
    """An episode in progress."""

    def __init__(self, episode: Episode, instance: Instance, arena: Arena) -> None:
        self.episode, self.instance, self.gamma = episode, instance, arena.task.gamma
        self.rewards: list[float] = []
        self.bonuses: list[float] = []
        self.value, self.is_runaway = math.nan, False
        self.negligible = episode.negligible
        self.limit = horizon(self.gamma, self.negligible)
        if self.gamma == 1 and arena.time_limit:
            self.limit = arena.time_limit + 1
        self._may_lengthen = arena.task.is_thorough and episode.is_watched and self.gamma < 1
        self._steps_before = instance.steps
        self.has_arrived = self._arrive(arena)

    def depart(self, stream: np.random.Generator) -> None:
        """Note the generators as they are, now that every episode has had them seeded."""
        self._stream, self.says_certain = stream, True
        if self.episode.is_watched:
            self._marks = self._take_marks()
        if self.episode.is_jittered:
            self._jitter = np.random.default_rng(seed_of(self.episode.key))

    def step(self, action: Action) -> bool:
        """Take `action`, and say whether the episode goes on."""
        instance, episode = self.instance, self.episode
        if episode.is_jittered and (self.rewards or episode.action is None):
            noise = ROUNDING * self._jitter.standard_normal(np.shape(action))
            space = instance.env.action_space
            assert isinstance(space, Box)
            # An action at a bound was clipped there, whatever the rounding.
            is_free = (space.low < action) & (action < space.high)
            moved = np.clip(action + noise * np.maximum(abs(action), 1), space.low, space.high)
            action = np.where(is_free, moved, action).astype(np.asarray(action).dtype)
        self.rewards.append(instance.step(action))
        if episode.is_watched:
            self.says_certain = self.says_certain and bool(np.all(instance.info.get("prob") == 1))
        if instance.terminated or instance.truncated:
            return False
        return len(self.rewards) < self.limit or self._goes_past_limit()

    def outcome(self) -> Outcome:
        """How the episode went, once it is over."""
        instance, gamma, length = self.instance, self.gamma, len(self.rewards)
        steps = instance.steps - self._steps_before
        if not self.has_arrived:
            return Outcome(steps=steps)
        earned = soft = _summarize(np.array(self.rewards), gamma)
        if self.bonuses:
            soft = _summarize(np.add(self.rewards, [0.0, *self.bonuses]), gamma)
        tail = 0.0 if instance.terminated or gamma == 1 else gamma**length / (1 - gamma)
        return Outcome(
            earned,
            soft,
            math.inf if self.is_runaway else tail,
            self.value,
            steps,
            digest((instance.observation, length)),
            bool(instance.terminated),
            self._is_certain(),
        )

    def _arrive(self, arena: Arena) -> bool:
        instance, (landmark, _, key, *_) = self.instance, self.episode
        if landmark is None:
            instance.reset(seed_of(key))
            return True
        if landmark.needs_luck:
            return any(chance_upon(instance, landmark, (*key, n)) for n in range(_MAX_TRIES))
        if isinstance(landmark.place, Probe):
            return revisit(instance, landmark)
        assert arena.task.restore is not None
        instance.reset(seed_of(key))
        arena.task.restore(instance.env, plain(landmark.place))
        instance.observation = plain(landmark.observation)
        if self.episode.action is None:
            instance.info = {}  # the policy must not choose by the start's mask
        return True

    def _goes_past_limit(self) -> bool:
        length = len(self.rewards)
        if self.gamma == 1:
            raise ValueError(
                f"an episode was still going after {length:,} steps, so at gamma 1 its return is "
                "unknown; wrap the environment in TimeLimit, or use a gamma below 1"
            )
        if self._may_lengthen and self._is_certain():
            self.negligible = min(
                self.negligible, max(_THOROUGH_DISCOUNT, self.gamma**_THOROUGH_STEPS)
            )
        self._may_lengthen = False
        usual = horizon(self.gamma, self.negligible)
        if length < usual:
            self.limit = usual
            return True
        size = _summarize(np.array(self.rewards), self.gamma).size
        rest = self.gamma**length / (1 - self.gamma) * max(map(abs, self.rewards[-_LATEST:]))
        if rest <= _GROWTH * self.negligible * size or length >= MAX_STEPS:
            return False
        self.limit += max(usual // 8, 1)
        self.is_runaway = length >= _PATIENCE * max(usual, _LATEST)
        return not self.is_runaway

    def _take_marks(self) -> dict[str, bytes]:
        return marks(self.instance.shared | self.instance.generators() | {"": self._stream})

    def _is_certain(self) -> bool:
        if not self.episode.is_watched:
            return False
        moved = [name for name, mark in self._take_marks().items() if mark != self._marks.get(name)]
        generators = self.instance.generators()
        if self.episode.trusts_env or not moved:
            return set(moved) <= set(generators)
        own = self.instance.env.unwrapped.np_random
        if not self.says_certain or any(generators.get(name) is not own for name in moved):
            return False
        # Toy-text steps draw once to pick an outcome, even one whose chance they report as 1.
        return draws_between(self._marks[moved[0]], own, len(self.rewards))


def run_block(arena: Arena, episodes: Sequence[Episode], name: Key) -> list[Outcome]:
    """Run `episodes` together, with one call of the policy a step. `name` is theirs alone."""
    instances = arena.instances(len(episodes))
    lanes = [_Lane(*pair, arena) for pair in zip(episodes, instances, strict=True)]
    streams = arena.begin([episode.key for episode in episodes])
    _remind(arena, lanes)
    for lane in lanes:
        if lane.episode.landmark is not None:
            lane.instance.reseed(lane.episode.key)
    if len(lanes) > 1:
        reseed(arena.first.shared, (*name, arena.task.name))
    for lane, stream in zip(lanes, streams, strict=True):
        lane.depart(stream)

    rows = np.flatnonzero([lane.has_arrived for lane in lanes])
    going, is_first = [lanes[row] for row in rows], True
    while going:
        actions, bonuses = arena.act(rows, [lane.instance for lane in going])
        if is_first:
            actions, is_first = _first_actions(arena, rows, going, actions), False
        elif bonuses is not None:
            for lane, bonus in zip(going, np.ravel(bonuses).tolist(), strict=True):
                lane.bonuses.append(bonus)
        go_on = [lane.step(action) for lane, action in zip(going, actions, strict=True)]
        if not all(go_on):
            rows = rows[go_on]
            going = [lanes[row] for row in rows]
    return [lane.outcome() for lane in lanes]


def _remind(arena: Arena, lanes: list[_Lane]) -> None:
    """Show a policy that remembers the way to each place."""
    histories = [lane.episode.landmark.history if lane.episode.landmark else [] for lane in lanes]
    for step in range(max(map(len, histories))):
        rows = np.flatnonzero([step < len(history) for history in histories])
        observations, masks = zip(*(histories[row][step] for row in rows), strict=True)
        given = np.array(masks) if arena.task.policy.is_masked else None
        arena.task.policy.act(rows, list(map(deepcopy, observations)), given)


def _first_actions(
    arena: Arena, rows: np.ndarray, lanes: list[_Lane], own: Sequence[Action] | np.ndarray
) -> list[Action]:
    """The targets' actions where they have one. Each lane gets the learner's value of it."""
    actions = [
        action if lane.episode.action is None else plain(lane.episode.action)
        for lane, action in zip(lanes, own, strict=True)
    ]
    observations = [lane.instance.observation for lane in lanes]
    if (function := arena.task.values) is None:
        values = arena.task.policy.values(rows, observations, actions)
    else:
        pairs = zip(observations, actions, strict=True)
        values = np.array([one_number("each of values()", function(*pair)) for pair in pairs])
    if values is not None:
        for lane, value in zip(lanes, np.ravel(values).tolist(), strict=True):
            is_state_value = function is None and arena.task.policy.values_states
            lane.value = math.nan if is_state_value and lane.episode.action is not None else value
    return actions


def _summarize(rewards: np.ndarray, gamma: float) -> Rewards:
    if not np.isfinite(total := (discounted := rewards * gamma ** np.arange(len(rewards))).sum()):
        raise ValueError(f"a return is {total}; check the policy's entropy bonuses and the rewards")
    listed = rewards.tolist()
    mean = sum(listed) / len(listed)
    return Rewards(float(total), float(np.abs(discounted).sum()), mean, min(listed), max(listed))
