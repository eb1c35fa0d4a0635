"""The interval for one mean return, or for a weighted sum of several, such as a difference.

There is one rule. `bounds.gaffke_bound` bounds the mean on a range, or `bounds.betting_bound` if
the interval must hold while the sample grows. The range is the user's `return_range`, or else the
one that `IntervalRule` takes from the returns seen.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arguments import check_level
from rlci.core.notes import INFO, SCOPE, WARNING, Note
from rlci.core.quantiles import anytime_quantile, normal_quantile, student_quantile
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, STATUS_LEVEL, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.returns import bounds
from rlci.methods.rollout.non_iid import (
    WAVES,
    dependent_error,
    member_weights,
    stratified_mean,
    stratified_values,
)
from rlci.methods.rollout.records import MIN_ROLLOUTS, EpisodeRecord, ReturnSample

ROLLOUT = "rollout"

#: A weight for each of some samples. The interval is for the mean of the weighted sum.
Terms = Sequence[tuple[float, ReturnSample]]

#: Cut-off steps are worth a note if they widen an interval by this share of the returns' size.
_NOTABLE_CUT_OFF = 0.05
#: The probability of the crash that the note on few episodes takes as its example.
_CRASH = 0.02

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
_TWO_AGENTS = Note(
    "This compares these two agents; to compare two algorithms, train several seeds of each and "
    "use rlci.across_runs (or repeat --against).",
    SCOPE,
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
    """

    estimate: float
    low: float
    high: float
    status: str
    rollouts: int
    floor: float
    notes: tuple[str, ...] = ()
    limits: Range | None = None


class _WeightedSum(NamedTuple):
    """A weighted sum of returns, one for each rollout, and how low and high each could be."""

    least: np.ndarray
    estimated: np.ndarray
    most: np.ndarray


@dataclass(frozen=True, eq=False)
class IntervalRule:
    """Gives intervals for the means of some samples, and for weighted sums of those means.

    Without a `return_range`, a sample's range takes in its own returns, those `seen` outside the
    evaluation, and a return as far from its mean as any other sample's was from theirs. If its
    returns nearly all tie, it also reaches to 0 and to every return known. A sum may pair any
    value in one term's range with any in another's. The result is widened by
    `bounds.range_with_margin` of the sum's own values.

    Attributes:
        samples: All samples in the same units of reward. Each shows what the others may hide.
        level: The confidence level.
        return_range: What the user says that every return lies within.
        is_anytime: Whether an interval must hold for all numbers of rollouts together.
        range_advice: How the user can state a range, to complete "Run more episodes, or ...";
            empty if there is no way.
    """

    samples: Sequence[ReturnSample]
    level: float = 0.95
    return_range: Range | None = None
    is_anytime: bool = False
    range_advice: str = "give return_range"

    def interval(self, terms: Terms, offsets: np.ndarray | None = None) -> MeanInterval:
        """The interval for the mean of the weighted returns, each rollout's plus its offset."""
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
            return unbounded._replace(status=SPARSE, notes=(self._no_reward_note(),))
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
        planned = min(each.planned or count for each in random)
        least, most, (lowest, highest) = total.least, total.most, limits
        if (members := _members(random, count)) is not None:
            is_pooled = self.return_range is not None
            least, most = (stratified_values(each, members, is_pooled) for each in (least, most))
            scaled = estimate + member_weights(members).max() * (np.array(limits) - estimate)
            lowest, highest = bounds.covering(scaled, (least.min(), most.max()))
            notes.append(_STRATIFIED)
        if self.is_anytime and highest > lowest:
            low = bounds.betting_bound(least, (lowest, highest), self.level, planned)
            high = -bounds.betting_bound(-most, (-highest, -lowest), self.level, planned)
        else:
            low = bounds.gaffke_bound(least, lowest, self.level)
            high = -bounds.gaffke_bound(-most, -highest, self.level)

        status = OK
        is_dependent = any(each.is_dependent for each in random)
        if count < MIN_ROLLOUTS and (is_dependent or self.return_range is None):
            status = SPARSE
            remedy = self._remedy(f"Run at least {MIN_ROLLOUTS} episodes", not is_dependent)
            notes.append(
                Note(f"{count} episodes are too few: they can miss rare failures.", SPARSE, remedy)
            )
        elif is_dependent:
            error, is_drifting = dependent_error(total.estimated, members)
            margin = student_quantile(WAVES, self.level) * error
            if self.is_anytime:
                margin *= anytime_quantile(self.level, count / planned)
                margin /= normal_quantile(self.level)
            low, high = min(low, least.mean() - margin), max(high, most.mean() + margin)
            status = UNVERIFIED if is_drifting else OK
            notes.append(_DRIFTING if is_drifting else _DEPENDENT)
        # Bets that were sized on a misleading start can leave out the mean itself.
        low, high = np.clip([min(low, estimate), max(high, estimate)], *limits).tolist()
        return result._replace(low=low, high=high, status=status, notes=(*notes,), limits=limits)

    def _limits(self, terms: Terms, total: _WeightedSum, offsets: np.ndarray | None) -> Range:
        """The range of one rollout's weighted sum."""
        ranges = [(weight, self._range_of(sample)) for weight, sample in terms]
        if self.return_range:
            return _range_of_sum(ranges, offsets)
        # Offsets are the learner's predictions. An unseen return is set against their mean.
        limits = _range_of_sum(ranges, None if offsets is None else offsets.mean(keepdims=True))
        margins = (bounds.range_with_margin(each) for each in (total.least, total.most))
        return bounds.covering(limits, *margins)

    def _range_of(self, sample: ReturnSample) -> Range:
        """The range of one of the returns of `sample`."""
        if sample.is_exact:
            return (sample.returns - sample.below).min(), (sample.returns + sample.above).max()
        if self.return_range:
            return self.return_range
        low, high = np.clip(sample.returns.mean() + self._largest_deviations, *self._known_range)
        ties = bounds.range_for_ties(sample.returns, self._known_range)
        return bounds.covering(_extremes_and_seen(sample), (low, high), ties)

    @cached_property
    def _usable(self) -> list[ReturnSample]:
        return [each for each in self.samples if each.extremes()]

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

    def _no_reward_note(self) -> Note:
        finding = "Every return was 0, which does not show how large a rare reward could be."
        return Note(finding, SPARSE, self._remedy("Run more episodes"))

    def _range_notes(self, means: Sequence[MeanInterval], values: str) -> list[str]:
        """Say which range the bounds used, and what lies beyond a range that is only estimated."""
        if not (bounded := [each for each in means if each.limits]):
            return []
        lowest, highest = bounds.covering(*(each.limits for each in bounded))
        decimals = max(2 - math.floor(math.log10(highest - lowest or 1)), 0)
        digits = ".6g" if self.return_range else f".{decimals}f"
        used = f"The bounds allow for {values} in the range {lowest:{digits}} to {highest:{digits}}"
        if len({each.limits for each in bounded}) > 1:
            used += ", or a part of it"
        if self.return_range:
            return [f"{used}, which follows from return_range."] if self.range_advice else []
        earlier = " here and in earlier episodes" if any(each.seen for each in self.samples) else ""
        finding = f"{used}, chosen from the returns seen{earlier}."
        count = max(each.rollouts for each in bounded)
        if (missed := (1 - _CRASH) ** count) > 1 - STATUS_LEVEL:
            finding += (
                f" If {_CRASH:.0%} of episodes crashed beyond that range, {count} episodes would "
                f"show no such crash {missed:.0%} of the time."
            )
        return [Note(finding, INFO, self._remedy("If a rare crash is possible, run more episodes"))]

    def _remedy(self, first: str, would_range_help: bool = True) -> str:
        if self.range_advice and would_range_help:
            return f"{first}, or {self.range_advice}."
        return f"{first}."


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


