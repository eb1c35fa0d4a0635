"""Plug-in intervals, with statuses and notes, for sums and functions of Q and V values."""

import copy
import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse

from rlci.core import delta_method
from rlci.core.data import FlatValues
from rlci.core.notes import INFO, WARNING
from rlci.core.options import Problem
from rlci.core.protocol import Question
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, UNVERIFIED, UNVISITED, Interval
from rlci.core.stateful import Fields
from rlci.core.types import Range
from rlci.methods.tabular import facts
from rlci.methods.tabular.bounds import Confidence, LinearTargets
from rlci.methods.tabular.counts import COUNT, NO_MASKS, MaskTable, TransitionCounts
from rlci.methods.tabular.influence import ErrorComponents
from rlci.methods.tabular.model import BEHAVIOR, GREEDY, OPTIMAL, EmpiricalModel, learners_choice
from rlci.methods.tabular.solved_model import BehaviorModel, SolvedModel

PLUGIN = "plugin"
#: The simulated errors on which a function target's linear approximation is tested.
_FUNCTION_DRAWS = 32


class PlugIn:
    """Intervals from the empirical model of some transition counts.

    The core is the delta method (Zhu, Dong and Lam): `Var Q_i = sum_j W_ij^2 s_j^2 / N_j`. Here
    `W = (I - gamma P Pi)^-1` for the transition matrix P and the policy Pi, `s_j^2` is the variance
    of `r + gamma V(s')` at pair j, and `N_j` its visits. `bounds` adds the corrections for skew,
    for unseen outcomes and for the choice of actions.

    Args:
        counts, masks: The transitions, and the actions that the environment allowed.
        problem, policy, learner: As for `SolvedModel`. The default policy is that of `problem`.

    Attributes:
        n: The number of transitions.
        fit: The solved model, or None without data.
        problem: The problem, without any assumption of the user's that the data contradict.
    """

    def __init__(
        self,
        counts: TransitionCounts,
        problem: Problem,
        *,
        masks: MaskTable = NO_MASKS,
        policy: str | np.ndarray | None = None,
        learner: FlatValues | None = None,
    ) -> None:
        if problem.gamma == 0:
            # Next states do not affect these values, so they must not affect their bounds either.
            counts = counts.without_next_states()
        self.n = int(counts.rows[: counts.size, COUNT].sum())
        self._counts, self._masks, self._legal = counts, masks, problem.legal
        policy = problem.policy if policy is None else policy
        self._policy, self._learner = policy, learner
        self.fit: SolvedModel | None = None
        if isinstance(policy, str) and policy == BEHAVIOR:
            if self.n:  # The behavior is what happened, whether or not it was legal.
                self.fit = BehaviorModel(EmpiricalModel(counts), problem, counts)
        elif self.model.size:
            self.fit = SolvedModel(self.model, problem, policy, learner)
        self.problem = self.fit.problem if self.fit else problem

    @cached_property
    def model(self) -> EmpiricalModel:
        """The model of the legal actions, which exists even without data."""
        is_given = isinstance(self._policy, np.ndarray)
        # A given policy may take an untried action anywhere, and a stand-in pair represents those.
        return EmpiricalModel(self._counts, self._legal, self._masks, always_stand_in=is_given)

    def as_greedy(self) -> "PlugIn":
        """A copy with the same estimates, but for the best policy in the data and not for Q*."""
        greedy = copy.copy(self)
        greedy.fit, greedy._learner = self.fit and self.fit.as_greedy(), None
        return greedy

    def interval(
        self,
        weights: sparse.csr_array,
        confidence: Confidence,
        of_states: bool = False,
        start_errors: ErrorComponents | None = None,
    ) -> Interval:
        """A flat array of intervals, one for each row of `weights`.

        Args:
            weights: Each row is one target: a weighted sum of the Q-values.
            of_states: Whether the weights are of state values instead.
            confidence: The level, and whether the intervals must hold together or at all times.
            start_errors: The errors of an estimated start distribution, if the weights are one.
                The caller may still subtract two such results, so it must apply `limits` itself.
        """
        count, level = weights.shape[0], confidence.level
        bounds = np.full((3, count), [[np.nan], [-np.inf], [np.inf]])
        status = np.full(count, UNVISITED, STATUS_DTYPE)
        visits, notes = np.zeros(count, np.int64), self._notes()
        legal = None if of_states else self._are_legal(weights)
        if fit := self.fit:
            targets = LinearTargets(fit, weights, of_states)
            visits, known = targets.visits, targets.has_data & (True if legal is None else legal)
            if known.any():
                if not known.all():
                    targets = LinearTargets(fit, weights[np.flatnonzero(known)], of_states)
                bounds[:, known], status[known], found = targets.bounds(confidence, start_errors)
                notes += found
            if note := facts.changing_masks(fit.model):
                status[status == OK] = UNVERIFIED
                notes.append(note)
        details: Fields = {"visits": visits, "notes": tuple(filter(None, notes)), "legal": legal}
        result = Interval(bounds[0], bounds[1], bounds[2], status, level, PLUGIN, self.n, **details)
        return clipped(result, *self.limits(weights, of_states)) if start_errors is None else result

    def value_limits(self, of_states: bool = True) -> Range:
        """The lowest and the highest V, or else Q, that the stated ranges allow."""
        model = self.fit.model if self.fit else self.model
        return facts.value_limits(model, self.problem, of_states)

    def limits(
        self, weights: sparse.csr_array, of_states: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest value of each target that the stated ranges allow."""
        low, high = self.value_limits(of_states)
        if np.isinf([low, high]).all():
            return np.full(weights.shape[0], low), np.full(weights.shape[0], high)
        sums = np.array([weights.maximum(0).sum(axis=1), weights.minimum(0).sum(axis=1)])
        # A side without weight adds nothing, even if its limit is infinite.
        lowest, highest = (
            (sums * np.where(sums != 0, ends, 0)).sum(axis=0)
            for ends in ([[low], [high]], [[high], [low]])
        )
        return lowest, highest

    def with_reached(self, result: Interval, states: np.ndarray) -> Interval:
        """`result`, with a mark of whether the data have each entry's state among `states`."""
        return dataclasses.replace(result, reached=self.model.locate_states(states) >= 0)

    def untried_pairs(self, state: int) -> np.ndarray:
        """The flat indices of the untried pairs that the policy may take in the model's `state`."""
        assert self.fit is not None
        states, actions = self.fit.model.states[[state]], self.model.actions
        pairs = states[0] * actions + np.arange(actions)
        wanted = self.model.allows(pairs) & (self.model.locate_pairs(pairs) < 0)
        if isinstance(self._policy, np.ndarray):
            wanted &= self._policy[states[0] % len(self._policy)] > 0
        elif self.fit.policy_kind == GREEDY and self._learner is not None:
            wanted &= pairs == learners_choice(self.model, self._learner, states)[0]
        return pairs[wanted]

    def _are_legal(self, weights: sparse.csr_array) -> np.ndarray | None:
        """Whether all of each target's terms are legal; None if that holds for every target."""
        if self.model.legality.is_unrestricted:
            return None
        illegal = np.append(0, np.cumsum(~self.model.allows(weights.indices.astype(np.int64))))
        return np.diff(illegal[weights.indptr]) == 0 if illegal[-1] else None

    def _notes(self) -> list[str | None]:
        """The notes that hold for any target, with None for each that does not apply."""
        if (fit := self.fit) is None:
            return [facts.about_legal_actions(self.model)]
        notes = [*fit.notes, facts.contradicted_reward_range(fit.model, self.problem.reward_range)]
        if fit.policy_kind == OPTIMAL or fit.model.illegal_steps:
            # A greedy learner leaves actions untried by design, whereas in a log it is suspicious.
            kind = WARNING if self._learner is None else INFO
            notes.append(facts.about_legal_actions(fit.model, kind))
        return notes


def clipped(result: Interval, lowest: np.ndarray | float, highest: np.ndarray | float) -> Interval:
    """`result` with its estimates and bounds kept within the values that are possible."""
    is_outside = (result.low < lowest) | (result.high > highest)
    if not np.any(is_outside):
        return result
    estimate, low, high = np.clip([result.estimate, result.low, result.high], lowest, highest)
    half_width = np.where(is_outside, (high - low) / 2, result.half_width)
    return dataclasses.replace(result, estimate=estimate, low=low, high=high, half_width=half_width)


def function_intervals(plug_in: PlugIn, question: Question) -> Interval:
    """A flat array of intervals for targets of which some are functions of the whole Q table.

    A function gets the interval of its linear approximation (the delta method). Its status is
    "sparse" if there are too few data for that approximation to hold, and "unvisited" if it depends
    on an untried pair.
    """
    targets, fit = question.targets, plug_in.fit
    rows, values = list(targets.function_rows), _flat_table(plug_in, targets.layout.size)
    steps = 1e-6 * (np.abs(values) + 1e-3 * np.abs(values).max() + 1e-9)
    gradients = delta_method.gradients(targets, values, steps)
    placement = sparse.eye_array(targets.count, format="csc")[:, rows]
    matrix = sparse.csr_array(targets.matrix + placement @ sparse.csr_array(gradients))
    offset = np.nan_to_num(targets.evaluate(values) - matrix @ values)
    linear = plug_in.interval(matrix, Confidence.of(question))
    estimate, low, high = (each + offset for each in (linear.estimate, linear.low, linear.high))
    status = linear.status.copy()
    if fit:
        tried = fit.model.pairs[fit.model.tried]
        # The approximation must hold out to the bounds, at about twice the typical error.
        draws = 2 * fit.selection.half_draws.q[fit.model.tried].T
        draws = np.vstack([draws, -draws])[:_FUNCTION_DRAWS]
        errors = np.zeros((len(draws), len(values)))
        errors[:, tried] = draws
        is_poor = delta_method.is_nonlinear(targets, values, errors, gradients)
        status[rows] = np.where((status[rows] == OK) & is_poor, SPARSE, status[rows])

        # The gradient can be 0 at an untried entry that matters, so those are moved far both ways.
        # Each moves by another amount, since a function may depend only on their differences.
        far = 10 * (np.abs(values).max() + 1) * (1 + np.sqrt(np.arange(len(values)) / len(values)))
        far[tried] = 0
        at_estimate, *moved = delta_method.evaluate(targets, [values, values + far, values - far])
        unknown = np.array(rows)[(np.array(moved) != at_estimate).any(axis=0)]
        status[unknown], estimate[unknown] = UNVISITED, np.nan
        low[unknown], high[unknown] = -np.inf, np.inf
    return dataclasses.replace(
        linear, estimate=estimate, low=low, high=high, status=status, half_width=None
    )


def _flat_table(plug_in: PlugIn, size: int) -> np.ndarray:
    """The estimate at each of the task's pairs: pessimistic if untried, and 0 in unseen states."""
    table = np.zeros((size // plug_in.model.actions, plug_in.model.actions))
    if fit := plug_in.fit:
        table[fit.model.states] = fit.pessimistic_q
        table.flat[fit.model.pairs[fit.model.tried]] = fit.q[fit.model.tried]
    return table.ravel()
