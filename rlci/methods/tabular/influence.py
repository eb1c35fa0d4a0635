"""Propagating each pair's sampling error to the targets that depend on it.

A target's influence on the pair j of state s is `own_j + occupancy_s policy_j`, where `occupancy`
holds the discounted visits to each state after the target's `starts`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.compiled import compiled_sums, inlined
from rlci.core.targets import TooManyTargets
from rlci.methods.tabular.graphs import link_rows
from rlci.methods.tabular.mdp import Solution
from rlci.methods.tabular.sweeps import SparseRows

# Columns of the per-pair doubt. Each "_DOWN" is followed by its "_UP".
VARIANCE, THIRD_CUMULANT, LOW_COUNT, UNSEEN_DOWN, UNSEEN_UP, UNTRIED_DOWN, UNTRIED_UP = range(7)
REFERENCE_UNSEEN = 7
COLUMNS = 8


@compiled_sums
def carry_block(
    starts: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    visits: np.ndarray,
    filled: np.ndarray,
    signed: np.ndarray,
    own_starts: np.ndarray,
    own_pairs: np.ndarray,
    own_weights: np.ndarray,
    state_of: np.ndarray,
    offsets: np.ndarray,
    place: np.ndarray,
    policy: np.ndarray,
    by_pair: np.ndarray,
    by_state: np.ndarray,
    own: np.ndarray,
    occupancy: np.ndarray,
    totals: np.ndarray,
    bits: np.ndarray,
    negative: np.ndarray,
) -> None:
    """Add the doubt of the states that have a `place` in this block."""
    width = len(occupancy)
    for target in range(len(totals)):
        touched = False
        for link in range(starts[target], starts[target + 1]):
            touched |= filled[sources[link]]
        for link in range(own_starts[target], own_starts[target + 1]):
            if place[state_of[own_pairs[link]]] >= 0:
                own[own_pairs[link]] += own_weights[link]
                touched = True
        if not touched:
            continue
        for state in range(width):
            occupancy[state] = 0.0
        for link in range(starts[target], starts[target + 1]):
            source, weight = sources[link], weights[link]
            for state in range(width if filled[source] else 0):
                occupancy[state] += weight * visits[source, state]
        for column in range(COLUMNS, len(by_state) if signed[target] else 0):
            total = 0.0
            for state in range(width):
                total += (abs(occupancy[state]) - occupancy[state]) * by_state[column, state]
            negative[target, column] += total / 2

        # The states of the target's own pairs are taken pair by pair, and the rest as wholes.
        variance = third = 0.0
        down, up, reference = (
            bits[target, UNSEEN_DOWN],
            bits[target, UNSEEN_UP],
            bits[target, REFERENCE_UNSEEN],
        )
        for link in range(own_starts[target], own_starts[target + 1]):
            if own[own_pairs[link]] == 0.0:
                continue
            state = state_of[own_pairs[link]]
            for pair in range(offsets[state], offsets[state + 1]):
                x = own[pair] + occupancy[place[state]] * policy[pair]
                own[pair] = 0.0
                variance += x * x * by_pair[pair, VARIANCE]
                third += x * x * x * by_pair[pair, THIRD_CUMULANT]
                below, above = x * by_pair[pair, UNSEEN_DOWN], x * by_pair[pair, UNSEEN_UP]
                down, up = _raised(down, below, -above), _raised(up, above, -below)
                reference = _raised(reference, abs(x) * by_pair[pair, REFERENCE_UNSEEN], 0.0)
                for column in range(COLUMNS if x < 0 else 0):
                    negative[target, column] -= x * by_pair[pair, column]
            occupancy[place[state]] = 0.0
        for state in range(width):
            x = occupancy[state]
            variance += x * x * by_state[VARIANCE, state]
            third += x * x * x * by_state[THIRD_CUMULANT, state]
            below, above = x * by_state[UNSEEN_DOWN, state], x * by_state[UNSEEN_UP, state]
            down, up = _raised(down, below, -above), _raised(up, above, -below)
            reference = _raised(reference, abs(x) * by_state[REFERENCE_UNSEEN, state], 0.0)
        for column in range(LOW_COUNT, COLUMNS if signed[target] else 0):
            if column == LOW_COUNT or UNTRIED_DOWN <= column <= UNTRIED_UP:
                total = 0.0
                for state in range(width):
                    total += (abs(occupancy[state]) - occupancy[state]) * by_state[column, state]
                negative[target, column] += total / 2
        totals[target, VARIANCE] += variance
        totals[target, THIRD_CUMULANT] += third
        bits[target, UNSEEN_DOWN], bits[target, UNSEEN_UP] = down, up
        bits[target, REFERENCE_UNSEEN] = reference


@inlined
def _raised(bits: np.int64, first: float, second: float) -> np.int64:
    """The bits of the largest of three numbers, given those of one that is not negative.

    Such numbers are ordered as their bits are, and only a maximum of integers is vectorized.
    """
    other = np.float64(first if first > second else second).view(np.int64)
    return other if other > bits else bits


__all__ = [
    "COLUMNS",
    "REFERENCE_UNSEEN",
    "LOW_COUNT",
    "THIRD_CUMULANT",
    "UNSEEN_DOWN",
    "UNSEEN_UP",
    "UNTRIED_DOWN",
    "UNTRIED_UP",
    "VARIANCE",
    "ErrorComponents",
    "propagate_errors",
    "check_size",
]

#: The multiplications that one read may take: a minute or two.
MAX_WORK = 1e12
#: What carrying one state's doubt to one target costs, and how much slower than that an iterative
#: or a lone solve is, for each of its multiplications.
_CARRY_COST, _LONE_SOLVE_COST = 20, 40
#: This many targets are never refused.
_FEW_TARGETS = 100
#: Up to this many influences, writing them all out is as quick, and compiles nothing.
_TINY = 20_000
_BLOCK = 4_000_000
_SUMS = [LOW_COUNT, UNTRIED_DOWN, UNTRIED_UP]


class ErrorComponents(NamedTuple):
    """The columns of doubt for each target: sums, but a maximum for the unseen outcomes."""

    variance: np.ndarray
    third_cumulant: np.ndarray
    low_count: np.ndarray
    unseen_down: np.ndarray
    unseen_up: np.ndarray
    untried_down: np.ndarray
    untried_up: np.ndarray
    reference_unseen: np.ndarray

    def plus(self, other: "ErrorComponents") -> "ErrorComponents":
        """The components of a sum. `other` may hold a covariance, as a negative variance."""
        total = ErrorComponents(*np.add(self, other))
        return total._replace(variance=np.maximum(total.variance, 0))

    def negated(self) -> "ErrorComponents":
        """The components of minus the target."""
        return self._replace(
            third_cumulant=-self.third_cumulant,
            unseen_down=self.unseen_up,
            unseen_up=self.unseen_down,
            untried_down=self.untried_up,
            untried_up=self.untried_down,
        )


def check_size(solution: Solution, targets: int) -> None:
    """Raise `TooManyTargets` if that many would take too long."""
    chain = solution.chain
    most = max(_FEW_TARGETS, int(MAX_WORK / _row_cost(solution)))
    if chain.has_columns:
        most = max(most, int((MAX_WORK - chain.columns_cost) / (_CARRY_COST * chain.states)))
    if targets > most:
        kind = "observed states" if chain.has_columns else "observed states that mix this well"
        raise TooManyTargets(
            f"with {chain.states:,} {kind} the plug-in method gives at most {most:,} intervals "
            f"at once, not {targets:,}"
        )


def propagate_errors(
    solution: Solution,
    own: sparse.csr_array,
    starts: sparse.csr_array,
    pair_errors: np.ndarray,
    state_gains: np.ndarray,
) -> tuple[ErrorComponents, np.ndarray, np.ndarray]:
    """Each target's doubt, and its sums of `state_gains` under positive and negative occupancy.

    Args:
        solution: The policy and its chain.
        own: (targets, pairs), the weights on the pairs themselves.
        starts: (targets, states), the weights on the values of states.
        pair_errors: (pairs, `COLUMNS`).
        state_gains: (states, any number of columns).
    """
    check_size(solution, targets := own.shape[0])
    mdp, policy = solution.mdp, solution.policy
    if targets * len(policy) <= _TINY:
        return _carry_densely(solution, own, starts, pair_errors, state_gains)
    by_state = _by_state(solution, pair_errors, state_gains)

    # A sum weighted by |influence| is the plain sum, which one solve gives for all targets, plus
    # the part under negative influence. So the loop leaves most targets' sums alone.
    totals, negative = np.zeros((targets, COLUMNS)), np.zeros((targets, len(by_state)))
    weights, scratch = SparseRows.of(own), np.zeros(len(policy))
    signed = np.bincount(link_rows(starts), starts.data < 0, targets) > 0
    for rows, links, states, visits, filled in _blocks(solution, starts):
        place = np.full(mdp.states, -1)
        place[states] = np.arange(len(states))
        is_whole = np.array_equal(states, np.arange(mdp.states))
        block = by_state if is_whole else by_state.take(states, axis=1)
        carry_block(
            *links,
            visits,
            filled,
            signed[rows],
            weights.starts[rows.start : rows.stop + 1],
            *weights[1:],
            mdp.state_of,
            mdp.offsets,
            place,
            policy,
            pair_errors,
            block,
            scratch,
            np.empty(len(states)),
            totals[rows],
            totals[rows].view(np.int64),
            negative[rows],
        )
    plain = starts @ solution.chain.values(by_state[[*_SUMS, *range(COLUMNS, len(by_state))]].T)
    positive = np.maximum(plain[:, :3] + own @ pair_errors[:, _SUMS] + negative[:, _SUMS], 0)
    totals[:, _SUMS] = positive + negative[:, [LOW_COUNT, UNTRIED_UP, UNTRIED_DOWN]]
    lost = negative[:, COLUMNS:]
    return ErrorComponents(*totals.T), np.maximum(plain[:, 3:] + lost, 0), lost


def _carry_densely(
    solution: Solution,
    own: sparse.csr_array,
    starts: sparse.csr_array,
    pair_errors: np.ndarray,
    state_gains: np.ndarray,
) -> tuple[ErrorComponents, np.ndarray, np.ndarray]:
    occupancy, table = solution.chain.occupancy(starts), ErrorComponents(*pair_errors.T)
    influence = own.toarray() + occupancy[:, solution.mdp.state_of] * solution.policy
    size, up, down = np.abs(influence), np.maximum(influence, 0), np.maximum(-influence, 0)
    doubt = ErrorComponents(
        size**2 @ table.variance,
        (size**2 * influence) @ table.third_cumulant,
        size @ table.low_count,
        (up * table.unseen_down + down * table.unseen_up).max(axis=1),
        (up * table.unseen_up + down * table.unseen_down).max(axis=1),
        up @ table.untried_down + down @ table.untried_up,
        up @ table.untried_up + down @ table.untried_down,
        (size * table.reference_unseen).max(axis=1),
    )
    return doubt, np.maximum(occupancy, 0) @ state_gains, np.maximum(-occupancy, 0) @ state_gains


def _by_state(solution: Solution, pair_errors: np.ndarray, state_gains: np.ndarray) -> np.ndarray:
    """The doubt of each state's action under the policy, and its gains, as (columns, states)."""
    by_state = np.empty((COLUMNS + state_gains.shape[1], len(state_gains)))
    by_state[COLUMNS:] = state_gains.T
    if solution.choices is not None:
        by_state[:COLUMNS] = pair_errors[solution.choices].T
        return by_state
    mdp, powers = solution.mdp, {VARIANCE: 2, THIRD_CUMULANT: 3}
    for column in range(COLUMNS):
        join = mdp.sum_by_state if column in (*powers, *_SUMS) else mdp.max_by_state
        by_state[column] = join(pair_errors[:, column] * solution.policy ** powers.get(column, 1))
    return by_state


def _row_cost(solution: Solution) -> float:
    return _LONE_SOLVE_COST * solution.chain.solve_cost + _CARRY_COST * solution.chain.states


def _blocks(
    solution: Solution, starts: sparse.csr_array
) -> Iterator[tuple[slice, SparseRows, np.ndarray, np.ndarray, np.ndarray]]:
    """Some targets, and their occupancy of some states as `links @ visits`.

    Many targets share the columns of the chain's inverse; a few are solved for one by one.
    """
    chain, targets = solution.chain, starts.shape[0]
    if chain.has_columns and targets * _row_cost(solution) > chain.columns_cost:
        links = SparseRows.of(starts)
        for block in chain.columns():
            yield slice(0, targets), links, *block
        return
    size = max(1, _BLOCK // chain.states)
    for first in range(0, targets, size):
        visits = np.ascontiguousarray(chain.occupancy(starts[first : first + size]))
        count = len(visits)
        links = SparseRows(np.arange(count + 1), np.arange(count), np.ones(count))
        yield (
            slice(first, first + count),
            links,
            np.arange(chain.states),
            visits,
            np.ones(count, bool),
        )
