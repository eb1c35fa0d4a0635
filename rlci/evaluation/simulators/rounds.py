"""A round: one episode in each slot of a vector environment.

Steps are only stored as they come. Every so often a chunk of them is summed up in a few array
operations, so that a step costs next to nothing and memory does not grow with an episode's length.
"""

import copy
import zlib

import numpy as np

from rlci.core.options import IGNORE, KEEP
from rlci.evaluation.outcomes import Outcome, as_table
from rlci.evaluation.policies.actions import Batch, take
from rlci.evaluation.seeding import Key, seed_of
from rlci.evaluation.simulators.base import LARGE_OBSERVATION
from rlci.evaluation.simulators.environments import RolloutSetup
from rlci.evaluation.simulators.round_states import RoundStates
from rlci.evaluation.simulators.vector_envs import Step, SteppedEnv
from rlci.evaluation.visited import as_rows
from rlci.methods.rollout.probe import digest, plain
from rlci.methods.rollout.records import TERMINATED, TRUNCATED

#: The most steps in a chunk, and the most numbers of observations that it holds.
_CHUNK_STEPS, _CHUNK_NUMBERS = 128, 2**22


class Round:
    """One episode in each slot. Making it resets `env` with `seed`.

    Attributes:
        observations: The latest ones.
        starts: A checksum of each slot's first observation.
        step: The number of steps taken.
        running: The number of episodes that have not ended.
        longest: The most steps of one that has.
        first_decision: The observations, the masks and the actions of the first step.
    """

    def __init__(self, env: SteppedEnv, setup: RolloutSetup, seed: int) -> None:
        self._env, self._setup, self._policy, self._gamma = env, setup, setup.policy, setup.gamma
        self.observations, self._info = env.reset(seed)
        self.starts = _checksums(self.observations, env.slots)
        self._bootstraps = setup.policy.has_values and setup.gamma < 1 and setup.time_limit != KEEP
        slots = self.running = env.slots
        self.step = self.longest = 0
        self._table = np.repeat(as_table([Outcome(seed=seed)]), slots)
        self._is_running, self._is_terminated = np.ones(slots, bool), np.zeros(slots, bool)
        self._lengths, self._ended_last = np.zeros(slots, int), np.zeros(slots, bool)
        self._successes, self._once, self._monitored = np.full((3, slots), np.nan)
        #: The rewards that the environment gave, those that the learner counts, and the scores.
        #: The three are one object unless they turn out to differ.
        self._rewards = self._learner = self._scores = _RewardSums(slots, self._gamma)
        self._first_bonuses: np.ndarray | None = None
        self._states: RoundStates | None = None

    @property
    def largest_reward(self) -> float:
        """The size of the largest of the task's own rewards."""
        return max(-self._scores.lowest, self._scores.highest)

    def keep_states(self, most: np.ndarray, key: Key, is_first: bool) -> None:
        """Keep up to `most` states of each of the first slots, and the learner's values."""
        if len(most) or self._policy.has_values:
            generator = np.random.default_rng(seed_of((*key, "states")))
            self._states = RoundStates(
                self._policy, self._gamma, most, self.observations, generator, is_first
            )

    def masks(self) -> np.ndarray | None:
        """Which actions each slot allows now, if it says. The set-up notes that it does."""
        masks = self._env.masks(self.observations, self._info)
        self._setup.has_masks |= masks is not None
        return masks

    @property
    def offers_masks(self) -> bool:
        """Whether the environment has action masks."""
        return self._env.offers_masks(self.observations, self._info)

    def play_chunk(self, stop: float) -> None:
        """Take some steps, but none from step `stop` on, and add up their rewards."""
        env, policy, states, start = self._env, self._policy, self._states, self.step
        fitting = _CHUNK_NUMBERS // max(states.stored_numbers if states else env.slots, 1)
        rewards = np.empty((int(min(max(fitting, 1), _CHUNK_STEPS, stop - start)), env.slots))
        bonuses, scores, bootstraps = [], [], []
        for row in range(len(rewards)):
            masks = self.masks() if policy.uses_masks else None
            seen = None if self.step else copy.deepcopy(self.observations)
            decision = policy.act(None, self.observations, masks)
            if seen is not None:
                self.first_decision = seen, masks, plain(decision.actions)
            if states:
                states.store(self.observations, decision)
                if not self.step and policy.has_values:
                    self._table["value"] = states.latest_values(slice(None))
            if decision.bonuses is not None:
                bonuses.append(decision.bonuses)
            step = env.step(decision.actions)
            self.observations, self._info = step.observations, step.info
            rewards[row] = step.rewards
            self.step += 1
            if env.scores is not None:
                scores.append(env.scores)
            successes = env.successes(step) if step.info else None
            if successes is not None:
                np.fmax(self._once, successes, out=self._once, where=self._is_running)
            if not np.count_nonzero(step.ended):
                continue
            ending = np.flatnonzero(step.ended & self._is_running)
            if len(ending):
                self._end(ending, step, successes)
            if states and self._bootstraps and len(cut := ending[~self._is_terminated[ending]]):
                bootstraps.append((row, cut, states.latest_values(cut)))
            if not self.running:
                break
        self._ended_last = step.ended
        self._add(start, rewards[: self.step - start], bonuses, scores, bootstraps)

    def take_pending_resets(self) -> None:
        """Take the step at which the slots that ended last reset themselves.

        Some environments would otherwise take it after the next `reset`, within a new episode.
        """
        masks = self.masks() if self._policy.uses_masks else None
        step = self._env.step(self._policy.act(None, self.observations, masks).actions)
        self.observations, self._ended_last = step.observations, step.ended | self._ended_last
        self.step += 1

    def outcomes(self) -> np.ndarray:
        """The table of the episodes, with those still running as cut off."""
        table, gamma, lengths = self._table, self._gamma, self._lengths
        is_truncated = ~(self._is_terminated | self._is_running)
        ignores_limit = self._setup.time_limit == IGNORE and gamma < 1
        is_open_ended = self._is_running | (is_truncated & ignores_limit)
        is_bootstrapped = is_truncated & self._bootstraps
        tails = is_open_ended * gamma**lengths / (1 - gamma) if gamma < 1 else 0.0
        rewards = self._rewards
        for name, sums in (("discounted", rewards), ("learner", self._learner)):
            summary = table[name]
            summary["total"], summary["tail"] = sums.discounted, tails
            paid = rewards if self._first_bonuses is None else sums
            summary["mean"] = paid.total / lengths
            summary["lowest"], summary["highest"] = paid.lowest, paid.highest
        table["learner"]["tail"][is_bootstrapped] = 0
        if self._first_bonuses is not None:  # the value of a step does not count its own bonus
            table["learner"]["total"] -= self._first_bonuses
        scores = np.where(np.isnan(self._monitored), self._scores.total, self._monitored)
        table["episode_return"] = np.where(self._is_running, np.nan, scores)
        # A monitor rounds its sums, and some environments round each reward to single precision.
        rounding = 1e-6 * (1 + lengths * self.largest_reward)
        table["has_other_rewards"] = np.abs(scores - rewards.total) > rounding
        table["steps"], table["length"], table["start"] = self.step, lengths, self.starts
        table["ending"][self._is_terminated], table["ending"][is_truncated] = TERMINATED, TRUNCATED
        table["success"], table["success_once"] = self._successes, self._once
        table["is_bootstrapped"] = is_bootstrapped
        if self._states:
            samples = self._states.episodes(lengths, is_open_ended & ~is_bootstrapped)
            table["visited"][: len(samples)] = np.fromiter(samples, object, len(samples))
        self._last = _checksums(self.observations, len(table))
        return table

    def is_continued_by(self, following: "Round") -> bool | None:
        """Whether the slots that were amid an episode stayed where they were, if any were."""
        is_amid = ~self._ended_last
        if not is_amid.any():
            return None
        return np.array_equal(self._last[is_amid], following.starts[is_amid])

    def _end(self, slots: np.ndarray, step: Step, successes: np.ndarray | None) -> None:
        self._is_running[slots], self._lengths[slots] = False, self.step
        self._is_terminated[slots] = step.terminated[slots]
        self.running, self.longest = self.running - len(slots), self.step
        if successes is not None:
            self._successes[slots] = successes[slots]
        if (monitored := self._env.monitored_returns(step)) is not None:
            self._monitored[slots] = monitored[slots]

    def _add(
        self,
        start: int,
        rewards: np.ndarray,
        bonuses: list[np.ndarray],
        scores: list[np.ndarray],
        bootstraps: list[tuple[int, np.ndarray, np.ndarray]],
    ) -> None:
        """Add a chunk's rewards. Each bootstrap is a row, some slots, and the learner's values."""
        self._lengths[self._is_running] = self.step
        is_over = np.arange(start, self.step)[:, None] >= self._lengths
        np.copyto(rewards, 0.0, where=is_over)
        extra = np.where(is_over, 0.0, bonuses) if bonuses else None
        if not start:
            self._table["first_reward"] = rewards[0]
            self._first_bonuses = None if extra is None else extra[0]
            if scores:
                self._scores = _RewardSums(self._env.slots, 1)
            if bonuses or self._bootstraps:
                self._learner = _RewardSums(self._env.slots, self._gamma)
        self._rewards.add(start, rewards)
        if scores:
            self._scores.add(start, np.where(is_over, 0.0, scores))
        if extra is not None:
            self._learner.widen(rewards + extra)
        if bonuses or self._bootstraps:
            # A simulator may not show the state after a truncated episode's last step, so the
            # learner's value stands in for that step's reward and for all that would follow.
            for row, slots, values in bootstraps:
                rewards[row, slots] = values
            discounts = self._gamma ** np.arange(start, self.step)
            paid = rewards if extra is None else rewards + extra
            self._learner.total += paid.sum(axis=0)
            self._learner.discounted += discounts @ paid
        if self._states:
            self._states.add(start, rewards, extra, self._lengths)


