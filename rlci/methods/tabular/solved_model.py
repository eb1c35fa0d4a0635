"""The solved empirical model, and the doubt about each of its pairs and states."""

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
    UNEXPLORED_SPANS,
    UnseenRange,
    against_determinism,
    against_return_range,
    door_chance,
    pessimistic_value,
    room_for_unseen,
    unseen_probability,
)

_MAX_CUTS = 8


def solve_counts(
    counts: TransitionCounts,
    problem: Problem,
    masks: MaskTable = NO_MASKS,
    policy: str | np.ndarray | None = None,
    learner: FlatValues | None = None,
) -> "SolvedModel | None":
    """The solved model for `policy`, by default that of `problem`; None without data."""
    policy = problem.policy if policy is None else policy
    whose = policy if isinstance(policy, str) else OPTIMAL if policy is None else GIVEN
    # Behaviour is what happened, whatever was legal.
    legal = "all" if whose == BEHAVIOR else problem.legal
    model = EmpiricalModel(counts, legal, masks, all_open=whose == GIVEN)
    if not model.size:
        return None
    if policy is not None and problem.temperature:
        problem = dataclasses.replace(problem, temperature=0.0)
    chances, notes = None, []
    if isinstance(policy, np.ndarray):
        chances, was_cut = given_policy(model, policy)
        notes += ["The policy's chances were shared among the legal actions alone."] * was_cut
    elif whose == BEHAVIOR:
        chances = behavior_policy(model)
    elif whose == GREEDY and learner is not None:
        chances = greedy_policy(model, learner)
    return SolvedModel(model, problem, whose, chances, notes)


