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

    def expected_next(self, values: np.ndarray) -> np.ndarray:
        """The discounted mean of the next state's `values`, for each pair."""
        return self._discounted @ values

    @cached_property
    def _discounted(self) -> np.ndarray | sparse.csr_array:
        is_tiny = len(self.state_of) * self.states <= _TINY
        return self.gamma * (self.transitions.toarray() if is_tiny else self.transitions)

    def max_by_state(self, by_pair: np.ndarray) -> np.ndarray:
        """The largest in each state."""
        return np.maximum.reduceat(by_pair, self.offsets[:-1])

    def sum_by_state(self, by_pair: np.ndarray) -> np.ndarray:
        """The sum in each state."""
        return np.add.reduceat(by_pair, self.offsets[:-1])

    def first_marked(self, marked: np.ndarray) -> np.ndarray:
        """The policy that takes each state's first marked pair, and none where it has none."""
        pairs, policy = np.flatnonzero(marked), np.zeros(len(marked))
        states = self.state_of[pairs]
        policy[pairs[:1]] = policy[pairs[1:][states[1:] != states[:-1]]] = 1.0
        return policy

    def improve(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The greedy or softmax policy of `q`, and the state values that it gives."""
        best = self.max_by_state(q)
        if self.temperature == 0:
            return self.first_marked(q == best[self.state_of]), best
        weights = np.exp((q - best[self.state_of]) / self.temperature)
        totals = self.sum_by_state(weights)
        return weights / totals[self.state_of], best + self.temperature * np.log(totals)

    def policy_matrix(self, policy: np.ndarray) -> sparse.csr_array:
        """The (states, states) chances of going on under `policy`."""
        pairs = np.flatnonzero(policy)
        starts = np.searchsorted(pairs, self.offsets)
        shape = (self.states, len(policy))
        return sparse.csr_array((1.0 * policy[pairs], pairs, starts), shape) @ self.transitions

    def chain(self, policy: np.ndarray) -> chain.Chain:
        """The chain of `policy`."""
        if self.states > chain.SMALL or self.gamma == 1:
            return chain.Chain(self.policy_matrix(policy), self.gamma)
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


def looping_pairs(mdp: MDP, allowed: np.ndarray) -> np.ndarray:
    """The `allowed` pairs that some policy of allowed pairs can repeat for ever."""
    pairs, reached = mdp.link_pairs, mdp.transitions.indices
    kept = allowed & ~may_end(mdp.transitions)
    while kept.any():
        labels = classes(mdp.policy_matrix(kept))
        leaving = pairs[kept[pairs] & (labels[mdp.state_of[pairs]] != labels[reached])]
        if not len(leaving):
            break
        kept[leaving] = False
        _drop_dead_ends(mdp, kept, np.zeros(mdp.states, bool))
    return kept


def safe_pairs(mdp: MDP, havens: np.ndarray) -> np.ndarray:
    """The pairs after which some policy is sure to end, or to reach one of the states `havens`."""
    ends, kept = may_end(mdp.transitions), np.ones(len(mdp.state_of), bool)
    while True:
        hopeful = reaches(mdp.policy_matrix(kept), havens | mdp.max_by_state(ends & kept))
        risky = kept & ((mdp.transitions @ ~hopeful > 0) | ~hopeful[mdp.state_of])
        if not risky.any():
            return kept
        kept &= ~risky
        _drop_dead_ends(mdp, kept, havens)


def _drop_dead_ends(mdp: MDP, kept: np.ndarray, havens: np.ndarray) -> None:
    """Unmark the pairs that may lead to a state with no marked pair, until none is left."""
    left = np.bincount(mdp.state_of[kept], minlength=mdp.states) + havens
    backward, dead = mdp.transitions.tocsc(), np.flatnonzero(left == 0)
    while len(dead):
        counts = backward.indptr[dead + 1] - backward.indptr[dead]
        firsts = np.repeat(backward.indptr[dead] - np.cumsum(counts) + counts, counts)
        pairs = np.unique(backward.indices[firsts + np.arange(len(firsts))])
        pairs = pairs[kept[pairs]]
        kept[pairs] = False
        states, lost = np.unique(mdp.state_of[pairs], return_counts=True)
        left[states] -= lost
        dead = states[left[states] == 0]


def heading_for(mdp: MDP, allowed: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    """A policy of `allowed` pairs that always has a chance of coming to a pair in `arrivals`.

    It takes no pair in the states that have no such chance. Of the pairs that can bring it closer,
    it takes the one that leaves it closest on average, lest it wander for ages.
    """
    arrivals = arrivals & allowed
    distance = 1 + steps_to(mdp.policy_matrix(allowed), mdp.max_by_state(arrivals))
    pairs, reached = mdp.link_pairs, mdp.transitions.indices
    closer = arrivals.copy()
    closer[pairs[allowed[pairs] & (distance[reached] < distance[mdp.state_of[pairs]])]] = True
    nearness = np.where(closer, -(mdp.transitions @ distance.clip(max=mdp.states)), -np.inf)
    return mdp.first_marked(closer & (nearness == mdp.max_by_state(nearness)[mdp.state_of]))


def first_choice(mdp: MDP, *policies: np.ndarray) -> np.ndarray:
    """In each state, the first of `policies` that takes a pair there."""
    result = policies[0]
    for policy in policies[1:]:
        result = np.where(mdp.max_by_state(result)[mdp.state_of] > 0, result, policy)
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

    mdp: MDP
    q: np.ndarray
    policy: np.ndarray
    values: np.ndarray
    chain: Chain
    unbounded_values: np.ndarray

    @property
    def unbounded_q(self) -> np.ndarray:
        """What `unbounded_values` is to `values`, for `q`."""
        return self.mdp.transitions @ self.unbounded_values

    @property
    def endless(self) -> np.ndarray:
        """The states from which, at gamma 1, the policy may never end."""
        return self.chain.endless

    def policy_mean(self, by_pair: np.ndarray) -> np.ndarray:
        """The mean under the policy in each state, of a vector or of columns."""
        if self.choices is not None:
            return by_pair[self.choices]
        return self.mdp.sum_by_state((by_pair.T * self.policy).T)

    @cached_property
    def choices(self) -> np.ndarray | None:
        """The pair taken in each state, if the policy is deterministic."""
        pairs = np.flatnonzero(self.policy)
        return pairs if len(pairs) == len(self.values) and (self.policy[pairs] == 1).all() else None

    def effect_on_q(self, local: np.ndarray) -> np.ndarray:
        """What a change of each pair's reward by `local` does to the action values."""
        return local + self.mdp.expected_next(self.chain.values(self.policy_mean(local)))


def policy_solution(mdp: MDP, rewards: np.ndarray, policy: np.ndarray) -> Solution:
    """The values of `policy`, in which the temperature plays no part."""
    if mdp.temperature:
        mdp = dataclasses.replace(mdp, temperature=0.0)
    return _evaluate(mdp, rewards, policy)


def optimal_solution(mdp: MDP, rewards: np.ndarray, guess: np.ndarray | None = None) -> Solution:
    """The optimal values, by policy iteration with value-iteration sweeps in between.

    The sweeps carry news along corridors, where policy iteration alone gains one state a round.
    Below gamma 1, a `guess` at the state values saves rounds.
    """
    if mdp.gamma == 1:
        return _undiscounted_optimum(mdp, rewards)
    values = np.zeros(mdp.states) if guess is None else guess.copy()
    chain, chained = None, None
    for turn in range(2 * _MAX_ROUNDS):
        if sweeping := turn % 2 == 0:
            _sweep(mdp, rewards, values, turn // 2)
        q = rewards + mdp.expected_next(values)
        policy, improved = mdp.improve(q)
        solved = np.abs(improved - values).max() <= 1e-13 * np.abs(values).max()
        if not (solved or sweeping):
            continue
        if chain is None or (policy != chained).any():
            chain, chained = mdp.chain(policy), policy
        if solved:
            return Solution(mdp, q, policy, improved, chain, np.zeros(mdp.states))
        values += chain.values(improved - values)
    raise _unsolved(mdp)


def _undiscounted_optimum(mdp: MDP, rewards: np.ndarray) -> Solution:
    """Policy iteration from a policy that ends, or rests in a loop that pays nothing.

    Improving such a policy closes a new loop only if the loop gains for ever, provided that ties
    are broken towards the end. States that can reach such a loop head for it, and are then left be.
    """
    state_of, ends = mdp.state_of, may_end(mdp.transitions)
    resting = looping_pairs(mdp, rewards == 0)
    safe = safe_pairs(mdp, mdp.max_by_state(resting))
    policy = first_choice(mdp, mdp.first_marked(resting), heading_for(mdp, safe, ends | resting))
    active = mdp.max_by_state(safe)
    if not active.all():
        patient = optimal_solution(dataclasses.replace(mdp, gamma=_PATIENT), rewards)
        policy = first_choice(mdp, policy, patient.policy)
    gaining, unit = np.zeros(mdp.states, bool), np.abs(rewards).max()
    before = never = np.full(mdp.states, -np.inf)
    for turn in range(_MAX_ROUNDS):
        solution = _evaluate(mdp, rewards, policy)
        if (found := _gaining_states(solution) & ~gaining).any():
            gaining |= found
            loops = np.where(gaining[state_of], policy, 0)
            sure = safe_pairs(mdp, gaining | mdp.max_by_state(resting)) | (loops > 0)
            routes = (heading_for(mdp, way, loops > 0) for way in (sure, np.ones_like(sure)))
            towards = first_choice(mdp, loops, *routes)
            active &= mdp.max_by_state(towards) == 0
            policy, before = first_choice(mdp, towards, policy), never
            continue
        values, scale = solution.values.copy(), np.abs(solution.values) + unit
        rounding = (1e-11 + 1e-15 * solution.chain.durations) * scale
        if not (values - before > rounding)[active].any():
            return solution
        before = solution.values
        allowed = np.where(safe & active[state_of] | (policy > 0), rewards, -np.inf)
        _sweep(mdp, allowed, values, turn)
        q = allowed + mdp.expected_next(values)
        better, best = mdp.improve(q)
        if not mdp.temperature:
            tied = q >= (best - 1e-13 * (np.abs(best) + unit))[state_of]
            rests = resting & (best <= 1e-13 * unit)[state_of]
            routes = (heading_for(mdp, tied, goal) for goal in (ends, rests) if goal.any())
            better = first_choice(mdp, *routes, better)
        better = np.where(active[state_of], better, policy)
        if np.array_equal(better, policy):
            return solution
        policy = better
    raise _unsolved(mdp)


def _gaining_states(solution: Solution) -> np.ndarray:
    """The states of loops that gain for ever."""
    return (solution.unbounded_values == np.inf) & (solution.chain.closed | solution.chain.stuck)


def _evaluate(mdp: MDP, rewards: np.ndarray, policy: np.ndarray) -> Solution:
    chain, by_state = mdp.chain(policy), mdp.sum_by_state(policy * rewards)
    if mdp.temperature:
        by_state += mdp.temperature * mdp.sum_by_state(entr(policy))
    values, unbounded = chain.values(by_state), np.zeros(mdp.states)
    if chain.endless.any():
        unbounded = unbounded_values(mdp.policy_matrix(policy), chain, by_state)
        if mdp.temperature:
            # A soft policy never quite closes a loop; it leaves a gainful one ever more rarely.
            unbounded[chain.stuck & (values > 0)] = np.inf
    return Solution(mdp, rewards + mdp.expected_next(values), policy, values, chain, unbounded)


def _sweep(mdp: MDP, rewards: np.ndarray, values: np.ndarray, turn: int) -> None:
    sweep(
        mdp.offsets,
        mdp.links,
        rewards[:, None],
        mdp.temperature,
        values[:, None],
        min(_FIRST_SWEEPS << turn, _MOST_SWEEPS),
    )


def _unsolved(mdp: MDP) -> Unsolvable:
    return Unsolvable(f"the model could not be solved at gamma {mdp.gamma}; use a smaller gamma")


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
    mdp = MDP(transitions, np.arange(len(rewards) + 1) * rewards.shape[1], gamma)
    solution = policy_solution(mdp, rewards.ravel(), policy.ravel())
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
        mdp = MDP(transitions, np.arange(states + 1) * actions, gamma, temperature)
        solution = optimal_solution(mdp, rewards.ravel())
        return _tables(solution, transitions, rewards, solution.policy.reshape(states, actions))
    # One more action, which ends the episode and pays nothing, stands in where none is legal.
    kept = np.column_stack([legal, ~legal.any(axis=1)])
    state, action = np.nonzero(kept)
    pairs = np.where(action < actions, state * actions + action, rewards.size)
    rows = sparse.vstack([transitions, sparse.csr_array((1, states))], format="csr")[pairs]
    mdp = MDP(rows, np.append(0, np.cumsum(kept.sum(axis=1))), gamma, temperature)
    solution, policy = optimal_solution(mdp, np.append(rewards, 0)[pairs]), np.zeros(kept.shape)
    policy[kept] = solution.policy
    return _tables(solution, transitions, rewards, policy[:, :-1])


def _tables(
    solution: Solution, transitions: sparse.csr_array, rewards: np.ndarray, policy: np.ndarray
) -> ValueTables:
    values = solution.values + solution.unbounded_values
    onward = solution.mdp.gamma * (transitions @ values).reshape(rewards.shape)
    return ValueTables(rewards + onward, policy, values, solution.endless)
