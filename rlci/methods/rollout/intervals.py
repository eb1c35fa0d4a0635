"""The interval for one mean return, or for a weighted sum of several, such as a difference.

The bounds and the range are those of `mean_interval`. This adds what only recorded episodes have:
steps that were cut off, returns seen elsewhere, vector environments and dependent episodes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_level
from rlci.core.notes import WARNING, Note
from rlci.core.quantiles import anytime_quantile, normal_quantile, student_quantile
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.returns import bounds, wording
from rlci.methods.returns.means import student_half_width
from rlci.methods.rollout.non_iid import (
    WAVES,
    dependent_error,
    group_means,
    member_weights,
    stratified_values,
)
from rlci.methods.rollout.records import MIN_ROLLOUTS, EpisodeRecord, ReturnSample

ROLLOUT = "rollout"

#: A weight for each of some samples. The interval is for the mean of the weighted sum.
Terms = Sequence[tuple[float, ReturnSample]]

#: Cut-off steps are worth a note if they widen an interval by this share of the returns' size.
_NOTABLE_CUT_OFF = 0.05
#: Without a plan, the allowance for dependent episodes is smallest at this many of them.
_USUAL_COUNT = 100

EXACT = "Rollouts that draw no random numbers are exact, apart from rounding and any cut-off steps."
_DEPENDENT = (
    "An episode may depend on those before it, so the bounds also allow for correlation between "
    "episodes."
)
_STRATIFIED = "Each member of the vector environment has the same weight in the mean."
_CUT_OFF = (
    "Episodes were cut off while the discount still mattered, and the bounds allow for whatever "
    "would have followed."
)
_NOT_FINITE = Note(
    "Some returns are not finite numbers.",
    UNVERIFIED,
    "Look for NaN or infinity in the environment's rewards and the policy's actions.",
)
_DRIFTING = Note(
    "The returns drift, or closely follow those of the episode before, so these episodes do not "
    "stand for the task as a whole.",
    WARNING,
    "Make reset(seed=...) choose the episode at random from env.np_random, instead of carrying on "
    "from the episode before.",
)


class MeanInterval(NamedTuple):
    """The interval for one mean.

    Attributes:
        estimate, low, high, status, notes: As for an `Interval`.
        rollouts: How many rollouts of each term it rests on.
        floor: The half-width that cut-off steps alone cause. More rollouts do not reduce it.
        limits: The range of a single rollout's value that the bounds allow for, if they use one.
        is_wide: Whether it is far wider than the spread of the values alone would make it.
    """

    estimate: float
    low: float
    high: float
    status: str
    rollouts: int
    floor: float
    notes: tuple[str, ...] = ()
    limits: Range | None = None
    is_wide: bool = False


class _WeightedSum(NamedTuple):
    """A weighted sum of returns, one for each rollout, and how low and high each could be."""

    least: np.ndarray
    estimated: np.ndarray
    most: np.ndarray


@dataclass(frozen=True, eq=False)
class IntervalRule:
    """Gives intervals for the means of some samples, and for weighted sums of those means.

    Without a `return_range`, a sample has the `bounds.assumed_range` of its returns. That is
    widened to those `seen` outside the evaluation, and to a return as far from its mean as any
    other sample's was from theirs. A sum may pair any value in one term's range with any in
    another's.

    Attributes:
        samples: All samples in the same units of reward. Each shows what the others may hide.
        level: The confidence level.
        return_range: What the user says that every return lies within.
        is_anytime: Whether an interval must hold for all numbers of rollouts together.
        range_advice: How the user can state a range, to complete "Run more episodes, or ...";
            empty if there is no way.
        has_plan: Whether such an interval should be narrowest at the samples' planned size. If
            not, it suits every size.
    """

    samples: Sequence[ReturnSample]
    level: float = 0.95
    return_range: Range | None = None
    is_anytime: bool = False
    range_advice: str = "give return_range="
    has_plan: bool = True

    def interval(self, terms: Terms, offsets: np.ndarray | None = None) -> MeanInterval:
        """The interval for the mean of the weighted returns, each rollout's plus its offset."""
        terms, offsets = _independent(terms, offsets)
        samples = [sample for _, sample in terms]
        random = [each for each in samples if not each.is_exact]
        count = min(map(len, random or samples))
        total = _weighted_sum(terms, count, offsets)
        members = _members(random, count)
        weights = None if members is None else member_weights(members)
        estimate = float(np.average(total.estimated, weights=weights)) if count else math.nan
        floor = float(np.mean(total.most - total.least)) / 2 if count else 0.0
        unbounded = MeanInterval(estimate, -math.inf, math.inf, UNVERIFIED, count, floor)

        problems = [Note.of(each.problem, UNVERIFIED) for each in samples if each.problem]
        if not problems and not all(np.isfinite(each).all() for each in total):
            problems = [_NOT_FINITE]
        if problems := problems or self._out_of_range(samples):
            return unbounded._replace(notes=tuple(problems))
        if not random:
            low, high = float(total.least.min()), float(total.most.max())
            result = unbounded._replace(low=low, high=high, status=OK, notes=(EXACT,))
        elif not count or not (self.return_range or any(self._known_range)):
            return unbounded._replace(status=SPARSE, notes=(wording.all_zero(self.range_advice),))
        else:
            result = self._bound(unbounded, total, self._limits(terms, total, offsets), random)
        if self.return_range:
            lowest, highest = _range_of_sum([(w, self.return_range) for w, _ in terms], offsets)
            low, high = np.clip([result.low, result.high], lowest, highest).tolist()
            result = result._replace(low=low, high=high)
        if floor > _NOTABLE_CUT_OFF * np.ptp(bounds.covering(self._known_range, (0.0, 0.0))) > 0:
            result = result._replace(notes=(*result.notes, _CUT_OFF))
        return result._replace(estimate=min(max(estimate, result.low), result.high))

    def gather(
        self,
        means: Sequence[MeanInterval],
        quantity: str,
        notes: Sequence[str] = (),
        findings: Sequence[str] = (),
        values: str = "returns",
    ) -> Interval:
        """`means` as one `Interval`, whose `visits` and `n` count rollouts.

        Args:
            notes: Sentences on what the means are of.
            findings: Reasons why they may not be what the user meant. They lead the notes and
                make every status `unverified`.
            values: What was averaged, for the note on the range.
        """
        counts = [each.rollouts for each in means]
        said = (
            *(Note.of(finding, WARNING) for finding in findings),
            *notes,
            *(note for each in means for note in each.notes),
            *self._range_notes(means, values),
        )
        return Interval(
            np.array([each.estimate for each in means]),
            np.array([each.low for each in means]),
            np.array([each.high for each in means]),
            np.array([UNVERIFIED if findings else each.status for each in means], STATUS_DTYPE),
            self.level,
            ROLLOUT,
            sum(counts),
            visits=np.array(counts),
            notes=tuple(dict.fromkeys(filter(None, said))),
            quantity=quantity,
        )

    def single(
        self,
        mean: MeanInterval,
        quantity: str,
        notes: Sequence[str] = (),
        findings: Sequence[str] = (),
        values: str = "returns",
    ) -> Interval:
        """One mean as an `Interval` of a single value. The arguments are those of `gather`."""
        return replace(self.gather([mean], quantity, notes, findings, values)[0], visits=None)

    def _bound(
        self, result: MeanInterval, total: _WeightedSum, limits: Range, random: list[ReturnSample]
    ) -> MeanInterval:
        """`result` with its bounds and status, for a sum whose terms `random` are not exact."""
        count, estimate, notes = result.rollouts, result.estimate, list[str]()
        planned = min(each.planned or count for each in random) if self.has_plan else None
        least, most, (lowest, highest) = total.least, total.most, limits
        if (members := _members(random, count)) is not None:
            is_pooled = self.return_range is not None
            least, most = (stratified_values(each, members, is_pooled) for each in (least, most))
            scaled = estimate + member_weights(members).max() * (np.array(limits) - estimate)
            lowest, highest = bounds.covering(scaled, (least.min(), most.max()))
            notes.append(_STRATIFIED)
        settings = (lowest, highest), self.level, self.is_anytime, planned
        low, high = bounds.mean_bounds(least, *settings)
        if result.floor:
            high = bounds.mean_bounds(most, *settings)[1]
        students = student_half_width([total.estimated], self.level)
        is_wide = (high - low) / 2 - result.floor > wording.SURPRISING_WIDTH * students

        status = OK
        is_dependent = any(each.is_dependent for each in random)
        if count < MIN_ROLLOUTS and (is_dependent or self.return_range is None):
            status = SPARSE
            notes.append(wording.too_few(count, "" if is_dependent else self.range_advice))
        elif is_dependent:
            error, is_drifting = dependent_error(total.estimated, members)
            margin = student_quantile(WAVES, self.level) * error
            if self.is_anytime:
                margin *= anytime_quantile(self.level, count / (planned or _USUAL_COUNT))
                margin /= normal_quantile(self.level)
            low, high = min(low, least.mean() - margin), max(high, most.mean() + margin)
            status = UNVERIFIED if is_drifting else OK
            notes.append(_DRIFTING if is_drifting else _DEPENDENT)
        # Bets that were sized on a misleading start can leave out the mean itself.
        low, high = np.clip([min(low, estimate), max(high, estimate)], *limits).tolist()
        return MeanInterval(
            estimate, low, high, status, count, result.floor, (*notes,), limits, is_wide
        )

    def _limits(self, terms: Terms, total: _WeightedSum, offsets: np.ndarray | None) -> Range:
        """The range of one rollout's weighted sum."""
        ranges = [(weight, self._range_of(sample)) for weight, sample in terms]
        if self.return_range:
            return _range_of_sum(ranges, offsets)
        # Offsets are the learner's predictions. An unseen return is set against their mean.
        limits = _range_of_sum(ranges, None if offsets is None else offsets.mean(keepdims=True))
        return bounds.covering(limits, (total.least.min(), total.most.max()))

    def _range_of(self, sample: ReturnSample) -> Range:
        """The range of one of the returns of `sample`."""
        if sample.is_exact:
            return (sample.returns - sample.below).min(), (sample.returns + sample.above).max()
        if self.return_range:
            return self.return_range
        if not sample.returns.any():  # Zeros have no scale but that of the other returns.
            return bounds.covering(self._known_range, (0.0, 0.0))
        low, high = np.clip(sample.returns.mean() + self._largest_deviations, *self._known_range)
        return bounds.covering(bounds.assumed_range(sample.returns), sample.seen, (low, high))

    @cached_property
    def _usable(self) -> list[ReturnSample]:
        return [group_means(each) for each in self.samples if each.extremes()]

    @cached_property
    def _known_range(self) -> Range:
        """The lowest and highest of all returns that are known."""
        return bounds.covering(*map(_extremes_and_seen, self._usable)) if self._usable else (0, 0)

    @cached_property
    def _largest_deviations(self) -> np.ndarray:
        """The farthest that any sample has reached below and above its own mean."""
        random = (each for each in self._usable if not each.is_exact)
        reaches = (np.subtract(_extremes_and_seen(each), each.returns.mean()) for each in random)
        return np.array(bounds.covering((0.0, 0.0), *reaches))

    def _out_of_range(self, samples: Sequence[ReturnSample]) -> list[Note]:
        if self.return_range is None:
            return []
        lowest, highest = self.return_range
        rounding = 1e-6 * (highest - lowest)
        for each in samples:
            is_outside = each.returns + each.above < lowest - rounding
            is_outside |= each.returns - each.below > highest + rounding
            if is_outside.any():
                stray = each.returns[is_outside][0]
                finding = f"A return of {stray:.6g} lies outside return_range."
                remedy = "Give a return_range that holds the return from every state."
                return [Note(finding, UNVERIFIED, remedy)]
        return []

    def _range_notes(self, means: Sequence[MeanInterval], values: str) -> list[str]:
        """Say which range the bounds used, and what follows from one that is only assumed."""
        if not (bounded := [each for each in means if each.limits]):
            return []
        limits = bounds.covering(*(each.limits for each in bounded))
        if self.return_range:
            note = wording.stated_range(values, limits, "return_range=")
            return [note] if self.range_advice else []
        count = max(each.rollouts for each in bounded)
        notes = [
            wording.chosen_range(values, limits, "the episodes seen", count, self.range_advice)
        ]
        if all(each.is_wide and each.status == OK for each in bounded):
            keyword = "return_range" if self.range_advice else ""
            notes.insert(0, wording.why_wide(values, limits, count, keyword))
        return [*notes]


