"""Solving a finite MDP: the values of a policy, and the optimal ones.

Much of the file is for gamma 1, where a policy that never ends may have no finite value.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import entr

from rlci.methods.tabular import chain
from rlci.methods.tabular.chain import Chain, Unsolvable
from rlci.methods.tabular.graphs import classes, entry_rows, may_end, reaches, scale_rows, steps_to
from rlci.methods.tabular.sweeps import SparseRows, sweep

#: For a matrix with at most this many cells, a dense product is quicker than a sparse one.
_TINY = 4_096


@dataclass(frozen=True, eq=False)
class MDP:
    """The actions of each state and where they lead.

    States may have different numbers of actions, so Q values, rewards and policies are all flat
    arrays with an entry for each state-action pair.

    Attributes:
        transitions: (pairs, states); a row sums to the probability that the episode continues.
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
    def _discounted_rows(self) -> SparseRows:
        return SparseRows.of(self.transitions, self.gamma)

    @cached_property
    def entry_pairs(self) -> np.ndarray:
        """The pair of each stored transition."""
        return entry_rows(self.transitions)

    def expected_next(self, values: np.ndarray) -> np.ndarray:
        """The discounted mean of the next state's `values`, for each pair."""
        return self._discounted @ values

    @cached_property
    def _discounted(self) -> np.ndarray | sparse.csr_array:
        is_tiny = len(self.state_of) * self.states <= _TINY
        return self.gamma * (self.transitions.toarray() if is_tiny else self.transitions)

    def max_by_state(self, by_pair: np.ndarray) -> np.ndarray:
        """The maximum over each state's pairs."""
        return np.maximum.reduceat(by_pair, self.offsets[:-1])

    def sum_by_state(self, by_pair: np.ndarray) -> np.ndarray:
        """The sum over each state's pairs."""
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

    def sweep(
        self,
        rewards: np.ndarray,
        values: np.ndarray,
        sweeps: int,
        lowest_q: float = -math.inf,
        best_rewards: np.ndarray | None = None,
    ) -> None:
        """Move `values` in place towards the optimal ones, by Gauss-Seidel value iteration.

        Args:
            rewards: (pairs, columns). Each column is a problem of its own; -inf leaves a pair out.
            values: (states, columns).
            sweeps: The number of passes over the states, which alternate in direction.
            lowest_q: Pairs whose Q cannot exceed this in any column are skipped, to save time.
            best_rewards: Each pair's largest reward, which repeated calls may compute once.
        """
        sweep(
            self.offsets,
            *self._discounted_rows,
            np.ascontiguousarray(rewards),
            rewards.max(axis=1) if best_rewards is None else best_rewards,
            float(self.temperature) or None,
            float(lowest_q),
            sweeps,
            values,
            values.max(axis=1),
            *np.empty((2, values.shape[1])),
        )

    def policy_matrix(self, policy: np.ndarray) -> sparse.csr_array:
        """The (states, states) transition matrix of `policy`."""
        pairs = np.flatnonzero(policy)
        starts = np.searchsorted(pairs, self.offsets)
        shape = (self.states, len(policy))
        return sparse.csr_array((1.0 * policy[pairs], pairs, starts), shape) @ self.transitions

    def chain(self, policy: np.ndarray) -> Chain:
        """The Markov chain of `policy`, ready for solving."""
        if self.states > chain.SMALL or self.gamma == 1:
            return Chain(self.policy_matrix(policy), self.gamma)
        # Building sparse matrices would be most of the work in a small model.
        cells = self.state_of[self.entry_pairs] * self.states + self.transitions.indices
        step = np.bincount(cells, policy[self.entry_pairs] * self.transitions.data, self.states**2)
        return Chain(step.reshape(self.states, -1), self.gamma)


