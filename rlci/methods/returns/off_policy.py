"""The value of a new policy from another policy's episodes, by importance weighting per decision.

Each step of an episode narrows the range in which its return can still end. Weigh every rise of the
range's lower end by the product of the probability ratios so far. The mean of that sum is how far
the new policy's value lies above the lowest return, and the sum is never negative, so
`gaffke_bound` bounds it from below without knowing the largest weight. The falls of the upper end
give the upper bound in the same way. A bandit's row is an episode of one step.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.compiled import compiled
from rlci.core.display import RELATIVE_ROUNDING
from rlci.core.notes import SCOPE, Note
from rlci.core.quantiles import student_quantile
from rlci.core.results import OK, SPARSE, STATUS_LEVEL, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.returns.bounds import assumed_range, covering, gaffke_bound
from rlci.methods.returns.wording import MIN_EPISODES

#: Weights are cut off here so that their squares stay finite, which can only widen the interval.
_MAX_WEIGHT = 1e100
#: Steps that the discount scales by less than this do not count towards an episode's own weight.
_MIN_DISCOUNT = 0.05
#: A log that misses more of the new policy's behavior than this says little about it.
_MAX_UNCOVERED = 0.5
#: The test of the mean weight has this level, so that it doubts one sound log in 1,000.
_CHECK_LEVEL = 0.999
#: Rounding the probabilities to a few digits moves their mean ratio by less than this.
_ROUNDING = 0.01


class Decisions(NamedTuple):
    """Logged decisions, one episode after another.

    Attributes:
        target, propensity: The logarithms of the new and the logging policy's probability, or
            density, of each action.
        rewards: The reward of each.
        lengths: The number of decisions in each episode.
    """

    target: np.ndarray
    propensity: np.ndarray
    rewards: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class OffPolicyInterval(Interval[float, str], kind="off_policy_interval"):
    """The `Interval` of `off_policy_value`, with two measures of how well the log suits the policy.

    Attributes:
        effective_sample_size: The number of episodes of the new policy that the log is worth:
            the squared sum of the episodes' weights, over the sum of their squares.
        uncovered: The estimated share of the new policy's behavior that the log does not show:
            1 minus the mean weight, or 0.
    """

    effective_sample_size: float = math.nan
    uncovered: float = math.nan


def weighted_value(
    decisions: Decisions,
    gamma: float,
    level: float,
    *,
    reward_range: Range | None = None,
    return_range: Range | None = None,
    horizon: int | None = None,
    minus_behavior: bool = False,
) -> OffPolicyInterval:
    """The interval for the new policy's mean return. The keywords are `off_policy_value`'s."""
    lengths = decisions.lengths
    limits, range_notes = _return_limits(decisions, gamma, reward_range, return_range, horizon)
    ratios = decisions.target - decisions.propensity
    np.exp(np.minimum(ratios, math.log(_MAX_WEIGHT), out=ratios), out=ratios)
    rises, falls, returns, weights = _sum_episodes(
        ratios, decisions.rewards, lengths, gamma, *limits
    )
    if return_range and lies_outside(returns, return_range).any():
        raise ValueError(
            f"the logged returns run from {returns.min():g} to {returns.max():g}, outside "
            f"return_range={return_range}; widen it"
        )
    estimate, low, high = _bounds(rises, falls, returns if minus_behavior else None, limits, level)

    is_bandit = (horizon or int(lengths.max())) == 1
    effective = float(weights.sum() ** 2 / (weights @ weights or math.inf))
    uncovered = max(0.0, 1 - float(weights.mean()))
    doubt = _impossible_weights(decisions, ratios) or _too_sparse(effective, uncovered, lengths)
    if not doubt and math.isinf(high):
        finding = "Every reward was 0, which does not show how large a rare one could be."
        doubt = Note(finding, SPARSE, "Log more, or pass reward_range=.")
    notes = (doubt, _overlap(weights, effective, uncovered, is_bandit), *range_notes)
    return OffPolicyInterval(
        estimate,
        low,
        high,
        doubt.kind if doubt else OK,
        level,
        "importance weighting",
        len(lengths),
        notes=tuple(filter(None, notes)),
        quantity=_quantity(gamma, is_bandit, minus_behavior),
        effective_sample_size=effective,
        uncovered=uncovered,
    )


def lies_outside(values: np.ndarray, limits: Range) -> np.ndarray:
    """Which `values` lie beyond `limits` by more than single precision explains."""
    slack = RELATIVE_ROUNDING * max(map(abs, limits))
    return (values < limits[0] - slack) | (values > limits[1] + slack)


class _ReturnLimits(NamedTuple):
    """What is known about returns before any is seen.

    Attributes:
        floors, ceilings: For each step, the least and the most that it and all later steps add.
        lowest, highest: The limits of a whole return.
    """

    floors: np.ndarray
    ceilings: np.ndarray
    lowest: float
    highest: float


def _return_limits(
    decisions: Decisions,
    gamma: float,
    reward_range: Range | None,
    return_range: Range | None,
    horizon: int | None,
) -> tuple[_ReturnLimits, list[Note]]:
    """The limits, and notes that state whatever had to be taken from the log."""
    rewards, lengths, longest = decisions.rewards, decisions.lengths, int(decisions.lengths.max())
    if horizon is not None and horizon < longest:
        raise ValueError(f"a logged episode has {longest:,} steps; raise horizon= to at least that")
    steps, notes = horizon or longest, []
    worst, best = reward_range or assumed_range(rewards)
    if reward_range is None:
        finding = (
            f"The bounds allow for rewards from {worst:.4g} to {best:.4g}, chosen from the log."
        )
        notes.append(Note(finding, remedy="If others are possible, pass reward_range=."))

    may_end_early = horizon is not None or int(lengths.min()) < longest
    elapsed = np.arange(longest, dtype=float)
    discounts, later = gamma**elapsed, steps - 1 - elapsed
    if gamma < 1:
        later = discounts * gamma * (1 - gamma**later) / (1 - gamma)
    later_rewards = covering((worst, best), (0.0, 0.0) if may_end_early else None)
    floors = worst * discounts + later_rewards[0] * later
    ceilings = best * discounts + later_rewards[1] * later

    if longest > 1 and return_range is None and _pays_only_at_end(decisions):
        return_range = covering((worst, best), (0.0, 0.0))
        finding = "Only the last step of an episode was taken to have a reward, as in the log."
        notes.append(Note(finding, remedy="If other steps can have one, pass return_range=."))
    elif longest > 1 and horizon is None:
        finding = (
            f"Episodes were taken to have {'at most ' * may_end_early}{steps:,} steps, as in the "
            "log."
        )
        remedy = "If the new policy's can differ, pass the most steps as horizon=."
        notes.append(Note(finding, SCOPE, remedy))
    lowest, highest = return_range or (-math.inf, math.inf)
    lowest, highest = max(lowest, float(floors[0])), min(highest, float(ceilings[0]))
    return _ReturnLimits(floors, ceilings, lowest, highest), notes


def _pays_only_at_end(decisions: Decisions) -> bool:
    is_paid = decisions.rewards != 0
    return np.count_nonzero(is_paid) == np.count_nonzero(is_paid[decisions.lengths.cumsum() - 1])


@compiled
def _sum_episodes(
    ratios: np.ndarray,
    rewards: np.ndarray,
    lengths: np.ndarray,
    gamma: float,
    floors: np.ndarray,
    ceilings: np.ndarray,
    lowest: float,
    highest: float,
) -> np.ndarray:
    """Four rows: each episode's weighted rises and falls, its plain return, and its own weight."""
    sums, row = np.empty((4, len(lengths))), 0
    for episode, length in enumerate(lengths):
        weight, own_weight, discount, total = 1.0, 1.0, 1.0, 0.0
        low, high, rises, falls = lowest, highest, 0.0, 0.0
        for step in range(1, length + 1):
            weight = min(weight * ratios[row], _MAX_WEIGHT)
            if discount >= _MIN_DISCOUNT:
                own_weight = weight
            total += discount * rewards[row]
            new_low, new_high = total, total
            if step < length:
                new_low = max(total + floors[step], lowest)
                new_high = min(total + ceilings[step], highest)
            rises += weight * (new_low - low)
            falls += weight * (high - new_high)
            low, high, discount, row = new_low, new_high, discount * gamma, row + 1
        sums[0, episode], sums[1, episode] = rises, falls
        sums[2, episode], sums[3, episode] = total, own_weight
    return sums


