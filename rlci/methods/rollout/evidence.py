"""Rollouts as a kind of evidence."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rlci.core.protocol import Check, Evidence, Question, Subject, View
from rlci.core.results import OK, Interval
from rlci.core.types import Range
from rlci.methods.rollout.agenda import Agenda
from rlci.methods.rollout.bounds import level_of_look
from rlci.methods.rollout.intervals import ROLLOUT, Entry, Judge, gather
from rlci.methods.rollout.probe import Place
from rlci.methods.rollout.sample import Pool, Sample

_ABOUT_Q = (
    "Each interval is for the policy's Q: the mean return when the target's action is taken and "
    "the policy then followed. That is at most Q*, and may be far less."
)
_WITH_BONUSES = "Returns include the entropy bonuses of all steps but the first."


@dataclass(frozen=True, eq=False)
class Round(View, kind="rollout_round"):
    """The rollouts of one frozen policy.

    Attributes:
        samples: One for each target.
        start, soft_start: Episodes from fresh starts, without and with entropy bonuses; the
            second is None if there are no bonuses.
        look: Its number among the evaluations of a training run, from 1; 0 if it stands alone.
        is_sequential: Whether its size depended on its intervals, which must then be anytime ones.
        tests: What was verified, as the fields of a `Check` each.
        whole: The round that this is the beginning of. It shows what was still unseen here.
    """

    agenda: Agenda
    samples: list[Sample]
    start: Sample
    soft_start: Sample | None
    look: int
    is_sequential: bool
    tests: list[tuple[Any, ...]]
    whole: "Round | None" = None

    @property
    def nbytes(self) -> int:
        """Roughly the memory that keeping it takes."""
        return 1 + sum(each.nbytes for each in [*self.samples, self.start, self.start])

    @property
    def entries(self) -> list[Sample]:
        """The sample behind each entry of the run's layout."""
        return self.samples or [self._valued_start]

    def learner(self) -> np.ndarray | None:
        """The learner's value of each entry, if it has values."""
        values = np.array([each.values.mean() if len(each) else np.nan for each in self.entries])
        return None if np.isnan(values).all() else values

    def first(self, share: float) -> "Round":
        """As it stood when `share` of the rollouts had run."""
        if share == 1:
            return self
        soft = None if self.soft_start is None else self.soft_start.first(share)
        samples = [each.first(share) for each in self.samples]
        start = self.start.first(share)
        return replace(self, samples=samples, start=start, soft_start=soft, whole=self)

    def each_entry(self, level: float, return_range: Range | None) -> list[Entry]:
        """The intervals of the targets and then of the policy's value, without a monitor."""
        judge = Judge(self._pool, level, return_range, self.is_sequential, self._chance_acts)
        entries = [judge.entry([(1.0, sample)]) for sample in self.samples]
        return [*entries, replace(judge, pool=self._start_pool).entry([(1.0, self.start)])]

    def answers(self, question: Question) -> bool:
        """Whether the question is about the policy that ran."""
        subjects = (Subject.TARGETS, Subject.START, Subject.OVERESTIMATE)
        return question.subject in subjects and question.method in (None, ROLLOUT)

    def interval(self, question: Question) -> Interval:
        """The interval for the targets, the policy's value or the learner's overestimate."""
        is_own = question.policy is None or str(question.policy) == "greedy"
        if not is_own or question.start is not None:
            raise ValueError(
                "rollouts are of one policy, from the environment's own starts: give a level as "
                "level=, a start as a Probe among the targets, and another policy to rlci.evaluate"
            )
        if question.subject is Subject.TARGETS:
            return self._targets(question)
        return (
            self._value(question) if question.subject is Subject.START else self._excess(question)
        )

    def checks(self, question: Question, views: object) -> list[Check]:
        """What was verified about the environment and the policy."""
        return [Check(*each) for each in self.tests]

    def best_actions(self, question: Question, place: Place) -> np.ndarray:
        """Which actions at `place` no other clearly beats, on common random numbers.

        Without a place, it has a row for each probe whose actions were all rolled out.
        """
        places = self.agenda.places if place is None else [place]
        found = [rivals for each in places if (rivals := self.agenda.rivals(each))]
        if not found:
            where = "any probe" if place is None else f"{place!r:.80}"
            raise ValueError(
                f"not every action was rolled out at {where}; give (probe, action) for each "
                "action among the targets"
            )
        rows = np.array([self._possibly_best(question, rivals) for rivals in found])
        return rows if place is None else rows[0]

    def _possibly_best(self, question: Question, rivals: dict[int, int]) -> np.ndarray:
        assert self.agenda.actions is not None
        samples = {action: self.samples[target] for action, target in rivals.items()}
        means = {a: each.returns.mean() if len(each) else -np.inf for a, each in samples.items()}
        leader = samples[max(means, key=lambda action: means[action])]
        level = max(1 - 2 * (1 - question.level) / max(len(samples) - 1, 1), 1e-9)
        judge = self._judge(question, level)
        possible = np.zeros(self.agenda.actions.size, bool)
        for action, sample in samples.items():
            lead = judge.entry([(1.0, leader), (-1.0, sample)])
            possible[action] = sample is leader or lead.status != OK or lead.low <= 0
        return possible.reshape(self.agenda.actions.shape)

    @property
    def _valued_start(self) -> Sample:
        return self.start if self.soft_start is None else self.soft_start

    @cached_property
    def _pool(self) -> Pool:
        return self.whole._pool if self.whole else Pool([*self.samples, self._valued_start])

    @cached_property
    def _start_pool(self) -> Pool:
        return self._pool if self.soft_start is None else Pool([(self.whole or self).start])

    @property
    def _chance_acts(self) -> bool:
        # Starts differ by the reset alone, which shows nothing about the steps.
        return any(each.has_varied and not each.is_exact for each in self.samples)

    def _judge(self, question: Question, level: float) -> Judge:
        is_anytime = question.progress is not None
        if is_anytime and self.look:
            level, is_anytime = level_of_look(level, self.look), False
        limits, is_anytime = question.run.options.return_range, is_anytime or self.is_sequential
        return Judge(self._pool, level, limits, is_anytime, self._chance_acts)

    def _targets(self, question: Question) -> Interval:
        targets, samples = question.targets, self.entries
        if targets.function_rows:
            raise ValueError("rollouts give intervals for entries and their linear combinations")
        shared = targets.count if question.simultaneous else 1
        judge = self._judge(question, 1 - (1 - question.level) / shared)
        matrix, entries = targets.matrix, []
        for row in map(slice, matrix.indptr, matrix.indptr[1:]):
            pairs = zip(matrix.data[row], matrix.indices[row], strict=True)
            entries.append(judge.entry([(weight, samples[at]) for weight, at in pairs]))
        notes = [
            _ABOUT_Q if self.samples else "The interval is for the mean return from the start."
        ]
        notes += [_WITH_BONUSES] * (self.soft_start is not None)
        quantity = "the policy's Q" if self.samples else "the policy's value"
        return gather(entries, question.level, quantity, notes)

    def _value(self, question: Question) -> Interval:
        judge = replace(self._judge(question, question.level), pool=self._start_pool)
        learner = self.start.values.mean() if self.soft_start is None else np.nan
        gamma = question.run.gamma
        kind = "episode return" if gamma == 1 else f"return at gamma {gamma:g}, past any time limit"
        result = _single(
            judge.entry([(1.0, self.start)]),
            question,
            "the policy's value",
            f"The interval is for the policy's mean {kind}.",
        )
        return result if np.isnan(learner) else replace(result, learner=learner)

    def _excess(self, question: Question) -> Interval:
        start = self._valued_start
        if not np.isfinite(start.values).all():
            raise ValueError(
                "an overestimate needs the learner's values, and finite ones; pass values=, a "
                "function of (observation, action)"
            )
        judge = self._judge(question, question.level)
        note = (
            f"The estimate is the learner's mean value at the start, {start.values.mean():.4g}, "
            f"minus its policy's mean return, {start.returns.mean():.4g}."
        )
        note += f" {_WITH_BONUSES}" * (self.soft_start is not None)
        entry = judge.entry([(-1.0, start)], start.values)
        return _single(entry, question, "the learner's overestimate", note)


def _single(entry: Entry, question: Question, quantity: str, note: str) -> Interval:
    return replace(gather([entry], question.level, quantity, [note])[0], visits=None)


class RolloutEvidence(Evidence, kind="rollout_evidence"):
    """The latest `Round`. Earlier ones were of other policies, so nothing adds up."""

    _saved = ("latest",)

    def __init__(self, latest: Round) -> None:
        self.latest = latest

    @classmethod
    def method_named(cls, name: str) -> str | None:
        """The standard spelling of "rollout"."""
        return ROLLOUT if name.strip().lower() == ROLLOUT else None

    @property
    def method(self) -> str:
        """The name "rollout"."""
        return ROLLOUT

    def add(self, data: object, step: int) -> None:
        """Take a new round."""
        if isinstance(data, Round):
            self.latest = data

    def view(self) -> Round:
        """The latest round."""
        return self.latest

    def snapshot(self) -> Round:
        """The latest round, which never changes."""
        return self.latest