def unbounded_values(step: sparse.csr_array, chain: Chain, rewards: np.ndarray) -> np.ndarray:
    """For each state, 0 if the chain's total reward is finite, and otherwise +inf, -inf or NaN.

    It is NaN where both infinities can be reached, where the total oscillates for ever, and where
    episodes are too long to compute with.
    """
    sign = np.zeros(len(rewards))
    if rewards[chain.closed].any():
        sign[chain.closed] = _mean_reward_signs(
            step[chain.closed][:, chain.closed], rewards[chain.closed]
        )
    rises, falls = reaches(step, ~(sign <= 0)), reaches(step, ~(sign >= 0))
    unknown = chain.too_long & reaches(step, rewards != 0) if chain.too_long.any() else False
    return np.select([(rises & falls) | unknown, rises, falls], [np.nan, np.inf, -np.inf], 0.0)


def _mean_reward_signs(step: sparse.csr_array, rewards: np.ndarray) -> np.ndarray:
    """The sign of each closed class's mean reward; NaN if rewards of both signs cancel."""
    labels = classes(step)
    gains, losses = (np.bincount(labels, np.maximum(sign * rewards, 0)) for sign in (1, -1))
    if (gains * losses).any():
        # The reward of one round trip, from a class's first state back to it, has the mean's sign.
        firsts, onward = np.unique(labels, return_index=True)[1], np.ones(len(labels))
        onward[firsts] = 0
        trip = Chain(scale_rows(step.T.tocsr(), onward).T.tocsr(), 1.0)
        gains, losses = (trip.values(np.maximum(sign * rewards, 0))[firsts] for sign in (1, -1))
    cancel = np.abs(gains - losses) < 1e-9 * (gains + losses)
    return np.where(cancel, np.nan, np.sign(gains - losses))[labels]


def repeatable_pairs(mdp: MDP, allowed: np.ndarray) -> np.ndarray:
    """The `allowed` pairs that a policy of such pairs can repeat for ever (end components)."""
    pairs, reached = mdp.entry_pairs, mdp.transitions.indices
    kept = allowed & ~may_end(mdp.transitions)
    while kept.any():
        labels = classes(mdp.policy_matrix(kept))
        leaving = pairs[kept[pairs] & (labels[mdp.state_of[pairs]] != labels[reached])]
        if not len(leaving):
            break
        kept[leaving] = False
        _drop_dead_ends(mdp, kept, np.zeros(mdp.states, bool))
    return kept


def safe_pairs(mdp: MDP, goals: np.ndarray) -> np.ndarray:
    """The pairs after which some policy is sure to end, or to reach one of the states `goals`."""
    ends, kept = may_end(mdp.transitions), np.ones(len(mdp.state_of), bool)
    while True:
        can_finish = reaches(mdp.policy_matrix(kept), goals | mdp.max_by_state(ends & kept))
        risky = kept & ((mdp.transitions @ ~can_finish > 0) | ~can_finish[mdp.state_of])
        if not risky.any():
            return kept
        kept &= ~risky
        _drop_dead_ends(mdp, kept, goals)


def _drop_dead_ends(mdp: MDP, kept: np.ndarray, goals: np.ndarray) -> None:
    """Unmark the pairs that may lead to a state with no marked pair, until none is left."""
    left = np.bincount(mdp.state_of[kept], minlength=mdp.states) + goals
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


def policy_towards(mdp: MDP, allowed: np.ndarray, goal_pairs: np.ndarray) -> np.ndarray:
    """A policy of `allowed` pairs that reaches one of `goal_pairs` with positive probability.

    It takes no pair in the states where that is impossible. Among the pairs that can bring it
    closer, it takes the one that leaves it closest on average, which keeps its episodes short.
    """
    goal_pairs = goal_pairs & allowed
    distance = 1 + steps_to(mdp.policy_matrix(allowed), mdp.max_by_state(goal_pairs))
    pairs, reached = mdp.entry_pairs, mdp.transitions.indices
    closer = goal_pairs.copy()
    closer[pairs[allowed[pairs] & (distance[reached] < distance[mdp.state_of[pairs]])]] = True
    nearness = np.where(closer, -(mdp.transitions @ distance.clip(max=mdp.states)), -np.inf)
    return mdp.first_marked(closer & (nearness == mdp.max_by_state(nearness)[mdp.state_of]))