def mean_of_returns(
    returns: ArrayLike,
    level: float = 0.95,
    *,
    return_range: Range | None = None,
    seen: Range | None = None,
    is_dependent: bool = False,
    quantity: str = "the episode return",
) -> Interval:
    """The interval for the mean of some episodes' finite `returns`, such as a log's.

    `seen` and `is_dependent` are as for a `ReturnSample`.
    """
    sample = ReturnSample.of(np.ravel(returns), seen=seen, is_dependent=is_dependent)
    if not np.isfinite(sample.returns).all():
        raise ValueError("every return must be a finite number; leave out those that are missing")
    rule = IntervalRule([sample], check_level(level), return_range)
    return rule.single(rule.interval([(1.0, sample)]), quantity)


def with_timeout(episodes: EpisodeRecord) -> EpisodeRecord:
    """`episodes`, with a range that reaches down to an episode that never gets to the goal.

    Many tasks charge the same cost for each step until the goal. Their failure is not a return of
    0, but that cost until the time limit. They are known by returns that are whole multiples of the
    first step's cost. Where costs vary, as in control tasks, no step's cost is kept up for long.
    """
    cost, limit = episodes.first_reward, episodes.time_limit
    if cost is None or not cost < 0 or limit is None:
        return episodes
    steps = episodes.returns / cost
    if not np.allclose(steps, np.round(steps), rtol=0, atol=0.01):
        return episodes
    return replace(episodes, seen=bounds.covering(episodes.seen, (cost * limit, cost * limit)))