def _checksums(observations: Batch, slots: int) -> np.ndarray:
    """A checksum of each observation of a batch."""
    rows = as_rows(observations)
    if rows is None:
        return np.array([digest(take(observations, slot)) for slot in range(slots)])
    data = np.ascontiguousarray(rows).view(np.uint8)
    if data.shape[1] > LARGE_OBSERVATION:
        return np.array([zlib.crc32(row) for row in data])
    weights = np.random.default_rng(0).integers(2**31, size=data.shape[1])
    return data @ weights


class _RewardSums:
    """Running sums of the rewards of each slot.

    Attributes:
        total, discounted: Their sum without and with the discount.
        lowest, highest: Of any single reward, and 0.
    """

    def __init__(self, slots: int, gamma: float) -> None:
        self._gamma, self.total, self.discounted = gamma, np.zeros(slots), np.zeros(slots)
        self.lowest = self.highest = 0.0

    def add(self, start: int, rewards: np.ndarray) -> None:
        """Add a row for each step from `start` on. A slot's rewards after its end must be 0."""
        total = rewards.sum(axis=0)
        if not np.isfinite(total).all():
            raise ValueError(
                f"the environment gave a reward of {total[~np.isfinite(total)][0]}; rewards must "
                "be finite, so check whether the policy or the simulation diverges"
            )
        self.total += total
        discounts = self._gamma ** np.arange(start, start + len(rewards))
        self.discounted += total if self._gamma == 1 else discounts @ rewards
        self.widen(rewards)

    def widen(self, rewards: np.ndarray) -> None:
        """Have `lowest` and `highest` take in these rewards."""
        self.lowest = min(self.lowest, rewards.min())
        self.highest = max(self.highest, rewards.max())
