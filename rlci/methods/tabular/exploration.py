"""The planner behind `behavior="explore"`: it decides how much each pair's data matter.

With `W = (I - gamma P Pi)^-1`, target i has the variance `sum_j W_ij^2 s_j^2 / N_j`, where `s_j^2`
is the variance of `r + gamma V(s')` at pair j and `N_j` its visits. Q-OCBA (Zhu, Dong and Lam)
allocates samples by the same sum. A pair's *weight* is `sum_i c_i W_ij^2`, where `c_i` says how
much target i counts. That sum is estimated from a few combinations of the targets with random signs
(Hutchinson's estimator). `steering` then leads the agent to the pairs where a visit removes most
weighted variance.

A poor plan costs some width and no coverage, because the intervals never read it.
"""

import dataclasses
import math
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.archive import Stateful
from rlci.core.arguments import check_count, check_gamma, check_positive
from rlci.core.run import Run
from rlci.methods.tabular.chain import Chain, Unsolvable
from rlci.methods.tabular.mdp import MDP, optimal_solution, policy_solution
from rlci.methods.tabular.model import EmpiricalModel, locate
from rlci.methods.tabular.steering import (
    UNSEEN_VARIANCE,
    PlannerModel,
    choose_action_compiled,
    record_step_compiled,
)

GOALS = ("values", "best")
#: The weights are first computed after this many steps, and again whenever the run has grown by
#: this factor. The number of solves thus grows only with the logarithm of the steps.
_FIRST_UPDATE, _GROWTH = 256, 1.4
#: With fewer steps than this for each state, the model says too little to be worth solving.
_STEPS_PER_STATE = 4
#: The calls from Python for which array capacity is reserved at a time.
_RESERVED_CALLS = 64


@dataclass(frozen=True, eq=False)
class Objective:
    """What the data are collected for.

    Attributes:
        targets: Their weights on the task's pairs, a row each; None for the whole table.
        ranks_actions: Find the best action in the targets' states, instead of their values.
        widest_first: Narrow the widest intervals, and not the typical one.
        policy: The policy whose values are wanted, as one row of action probabilities or one for
            each state; None for the optimal policy.
    """

    targets: sparse.csr_array | None = None
    ranks_actions: bool = False
    widest_first: bool = False
    policy: np.ndarray | None = None

    def checksum(self) -> int:
        """A number that tells objectives apart, and is the same after saving and loading."""
        matrix = self.targets
        arrays = [
            (self.ranks_actions, self.widest_first),
            *(() if matrix is None else (matrix.indptr, matrix.indices, matrix.data)),
            () if self.policy is None else self.policy,
        ]
        return zlib.crc32(b"".join(np.asarray(array, float).tobytes() for array in arrays))


class PlannerInput(NamedTuple):
    """What a compiled loop needs for `steering`: the model, and a random number for each step."""

    model: PlannerModel
    uniforms: np.ndarray