def _bounds(
    rises: np.ndarray,
    falls: np.ndarray,
    baseline: np.ndarray | None,
    limits: _ReturnLimits,
    level: float,
) -> tuple[float, float, float]:
    """The estimate and the bounds of the value, less the mean of the `baseline` returns if any."""
    lowest, highest = limits.lowest, limits.highest
    if not (span := highest - lowest):
        return 0.0, -math.inf, math.inf
    if baseline is None:
        low = lowest + gaffke_bound(rises, 0.0, level)
        high = highest - gaffke_bound(falls, 0.0, level)
    else:
        low = gaffke_bound(rises - (baseline - lowest), -span, level)
        high = -gaffke_bound(falls - (highest - baseline), -span, level)
    both, count = rises + falls, len(rises)
    if not (mean := both.mean()):
        return math.nan, low, high

    # The mean of `both` estimates `span`, so dividing by it normalizes the weights.
    share = rises.mean() / mean
    estimate, errors = lowest + span * share, (rises - share * both) * (span / mean)
    if baseline is not None:
        estimate, errors = estimate - baseline.mean(), errors - baseline
        lowest, highest = -span, span
    # The two bounds come from different sums. If the mean weight is above 1 by chance, they close
    # in on each other or even cross, so the interval is never left narrower than Student's.
    margin = span
    if count > 1:
        margin = student_quantile(count - 1, level) * errors.std(ddof=1) / math.sqrt(count)
    low, high = min(low, estimate - margin), max(high, estimate + margin)
    return float(estimate), float(max(low, lowest)), float(min(high, highest))


