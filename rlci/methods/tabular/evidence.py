"""The questions that the empirical model answers."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from rlci.core.data import Masks, Starts, Transitions
from rlci.core.notes import INFO, Note
from rlci.core.protocol import Evidence, Question, Subject, VarianceShare, View
from rlci.core.results import OK, SPARSE, STATUS_LEVEL, UNSETTLED, UNVERIFIED, UNVISITED, Interval
from rlci.core.run import Run
from rlci.core.targets import Targets, TooManyTargets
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
from rlci.methods.tabular.intervals import PLUGIN, PlugIn
from rlci.methods.tabular.model import BEHAVIOR, GREEDY, OPTIMAL, asked_policy, learners_choice
from rlci.methods.tabular.policy_value import (
    StartDistribution,
    learners_value,
    overestimate,
    policy_value,
    shortfall,
    variance_shares,
)
from rlci.methods.tabular.solved_model import SolvedModel

#: A function is `sparse` if it leaves its tangent by this share of the tangent's own moves.
MAX_BEND = 0.25


def function_intervals(plug_in: PlugIn, question: Question) -> Interval:
    """Flat intervals for the targets, flagged where a function's tangent cannot stand in for it."""
    targets = question.targets
    values = plug_in.table(targets.layout.size)
    matrix = _tangents(targets, values)
    offset = np.nan_to_num(targets.evaluate(values) - matrix @ values)
    linear = plug_in.interval(
        matrix, question.level, simultaneous=question.simultaneous, progress=question.progress
    )
    estimate, low, high = (bound + offset for bound in (linear.estimate, linear.low, linear.high))
    status = linear.status.copy()
    if plug_in.fit:
        rows, tables = list(targets.function_rows), list(plug_in.plausible_tables(len(values)))
        untried, centre = np.isnan(tables[0]), np.array(targets.call_functions(values))
        errors = np.array([np.where(untried, 0, table - values) for table in tables])
        # A tangent can be flat at an untried entry that matters, so those are moved far both ways.
        far = 10 * (np.abs(values).max() + 1) * untried
        with np.errstate(all="ignore"):
            moved = np.array([targets.call_functions(values + e) for e in (*errors, far, -far)])
        along = errors @ matrix[rows].T
        bend = np.abs(moved[:-2] - centre - along).mean(axis=0)
        allowed = MAX_BEND * np.abs(along).mean(axis=0) + 1e-9 * np.abs(centre)
        status[rows] = np.where((status[rows] == OK) & ~(bend <= allowed), SPARSE, status[rows])
        unknown = np.array(rows)[(moved[-2:] != centre).any(axis=0)]
        status[unknown], estimate[unknown] = UNVISITED, np.nan
        low[unknown], high[unknown] = -np.inf, np.inf
    return dataclasses.replace(
        linear, estimate=estimate, low=low, high=high, status=status, half_width=None
    )


def _tangents(targets: Targets, values: np.ndarray) -> sparse.csr_array:
    """The targets' weights, with each function's gradient at `values` in its row."""
    gradients = np.zeros((len(targets.function_rows), len(values)))
    step = 1e-6 * (np.abs(values) + 1e-3 * np.abs(values).max() + 1e-9)
    moved = values.copy()
    for position, value in enumerate(values):
        for sign in (1, -1):
            moved[position] = value + sign * step[position]
            gradients[:, position] += sign * np.array(targets.call_functions(moved))
        moved[position] = value
    gradients /= 2 * step
    # Where a function is undefined the row stays empty, which reads as having no data.
    gradients[~np.isfinite(gradients).all(axis=1)] = 0
    placement = sparse.eye_array(targets.count, format="csc")[:, list(targets.function_rows)]
    return sparse.csr_array(targets.matrix + placement @ sparse.csr_array(gradients))


#: A path interval must contain the plug-in interval of this level, or the data contradict it.
AGREEMENT_LEVEL = 0.8


def cross_check(result: Interval, question: Question, path: View, model: View) -> Interval:
    """`result`, which `path` gave, flagged where `model` does not support it.

    Both estimates are efficient, so they should agree to well within their error. A gap reveals
    the smooth bias of a bad step size, which the path alone cannot show.
    """
    singly = dataclasses.replace(question, simultaneous=False, method=None, progress=None)
    try:
        check = model.interval(dataclasses.replace(singly, level=AGREEMENT_LEVEL))
    except TooManyTargets:
        return _unchecked(
            result, "There are too many targets to check against the transitions; read fewer."
        )
    except Unsolvable as error:
        return _unchecked(
            result, f"The path could not be checked against the transitions: {error}."
        )
    status = result.status.copy()
    own = path.interval(dataclasses.replace(singly, level=STATUS_LEVEL))
    status[(status == OK) & ((check.low < own.low) | (check.high > own.high))] = UNSETTLED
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


