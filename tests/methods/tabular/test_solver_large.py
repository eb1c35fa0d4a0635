"""Each way of solving a chain and of propagating errors, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from rlci.core.data import TERMINAL
from rlci.core.options import Problem
from rlci.methods.tabular import chain, influence
from rlci.methods.tabular.bounds import Confidence
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.intervals import PlugIn
from rlci.methods.tabular.mdp import MDP, optimal_solution
from rlci.methods.tabular.selection import SelectionEffect
from rlci.methods.tabular.sparse_lu import exact_factors

from support import assert_same


@pytest.fixture(params=["tiny", "dense", "series", "sparse", "iterative", "rows"])
def algebra(request, monkeypatch):
    monkeypatch.setattr(influence, "_MAX_DENSE_TARGETS", np.inf if request.param == "tiny" else 0)
    monkeypatch.setattr(influence, "_MAX_DENSE_INFLUENCES", 0)
    monkeypatch.setattr(chain, "_SERIES_DECAY", 0.99 if request.param == "series" else 0)
    if request.param not in ("tiny", "dense"):
        monkeypatch.setattr(chain, "SMALL", 0)
        monkeypatch.setattr(chain, "_BLOCK_COLUMNS", 16)
    if request.param in ("iterative", "rows"):
        monkeypatch.setattr(chain, "exact_factors", lambda step: None)
    if request.param == "rows":
        monkeypatch.setattr(chain, "MAX_DENSE_STATES", 0)


def ragged_solution(gamma, temperature, states=60):
    """Several classes that lead into each other, with one to three actions a state."""
    generator = np.random.default_rng(1)
    offsets = np.append(0, np.cumsum(generator.integers(1, 4, states)))
    state = np.repeat(np.arange(states), np.diff(offsets))
    reached = (state[:, None] // 15 * 15 + generator.integers(17, size=(len(state), 3))).ravel()
    chances = generator.dirichlet([1, 1, 1, 0.3], len(state))[:, :3].ravel()
    where = np.repeat(np.arange(len(state)), 3), reached.clip(max=states - 1)
    transitions = sparse.csr_array((chances, where), shape=(len(state), states))
    mdp = MDP(transitions, offsets, gamma, temperature)
    return optimal_solution(mdp, generator.normal(-1, 0.3, len(state)))


@pytest.mark.parametrize(("gamma", "temperature"), [(0.95, 0.0), (0.95, 0.3), (1.0, 0.0)])
def test_errors_are_propagated_as_their_definition_says(algebra, gamma, temperature):
    solution, generator = ragged_solution(gamma, temperature), np.random.default_rng(2)
    mdp, pairs = solution.mdp, len(solution.q)
    signed = generator.normal(size=(40, pairs)) * (generator.random((40, pairs)) < 0.05)
    own = np.vstack([np.eye(pairs), np.diff(np.eye(pairs), axis=0), signed])
    starts = gamma * own @ mdp.transitions.toarray()
    own, starts = np.vstack([own, np.zeros((60, pairs))]), np.vstack([starts, np.eye(60)])
    errors, gains = generator.random((pairs, influence.COLUMNS)), generator.random((60, 3))
    errors[:, influence.THIRD_CUMULANT] -= 0.5

    visits = starts @ np.linalg.inv(
        np.eye(60) - gamma * mdp.policy_matrix(solution.policy).toarray()
    )
    w = own + visits[:, mdp.state_of] * solution.policy
    up, down, table = np.maximum(w, 0), np.maximum(-w, 0), influence.ErrorComponents(*errors.T)
    expected = influence.ErrorComponents(
        w**2 @ table.variance,
        w**3 @ table.third_cumulant,
        np.abs(w) @ table.low_count,
        (up * table.unseen_down + down * table.unseen_up).max(axis=1),
        (up * table.unseen_up + down * table.unseen_down).max(axis=1),
        up @ table.untried_down + down @ table.untried_up,
        up @ table.untried_up + down @ table.untried_down,
        (np.abs(w) * table.status_unseen).max(axis=1),
    )
    for rows in (slice(None), slice(pairs, pairs + 1)):
        matrices = sparse.csr_array(own[rows]), sparse.csr_array(starts[rows])
        found, gained, lost = influence.propagate_errors(solution, *matrices, table, gains)
        np.testing.assert_allclose(found, np.array(expected)[:, rows], atol=1e-8)
        np.testing.assert_allclose(gained, np.maximum(visits[rows], 0) @ gains, atol=1e-8)
        np.testing.assert_allclose(lost, np.maximum(-visits[rows], 0) @ gains, atol=1e-8)


@pytest.mark.parametrize(("gamma", "temperature"), [(0.95, 0.0), (0.95, 0.05), (1.0, 0.0)])
def test_the_allowance_for_choice_does_not_depend_on_the_algebra(monkeypatch, gamma, temperature):
    def allowances():
        solution = ragged_solution(gamma, temperature)
        ones = np.ones(len(solution.q))
        selection = SelectionEffect(solution, 0.01 * ones, 100 * ones, 5.0, third_cumulant=0 * ones)
        unseen, low_count = np.random.default_rng(0).random((2, len(ones)))
        return np.column_stack(
            [selection.bias, selection.upsides(2, unseen, 0 * ones, low_count, 5 * ones)]
        )

    dense = allowances()
    assert dense.any(axis=0).all()
    monkeypatch.setattr(chain, "SMALL", 0)
    monkeypatch.setattr(chain, "_SERIES_DECAY", 0)
    np.testing.assert_allclose(allowances(), dense, atol=1e-6)


def counted(actions, states, next_state, visits=25):
    generator, counts = np.random.default_rng(0), TransitionCounts(actions)
    pairs = np.repeat(np.arange(states * actions), visits)
    reached = next_state(*np.divmod(pairs, actions), generator)
    counts.add(pairs, reached, generator.normal(-1.0, 0.1, len(pairs)))
    return counts, sparse.eye_array(states * actions, format="csr")


def slippery_grid(state, action, generator, side=29):
    way = (action + generator.choice([-1, 0, 0, 0, 1], len(state))) % 4
    moves = np.array([[0, 1, 0, -1], [-1, 0, 1, 0]])[:, way]
    row, column = (np.divmod(state, side) + moves).clip(0, side - 1)
    return np.where(state == side**2 - 1, TERMINAL, row * side + column)


@pytest.mark.slow
@pytest.mark.parametrize("gamma", [0.99, 1.0])
def test_a_grids_table_is_the_same_by_sparse_and_by_dense_factors(monkeypatch, gamma):
    counts, whole = counted(4, 29**2, slippery_grid)
    assert chain.SMALL < 29**2
    found = PlugIn(counts, Problem(gamma)).interval(whole, Confidence(0.95))
    monkeypatch.setattr(chain, "SMALL", 1_000)
    assert_same(found, PlugIn(counts, Problem(gamma)).interval(whole, Confidence(0.95)), rtol=1e-6)


def test_a_whole_ring_of_6000_states():
    counts, whole = counted(1, 6_000, lambda state, *_: (state + 1) % 6_000, visits=200)
    result = PlugIn(counts, Problem(0.999)).interval(whole, Confidence(0.999))
    error = 0.1 / np.sqrt(200 * (1 - 0.999**2))
    assert result.covers(-1_000).all() and (result.status == "ok").all()
    np.testing.assert_allclose(result.half_width, 3.29 * error, rtol=0.05)


@pytest.mark.slow
def test_a_well_mixed_model_serves_targets_and_refuses_the_whole_table():
    counts, whole = counted(
        2, 5_500, lambda s, _, generator: generator.integers(5_500, size=len(s))
    )
    plug_in = PlugIn(counts, Problem(0.999))
    with pytest.raises(ValueError, match=r"densely connected.*`targets`"):
        plug_in.interval(whole, Confidence(0.95))
    result = plug_in.interval(whole[:3], Confidence(0.95))
    assert result.covers(-1_000).all() and (result.half_width < 10).all()


@pytest.mark.parametrize("gamma", [0.9999, 1.0])
def test_news_travels_a_long_corridor_whose_states_are_in_no_order(gamma):
    size = 3_000
    place = np.random.default_rng(0).permutation(size)
    back, ahead = np.maximum(np.arange(size) - 1, 0), np.arange(1, size)
    where = np.append(2 * place, 2 * place[:-1] + 1), place[np.append(back, ahead)]
    transitions = sparse.csr_array((np.ones(2 * size - 1), where), shape=(2 * size, size))
    rewards = 1.0 * (np.arange(2 * size) == 2 * place[-1] + 1)
    values = optimal_solution(MDP(transitions, 2 * np.arange(size + 1), gamma), rewards).values
    np.testing.assert_allclose(values[place[::-1]], gamma ** np.arange(size), rtol=1e-9)


def test_a_lack_of_memory_for_factors_falls_back_on_iteration(monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails")

    monkeypatch.setattr("scipy.sparse.linalg.splu", refuse)
    ring = sparse.csr_array(np.roll(np.eye(1_000), 1, axis=1))
    values = chain.Chain(ring, 0.999).values(np.eye(1_000)[-1])
    np.testing.assert_allclose(values[::-1], 0.999 ** np.arange(1_000) / (1 - 0.999**1_000))


def mixing_then_corridor(size, length):
    """A well-mixed part, one of whose states leads into a corridor that drifts towards the end."""
    generator, states = np.random.default_rng(0), np.repeat(np.arange(size), 4)
    along = states + np.tile([1, 1, 1, -1], size)
    reached = np.where(
        states < size - length, generator.integers(size - length + 1, size=4 * size), along
    )
    return sparse.csr_array((np.full(4 * size, 0.25), (states, reached)))[:, :size]


@pytest.mark.parametrize("gamma", [0.9999, 1.0])
def test_iteration_copes_with_a_slow_corridor_in_a_well_mixed_chain(gamma):
    step, rewards = mixing_then_corridor(2_000, 600), np.cos(np.arange(2_000))
    iterated, dense = chain.Chain(step, gamma), chain.Chain(step.toarray(), gamma)
    assert exact_factors(step) is None
    np.testing.assert_allclose(iterated.values(rewards), dense.values(rewards), atol=1e-7)
    start = sparse.eye_array(2_000, format="csr")[:1]
    np.testing.assert_allclose(iterated.occupancy(start), dense.occupancy(start), atol=1e-7)


@pytest.mark.parametrize("gamma", [0.9, 0.9999])
def test_a_well_mixed_chain_needs_only_its_power_series(monkeypatch, gamma):
    step, rewards = mixing_then_corridor(1_000, 1), np.cos(np.arange(2_000)).reshape(-1, 2) + 1
    dense = chain.Chain(step.toarray(), gamma).values(rewards)
    monkeypatch.setattr(chain, "exact_factors", None)
    np.testing.assert_allclose(chain.Chain(step, gamma).values(rewards), dense, rtol=1e-9)
    np.testing.assert_allclose(chain.Chain(step, gamma).rough_values(rewards), dense, rtol=1e-2)


def test_iteration_gives_up_with_a_remedy(monkeypatch):
    monkeypatch.setattr(chain, "_MAX_ITERATION_WORK", -1)
    with pytest.raises(ValueError, match="smaller gamma"):
        chain.Chain(mixing_then_corridor(2_000, 600), 0.9999).values(np.ones(2_000))
