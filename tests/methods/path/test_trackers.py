"""One suite of checks, run over every path method."""

import copy
import math
import pickle

import mpmath
import numpy as np
import pytest
from scipy.signal import lfilter

import rlci
from rlci.methods.path.bootstrap import RunningMean
from rlci.methods.path.chunks import Changes, Values
from rlci.methods.path.tracker import warmup_length

from support import CHUNK, assert_same

METHODS = ["P1", "P5", "P20", "L2", "L6", "L8", "OBM"]
every_method = pytest.mark.parametrize("method", METHODS)


def autoregression(seed, shape, memory=0.8):
    noise = np.random.default_rng(seed).standard_normal(shape)
    return lfilter([1], [1, -memory], noise, axis=0)


def paper_scale(method, path):
    """D / sqrt(T) from the paper's own monomial and binomial sums, at 120 digits."""
    with mpmath.workdps(120):
        ys = [mpmath.mpf(float(y)) for y in path]
        n = len(ys)
        mean = sum(ys) / n
        if method == "OBM":
            starts = {1} | {math.floor(2 * j ** (2 / 0.45)) for j in range(2, 30)}
            squares = lengths = 0
            for i, y in enumerate(ys, 1):
                if i in starts:
                    total = length = 0
                total, length = total + y, length + 1
                squares, lengths = squares + (total - length * mean) ** 2, lengths + length
            return float(mpmath.sqrt(squares / lengths / n))
        order = int(method[1:])
        if method[0] == "L":
            bridge = np.cumsum([y - mean for y in ys])
            return float(mpmath.root(sum(b**order for b in bridge) / n, order) / n)
        terms = range(1, order + 1)
        a = mpmath.matrix(
            [sum(t**j * (y - mean) for t, y in enumerate(ys, 1)) / (j * n**j) for j in terms]
        )
        covariance = mpmath.matrix(
            [[mpmath.mpf(1) / ((j + 1) * (k + 1) * (j + k + 1)) for k in terms] for j in terms]
        )
        return float(mpmath.sqrt((a.T * mpmath.lu_solve(covariance, a))[0] / order) / n)


def tracked(method, path, **options):
    tracker = rlci.Tracker(method, np.shape(path)[1:], **options)
    tracker.update_many(path)
    return tracker


@pytest.mark.slow
@every_method
@pytest.mark.parametrize(("offset", "steps"), [(0.0, 60), (1e8, 9_000)])
def test_matches_the_papers_formula(method, offset, steps):
    path = offset + autoregression(1, steps)
    result = tracked(method, path).interval(0.9)
    expected = rlci.critical_value(method, 0.9) * paper_scale(method, path)
    assert result.half_width == pytest.approx(expected, rel=1e-8)
    assert result.estimate == pytest.approx(math.fsum(path) / steps, rel=1e-14)


@pytest.mark.parametrize("method", ["P20", "L6"])
def test_stays_accurate_over_a_hundred_million_steps(method):
    """A staircase has closed-form integrals, and is quick to feed as changes."""
    stairs, tread = 100, 1_000_000
    levels = 1e8 + np.random.default_rng(2).standard_normal(stairs)
    tracker = rlci.Tracker(method)
    nothing = np.empty(0, np.uint32)
    for level in levels:
        tracker.add_chunk(Changes(np.array([level]), tread, nothing, nothing, np.empty(0)))
    centred = levels - 1e8 - np.mean(levels - 1e8)
    if method == "P20":
        edges = 2 * (np.arange(stairs + 1) * tread + 0.5) / (stairs * tread) - 1
        integrals = [np.polynomial.Legendre.basis(k).integ()(edges) / 2 for k in range(1, 21)]
        squares = [(2 * k + 3) * (np.diff(i) @ centred) ** 2 for k, i in enumerate(integrals)]
        expected = np.sqrt(np.mean(squares))
    else:
        bridge = np.append(0, np.cumsum(centred)) / stairs
        expected = np.sum(np.diff(bridge**7) / (7 * centred)) ** (1 / 6)
    assert tracker.read().scale[0] == pytest.approx(expected, rel=1e-8)