def _unchecked(result: Interval, note: str) -> Interval:
    status = result.status.copy()
    status[status == OK] = UNVERIFIED
    return dataclasses.replace(result, status=status, notes=(note, *result.notes))


_OWNERS = {
    OPTIMAL: "the optimal policy",
    GREEDY: "the greedy policy",
    BEHAVIOR: "the behavior policy",
}
_SUBJECTS = (
    Subject.TARGETS,
    Subject.STATE_VALUES,
    Subject.POLICY_VALUE,
    Subject.SHORTFALL,
    Subject.OVERESTIMATE,
)
#: The repeated visits, all with the same outcome, after which a task looks deterministic.
_MIN_REPEATS = 100
_LOOKS_DETERMINISTIC = Note(
    "Every action led to the same next state and reward each time it was tried.",
    INFO,
    "If the task is deterministic, pass deterministic=True (--deterministic): one visit per action "
    "is then enough.",
)
_ANYTIME = "Each interval holds over all looks at this run together."


@dataclass(frozen=True, eq=False)
class ModelView(View, kind="model_view"):
    """The empirical model at one step."""

    counts: TransitionCounts
    starts: StartCounts = NO_STARTS
    masks: MaskTable = NO_MASKS

    @property
    def nbytes(self) -> int:
        """The size of the counts."""
        return self.counts.rows.nbytes + self.starts.nbytes + self.masks.nbytes

    def remembering(self) -> "ModelView":
        """This view, set to keep what it solves; only for one that is soon dropped."""
        vars(self)["_solved"] = {}
        return self

    def answers(self, question: Question) -> bool:
        """The model answers for any targets, states and policies."""
        if question.subject is Subject.OVERESTIMATE and question.learner is None:
            return False
        return question.subject in _SUBJECTS and question.method in (None, PLUGIN)

    def fit(self, question: Question) -> SolvedModel | None:
        """The solved model for the policy of `question`; None without data."""
        return self._plug_in(question).fit

    def interval(self, question: Question) -> Interval:
        """Flat plug-in intervals, or a single one from the start."""
        plug_in = self._plug_in(question)
        if question.subject in (Subject.TARGETS, Subject.STATE_VALUES):
            read = _state_values if question.subject is Subject.STATE_VALUES else _targets
            result, origin = read(plug_in, question), ""
        else:
            start = StartDistribution.of(question, self.starts, plug_in.n)
            result, origin = (
                self._from_start(plug_in, start, question),
                f", from {start.description}",
            )
        quantity = _quantity(question)
        is_beside = question.subject is Subject.TARGETS or result.learner is not None
        beside = "; 'learner' is the learner's own value" * (
            question.learner is not None and is_beside
        )
        notes = [
            f"The estimate is {quantity} under the empirical model of the transitions{origin}, at "
            f"gamma {plug_in.problem.gamma:g}{beside}."
        ]
        if plug_in.fit and plug_in.fit.policy_kind == GREEDY and question.learner is None:
            notes.append("No learner is in view, so the greedy policy is the best one in the data.")
        notes += [_ANYTIME] * (question.progress is not None)
        return dataclasses.replace(result, notes=(*notes, *result.notes), quantity=quantity)

    def variance_shares(self, question: Question) -> list[VarianceShare]:
        """The pairs whose doubt matters most to a policy's value from the start."""
        plug_in = self._plug_in(question)
        return variance_shares(plug_in, StartDistribution.of(question, self.starts, plug_in.n))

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
        """Flag the path intervals that the same transitions do not support."""
        if question.subject is not Subject.TARGETS or result.method == "rollout":
            return result
        return cross_check(result, question, views[0], self)

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "ModelView":
        """The same model under other numbers."""
        return ModelView(
            self.counts.renumbered(states, actions),
            self.starts.renumbered(states, actions),
            self.masks.renumbered(states, actions),
        )

    def _from_start(
        self, plug_in: PlugIn, start: StartDistribution, question: Question
    ) -> Interval:
        if question.subject is Subject.OVERESTIMATE:
            return overestimate(plug_in, start, question)
        if question.subject is Subject.SHORTFALL:
            best = self._plug_in(dataclasses.replace(question, policy=OPTIMAL))
            return shortfall(best, plug_in, start, question)
        result = policy_value(plug_in, start, question)
        if question.learner is None or not _is_learners(question):
            return result
        own = learners_value(plug_in, start, question.learner)
        return dataclasses.replace(result, learner=own)

    def _plug_in(self, question: Question) -> PlugIn:
        problem, learner, policy = question.run.problem, question.learner, asked_policy(question)
        assert problem is not None
        if isinstance(policy, np.ndarray):
            return PlugIn(self.counts, problem, masks=self.masks, policy=policy)
        name = policy or (None if problem.temperature else OPTIMAL)
        if name == GREEDY and learner is None:
            return self._plug_in(dataclasses.replace(question, policy=OPTIMAL)).as_greedy()
        solved: dict[object, PlugIn] = vars(self).get("_solved", {})
        # The entry holds the learner, which keeps its id from being reused.
        key = problem, name, id(learner) if name == GREEDY else None
        if key not in solved:
            solved[key] = PlugIn(
                self.counts, problem, masks=self.masks, policy=name, learner=learner
            )
        return solved[key]