def _independent(terms: Terms, offsets: np.ndarray | None) -> tuple[Terms, np.ndarray | None]:
    """The same sum with one value for each independent group of rollouts."""
    if offsets is not None:
        offsets = group_means(ReturnSample.of(offsets, groups=terms[0][1].groups)).returns
    return [(weight, group_means(sample)) for weight, sample in terms], offsets


def _members(random: list[ReturnSample], count: int) -> np.ndarray | None:
    """The member that ran each rollout. Paired samples have the same members."""
    members = random[0].members if random and count else None
    return None if members is None else members[:count]


def _extremes_and_seen(sample: ReturnSample) -> Range:
    return bounds.covering(sample.extremes(), sample.seen)


def _weighted_sum(terms: Terms, count: int, offsets: np.ndarray | None) -> _WeightedSum:
    rows = np.zeros((3, count)) + (0.0 if offsets is None else offsets[:count])
    for weight, sample in terms:
        returns = sample.returns
        own = np.array([returns - sample.below, returns, returns + sample.above])
        if sample.is_exact and len(sample):
            own = np.array([[own[0].min()], [returns[0]], [own[2].max()]])
        rows += weight * (own if weight > 0 else own[::-1])[:, :count]
    return _WeightedSum(*rows)


def _range_of_sum(terms: Sequence[tuple[float, Range]], offsets: np.ndarray | None) -> Range:
    """The range of a weighted sum of values, each in its own range, plus any of `offsets`."""
    ends = np.sort([np.multiply(weight, limits) for weight, limits in terms]).sum(axis=0)
    if offsets is not None:
        ends += offsets.min(), offsets.max()
    return float(ends[0]), float(ends[1])