def paired_difference(
    first: EpisodeRecord,
    other: EpisodeRecord,
    level: float = 0.95,
    return_range: Range | None = None,
    is_anytime: bool = False,
) -> MeanInterval:
    """The interval for one policy's value minus another's, from episodes paired by position."""
    samples = [first.value_sample(), other.value_sample()]
    rule = IntervalRule(samples, level, return_range, is_anytime)
    return rule.interval([(1.0, samples[0]), (-1.0, samples[1])])


def compare_episodes(
    first: EpisodeRecord,
    other: EpisodeRecord,
    gamma: float,
    level: float = 0.95,
    return_range: Range | None = None,
    is_anytime: bool = False,
    notes: Sequence[str] = (),
) -> Interval:
    """What `rlci.compare` returns: the `paired_difference` with its notes, and then `notes`."""
    mean = paired_difference(first, other, level, return_range, is_anytime)
    name = "episode return" if gamma == 1 else f"discounted return (gamma {gamma:g})"
    means = [stratified_mean(each.value_sample()) for each in (first, other)]
    said = (
        Note(f"The first's mean {name} was {means[0]:.4g}, and the other's {means[1]:.4g}.", SCOPE),
        _TWO_AGENTS,
        first.discounted_note,
        other.discounted_note,
        *notes,
    )
    rule = IntervalRule([], level, return_range)
    findings = (
        *(_about_one(each, "first", other.findings) for each in first.findings),
        *(_about_one(each, "second", first.findings) for each in other.findings),
    )
    return rule.single(mean, f"the difference in {name}", said, findings, "paired differences")


def _about_one(finding: str, side: str, findings_of_other: Sequence[str]) -> Note:
    """`finding`, saying which of two policies it concerns unless it concerns both."""
    note = Note.of(finding, WARNING)
    if finding in findings_of_other:
        return note
    return Note(f"{note.finding} This concerns the {side} policy.", note.kind, note.remedy)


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
