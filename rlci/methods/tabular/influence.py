"""Propagating each pair's errors to the targets that depend on it.

The *influence* of pair j on a target is the target's derivative by that pair's mean reward. For
a pair in state s it is `own_j + occupancy_s * policy_j`. Here `own` is the target's weight on the
pair itself, and `occupancy` the discounted visits to each state from the target's `state_weights`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rlci.core.compiled import compiled_sums, inlined
from rlci.core.targets import TooManyTargets
from rlci.methods.tabular.chain import Chain
from rlci.methods.tabular.graphs import entry_rows
from rlci.methods.tabular.mdp import Solution
from rlci.methods.tabular.sweeps import SparseRows

# The columns of a table of errors, in the order of `ErrorComponents`.
VARIANCE, THIRD_CUMULANT, LOW_COUNT, UNSEEN_DOWN, UNSEEN_UP, UNTRIED_DOWN, UNTRIED_UP = range(7)
STATUS_UNSEEN = 7
COLUMNS = 8


#: The most multiplications that one request for intervals may take, which is a minute or two.
MAX_WORK = 1e12
#: The multiplications to propagate one state's errors to one target; and how much slower each
#: multiplication is when the chain is solved for one target at a time.
_PROPAGATION_COST, _SINGLE_SOLVE_COST = 20, 40
#: This many targets are never refused.
_ALWAYS_ALLOWED = 100
#: For up to this many targets, or influences in all, writing out every influence is the quickest.
_MAX_DENSE_TARGETS, _MAX_DENSE_INFLUENCES = 4, 20_000
#: The most occupancies that are held at once.
_BLOCK = 4_000_000
#: The columns that add up in proportion to the size of the influence.
_SUMS = [LOW_COUNT, UNTRIED_DOWN, UNTRIED_UP]


class ErrorComponents(NamedTuple):
    """The sources of error of each pair, or of each target through the pairs' influences w on it.

    Attributes:
        variance, third_cumulant: Of the sampling error: sums weighted by w^2 and by w^3.
        low_count: The worst shift from low-count pairs and unexplored states, summed with |w|.
        unseen_down, unseen_up: The most that one unseen outcome can lower and raise the target.
            These are maxima over the pairs and not sums, because it is far less likely that several
            pairs have all missed an outcome than that one has.
        untried_down, untried_up: The most that the untried pairs can lower and raise it: sums.
        status_unseen: The larger of `unseen_down` and `unseen_up`, at `STATUS_LEVEL`. It is
            part of the half-width that `low_count` is compared with, to call a target `sparse`.
    """

    variance: np.ndarray
    third_cumulant: np.ndarray
    low_count: np.ndarray
    unseen_down: np.ndarray
    unseen_up: np.ndarray
    untried_down: np.ndarray
    untried_up: np.ndarray
    status_unseen: np.ndarray

    @classmethod
    def zeros(cls, targets: int) -> "ErrorComponents":
        """No error in so many targets."""
        return cls(*np.zeros((COLUMNS, targets)))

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


def check_size(chain: Chain, targets: int) -> None:
    """Raise `TooManyTargets` if that many would take too long."""
    if targets <= _ALWAYS_ALLOWED:
        return
    most = max(_ALWAYS_ALLOWED, int(MAX_WORK / _row_cost(chain)))
    if chain.can_invert:
        most = max(most, int((MAX_WORK - chain.columns_cost) / (_PROPAGATION_COST * chain.states)))
    if targets > most:
        kind = "observed states" if chain.can_invert else "densely connected observed states"
        raise TooManyTargets(
            f"with {chain.states:,} {kind} the plug-in method gives at most {most:,} intervals "
            f"at once, not {targets:,}"
        )


def propagate_errors(
    solution: Solution,
    own: sparse.csr_array,
    state_weights: sparse.csr_array,
    pair_errors: ErrorComponents,
    selection_terms: np.ndarray,
) -> tuple[ErrorComponents, np.ndarray, np.ndarray]:
    """Weight the errors of the pairs by their influence on each target.

    Args:
        solution: The policy and its chain.
        own: (targets, pairs), the weights on the pairs themselves.
        state_weights: (targets, states), the weights on the values of states.
        pair_errors: Each pair's own errors.
        selection_terms: (states, any number of columns), corrections for maximizing over actions,
            such as the maximization bias. They are summed like rewards along the policy's
            trajectories.

    Returns:
        The targets' errors; their sums of `selection_terms` over the states with positive
        occupancy; and the absolute value of those sums over the states with negative occupancy.
    """
    mdp, policy, targets = solution.mdp, solution.policy, own.shape[0]
    if targets <= _MAX_DENSE_TARGETS or targets * len(policy) <= _MAX_DENSE_INFLUENCES:
        occupancy = solution.chain.occupancy(state_weights)
        errors = _weighted(pair_errors, own.toarray() + occupancy[:, mdp.state_of] * policy)
        raised, lowered = (np.maximum(sign * occupancy, 0) @ selection_terms for sign in (1, -1))
        return errors, raised, lowered
    by_pair = np.column_stack(pair_errors)
    by_state = _by_state(solution, by_pair, selection_terms)

    # A sum weighted by |w| is the sum weighted by w, which one solve gives for all targets, plus
    # twice the part where w < 0. So the loop gathers only that part, which is 0 for most targets.
    totals, negative = np.zeros((targets, COLUMNS)), np.zeros((targets, len(by_state)))
    weights, scratch = SparseRows.of(own), np.zeros(len(policy))
    has_negative = np.bincount(entry_rows(state_weights), state_weights.data < 0, targets) > 0
    for rows, sources, states, visits, filled in _blocks(solution.chain, state_weights):
        column_of = np.full(mdp.states, -1)
        column_of[states] = np.arange(len(states))
        is_whole = np.array_equal(states, np.arange(mdp.states))
        block = by_state if is_whole else by_state.take(states, axis=1)
        _propagate_block(
            *sources,
            visits,
            filled,
            has_negative[rows],
            weights.starts[rows.start : rows.stop + 1],
            *weights[1:],
            mdp.state_of,
            mdp.offsets,
            column_of,
            policy,
            by_pair,
            block,
            scratch,
            np.empty(len(states)),
            totals[rows],
            totals[rows].view(np.int64),
            negative[rows],
        )
    plain = state_weights @ solution.chain.values(
        by_state[[*_SUMS, *range(COLUMNS, len(by_state))]].T
    )
    positive = np.maximum(plain[:, :3] + own @ by_pair[:, _SUMS] + negative[:, _SUMS], 0)
    totals[:, _SUMS] = positive + negative[:, [LOW_COUNT, UNTRIED_UP, UNTRIED_DOWN]]
    lowered = negative[:, COLUMNS:]
    return ErrorComponents(*totals.T), np.maximum(plain[:, 3:] + lowered, 0), lowered


def _weighted(table: ErrorComponents, influence: np.ndarray) -> ErrorComponents:
    """The targets' errors, from those of the pairs and every (target, pair) `influence`."""
    size, up, down = np.abs(influence), np.maximum(influence, 0), np.maximum(-influence, 0)
    return ErrorComponents(
        size**2 @ table.variance,
        (size**2 * influence) @ table.third_cumulant,
        size @ table.low_count,
        (up * table.unseen_down + down * table.unseen_up).max(axis=1),
        (up * table.unseen_up + down * table.unseen_down).max(axis=1),
        up @ table.untried_down + down @ table.untried_up,
        up @ table.untried_up + down @ table.untried_down,
        (size * table.status_unseen).max(axis=1),
    )


