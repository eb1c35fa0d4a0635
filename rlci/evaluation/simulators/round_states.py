"""Sampling the states that a round of a vector environment visits, with array operations."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from rlci.core.arrays import as_array
from rlci.core.types import Observation
from rlci.evaluation.policies.actions import Batch, map_batch, stack, take
from rlci.evaluation.policies.base import Decision, Policy
from rlci.evaluation.visited import STATES_PER_EPISODE, EpisodeStates, as_rows
from rlci.methods.rollout.probe import plain, size_of
from rlci.methods.rollout.visited import MAX_OBSERVATION_SIZE


class _States(NamedTuple):
    """Sampled states. Each array has one entry for each."""

    slots: np.ndarray
    steps: np.ndarray
    returns: np.ndarray
    predicted: np.ndarray
    observations: np.ndarray


class RoundStates:
    """The learner's values in a round, and a sample of the states of its first slots.

    Each slot's sample has every `stride`-th step from a random offset, as a `StateSample` has.

    Args:
        policy: The policy, which may have no values.
        gamma: The discount.
        most: The most states to keep of each of the first slots.
        observations: The round's first observations.
        generator: Draws the offsets.
        keeps_examples: Whether the first slot's episode is the first of the evaluation.

    Attributes:
        stored_numbers: How many numbers of observations it stores at each step.
    """

    def __init__(
        self,
        policy: Policy,
        gamma: float,
        most: np.ndarray,
        observations: Batch,
        generator: np.random.Generator,
        keeps_examples: bool,
    ) -> None:
        self._policy, self._gamma, self._most = policy, gamma, most
        self._offsets, self._strides = generator.integers(2**31, size=len(most)), np.ones_like(most)
        first = plain(take(observations, 0))
        self._is_narrow = (
            size_of(first) <= MAX_OBSERVATION_SIZE
            and as_rows(take(observations, slice(1))) is not None
        )
        is_useful = self._is_narrow or policy.has_values
        self._keeps_examples = keeps_examples and is_useful and len(most) > 0
        #: The first slot's sampled observations as they were, by step.
        self._examples: dict[int, Observation] = {}
        # The learner is asked about any slot whose episode is truncated, so it needs them all.
        self._rows = slice(None if policy.has_values else len(most))
        self._stores = policy.has_values or self._is_narrow
        self.stored_numbers = size_of(take(observations, self._rows)) if self._stores else 0
        self._observations: list[Batch] = []
        self._inputs: list[tuple[Batch, Batch]] = []
        self._kept: _States | None = None
        #: Sums of the rewards, and of their weights, that favour the later steps.
        self._late_rewards, self._late_weights = np.zeros((2, len(most)))

    def store(self, observations: Batch, decision: Decision) -> None:
        """Copy what the policy saw and did, before the simulator overwrites it."""
        if not self._stores:
            return
        if type(observations) is np.ndarray:
            copied = observations[self._rows].copy()
        else:
            copied = _copied(take(observations, self._rows))
        self._observations.append(copied)
        if self._policy.has_values:
            inputs = copied if decision.value_inputs is None else _copied(decision.value_inputs)
            self._inputs.append((inputs, _copied(decision.actions)))

    def latest_values(self, slots: np.ndarray | slice) -> np.ndarray:
        """The learner's values of the states and actions that were stored last, in some slots."""
        return np.ravel(self._policy.values(*take(self._inputs[-1], slots)))

    def add(
        self, start: int, rewards: np.ndarray, bonuses: np.ndarray | None, lengths: np.ndarray
    ) -> None:
        """Sample the steps that were stored, the first of which was step `start`.

        Args:
            rewards, bonuses: The learner's, with a row for each step, and 0 after a slot's end.
            lengths: The steps of each slot's episode so far.
        """
        count, steps = len(self._most), np.arange(start, start + len(rewards))
        paid = rewards[:, :count] if bonuses is None else (rewards + bonuses)[:, :count]
        to_go = _discounts_ahead(self._gamma, len(paid)) @ paid
        is_running, weights = steps[:, None] < lengths[:count], (steps + 1.0) ** 3
        self._late_rewards += weights @ paid
        self._late_weights += weights @ is_running
        needed = np.maximum(lengths[:count] / self._most, 1)
        self._strides = 2 ** np.ceil(np.log2(needed)).astype(int)

        rows, slots = np.nonzero(is_running & self._has(steps[:, None], slice(None)))
        returns = to_go[rows, slots] - (0 if bonuses is None else bonuses[rows, slots])
        predicted, observations = np.zeros(len(rows)), np.zeros((len(rows), 0))
        if self._policy.has_values and len(rows):
            predicted = np.ravel(self._policy.values(*take(stack(self._inputs), (rows, slots))))
        if self._is_narrow:
            observations = as_rows(take(stack(self._observations), (rows, slots)))  # type: ignore[assignment]
        if self._keeps_examples:
            self._examples = {n: each for n, each in self._examples.items() if self._has(n, 0)}
            for row in rows[slots == 0].tolist():
                self._examples[start + row] = plain(take(self._observations[row], 0))
        new = _States(slots, steps[rows], returns, predicted, observations)
        if (old := self._kept) is not None:
            old.returns[:] += self._gamma ** (start - old.steps) * to_go[0, old.slots]
            stays = self._has(old.steps, old.slots)
            new = _States(*(np.concatenate([a[stays], b]) for a, b in zip(old, new, strict=True)))
        self._kept, self._observations, self._inputs = new, [], []

    def episodes(self, lengths: np.ndarray, is_cut_off: np.ndarray) -> list[EpisodeStates]:
        """The sample of each of the first slots, given which episodes were stopped too soon."""
        assert self._kept is not None
        order, count = np.argsort(self._kept.slots, kind="stable"), len(self._most)
        slots, steps, returns, predicted, observations = (each[order] for each in self._kept)
        if is_cut_off.any():
            rest = self._late_rewards / self._late_weights / (1 - self._gamma)
            returns += (is_cut_off[:count] * rest)[slots] * self._gamma ** (lengths[slots] - steps)
        edges = np.searchsorted(slots, np.arange(count + 1)).tolist()
        cut_offs, strides = (lengths * is_cut_off)[:count].tolist(), self._strides.tolist()
        episodes = [
            EpisodeStates(
                steps[rows],
                predicted[rows] if self._policy.has_values else None,
                returns[rows],
                observations[rows] if self._is_narrow else None,
                {},
                strides[slot],
                cut_offs[slot] or None,
            )
            for slot, rows in enumerate(map(slice, edges, edges[1:]))
        ]
        if self._keeps_examples:
            chosen = range(0, edges[1], math.ceil(edges[1] / STATES_PER_EPISODE))
            episodes[0].examples.update({row: self._examples[steps[row]] for row in chosen})
        return episodes

    def _has(self, steps: np.ndarray | int, slots: np.ndarray | slice | int) -> np.ndarray:
        # The strides are powers of two, so this is the remainder.
        return (steps - self._offsets[slots]) & (self._strides[slots] - 1) == 0


@lru_cache(maxsize=4)
def _discounts_ahead(gamma: float, steps: int) -> np.ndarray:
    """The matrix that turns the rewards of some steps into the return from each of them on."""
    return np.triu(toeplitz(gamma ** np.arange(steps)))


def _copied(batch: Batch) -> Batch:
    return map_batch(lambda part: np.array(as_array(part)), batch)
