"""Telling whether a task depends on its time limit, so that no episode may run past it."""

from collections.abc import Sequence

import numpy as np

from rlci.core.types import Observation
from rlci.methods.rollout.probe import leaves, plain

#: The observations from the start of an episode that `counts_steps` needs.
FIRST_OBSERVATIONS = 3
#: In single precision, a step counter's increments have at most this relative error for over
#: 50,000 steps.
_TOLERANCE = 1e-2
#: A reward that stands out at the limit counts once it has done so this many times as often as
#: one step earlier, and at least this often. Chance does that less than 1% of the time.
_BONUS_EPISODES = 8


class TimeLimitNeeded(Exception):
    """Raised by an episode that shows that the task depends on its limit. Its text says how."""


def counts_steps(first: Sequence[Observation], last: Observation, steps: int) -> bool:
    """Whether a part of the observation counts the steps, up or down.

    Such a part changes by the same amount in each of the first two steps, and by `steps` times
    that amount in all.

    Args:
        first: The first `FIRST_OBSERVATIONS` observations of an episode.
        last: The observation after `steps` steps.
        steps: The length of the episode.
    """
    numbers = [_numbers(each) for each in (*first, last)]
    if len(first) < FIRST_OBSERVATIONS or len({each.shape for each in numbers}) > 1:
        return False
    start, second, third, end = numbers
    tick = second - start
    errors = np.abs([third - second - tick, (end - start) / steps - tick])
    return bool(np.any((tick != 0) & np.all(errors <= _TOLERANCE * np.abs(tick), axis=0)))


def stands_out(rewards: Sequence[float], step: int) -> bool:
    """Whether the reward of `step` lies further from the range of the others than that is wide."""
    others = [*rewards[:step], *rewards[step + 1 :]]
    if step < 0 or not others:
        return False
    low, high = min(others), max(others)
    return not 2 * low - high <= rewards[step] <= 2 * high - low


def pays_at_limit(outstanding: np.ndarray) -> bool:
    """Whether the task pays a bonus or a penalty when its time is up.

    Args:
        outstanding: For each episode, whether it ran past the limit and the reward stood out one
            step before, and whether it did at the limit.
    """
    before, at_limit = outstanding.sum(axis=0)
    return bool(at_limit >= _BONUS_EPISODES * max(before, 1))


def _numbers(observation: Observation) -> np.ndarray:
    arrays = (np.ravel(plain(leaf)) for leaf in leaves(observation))
    return np.concatenate([np.zeros(0), *(each for each in arrays if each.dtype.kind in "fiu")])