def _by_state(solution: Solution, by_pair: np.ndarray, selection_terms: np.ndarray) -> np.ndarray:
    """Each state's errors under the policy, then `selection_terms`, as (columns, states)."""
    by_state = np.empty((COLUMNS + selection_terms.shape[1], len(selection_terms)))
    by_state[COLUMNS:] = selection_terms.T
    if solution.choices is not None:
        by_state[:COLUMNS] = by_pair[solution.choices].T
        return by_state
    mdp, powers = solution.mdp, {VARIANCE: 2, THIRD_CUMULANT: 3}
    for column in range(COLUMNS):
        join = mdp.sum_by_state if column in (*powers, *_SUMS) else mdp.max_by_state
        by_state[column] = join(by_pair[:, column] * solution.policy ** powers.get(column, 1))
    return by_state


def _row_cost(chain: Chain) -> float:
    """The multiplications for one target whose occupancy is solved for by itself."""
    return _SINGLE_SOLVE_COST * chain.solve_cost + _PROPAGATION_COST * chain.states


def _blocks(
    chain: Chain, state_weights: sparse.csr_array
) -> Iterator[tuple[slice, SparseRows, np.ndarray, np.ndarray, np.ndarray]]:
    """The occupancies in blocks of bounded size.

    Many targets share the columns of the chain's inverse, whereas a few are solved for directly.

    Yields:
        `(targets, sources, states, visits, filled)`, where `sources @ visits` is the occupancy of
        `states` by `targets`, and `filled` marks the rows of `visits` that are not zero.
    """
    targets = state_weights.shape[0]
    if chain.can_invert and targets * _row_cost(chain) > chain.columns_cost:
        sources = SparseRows.of(state_weights)
        for block in chain.columns():
            yield slice(0, targets), sources, *block
        return
    size = max(1, _BLOCK // chain.states)
    for first in range(0, targets, size):
        visits = np.ascontiguousarray(chain.occupancy(state_weights[first : first + size]))
        count, states = len(visits), np.arange(chain.states)
        sources = SparseRows(np.arange(count + 1), np.arange(count), np.ones(count))
        yield slice(first, first + count), sources, states, visits, np.ones(count, bool)


@compiled_sums
def _propagate_block(
    source_indptr: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    visits: np.ndarray,
    filled: np.ndarray,
    has_negative: np.ndarray,
    own_indptr: np.ndarray,
    own_pairs: np.ndarray,
    own_weights: np.ndarray,
    state_of: np.ndarray,
    offsets: np.ndarray,
    column_of: np.ndarray,
    policy: np.ndarray,
    by_pair: np.ndarray,
    by_state: np.ndarray,
    own: np.ndarray,
    occupancy: np.ndarray,
    totals: np.ndarray,
    bits: np.ndarray,
    negative: np.ndarray,
) -> None:
    """Add the errors of one block of states to each target's `totals` and `negative`.

    Args:
        source_indptr, sources, weights, visits, filled: A block from `_blocks`, with its `sources`
            spelled out as CSR arrays.
        has_negative: Which targets have a negative weight on some state.
        own_indptr, own_pairs, own_weights: The targets' weights on pairs, as CSR arrays.
        state_of, offsets, policy: As in `MDP` and `Solution`.
        column_of: Each state's column in this block, or -1.
        by_pair, by_state: The errors of all pairs, and `_by_state` for the states of this block.
        own, occupancy: Working memory for one target's weights by pair, which must start at zero,
            and for its occupancy of this block's states.
        totals: (targets, `COLUMNS`), which gathers the cumulants and the maxima.
        bits: The memory of `totals` as integers, for `_max_bits`.
        negative: Gathers the sums over the pairs and states of negative influence.
    """
    width = len(occupancy)
    for target in range(len(totals)):
        touched = False
        for entry in range(source_indptr[target], source_indptr[target + 1]):
            touched |= filled[sources[entry]]
        for entry in range(own_indptr[target], own_indptr[target + 1]):
            if column_of[state_of[own_pairs[entry]]] >= 0:
                own[own_pairs[entry]] += own_weights[entry]
                touched = True
        if not touched:
            continue
        for state in range(width):
            occupancy[state] = 0.0
        for entry in range(source_indptr[target], source_indptr[target + 1]):
            source, weight = sources[entry], weights[entry]
            for state in range(width if filled[source] else 0):
                occupancy[state] += weight * visits[source, state]
        for column in range(COLUMNS, len(by_state) if has_negative[target] else 0):
            total = 0.0
            for state in range(width):
                total += (abs(occupancy[state]) - occupancy[state]) * by_state[column, state]
            negative[target, column] += total / 2

        # States with one of the target's own pairs are taken pair by pair, and others as a whole.
        variance = third = 0.0
        down, up = bits[target, UNSEEN_DOWN], bits[target, UNSEEN_UP]
        status_unseen = bits[target, STATUS_UNSEEN]
        for entry in range(own_indptr[target], own_indptr[target + 1]):
            if own[own_pairs[entry]] == 0.0:
                continue
            state = state_of[own_pairs[entry]]
            for pair in range(offsets[state], offsets[state + 1]):
                w = own[pair] + occupancy[column_of[state]] * policy[pair]
                own[pair] = 0.0
                variance += w * w * by_pair[pair, VARIANCE]
                third += w * w * w * by_pair[pair, THIRD_CUMULANT]
                below, above = w * by_pair[pair, UNSEEN_DOWN], w * by_pair[pair, UNSEEN_UP]
                down, up = _max_bits(down, below, -above), _max_bits(up, above, -below)
                status_unseen = _max_bits(status_unseen, abs(w) * by_pair[pair, STATUS_UNSEEN], 0.0)
                for column in range(COLUMNS if w < 0 else 0):
                    negative[target, column] -= w * by_pair[pair, column]
            occupancy[column_of[state]] = 0.0
        for state in range(width):
            w = occupancy[state]
            variance += w * w * by_state[VARIANCE, state]
            third += w * w * w * by_state[THIRD_CUMULANT, state]
            below, above = w * by_state[UNSEEN_DOWN, state], w * by_state[UNSEEN_UP, state]
            down, up = _max_bits(down, below, -above), _max_bits(up, above, -below)
            status_unseen = _max_bits(status_unseen, abs(w) * by_state[STATUS_UNSEEN, state], 0.0)
        for column in range(LOW_COUNT, COLUMNS if has_negative[target] else 0):
            if column == LOW_COUNT or UNTRIED_DOWN <= column <= UNTRIED_UP:
                total = 0.0
                for state in range(width):
                    total += (abs(occupancy[state]) - occupancy[state]) * by_state[column, state]
                negative[target, column] += total / 2
        totals[target, VARIANCE] += variance
        totals[target, THIRD_CUMULANT] += third
        bits[target, UNSEEN_DOWN], bits[target, UNSEEN_UP] = down, up
        bits[target, STATUS_UNSEEN] = status_unseen


@inlined
def _max_bits(bits: np.int64, first: float, second: float) -> np.int64:
    """The bits of the largest of `first`, `second` and the non-negative float that has `bits`.

    Such floats are ordered like their bits, and LLVM vectorizes a maximum only over integers.
    """
    other = np.float64(first if first > second else second).view(np.int64)
    return other if other > bits else bits