@every_method
@pytest.mark.parametrize("warmup", [0, 700, "auto"])
def test_batching_does_not_matter(method, warmup):
    path = autoregression(3, 20_000)
    single, uneven = rlci.Tracker(method, warmup=warmup), rlci.Tracker(method, warmup=warmup)
    for y in path:
        single.update(y)
    for part in np.split(path, [1, 1, 13, 8_192, 9_000]):
        uneven.update_many(part)
        uneven.interval()
    whole = tracked(method, path, warmup=warmup).interval()
    assert_same(single.interval(), whole, rtol=1e-10)
    assert_same(uneven.interval(), whole)


@every_method
@pytest.mark.parametrize("warmup", [0, CHUNK + 4_465, "auto"])
def test_changes_equal_the_dense_path(method, warmup):
    generator = np.random.default_rng(4)
    steps, start = 2 * CHUNK + 19_000, np.array([5.0, -2.0, 0.5])
    time = np.sort(generator.integers(steps, size=4_000)).astype(np.uint32)
    entry = generator.integers(2, size=len(time)).astype(np.uint32)
    value = generator.standard_normal(len(time))
    path = np.tile(start, (steps, 1))
    for t, index, new in zip(time, entry, value, strict=True):
        path[t : t + 5_000, index] = new
    for index in (0, 1):
        path[time[entry == index][-1] :, index] = value[entry == index][-1]
    tracker = rlci.Tracker(method, 3, warmup)
    changes = Changes(start, steps, time, entry, value)
    tracker.add_chunk(changes.part(0, 100))
    tracker.add_chunk(changes.part(100, steps))
    assert_same(tracker.interval(), tracked(method, path, warmup=warmup).interval(), rtol=1e-8)


