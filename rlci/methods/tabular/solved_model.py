"""The empirical model solved for one policy, and the sources of error at each state-action pair.

The package uses these words for how much the data show:

- A pair is *tried* if it has a visit, and otherwise *untried*.
- A pair is *known* if its value is computed from its data. All tried pairs are, except low-count
  ones on a loop that never ends at gamma 1.
- A pair is *low-count* if it has fewer than `MIN_VISITS` visits.
- An *unseen outcome* is a reward or next state that a tried pair can produce but has not yet.
- An *unexplored* state is one that the data have never reached, and a *hidden transition* is an
  unseen outcome that leads to such states.

Unseen outcomes and untried pairs widen the bounds. Low-count pairs and hidden transitions decide
the status: an interval is `sparse` if, at their worst, they could move the value far beyond its
bounds.
"""

import copy
import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse

from rlci.core.data import TERMINAL, FlatValues
from rlci.core.options import Problem
from rlci.core.results import STATUS_LEVEL
from rlci.methods.tabular import influence
from rlci.methods.tabular.counts import NO_MASKS, MaskTable, TransitionCounts
from rlci.methods.tabular.facts import contradicted_determinism, contradicted_return_range
from rlci.methods.tabular.mdp import MDP, Solution, optimal_solution, policy_solution
from rlci.methods.tabular.model import (
    BEHAVIOR,
    GIVEN,
    GREEDY,
    OPTIMAL,
    EmpiricalModel,
    behavior_policy,
    given_policy,
    greedy_policy,
)
from rlci.methods.tabular.selection import SelectionEffect
from rlci.methods.tabular.unseen import (
    MIN_VISITS,
    UnseenRange,
    hidden_transition_probability,
    pessimistic_value,
    unseen_probability,
    unseen_ranges,
)

#: To choose a status, unexplored states are assumed to have this many times the span of the known
#: values. No data bound their rewards, so the factor is just large: a prize of that size makes a
#: target `sparse` even when it is only reached after heavy discounting.
UNEXPLORED_SPANS = 100.0
#: The most times that low-count loops are removed and the model is solved again. Any loop that
#: remains is reported like a well-visited one, by a note or as `unverified`.
_MAX_LOOP_REMOVALS = 8
_RENORMALIZED = (
    "The policy gave probability to illegal actions, so it was rescaled to the legal ones."
)


def solve_counts(
    counts: TransitionCounts,
    problem: Problem,
    masks: MaskTable = NO_MASKS,
    policy: str | np.ndarray | None = None,
    learner: FlatValues | None = None,
) -> "SolvedModel | None":
    """Build the empirical model of `counts` and solve it; None if there are no data.

    Args:
        counts, masks: The transitions, and the actions that the environment allowed.
        problem: The discount, the temperature, and what the user has stated about the task.
        policy: `OPTIMAL`, `GREEDY`, `BEHAVIOR`, or action probabilities. These are all valued
            without an entropy bonus. The default is the policy of `problem`, or else the optimum at
            the temperature of `problem`, which is the only way to get soft Q*.
        learner: The agent's Q table, which `GREEDY` maximizes; by default the model's optimal Q.
    """
    policy = problem.policy if policy is None else policy
    kind = policy if isinstance(policy, str) else OPTIMAL if policy is None else GIVEN
    # The behavior is what happened, whether or not it was legal.
    legal = "all" if kind == BEHAVIOR else problem.legal
    model = EmpiricalModel(counts, legal, masks, always_stand_in=kind == GIVEN)
    if not model.size:
        return None
    if policy is not None and problem.temperature:
        problem = dataclasses.replace(problem, temperature=0.0)
    probabilities, notes = None, []
    if isinstance(policy, np.ndarray):
        probabilities, was_renormalized = given_policy(model, policy)
        if was_renormalized:
            notes.append(_RENORMALIZED)
    elif kind == BEHAVIOR:
        probabilities = behavior_policy(model)
    elif kind == GREEDY and learner is not None:
        probabilities = greedy_policy(model, learner)
    return SolvedModel(model, problem, kind, probabilities, notes)