class Explorer(Stateful, kind="explorer"):
    """Suggests the actions that shrink intervals fastest. It knows only what it has observed.

    Its memory follows the states met, so their numbers may be of any size. Suggestions need not be
    taken, and several environments may share one explorer.

    Args:
        actions: The number of actions.
        gamma, temperature: The discount of the values, and above 0 the temperature of soft Q*.
        seed: For its own random generator.

    Raises:
        ValueError: If `actions`, `gamma` or `temperature` is out of range.

    Example:
        >>> explorer = Explorer(actions=2, gamma=0.9, seed=0)
        >>> explorer.observe(state=7, action=0, reward=1.0, next_state=7, is_first=True)
        >>> explorer.suggest(7)
        1
    """

    _saved = ("gamma", "temperature", "steps", "_arrays", "_generator", "_next_update", "_checksum")
    _derived = ("_actions", "_calls_reserved", "_model", "_objective")

    def __init__(
        self,
        actions: int,
        gamma: float,
        temperature: float = 0.0,
        seed: int | np.random.SeedSequence | None = None,
    ) -> None:
        self.gamma = check_gamma(gamma)
        self.temperature = check_positive("temperature", temperature, or_zero=True)
        self.steps = 0
        self._arrays = tuple(PlannerModel.empty(check_count("actions", actions, 1)))
        self._generator = np.random.default_rng(seed)
        self._next_update = _FIRST_UPDATE
        self._checksum = Objective().checksum()
        self._after_load()

    def _after_load(self) -> None:
        self._model, self._objective = PlannerModel(*self._arrays), Objective()
        self._actions, self._calls_reserved = self._model.pairs.shape[1], 0

    def serve(self, runs: Sequence[Run], goal: str = "values") -> None:
        """Collect data for the targets of `runs`, and not for the whole table.

        Call it again after loading. A function target stands for the whole table. With
        `until_half_width` the widest intervals come first, and otherwise the typical one.

        Args:
            runs: The `run` of each monitor.
            goal: "values" narrows the intervals, and "best" finds the best action in their states.

        Raises:
            ValueError: If `goal` is neither of those.
        """
        wanted = [run.targets for run in runs]
        is_whole = not runs or any(each.is_whole or each.function_rows for each in wanted)
        self._objective = Objective(
            None if is_whole else sparse.vstack([each.matrix for each in wanted], format="csr"),
            ranks_actions=check_goal(goal) == "best",
            widest_first=any(run.options.until_half_width for run in runs),
            policy=runs[0].problem.policy if len(runs) == 1 and runs[0].problem else None,
        )
        if (checksum := self._objective.checksum()) != self._checksum:
            self._checksum = checksum
            if self.steps >= _FIRST_UPDATE:
                self._update_weights()

    def suggest(self, state: int, allowed: np.ndarray | None = None) -> int:
        """Choose the next action.

        Args:
            state: The number of the present state.
            allowed: Its action mask as booleans, if it has one.

        Returns:
            The number of the action to take.

        Raises:
            ValueError: If the mask has the wrong length, or allows no action.
        """
        blocked = None
        if allowed is not None:
            blocked = np.logical_not(allowed)[None]
            if blocked.shape != (1, self._actions) or blocked.all():
                raise ValueError(
                    f"a mask needs {self._actions} entries, at least one of them true; "
                    f"got {allowed!r:.60}"
                )
        self._reserve_for_call()
        return choose_action_compiled(self._model, int(state), blocked, self._generator.random())

    def observe(
        self, state: int, action: int, reward: float, next_state: int, is_first: bool
    ) -> None:
        """Record one step. A truncated step is recorded like any other.

        Args:
            state, action, reward: The step.
            next_state: The state that it led to, or -1 if it terminated the episode.
            is_first: Whether it was the first step of an episode.

        Raises:
            ValueError: If the action is out of range or the reward is not finite.
        """
        if not 0 <= action < self._actions or not math.isfinite(reward):
            raise ValueError(
                f"a step needs an action within 0 to {self._actions - 1} and a finite reward; "
                f"got {action} and {reward}"
            )
        self._reserve_for_call()
        record_step_compiled(
            self._model, int(state), int(action), float(reward), int(next_state), bool(is_first)
        )
        self.advance(1)

    def steps_until_due(self) -> int:
        """The most steps that a compiled loop may take before it must call `advance`."""
        return self._next_update - self.steps

    def prepare(self, steps: int, states: int, outcomes: int) -> PlannerInput:
        """The input for `steps` compiled steps, in a task with so many states and outcomes."""
        counters = self._model.counters[0]
        states = min(int(counters["states"]) + 2 * steps, states)
        self._reserve(states, min(int(counters["rows"]) + steps, outcomes))
        self._calls_reserved = 0
        return PlannerInput(self._model, self._generator.random(steps))

    def advance(self, steps: int) -> None:
        """Count `steps` recorded steps, and update the weights if that is due."""
        self.steps += steps
        if self.steps >= self._next_update:
            self._next_update = math.ceil(self.steps * _GROWTH)
            self._update_weights()

    def _update_weights(self) -> None:
        """Solve the model for new weights. If it cannot be solved, the old ones stay."""
        model = self._model
        has_data = self.steps >= _STEPS_PER_STATE * model.counters[0]["states"]
        if has_data and np.isfinite(model.rows).all():
            with np.errstate(all="ignore"), suppress(Unsolvable):
                problem = self.gamma, self.temperature, self._objective
                Allocation(model, *problem, self._generator).write()

    def _reserve_for_call(self) -> None:
        """Ensure capacity for one more call, which adds at most two states and one row."""
        if not self._calls_reserved:
            counters, calls = self._model.counters[0], _RESERVED_CALLS
            self._reserve(int(counters["states"]) + 2 * calls, int(counters["rows"]) + calls)
            self._calls_reserved = calls
        self._calls_reserved -= 1

    def _reserve(self, states: int, rows: int) -> None:
        self._model = self._model.with_capacity(states, rows)
        self._arrays = tuple(self._model)


