"""A rollout to make, and how it went."""

import math
from typing import NamedTuple

from rlci.core.types import Action
from rlci.methods.rollout.generators import Key
from rlci.methods.rollout.trails import Landmark

#: An episode runs until the discount has fallen to this.
NEGLIGIBLE_DISCOUNT = 1e-3
#: No episode runs longer, unless its own time limit counts.
MAX_STEPS = 100_000
#: Some units in the last place of single precision, which the size of a batch can change.
ROUNDING = 3e-7


class Episode(NamedTuple):
    """One rollout to make.

    Attributes:
        landmark: Where it begins; None for a fresh start.
        action: Its first action; None for the policy's.
        key: Fixes its randomness. Episodes with one key are on common random numbers.
        is_watched: Whether to find out if it draws any random number.
        trusts_env: Whether draws from the environment's own generators are known not to matter.
        is_jittered: Whether to disturb its actions as rounding might, to see how far that matters.
        negligible: The discount at which it is cut off.
    """

    landmark: Landmark | None
    action: Action
    key: Key
    is_watched: bool = False
    trusts_env: bool = False
    is_jittered: bool = False
    negligible: float = NEGLIGIBLE_DISCOUNT


class Rewards(NamedTuple):
    """A summary of one episode's rewards. `total` and `size` are discounted; `size` is unsigned."""

    total: float = math.nan
    size: float = 0.0
    mean: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0


class Outcome(NamedTuple):
    """How a rollout went. The defaults are for one that never reached its place.

    Attributes:
        earned, soft: Its rewards, without and with the entropy bonuses of all steps but the first.
        tail: The discounted length of what was cut off; infinite if rewards kept growing.
        value: The learner's value of its first observation and action, or NaN.
        steps: The steps that it took, with those to its place.
        path: A checksum of its length and its last observation.
        terminated: Whether it ended for good, as opposed to being cut off.
        is_certain: Whether it was watched, and no random number had a part in it.
    """

    earned: Rewards = Rewards()
    soft: Rewards = Rewards()
    tail: float = 0.0
    value: float = math.nan
    steps: int = 0
    path: int = 0
    terminated: bool = False
    is_certain: bool = False


def horizon(gamma: float, negligible: float = NEGLIGIBLE_DISCOUNT) -> int:
    """The steps after which the discount is negligible."""
    if gamma in (0, 1):
        return MAX_STEPS if gamma else 1
    return min(math.ceil(math.log(negligible) / math.log(gamma)), MAX_STEPS)