def first_defined(mdp: MDP, *policies: np.ndarray) -> np.ndarray:
    """The policy that follows, in each state, the first of `policies` that takes a pair there."""
    result = policies[0]
    for policy in policies[1:]:
        result = np.where(mdp.max_by_state(result)[mdp.state_of] > 0, result, policy)
    return result


#: The sweeps in a round of policy iteration double from the first number up to the second, which
#: long corridors need. They do not after a round that cuts the Bellman residual to `_FAST_DECAY`.
_FIRST_SWEEPS, _MOST_SWEEPS = 8, 512
_FAST_DECAY = 0.2
_MAX_ROUNDS = 500
#: Where no policy ends, the optimum at this discount stands in for the best reward per step.
_LONG_RUN_GAMMA = 1 - 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """A policy with its chain and its values, which are always finite.

    Attributes:
        mdp: What was solved.
        q, policy: By pair.
        values: By state.
        chain: The policy's Markov chain.
        unbounded_values: 0 where `values` is right. At gamma 1 it may be +inf, -inf, or NaN for a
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
    def looping_pairs(self) -> np.ndarray:
        """The policy's pairs on the loops that, at gamma 1, it never leaves."""
        return self.chain.closed[self.mdp.state_of] & (self.policy > 0)

    def policy_mean(self, by_pair: np.ndarray) -> np.ndarray:
        """The policy's mean over each state's pairs, of a vector or of each column."""
        if self.choices is not None:
            return by_pair[self.choices]
        return self.mdp.sum_by_state((by_pair.T * self.policy).T)

    @cached_property
    def choices(self) -> np.ndarray | None:
        """The pair taken in each state, if the policy is deterministic."""
        pairs = np.flatnonzero(self.policy)
        return pairs if len(pairs) == len(self.values) and (self.policy[pairs] == 1).all() else None

    def effect_on_q(self, local: np.ndarray) -> np.ndarray:
        """The change in Q if each pair's reward changes by `local` and the policy stays fixed."""
        return local + self.mdp.expected_next(self.chain.values(self.policy_mean(local)))


def optimal_solution(mdp: MDP, rewards: np.ndarray, guess: np.ndarray | None = None) -> Solution:
    """The optimal values, by policy iteration with value-iteration sweeps in between.

    The sweeps carry values along corridors, where policy iteration alone would gain only one state
    in each round. Below gamma 1, a `guess` at the state values saves rounds.

    Raises:
        Unsolvable: If the iteration does not converge in reasonable time.
    """
    if mdp.gamma == 1:
        return _undiscounted_optimum(mdp, rewards)
    values = np.zeros(mdp.states) if guess is None else guess.copy()
    chain, chain_policy, sweeps, last_residual = None, None, _FIRST_SWEEPS, np.inf
    # Each round has two turns: sweeps, and then the exact evaluation of the policy that they give.
    for turn in range(2 * _MAX_ROUNDS):
        if is_sweep_turn := turn % 2 == 0:
            mdp.sweep(rewards[:, None], values[:, None], sweeps)
        q = rewards + mdp.expected_next(values)
        policy, improved = mdp.improve(q)
        residual = np.abs(improved - values).max()
        solved = residual <= 1e-13 * np.abs(values).max()
        if not (solved or is_sweep_turn):
            continue
        if chain is None or (policy != chain_policy).any():
            chain, chain_policy = mdp.chain(policy), policy
        if solved:
            return Solution(mdp, q, policy, improved, chain, np.zeros(mdp.states))
        values += chain.values(improved - values)
        if residual > _FAST_DECAY * last_residual:
            sweeps = min(2 * sweeps, _MOST_SWEEPS)
        last_residual = residual
    raise _unsolved(mdp)