def _is_learners(question: Question) -> bool:
    """Whether the learner's values are its opinion on what `question` asks."""
    policy = asked_policy(question)
    return policy is None or (isinstance(policy, str) and policy != BEHAVIOR)


def _quantity(question: Question) -> str:
    """What the answer to `question` is for."""
    policy, subject = asked_policy(question), question.subject
    name = OPTIMAL if policy is None else policy if isinstance(policy, str) else ""
    owner = _OWNERS.get(name, "the given policy")
    if subject is Subject.OVERESTIMATE:
        return "the learner's overestimate of its greedy policy's value"
    if subject is Subject.SHORTFALL:
        return f"{owner}'s shortfall from the optimal value"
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
    result = plug_in.interval(
        targets.matrix,
        question.level,
        simultaneous=question.simultaneous,
        progress=question.progress,
    )
    if targets.entries is None:
        return result
    return plug_in.with_places(result, targets.entries // plug_in.model.actions)


def _state_values(plug_in: PlugIn, question: Question) -> Interval:
    states, learner, model = question.states, question.learner, plug_in.model
    assert states is not None
    parts = (np.ones(len(states)), states, np.arange(len(states) + 1))
    weights = sparse.csr_array(parts, shape=(len(states), question.run.layout.spaces()[0].size))
    result = plug_in.interval(
        weights,
        question.level,
        of_states=True,
        simultaneous=question.simultaneous,
        progress=question.progress,
    )
    result = plug_in.with_places(result, states)
    if learner is None or not _is_learners(question) or not len(states):
        return result
    if not (temperature := plug_in.problem.temperature):
        return dataclasses.replace(result, learner=learners_choice(model, learner, states)[1])
    pairs = np.add.outer(states * model.actions, np.arange(model.actions))
    q = np.where(model.allows(pairs), learner[pairs.ravel()].reshape(pairs.shape), -np.inf)
    return dataclasses.replace(result, learner=temperature * logsumexp(q / temperature, axis=1))


class ModelEvidence(Evidence, kind="model_evidence"):
    """The counts of a run's transitions and starts, and the action masks that it met."""

    _saved = ("counts", "starts", "masks")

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
        """What the environment allowed."""
        return self._masks.whole()

    @masks.setter
    def masks(self, masks: MaskTable) -> None:
        self._masks = BufferedTable(masks)

    @classmethod
    def method_named(cls, name: str) -> str | None:
        """The plug-in method."""
        return PLUGIN if name.strip().lower() == PLUGIN else None

    @classmethod
    def open(cls, run: Run) -> "ModelEvidence | None":
        """Transitions are counted wherever they are in view, if only to check a path."""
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
        """The present counts."""
        return ModelView(self.counts, self.starts, self.masks).remembering()

    def snapshot(self) -> ModelView:
        """A copy of the present counts."""
        return ModelView(self.counts.snapshot(), self.starts, self.masks)

    def renumbered(self, states: np.ndarray, actions: np.ndarray) -> "ModelEvidence":
        """The same counts under other numbers."""
        view = self.view().renumbered(states, actions)
        return ModelEvidence(view.counts, view.starts, view.masks)

    def pooled(self, others: Sequence[Evidence]) -> "ModelEvidence":
        """The evidence of one pass over all the runs, with the most actions that any has."""
        parts = [each for each in (self, *others) if isinstance(each, ModelEvidence)]
        return ModelEvidence(
            TransitionCounts.pooled([part.counts for part in parts]),
            StartCounts.joined([part.starts for part in parts]),
            MaskTable.joined([part.masks for part in parts]),
        )
