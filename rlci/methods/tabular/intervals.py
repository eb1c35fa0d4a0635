"""Plug-in intervals for linear combinations of action values and state values.

The actions of a state together are one draw of `r + gamma V(s')`. Pooling them counts the variance
of the action frequencies, and makes a state thin only if all its visits together are few.
"""

import copy
import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.arguments import check_level
from rlci.core.data import FlatValues
from rlci.core.notes import INFO, WARNING
from rlci.core.options import Problem
from rlci.core.quantiles import anytime_quantile, normal_quantile
from rlci.core.results import (
    OK,
    SPARSE,
    STATUS_DTYPE,
    STATUS_LEVEL,
    UNVERIFIED,
    UNVISITED,
    Interval,
)
from rlci.methods.tabular import counts as column
from rlci.methods.tabular import influence
from rlci.methods.tabular.counts import NO_MASKS, MaskTable, TransitionCounts
from rlci.methods.tabular.influence import ErrorComponents, check_size, propagate_errors
from rlci.methods.tabular.model import BEHAVIOR, GREEDY, OPTIMAL, EmpiricalModel, learners_choice
from rlci.methods.tabular.solved_model import SolvedModel, solve_counts
from rlci.methods.tabular.unseen import (
    about_legal_actions,
    against_masks,
    against_reward_range,
    joint_margin,
)

#: A target is `sparse` if thin terms have more of its weight; below that, their doubt decides.
MAX_THIN_WEIGHT = 0.1


class TargetTerms(NamedTuple):
    """Each target's terms, split by what the data say about them.

    Attributes:
        weights: Those of terms with data, over the model's pairs or states.
        of_states: Whether the terms are state values.
        signed, missing: (2, targets): the sums of the positive weights and of the sizes of the
            negative ones, over all terms and over those without data.
        visits: The fewest among the terms.
        is_low_count: Whether it leans on terms with few visits.
    """

    weights: sparse.csr_array
    of_states: bool
    signed: np.ndarray
    missing: np.ndarray
    visits: np.ndarray
    is_low_count: np.ndarray

    @classmethod
    def of(cls, fit: SolvedModel, weights: sparse.csr_array, of_states: bool) -> "TargetTerms":
        """The rows of `weights`, which are over true pair numbers or, if `of_states`, states."""
        model, targets = fit.model, weights.shape[0]
        counted, thin = model.visits, 1.0 * fit.is_low_count
        if of_states:
            counted, thin = model.state_visits, model.sum_by_state(fit.policy * thin)
        locate = model.locate_states if of_states else model.locate_pairs
        columns = locate(weights.indices.astype(np.int64))
        by_term = np.append(counted, 0)[columns]
        has_data, sizes = by_term > 0, np.abs(weights.data)
        rows = np.repeat(np.arange(targets), np.diff(weights.indptr))
        sides = rows + targets * (weights.data < 0)
        signed, missing = (
            np.bincount(sides, part, 2 * targets).reshape(2, targets)
            for part in (sizes, sizes * ~has_data)
        )
        visits, filled = np.zeros(targets, np.int64), np.diff(weights.indptr) > 0
        visits[filled] = np.minimum.reduceat(by_term, weights.indptr[:-1][filled])
        thin_weight = np.bincount(rows, sizes * np.append(thin, 1.0)[columns], targets)
        offsets = np.append(0, np.cumsum(has_data))[weights.indptr]
        local = sparse.csr_array(
            (weights.data[has_data], columns[has_data], offsets), shape=(targets, len(counted))
        )
        is_low_count = thin_weight > MAX_THIN_WEIGHT * signed.sum(axis=0)
        return cls(local, of_states, signed, missing, visits, is_low_count)

    @property
    def has_data(self) -> np.ndarray:
        """False where the heavier side of a difference, or all of a sum, was never tried."""
        is_heavier = self.signed >= self.signed[::-1]
        return ~(is_heavier & (self.missing == self.signed)).any(axis=0)

    def part(self, rows: np.ndarray) -> "TargetTerms":
        """The targets that the booleans `rows` mark."""
        if rows.all():
            return self
        return TargetTerms(
            self.weights[np.flatnonzero(rows)],
            self.of_states,
            self.signed[:, rows],
            self.missing[:, rows],
            self.visits[rows],
            self.is_low_count[rows],
        )


