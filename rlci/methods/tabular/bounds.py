"""The bounds of linear targets: sampling error, skew, selection and unseen outcomes put together.

A *target* is a weighted sum of Q or V values for which an interval is wanted. `solved_model`
defines the words for missing data. docs/methods/tabular.md has the whole formula, and the reason
for each of its parts.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.quantiles import anytime_quantile, normal_quantile
from rlci.core.results import STATUS_LEVEL
from rlci.methods.tabular import influence
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.influence import ErrorComponents, check_size, propagate_errors
from rlci.methods.tabular.model import BEHAVIOR, EmpiricalModel
from rlci.methods.tabular.solved_model import SolvedModel
from rlci.methods.tabular.unseen import joint_margin

#: A target is `sparse` if more than this share of its weight is on low-count terms.
MAX_LOW_COUNT_WEIGHT = 0.1
#: It is also `sparse` if low-count pairs and unexplored states, all at their worst, could move it
#: by more than this many half-widths.
MAX_LOW_COUNT_SHIFT = 2.0
#: The relative error that solving the model may leave.
ROUNDING = 1e-9


class Confidence(NamedTuple):
    """The level of each interval, and `Question.progress` if it must be anytime-valid."""

    level: float
    progress: float | None = None

    @property
    def z(self) -> float:
        """The critical value for sampling error.

        The allowance for an unseen outcome is anytime-valid as it stands: it fails only if the
        outcome first shows up late, which is one event however often the interval is read.
        """
        if self.progress is None:
            return normal_quantile(self.level)
        return anytime_quantile(self.level, self.progress)


class TargetTerms(NamedTuple):
    """Targets as weighted sums of Q or V values, with their terms split by whether they have data.

    Attributes:
        weights: The weights of the terms with data, as (targets, the model's pairs or states).
        of_states: Whether the terms are state values.
        total: (2, targets): the sum of the positive weights, and of the negative weights' sizes.
        missing: The same sums over the terms without data.
        visits: The fewest visits among each target's terms.
        is_low_count: Whether too much of a target's weight is on low-count terms.
    """

    weights: sparse.csr_array
    of_states: bool
    total: np.ndarray
    missing: np.ndarray
    visits: np.ndarray
    is_low_count: np.ndarray

    @classmethod
    def of(cls, fit: SolvedModel, weights: sparse.csr_array, of_states: bool) -> "TargetTerms":
        """The rows of `weights`, whose columns are the task's pairs or, if `of_states`, states."""
        model, targets = fit.model, weights.shape[0]
        counted, low_count = model.visits, 1.0 * fit.is_low_count
        if of_states:
            counted, low_count = model.state_visits, model.sum_by_state(fit.policy * low_count)
        locate = model.locate_states if of_states else model.locate_pairs
        columns = locate(weights.indices.astype(np.int64))
        term_visits = np.append(counted, 0)[columns]
        has_data, sizes = term_visits > 0, np.abs(weights.data)
        rows = np.repeat(np.arange(targets), np.diff(weights.indptr))
        sides = rows + targets * (weights.data < 0)
        total, missing = (
            np.bincount(sides, part, 2 * targets).reshape(2, targets)
            for part in (sizes, sizes * ~has_data)
        )
        visits, has_terms = np.zeros(targets, np.int64), np.diff(weights.indptr) > 0
        visits[has_terms] = np.minimum.reduceat(term_visits, weights.indptr[:-1][has_terms])
        low_count_weight = np.bincount(rows, sizes * np.append(low_count, 1.0)[columns], targets)
        offsets = np.append(0, np.cumsum(has_data))[weights.indptr]
        local = sparse.csr_array(
            (weights.data[has_data], columns[has_data], offsets), shape=(targets, len(counted))
        )
        is_low_count = low_count_weight > MAX_LOW_COUNT_WEIGHT * total.sum(axis=0)
        return cls(local, of_states, total, missing, visits, is_low_count)

    @property
    def has_data(self) -> np.ndarray:
        """False where all of a sum, or all of the heavier side of a difference, has no data."""
        is_heavier = self.total >= self.total[::-1]
        return ~(is_heavier & (self.missing == self.total)).any(axis=0)

    def part(self, rows: np.ndarray) -> "TargetTerms":
        """The targets that the booleans `rows` mark."""
        if rows.all():
            return self
        return TargetTerms(
            self.weights[np.flatnonzero(rows)],
            self.of_states,
            self.total[:, rows],
            self.missing[:, rows],
            self.visits[rows],
            self.is_low_count[rows],
        )


def one_row(positions: np.ndarray, weights: np.ndarray, size: int) -> sparse.csr_array:
    """The weights of a single target, as a matrix with `size` columns."""
    return sparse.csr_array((weights, positions, [0, len(positions)]), shape=(1, size))


class TargetErrors(NamedTuple):
    """Each target's estimate, and all that can make it wrong.

    Attributes:
        estimate: The plug-in estimate, with the pessimistic value for terms without data.
        components: The errors of all pairs, weighted by their influence on the target.
        raised, lowered: (targets, 3): the effects in `SolvedModel.selection_terms`, through the
            states that have a positive weight in the target, and through those with a negative one.
        starts: (targets, states): the weights on the state values that follow the target's terms.
    """

    estimate: np.ndarray
    components: ErrorComponents
    raised: np.ndarray
    lowered: np.ndarray
    starts: sparse.csr_array


def target_errors(
    fit: SolvedModel,
    terms: TargetTerms,
    confidence: Confidence,
    pair_errors: np.ndarray | None = None,
) -> TargetErrors:
    """Propagate `pair_errors`, by default those of `fit`, to the targets."""
    solution, weights = fit.solution, terms.weights
    check_size(solution, weights.shape[0])
    if terms.of_states:
        own = sparse.csr_array((weights.shape[0], fit.model.size))
        starts, estimate = weights, weights @ fit.values
    else:
        own, estimate = weights, weights @ fit.q
        starts = weights @ solution.mdp.transitions
        starts.data *= fit.problem.gamma
    table = fit.pair_errors(confidence.level) if pair_errors is None else pair_errors
    gains = fit.selection_terms(confidence.level, confidence.z)
    errors, raised, lowered = propagate_errors(solution, own, starts, table, gains)

    # A term without data counts as an untried pair.
    estimate += fit.floor * (terms.missing[0] - terms.missing[1])
    margins, missing = np.array(fit.untried_margins), terms.missing
    errors = errors._replace(
        untried_down=errors.untried_down + margins @ missing,
        untried_up=errors.untried_up + margins[::-1] @ missing,
        low_count=errors.low_count + (margins.max() + fit.unexplored_value) * missing.sum(axis=0),
    )
    return TargetErrors(estimate, errors, raised, lowered, starts)


class TargetBounds(NamedTuple):
    """Each target's interval, and what its status and notes need.

    Attributes:
        estimate, low, high: The interval.
        standard_error: That of the estimate, were the policy fixed in advance.
        selection_bias: How much too high the estimate may be, as the policy was picked on the data.
        is_low_count: Whether it depends too much on low-count pairs or unexplored states.
        is_endless: Whether, at gamma 1, the policy may never end an episode after it.
        is_unbounded: Whether it then also has no finite value.
    """

    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray
    standard_error: np.ndarray
    selection_bias: np.ndarray
    is_low_count: np.ndarray
    is_endless: np.ndarray
    is_unbounded: np.ndarray


def bound(
    fit: SolvedModel,
    terms: TargetTerms,
    confidence: Confidence,
    pair_errors: np.ndarray | None = None,
    extra: ErrorComponents | None = None,
) -> TargetBounds:
    """The bounds of `terms`, from their `target_errors` plus any `extra` errors of each target."""
    estimate, errors, raised, lowered, starts = target_errors(fit, terms, confidence, pair_errors)
    bias_up, rivals_up, low_count_up = raised.T
    bias_down, rivals_down, low_count_down = lowered.T
    selected_error = fit.selection.standard_error(
        terms.weights, starts, terms.of_states, np.sqrt(errors.variance)
    )
    if extra is not None:
        errors = errors.plus(extra)
        selected_error = np.sqrt(np.maximum(selected_error**2 + extra.variance, 0))
    error, z = np.sqrt(errors.variance), confidence.z

    def sampling_margin(bias: np.ndarray, skew: np.ndarray) -> np.ndarray:
        with_selection = np.where(bias > 0, bias + z * selected_error, 0)
        return np.maximum(z * error, with_selection) + np.maximum(skew, 0)

    # Wilson's shift. With rare large rewards, a sample whose mean is too low also has too low a
    # variance, so the upper bound needs more margin; with rare losses the lower bound does.
    skew = z**2 / 2 * errors.third_cumulant / np.where(error > 0, errors.variance, 1)
    down = joint_margin(sampling_margin(bias_up, -skew), errors.unseen_down)
    up = joint_margin(sampling_margin(bias_down, skew), errors.unseen_up)
    down, up = down + errors.untried_down + rivals_down, up + errors.untried_up + rivals_up

    # The status is judged against this half-width, so it does not change with the level asked for.
    reference = joint_margin(normal_quantile(STATUS_LEVEL) * error, errors.status_unseen)
    if fit.problem.deterministic:
        rounding = ROUNDING * (np.abs(fit.q[fit.known]).max() or 1.0) * terms.total.sum(axis=0)
        down, up, reference = down + rounding, up + rounding, reference + rounding
    worst_shift = errors.low_count + low_count_up + low_count_down
    is_low_count = (worst_shift > MAX_LOW_COUNT_SHIFT * reference) | terms.is_low_count
    if fit.all_outcomes_equal:
        is_low_count |= not fit.problem.deterministic
        down[is_low_count] = up[is_low_count] = np.inf

    is_endless, is_unbounded = _endless(fit, terms, starts)
    estimate[is_unbounded] = np.nan
    low = np.where(is_unbounded, -np.inf, estimate - down)
    high = np.where(is_unbounded, np.inf, estimate + up)
    bias = bias_up - bias_down
    return TargetBounds(estimate, low, high, error, bias, is_low_count, is_endless, is_unbounded)


def _endless(
    fit: SolvedModel, terms: TargetTerms, starts: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """Which targets follow a policy that may never end, and which have no finite value."""
    solution = fit.solution
    unbounded = (solution.unbounded_values if terms.of_states else solution.unbounded_q) != 0
    if not solution.endless.any() and not unbounded.any():
        return np.zeros(len(terms.visits), bool), np.zeros(len(terms.visits), bool)
    is_unbounded = abs(terms.weights) @ unbounded > 0
    return is_unbounded | (abs(starts) @ solution.endless > 0), is_unbounded


_UNSIGNED = [influence.LOW_COUNT, influence.STATUS_UNSEEN]
_UNSEEN = [influence.UNSEEN_DOWN, influence.UNSEEN_UP]


class BehaviorErrors:
    """The errors of the behavior policy's values, where `fit` is its solution for `counts`.

    The behavior's action probabilities are themselves estimated, by their frequencies. So all steps
    from a state, whatever their action, are pooled into one sample of `r + gamma V(s')`. That
    counts the error of the frequencies. A state is then low-count only if its total visits are few.
    """

    def __init__(self, fit: SolvedModel, counts: TransitionCounts) -> None:
        self._fit, self._counts = fit, counts

    @cached_property
    def pooled(self) -> SolvedModel:
        """The model with the same states and state values, and a single action in each state."""
        keys, rows = self._counts.seen()
        states = keys[:, 0] // self._counts.actions
        model = EmpiricalModel(TransitionCounts.of_rows(1, states, keys[:, 1], rows))
        problem = dataclasses.replace(self._fit.problem, deterministic=False)
        return SolvedModel(model, problem, BEHAVIOR, np.ones(model.size))

    def pair_errors(self, level: float) -> np.ndarray:
        """Errors for each pair which, weighted by the policy, give each state's pooled errors."""
        fit, model = self._fit, self._fit.model
        state, visits = model.state_of, np.maximum(model.visits, 1)
        errors = self.pooled.pair_errors(level)[state]
        # Unseen outcomes combine by a maximum, which the likeliest action attains.
        likeliest = np.maximum.reduceat(fit.policy, model.offsets[:-1])[state]
        errors[:, [*_UNSEEN, influence.STATUS_UNSEEN]] /= likeliest[:, None]
        # The moments are taken about the state's value, not about the pair's.
        squares, cubes = model.target_moments(fit.problem.gamma * fit.values)
        advantage = (fit.q - fit.values[state]) * fit.known
        cubes = cubes + 3 * advantage * squares + visits * advantage**3
        squares = squares + visits * advantage**2
        steps = model.state_visits[state]
        errors[:, influence.VARIANCE] = steps / np.maximum(steps - 3, 1) * squares / visits**2
        errors[:, influence.THIRD_CUMULANT] = cubes / visits**3
        return errors

    def first_step_errors(self, weights: sparse.csr_array, level: float) -> ErrorComponents:
        """What to add for Q targets, whose first action is given and so must not be pooled."""
        change = self._fit.pair_errors(level) - self.pair_errors(level)
        errors = np.zeros((weights.shape[0], influence.COLUMNS))
        for power, moment in ((2, influence.VARIANCE), (3, influence.THIRD_CUMULANT)):
            errors[:, moment] = weights.power(power) @ change[:, moment]
        increase, up, down = np.maximum(change, 0), weights.maximum(0), (-weights).maximum(0)
        errors[:, _UNSIGNED] = (up + down) @ increase[:, _UNSIGNED]
        errors[:, _UNSEEN] = up @ increase[:, _UNSEEN] + down @ increase[:, _UNSEEN[::-1]]
        return ErrorComponents(*errors.T)