class SolvedModel:
    """The solution of an empirical model, and the error terms that are the same for every target.

    Args:
        model, problem: What to solve.
        policy_kind: `OPTIMAL`, `GREEDY`, `BEHAVIOR` or `GIVEN`. The first two were picked on the
            data, so their values have a selection bias.
        policy: The probability of each pair in its state; None for the model's optimal policy.
        notes: The notes so far.

    Attributes:
        problem: The problem, without any statement that the data contradict.
        q, policy: By pair.
        values: By state.
        known: Which pairs are solved from their data. The others are treated as terminal, with
            the reward `floor`.
        floor: The pessimistic value of a pair that is not `known`.
    """

    def __init__(
        self,
        model: EmpiricalModel,
        problem: Problem,
        policy_kind: str = OPTIMAL,
        policy: np.ndarray | None = None,
        notes: list[str] | None = None,
    ) -> None:
        self.model, self.problem, self.policy_kind = model, problem, policy_kind
        self.notes = notes or []
        if problem.deterministic and (note := contradicted_determinism(model)):
            self.problem = dataclasses.replace(problem, deterministic=False)
            self.notes.append(note)
        self._solve(policy)
        if note := contradicted_return_range(
            model, self.solution, self.known, problem.return_range
        ):
            self.problem = dataclasses.replace(self.problem, return_range=None)
            self.notes.append(note)
            self._solve(policy)

    def _solve(self, policy: np.ndarray | None) -> None:
        model, problem = self.model, self.problem
        self.floor, self.known = pessimistic_value(model, problem), model.tried
        transitions = model.transitions
        for removals in range(_MAX_LOOP_REMOVALS + 1):
            mdp = MDP(transitions, model.offsets, problem.gamma, problem.temperature)
            rewards = np.where(self.known, model.reward, self.floor)
            if policy is None:
                solution = optimal_solution(mdp, rewards)
            else:
                solution = policy_solution(mdp, rewards, policy)
            loops = self._low_count_loops(solution)
            if removals == _MAX_LOOP_REMOVALS or not loops.any():
                break
            self.known = self.known & ~loops
            transitions = sparse.csr_array(sparse.diags_array(1.0 * self.known) @ transitions)
            transitions.eliminate_zeros()
        self.solution = solution
        self.q, self.policy, self.values = solution.q, solution.policy, solution.values

    def _low_count_loops(self, solution: Solution) -> np.ndarray:
        """The low-count pairs on loops that the policy never leaves at gamma 1.

        A transition out of such a loop probably exists but was not observed, so these pairs are
        treated as untried.
        """
        if not solution.endless.any():
            return np.zeros(self.model.size, bool)
        is_closed = solution.chain.closed[self.model.state_of]
        return is_closed & (solution.policy > 0) & self.known & self.is_low_count

    def as_greedy(self) -> "SolvedModel":
        """This optimal solution, read as the values of the fixed policy that it found."""
        greedy = copy.copy(self)
        greedy.policy_kind = GREEDY
        # This is the only cached value that differs between `OPTIMAL` and `GREEDY`.
        vars(greedy).pop("unexplored_bonus", None)
        return greedy

    def q_at(self, pairs: np.ndarray) -> np.ndarray:
        """Q at the environment's indices `state * actions + action`; NaN if there is none."""
        q = np.where(self.known & (self.solution.unbounded_q == 0), self.q, np.nan)
        return np.append(q, np.nan)[self.model.locate_pairs(pairs)]

    def values_at(self, states: np.ndarray) -> np.ndarray:
        """V at the environment's state indices: 0 at `TERMINAL`, and NaN without data."""
        is_known = (self.model.state_visits > 0) & (self.solution.unbounded_values == 0)
        values = np.append(np.where(is_known, self.values, np.nan), np.nan)
        return np.where(states == TERMINAL, 0.0, values[self.model.locate_states(states)])

    def tied_pairs(self) -> np.ndarray:
        """The environment's indices of the pairs that tie exactly for their state's highest Q.

        Such pairs have equal estimates, and their difference has no sampling error: either nothing
        random follows them, or the same random things do. Equal estimates alone are not enough,
        since two noisy actions can coincide.
        """
        # Two pairs whose simulated errors agree in every draw differ without sampling error.
        mdp, errors = self.solution.mdp, self.selection.half_draws.q
        q = np.where(self.known, self.q, -np.inf)
        best = np.flatnonzero(mdp.first_marked(q == mdp.max_by_state(q)[mdp.state_of]))
        best = best[mdp.state_of]
        rounding = 1e-9 * np.abs(self.q[best]) + 1e-12 * np.abs(self.q[self.known]).max(initial=0)
        tied = self.known & ~self.is_low_count & (self.solution.unbounded_q == 0)
        tied &= self.q[best] - self.q <= rounding
        tied[tied] = np.abs(errors[tied] - errors[best[tied]]).max(axis=1) <= rounding[tied]
        return self.model.pairs[tied & (self.model.sum_by_state(tied) > 1)[mdp.state_of]]

    @cached_property
    def is_low_count(self) -> np.ndarray:
        """Which pairs have too few visits for the normal approximation."""
        return self.model.visits < (1 if self.problem.deterministic else MIN_VISITS)

    @property
    def variance(self) -> np.ndarray:
        """The variance of each pair's sample mean of `r + gamma V(s')`."""
        return self._cumulants[0]

    @property
    def unseen_range(self) -> UnseenRange:
        """How far an unseen outcome's value may lie from each pair's estimate."""
        return self._unseen_ranges[0]

    @property
    def untried_margins(self) -> tuple[float, float]:
        """How far below and above `floor` an untried pair's value may lie."""
        bottom, top = self._unseen_ranges[1]
        return max(self.floor - bottom, 0.0), max(top - self.floor, 0.0)

    @cached_property
    def span(self) -> float:
        """The widest range of values that an outcome of a tried pair may have."""
        below, above = self.unseen_range
        return float((below + above)[self.known].max(initial=0.0))

    @cached_property
    def all_outcomes_equal(self) -> bool:
        """Whether all outcomes had the same value, so that nothing says how others could differ."""
        return bool(self.span <= 1e-12 * np.abs(self.q[self.known]).max(initial=0.0))

    @cached_property
    def unexplored_value(self) -> float:
        """The value that is assumed for unexplored states when a status is chosen."""
        if self.policy_kind == BEHAVIOR:
            return 0.0  # Whatever the behavior reaches often is in its own data.
        if self.problem.reward_range is None and self.problem.return_range is None:
            # With no span to go by, any positive value serves to mark the targets that it reaches.
            return 1.0 if self.all_outcomes_equal else UNEXPLORED_SPANS * self.span
        return max(sum(self.untried_margins), self.span)

    @cached_property
    def unexplored_bonus(self) -> np.ndarray:
        """How much each pair's value could rise by a hidden transition; used only for statuses.

        The optimal policy would seek out any hidden transition that the data do not rule out, so
        it gets the whole `unexplored_value`. A fixed policy gets that times the probability.
        """
        if self.problem.deterministic or not self.unexplored_value:
            return self.unexplored_value * ~self.known
        probability = hidden_transition_probability(self.model)
        if self.policy_kind == OPTIMAL:
            return self.unexplored_value * ((probability > 0) | ~self.known)
        return self.unexplored_value * probability

    @cached_property
    def selection(self) -> SelectionEffect:
        """What choosing the actions on these same data does to the estimates."""
        return SelectionEffect(
            self.solution,
            self.variance,
            self.model.visits * self.known,
            self.span or 1.0,
            third_cumulant=self._cumulants[1],
            chosen=self.policy_kind in (OPTIMAL, GREEDY),
        )

    def unseen_probability(self, level: float) -> np.ndarray:
        """The largest probability that an unseen outcome may have at each known pair."""
        if self.problem.deterministic:
            return np.zeros(self.model.size)
        probability = unseen_probability(self.model.visits, level) * self.known
        if self.solution.endless.any():
            # However rare an exit from an endless loop is, the policy takes it in the end.
            probability[self.solution.chain.closed[self.model.state_of] & (self.policy > 0)] = 1
        return probability

    def pair_errors(self, level: float) -> np.ndarray:
        """Each pair's own errors, with a column for each field of `influence.ErrorComponents`."""
        probability, widest = self.unseen_probability(level), np.maximum(*self.unseen_range)
        errors = np.empty((self.model.size, influence.COLUMNS))
        errors[:, influence.VARIANCE], errors[:, influence.THIRD_CUMULANT] = self._cumulants
        errors[:, influence.LOW_COUNT] = self._low_count_shift(widest)
        errors[:, influence.STATUS_UNSEEN] = self.unseen_probability(STATUS_LEVEL) * widest
        below, above = self.unseen_range
        errors[:, influence.UNSEEN_DOWN] = probability * below
        errors[:, influence.UNSEEN_UP] = probability * above
        errors[:, influence.UNTRIED_DOWN] = np.where(self.known, 0, below)
        errors[:, influence.UNTRIED_UP] = np.where(self.known, 0, above)
        return errors

    def selection_terms(self, level: float, z: float) -> np.ndarray:
        """Three effects of maximizing over actions, as a (states, 3) array.

        Each column is a correction for each state. It is summed like a reward, with discounting,
        along the policy's trajectories to give the effect on a value.

        - Column 0 is the upward bias from picking the actions that looked best.
        - Column 1 is what better actions could add, if all pairs were at their upper bounds at
          `level`, whose critical value is `z`.
        - Column 2 is what better actions could add from `_low_count_shift` alone, for statuses.
        """
        effects = np.zeros((len(self.values), 3))
        if self.policy_kind in (OPTIMAL, GREEDY):
            effects[:, 0] = self.selection.bias
        if self.policy_kind == OPTIMAL:
            above = self.unseen_range.above
            unseen, untried = self.unseen_probability(level) * above, np.where(self.known, 0, above)
            low_count = self._low_count_shift(above)
            effects[:, 1:] = self.selection.upsides(z, unseen, untried, low_count, max_gain=above)
        return effects

    def _low_count_shift(self, distance: np.ndarray) -> np.ndarray:
        """An unseen outcome's effect at low-count pairs, plus `unexplored_bonus` at every pair.

        `distance` is how far the unseen outcome's value may lie from each pair's.
        """
        probability = unseen_probability(self.model.visits * self.known, STATUS_LEVEL)
        return np.where(self.is_low_count, probability, 0) * distance + self.unexplored_bonus

    @cached_property
    def _cumulants(self) -> tuple[np.ndarray, np.ndarray]:
        """The variance and the third cumulant of each pair's sample mean."""
        visits = np.maximum(self.model.visits, 1)
        squares, cubes = self.model.target_moments(self.problem.gamma * self.values)
        # For N visits, dividing by N - 3 inflates the usual estimate by (N - 1) / (N - 3). That is
        # the variance of Student's t with N - 1 degrees of freedom, so z can stand in for t.
        variance = squares / np.maximum(visits - 3, 1) / visits
        return variance * self.known, cubes / visits**3 * self.known

    @cached_property
    def _unseen_ranges(self) -> tuple[UnseenRange, tuple[float, float]]:
        return unseen_ranges(self.model, self.problem, self.q, self.values, self.known)
