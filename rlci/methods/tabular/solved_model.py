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

from rlci.core.data import FlatValues
from rlci.core.options import Problem
from rlci.core.results import STATUS_LEVEL
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.facts import contradicted_determinism, contradicted_return_range
from rlci.methods.tabular.graphs import scale_rows
from rlci.methods.tabular.influence import ErrorComponents
from rlci.methods.tabular.mdp import MDP, optimal_solution, policy_solution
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
    hidden_transition_probability,
    outcome_ranges,
    pessimistic_value,
    unseen_probability,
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


class SolvedModel:
    """The solution of an empirical model, and the error terms that are the same for every target.

    Args:
        model: What to solve, which must have data.
        problem: The discount, the temperature, and what the user has stated about the task.
        policy: `OPTIMAL`, `GREEDY`, `BEHAVIOR`, or action probabilities. These are all valued
            without an entropy bonus. None is the optimum at the temperature of `problem`, which is
            the only way to get soft Q*.
        learner: The agent's Q table, which `GREEDY` maximizes; by default the model's optimal Q.

    Attributes:
        policy_kind: `OPTIMAL`, `GREEDY`, `BEHAVIOR` or `GIVEN`. The first two were picked on the
            data, so their values have a selection bias.
        problem: The problem, without any statement that the data contradict.
        q, policy: By pair.
        values: By state.
        known: Which pairs are solved from their data. The others are treated as terminal, with
            the reward `pessimistic_q`.
        pessimistic_q: The value that is assumed for a pair that is not `known`.
        untried_margins: How far below and above `pessimistic_q` the value of such a pair may lie.
        is_low_count: Which pairs have too few visits for the normal approximation.
        variance, third_cumulant: Those of each pair's sample mean of `r + gamma V(s')`.
        below, above: How far an unseen outcome's value may lie from each pair's estimate.
        span: The widest range of values that an outcome of a known pair may have.
        all_outcomes_equal: Whether that range is empty, so that nothing shows how outcomes vary.
    """

    def __init__(
        self,
        model: EmpiricalModel,
        problem: Problem,
        policy: str | np.ndarray | None = None,
        learner: FlatValues | None = None,
    ) -> None:
        self.model = model
        self.policy_kind = GIVEN if isinstance(policy, np.ndarray) else policy or OPTIMAL
        self.problem = problem if policy is None else dataclasses.replace(problem, temperature=0.0)
        self.notes: list[str] = []
        probabilities = None
        if isinstance(policy, np.ndarray):
            probabilities, was_renormalized = given_policy(model, policy)
            if was_renormalized:
                self.notes.append(_RENORMALIZED)
        elif policy == BEHAVIOR:
            probabilities = behavior_policy(model)
        elif policy == GREEDY and learner is not None:
            probabilities = greedy_policy(model, learner)

        if problem.deterministic and (note := contradicted_determinism(model)):
            self.problem = dataclasses.replace(self.problem, deterministic=False)
            self.notes.append(note)
        self.is_low_count = model.visits < (1 if self.problem.deterministic else MIN_VISITS)
        self._solve(probabilities)
        if note := contradicted_return_range(model, self.solution, self.known, self.problem):
            self.problem = dataclasses.replace(self.problem, return_range=None)
            self.notes.append(note)
            self._solve(probabilities)
        self._measure_errors()

    def _solve(self, policy: np.ndarray | None) -> None:
        model, problem = self.model, self.problem
        self.pessimistic_q, self.known = pessimistic_value(model, problem), model.tried
        transitions = model.transitions
        for removals in range(_MAX_LOOP_REMOVALS + 1):
            mdp = MDP(transitions, model.offsets, problem.gamma, problem.temperature)
            rewards = np.where(self.known, model.reward, self.pessimistic_q)
            if policy is None:
                solution = optimal_solution(mdp, rewards)
            else:
                solution = policy_solution(mdp, rewards, policy)
            # At gamma 1, a low-count pair on an endless loop probably has an exit that was not
            # observed, so it is treated as untried.
            loops = solution.looping_pairs & self.known & self.is_low_count
            if removals == _MAX_LOOP_REMOVALS or not loops.any():
                break
            self.known = self.known & ~loops
            transitions = scale_rows(transitions, self.known)
        self.solution = solution
        self.q, self.policy, self.values = solution.q, solution.policy, solution.values

    def _measure_errors(self) -> None:
        model, known, visits = self.model, self.known, np.maximum(self.model.visits, 1)
        squares, cubes = model.td_moments(self.problem.gamma * self.values)
        # For N visits, dividing by N - 3 inflates the usual estimate by (N - 1) / (N - 3). That is
        # the variance of Student's t with N - 1 degrees of freedom, so z can stand in for t.
        self.variance = squares / np.maximum(visits - 3, 1) / visits * known
        self.third_cumulant = cubes / visits**3 * known
        bottom, top, untried = outcome_ranges(model, self.problem, self.values, known)
        self.below, self.above = np.maximum(self.q - bottom, 0), np.maximum(top - self.q, 0)
        self.untried_margins = np.maximum(
            [self.pessimistic_q - untried[0], untried[1] - self.pessimistic_q], 0
        )
        self.span = float((self.below + self.above)[known].max(initial=0.0))
        self.all_outcomes_equal = self.span <= 1e-12 * np.abs(self.q[known]).max(initial=0.0)

    def as_greedy(self) -> "SolvedModel":
        """This optimal solution, read as the values of the fixed policy that it found."""
        greedy = copy.copy(self)
        greedy.policy_kind = GREEDY
        # This is the only cached value that differs between `OPTIMAL` and `GREEDY`.
        vars(greedy).pop("unexplored_bonus", None)
        return greedy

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
    def unexplored_value(self) -> float:
        """The value that is assumed for unexplored states when a status is chosen."""
        if self.policy_kind == BEHAVIOR:
            return 0.0  # Whatever the behavior reaches often is in its own data.
        if self.problem.reward_range is None and self.problem.return_range is None:
            # With no span to go by, any positive value serves to mark the targets that it reaches.
            return 1.0 if self.all_outcomes_equal else UNEXPLORED_SPANS * self.span
        return max(self.untried_margins.sum(), self.span)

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
            third_cumulant=self.third_cumulant,
            chosen=self.policy_kind in (OPTIMAL, GREEDY),
        )

    def unseen_probability(self, level: float) -> np.ndarray:
        """The largest probability that an unseen outcome may have at each known pair."""
        if self.problem.deterministic:
            return np.zeros(self.model.size)
        probability = unseen_probability(self.model.visits, level) * self.known
        # However rare an exit from an endless loop is, the policy takes it in the end.
        return np.where(self.solution.looping_pairs, 1, probability)

    def pair_errors(self, level: float) -> ErrorComponents:
        """Each pair's own errors, before they are weighted by its influence on any target."""
        probability, widest = self.unseen_probability(level), np.maximum(self.below, self.above)
        return ErrorComponents(
            self.variance,
            self.third_cumulant,
            low_count=self._low_count_shift(widest),
            unseen_down=probability * self.below,
            unseen_up=probability * self.above,
            untried_down=np.where(self.known, 0, self.below),
            untried_up=np.where(self.known, 0, self.above),
            status_unseen=self.unseen_probability(STATUS_LEVEL) * widest,
        )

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
        effects[:, 0] = self.selection.bias
        if self.policy_kind == OPTIMAL:
            above = self.above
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


