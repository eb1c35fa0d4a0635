"""Solving a finite MDP: the values of a policy, and the optimal ones."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import entr

from rlci.core.compiled import inlined
from rlci.methods.tabular import chain
from rlci.methods.tabular.chain import Chain, Unsolvable
from rlci.methods.tabular.graphs import classes, link_rows, may_end, reaches, scale_rows, steps_to
from rlci.methods.tabular.sweeps import SparseRows, sweep

#: With no more cells than this, a dense product is quicker than the mere call of a sparse one.
_TINY = 4_096


@dataclass(frozen=True, eq=False)
class MDP:
    """The choices in each state, and where they lead. Policies and rewards are flat, by pair.

    Attributes:
        transitions: (pairs, states); a row sums to the chance that the episode goes on.
        offsets: The pairs of state s are `offsets[s]:offsets[s + 1]`, and it has at least one.
        gamma: The discount, up to 1.
        temperature: 0 for the maximum over actions, and above 0 for the soft maximum.
    """

    transitions: sparse.csr_array
    offsets: np.ndarray
    gamma: float
    temperature: float = 0.0

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.offsets) - 1

    @cached_property
    def state_of(self) -> np.ndarray:
        """The state of each pair."""
        return np.repeat(np.arange(self.states), np.diff(self.offsets))

    @cached_property
    def links(self) -> SparseRows:
        """The discounted transitions, for compiled loops."""
        return SparseRows.of(self.transitions, self.gamma)

    @cached_property
    def link_pairs(self) -> np.ndarray:
        """The pair of each stored transition."""
        return link_rows(self.transitions)

    def onward(self, values: np.ndarray) -> np.ndarray:
        """The discounted mean of the next state's `values`, for each pair."""
        return self._discounted @ values

    @cached_property
    def _discounted(self) -> np.ndarray | sparse.csr_array:
        is_tiny = len(self.state_of) * self.states <= _TINY
        return self.gamma * (self.transitions.toarray() if is_tiny else self.transitions)

    def best(self, by_pair: np.ndarray) -> np.ndarray:
        """The largest in each state."""
        return np.maximum.reduceat(by_pair, self.offsets[:-1])

    def total(self, by_pair: np.ndarray) -> np.ndarray:
        """The sum in each state."""
        return np.add.reduceat(by_pair, self.offsets[:-1])

    def first(self, marked: np.ndarray) -> np.ndarray:
        """The policy that takes each state's first marked pair, and none where it has none."""
        pairs, policy = np.flatnonzero(marked), np.zeros(len(marked))
        states = self.state_of[pairs]
        policy[pairs[:1]] = policy[pairs[1:][states[1:] != states[:-1]]] = 1.0
        return policy

    def improve(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The greedy or softmax policy of `q`, and the state values that it gives."""
        best = self.best(q)
        if self.temperature == 0:
            return self.first(q == best[self.state_of]), best
        weights = np.exp((q - best[self.state_of]) / self.temperature)
        totals = self.total(weights)
        return weights / totals[self.state_of], best + self.temperature * np.log(totals)

    def step(self, policy: np.ndarray) -> sparse.csr_array:
        """The (states, states) chances of going on under `policy`."""
        pairs = np.flatnonzero(policy)
        starts = np.searchsorted(pairs, self.offsets)
        shape = (self.states, len(policy))
        return sparse.csr_array((1.0 * policy[pairs], pairs, starts), shape) @ self.transitions

    def chain(self, policy: np.ndarray) -> chain.Chain:
        """The chain of `policy`."""
        if self.states > chain.SMALL or self.gamma == 1:
            return chain.Chain(self.step(policy), self.gamma)
        # Building sparse matrices would be most of the work in a small model.
        cells = self.state_of[self.link_pairs] * self.states + self.transitions.indices
        step = np.bincount(cells, policy[self.link_pairs] * self.transitions.data, self.states**2)
        return chain.Chain(step.reshape(self.states, -1), self.gamma)


def unbounded_values(step: sparse.csr_array, chain: Chain, rewards: np.ndarray) -> np.ndarray:
    """For each state, 0 if the chain's total reward is finite, else +inf, -inf or NaN.

    It is NaN where both infinities can be reached, where the total swings for ever, and where the
    chain is `stuck`.
    """
    trend = np.zeros(len(rewards))
    if rewards[chain.closed].any():
        trend[chain.closed] = _trends(step[chain.closed][:, chain.closed], rewards[chain.closed])
    rises, falls = reaches(step, ~(trend <= 0)), reaches(step, ~(trend >= 0))
    unknown = chain.stuck & reaches(step, rewards != 0) if chain.stuck.any() else chain.stuck
    return np.select([(rises & falls) | unknown, rises, falls], [np.nan, np.inf, -np.inf], 0.0)


def _trends(step: sparse.csr_array, rewards: np.ndarray) -> np.ndarray:
    """The sign of each closed class's mean reward; NaN if rewards of both signs cancel."""
    labels = classes(step)
    gains, losses = (np.bincount(labels, np.maximum(sign * rewards, 0)) for sign in (1, -1))
    if (gains * losses).any():
        # One round trip, from a class's first state back to it, has the sign of the mean.
        firsts, onward = np.unique(labels, return_index=True)[1], np.ones(len(labels))
        onward[firsts] = 0
        trip = Chain(scale_rows(step.T.tocsr(), onward).T.tocsr(), 1.0)
        gains, losses = (trip.values(np.maximum(sign * rewards, 0))[firsts] for sign in (1, -1))
    cancel = np.abs(gains - losses) < 1e-9 * (gains + losses)
    return np.where(cancel, np.nan, np.sign(gains - losses))[labels]


def looping_pairs(process: MDP, allowed: np.ndarray) -> np.ndarray:
    """The `allowed` pairs that some policy of allowed pairs can repeat for ever."""
    pairs, reached = process.link_pairs, process.transitions.indices
    kept = allowed & ~may_end(process.transitions)
    while kept.any():
        labels = classes(process.step(kept))
        leaving = pairs[kept[pairs] & (labels[process.state_of[pairs]] != labels[reached])]
        if not len(leaving):
            break
        kept[leaving] = False
        _drop_dead_ends(process, kept, np.zeros(process.states, bool))
    return kept


def safe_pairs(process: MDP, havens: np.ndarray) -> np.ndarray:
    """The pairs after which some policy is sure to end, or to reach one of the states `havens`."""
    ends, kept = may_end(process.transitions), np.ones(len(process.state_of), bool)
    while True:
        hopeful = reaches(process.step(kept), havens | process.best(ends & kept))
        risky = kept & ((process.transitions @ ~hopeful > 0) | ~hopeful[process.state_of])
        if not risky.any():
            return kept
        kept &= ~risky
        _drop_dead_ends(process, kept, havens)


def _drop_dead_ends(process: MDP, kept: np.ndarray, havens: np.ndarray) -> None:
    """Unmark the pairs that may lead to a state with no marked pair, until none is left."""
    left = np.bincount(process.state_of[kept], minlength=process.states) + havens
    backward, dead = process.transitions.tocsc(), np.flatnonzero(left == 0)
    while len(dead):
        counts = backward.indptr[dead + 1] - backward.indptr[dead]
        firsts = np.repeat(backward.indptr[dead] - np.cumsum(counts) + counts, counts)
        pairs = np.unique(backward.indices[firsts + np.arange(len(firsts))])
        pairs = pairs[kept[pairs]]
        kept[pairs] = False
        states, lost = np.unique(process.state_of[pairs], return_counts=True)
        left[states] -= lost
        dead = states[left[states] == 0]


def heading_for(process: MDP, allowed: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    """A policy of `allowed` pairs that always has a chance of coming to a pair in `arrivals`.

    It takes no pair in the states that have no such chance. Of the pairs that can bring it closer,
    it takes the one that leaves it closest on average, lest it wander for ages.
    """
    arrivals = arrivals & allowed
    distance = 1 + steps_to(process.step(allowed), process.best(arrivals))
    pairs, reached = process.link_pairs, process.transitions.indices
    closer = arrivals.copy()
    closer[pairs[allowed[pairs] & (distance[reached] < distance[process.state_of[pairs]])]] = True
    nearness = np.where(closer, -(process.transitions @ distance.clip(max=process.states)), -np.inf)
    return process.first(closer & (nearness == process.best(nearness)[process.state_of]))


def first_choice(process: MDP, *policies: np.ndarray) -> np.ndarray:
    """In each state, the first of `policies` that takes a pair there."""
    result = policies[0]
    for policy in policies[1:]:
        result = np.where(process.best(result)[process.state_of] > 0, result, policy)
    return result


#: The sweeps in a round double from the first number to the second, for winding corridors.
_FIRST_SWEEPS, _MOST_SWEEPS = 16, 512
_MAX_ROUNDS = 500
#: Where no policy ends, the best one at this discount has the best reward per step, or nearly.
_PATIENT = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy with its chain and its values, which are always finite.

    Attributes:
        q, policy: By pair.
        values: By state.
        unbounded_values: 0 where `values` is true. At gamma 1 it may be +inf, -inf, or NaN for a
            total that has no limit, and `values` then holds a placeholder.
    """

    process: MDP
    q: np.ndarray
    policy: np.ndarray
    values: np.ndarray
    chain: Chain
    unbounded_values: np.ndarray

    @property
    def unbounded(self) -> np.ndarray:
        """What `unbounded_values` is to `values`, for `q`."""
        return self.process.transitions @ self.unbounded_values

    @property
    def endless(self) -> np.ndarray:
        """The states from which, at gamma 1, the policy may never end."""
        return self.chain.endless

    def average(self, by_pair: np.ndarray) -> np.ndarray:
        """The mean under the policy in each state, of a vector or of columns."""
        if self.choices is not None:
            return by_pair[self.choices]
        return self.process.total((by_pair.T * self.policy).T)

    @cached_property
    def choices(self) -> np.ndarray | None:
        """The pair taken in each state, if the policy is deterministic."""
        pairs = np.flatnonzero(self.policy)
        return pairs if len(pairs) == len(self.values) and (self.policy[pairs] == 1).all() else None

    def along_policy(self, local: np.ndarray) -> np.ndarray:
        """What a change of each pair's reward by `local` does to the action values."""
        return local + self.process.onward(self.chain.values(self.average(local)))


def policy_solution(process: MDP, rewards: np.ndarray, policy: np.ndarray) -> Solution:
    """The values of `policy`, in which the temperature plays no part."""
    if process.temperature:
        process = dataclasses.replace(process, temperature=0.0)
    return _evaluate(process, rewards, policy)


def optimal_solution(
    process: MDP, rewards: np.ndarray, guess: np.ndarray | None = None
) -> Solution:
    """The optimal values, by policy iteration with value-iteration sweeps in between.

    The sweeps carry news along corridors, where policy iteration alone gains one state a round.
    Below gamma 1, a `guess` at the state values saves rounds.
    """
    if process.gamma == 1:
        return _undiscounted_optimum(process, rewards)
    values = np.zeros(process.states) if guess is None else guess.copy()
    chain, chained = None, None
    for turn in range(2 * _MAX_ROUNDS):
        if sweeping := turn % 2 == 0:
            _sweep(process, rewards, values, turn // 2)
        q = rewards + process.onward(values)
        policy, improved = process.improve(q)
        solved = np.abs(improved - values).max() <= 1e-13 * np.abs(values).max()
        if not (solved or sweeping):
            continue
        if chain is None or (policy != chained).any():
            chain, chained = process.chain(policy), policy
        if solved:
            return Solution(process, q, policy, improved, chain, np.zeros(process.states))
        values += chain.values(improved - values)
    raise _unsolved(process)


def _undiscounted_optimum(process: MDP, rewards: np.ndarray) -> Solution:
    """Policy iteration from a policy that ends, or rests in a loop that pays nothing.

    Improving such a policy closes a new loop only if the loop gains for ever, provided that ties
    are broken towards the end. States that can reach such a loop head for it, and are then left be.
    """
    state_of, ends = process.state_of, may_end(process.transitions)
    resting = looping_pairs(process, rewards == 0)
    safe = safe_pairs(process, process.best(resting))
    policy = first_choice(
        process, process.first(resting), heading_for(process, safe, ends | resting)
    )
    active = process.best(safe)
    if not active.all():
        patient = optimal_solution(dataclasses.replace(process, gamma=_PATIENT), rewards)
        policy = first_choice(process, policy, patient.policy)
    gaining, unit = np.zeros(process.states, bool), np.abs(rewards).max()
    before = never = np.full(process.states, -np.inf)
    for turn in range(_MAX_ROUNDS):
        solution = _evaluate(process, rewards, policy)
        if (found := _gaining_states(solution) & ~gaining).any():
            gaining |= found
            loops = np.where(gaining[state_of], policy, 0)
            sure = safe_pairs(process, gaining | process.best(resting)) | (loops > 0)
            routes = (heading_for(process, way, loops > 0) for way in (sure, np.ones_like(sure)))
            towards = first_choice(process, loops, *routes)
            active &= process.best(towards) == 0
            policy, before = first_choice(process, towards, policy), never
            continue
        values, scale = solution.values.copy(), np.abs(solution.values) + unit
        rounding = (1e-11 + 1e-15 * solution.chain.durations) * scale
        if not (values - before > rounding)[active].any():
            return solution
        before = solution.values
        allowed = np.where(safe & active[state_of] | (policy > 0), rewards, -np.inf)
        _sweep(process, allowed, values, turn)
        q = allowed + process.onward(values)
        better, best = process.improve(q)
        if not process.temperature:
            tied = q >= (best - 1e-13 * (np.abs(best) + unit))[state_of]
            rests = resting & (best <= 1e-13 * unit)[state_of]
            routes = (heading_for(process, tied, goal) for goal in (ends, rests) if goal.any())
            better = first_choice(process, *routes, better)
        better = np.where(active[state_of], better, policy)
        if np.array_equal(better, policy):
            return solution
        policy = better
    raise _unsolved(process)


def _gaining_states(solution: Solution) -> np.ndarray:
    """The states of loops that gain for ever."""
    return (solution.unbounded_values == np.inf) & (solution.chain.closed | solution.chain.stuck)


def _evaluate(process: MDP, rewards: np.ndarray, policy: np.ndarray) -> Solution:
    chain, by_state = process.chain(policy), process.total(policy * rewards)
    if process.temperature:
        by_state += process.temperature * process.total(entr(policy))
    values, unbounded = chain.values(by_state), np.zeros(process.states)
    if chain.endless.any():
        unbounded = unbounded_values(process.step(policy), chain, by_state)
        if process.temperature:
            # A soft policy never quite closes a loop; it leaves a gainful one ever more rarely.
            unbounded[chain.stuck & (values > 0)] = np.inf
    return Solution(process, rewards + process.onward(values), policy, values, chain, unbounded)


def _sweep(process: MDP, rewards: np.ndarray, values: np.ndarray, turn: int) -> None:
    sweep(
        process.offsets,
        process.links,
        rewards[:, None],
        process.temperature,
        values[:, None],
        min(_FIRST_SWEEPS << turn, _MOST_SWEEPS),
    )


def _unsolved(process: MDP) -> Unsolvable:
    return Unsolvable(
        f"the model could not be solved at gamma {process.gamma}; use a smaller gamma"
    )


#: Added to 1, the exponential of anything lower changes no bit.
_LOST_IN_ROUNDING = -38.0


class ValueTables(NamedTuple):
    """Action values and the policy behind them, both (states, actions), and state values.

    At gamma 1 the policy may never end from the `endless` states. Values that depend on them are
    finite if the loop pays nothing, and else +inf, -inf, or NaN where the total has no limit.
    """

    q: np.ndarray
    policy: np.ndarray
    values: np.ndarray
    endless: np.ndarray


@inlined
def state_value(q: np.ndarray, first: int, actions: int, temperature: float | None) -> float:
    """The maximum of `q[first : first + actions]`, or given a tau, `tau log sum exp(q / tau)`."""
    start = np.uint64(first)
    best = q[start]
    for action in range(1, actions):
        value = q[start + np.uint64(action)]
        best = value if value > best else best  # `max` would be one more function to compile
    if temperature is None:
        return best
    total = 0.0
    for action in range(actions):
        exponent = (q[start + np.uint64(action)] - best) / temperature
        if exponent > _LOST_IN_ROUNDING:
            total += math.exp(exponent) if exponent < 0.0 else 1.0
    return best + temperature * math.log(total) if total > 1.0 else best


def improve(q: np.ndarray, temperature: float, legal: np.ndarray | None = None) -> ValueTables:
    """The greedy or softmax policy of `q` over the `legal` actions, and the values that it gives.

    A state with no legal action is worth 0, and its policy is all zeros.
    """
    live = np.ones(len(q), bool) if legal is None else np.asarray(legal.any(axis=1))
    allowed = q if legal is None else np.where(legal, q, np.where(live, -np.inf, 0)[:, None])
    values = allowed.max(axis=1)
    if temperature == 0:
        policy = (np.arange(q.shape[1]) == allowed.argmax(axis=1)[:, None]) * 1.0
    else:
        weights = np.exp((allowed - values[:, None]) / temperature)
        totals = weights.sum(axis=1)
        policy, values = weights / totals[:, None], values + temperature * np.log(totals)
    return ValueTables(q, policy * live[:, None], values * live, np.zeros(len(q), bool))


def evaluate(
    transitions: sparse.csr_array, rewards: np.ndarray, gamma: float, policy: np.ndarray
) -> ValueTables:
    """The values of `policy`; `transitions` is (pairs, states) and `rewards` (states, actions)."""
    process = MDP(transitions, np.arange(len(rewards) + 1) * rewards.shape[1], gamma)
    solution = policy_solution(process, rewards.ravel(), policy.ravel())
    return _tables(solution, transitions, rewards, policy)


def optimize(
    transitions: sparse.csr_array,
    rewards: np.ndarray,
    gamma: float,
    temperature: float,
    legal: np.ndarray | None = None,
) -> ValueTables:
    """The optimal values, choosing among the `legal` actions; a state with none is worth 0.

    An illegal action's value is that of taking it once. Of tied policies, one that ends is taken.
    """
    states, actions = rewards.shape
    if legal is None:
        process = MDP(transitions, np.arange(states + 1) * actions, gamma, temperature)
        solution = optimal_solution(process, rewards.ravel())
        return _tables(solution, transitions, rewards, solution.policy.reshape(states, actions))
    # One more action, which ends the episode and pays nothing, stands in where none is legal.
    kept = np.column_stack([legal, ~legal.any(axis=1)])
    state, action = np.nonzero(kept)
    pairs = np.where(action < actions, state * actions + action, rewards.size)
    rows = sparse.vstack([transitions, sparse.csr_array((1, states))], format="csr")[pairs]
    process = MDP(rows, np.append(0, np.cumsum(kept.sum(axis=1))), gamma, temperature)
    solution, policy = optimal_solution(process, np.append(rewards, 0)[pairs]), np.zeros(kept.shape)
    policy[kept] = solution.policy
    return _tables(solution, transitions, rewards, policy[:, :-1])


def _tables(
    solution: Solution, transitions: sparse.csr_array, rewards: np.ndarray, policy: np.ndarray
) -> ValueTables:
    values = solution.values + solution.unbounded_values
    onward = solution.process.gamma * (transitions @ values).reshape(rewards.shape)
    return ValueTables(rewards + onward, policy, values, solution.endless)
