"""The tabular method's side of the protocol: the counts of a run, and the questions they answer."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from rlci.core.data import Masks, Starts, Transitions
from rlci.core.notes import INFO, Note
from rlci.core.protocol import Evidence, Question, Subject, View
from rlci.core.results import OK, SPARSE, STATUS_LEVEL, UNSETTLED, UNVERIFIED, UNVISITED, Interval
from rlci.core.run import Run
from rlci.core.targets import TooManyTargets
from rlci.methods.tabular.bounds import Confidence
from rlci.methods.tabular.chain import Unsolvable
from rlci.methods.tabular.counts import (
    COUNT,
    HIGHEST,
    LOWEST,
    NO_MASKS,
    NO_STARTS,
    BufferedTable,
    MaskTable,
    StartCounts,
    TransitionCounts,
)
from rlci.methods.tabular.intervals import PLUGIN, PlugIn, clipped, function_intervals
from rlci.methods.tabular.model import BEHAVIOR, GREEDY, OPTIMAL, asked_policy, learners_choice
from rlci.methods.tabular.policy_value import (
    StartDistribution,
    VarianceShare,
    improvement,
    learners_value,
    overestimate,
    policy_value,
    shortfall,
    variance_shares,
)
from rlci.methods.tabular.solved_model import SolvedModel

#: A path method's interval is `unsettled` unless it contains the plug-in interval of this level.
AGREEMENT_LEVEL = 0.8

_POLICY_NAMES = {
    OPTIMAL: "the optimal policy",
    GREEDY: "the greedy policy",
    BEHAVIOR: "the behavior policy",
}
_SUBJECTS = (
    Subject.TARGETS,
    Subject.STATE_VALUES,
    Subject.POLICY_VALUE,
    Subject.SHORTFALL,
    Subject.IMPROVEMENT,
    Subject.OVERESTIMATE,
)
#: The repeated visits, all with the same outcome, after which a task looks deterministic.
_MIN_REPEATS = 100
_LOOKS_DETERMINISTIC = Note(
    "Every action led to the same next state and reward each time it was tried.",
    INFO,
    "If the environment has no randomness in its transitions or rewards, declare that by passing "
    "deterministic=True to rlci: one visit per action is then enough.",
)
_ANYTIME = "The intervals are anytime-valid: they hold however often you read them during the run."


@dataclass(frozen=True, eq=False)
class ModelView(View, kind="model_view"):
    """The counts of a run at one step. Each question builds and solves their empirical model."""

    counts: TransitionCounts
    starts: StartCounts = NO_STARTS
    masks: MaskTable = NO_MASKS

    _derived = ("_solved",)

    @property
    def nbytes(self) -> int:
        """The memory that the counts take."""
        return self.counts.rows.nbytes + self.starts.nbytes + self.masks.nbytes

    def with_cache(self) -> "ModelView":
        """This view, set to cache the models that it solves. Snapshots are not, to stay small."""
        vars(self)["_solved"] = {}
        return self

    def answers(self, question: Question) -> bool:
        """Whether `question` is about the values of any pairs, states or policy in the model."""
        if question.subject is Subject.OVERESTIMATE and question.learner is None:
            return False
        return question.subject in _SUBJECTS and question.method in (None, PLUGIN)

    def fit(self, question: Question) -> SolvedModel | None:
        """The solved model for the policy of `question`; None without data."""
        return self._plug_in(question).fit

    def interval(self, question: Question) -> Interval:
        """A flat array of plug-in intervals, or a single one for a value from the start."""
        plug_in = self._plug_in(question)
        if question.subject in (Subject.TARGETS, Subject.STATE_VALUES):
            read = _state_values if question.subject is Subject.STATE_VALUES else _targets
            result, origin = read(plug_in, question), ""
        else:
            start = StartDistribution.of(question, self.starts, self.counts)
            result = self._from_start(plug_in, start, question)
            origin = f", from {start.description}"
        quantity = _quantity(question)
        shows_learner = question.subject is Subject.TARGETS or result.learner is not None
        shows_learner &= question.learner is not None
        learner = "; 'learner' is the learner's own value" if shows_learner else ""
        notes = [
            f"The estimate is {quantity} under the empirical model of the transitions{origin}, at "
            f"gamma {plug_in.problem.gamma:g}{learner}."
        ]
        if plug_in.fit and plug_in.fit.policy_kind == GREEDY and question.learner is None:
            notes.append("There is no learner, so the greedy policy is the best one in the data.")
        if question.progress is not None:
            notes.append(_ANYTIME)
        return dataclasses.replace(result, notes=(*notes, *result.notes), quantity=quantity)

    def variance_shares(self, question: Question) -> list[VarianceShare]:
        """The pairs that add most to the uncertainty of a policy's value from the start."""
        start = StartDistribution.of(question, self.starts, self.counts)
        return variance_shares(self._plug_in(question), start)

    def tied_pairs(self, question: Question) -> np.ndarray:
        """The sorted flat indices of the pairs that are exactly tied for best in their state."""
        fit = self.fit(question)
        return fit.tied_pairs() if fit else np.zeros(0, np.int64)

    def greedy_pairs(self, question: Question) -> np.ndarray:
        """The pair that the greedy policy takes in each state in which some action was tried."""
        fit = self.fit(dataclasses.replace(question, policy=GREEDY))
        if fit is None:
            return np.zeros(0, np.int64)
        model = fit.model
        if question.learner is not None:
            visited = model.states[model.state_visits > 0]
            return learners_choice(model, question.learner, visited)[0]
        return model.pairs[(fit.policy > 0) & model.tried]

    def visit_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted flat indices of the pairs tried, and how often each was tried."""
        keys, rows = self.counts.seen()
        pairs, position = np.unique(keys[:, 0], return_inverse=True)
        return pairs, np.bincount(position, rows[:, COUNT], len(pairs)).astype(np.int64)

    def suggestions(self, question: Question) -> list[Note]:
        """Suggest `deterministic=True` if many repeated visits all had the same outcome."""
        keys, rows = self.counts.seen()
        repeats = rows[:, COUNT].sum() - len(rows)
        if question.run.options.deterministic or repeats < _MIN_REPEATS:
            return []
        if len(np.unique(keys[:, 0])) < len(keys) or (rows[:, LOWEST] != rows[:, HIGHEST]).any():
            return []
        return [_LOOKS_DETERMINISTIC]

    def review(self, result: Interval, question: Question, views: Sequence[View]) -> Interval:
        """`result`, from a path method, flagged where the same transitions do not support it."""
        if question.subject is not Subject.TARGETS:
            return result
        singly = dataclasses.replace(question, simultaneous=False, method=None, progress=None)
        try:
            check = self.interval(dataclasses.replace(singly, level=AGREEMENT_LEVEL))
        except TooManyTargets:
            finding = "There are too many targets to check against the transitions."
            return _unchecked(result, Note(finding, UNVERIFIED, "Read fewer targets at a time."))
        except Unsolvable as error:
            finding = f"The path could not be checked against the transitions: {error}."
            return _unchecked(result, Note(finding, UNVERIFIED))
        path = views[0].interval(dataclasses.replace(singly, level=STATUS_LEVEL))
        result, options = _cross_checked(result, path, check), question.run.options
        if options.reward_range is None and options.return_range is None:
            return result
        lowest, highest = self._plug_in(singly).limits(question.targets.matrix)
        functions = list(question.targets.function_rows)
        lowest[functions], highest[functions] = -np.inf, np.inf
        return clipped(result, lowest, highest)

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "ModelView":
        """This view once state s is `states[s]` and action a is `actions[a]`."""
        return ModelView(
            self.counts.renumbered(states, actions),
            self.starts.renumbered(states, actions),
            self.masks.renumbered(states, actions),
        )

    def _from_start(
        self, plug_in: PlugIn, start: StartDistribution, question: Question
    ) -> Interval:
        confidence = Confidence.of(question)
        if question.subject is Subject.OVERESTIMATE:
            assert question.learner is not None
            return overestimate(plug_in, question.learner, start, confidence)
        if question.subject is Subject.SHORTFALL:
            best = self._plug_in(dataclasses.replace(question, policy=OPTIMAL))
            return shortfall(best, plug_in, start, confidence)
        if question.subject is Subject.IMPROVEMENT:
            behavior = self._plug_in(dataclasses.replace(question, policy=BEHAVIOR))
            return improvement(plug_in, behavior, start, confidence)
        result = policy_value(plug_in, start, confidence)
        if question.learner is None or not _learner_estimates(question):
            return result
        own = learners_value(plug_in, start, question.learner)
        return dataclasses.replace(result, learner=own)

    def _plug_in(self, question: Question) -> PlugIn:
        problem, learner, policy = question.run.problem, question.learner, asked_policy(question)
        assert problem is not None
        if isinstance(policy, np.ndarray):
            return PlugIn(self.counts, problem, masks=self.masks, policy=policy)
        # Only None asks for soft Q*. Without a temperature it shares the solution of `OPTIMAL`.
        name = policy or (None if problem.temperature else OPTIMAL)
        if name == GREEDY and learner is None:
            return self._plug_in(dataclasses.replace(question, policy=OPTIMAL)).as_greedy()
        solved: dict[object, PlugIn] = vars(self).get("_solved", {})
        # The cached `PlugIn` holds on to the learner, so its id cannot be reused.
        key = problem, name, id(learner) if name == GREEDY else None
        if key not in solved:
            solved[key] = PlugIn(
                self.counts, problem, masks=self.masks, policy=name, learner=learner
            )
        return solved[key]


def _cross_checked(result: Interval, path: Interval, check: Interval) -> Interval:
    """`result`, a path method's answer, with the statuses that the plug-in intervals call for.

    `path` is the same answer at `STATUS_LEVEL`, and `check` the plug-in one at `AGREEMENT_LEVEL`.
    Both estimators are asymptotically efficient, so they should agree to well within their error.
    A gap reveals the slowly changing bias of a poor step size, which the path alone cannot show.
    """
    status = result.status.copy()
    status[(status == OK) & ((check.low < path.low) | (check.high > path.high))] = UNSETTLED
    status[(check.status == SPARSE) & (status != UNVERIFIED)] = SPARSE
    unvisited = check.status == UNVISITED
    status[unvisited] = UNVISITED
    return dataclasses.replace(
        result,
        estimate=np.where(unvisited, np.nan, result.estimate),
        low=np.where(unvisited, check.low, result.low),
        high=np.where(unvisited, check.high, result.high),
        half_width=np.where(unvisited, check.half_width, result.half_width),
        status=status,
        visits=check.visits,
        legal=check.legal,
        reached=check.reached,
    )


def _unchecked(result: Interval, reason: Note) -> Interval:
    status = result.status.copy()
    status[status == OK] = UNVERIFIED
    return dataclasses.replace(result, status=status, notes=(reason, *result.notes))


def _learner_estimates(question: Question) -> bool:
    """Whether the learner estimates the values that `question` asks for, and so can be compared."""
    policy = asked_policy(question)
    return policy is None or (isinstance(policy, str) and policy != BEHAVIOR)


def _quantity(question: Question) -> str:
    """The name of what `question` asks for, as `Interval.quantity`."""
    policy, subject = asked_policy(question), question.subject
    name = OPTIMAL if policy is None else policy if isinstance(policy, str) else ""
    owner = _POLICY_NAMES.get(name, "the given policy")
    if subject is Subject.OVERESTIMATE:
        return "the learner's overestimate of its greedy policy's value"
    if subject is Subject.SHORTFALL:
        return f"{owner}'s shortfall from the optimal value"
    if subject is Subject.IMPROVEMENT:
        return f"{owner}'s value minus the behavior policy's"
    if subject is Subject.POLICY_VALUE:
        return f"{owner}'s value"
    letter = "Q" if subject is Subject.TARGETS else "V"
    if name != OPTIMAL:
        return f"{owner}'s {letter}"
    return f"soft {letter}*" if policy is None and question.run.temperature else f"{letter}*"


def _targets(plug_in: PlugIn, question: Question) -> Interval:
    targets = question.targets
    if targets.function_rows:
        return function_intervals(plug_in, question)
    result = plug_in.interval(targets.matrix, Confidence.of(question))
    if targets.entries is None:
        return result
    return plug_in.with_reached(result, targets.entries // plug_in.model.actions)


def _state_values(plug_in: PlugIn, question: Question) -> Interval:
    states, learner, model = question.states, question.learner, plug_in.model
    assert states is not None
    parts = (np.ones(len(states)), states, np.arange(len(states) + 1))
    weights = sparse.csr_array(parts, shape=(len(states), question.run.layout.spaces()[0].size))
    result = plug_in.interval(weights, Confidence.of(question), of_states=True)
    result = plug_in.with_reached(result, states)
    if learner is None or not _learner_estimates(question) or not len(states):
        return result
    if not (temperature := plug_in.problem.temperature):
        return dataclasses.replace(result, learner=learners_choice(model, learner, states)[1])
    pairs = np.add.outer(states * model.actions, np.arange(model.actions))
    q = np.where(model.allows(pairs), learner[pairs.ravel()].reshape(pairs.shape), -np.inf)
    return dataclasses.replace(result, learner=temperature * logsumexp(q / temperature, axis=1))


class ModelEvidence(Evidence, kind="model_evidence"):
    """The counts of a run's transitions and starts, and the action masks that it met."""

    _saved = ("counts", "starts", "masks")
    _derived = ("_masks", "_starts")

    def __init__(
        self, counts: TransitionCounts, starts: StartCounts = NO_STARTS, masks: MaskTable = NO_MASKS
    ) -> None:
        self.counts, self.starts, self.masks = counts, starts, masks

    @property
    def starts(self) -> StartCounts:
        """Where episodes began."""
        return self._starts.whole()

    @starts.setter
    def starts(self, starts: StartCounts) -> None:
        self._starts = BufferedTable(starts)

    @property
    def masks(self) -> MaskTable:
        """The actions that the environment allowed in each state."""
        return self._masks.whole()

    @masks.setter
    def masks(self, masks: MaskTable) -> None:
        self._masks = BufferedTable(masks)

    @classmethod
    def method_named(cls, name: str) -> str | None:
        """`PLUGIN` if `name` is a spelling of it, and otherwise None."""
        return PLUGIN if name.strip().lower() == PLUGIN else None

    @classmethod
    def open(cls, run: Run) -> "ModelEvidence | None":
        """Empty counts for any run that reports transitions; path methods need them as a check."""
        return cls(TransitionCounts(run.layout.spaces()[1].size)) if run.problem else None

    @property
    def method(self) -> str:
        """The method's name."""
        return PLUGIN

    def add(self, data: object, step: int) -> None:
        """Count transitions and starts, and keep masks."""
        if isinstance(data, Transitions):
            self.counts.add(data.pairs, data.next_states, data.rewards)
            if data.elapsed is not None:
                begun = data.pairs[data.elapsed == 0] // self.counts.actions
                self._starts.add(StartCounts(begun.astype(np.int64), np.ones(len(begun))))
        elif isinstance(data, Starts):
            self._starts.add(StartCounts(np.array(data.states, np.int64), np.array(data.counts)))
        elif isinstance(data, Masks) and len(data.states):
            self._masks.add(MaskTable.of(data))

    def view(self) -> ModelView:
        """A view of the present counts, valid until more data come."""
        return ModelView(self.counts, self.starts, self.masks).with_cache()

    def snapshot(self) -> ModelView:
        """A copy of the present counts."""
        return ModelView(self.counts.snapshot(), self.starts, self.masks)

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "ModelEvidence":
        """A copy in which state s is `states[s]` and action a is `actions[a]`."""
        view = self.view().renumbered(states, actions)
        return ModelEvidence(view.counts, view.starts, view.masks)

    def pooled(self, others: Sequence[Evidence]) -> "ModelEvidence":
        """The counts of all the runs together, with the most actions that any of them has."""
        parts = [each for each in (self, *others) if isinstance(each, ModelEvidence)]
        return ModelEvidence(
            TransitionCounts.pooled([part.counts for part in parts]),
            StartCounts.joined([part.starts for part in parts]),
            MaskTable.joined([part.masks for part in parts]),
        )