def one_row(positions: np.ndarray, weights: np.ndarray, size: int) -> sparse.csr_array:
    """The weights of a single target."""
    return sparse.csr_array((weights, positions, [0, len(positions)]), shape=(1, size))


#: An entry is `sparse` when all thin pairs at their worst move it by more half-widths than this.
MAX_THIN_SHIFT = 2.0
#: The relative error that solving the model may leave.
ROUNDING = 1e-9


class Confidence(NamedTuple):
    """The level of each interval, and `Question.progress` if it must hold over all looks."""

    level: float
    progress: float | None = None

    @property
    def z(self) -> float:
        """The critical value of sampling error.

        The bound on unseen outcomes needs no change for many looks: it fails only if the first
        sighting comes late, which is one event however often one looks.
        """
        if self.progress is None:
            return normal_quantile(self.level)
        return anytime_quantile(self.level, self.progress)


class TargetBounds(NamedTuple):
    """For each target: its interval, and whether thin data or an endless policy undermine it."""

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_low_count: np.ndarray
    is_endless: np.ndarray
    is_unbounded: np.ndarray


def bound(
    fit: SolvedModel,
    terms: TargetTerms,
    confidence: Confidence,
    pair_errors: np.ndarray | None = None,
    more: ErrorComponents | None = None,
) -> TargetBounds:
    """The bounds of `terms`, from `pair_errors` (by default the fit's own) and `more` by target."""
    solution, weights, z = fit.solution, terms.weights, confidence.z
    check_size(solution, weights.shape[0])
    if terms.of_states:
        own = sparse.csr_array((weights.shape[0], fit.model.size))
        starts, estimate = weights, weights @ fit.values
    else:
        own, estimate = weights, weights @ fit.q
        starts = weights @ solution.process.transitions
        starts.data *= fit.problem.gamma
    estimate += fit.floor * (terms.missing[0] - terms.missing[1])

    table = fit.pair_errors(confidence.level) if pair_errors is None else pair_errors
    gains = fit.state_gains(confidence.level, z)
    doubt, gained, lost = propagate_errors(solution, own, starts, table, gains)
    carried = np.sqrt(doubt.variance)
    chosen = fit.selection.error(weights, starts, terms.of_states, carried)
    if more is not None:
        doubt, chosen = _joined(doubt, more), np.sqrt(np.maximum(chosen**2 + more.variance, 0))
    error = np.sqrt(doubt.variance)
    # Wilson's shift: an estimate that is low by chance has also underestimated its variance.
    skew = z**2 / 2 * doubt.third_cumulant / np.where(error > 0, doubt.variance, 1)
    sampling = [
        np.maximum(z * error, np.where(bias > 0, bias + z * chosen, 0)) + np.maximum(lean, 0)
        for bias, lean in ((gained[:, 0], -skew), (lost[:, 0], skew))
    ]
    room = np.array(fit.unknown_room)
    down = joint_margin(sampling[0], doubt.unseen_down) + doubt.untried_down + lost[:, 1]
    up = joint_margin(sampling[1], doubt.unseen_up) + doubt.untried_up + gained[:, 1]
    down, up = down + room @ terms.missing, up + room[::-1] @ terms.missing

    reference = joint_margin(normal_quantile(STATUS_LEVEL) * error, doubt.reference_unseen)
    if fit.problem.deterministic:
        rounding = ROUNDING * (np.abs(fit.q[fit.known]).max() or 1.0) * terms.signed.sum(axis=0)
        down, up, reference = down + rounding, up + rounding, reference + rounding
    thin = doubt.thin + gained[:, 2] + lost[:, 2]
    thin += (room.max() + fit.unexplored) * terms.missing.sum(axis=0)
    is_low_count = (thin > MAX_THIN_SHIFT * reference) | terms.is_low_count
    if fit.is_blind:
        is_low_count |= not fit.problem.deterministic
        down[is_low_count] = up[is_low_count] = np.inf

    is_endless, is_unbounded = _endless(fit, terms, starts)
    estimate[is_unbounded] = np.nan
    low = np.where(is_unbounded, -np.inf, estimate - down)
    high = np.where(is_unbounded, np.inf, estimate + up)
    return TargetBounds(estimate, low, high, is_low_count, is_endless, is_unbounded)