def check_goal(goal: str) -> str:
    """Return `goal`, or raise a `ValueError` unless it is one of `GOALS`."""
    if goal not in GOALS:
        raise ValueError(f"goal must be {' or '.join(map(repr, GOALS))}, got {goal!r:.60}")
    return goal


#: The plan uses at most this discount, which keeps its values finite if a policy never ends.
_MAX_GAMMA = 0.995
#: The number of random combinations, which falls in a large model to keep within the budget.
_MIN_DRAWS, _MAX_DRAWS, _DRAW_BUDGET = 4, 32, 1_000_000
#: The standard errors from an estimate to its bounds.
_Z = 2.0
#: Every pair keeps this share of the mean weight, as the model may be wrong about what matters.
_MIN_WEIGHT = 0.002
#: The optimistic policy is a softmax, whose temperature is this share of the state's uncertainty.
_OPTIMISM_TEMPERATURE = 0.3


class Allocation:
    """The weights of a planner's pairs for one objective, from its solved empirical model.

    Arrays are flat over the pairs of that `EmpiricalModel`.
    """

    def __init__(
        self,
        planner: PlannerModel,
        gamma: float,
        temperature: float,
        objective: Objective,
        generator: np.random.Generator,
    ) -> None:
        self._planner, self._objective, self._generator = planner, objective, generator
        self._labels = planner.states["label"][: planner.counters[0]["states"]]
        self._model = model = EmpiricalModel(planner.counts(), legal="seen")
        self._mdp = mdp = MDP(model.transitions, model.offsets, min(gamma, _MAX_GAMMA), temperature)
        self._without_entropy = dataclasses.replace(mdp, temperature=0.0)
        if (given := objective.policy) is None:
            solution = optimal_solution(mdp, model.reward)
        else:
            state, action = np.divmod(model.pairs, model.actions)
            policy = self._normalized(given[self._labels[state] % len(given), action] * model.tried)
            solution = policy_solution(self._without_entropy, model.reward, policy)
        self._solution = solution
        self._gaps = mdp.max_by_state(solution.q)[mdp.state_of] - solution.q
        self._targets = None if objective.targets is None else self._localized(objective.targets)

        discounted, seen = mdp.gamma * solution.values, model.outcomes
        self._visits = np.maximum(model.visits, 1)
        self._variances = model.td_moments(discounted)[0] / self._visits
        outcome_values = seen.mean + np.append(discounted, 0.0)[seen.next_state]
        self._span = max(np.ptp(outcome_values), 2 * np.sqrt(self._variances.max()))

    def write(self) -> None:
        """Set the `weight` and the `variance` of each tried pair in the planner's model."""
        if not self._span > 0:  # Nothing tells the pairs apart yet.
            return
        objective, solution, tried = self._objective, self._solution, self._model.tried
        sums = self._sums_of_gaps() if objective.ranks_actions else self._sums_of_targets()
        if objective.policy is not None:
            weights = self._weights(sums, solution.chain, solution.policy)
        else:
            # Actions that may be tied share the influence of the best one.
            shared = self._normalized(np.maximum(solution.policy, self._closeness**2))
            weights = self._with_rivals(self._weights(sums, solution.chain, shared), sums)
        pairs, where = self._planner.pairs, np.divmod(self._model.pairs[tried], self._model.actions)
        pairs["weight"][where] = weights[tried] + _MIN_WEIGHT
        pairs["variance"][where] = self._variances[tried] / self._span**2

    def _with_rivals(self, weights: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """`weights`, mixed with those of the actions that keep the upper bounds high.

        The upper bound of Q* includes what an optimistic policy would gain if every pair were at
        its own upper bound. That policy's pairs get the share of the weight that its gain has of
        the margin of error.
        """
        mdp, state = self._without_entropy, self._mdp.state_of
        margin = _Z * np.sqrt(_mean_square(self._errors))
        own_margin = self._solution.policy_mean(margin)[state]
        optimist = optimal_solution(mdp, (margin - own_margin - self._gaps) * self._model.tried)
        gains = np.maximum(optimist.values, 0)[state]
        lag = optimist.values[state] - optimist.q
        temperature = _OPTIMISM_TEMPERATURE * (gains + own_margin)
        policy = self._normalized(np.exp(-_ratio(lag, temperature)))
        # Gains add up along a trajectory, whereas errors add in squares; hence the square root.
        rivals = self._relative(np.sqrt(self._weights(sums, mdp.chain(policy), policy)))
        importance = _mean_square(sums) * margin**2
        share = _ratio(gains, gains + margin) @ _ratio(importance, importance.sum())
        return weights + share * (rivals - weights)

    @cached_property
    def _errors(self) -> np.ndarray:
        """Draws of the errors of Q, as (pairs, draws). Unseen outcomes count as more variance."""
        unseen = UNSEEN_VARIANCE * self._span**2 / self._visits
        variances = (self._variances + unseen) / self._visits
        return self._solution.effect_on_q(self._signed(np.sqrt(variances) * self._model.tried))

    @cached_property
    def _gap_variances(self) -> np.ndarray:
        """The variance of each pair's Q minus the value of its state."""
        values = self._solution.policy_mean(self._errors)
        return _mean_square(self._errors - values[self._mdp.state_of])

    @cached_property
    def _closeness(self) -> np.ndarray:
        """From 0 for an action that is clearly worse than the best one, to 1 for a tie."""
        squared_margin = _Z**2 * self._gap_variances
        return _ratio(squared_margin, self._gaps**2 + squared_margin)

    def _sums_of_targets(self) -> np.ndarray:
        """Sums of the targets with random signs, as (pairs, draws) weights on the Q values."""
        targets = self._targets
        errors = np.sqrt(_mean_square(self._errors if targets is None else targets @ self._errors))
        # By default relative widths count, so that a target that is hard to reach cannot take all.
        scales = errors if self._objective.widest_first else _ratio(1.0, errors)
        return self._signed(scales) if targets is None else targets.T @ self._signed(scales)

    def _sums_of_gaps(self) -> np.ndarray:
        """Sums of the gaps to the best action with random signs. A clear gap counts for little."""
        state, policy = self._mdp.state_of, self._solution.policy
        scales = _ratio(self._closeness, np.sqrt(self._gap_variances))
        if self._targets is not None:
            scales *= np.isin(state, state[self._targets.indices])
        sums = self._signed(scales)
        return sums - policy[:, None] * self._mdp.sum_by_state(sums)[state]

    def _weights(self, sums: np.ndarray, chain: Chain, policy: np.ndarray) -> np.ndarray:
        """Each pair's mean squared influence on `sums`, if `policy` splits `chain`'s visits."""
        occupancy = chain.occupancy(self._mdp.gamma * (self._mdp.transitions.T @ sums).T).T
        return self._relative(_mean_square(sums + policy[:, None] * occupancy[self._mdp.state_of]))

    def _relative(self, weights: np.ndarray) -> np.ndarray:
        """`weights` scaled to a mean of 1. All are equal until some target has been visited."""
        mean = weights[self._model.tried].mean()
        return weights / mean if 0 < mean < np.inf else np.ones(len(weights))

    def _normalized(self, shares: np.ndarray) -> np.ndarray:
        """The policy that is proportional to `shares` in each state."""
        return _ratio(shares, self._mdp.sum_by_state(shares)[self._mdp.state_of])

    def _signed(self, sizes: np.ndarray) -> np.ndarray:
        """Several columns of `sizes`, each with random signs."""
        draws = min(max(_DRAW_BUDGET // self._model.size, _MIN_DRAWS), _MAX_DRAWS)
        return sizes[:, None] * (2.0 * self._generator.integers(2, size=(len(sizes), draws)) - 1)

    def _localized(self, targets: sparse.csr_array) -> sparse.csr_array:
        """Weights on the task's pairs, as weights on those of the model that have been tried."""
        terms, model, order = targets.tocoo(), self._model, np.argsort(self._labels)
        label, action = np.divmod(terms.col.astype(np.int64), model.actions)
        position = locate(self._labels[order], label)
        pairs = model.locate_pairs(order[position] * model.actions + action)
        kept = (position >= 0) & (pairs >= 0)
        shape = (terms.shape[0], model.size)
        return sparse.csr_array((terms.data[kept], (terms.row[kept], pairs[kept])), shape=shape)


def _mean_square(draws: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", draws, draws) / draws.shape[1]


def _ratio(above: np.ndarray | float, below: np.ndarray) -> np.ndarray:
    """`above / below`, or 0 where `below` is 0."""
    return above / np.where(below > 0, below, np.inf)
