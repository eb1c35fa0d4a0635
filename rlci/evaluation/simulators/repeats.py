"""Finding episodes that repeat each other, and so tell less than their number suggests.

A vector environment runs in rounds, with one episode in each slot. Its slots may share a seed or a
game, and its rounds may repeat the starts of the first.
"""

import math

import numpy as np
from scipy.special import fdtrc, ndtr

from rlci.core.notes import SCOPE, Note
from rlci.methods.rollout.records import MIN_ROLLOUTS

#: How often each test takes independent slots for dependent ones, which costs further rounds.
_FALSE_ALARM = 1e-3


def identical_episodes(count: int) -> Note:
    """The note that all episodes came out the same."""
    return Note(
        f"All {count:,} episodes were identical in their start, length and return, whatever their "
        "seeds. If the task should vary, check that reset() does not seed itself with a constant.",
        SCOPE,
    )


def fingerprints_of(outcomes: np.ndarray) -> np.ndarray:
    """A number for each episode, which is equal for two with the same start, length and return."""
    totals = outcomes["discounted"]["total"] + 0.0  # so that -0.0 is 0.0
    return totals.view(np.int64) ^ (outcomes["start"] * 1_000_003 + outcomes["length"])


def find_repeats(outcomes: np.ndarray, slots: int) -> tuple[np.ndarray | None, str]:
    """Test the `outcomes` of whole rounds of `slots` episodes.

    Returns:
        The group of each episode, of equal sizes, or None if all are independent; and what the
        result should say, if anything.
    """
    rounds, count = len(outcomes) // slots, len(outcomes)
    seen = fingerprints_of(outcomes).reshape(rounds, slots)
    returns = outcomes["discounted"]["total"].reshape(rounds, slots)
    by_round = np.repeat(np.arange(rounds), slots)
    if count == 1:
        return None, ""
    if np.all(seen == seen[0, 0]):
        # The slots may share one draw that seldom matters, and only further rounds could show it.
        return by_round if slots > 1 else None, identical_episodes(count)

    # The agents of one game see different things, but may share their rewards.
    copies = _copies(returns if np.ptp(returns) else seen)
    distinct, starts = int(copies.max()) + 1, outcomes["start"].reshape(rounds, slots)
    has_own_starts = rounds > 1 and np.all(starts == starts[0]) and np.ptp(starts) > 0
    if (rounds > 1 and np.all(seen == seen[0])) or (has_own_starts and distinct >= MIN_ROLLOUTS):
        finding = (
            "Each slot began with the same start in every round, whatever the seed, so the "
            f"{count:,} episodes count as {distinct:,}. Only more slots would narrow the interval."
        )
        return np.tile(copies, rounds), Note(finding, SCOPE)
    if distinct < slots:
        finding = (
            f"Slots repeated each other's returns, so the {count:,} episodes count as "
            f"{rounds * distinct:,}. Unless they are agents of one game, give each its own seed."
        )
        return by_round * distinct + np.tile(copies, rounds), Note(finding, SCOPE)
    if slots > 1 and _are_correlated(returns):
        finding = (
            f"The returns of different slots are correlated, so the {count:,} episodes count as "
            f"{rounds:,}, one for each reset of all slots."
        )
        return by_round, Note(finding, SCOPE)
    if has_own_starts:
        finding = (
            f"Each slot always began with the same start, so the result is about these {slots}."
        )
        return None, Note(finding, SCOPE)
    return None, ""


def _copies(values: np.ndarray) -> np.ndarray:
    """A number for each slot, which its copies share.

    Copies are sought as they come about: in equal blocks of neighbours, or as a repeated run of
    slots. Where returns take few values, any other pattern of equal slots is easily chance.
    """
    rounds, slots = values.shape
    positions = np.arange(slots)
    for distinct in _divisors(slots)[:-1]:
        if np.array_equal(values[:, distinct:], values[:, :-distinct]):
            return positions % distinct
        blocks = values.reshape(rounds, distinct, -1)
        if np.all(blocks == blocks[:, :, :1]):
            return positions // (slots // distinct)
    return positions


def _divisors(number: int) -> list[int]:
    candidates = np.arange(1, number + 1)
    return candidates[number % candidates == 0].tolist()


def _are_correlated(returns: np.ndarray) -> bool:
    """Whether neighbouring slots, or all those of a round, have significantly correlated returns.

    Slots may be different tasks. From the second round on, each one's own mean is taken out.
    """
    rounds, slots = returns.shape
    deviations = returns - (returns.mean(axis=0) if rounds > 1 else returns.mean())
    if np.abs(deviations).max() <= 1e-9 * np.abs(returns).max():
        return False
    # A sum of products over the root of their squares is not misled by a few extreme returns. The
    # deviations of a slot sum to 0, which takes one round's worth of independent products away.
    products = deviations[:, 1:] * deviations[:, :-1]
    spread = math.sqrt(np.sum(products**2) * rounds / max(rounds - 1, 1))
    if spread and ndtr(-products.sum() / spread) < _FALSE_ALARM:
        return True
    if rounds == 1:
        return False
    means = deviations.mean(axis=1, keepdims=True)
    between, within = slots * np.sum(means**2), np.sum((deviations - means) ** 2) / (slots - 1)
    return (
        not within or fdtrc(rounds - 1, (rounds - 1) * (slots - 1), between / within) < _FALSE_ALARM
    )
