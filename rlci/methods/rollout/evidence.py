"""Evaluations as a kind of evidence: the questions that one evaluation's rollouts answer."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from rlci.core.protocol import Check, Evidence, Question, Subject, View
from rlci.core.results import OK, Interval
from rlci.core.types import Entry, Range
from rlci.methods.returns.bounds import covering, level_of_evaluation
from rlci.methods.rollout.calibration import calibration_bias
from rlci.methods.rollout.intervals import ROLLOUT, IntervalRule, MeanInterval, with_timeout
from rlci.methods.rollout.non_iid import stratified_mean
from rlci.methods.rollout.probe import Place, Probe
from rlci.methods.rollout.records import EpisodeRecord, ProbeTargets, ReturnSample
from rlci.methods.rollout.visited import Critic

#: The range takes in the latest earlier evaluations that together had this many episodes. They
#: show a crash in 1% of episodes 95% of the time. Older ones are dropped, so that the returns of
#: an untrained policy do not widen the intervals for ever.
REMEMBERED_EPISODES = 300

#: A range, if any, for each kind of return in an evaluation: the episode return, the discounted
#: return, the learner's return, and then the return of each target.
Ranges = list[Range | None]

_ABOUT_START = "The interval is for the mean return from the start, discounted by gamma."
_ABOUT_Q = (
    "Each interval is for the policy's Q: the mean return when the target's action is taken and "
    "the policy is followed after that. It is at most Q*, and may be far less."
)
_ABOUT_EPISODES = "The interval is for the mean return of whole episodes, without discount."
_BEST_OF_MANY = (
    "If you pick the best of several policies by such scores, the winner's is too high: evaluate "
    "it again with another seed=."
)
_NO_EPISODE_ENDED = (
    "no whole episode was recorded, so there is no episode return; give the environment a time "
    "limit, as with gym.make(..., max_episode_steps=1000). An evaluation that was saved by "
    "rlci 0.1 has only policy_value()"
)
_ONLY_AT_THE_END = (
    "these episodes recorded success only at their end, as rlci 0.3 did; leave when= out, or "
    "evaluate again"
)
#: How results name each moment at which an episode's success can be read.
_WHEN = {"end": "at the end of an episode", "once": "at any step"}


@dataclass(frozen=True, eq=False)
class EvaluationRecord(View, kind="evaluation_record"):
    """All rollouts of one evaluation of a frozen policy.

    Attributes:
        episodes: The whole episodes from the environment's own starts.
        targets: The probes and actions whose Q is estimated; there may be none.
        samples: The returns of each target, of the kind that the learner is trained to predict.
        number: Its number among the evaluations of a training run, from 1; 0 if it stands alone.
        is_sequential: Whether it ran until its intervals were narrow enough. They must then come
            from a confidence sequence.
        check_results: What was verified about the set-up, each as the fields of a `Check`.
    """

    uses_training_data: ClassVar[bool] = False

    episodes: EpisodeRecord
    targets: ProbeTargets
    samples: list[ReturnSample]
    number: int = 0
    is_sequential: bool = False
    check_results: list[tuple[str, str, float, str]] = field(default_factory=list)

    @property
    def nbytes(self) -> int:
        """Roughly the memory that keeping it takes."""
        visited = self.episodes.visited
        states = 0 if visited is None else len(visited.returns)
        return 1 + 128 * len(self.episodes) + 32 * (states + sum(map(len, self.samples)))

    def learner(self) -> np.ndarray | None:
        """The learner's value of each target, or of the start if there are no targets."""
        values = [each.values.mean() if len(each) else np.nan for each in self._entries]
        return None if np.isnan(values).all() else np.array(values)

    def first(self, share: float) -> "EvaluationRecord":
        """The record as it stood when `share` of the rollouts had run.

        It keeps the range of the whole, since a crash that came later was possible all along.
        """
        if share == 1:
            return self
        whole = self._with_own_ranges

        def count(total: int, is_exact: bool) -> int:
            return total if is_exact else max(round(share * total), 2)

        episodes = replace(whole.episodes, planned=self.episodes.planned or len(self.episodes))
        kept = count(len(episodes), self._value_sample.is_exact)
        if episodes.members is not None and len(episodes):
            # The mean is over all members, so each of them must have run.
            kept = max(kept, np.unique(episodes.members, return_index=True)[1].max() + 1)
        samples = [
            replace(each, planned=each.planned or len(each)).first(count(len(each), each.is_exact))
            for each in whole.samples
        ]
        return replace(self, episodes=episodes.first(kept), samples=samples)

    def extremes(self) -> Ranges:
        """The lowest and highest return of each kind in this evaluation."""
        episodes = self.episodes
        samples = (episodes.return_sample(), episodes.discounted, episodes.learner_returns)
        return [None if each is None else each.extremes() for each in (*samples, *self.samples)]

    def with_ranges(self, ranges: Ranges) -> "EvaluationRecord":
        """A copy that has also `seen` these `ranges`. Those of other targets are ignored."""

        def joined(first: Range | None, second: Range | None) -> Range | None:
            return covering(first, second) if first or second else None

        def widened(sample: ReturnSample, seen: Range | None) -> ReturnSample:
            return replace(sample, seen=joined(sample.seen, seen))

        whole, discounted, learner, *of_targets = ranges
        episodes = replace(self.episodes, seen=joined(self.episodes.seen, whole))
        if episodes.discounted is not None:
            episodes = replace(episodes, discounted=widened(episodes.discounted, discounted))
        if episodes.learner_returns is not None:
            episodes = replace(episodes, learner_returns=widened(episodes.learner_returns, learner))
        samples = self.samples
        if len(of_targets) == len(samples):
            samples = list(map(widened, samples, of_targets))
        return replace(self, episodes=episodes, samples=samples)

    def mean_intervals(self, level: float, return_range: Range | None) -> list[MeanInterval]:
        """The interval of each target and then of the policy's value, without a monitor."""
        rule = IntervalRule(self._learner_samples, level, return_range, self.is_sequential)
        value = replace(rule, samples=self._value_samples).interval([(1.0, self._value_sample)])
        return [*(rule.interval([(1.0, sample)]) for sample in self.samples), value]

    def answers(self, question: Question) -> bool:
        """Whether this evaluation recorded what the question is about."""
        episodes, start, visited = self.episodes, self._learner_start, self.episodes.visited
        successes = self._successes(question)
        is_recorded = {
            Subject.TARGETS: True,
            Subject.EPISODE_RETURN: np.isfinite(episodes.returns).any(),
            Subject.SUCCESS_RATE: successes is not None and np.isfinite(successes).any(),
        }
        if episodes.has_gamma:
            has_predictions = visited is not None and visited.predicted is not None
            is_recorded |= {
                Subject.POLICY_VALUE: True,
                Subject.OVERESTIMATE: len(start) and np.isfinite(start.values).all(),
                Subject.CALIBRATION_BIAS: visited and has_predictions and len(visited.returns),
            }
        return bool(is_recorded.get(question.subject)) and question.method in (None, ROLLOUT)

    def lacks(self, question: Question) -> str | None:
        """What these episodes did not record, where other episodes would have."""
        if question.subject is Subject.EPISODE_RETURN:
            return _NO_EPISODE_ENDED
        if question.subject is Subject.SUCCESS_RATE and self._successes(question) is None:
            return _ONLY_AT_THE_END if question.when == "once" else None
        return None

    def interval(self, question: Question) -> Interval:
        """The interval for what the question is about."""
        is_own = question.policy is None or str(question.policy) == "greedy"
        if not is_own or question.start is not None:
            raise ValueError(
                "rollouts are of one policy, from the environment's own starts: give a level as "
                "level=, a start as a Probe among the targets, and another policy to rlci.evaluate"
            )
        answer = {
            Subject.TARGETS: self._target_intervals,
            Subject.POLICY_VALUE: self._policy_value,
            Subject.OVERESTIMATE: self._overestimate,
            Subject.EPISODE_RETURN: self._episode_return,
            Subject.SUCCESS_RATE: self._success_rate,
            Subject.CALIBRATION_BIAS: self._calibration_bias,
        }
        result = answer[question.subject](question)
        notes = tuple(dict.fromkeys((*result.notes, *self.episodes.notes)))
        # The rule may have used a stricter level, to share the error rate between intervals.
        return replace(result, level=question.level, notes=notes)

    def checks(self, question: Question, views: object) -> list[Check]:
        """What was verified about the environment and the policy."""
        return [Check(*each) for each in self.check_results]

    def best_actions(self, question: Question, place: Place) -> np.ndarray:
        """Which actions at `place` the leading one does not clearly beat, in paired rollouts.

        Without a place, there is a row for each probe whose actions were all rolled out.
        """
        places = self.targets.places if place is None else [place]
        found = [targets for each in places if (targets := self.targets.action_targets(each))]
        if not found:
            where = "any probe" if place is None else f"{place!r:.80}"
            raise ValueError(
                f"not every action was rolled out at {where}; give (probe, action) for each "
                "action among the targets"
            )
        rows = np.array([self._possibly_best(question, targets) for targets in found])
        return rows if place is None else rows[0]

    def _possibly_best(self, question: Question, targets: dict[int, int]) -> np.ndarray:
        """Gupta's subset selection: one-sided tests against the leader, with Bonferroni's bound."""
        assert self.targets.actions is not None
        samples = {action: self.samples[target] for action, target in targets.items()}
        leader = max(samples.values(), key=lambda x: x.returns.mean() if len(x) else -np.inf)
        level = max(1 - 2 * (1 - question.level) / max(len(samples) - 1, 1), 1e-9)
        rule = self._rule(replace(question, level=level), self._learner_samples)
        possible = np.zeros(self.targets.actions.size, bool)
        for action, sample in samples.items():
            is_beaten = False
            if sample is not leader and not self.episodes.findings:
                lead = rule.interval([(1.0, leader), (-1.0, sample)])
                is_beaten = lead.status == OK and lead.low > 0
            possible[action] = not is_beaten
        return possible.reshape(self.targets.actions.shape)

    @cached_property
    def _with_own_ranges(self) -> "EvaluationRecord":
        return self.with_ranges(self.extremes())

    @cached_property
    def _value_sample(self) -> ReturnSample:
        return with_timeout(self.episodes).value_sample()

    @cached_property
    def _learner_start(self) -> ReturnSample:
        """The returns from the start that the learner is trained to predict."""
        episodes, value = self.episodes, self._value_sample
        if episodes.learner_returns is None:
            return value
        sample = episodes.sample_of(episodes.learner_returns)
        if episodes.learner_note or value.seen is None:
            return sample
        return replace(sample, seen=covering(sample.seen, value.seen))

    @property
    def _learner_samples(self) -> list[ReturnSample]:
        """The samples whose returns are of the kind that the learner predicts."""
        return [*self.samples, self._learner_start]

    @property
    def _value_samples(self) -> list[ReturnSample]:
        """The samples whose returns are of the kind that the policy's value is about."""
        return [self._value_sample, *([] if self.episodes.learner_note else self.samples)]

    @property
    def _entries(self) -> list[ReturnSample]:
        """The sample behind each entry of the run's layout."""
        return self.samples or [self._learner_start]

    def _rule(self, question: Question, samples: list[ReturnSample]) -> IntervalRule:
        level, is_anytime = question.level, question.progress is not None
        if is_anytime and self.number:
            # Each evaluation in training is of another policy, so they split the error rate.
            level, is_anytime = level_of_evaluation(level, self.number), False
        return_range = question.run.options.return_range
        return IntervalRule(samples, level, return_range, is_anytime or self.is_sequential)

    def _target_intervals(self, question: Question) -> Interval:
        targets, samples = question.targets, self._entries
        if targets.function_rows:
            raise ValueError("rollouts give intervals for entries and their linear combinations")
        if question.simultaneous:
            question = replace(question, level=1 - (1 - question.level) / targets.count)
        rule, matrix, means = self._rule(question, self._learner_samples), targets.matrix, []
        for row in map(slice, matrix.indptr, matrix.indptr[1:]):
            pairs = zip(matrix.data[row], matrix.indices[row], strict=True)
            means.append(rule.interval([(weight, samples[at]) for weight, at in pairs]))
        about, quantity = _ABOUT_START, "the policy's value"
        if self.samples:
            about, quantity = _ABOUT_Q, "the policy's Q"
        elif not self.episodes.has_gamma:
            about, quantity = _ABOUT_EPISODES, "the episode return"
        return rule.gather(
            means,
            quantity,
            (about, self.episodes.learner_note or self.episodes.discounted_note),
            self.episodes.findings,
            "returns" if len(matrix.data) == len(means) else "paired sums of returns",
        )

    def _policy_value(self, question: Question) -> Interval:
        episodes, gamma = self.episodes, question.run.gamma
        rule = self._rule(question, self._value_samples)
        about = f"The interval is for the policy's mean return, discounted by gamma {gamma:g}."
        notes = (_ABOUT_EPISODES if gamma == 1 else about, episodes.discounted_note, _BEST_OF_MANY)
        mean = rule.interval([(1.0, self._value_sample)])
        result = rule.single(mean, "the policy's value", notes, episodes.findings)
        values = self._learner_start.values
        if episodes.learner_note or not len(values) or np.isnan(values).any():
            return result
        return replace(result, learner=values.mean())

    def _episode_return(self, question: Question) -> Interval:
        episodes, quantity = self.episodes, "the episode return"
        is_value = np.array_equal(episodes.returns, self._value_sample.returns, equal_nan=True)
        if question.run.gamma == 1 and is_value:
            return replace(self._policy_value(question), quantity=quantity)
        sample = with_timeout(episodes).return_sample()
        # The user's return_range is about discounted returns, so it does not apply here.
        rule = replace(
            self._rule(question, [sample]),
            return_range=None,
            range_advice="give the lowest and highest possible episode return as return_range=, "
            "with gamma=1",
        )
        mean = rule.interval([(1.0, sample)])
        return rule.single(mean, quantity, (_ABOUT_EPISODES, _BEST_OF_MANY), episodes.findings)

    def _successes(self, question: Question) -> np.ndarray | None:
        return self.episodes.successes_once if question.when == "once" else self.episodes.successes

    def _success_rate(self, question: Question) -> Interval:
        episodes, successes, when = self.episodes, self._successes(question), _WHEN[question.when]
        assert successes is not None
        sample = episodes.sample_of(np.nan_to_num(successes.astype(float)))
        rule = replace(self._rule(question, [sample]), return_range=(0.0, 1.0), range_advice="")
        notes = [f"The interval is for the share of episodes that report a success {when}."]
        if silent := int(np.isnan(successes).sum()):
            notes.append(f"{silent:,} episodes reported nothing, and count as failures.")
        mean = rule.interval([(1.0, sample)])
        return rule.single(mean, f"the success rate {when}", notes, episodes.findings)

    def _overestimate(self, question: Question) -> Interval:
        episodes, start = self.episodes, self._learner_start
        rule = self._rule(question, self._learner_samples)
        predicted = stratified_mean(replace(start, returns=start.values))
        about = (
            f"The estimate is the learner's mean value at the start, {predicted:.4g}, minus its "
            f"policy's mean return, {stratified_mean(start):.4g}."
        )
        mean = rule.interval([(-1.0, start)], start.values)
        notes = (about, episodes.learner_note)
        return rule.single(mean, "the learner's overestimate", notes, episodes.findings, "errors")

    def _calibration_bias(self, question: Question) -> Interval:
        rule = self._rule(question, [])
        return calibration_bias(self.episodes, rule.level, rule.is_anytime)


