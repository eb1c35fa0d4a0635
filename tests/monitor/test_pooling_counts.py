import itertools

import numpy as np

import rlci
from rlci.core.archive import save
from rlci.core.data import Masks, Starts, Transitions
from rlci.methods.tabular.counts import TransitionCounts
from rlci.methods.tabular.evidence import ModelEvidence


def evidence_of(states, actions, next_states, rewards, elapsed, width):
    evidence = ModelEvidence(TransitionCounts(width))
    evidence.add(Transitions(states * width + actions, next_states, rewards, elapsed), 0)
    return evidence


def central_moments(counts):
    keys, rows = counts.seen()
    count, first, total, squares, cubes, lowest, highest = rows[np.lexsort(keys.T)].T
    shift = total / count
    third = cubes - 3 * shift * squares + 2 * count * shift**3
    return np.array([count, first + shift, squares - count * shift**2, third, lowest, highest])


def test_pooled_counts_are_those_of_one_pass_in_any_order():
    random = np.random.default_rng(0)
    states, actions, next_states, elapsed = random.integers([0, 0, -1, 0], 4, (3_000, 4)).T
    actions[:1_000] %= 2
    data = np.array([states, actions, next_states])
    rewards = 1e6 + random.exponential(size=3_000)
    whole = evidence_of(*data, rewards, elapsed, 4)
    parts = [
        evidence_of(*data[:, cut], rewards[cut], elapsed[cut], width)
        for cut, width in ((slice(1_000), 2), (slice(1_000, 1_010), 4), (slice(1_010, None), 4))
    ]
    results = [first.pooled(rest) for first, *rest in itertools.permutations(parts)]
    for result in results:
        np.testing.assert_array_equal(result.counts.rows, results[0].counts.rows)
        np.testing.assert_array_equal(result.starts.counts, np.bincount(states[elapsed == 0]))
    for each in (whole, results[0]):
        each.add(Transitions(np.array([5, 90]), np.array([1, 2]), np.full(2, 1e6)), 0)
    np.testing.assert_allclose(
        central_moments(results[0].counts), central_moments(whole.counts), rtol=1e-9, atol=1e-7
    )


def test_starts_and_masks_are_renumbered_saved_and_kept_by_snapshots(tmp_path):
    evidence = ModelEvidence(TransitionCounts(2))
    assert evidence.renumbered(np.arange(2), np.arange(2)).pooled([evidence]).counts.size == 0
    evidence.add(Starts(np.array([0, 1]), np.array([3, 0])), 0)
    evidence.add(Masks(np.array([0, 1]), np.array([[True, False], [False, True]])), 0)
    before = evidence.snapshot()
    evidence.add(Starts(np.array([1, 0]), np.array([2, 1])), 0)
    evidence.add(Masks(np.array([1]), np.array([[True, False]])), 0)
    assert before.starts.counts.tolist() == [3] and not before.masks.varied.any()

    save(evidence.renumbered(np.array([7, 2]), np.array([2, 0])), tmp_path / "counts.rlci")
    moved = rlci.load(tmp_path / "counts.rlci")
    assert (moved.starts.states.tolist(), moved.starts.counts.tolist()) == ([2, 7], [2, 4])
    assert np.unpackbits(moved.masks.bits, axis=1, count=3).tolist() == [[1, 0, 1], [0, 0, 1]]
    assert moved.masks.varied.tolist() == [True, False]