def _undiscounted_optimum(mdp: MDP, rewards: np.ndarray) -> Solution:
    """Policy iteration at gamma 1.

    It starts from a policy that ends its episodes, or stays in a *free loop*: one with no reward.
    If ties are broken towards ending, an improvement step creates a new loop only if that loop has
    a positive mean reward. The states that can reach such a loop have the value +inf, so they are
    routed to it and are no longer `active`, which means subject to improvement.
    """
    state_of, ends = mdp.state_of, may_end(mdp.transitions)
    free_loops = repeatable_pairs(mdp, rewards == 0)
    safe = safe_pairs(mdp, mdp.max_by_state(free_loops))
    policy = first_defined(
        mdp, mdp.first_marked(free_loops), policy_towards(mdp, safe, ends | free_loops)
    )
    active = mdp.max_by_state(safe)
    if not active.all():
        long_run = optimal_solution(dataclasses.replace(mdp, gamma=_LONG_RUN_GAMMA), rewards)
        policy = first_defined(mdp, policy, long_run.policy)
    gains_forever, reward_size = np.zeros(mdp.states, bool), np.abs(rewards).max()
    before = never = np.full(mdp.states, -np.inf)
    for turn in range(_MAX_ROUNDS):
        solution = policy_solution(mdp, rewards, policy)
        in_loop = solution.chain.closed | solution.chain.too_long
        if (found := in_loop & (solution.unbounded_values == np.inf) & ~gains_forever).any():
            gains_forever |= found
            loops = np.where(gains_forever[state_of], policy, 0)
            # A route that risks no losing loop is preferred, but any other will do.
            riskless = safe_pairs(mdp, gains_forever | mdp.max_by_state(free_loops)) | (loops > 0)
            choices = (riskless, np.ones_like(riskless))
            routes = (policy_towards(mdp, each, loops > 0) for each in choices)
            to_loops = first_defined(mdp, loops, *routes)
            active &= mdp.max_by_state(to_loops) == 0
            policy, before = first_defined(mdp, to_loops, policy), never
            continue
        values, scale = solution.values.copy(), np.abs(solution.values) + reward_size
        rounding = (1e-11 + 1e-15 * solution.chain.durations) * scale
        if not (values - before > rounding)[active].any():
            return solution
        before = solution.values
        allowed = np.where(safe & active[state_of] | (policy > 0), rewards, -np.inf)
        mdp.sweep(allowed[:, None], values[:, None], min(_FIRST_SWEEPS << turn, _MOST_SWEEPS))
        q = allowed + mdp.expected_next(values)
        better, best = mdp.improve(q)
        if not mdp.temperature:
            tied = q >= (best - 1e-13 * (np.abs(best) + reward_size))[state_of]
            stays = free_loops & (best <= 1e-13 * reward_size)[state_of]
            routes = (policy_towards(mdp, tied, goal) for goal in (ends, stays) if goal.any())
            better = first_defined(mdp, *routes, better)
        better = np.where(active[state_of], better, policy)
        if np.array_equal(better, policy):
            return solution
        policy = better
    raise _unsolved(mdp)


def policy_solution(mdp: MDP, rewards: np.ndarray, policy: np.ndarray) -> Solution:
    """The values of `policy`, with an entropy bonus if `mdp` has a temperature."""
    chain, by_state = mdp.chain(policy), mdp.sum_by_state(policy * rewards)
    if mdp.temperature:
        by_state += mdp.temperature * mdp.sum_by_state(entr(policy))
    values, unbounded = chain.values(by_state), np.zeros(mdp.states)
    if chain.endless.any():
        unbounded = unbounded_values(mdp.policy_matrix(policy), chain, by_state)
        if mdp.temperature:
            # A soft policy never quite closes a loop, but leaves a rewarding one ever more rarely.
            unbounded[chain.too_long & (values > 0)] = np.inf
    return Solution(mdp, rewards + mdp.expected_next(values), policy, values, chain, unbounded)


def _unsolved(mdp: MDP) -> Unsolvable:
    return Unsolvable(f"the model could not be solved at gamma {mdp.gamma}; use a smaller gamma")
