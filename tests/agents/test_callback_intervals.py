import math

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm

import rlci
from rlci.agents import LinearQ, SoftQ, TabularQ, paper_features
from rlci.envs import RandomMDP, ReflectingChain, RiverSwim, Tie, solve
from rlci.methods.tabular.chain import Unsolvable

from support import CHUNK, assert_covers, assert_same, trained

PAPER = {"step_size": rlci.StepSize(10, 0.55), "behavior": [0.3, 0.7]}
TRUTH = 1.5705128205
WEIGHTS = np.arange(12.0).reshape(6, 2)


def on_paper_design(steps, seed, **options):
    options = {"targets": [(2, 1)], "method": "P5", "warmup": 5_000} | options
    return trained(RiverSwim(), steps + 5_000, 0.8, seed, agent_options=PAPER, **options)


@pytest.mark.slow
@pytest.mark.parametrize("agent", [TabularQ, LinearQ])
@pytest.mark.parametrize("method", ["P5", "L4", "OBM"])
def test_every_kind_of_target_follows_the_stored_path(agent, method):
    stepper, tables = agent(RiverSwim(), gamma=0.8, seed=0), []
    for _ in range(1_500):
        tables.append(stepper.learn(1).q.copy())
    tables = np.array(tables)
    targets = [(2, 1), (2, 1), {(0, 0): 2, (1, 1): -1}, WEIGHTS, lambda q: np.tanh(q[1]).sum()]
    paths = [tables[:, 2, 1]] * 2 + [2 * tables[:, 0, 0] - tables[:, 1, 1]]
    paths += [(tables * WEIGHTS).sum(axis=(1, 2)), np.tanh(tables[:, 1]).sum(axis=1)]
    for wanted, path in [(targets, np.transpose(paths)), (None, tables.reshape(-1, 12))]:
        tracker = rlci.Tracker(method, path.shape[1], warmup=100)
        tracker.update_many(path)
        callback = trained(
            RiverSwim(), 1_500, 0.8, 0, agent, targets=wanted, method=method, warmup=100
        )
        reading = callback.monitor.read_path()
        np.testing.assert_allclose(reading.estimate, tracker.read().estimate, rtol=1e-9)
        np.testing.assert_allclose(reading.scale, tracker.read().scale, rtol=1e-7)


@pytest.mark.slow
def test_riverswim_agrees_with_an_independent_simulation():
    """That simulation had coverage 0.945 and mean length 0.0450 over 4,000 runs."""
    results = [
        on_paper_design(100_000, seed).monitor.read_path().interval() for seed in range(1_000)
    ]
    lengths = np.array([2 * result.half_width[0] for result in results])
    spread = math.sqrt(1 / 1_000 + 1 / 4_000)
    coverage = np.mean([TRUTH in result for result in results])
    assert coverage == pytest.approx(0.945, abs=3 * math.sqrt(0.945 * 0.055) * spread)
    assert lengths.mean() == pytest.approx(0.0450, abs=3 * lengths.std() * spread)


@pytest.mark.slow
def test_a_long_run_of_the_papers_design_is_mostly_ok():
    ok = [on_paper_design(1_000_000, seed).interval()[0].status == "ok" for seed in range(60)]
    assert np.mean(ok) >= 0.8 - 3 * math.sqrt(0.8 * 0.2 / 60)


@pytest.mark.slow
def test_the_transitions_expose_a_smoothly_biased_path():
    env, options = gym.make("FrozenLake-v1"), {"step_size": rlci.StepSize(5, 0.55, per_visit=True)}
    callback = trained(env, 2_000_000, 0.95, agent_options=options, method="P5")
    result = callback.interval()
    missed = ~result.covers(solve(env, 0.95))
    assert (callback.monitor.read_path().status[missed.ravel()] == "ok").sum() > 10
    assert (result.status[missed] == "unsettled").all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plugin", "P5", "L2", "OBM", "bootstrap"])
def test_every_method_flags_unvisited_and_thin_entries(method):
    result = trained("FrozenLake-v1", 300, method=method).interval()
    assert result.method == method
    assert "ok" not in result.status
    assert (result.status[5] == "unvisited").all() and (result.half_width[5] == np.inf).all()


@pytest.mark.slow
def test_auto_is_plugin_for_a_table_and_p5_otherwise():
    assert trained(RiverSwim(), 100).interval().method == "plugin"
    assert trained(RiverSwim(), 100, agent=LinearQ).interval().method == "P5"