def _impossible_weights(decisions: Decisions, ratios: np.ndarray) -> Note | None:
    """Why the ratios cannot be right, if their mean cannot be 1."""
    mean = ratios.mean()
    finding = (
        "The new policy's probabilities over the logging policy's must average 1, but average "
        f"{mean:.3g}, which chance does not explain."
    )
    remedy = (
        "Check that target= and propensity= are both for the action that was taken, and in the "
        "same units."
    )
    if mean > 1 + _ROUNDING and gaffke_bound(ratios, 0.0, _CHECK_LEVEL) > 1 + _ROUNDING:
        return Note(finding, UNVERIFIED, remedy)
    if mean >= 1 - _ROUNDING:
        return None
    # A low mean may be due to a rare action that has not come up. Its propensity is taken to be no
    # less than the least that the log shows, of an action or of all its alternatives together.
    logs = decisions.propensity
    least = logs.min()
    if logs.max() <= 0 and (logs < 0).any():
        least = min(least, math.log(-math.expm1(logs[logs < 0].max())))
    log_largest = max(decisions.target.max(), 0.0) - least
    if log_largest > math.log(len(ratios)):  # One such row would make up the whole mean.
        return None
    if -gaffke_bound(-ratios, -math.exp(log_largest), _CHECK_LEVEL) >= 1 - _ROUNDING:
        return None
    missing = "If they are, the new policy takes actions that the logging policy never does."
    return Note(finding, UNVERIFIED, f"{remedy} {missing}")


def _too_sparse(effective: float, uncovered: float, lengths: np.ndarray) -> Note | None:
    """Why the log shows too little of the new policy, if it does."""
    # Equal weights give the number of episodes only to within rounding.
    if round(effective) >= MIN_EPISODES and uncovered <= _MAX_UNCOVERED:
        return None
    if len(lengths) < MIN_EPISODES:
        remedy = "Log more. If each row is a separate decision, as in a bandit, pass gamma=0."
        return Note(f"The log has fewer than {MIN_EPISODES} episodes.", SPARSE, remedy)
    finding = "The logging policy too seldom acted as the new one does."
    if lengths.max() > 1:
        finding = (
            f"Weights multiply along an episode, and over up to {lengths.max():,} steps too few "
            "logged episodes stay close to the new policy."
        )
    remedy = "Log more, with a policy nearer to the new one, or run the new one in rlci.evaluate."
    return Note(finding, SPARSE, remedy)


def _overlap(weights: np.ndarray, effective: float, uncovered: float, is_bandit: bool) -> Note:
    at_most = max(0.0, 1 - gaffke_bound(weights, 0.0, STATUS_LEVEL))
    return Note(
        f"The effective sample size is {effective:,.0f} of {len(weights):,} "
        f"{'rows' if is_bandit else 'episodes'}. The log does not cover about {uncovered:.0%} of "
        f"the new policy's behavior (at most {at_most:.0%}), and the bounds allow for any "
        "reward there.",
        SCOPE,
    )


def _quantity(gamma: float, is_bandit: bool, minus_behavior: bool) -> str:
    name = "mean episode return" if gamma == 1 else f"discounted episode return (gamma {gamma:g})"
    name = "mean reward per decision" if is_bandit else name
    return f"the new policy's {name}" + " minus the logging policy's" * minus_behavior