class RolloutEvidence(Evidence, kind="rollout_evidence"):
    """The latest evaluation. Earlier ones were of other policies, so only their ranges count.

    Attributes:
        latest: The latest evaluation, whose ranges take in those of `earlier`.
        earlier: The number of episodes and the extremes of recent evaluations, the oldest first.
        critic: The learner of `latest`, while it is at hand. It is not saved.
    """

    _saved = ("latest", "earlier")
    critic: Critic | None = None

    def __init__(self, latest: EvaluationRecord) -> None:
        self.latest = latest
        self.earlier: list[tuple[int, Ranges]] = []

    @classmethod
    def method_named(cls, name: str) -> str | None:
        """The standard spelling of "rollout"."""
        return ROLLOUT if name.strip().lower() == ROLLOUT else None

    @property
    def method(self) -> str:
        """The name "rollout"."""
        return ROLLOUT

    def position(self, entry: Entry) -> int | None:
        """The position of a probe and an action. A `Probe` alone means the policy's own action."""
        pair = (entry, None) if isinstance(entry, Probe) else entry
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            return None
        if (number := self.latest.targets.target_number(*pair)) is None:
            raise ValueError(f"{pair!r:.80} was not rolled out; give it among the targets first")
        return number

    def add(self, data: object, step: int) -> None:
        """Take a new evaluation, or the learner of the latest one."""
        if isinstance(data, Critic):
            self.critic = data
        if not isinstance(data, EvaluationRecord):
            return
        if data.number > self.latest.number:
            self.earlier.append((len(self.latest.episodes), self.latest.extremes()))
            while sum(count for count, _ in self.earlier[1:]) >= REMEMBERED_EPISODES:
                del self.earlier[0]
        for _, ranges in self.earlier:
            data = data.with_ranges(ranges)
        self.latest, self.critic = data, None

    def view(self) -> EvaluationRecord:
        """The latest evaluation."""
        return self.latest

    def snapshot(self) -> EvaluationRecord:
        """The latest evaluation, without the observations that would fill the history."""
        episodes = self.latest.episodes
        visited = episodes.visited and episodes.visited.for_history()
        return replace(self.latest, episodes=replace(episodes, visited=visited))
