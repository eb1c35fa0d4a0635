"""Sampling the states that episodes visit, for `calibration()`."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arrays import as_array
from rlci.core.types import Action, Observation
from rlci.evaluation.policies.actions import Batch, stack
from rlci.evaluation.seeding import Key, seed_of
from rlci.methods.rollout.probe import leaves, plain, size_of
from rlci.methods.rollout.visited import (
    MAX_OBSERVATION_SIZE,
    MAX_VISITED_STATES,
    EpisodeTrace,
    VisitedStates,
)

#: The most states that an episode keeps. States of one episode are so alike that more would add
#: little.
STATES_PER_EPISODE = 32
#: The first episode is plotted, so it keeps this many, or fewer if its observations are wide.
_PLOTTED_STATES, _PLOTTED_WIDE_STATES = 1_000, 128
#: Without a learner there is no bias to estimate, for which every episode counts. Only this many
#: episodes then keep states, so that a large evaluation is not slowed.
_EPISODES_WITHOUT_LEARNER = 250
#: A visited state counts only if the steps that were cut off have at most this share of its return.
_MAX_TAIL_SHARE = 0.01
#: Returns are summed in blocks over which the discount stays above this, far from underflow.
_SMALLEST_DISCOUNT = 1e-200
#: A step that no episode reaches.
_NEVER = 2**62


def states_to_keep(number: int, has_values: bool) -> int:
    """The most states that the plain episode with this `number`, from 0, should keep."""
    if number >= (MAX_VISITED_STATES if has_values else _EPISODES_WITHOUT_LEARNER):
        return 0
    if not number:
        return _PLOTTED_STATES
    # Later episodes keep fewer states, as only `MAX_VISITED_STATES` are kept in the end.
    return min(max(MAX_VISITED_STATES // (number + 1), 2), STATES_PER_EPISODE)


def as_rows(batch: Batch) -> np.ndarray | None:
    """One row for each observation of `batch`, or None if they are not made of numbers."""
    parts = [as_array(leaf) for leaf in leaves(batch)]
    if any(part.dtype.kind not in "biuf" for part in parts):
        return None
    parts = [part.reshape(len(part), math.prod(part.shape[1:])) for part in parts]
    return parts[0] if len(parts) == 1 else np.hstack(parts)


def _flatten(observations: Sequence[Observation]) -> np.ndarray | None:
    """`as_rows` for single observations, or None if their shapes differ."""
    try:
        return as_rows(stack(observations))
    except (LookupError, TypeError, ValueError):
        return None


def return_after_cut_off(rewards: ArrayLike, bonuses: ArrayLike | None, gamma: float) -> float:
    """A guess at the return after the last step of an episode that was stopped but had not ended.

    It goes by the later half of the steps, since the first ones often pay quite differently, as
    while a pendulum is swung up.
    """
    paid = np.add(rewards, 0.0 if bonuses is None else bonuses)
    return float(paid[len(paid) // 2 :].mean()) / (1 - gamma)


def returns_to_go(
    rewards: ArrayLike,
    bonuses: ArrayLike | None,
    gamma: float,
    life_ends: Sequence[int],
    after_end: float,
) -> np.ndarray:
    """The return from each step on: G[t] = rewards[t] + gamma (bonuses[t + 1] + G[t + 1]).

    Nothing follows a step whose count is in `life_ends`, and `after_end` follows the last.
    """
    rewards = np.asarray(rewards, float)
    bonuses = np.zeros(len(rewards)) if bonuses is None else np.asarray(bonuses, float)
    longest = len(rewards) if gamma == 1 else int(math.log(_SMALLEST_DISCOUNT, gamma or 1e-300))
    starts = {*range(0, len(rewards), max(longest, 1)), *life_ends} - {len(rewards)}
    totals, end, following = rewards + bonuses, len(rewards), after_end
    for start in sorted(starts, reverse=True):
        discounts = gamma ** np.arange(end - start)
        totals[end - 1] += 0.0 if end in life_ends else gamma * following
        totals[start:end] = np.cumsum((totals[start:end] * discounts)[::-1])[::-1] / discounts
        end, following = start, totals[start]
    return totals - bonuses


class EpisodeStates(NamedTuple):
    """Some states of one episode. Each array has one entry for each.

    Attributes:
        steps: When each was visited.
        predicted: The learner's value of it and of the action taken, if there is a learner.
        returns: The return that followed.
        observations: The observation of each, as a row of numbers, unless they are too wide.
        examples: A few of the observations as they were, by their position in the arrays. Only
            the first episode keeps them.
        weight: How many steps each stands for.
        cut_off_at: The step at which the rewards stop although the task went on, if they do.
    """

    steps: np.ndarray
    predicted: np.ndarray | None
    returns: np.ndarray
    observations: np.ndarray | None
    examples: dict[int, Observation]
    weight: int
    cut_off_at: int | None


class StateSample:
    """The first state of a rollout, and a systematic sample of all its states.

    The sample has every `stride`-th step, from a random offset. The episode's length is not known
    in advance, so the stride doubles, and every other state is dropped, whenever the sample would
    outgrow `max_states`. Each step is then in the final sample with probability 1 / stride.
    """

    def __init__(self, key: Key, max_states: int) -> None:
        self._most, self._stride = max_states, 1
        self._is_plotted, self._is_wide = max_states == _PLOTTED_STATES, False
        self._offset = seed_of((*key, "states"))
        #: The observation, the value input and the action, by step.
        self._states: dict[int, tuple[Observation, Observation, Action]] = {}

    def offer(
        self, step: int, observation: Observation, value_input: Observation, action: Action
    ) -> None:
        """Keep this state if it belongs to the sample. Call it at 0 and at each `next_step`.

        A `value_input` of None stands for the observation.
        """
        if not step and size_of(observation) > MAX_OBSERVATION_SIZE:
            self._is_wide, self._most = True, min(self._most, _PLOTTED_WIDE_STATES)
        if self._most and step >= self._most * self._stride:
            self._stride *= 2
            self._states = {n: each for n, each in self._states.items() if not n or self._has(n)}
        if not step or self._has(step):
            is_needed = value_input is None or self._is_plotted or not self._is_wide
            kept = plain(observation) if is_needed else None
            value_input = kept if value_input is None else plain(value_input)
            self._states[step] = kept, value_input, plain(action)

    def next_step(self, step: int) -> int:
        """The first step after `step` that may belong to the sample, or that doubles the stride."""
        if not self._most:
            return _NEVER
        following = step + 1 + (self._offset - step - 1) % self._stride
        return min(following, self._most * self._stride)

    def queries(self) -> list[tuple[Observation, Action]]:
        """The value input and the action of each state that was kept, the first state first."""
        return [each[1:] for each in self._states.values()]

    def visited(
        self, values: Sequence[float] | None, returns: np.ndarray, cut_off_at: int | None
    ) -> EpisodeStates:
        """The sample, given the `values` of the `queries` and the `returns` from every step."""
        steps = np.array(list(self._states))
        chosen = (steps - self._offset) % self._stride == 0
        predicted = None if values is None else np.array(values[: len(steps)])[chosen]
        steps = steps[chosen]
        seen = [self._states[step][0] for step in steps.tolist()]
        rows = None if self._is_wide or not seen else _flatten(seen)
        spacing = math.ceil(len(seen) / STATES_PER_EPISODE)
        examples = dict(list(enumerate(seen))[::spacing]) if self._is_plotted and seen else {}
        return EpisodeStates(
            steps, predicted, returns[steps], rows, examples, self._stride, cut_off_at
        )

    def _has(self, step: int) -> bool:
        return bool(self._most) and (step - self._offset) % self._stride == 0


def visited_states(
    episodes: Sequence[EpisodeStates | None], lengths: ArrayLike, gamma: float, key: Key
) -> VisitedStates | None:
    """The states that `episodes` of these `lengths` kept, thinned at random if too many."""
    kept = {number: each for number, each in enumerate(episodes) if each and len(each.steps)}
    if not kept:
        return None
    window = _window(list(kept.values()), int(np.max(lengths)), gamma)
    most = min(max(MAX_VISITED_STATES // len(kept), 1), STATES_PER_EPISODE)
    chooser, rows, weights = np.random.default_rng(seed_of((*key, "states"))), {}, []
    for number, states in kept.items():
        eligible = int(np.searchsorted(states.steps, window or _NEVER))
        count = min(eligible, most)
        # Evenly spaced rows from a random offset give each row the same chance, and cover the
        # episode better than independent draws do.
        positions = (np.arange(count) + chooser.random()) * eligible / max(count, 1)
        rows[number] = positions.astype(int)
        weights.append(np.full(count, states.weight * eligible / max(count, 1)))

    def joined(name: str) -> np.ndarray | None:
        arrays = [getattr(each, name) for each in kept.values()]
        if any(each is None or each.shape[1:] != arrays[0].shape[1:] for each in arrays):
            return None
        return np.concatenate([x[some] for x, some in zip(arrays, rows.values(), strict=True)])

    returns, observations, first = joined("returns"), joined("observations"), kept.get(0)
    assert returns is not None
    example = first.examples.get(0) if first else None
    example = None if _flatten([example]) is None else example
    if example is None or (observations is not None and not np.isfinite(observations).all()):
        observations = None
    return VisitedStates(
        np.repeat(list(rows), [len(some) for some in rows.values()]),
        joined("predicted"),
        returns,
        np.concatenate(weights),
        window,
        observations,
        example,
        first and _trace(first, window, observations is not None),
    )


def _window(episodes: Sequence[EpisodeStates], longest: int, gamma: float) -> int | None:
    """How many of each episode's first steps count for calibration, if not all of them.

    A state shortly before an episode was cut off has no known return. Leaving out only those
    states would keep the late states of episodes that failed and drop those of episodes that went
    on. So the same steps are left out of every episode.
    """
    if not (cut_offs := [each.cut_off_at for each in episodes if each.cut_off_at]):
        return None
    needed = math.ceil(math.log(_MAX_TAIL_SHARE, gamma)) if gamma else 1
    window = max(min(cut_offs) - needed, 1)
    return window if longest > window else None


def _trace(states: EpisodeStates, window: int | None, has_observations: bool) -> EpisodeTrace:
    rows = states.steps < (window or _NEVER)
    return EpisodeTrace(
        states.steps[rows],
        None if states.predicted is None else states.predicted[rows],
        states.returns[rows],
        states.observations[rows] if has_observations and states.observations is not None else None,
    )