def test_the_learners_value_is_that_at_the_end_of_the_watched_run():
    agent, callback = TabularQ(RiverSwim(), seed=0), rlci.CICallback()
    then = agent.learn(5_000, callback).q.copy()
    agent.learn(5_000)
    np.testing.assert_array_equal(callback.interval().learner, then)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "env", "options", "target"),
    [
        (TabularQ, RiverSwim(), PAPER, (2, 1)),
        (SoftQ, RiverSwim(), PAPER | {"temperature": 0.2}, (2, 1)),
        (LinearQ, ReflectingChain(gamma=0.8), {"features": paper_features()}, (4, 1)),
    ],
)
def test_the_bootstrap_covers_for_every_agent(agent, env, options, target):
    truth = solve(env, 0.8, options.get("temperature", 0))[target]
    settings = {"targets": [target], "method": "bootstrap", "warmup": 5_000}
    results = [
        trained(env, 25_000, 0.8, s, agent, options, **settings).interval() for s in range(120)
    ]
    spread = np.std([result.estimate[0] for result in results])
    widths = [2 * result.half_width for result in results]
    assert_covers([truth in result for result in results], widths=widths, max_width=6.4 * spread)


@pytest.mark.parametrize("method", ["plugin", "P5"])
def test_history_is_bounded_and_holds_what_was_read_then(method):
    callback = trained(RiverSwim(), 300_000, method=method, targets=[(2, 1)], history=10)
    history = callback.history(0.9)
    assert 5 <= len(history) <= 11 and history.steps[-1] == 300_000
    earlier = trained(RiverSwim(), history.steps[2], method=method, targets=[(2, 1)])
    assert_same(history.intervals[2], earlier.interval(0.9))
    assert history.to_frame().steps.tolist() == history.steps.tolist()


def test_snapshots_read_late_or_saved_equal_those_read_at_the_time(tmp_path):
    agent, callback = TabularQ(RiverSwim(), 0.8, seed=0), rlci.CICallback([(2, 1)], "P5", history=8)
    then = [agent.learn(CHUNK // 4, callback).steps and callback.interval() for _ in range(6)]
    callback.save(tmp_path / "callback.rlci")
    for each in (rlci.load(tmp_path / "callback.rlci"), callback):
        for late, early in zip(each.history().intervals, then, strict=True):
            assert_same(late, early)


def test_a_difference_read_afterwards_equals_one_tracked():
    tracked = on_paper_design(50_000, 0, targets=[{(2, 1): 1, (2, 0): -1}]).interval()[0]
    assert_same(on_paper_design(50_000, 0, targets=None).difference(2, 1, 0), tracked, rtol=1e-9)
    with pytest.raises(ValueError, match="before training"):
        on_paper_design(5_000, 0, targets=None, method="L2").difference(2, 1, 0)
    with pytest.raises(ValueError, match="before training"):
        on_paper_design(5_000, 0).difference(2, 1, 0)


def assert_differences_cover(results, truths):
    """The width may be half again that of a normal interval with the true standard error."""
    errors = np.array([result.estimate for result in results]) - truths
    assert_covers(
        [truth in result for result, truth in zip(results, truths, strict=True)],
        widths=[2 * result.half_width for result in results],
        max_width=1.5 * 2 * 1.96 * np.sqrt(np.nanmean(errors**2)),
    )


@pytest.mark.slow
def test_decisions_hold_their_level():
    differences, truths, kept, sizes, together, ratios = [], [], [], [], [], []
    for seed in range(150):
        env = RandomMDP(6, layout_seed=seed)
        callback, truth = trained(env, 10_000, seed=seed), solve(env, 0.9)
        differences.append(callback.difference(0, 0, 1))
        truths.append(truth[0, 0] - truth[0, 1])
        possible, table = callback.best_actions(), callback.interval(simultaneous=True)
        kept.append(possible[0, truth[0].argmax()])
        sizes.append(possible.sum(axis=1).mean())
        together.append(truth in table)
        bounded = np.isfinite(table.half_width)
        ratios.append(table.half_width[bounded] / callback.interval().half_width[bounded])
    assert_differences_cover(differences, truths)
    assert_covers(kept, widths=sizes, max_width=1.5)
    bonferroni = norm.isf(0.025 / truth.size) / norm.isf(0.025)
    assert_covers(together, widths=ratios, max_width=1.2 * bonferroni)


@pytest.mark.slow
def test_tied_actions_are_each_kept():
    callbacks = [trained(Tie(), 4_000, seed=seed) for seed in range(200)]
    # All the actions are tied, so the set rightly holds them all. Its precision is that of the
    # differences behind it.
    assert_differences_cover([each.difference(1, 3, 4) for each in callbacks], [0.0] * 200)
    kept = np.mean([each.best_actions(1)[3] for each in callbacks])
    assert kept >= 0.95 - 3 * math.sqrt(0.95 * 0.05 / 200)


@pytest.mark.slow
def test_the_joint_test_separates_true_from_false_values():
    targets, truth = [(2, 1), (4, 0)], solve(RiverSwim(), 0.8)[[2, 4], [1, 0]]
    callbacks = [on_paper_design(100_000, seed, targets=targets) for seed in range(100)]
    accepts = [
        [callback.joint_test(null).p_value > 0.05 for callback in callbacks]
        for null in (truth, truth + 0.5)
    ]
    assert_covers(accepts[0], widths=accepts[1], max_width=0)
    with pytest.raises(ValueError, match="simultaneous"):
        trained(RiverSwim(), 100).joint_test()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["plugin", "P5"])
def test_training_stops_at_a_half_width_and_still_covers(method):
    callbacks = [on_paper_design(10**7, s, method=method, until_half_width=0.04) for s in range(60)]
    results = [callback.interval()[0] for callback in callbacks]
    assert all(callback.reached for callback in callbacks)
    assert all(result.half_width <= 0.04 and result.status == "ok" for result in results)
    widths = [2 * result.half_width for result in results]
    assert_covers([TRUTH in result for result in results], widths=widths, max_width=0.08)


def test_stopping_waits_for_a_named_target_but_not_for_unreachable_entries():
    assert trained("FrozenLake-v1", 10**7, until_half_width=0.05).reached
    hole = trained("FrozenLake-v1", 100_000, targets=[(5, 0)], until_half_width=0.05)
    assert not hole.reached and hole.steps_needed(0.05) == math.inf


def test_the_estimate_of_steps_needed_comes_true():
    agent, callback = TabularQ(RiverSwim(), 0.8, seed=0), rlci.CICallback([(2, 1)])
    agent.learn(100_000, callback)
    agent.learn(callback.steps_needed(0.01), callback)
    assert callback.interval()[0].half_width == pytest.approx(0.01, rel=0.1)
    assert callback.steps_needed(0.1) == 0


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"targets": (2, 1)}, "in a list"),
        ({"targets": [(6, 0)]}, "within 0 to 5"),
        ({"targets": [(-1, 0)]}, "within 0 to 5"),
        ({"targets": [(0, 0.5)]}, "within 0 to 1"),
        ({"targets": []}, "at least one"),
        ({"targets": [np.ones(3)]}, r"\(6, 2\)"),
        ({"targets": [{(0, 0): np.nan}]}, "finite"),
        ({"method": "P5", "policy": [0.5, 0.5]}, "plugin"),
        ({"method": "best"}, "plugin, bootstrap"),
        ({"warmup": 0.1}, "whole number"),
        ({"reward_range": (1, 0)}, "lowest, highest"),
    ],
)
def test_bad_settings_fail_before_any_step(options, remedy):
    agent = TabularQ(RiverSwim())
    with pytest.raises(ValueError, match=remedy):
        agent.learn(10, rlci.CICallback(**options))
    assert agent.steps == 0