@pytest.mark.parametrize("method", ["P20", "P50"])
@pytest.mark.parametrize("last", [1, 30, 60, 400])
def test_a_short_last_chunk_of_changes_loses_no_digits(method, last):
    path = np.repeat(autoregression(15, CHUNK // 2 + 200), 2)[: CHUNK + last]
    time = np.arange(0, len(path), 2, dtype=np.uint32)
    tracker = rlci.Tracker(method, 1)
    tracker.add_chunk(Changes(path[:1], len(path), time, np.zeros_like(time), path[::2].copy()))
    assert_same(tracker.interval(), tracked(method, path[:, None]).interval(), rtol=1e-8)


@every_method
def test_entries_are_tracked_separately(method):
    path = autoregression(5, (3_000, 2, 3))
    together = tracked(method, path).interval()
    assert together.shape == (2, 3)
    assert_same(together[1, 2], tracked(method, path[:, 1, 2]).interval(), rtol=1e-9)


@every_method
@pytest.mark.parametrize("steps", [100, 4_096, 33_000])
def test_warmup_drops_the_start(method, steps):
    path = autoregression(6, steps)
    dropped = warmup_length("auto", steps)
    assert steps / 8 < dropped <= steps / 4
    expected = tracked(method, path[dropped:]).interval()
    for warmup in (dropped, "auto"):
        result = tracked(method, path, warmup=warmup).interval()
        assert (result.low, result.high) == pytest.approx((expected.low, expected.high), rel=1e-9)
        assert result.n == steps - dropped


@every_method
@pytest.mark.parametrize("bad", [np.nan, np.inf, [1.0, 2.0], "7", None, 1j])
def test_bad_values_name_the_step_and_change_nothing(method, bad):
    path = autoregression(7, 200)
    tracker = tracked(method, path)
    with pytest.raises(ValueError, match="step 201"):
        tracker.update(bad)
    with pytest.raises(ValueError, match="step 203"):
        tracker.update_many([0.0, 1.0, np.nan])
    assert_same(tracker.interval(), tracked(method, path).interval())


@every_method
@pytest.mark.parametrize("path", [[], [1.0], [1.0, 2.0, 1.5], [0.1] * 20_000])
def test_too_little_data_gives_no_finite_interval(method, path):
    result = tracked(method, path).interval()
    assert (result.low, result.high) == (-np.inf, np.inf)
    assert result.status == ("sparse" if path else "unvisited")


@every_method
def test_memory_does_not_grow(method):
    tracker = rlci.Tracker(method, 2, "auto")
    sizes = []
    for steps in (10_000, 1_000_000):
        tracker.update_many(autoregression(8, (steps, 2)))
        sizes.append(len(pickle.dumps(tracker)))
    assert sizes[1] <= 1.02 * sizes[0]


@every_method
def test_input_is_not_aliased(method):
    path = autoregression(9, (500, 2))
    tracker = tracked(method, path)
    before = copy.deepcopy(tracker).interval()
    path[:] = 0
    tracker.interval().estimate[:] = 0
    assert_same(tracker.interval(), before)


@every_method
def test_a_saved_tracker_continues_exactly(method, tmp_path):
    path = autoregression(10, 30_000)
    tracker = tracked(method, path[:12_345], warmup="auto")
    tracker.update(path[12_345])
    tracker.save(tmp_path / "tracker.rlci")
    resumed = rlci.load(tmp_path / "tracker.rlci")
    resumed.update_many(path[12_346:])
    assert_same(resumed.interval(), tracked(method, path, warmup="auto").interval())


@pytest.mark.slow
@pytest.mark.parametrize("method", [m for m in METHODS if m != "OBM"])
@pytest.mark.parametrize("level", [0.8, 0.95])
def test_coverage_is_nominal(method, level):
    runs = 2_000
    result = tracked(method, autoregression(11, (2_000, runs), memory=0.5)).interval(level)
    error = math.sqrt(level * (1 - level) / runs)
    assert result.covers(0.0).mean() == pytest.approx(level, abs=4 * error)
    assert (result.status == "ok").mean() > 0.98


@every_method
def test_drifting_and_wandering_paths_are_unsettled(method):
    noise = np.random.default_rng(12).standard_normal((5_000, 50))
    trend = np.linspace(0, 0.8, len(noise))[:, None]
    for path in (noise + trend, noise.cumsum(axis=0)):
        assert (tracked(method, path).interval().status == "unsettled").all()


def test_simultaneous_intervals_and_the_joint_test_hold_their_level():
    runs = 600
    paths = autoregression(13, (runs * 400, 3), memory=0.0) @ np.triu(np.ones((3, 3)))
    trackers = [tracked("P5", path) for path in np.split(paths, runs)]
    error = math.sqrt(0.05 * 0.95 / runs)
    assert np.mean([0.0 in t.interval(simultaneous=True) for t in trackers]) > 0.95 - 3 * error
    rejected = np.mean([t.joint_test(0.0).p_value < 0.05 for t in trackers])
    assert rejected == pytest.approx(0.05, abs=4 * error)
    assert trackers[0].joint_test([3.0, 0.0, 0.0]).p_value < 0.01


def test_the_joint_test_of_one_entry_is_the_t_test():
    tracker = tracked("P5", autoregression(14, 1_000))
    assert tracker.joint_test(tracker.interval(0.9).high).p_value == pytest.approx(0.1)
    with pytest.raises(ValueError, match="raise K"):
        tracked("P2", autoregression(14, (100, 3))).joint_test()


@pytest.mark.parametrize("method", ["P0", "P51", "L3", "L14", "t", None, "plugin", "bootstrap"])
def test_unusable_methods_are_refused_with_a_choice(method):
    with pytest.raises(ValueError, match="P5"):
        rlci.Tracker(method)


@pytest.mark.parametrize("warmup", [0, 100, 8_192, 9_000, "auto"])
def test_a_running_mean_gives_the_mean_after_the_warm_up(warmup):
    path = 5 + np.random.default_rng(0).standard_normal((40_000, 1))
    tracker = RunningMean(warmup)
    for end in (9_001, 16_384, 16_385, 40_000):
        tracker.add_chunk(Values(path[tracker.steps : end]))
        expected = path[warmup_length(warmup, end) : end].mean()
        np.testing.assert_allclose(tracker.mean(), expected, rtol=1e-12)
