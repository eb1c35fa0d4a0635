"""A rollout that is asked for, and the numbers that come of it."""

import math
from typing import NamedTuple

import numpy as np

from rlci.core.types import Action
from rlci.evaluation.probes.generators import Key
from rlci.evaluation.probes.replay import ProbeState, Trajectory
from rlci.evaluation.visited import EpisodeStates
from rlci.methods.rollout.records import CUT_OFF

#: A discounted return is followed until the discount has fallen to this.
NEGLIGIBLE_DISCOUNT = 1e-3
#: No rollout runs longer, unless a time limit says that it will end.
MAX_STEPS = 100_000
#: A few units in the last place of single precision. The size of a batch can change a network's
#: output by this much.
ROUNDING = 3e-7


def horizon(gamma: float, negligible: float = NEGLIGIBLE_DISCOUNT) -> int:
    """The number of steps after which the discount has fallen to `negligible`."""
    if gamma in (0, 1):
        return MAX_STEPS if gamma else 1
    return min(math.ceil(math.log(negligible) / math.log(gamma)), MAX_STEPS)


class Rollout(NamedTuple):
    """One rollout to make.

    Attributes:
        key: Fixes its randomness. Rollouts with the same key use common random numbers.
        probe: Where it begins. None is a plain episode, from the environment's own start.
        action: Its first action. None is the policy's own.
        member: Which member of a vector environment it runs in.
        negligible: The discount at which it may be cut off.
        max_states: The most of its states to keep for `calibration()`.
        is_recorded: Whether to keep its trajectory, for a replay.
        tests_exactness: Whether to find out if it draws any random number.
        ignores_env_draws: Whether the environment's own draws are known not to change a step.
        is_jittered: Whether to disturb its actions as rounding might, to see how much that matters.
    """

    key: Key
    probe: ProbeState | None = None
    action: Action = None
    member: int = 0
    negligible: float = NEGLIGIBLE_DISCOUNT
    max_states: int = 0
    is_recorded: bool = False
    tests_exactness: bool = False
    ignores_env_draws: bool = False
    is_jittered: bool = False


class RewardSummary(NamedTuple):
    """The rewards of one rollout.

    Attributes:
        total: Their discounted sum.
        size: The discounted sum of their absolute values.
        mean, lowest, highest: Of the single rewards.
        tail: The sum of the discounts of the steps that were cut off, or 0 if it ended.
    """

    total: float = math.nan
    size: float = 0.0
    mean: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0
    tail: float = 0.0


def summarize(rewards: list[float], gamma: float, has_tail: bool) -> RewardSummary:
    """The summary of `rewards`, which were cut off at their end if `has_tail`."""
    discounted = np.array(rewards) * gamma ** np.arange(len(rewards))
    if not math.isfinite(total := float(discounted.sum())):
        raise ValueError(f"a return is {total}; check the policy's entropy bonuses and the rewards")
    tail = gamma ** len(rewards) / (1 - gamma) if has_tail else 0.0
    size, mean = float(np.abs(discounted).sum()), sum(rewards) / len(rewards)
    return RewardSummary(total, size, mean, min(rewards), max(rewards), tail)


class Outcome(NamedTuple):
    """How a rollout went. The defaults describe one that never reached its probe.

    Attributes:
        discounted: The rewards as the outermost wrapper gave them, up to the first termination.
        learner: The same as the learner counts them: with entropy bonuses from the second step
            on, and with its own value where the environment truncated the episode.
        value: The learner's value of the first state and action, or NaN.
        steps: All the steps that it took, with those to its probe and past the time limit.
        episode_return, length, ending, success: Those of the episode, as in an `EpisodeRecord`.
        start: A checksum of a plain episode's first observation.
        visited: The states for `calibration()`.
        trajectory: Its steps, if they were to be recorded.
        outstanding: If it ran past the time limit: whether the reward stood out from all others
            one step before the limit, and whether it did at the limit.
        has_other_rewards: Whether wrappers changed the rewards that make up `episode_return`.
        has_lost_life: Whether the learner's episode ended before the game did.
        is_bootstrapped: Whether `learner` includes the learner's own value of the last state.
        is_diverging: Whether its rewards grew about as fast as the discount shrank.
        is_certain: Whether it was tested for exactness, and no random number affected it.
    """

    discounted: RewardSummary = RewardSummary()
    learner: RewardSummary = RewardSummary()
    value: float = math.nan
    steps: int = 0
    episode_return: float = math.nan
    length: int = 0
    ending: str = CUT_OFF
    success: float = math.nan
    start: int = 0
    visited: EpisodeStates | None = None
    trajectory: Trajectory | None = None
    outstanding: tuple[bool, bool] | None = None
    has_other_rewards: bool = False
    has_lost_life: bool = False
    is_bootstrapped: bool = False
    is_diverging: bool = False
    is_certain: bool = False