def _joined(first: ErrorComponents, second: ErrorComponents) -> ErrorComponents:
    total = ErrorComponents(*np.add(first, second))
    return total._replace(variance=np.maximum(total.variance, 0))


def _endless(
    fit: SolvedModel, terms: TargetTerms, starts: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Which targets follow a policy that may never end, and which have no finite value."""
    solution = fit.solution
    unbounded = (solution.unbounded_values if terms.of_states else solution.unbounded) != 0
    if not solution.endless.any() and not unbounded.any():
        return np.zeros(len(terms.visits), bool), np.zeros(len(terms.visits), bool)
    is_unbounded = abs(terms.weights) @ unbounded > 0
    return is_unbounded | (abs(starts) @ solution.endless > 0), is_unbounded


_BY_SIZE = [influence.LOW_COUNT, influence.REFERENCE_UNSEEN]
_UNSEEN = [influence.UNSEEN_DOWN, influence.UNSEEN_UP]


class BehaviorErrors:
    """The doubt of `fit`, the behaviour's solution of `counts`."""

    def __init__(self, fit: SolvedModel, counts: TransitionCounts) -> None:
        self._fit, self._counts = fit, counts

    @cached_property
    def pooled(self) -> SolvedModel:
        """The same states and values, with one action in each."""
        keys, rows = self._counts.seen()
        states = keys[:, 0] // self._counts.actions
        model = EmpiricalModel(TransitionCounts.of_rows(1, states, keys[:, 1], rows))
        problem = dataclasses.replace(self._fit.problem, deterministic=False)
        return SolvedModel(model, problem, BEHAVIOR, np.ones(model.size))

    def pair_errors(self, level: float) -> np.ndarray:
        """A table that gives the pooled doubt of a state, when carried along the policy."""
        fit, model = self._fit, self._fit.model
        home, visits = model.state_of, np.maximum(model.visits, 1)
        doubt = self.pooled.pair_errors(level)[home]
        likeliest = np.maximum.reduceat(fit.policy, model.offsets[:-1])[home]
        # Of unseen outcomes only the largest counts, and that is the likeliest action's.
        doubt[:, [*_UNSEEN, influence.REFERENCE_UNSEEN]] /= likeliest[:, None]
        squares, cubes = model.target_moments(fit.problem.gamma * fit.values)
        lead = (fit.q - fit.values[home]) * fit.known
        steps = model.state_visits[home]
        student = steps / np.maximum(steps - 3, 1)
        doubt[:, influence.VARIANCE] = student * (squares + visits * lead**2) / visits**2
        doubt[:, influence.THIRD_CUMULANT] = (
            cubes + 3 * lead * squares + visits * lead**3
        ) / visits**3
        return doubt

    def own_errors(self, weights: sparse.csr_array, level: float) -> influence.ErrorComponents:
        """What to add to the carried `pair_errors`, as a target's own pairs are not pooled."""
        change = self._fit.pair_errors(level) - self.pair_errors(level)
        doubt = np.zeros((weights.shape[0], influence.COLUMNS))
        for power, moment in ((2, influence.VARIANCE), (3, influence.THIRD_CUMULANT)):
            doubt[:, moment] = weights.power(power) @ change[:, moment]
        more, up, down = np.maximum(change, 0), weights.maximum(0), (-weights).maximum(0)
        doubt[:, _BY_SIZE] = (up + down) @ more[:, _BY_SIZE]
        doubt[:, _UNSEEN] = up @ more[:, _UNSEEN] + down @ more[:, _UNSEEN[::-1]]
        return influence.ErrorComponents(*doubt.T)


PLUGIN = "plugin"
_FUNCTION_DRAWS = 32
_ENDLESS = "At gamma 1 the policy may never end an episode, as far as the data show"


class PlugIn:
    """Intervals from the empirical model of some transition counts.

    The core is the delta method (Zhu, Dong and Lam): with `W = (I - gamma P Pi)^-1`,
    `Var Q_i = sum_j W_ij^2 s_j^2 / N_j`. The bounds then allow for skew, for outcomes not yet seen
    (`unseen`) and for the choice of actions (`selection`); docs/plugin.md has the whole formula.

    Args:
        counts, masks: The transitions, and what the environment allowed.
        problem: Which values to estimate.
        policy, learner: As for `solve_counts`.

    Attributes:
        fit: The solved model, or None without data.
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
        self.n = int(counts.rows[: counts.size, column.COUNT].sum())
        self.fit = fit = solve_counts(counts, problem, masks, policy, learner)
        self.problem = fit.problem if fit else problem
        self.behavior = BehaviorErrors(fit, counts) if fit and fit.policy_kind == BEHAVIOR else None
        self._counts, self._masks, self._policy, self._learner = counts, masks, policy, learner

    @cached_property
    def model(self) -> EmpiricalModel:
        """The model of the legal actions, even without data."""
        if self.fit and not self.behavior:
            return self.fit.model
        return EmpiricalModel(self._counts, self.problem.legal, self._masks)

    def as_greedy(self) -> "PlugIn":
        """These optimal values as those of the best policy in the data."""
        greedy = copy.copy(self)
        greedy.fit, greedy._learner = self.fit and self.fit.as_greedy(), None
        return greedy

    def table(self, size: int) -> np.ndarray:
        """The estimate at each of `size` pairs: pessimistic if untried, 0 in unseen states."""
        table = np.zeros((size // self._counts.actions, self._counts.actions))
        if fit := self.fit:
            table[fit.model.states] = fit.floor
            table.flat[fit.model.pairs[fit.model.tried]] = fit.q[fit.model.tried]
        return table.ravel()

    def plausible_tables(self, size: int) -> Iterator[np.ndarray]:
        """The estimate moved by twice its random error, several times; NaN where untried."""
        fit = self.fit
        assert fit is not None
        for error in fit.selection.draws.q.T[:_FUNCTION_DRAWS]:
            table = np.full(size, np.nan)
            table[fit.model.pairs[fit.model.tried]] = (fit.q + 2 * error)[fit.model.tried]
            yield table

    def interval(
        self,
        weights: sparse.csr_array,
        level: float,
        *,
        of_states: bool = False,
        simultaneous: bool = False,
        progress: float | None = None,
        start: ErrorComponents | None = None,
    ) -> Interval:
        """Flat intervals for each row of `weights`, over all pairs or, if `of_states`, states.

        For a single row of start chances, `start` is the doubt about those. A thin pair then
        weighs by its chance of being reached, at the first step as at any other.
        """
        each = check_level(level)
        targets = weights.shape[0]
        estimate, low, high = np.full((3, targets), [[np.nan], [-np.inf], [np.inf]])
        status = np.full(targets, UNVISITED, STATUS_DTYPE)
        visits, notes = np.zeros(targets, np.int64), self._notes()
        legal = None if of_states else self._legal(weights)
        if fit := self.behavior.pooled if self.behavior and of_states else self.fit:
            terms = TargetTerms.of(fit, weights, of_states)
            if start is not None:
                terms = terms._replace(is_low_count=np.zeros(1, bool))
            visits, known = terms.visits, terms.has_data & (True if legal is None else legal)
            if known.any():
                if simultaneous:
                    each = 1 - (1 - each) / known.sum()
                bounds = self._bound(fit, terms.part(known), Confidence(each, progress), start)
                estimate[known], low[known], high[known] = bounds[:3]
                status[known] = np.where(bounds.is_low_count, SPARSE, OK)
                status[np.flatnonzero(known)[bounds.is_unbounded]] = UNVERIFIED
                notes += _endless_notes(bounds)
            if doubt := against_masks(fit.model):
                status[status == OK] = UNVERIFIED
                notes += (doubt,)
        if (stated := self.problem.return_range) is not None:
            up, down = weights.maximum(0).sum(axis=1), weights.minimum(0).sum(axis=1)
            ends = up * stated[0] + down * stated[1], up * stated[1] + down * stated[0]
            estimate, low, high = np.clip([estimate, low, high], *ends)
        return Interval(
            estimate,
            low,
            high,
            status,
            level,
            PLUGIN,
            self.n,
            None,
            visits,
            notes=notes,
            legal=legal,
        )

    def with_places(self, result: Interval, states: np.ndarray) -> Interval:
        """`result`, whose entries lie in `states`, with a mark on those that were reached."""
        return dataclasses.replace(result, reached=self.model.locate_states(states) >= 0)

    def untried_pairs(self, state: int) -> np.ndarray:
        """The legal pairs that the policy may take untried, in the fit's state number `state`."""
        assert self.fit is not None
        states, actions = self.fit.model.states[[state]], self.model.actions
        pairs = states[0] * actions + np.arange(actions)
        wanted = self.model.allows(pairs) & (self.model.locate_pairs(pairs) < 0)
        if isinstance(self._policy, np.ndarray):
            wanted &= self._policy[states[0] if len(self._policy) > 1 else 0] > 0
        elif self.fit.policy_kind == GREEDY and self._learner is not None:
            wanted &= pairs == learners_choice(self.model, self._learner, states)[0]
        return pairs[wanted]

    def _bound(
        self,
        fit: SolvedModel,
        terms: TargetTerms,
        confidence: Confidence,
        more: ErrorComponents | None,
    ) -> TargetBounds:
        if self.behavior is None or terms.of_states:
            return bound(fit, terms, confidence, more=more)
        own = self.behavior.own_errors(terms.weights, confidence.level)
        return bound(fit, terms, confidence, self.behavior.pair_errors(confidence.level), own)

    def _legal(self, weights: sparse.csr_array) -> np.ndarray | None:
        """Whether all of each target's terms are legal; None if every target's are."""
        if self.model.legality.is_free:
            return None
        illegal = np.append(0, np.cumsum(~self.model.allows(weights.indices.astype(np.int64))))
        return np.diff(illegal[weights.indptr]) == 0 if illegal[-1] else None

    def _notes(self) -> tuple[str, ...]:
        if (fit := self.fit) is None:
            return tuple(filter(None, [about_legal_actions(self.model)]))
        notes = [*fit.notes, against_reward_range(fit.model, self.problem.reward_range)]
        if fit.policy_kind == OPTIMAL or fit.model.illegal_steps:
            notes.append(about_legal_actions(fit.model, WARNING if self._learner is None else INFO))
        return tuple(filter(None, notes))


def _endless_notes(bounds: TargetBounds) -> tuple[str, ...]:
    if bounds.is_unbounded.any():
        return (
            f"{_ENDLESS}, and where its rewards go on it has no finite value. Use a gamma below 1, "
            "or mark the steps that end episodes as terminated.",
        )
    return (f"{_ENDLESS}; from then on it earns nothing.",) if bounds.is_endless.any() else ()
