"""The bounds of linear targets: sampling error, skew, selection and unseen outcomes put together.

`solved_model` defines the words for missing data. docs/methods/tabular.md describes the method.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.notes import SELECTION, Note
from rlci.core.protocol import Question
from rlci.core.quantiles import anytime_quantile, normal_quantile
from rlci.core.results import OK, SPARSE, STATUS_DTYPE, STATUS_LEVEL, UNVERIFIED
from rlci.methods.tabular.graphs import entry_rows
from rlci.methods.tabular.influence import ErrorComponents, check_size, propagate_errors
from rlci.methods.tabular.solved_model import BehaviorModel, SolvedModel
from rlci.methods.tabular.unseen import joint_margin

#: A target is `sparse` if more than this share of its weight is on low-count terms.
MAX_LOW_COUNT_WEIGHT = 0.1
#: It is also `sparse` if low-count pairs and unexplored states, all at their worst, could move it
#: by more than this many half-widths.
MAX_LOW_COUNT_SHIFT = 2.0
#: The relative error that solving the model may leave.
ROUNDING = 1e-9
#: A selection bias above this many standard errors gets a note. At that size, a plain 95% interval
#: would lie above the truth 7% of the time instead of 2.5%.
NOTABLE_BIAS = 0.5

_ENDLESS = "At gamma 1 the policy may never end an episode, as far as the data show"
_UNBOUNDED = Note(
    f"{_ENDLESS}. Where it keeps collecting rewards, its value is not finite.",
    UNVERIFIED,
    "Use a gamma below 1, or mark the steps that end episodes as terminated.",
)


class Confidence(NamedTuple):
    """How sure the intervals must be. The fields are those of `Question`."""

    level: float
    progress: float | None = None
    simultaneous: bool = False

    @classmethod
    def of(cls, question: Question) -> "Confidence":
        """What `question` asks for."""
        return cls(question.level, question.progress, question.simultaneous)

    def shared_by(self, count: int) -> "Confidence":
        """The confidence for each of `count` bounds that must hold together (Bonferroni)."""
        return Confidence(1 - (1 - self.level) / count, self.progress)

    @property
    def z(self) -> float:
        """The critical value for sampling error.

        The allowance for an unseen outcome is anytime-valid as it stands: it fails only if the
        outcome first shows up late, which is one event however often the interval is read.
        """
        if self.progress is None:
            return normal_quantile(self.level)
        return anytime_quantile(self.level, self.progress)


class LinearTargets:
    """Targets in a solved model. A *term* is one Q or V value in a target, with its weight.

    Args:
        fit: The solved model.
        weights: A row for each target, and a column for each of the task's pairs.
        of_states: Whether the columns are the task's states instead, for sums of V.

    Attributes:
        visits: The fewest visits among each target's terms.
        has_data: False where all of a sum, or all of the heavier side of a difference, has no data.
    """

    def __init__(self, fit: SolvedModel, weights: sparse.csr_array, of_states: bool) -> None:
        if of_states and isinstance(fit, BehaviorModel):
            fit = fit.pooled
        self._fit, self._of_states = fit, of_states
        model, targets = fit.model, weights.shape[0]
        counted, low_count = model.visits, 1.0 * fit.is_low_count
        if of_states:
            counted, low_count = model.state_visits, model.sum_by_state(fit.policy * low_count)
        locate = model.locate_states if of_states else model.locate_pairs
        columns = locate(weights.indices.astype(np.int64))
        term_visits = np.append(counted, 0)[columns]
        is_visited, sizes, rows = term_visits > 0, np.abs(weights.data), entry_rows(weights)

        # Both sums have a row for the positive weights, and one for the sizes of the negative ones.
        total, self._missing = (
            np.bincount(rows + targets * (weights.data < 0), part, 2 * targets).reshape(2, targets)
            for part in (sizes, sizes * ~is_visited)
        )
        self._size = total.sum(axis=0)
        self.has_data = ~((total >= total[::-1]) & (self._missing == total)).any(axis=0)
        self.visits, has_terms = np.zeros(targets, np.int64), np.diff(weights.indptr) > 0
        self.visits[has_terms] = np.minimum.reduceat(term_visits, weights.indptr[:-1][has_terms])
        self._low_count = np.bincount(rows, sizes * np.append(low_count, 1.0)[columns], targets)

        # The terms with data are kept, with their columns in the model's numbering.
        offsets = np.append(0, np.cumsum(is_visited))[weights.indptr]
        self._weights = sparse.csr_array(
            (weights.data[is_visited], columns[is_visited], offsets), shape=(targets, len(counted))
        )

    def estimate(self) -> np.ndarray:
        """The plug-in estimates. A term without data counts as an untried pair."""
        fit, (positive, negative) = self._fit, self._missing
        values = fit.values if self._of_states else fit.q
        return self._weights @ values + fit.pessimistic_q * (positive - negative)

    def errors(self, confidence: Confidence) -> tuple[ErrorComponents, np.ndarray, np.ndarray]:
        """The errors of all pairs and the effects of selection, as `propagate_errors` sums them."""
        fit, missing, targets = self._fit, self._missing, len(self.visits)
        check_size(fit.solution.chain, targets)
        errors, raised, lowered = propagate_errors(
            fit.solution,
            sparse.csr_array((targets, fit.model.size)) if self._of_states else self._weights,
            self._state_weights,
            fit.pair_errors(confidence.level),
            fit.selection_terms(confidence.level, confidence.z),
        )
        margins = fit.untried_margins
        errors = errors._replace(
            untried_down=errors.untried_down + margins @ missing,
            untried_up=errors.untried_up + margins[::-1] @ missing,
            low_count=errors.low_count + (margins.max() + fit.unexplored_value) * missing.sum(0),
        )
        return errors, raised, lowered

    def bounds(
        self, confidence: Confidence, start_errors: ErrorComponents | None = None
    ) -> tuple[np.ndarray, np.ndarray, list[Note]]:
        """The estimates, lows and highs as three rows; the statuses; and the notes.

        `start_errors` is given if the only target is the value at the start of an episode. It holds
        the errors that the model does not know of, such as those of the start distribution.
        """
        if confidence.simultaneous:
            confidence = confidence.shared_by(len(self.visits))
        fit, z, estimate, extra = self._fit, confidence.z, self.estimate(), start_errors
        errors, raised, lowered = self.errors(confidence)
        # These are the columns of `SolvedModel.selection_terms`. A rival is an action that looks
        # worse than the policy's, but may be better.
        bias_up, rivals_up, low_count_up = raised.T
        bias_down, rivals_down, low_count_down = lowered.T
        selected_error = fit.selection.standard_error(
            self._weights, self._state_weights, self._of_states, np.sqrt(errors.variance)
        )
        if isinstance(fit, BehaviorModel):
            extra = fit.first_step_errors(self._weights, confidence.level)
        if extra is not None:
            errors = errors.plus(extra)
            selected_error = np.sqrt(np.maximum(selected_error**2 + extra.variance, 0))
        error = np.sqrt(errors.variance)

        def sampling_margin(bias: np.ndarray, skew: np.ndarray) -> np.ndarray:
            with_selection = np.where(bias > 0, bias + z * selected_error, 0)
            return np.maximum(z * error, with_selection) + np.maximum(skew, 0)

        # Wilson's shift. With rare large rewards, a sample whose mean is too low also has too low a
        # variance, so the upper bound needs more margin; with rare losses the lower bound does.
        skew = z**2 / 2 * errors.third_cumulant / np.where(error > 0, errors.variance, 1)
        down = joint_margin(sampling_margin(bias_up, -skew), errors.unseen_down)
        up = joint_margin(sampling_margin(bias_down, skew), errors.unseen_up)
        down, up = down + errors.untried_down + rivals_down, up + errors.untried_up + rivals_up

        # The status is judged against this half-width, so that it does not change with the level.
        reference = joint_margin(normal_quantile(STATUS_LEVEL) * error, errors.status_unseen)
        if fit.problem.deterministic:
            rounding = ROUNDING * (np.abs(fit.q[fit.known]).max() or 1.0) * self._size
            down, up, reference = down + rounding, up + rounding, reference + rounding
        worst_shift = errors.low_count + low_count_up + low_count_down
        is_sparse = worst_shift > MAX_LOW_COUNT_SHIFT * reference
        if start_errors is None:  # A low-count pair at the start is judged by its effect alone.
            is_sparse |= self._low_count > MAX_LOW_COUNT_WEIGHT * self._size
        if fit.all_outcomes_equal:
            is_sparse |= not fit.problem.deterministic
            down[is_sparse] = up[is_sparse] = np.inf

        bounds = np.array([estimate, estimate - down, estimate + up])
        status = np.where(is_sparse, SPARSE, OK).astype(STATUS_DTYPE)
        notes = self._flag_endless(bounds, status) if fit.problem.gamma == 1 else []
        bias, estimate = bias_up[0] - bias_down[0], bounds[0, 0]
        if start_errors is not None and bias > NOTABLE_BIAS * error[0] + ROUNDING * abs(estimate):
            finding = (
                f"The estimate may be too high by about {float(f'{bias:.2g}'):g}, because the "
                "policy was picked for doing well on the same data. The interval allows for that."
            )
            notes.append(Note(finding, SELECTION))
        return bounds, status, notes

    @cached_property
    def _state_weights(self) -> sparse.csr_array:
        """The weights on state values: a V target's own, or those that follow a Q target's step."""
        if self._of_states:
            return self._weights
        weights = self._weights @ self._fit.solution.mdp.transitions
        weights.data *= self._fit.problem.gamma
        return weights

    def _flag_endless(self, bounds: np.ndarray, status: np.ndarray) -> list[Note]:
        """Mark the targets that have no finite value, and note a policy that may never end."""
        solution = self._fit.solution
        unbounded = solution.unbounded_values if self._of_states else solution.unbounded_q
        if (is_unbounded := abs(self._weights) @ (unbounded != 0) > 0).any():
            bounds[:, is_unbounded] = [[np.nan], [-np.inf], [np.inf]]
            status[is_unbounded] = UNVERIFIED
            return [_UNBOUNDED]
        is_endless = (abs(self._state_weights) @ solution.chain.endless).any()
        return [Note(f"{_ENDLESS}; it then gets no more reward.")] if is_endless else []