def test_one_callback_never_mixes_two_runs():
    callback = trained(RiverSwim(), 1_000)
    with pytest.raises(ValueError, match="new CICallback"):
        TabularQ(RiverSwim(), gamma=0.5, seed=0).learn(10, callback)
    with pytest.raises(ValueError, match="new CICallback"):
        TabularQ(RiverSwim(), gamma=0.9, seed=0).learn(10, callback)  # the same run, again
    assert callback.interval().n == 1_000


@pytest.mark.filterwarnings("ignore::rlci.TheoryWarning")
def test_a_learner_that_barely_moves_does_not_stop_training():
    options = {"targets": [(2, 1)], "method": "P5", "until_half_width": 0.05}
    assert not trained(RiverSwim(), 20_000, agent_options={"step_size": 1e-3}, **options).reached


@pytest.mark.parametrize("method", ["plugin", "P5", "L2"])
@pytest.mark.parametrize("targets", [None, [(2, 1)], [WEIGHTS, (0, 0)]])
def test_a_callback_gives_the_same_alone_and_in_company(method, targets):
    alone, joined = (rlci.CICallback(targets, method) for _ in range(2))
    TabularQ(RiverSwim(), gamma=0.8, seed=0).learn(2 * CHUNK + 19_000, alone)
    TabularQ(RiverSwim(), gamma=0.8, seed=0).learn(2 * CHUNK + 19_000, [joined, rlci.CICallback()])
    assert_same(alone.interval(), joined.interval())
    np.testing.assert_array_equal(alone.monitor.counts.rows, joined.monitor.counts.rows)


def test_a_path_is_unverified_if_its_model_cannot_be_solved(monkeypatch):
    def fail(*_):
        raise Unsolvable("it mixes too slowly")

    callback = on_paper_design(1_000_000, 0)
    assert callback.interval().status[0] == "ok"
    monkeypatch.setattr("rlci.methods.tabular.solved_model.optimal_solution", fail)
    result = callback.interval()
    assert result.status[0] == "unverified" and "it mixes too slowly" in result.notes[0]
