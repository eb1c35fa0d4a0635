"""A path whose step size fell too fast is flagged, and one within the theory is not."""

import numpy as np
import pytest

import rlci
from rlci.methods.path.chunks import Changes

STEPS, RUNS = 4_000, 200
TIME = np.arange(STEPS) / STEPS
FREEZING = {
    "exponential": 0.1 * 1e-5**TIME,
    "stepwise": 0.1 * 0.1 ** (TIME // 0.34),
    "cosine": 0.05 * (1 + np.cos(np.pi * TIME)),
}


def descend(rates, runs=RUNS):
    """Stochastic gradient descent on the mean of standard normal values."""
    path = np.random.default_rng(0).standard_normal((len(rates), runs))
    for t in range(1, len(rates)):
        path[t] = path[t - 1] + rates[t] * (path[t] - path[t - 1])
    return path


def tracked(path, warmup="auto", method="P5", is_checked=True):
    tracker = rlci.Tracker(method, path.shape[1:], warmup)
    if not is_checked:
        tracker.skip_freezing_check()
    tracker.update_many(path)
    return tracker


@pytest.mark.parametrize("schedule", FREEZING)
@pytest.mark.parametrize(("method", "warmup"), [("P5", "auto"), ("P5", 800), ("L2", 0)])
def test_frozen_paths_are_flagged_with_the_remedy(schedule, method, warmup):
    path = descend(FREEZING[schedule])
    result = tracked(path, warmup, method).interval()
    assert (result.status == "unsettled").all()
    assert "learning rate fall slowly" in result.advice["unsettled"]
    assert (tracked(path, warmup, method, is_checked=False).interval().status == "ok").any()


@pytest.mark.parametrize("exponent", [0, 0.55, 0.8, 0.99])
@pytest.mark.parametrize("warmup", [0, 800, "auto"])
def test_steps_that_the_theory_allows_are_never_called_frozen(exponent, warmup):
    rates = np.minimum(1, 0.02 * (TIME + 1 / STEPS) ** -exponent)
    tracker = tracked(descend(rates), warmup)
    assert not tracker.read().frozen.any()
    assert tracker.interval().notes == ()


def test_a_few_large_jumps_are_no_freezing():
    path = np.random.default_rng(1).standard_normal(STEPS)
    path[[1_000, 1_200]] = 1e5
    assert not tracked(path).read().frozen.any()


@pytest.mark.parametrize("entries", [1, 3, 40])
def test_increments_equal_those_of_the_whole_path_in_either_form(entries):
    steps = 20_000
    path = np.random.default_rng(2).standard_normal((steps // 4, entries)).repeat(4, axis=0)
    time, entry = (each.astype(np.uint32) for each in np.nonzero(np.diff(path, axis=0)))
    changes = Changes(path[0], steps, time + 1, entry, path[time + 1, entry])
    from_changes = rlci.Tracker(shape=entries)
    from_changes.add_chunk(changes)
    increments = np.abs(np.diff(path, axis=0, prepend=path[:1]))
    for tracker in (tracked(path, 0), from_changes):
        tracker._windows.absorb(tracker._unabsorbed())
        blocks = tracker._windows.blocks
        expected = np.add.reduceat(increments, np.arange(0, steps, blocks.block_length))
        np.testing.assert_allclose(blocks.increments[: len(expected)], expected)


def test_a_combination_with_a_frozen_entry_is_flagged():
    frozen, moving = descend(FREEZING["cosine"], 1), descend(np.ones(STEPS), 1)
    reading = tracked(np.hstack([frozen, moving])).read()
    combined = reading.combine(np.array([[1.0, 1.0], [0.0, 2.0]]))
    assert combined.status.tolist() == ["unsettled", "ok"]
    assert reading.select(np.array([1])).interval().notes == ()


def test_a_tracker_without_saved_increments_is_checked_on_its_later_steps():
    path = descend(FREEZING["cosine"])
    tracker = tracked(path[:600], is_checked=False)
    tracker._windows.blocks.checks_freezing = True  # This is how an earlier release's file opens.
    tracker.update_many(path[600:])
    assert (tracker.interval().status == "unsettled").all()


def test_the_result_names_its_quantity():
    assert "for where this run's values settle" in repr(tracked(descend(np.ones(99))).interval())


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
def test_tensors_that_need_gradients_are_taken(dtype):
    torch = pytest.importorskip("torch")
    path = torch.tensor(descend(np.ones(60), 2), dtype=getattr(torch, dtype), requires_grad=True)
    expected = tracked(np.array(path.tolist()), 0).interval()
    rows, scalars, listed = rlci.Tracker(shape=2), rlci.Tracker(), rlci.Tracker(shape=2)
    for row in path:
        rows.update(row)
        scalars.update(row[0])
        listed.update([row[0], row[1]])
    for tracker in (rows, listed, tracked(path, 0)):
        np.testing.assert_allclose(tracker.interval().low, expected.low)
    assert scalars.interval().low == pytest.approx(expected.low[0])
    with pytest.raises(ValueError, match="expected real numbers"):
        scalars.update(torch.tensor(1j))
