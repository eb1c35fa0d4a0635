"""What two policies' recorded episodes say about which is better: the mean, and the win rate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.results import OK, SPARSE, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.returns import wording
from rlci.methods.returns.means import difference_bounds
from rlci.methods.returns.win_rates import WIN_RATE, pair_outcomes, win_rate
from rlci.methods.rollout.intervals import IntervalRule, MeanInterval, with_timeout
from rlci.methods.rollout.non_iid import group_means, stratified_mean
from rlci.methods.rollout.records import EpisodeRecord, ReturnSample

#: What two policies can be compared by, and its value if they are equally good.
EVEN = {"mean": 0.0, "win_rate": 0.5}

_TWO_AGENTS = Note(
    "This compares these two agents; to compare two algorithms, train several seeds of each and "
    "use rlci.across_runs.",
    SCOPE,
)
_UNPAIRED = Note(
    "The episodes are not paired, because a seed did not give both policies the same starts.", SCOPE
)


@dataclass(frozen=True, eq=False)
class EpisodeComparison:
    """The episodes of two policies, which are paired by position if a seed fixed their starts.

    Attributes:
        first, other: The episodes of each.
        level, return_range, is_anytime, has_plan: As for an `IntervalRule`.
    """

    first: EpisodeRecord
    other: EpisodeRecord
    level: float = 0.95
    return_range: Range | None = None
    is_anytime: bool = False
    has_plan: bool = True

    @cached_property
    def is_paired(self) -> bool:
        """Whether episodes in the same position began alike."""
        first, other = self.first, self.other
        is_alike = len(first) == len(other) and np.array_equal(first.members, other.members)  # type: ignore[arg-type]
        return first.is_seeded and other.is_seeded and is_alike

    def difference(self) -> MeanInterval:
        """The interval for the first policy's value minus the other's."""
        first, other = self._samples
        rule = self._rule(self._samples, self.return_range)
        by_position = rule.interval([(1.0, first), (-1.0, other)])
        # Pairs of unrelated episodes are independent too, and a confidence sequence needs pairs.
        if self.is_paired or self.is_anytime or by_position.limits is None:
            return by_position
        own, others = (rule.interval([(1.0, each)]) for each in self._samples)
        low, high = difference_bounds(own[:3], others[:3])
        statuses = own.status, others.status
        return by_position._replace(
            estimate=own.estimate - others.estimate,
            low=low,
            high=high,
            status=next((each for each in (UNVERIFIED, SPARSE) if each in statuses), OK),
            notes=(*own.notes, *others.notes),
            is_wide=own.is_wide or others.is_wide,
        )

    def win_rate(self) -> MeanInterval:
        """The interval for how often the first policy's return is the higher."""
        first, other = self._samples
        count = min(len(first), len(other))
        wins = replace(
            first.first(count),
            returns=pair_outcomes(first.returns[:count], other.returns[:count]),
            below=np.zeros(count),
            above=np.zeros(count),
            problem=first.problem or other.problem,
            is_dependent=first.is_dependent or other.is_dependent,
            seen=None,
        )
        by_position = self._rule([wins], (0.0, 1.0)).interval([(1.0, wins)])
        if self.is_paired or self.is_anytime or wins.is_dependent or by_position.status != OK:
            return by_position
        rate = win_rate(first.returns, other.returns, level=self.level)
        return by_position._replace(estimate=rate.estimate, low=rate.low, high=rate.high)

    def result(self, gamma: float, statistic: str = "mean", notes: Sequence[str] = ()) -> Interval:
        """What `rlci.compare` returns: the interval for `statistic`, with its notes and `notes`."""
        first, other = self.first, self.other
        name = "episode return" if gamma == 1 else f"discounted return (gamma {gamma:g})"
        findings = (
            *(_about_one(each, "first", other.findings) for each in first.findings),
            *(_about_one(each, "second", first.findings) for each in other.findings),
        )
        values = "paired differences" if self.is_paired else "differences"
        difference = self._rule([], self.return_range).single(
            self.difference(), f"the difference in {name}", (), findings, values
        )
        rate = replace(self._rule([], (0.0, 1.0)), range_advice="").single(
            self.win_rate(), f"{WIN_RATE} by {name}", (), findings
        )
        means = [stratified_mean(each) for each in self._samples]
        said = (
            Note(
                f"The first's mean {name} was {means[0]:.4g}, and the other's {means[1]:.4g}.",
                SCOPE,
            ),
            wording.what_is_settled(difference, rate) if math.isfinite(rate.half_width) else "",
            "" if self.is_paired else _UNPAIRED,
            _TWO_AGENTS,
            *(note for each in (first, other) for note in (*each.notes, each.discounted_note)),
            *notes,
        )
        result = difference if statistic == "mean" else rate
        warnings = result.notes[: len(set(findings))]
        ordered = dict.fromkeys(filter(None, (*warnings, *said, *result.notes)))
        return replace(result, notes=tuple(ordered))

    @cached_property
    def _samples(self) -> list[ReturnSample]:
        records = self.first, self.other
        samples = [with_timeout(each).value_sample() for each in records]
        if self.is_paired:
            # If the episodes of one policy depend on each other, then so do the pairs.
            groups = next((each.groups for each in samples if each.groups is not None), None)
            return [replace(each, groups=groups) for each in samples]
        # A vector environment runs whole rounds, so its slots weigh the same in a plain mean.
        return [replace(group_means(each), members=None) for each in samples]

    def _rule(self, samples: Sequence[ReturnSample], limits: Range | None) -> IntervalRule:
        return IntervalRule(samples, self.level, limits, self.is_anytime, has_plan=self.has_plan)


def _about_one(finding: str, side: str, findings_of_other: Sequence[str]) -> Note:
    """`finding`, saying which of two policies it concerns unless it concerns both."""
    note = Note.of(finding, WARNING)
    if finding in findings_of_other:
        return note
    remedy = note.remedy if side == "first" else note.remedy.replace(" reset=", " other_reset=")
    return Note(f"{note.finding} This concerns the {side} policy.", note.kind, remedy)