class BehaviorModel(SolvedModel):
    """The `model` of `counts`, solved for the policy that collected them.

    The behavior's action probabilities are themselves estimated, by their frequencies. So all steps
    from a state, whatever their action, are pooled into one sample of `r + gamma V(s')`. That
    counts the error of the frequencies. A state is then low-count only if its total visits are few.
    """

    def __init__(self, model: EmpiricalModel, problem: Problem, counts: TransitionCounts) -> None:
        super().__init__(model, problem, BEHAVIOR)
        self._counts = counts

    @cached_property
    def pooled(self) -> SolvedModel:
        """The model with the same states and state values, and a single action in each state."""
        keys, rows = self._counts.seen()
        counts = TransitionCounts.of_rows(1, keys[:, 0] // self.model.actions, keys[:, 1], rows)
        problem = dataclasses.replace(self.problem, deterministic=False)
        return SolvedModel(EmpiricalModel(counts), problem, BEHAVIOR)

    def pair_errors(self, level: float) -> ErrorComponents:
        """Errors for each pair which, weighted by the policy, give each state's pooled errors."""
        model, state, visits = self.model, self.model.state_of, np.maximum(self.model.visits, 1)
        pooled = ErrorComponents._make(each[state] for each in self.pooled.pair_errors(level))
        # The moments are taken about the state's value, not about the pair's.
        squares, cubes = model.td_moments(self.problem.gamma * self.values)
        advantage, steps = (self.q - self.values[state]) * self.known, model.state_visits[state]
        cubes = cubes + 3 * advantage * squares + visits * advantage**3
        squares = squares + visits * advantage**2
        # Unseen outcomes combine by a maximum, which the likeliest action attains.
        likeliest = self.solution.mdp.max_by_state(self.policy)[state]
        return pooled._replace(
            variance=steps / np.maximum(steps - 3, 1) * squares / visits**2,
            third_cumulant=cubes / visits**3,
            unseen_down=pooled.unseen_down / likeliest,
            unseen_up=pooled.unseen_up / likeliest,
            status_unseen=pooled.status_unseen / likeliest,
        )

    def first_step_errors(self, weights: sparse.csr_array, level: float) -> ErrorComponents:
        """What to add for Q targets, whose first action is given and so must not be pooled."""
        change = ErrorComponents(*np.subtract(super().pair_errors(level), self.pair_errors(level)))
        increase = ErrorComponents(*np.maximum(change, 0))
        up, down = weights.maximum(0), (-weights).maximum(0)
        return ErrorComponents.zeros(weights.shape[0])._replace(
            variance=weights.power(2) @ change.variance,
            third_cumulant=weights.power(3) @ change.third_cumulant,
            low_count=(up + down) @ increase.low_count,
            unseen_down=up @ increase.unseen_down + down @ increase.unseen_up,
            unseen_up=up @ increase.unseen_up + down @ increase.unseen_down,
            status_unseen=(up + down) @ increase.status_unseen,
        )
