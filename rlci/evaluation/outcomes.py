"""The numbers that come of a rollout, in whichever simulator it ran."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rlci.evaluation.visited import EpisodeStates
from rlci.methods.rollout.records import CUT_OFF

#: A discounted return is followed until the discount has fallen to this.
NEGLIGIBLE_DISCOUNT = 1e-3
#: No rollout runs longer, unless a time limit says that it will end.
MAX_STEPS = 100_000
#: The keys under which an environment's `info` may report a success.
SUCCESS_KEYS = ("is_success", "success")


def horizon(gamma: float, negligible: float = NEGLIGIBLE_DISCOUNT) -> int:
    """The number of steps after which the discount has fallen to `negligible`."""
    if gamma in (0, 1):
        return MAX_STEPS if gamma else 1
    return min(math.ceil(math.log(negligible) / math.log(gamma)), MAX_STEPS)


def endless_episode(steps: int) -> ValueError:
    """The error for an episode that has not ended where nothing but its end could stop it."""
    return ValueError(
        f"an episode was still going after {steps:,} steps, so at gamma 1 its return is unknown; "
        "wrap the environment in TimeLimit, or pass gamma= below 1 for the discounted value"
    )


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
        success_once: As `success`, for a success at any step.
        first_reward: The reward of its first step.
        start: A checksum of its first observation.
        seed: What `reset` was given.
        visited: The states for `calibration()`.
        trajectory: Its steps, if they were to be recorded for the simulator's checks.
        has_run_on: Whether it ran past the time limit.
        stands_out: If so, whether the reward stood out from all others one step before the limit,
            and whether it did at the limit.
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
    success_once: float = math.nan
    first_reward: float = math.nan
    start: int = 0
    seed: int = -1
    visited: EpisodeStates | None = None
    trajectory: Any = None
    has_run_on: bool = False
    stands_out: tuple[bool, bool] = (False, False)
    has_other_rewards: bool = False
    has_lost_life: bool = False
    is_bootstrapped: bool = False
    is_diverging: bool = False
    is_certain: bool = False


_SUMMARY = np.dtype([(name, float) for name in RewardSummary._fields])
_COLUMN_TYPES = {
    "discounted": _SUMMARY,
    "learner": _SUMMARY,
    "ending": "U10",
    "stands_out": (bool, 2),
    "visited": object,
    "trajectory": object,
}
_OUTCOME = np.dtype(
    [(name, _COLUMN_TYPES.get(name, kind)) for name, kind in Outcome.__annotations__.items()]
)


def as_table(outcomes: Sequence[Outcome] = ()) -> np.ndarray:
    """`outcomes` as a structured array, so that thousands of them need no Python loop."""
    return np.array(list(outcomes), _OUTCOME)
