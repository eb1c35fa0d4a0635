"""The statistics of a run: it hands data to each kind of evidence, and questions to their views."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from rlci.core.archive import Saveable
from rlci.core.arguments import DivergenceError
from rlci.core.data import FlatValues, Transitions
from rlci.core.layout import Layout
from rlci.core.notes import WARNING, Note
from rlci.core.options import AUTO, Options
from rlci.core.protocol import UNANSWERABLE, Check, Evidence, Question, Subject, View
from rlci.core.results import MEANING, OK, UNVERIFIED, Interval
from rlci.core.run import Run
from rlci.core.targets import Targets, TooManyTargets
from rlci.core.types import Entry, TargetList
from rlci.methods.checks.evidence import AssumptionEvidence
from rlci.methods.path.evidence import PathEvidence
from rlci.methods.path.normalizers import parse_method
from rlci.methods.rollout.evidence import EvaluationRecord, RolloutEvidence
from rlci.methods.tabular.evidence import ModelEvidence, ModelView
from rlci.monitor.history import History, Snapshot, Snapshots

#: Every kind of evidence. If several can answer a question, the first does and the later ones
#: review its answer.
KINDS: tuple[type[Evidence], ...] = (
    RolloutEvidence,
    PathEvidence,
    ModelEvidence,
    AssumptionEvidence,
)


def check_method(method: object) -> str:
    """The standard spelling of a method's name or of "auto"; a `ValueError` for anything else."""
    if isinstance(method, str):
        if method.strip().lower() == AUTO:
            return AUTO
        for kind in KINDS:
            if name := kind.method_named(method):
                return name
    return str(parse_method(method, others="auto, plugin, bootstrap, rollout, "))


def gather_options(keywords: Mapping[str, object]) -> Options:
    """The checked options among a public function's `keywords`, as `locals()` gives them."""
    given: dict = {name: keywords[name] for name, _ in Options.declarations() if name in keywords}
    given["method"] = check_method(given.get("method", AUTO))
    return Options(**given)


#: Anytime intervals are tightest at this many steps, unless the run's length is known. They stay
#: within 1.7 times the ordinary width from about a seventh of it to fifteen times as much.
DEFAULT_PLAN = 50_000
#: How many entries are shown of a table that is too large to compute whole.
_MAX_SHOWN = 96
#: The method with which users read each subject.
_READS = {
    Subject.TARGETS: "interval",
    Subject.EPISODE_RETURN: "episode_return",
    Subject.SUCCESS_RATE: "success_rate",
    Subject.POLICY_VALUE: "policy_value",
    Subject.CALIBRATION_BIAS: "calibration",
    Subject.OVERESTIMATE: "overestimate",
    Subject.STATE_VALUES: "state_values",
    Subject.SHORTFALL: "shortfall",
    Subject.IMPROVEMENT: "improvement",
}


_Kind = TypeVar("_Kind")