class SolvedModel:
    """The solution of an empirical model, and everything about it that no target affects.

    Args:
        model, problem: What to solve.
        whose: The kind of policy, which says what else the doubt must allow for.
        policy: Its chance for each pair; None for the best one in the model.
        notes: What readers should know so far.

    Attributes:
        problem: The problem, less any statement that the data overrule.
        q, policy, known: By pair. A pair that is not `known` ends the episode, and pays `floor`.
        values: By state.
    """

    def __init__(
        self,
        model: EmpiricalModel,
        problem: Problem,
        whose: str = OPTIMAL,
        policy: np.ndarray | None = None,
        notes: list[str] | None = None,
    ) -> None:
        self.model, self.problem, self.policy_kind, self.notes = model, problem, whose, notes or []
        if problem.deterministic and (note := against_determinism(model)):
            self.problem = dataclasses.replace(problem, deterministic=False)
            self.notes.append(note)
        self._solve(policy)
        if note := against_return_range(model, self.solution, self.known, problem.return_range):
            self.problem = dataclasses.replace(self.problem, return_range=None)
            self.notes.append(note)
            self._solve(policy)

    def _solve(self, policy: np.ndarray | None) -> None:
        model, problem = self.model, self.problem
        self.floor, self.known = pessimistic_value(model, problem), model.tried
        transitions = model.transitions
        for cuts in range(_MAX_CUTS + 1):
            process = MDP(transitions, model.offsets, problem.gamma, problem.temperature)
            rewards = np.where(self.known, model.reward, self.floor)
            if policy is None:
                solution = optimal_solution(process, rewards)
            else:
                solution = policy_solution(process, rewards, policy)
            if cuts == _MAX_CUTS or not (traps := self._thin_traps(solution)).any():
                break
            self.known = self.known & ~traps
            transitions = sparse.csr_array(sparse.diags_array(1.0 * self.known) @ transitions)
            transitions.eliminate_zeros()
        self.solution = solution
        self.q, self.policy, self.values = solution.q, solution.policy, solution.values

    def _thin_traps(self, solution: Solution) -> np.ndarray:
        """The pairs that never end at gamma 1, perhaps only because they were seldom tried."""
        if not solution.endless.any():
            return np.zeros(self.model.size, bool)
        is_closed = solution.chain.closed[self.model.state_of]
        return is_closed & (solution.policy > 0) & self.known & self.is_low_count

    whose = property(lambda self: self.policy_kind)  # TEMPORARY
    is_thin = property(lambda self: self.is_low_count)  # TEMPORARY

    def as_greedy(self) -> "SolvedModel":
        """This optimal fit as that of its policy, the best in the data, without solving again."""
        greedy = copy.copy(self)
        greedy.policy_kind = GREEDY
        vars(greedy).pop("surprise", None)
        return greedy

    def q_at(self, pairs: np.ndarray) -> np.ndarray:
        """The estimate at true pair numbers; NaN where there is none."""
        q = np.where(self.known & (self.solution.unbounded == 0), self.q, np.nan)
        return np.append(q, np.nan)[self.model.locate_pairs(pairs)]

    def values_at(self, states: np.ndarray) -> np.ndarray:
        """The estimate at true state numbers: 0 at `TERMINAL`, and NaN where there is none."""
        is_known = (self.model.state_visits > 0) & (self.solution.unbounded_values == 0)
        values = np.append(np.where(is_known, self.values, np.nan), np.nan)
        return np.where(states == TERMINAL, 0.0, values[self.model.locate_states(states)])

    @cached_property
    def is_low_count(self) -> np.ndarray:
        """Which pairs have too few visits for the normal approximation."""
        return self.model.visits < (1 if self.problem.deterministic else MIN_VISITS)

    @property
    def variance(self) -> np.ndarray:
        """The variance of each pair's mean of `r + gamma V(s')`."""
        return self._cumulants[0]

    @property
    def room(self) -> UnseenRange:
        """How far an unseen outcome's value may lie from each pair's."""
        return self._unseen[0]

    @property
    def unknown_room(self) -> tuple[float, float]:
        """How far below and above `floor` an untried pair's value may lie."""
        bottom, top = self._unseen[1]
        return max(self.floor - bottom, 0.0), max(top - self.floor, 0.0)

    @cached_property
    def span(self) -> float:
        """The widest range of values that an outcome of a tried pair may have."""
        return float((self.room.below + self.room.above)[self.known].max(initial=0.0))

    @cached_property
    def is_blind(self) -> bool:
        """Whether all outcomes were worth the same, so that nothing bounds a surprise."""
        return bool(self.span <= 1e-12 * np.abs(self.q[self.known]).max(initial=0.0))

    @cached_property
    def unexplored(self) -> float:
        """What statuses take a part of the task that was never seen to be worth."""
        if self.policy_kind == BEHAVIOR:
            return 0.0  # it would have come upon any that it often reaches
        if self.problem.reward_range is None and self.problem.return_range is None:
            return 1.0 if self.is_blind else UNEXPLORED_SPANS * self.span
        return max(sum(self.unknown_room), self.span)

    @cached_property
    def surprise(self) -> np.ndarray:
        """By pair, what statuses credit it with for a door to the unexplored.

        The optimal policy would seek out any door that is not ruled out; another only meets it.
        """
        if self.problem.deterministic or not self.unexplored:
            return self.unexplored * ~self.known
        chance = door_chance(self.model)
        return self.unexplored * (
            (chance > 0) | ~self.known if self.policy_kind == OPTIMAL else chance
        )

    @cached_property
    def selection(self) -> SelectionEffect:
        """What choosing actions on these data does to the estimate."""
        is_chosen = self.policy_kind in (OPTIMAL, GREEDY)
        visits = self.model.visits * self.known
        return SelectionEffect(
            self.solution,
            self.variance,
            visits,
            self.span or 1.0,
            third_cumulant=self._cumulants[1],
            chosen=is_chosen,
        )

    def unseen_probability(self, level: float) -> np.ndarray:
        """The chance that an outcome not yet seen may have at each known pair."""
        if self.problem.deterministic:
            return np.zeros(self.model.size)
        chance = unseen_probability(self.model.visits, level) * self.known
        if self.solution.endless.any():
            # However rare a way out of an endless loop is, it is taken in the end.
            chance[self.solution.chain.closed[self.model.state_of] & (self.policy > 0)] = 1
        return chance

    def pair_errors(self, level: float) -> np.ndarray:
        """The table of doubt that `influence.propagate_errors` reads."""
        chance, widest = self.unseen_probability(level), np.maximum(*self.room)
        reference = chance if level == STATUS_LEVEL else self.unseen_probability(STATUS_LEVEL)
        doubt = np.empty((self.model.size, influence.COLUMNS))
        doubt[:, influence.VARIANCE], doubt[:, influence.THIRD_CUMULANT] = self._cumulants
        doubt[:, influence.LOW_COUNT] = self._thin_chance * widest + self.surprise
        doubt[:, influence.REFERENCE_UNSEEN] = reference * widest
        for side, room in enumerate(self.room):
            doubt[:, influence.UNSEEN_DOWN + side] = chance * room
            doubt[:, influence.UNTRIED_DOWN + side] = np.where(self.known, 0, room)
        return doubt

    def state_gains(self, level: float, z: float) -> np.ndarray:
        """Each state's own share of three gains from choosing actions again, as (states, 3).

        They are the estimate's upward bias, the upside of rival actions at `level`, and the upside
        of thin pairs alone. Summed along the policy's chain, the shares give the gains back.
        """
        gains = np.zeros((len(self.values), 3))
        if self.policy_kind in (OPTIMAL, GREEDY):
            gains[:, 0] = self.selection.bias
        if self.policy_kind == OPTIMAL:
            above = self.room.above
            unseen, untried = self.unseen_probability(level) * above, np.where(self.known, 0, above)
            thin = self._thin_chance * above + self.surprise
            gains[:, 1:] = self.selection.upsides(z, unseen, untried, thin, room=above)
        return gains

    @cached_property
    def _cumulants(self) -> tuple[np.ndarray, np.ndarray]:
        visits = np.maximum(self.model.visits, 1)
        squares, cubes = self.model.target_moments(self.problem.gamma * self.values)
        # N - 3 in place of N - 1 gives the variance of Student's t.
        variance = squares / np.maximum(visits - 3, 1) / visits
        return variance * self.known, cubes / visits**3 * self.known

    @cached_property
    def _unseen(self) -> tuple[UnseenRange, tuple[float, float]]:
        return room_for_unseen(self.model, self.problem, self.q, self.values, self.known)

    @cached_property
    def _thin_chance(self) -> np.ndarray:
        chance = unseen_probability(self.model.visits * self.known, STATUS_LEVEL)
        return np.where(self.is_low_count, chance, 0)