class Statistics(Saveable):
    """What a run has shown so far, and the intervals that follow.

    An adapter (a callback, wrapper, log reader or estimator) reports data through `add`, and then
    calls `advance` with the number of steps. If it reports at most `steps_until_due()` steps at a
    time, the history stays evenly spaced.

    Attributes:
        run: The description of the run.
        evidence: What each kind has gathered, in the order in which they may answer.
        steps: The steps so far.
        planned: The number of steps that the run was first meant to have, if known.
        learner: The learner's current values as a flat array, if known.
        failure: How the learner diverged, if it did; reading then raises `DivergenceError`.
    """

    _saved = ("run", "evidence", "snapshots", "steps", "planned", "learner", "failure")

    def _open(self, run: Run, given: Sequence[Evidence]) -> None:
        opened = (kind.open(run) for kind in KINDS if not any(type(e) is kind for e in given))
        self.run, self.evidence = run, [*given, *filter(None, opened)]
        if run.options.method not in (AUTO, *(each.method for each in self.evidence)):
            raise ValueError(
                f"method {run.options.method!r} has no data to work on here: 'plugin' needs "
                "transitions on finite spaces and a gamma, and 'rollout' needs rlci.evaluate or "
                "an eval_env; use a path method such as P5"
            )
        self.snapshots = Snapshots(run.options.history, run.targets.count)
        self.steps = 0
        self.planned: int | None = None
        self.learner: FlatValues | None = None
        self.failure: str | None = None

    @property
    def targets(self) -> Targets:
        """The run's own targets."""
        return self.run.targets

    @property
    def layout(self) -> Layout:
        """The shape of the values."""
        return self.run.layout

    @property
    def primary(self) -> Evidence:
        """The evidence that answers for the run's own targets, such as what the adapter gave."""
        return next(each for each in self.evidence if each.method)

    @property
    def method(self) -> str:
        """The name of the method that answers for the run's own targets."""
        return str(self.primary.method)

    @property
    def latest_evaluation(self) -> EvaluationRecord | None:
        """The episodes and rollouts of the latest evaluation, if the run has any."""
        rollouts = first_of(RolloutEvidence, self.evidence)
        return rollouts.latest if rollouts else None

    @property
    def has_probes(self) -> bool:
        """Whether the run's targets are Q-values that were rolled out at probes."""
        return self.latest_evaluation is not None and bool(self.latest_evaluation.samples)

    def model_view(self, views: Sequence[View] | None = None) -> ModelView | None:
        """The view of the counted transitions, which only a run on finite spaces has."""
        return first_of(ModelView, views or self.views())

    def describe(self, run: Run) -> None:
        """Take a new description of the same run, as when it goes on from a file."""
        self.run = run
        self.add(run.targets)

    def expect(self, steps: int) -> None:
        """Take note that the run will reach `steps` steps."""
        self.planned = self.planned or steps or None
        self.snapshots.expect(steps)
        for each in self.evidence:
            each.expect(steps)

    def steps_until_due(self) -> int:
        """How many steps may be reported before the next call of `advance`."""
        return self.snapshots.steps_until_due(self.steps)

    def add(self, data: object) -> None:
        """Offer `data` to each kind of evidence."""
        for each in self.evidence:
            each.add(data, self.steps)

    def add_learner(self, values: FlatValues | None) -> None:
        """Take the learner's present flat values. The array is not copied."""
        self.learner = values

    def add_failure(self, reason: str | None) -> None:
        """Take the reason why the learner has diverged, or None if it has recovered."""
        self.failure = reason

    def advance(self, steps: int) -> None:
        """Close a report of `steps` steps, and take a snapshot if one is due."""
        due = steps >= self.steps_until_due()
        self.steps += steps
        if due:
            self.take_snapshot()

    def take_snapshot(self) -> None:
        """Add the present step to the history."""
        views = [view for each in self.evidence if (view := each.snapshot())]
        self.snapshots.add(Snapshot(self.steps, views, self._learner_at(self.targets)))

    def feed(self, transitions: Transitions) -> None:
        """Report any number of `transitions` as steps, cut where snapshots are due."""
        start, end = 0, len(transitions.pairs)
        while start < end:
            stop = min(start + self.steps_until_due(), end)
            self.add(transitions.part(slice(start, stop)))
            self.advance(stop - start)
            start = stop

    def views(self) -> list[View]:
        """What each kind of evidence shows now."""
        if self.failure:
            raise DivergenceError(self.failure)
        return [each.view() for each in self.evidence]

    def question(
        self,
        targets: TargetList | Targets = None,
        level: float = 0.95,
        anytime: bool = False,
        **fields: Any,
    ) -> Question:
        """A question about the present step. Without `targets`, it is about the run's own."""
        if targets is None:
            targets = self.targets
        elif not isinstance(targets, Targets):
            targets = Targets.parse(targets, self.layout, self.position)
        planned = self.run.options.planned_steps or self.planned or DEFAULT_PLAN
        progress = max(self.steps, 1) / planned if anytime else None
        return Question(self.run, targets, level, learner=self.learner, progress=progress, **fields)

    def position(self, entry: Entry) -> int:
        """The flat position of a table's state and action, a probe and an action, or an index."""
        own = self.primary.position(entry)
        return self.layout.position(entry) if own is None else own

    def can_answer(self, subject: Subject, views: Sequence[View] | None = None) -> bool:
        """Whether some evidence of this run gives intervals for `subject`."""
        question = self.question(subject=subject)
        return any(view.answers(question) for view in views or self.views())

    def ask(self, question: Question, views: Sequence[View] | None = None) -> Interval:
        """The present answer to `question`.

        Passing the same present `views` with several questions lets them reuse their work.
        """
        is_own = question.subject is Subject.TARGETS
        learner = self._learner_at(question.targets) if is_own else None
        return self._answer(question, views or self.views(), learner)

    def ask_what_fits(self, question: Question) -> tuple[Question, Interval]:
        """`question` and its answer; of a table that is too large, the most visited states'."""
        try:
            return question, self.ask(question)
        except TooManyTargets as error:
            pairs = self.most_visited_pairs(_MAX_SHOWN)
            if not question.targets.is_whole or not len(pairs):
                raise
            note = f"These are the most visited states, as {error.reason}; name targets for others."
        targets = Targets.of_entries(self.layout, np.sort(pairs))
        question = dataclasses.replace(question, targets=targets)
        result = self.ask(question)
        return question, dataclasses.replace(result, notes=(note, *result.notes))

    def ask_history(self, question: Question) -> History:
        """The answers at each snapshot that has one, and now."""
        views = self.views()
        now, steps, intervals = self.ask(question, views), [], []
        is_from_training = next(v for v in views if v.answers(question)).uses_training_data
        for kept in (each for each in self.snapshots.kept if each.steps < self.steps):
            try:
                past = self._past_answer(question, kept)
            except ValueError:
                if is_from_training:
                    raise
                continue  # An early evaluation may lack it, as when no episode ended.
            steps.append(kept.steps)
            intervals.append(_in_hindsight(past, now) if is_from_training else past)
        return History(np.array([*steps, self.steps]), [*intervals, now])

    def checks_of(self, question: Question, views: Sequence[View] | None = None) -> list[Check]:
        """Every kind's tests of the assumptions behind the answer to `question`."""
        views = views or self.views()
        return [check for view in views for check in view.checks(question, views)]

    def most_visited_pairs(self, count: int) -> np.ndarray:
        """Up to `count` state-action pairs that were tried, from the most visited state down."""
        if (model := self.model_view()) is None:
            return np.zeros(0, np.int64)
        pairs, visits = model.visit_counts()
        states = np.unique(pairs // self.layout.spaces()[1].size, return_inverse=True)[1]
        state_visits = np.bincount(states, visits)[states]
        return pairs[np.argsort(-state_visits, kind="stable")[:count]]

    def refusal(self, reason: str, views: Sequence[View] | None = None) -> ValueError:
        """The error for a read that this run has no data for. It names the reads that do work."""
        reads = [f"{name}()" for each, name in _READS.items() if self.can_answer(each, views)]
        return ValueError(f"{reason}. This object can answer: summary(), {', '.join(reads)}")

    def annotate(self, result: Interval) -> Interval:
        """`result` with the run's notes, and flagged if the run has a `data_warning`."""
        status = result.status
        # A note that explains a status belongs only with a result that has that status.
        absent = set(MEANING) - set(np.unique(status).tolist()) if self.run.notes else set()
        own = (note for note in self.run.notes if Note.of(note).kind not in absent)
        notes = (*result.notes, *own)
        if warning := self.run.data_warning:
            status = np.where(status == OK, UNVERIFIED, status)
            notes = (*notes, Note.of(warning, WARNING))
        return dataclasses.replace(result, status=status, notes=notes)

    def __repr__(self) -> str:
        return f"{type(self).__name__} of {self.targets.count:,} targets after {self.steps:,} steps"

    def _answer(
        self, question: Question, views: Sequence[View], learner: np.ndarray | None
    ) -> Interval:
        """The first capable view's answer, reviewed, with `learner` as the learner's values."""
        first = next((n for n, view in enumerate(views) if view.answers(question)), None)
        if first is None:
            reasons = filter(None, (view.lacks(question) for view in views))
            raise self.refusal(next(reasons, UNANSWERABLE[question.subject]), views)
        views = views[first:]
        result = views[0].interval(question)
        for view in views[1:] if views[0].uses_training_data else ():
            result = view.review(result, question, views)
        if question.subject is not Subject.TARGETS:
            return self.annotate(result)
        learner = result.learner if learner is None else learner
        result = dataclasses.replace(result, learner=learner, labels=question.targets.labels())
        return self.annotate(result).reshape(question.targets.shape)

    def _past_answer(self, question: Question, kept: Snapshot) -> Interval:
        whole = kept.learner if self.targets.is_whole else None
        progress = question.progress and question.progress * kept.steps / self.steps
        learner = kept.learner
        if question.targets is not self.targets:
            learner = None if whole is None else question.targets.evaluate(whole)
        then = dataclasses.replace(question, learner=whole, progress=progress)
        return self._answer(then, kept.views, learner)

    def _learner_at(self, targets: Targets) -> np.ndarray | None:
        if self.learner is None:
            return None
        if not targets.is_whole:
            return targets.evaluate(self.learner)
        return self.learner.copy() if isinstance(self.learner, np.ndarray) else None


def first_of(kind: type[_Kind], candidates: Iterable[object]) -> _Kind | None:
    """The first evidence or view of `kind`, for the few reads that need one method's own data."""
    return next((each for each in candidates if isinstance(each, kind)), None)


def _in_hindsight(past: Interval, now: Interval) -> Interval:
    """`past`, flagged where `now` is `unverified`: a fault found late was there all along."""
    flagged = (past.status == OK) & (now.status == UNVERIFIED)
    if not np.any(flagged):
        return past
    status = np.where(flagged, UNVERIFIED, past.status)
    return dataclasses.replace(past, status=status, notes=now.notes)
