"""What is read from recorded episodes: returns, successes, calibration and several runs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rlci
from rlci.core.layout import Layout
from rlci.core.notes import WARNING, Note
from rlci.core.options import Options
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.evaluation.across_runs import across_runs
from rlci.evaluation.result import RolloutReadout
from rlci.methods.rollout.calibration import calibrate
from rlci.methods.rollout.differences import EpisodeComparison
from rlci.methods.rollout.evidence import EvaluationRecord, RolloutEvidence
from rlci.methods.rollout.records import EpisodeRecord, ProbeTargets, ReturnSample, VisitedStates
from rlci.monitor.core import Monitor

from support import assert_covers, assert_same

RUNS = 200


def episodes(returns, **others):
    count = len(returns)
    record = EpisodeRecord(
        np.asarray(returns, float),
        np.ones(count, int),
        np.full(count, "terminated"),
        np.full(count, np.nan),
        np.full(count, -1),
    )
    return replace(record, **others)


class Recorded(RolloutReadout):
    """A run with one evaluation for each record, 64 steps apart."""

    monitor = None

    def __init__(self, *records, gamma=1.0, samples=(), **options):
        targets = ProbeTargets([], [], [], [], None)
        run = Run(
            Targets(Layout((len(samples) or 1,))), Options(method="rollout", **options), gamma
        )
        for number, each in enumerate(records, 1):
            record = EvaluationRecord(each, targets, list(samples), number)
            self.monitor = self.monitor or Monitor.of(run, RolloutEvidence(record))
            self.monitor.add(record)
            self.monitor.advance(64)


def calm(count=20):
    return np.linspace(9, 11, count)


def coin_flips(generator, count, error=0.0):
    """Episodes that pay 1 a step and end with probability 0.2, with a critic off by `error`."""
    lengths = generator.geometric(0.2, count)
    returns = np.concatenate([np.arange(length, 0, -1.0) for length in lengths])
    predicted = np.full(len(returns), 5 + error)
    visited = VisitedStates(np.repeat(np.arange(count), lengths), predicted, returns)
    return episodes(lengths, lengths=lengths, visited=visited)


def test_at_gamma_1_the_value_is_the_episode_return():
    run = Recorded(episodes(calm()), return_range=(0, 11))
    assert_same(run.policy_value(), run.episode_return())
    assert run.episode_return().n == 20 and run.episode_return().high <= 11


def test_below_gamma_1_the_return_range_is_about_the_discounted_return():
    record = episodes(10 * calm(), discounted=ReturnSample.of(calm()))
    run = Recorded(record, gamma=0.9, return_range=(0, 11))
    whole, value = run.episode_return(), run.policy_value()
    assert (whole.estimate, value.estimate) == pytest.approx((100, 10))
    assert whole.status == value.status == "ok" and whole.low == pytest.approx(10 * value.low)
    assert value.high < 11 < whole.low
    assert run.episodes()[["return", "discounted_return"]].mean().tolist() == pytest.approx(
        [100, 10]
    )


def test_the_success_rate_is_clopper_and_pearsons_and_silence_is_failure():
    run = Recorded(episodes(calm(8), successes=np.array([1, 1, 1, 0, 0, 0, np.nan, np.nan])))
    rate = run.success_rate()
    assert rate.status == "ok" and "2 episodes reported nothing" in " ".join(rate.notes)
    assert (rate.low, rate.high) == pytest.approx(stats.binomtest(3, 8).proportion_ci())
    with pytest.raises(ValueError, match="is_success"):
        Recorded(episodes(calm())).success_rate()


def test_episodes_that_did_not_end_are_not_left_out_in_silence():
    discounted = ReturnSample.of(calm())
    endings = np.array(["cut off"] + ["terminated"] * 19)
    record = episodes([np.nan, *calm(19)], discounted=discounted, endings=endings)
    some = Recorded(record, gamma=0.9)
    assert "1 of 20 episodes were stopped" in " ".join(some.episode_return().notes)
    assert some.episode_return().status == "unverified" and some.policy_value().status == "ok"
    with pytest.raises(ValueError, match="time limit"):
        Recorded(episodes([np.nan] * 20, discounted=discounted), gamma=0.9).episode_return()


def test_a_finding_leads_the_notes_and_flags_every_interval():
    finding = Note("The normalizer is untrained.", WARNING, "Load its statistics.")
    record = coin_flips(np.random.default_rng(0), 30)
    start = ReturnSample.of(record.returns, values=np.full(30, 5.0))
    record = replace(record, findings=(finding,), successes=np.ones(30), learner_returns=start)
    run = Recorded(record)
    results = [run.episode_return(), run.policy_value(), run.success_rate(), run.overestimate()]
    results += [run.interval(), run.calibration().bias, run.calibration().by_value]
    results += [EpisodeComparison(episodes(calm(30)), record).result(1), across_runs([run, 1.0])]
    for result in results:
        assert np.all(result.status == "unverified")
        leading = " ".join(result.notes[:2])
        assert finding.finding in leading and finding.remedy in leading


def test_the_range_takes_in_recent_evaluations_and_forgets_old_ones():
    crashed, later = episodes([-100, *calm(19)]), [episodes(calm())] * 16
    history = Recorded(crashed, *later).return_history()
    lows = [each.low for each in history.intervals]
    assert lows[1:16] == pytest.approx([10 - 110 * (1 - 0.025 ** (1 / 20))] * 15, abs=0.1)
    assert lows[16] > 8


def test_a_crash_in_training_widens_the_probes_unless_their_rewards_differ():
    record = episodes(calm(), seen=(-100, 11), learner_returns=ReturnSample.of(calm()))
    samples = [ReturnSample.of(calm())]
    assert Recorded(record, samples=samples).interval().low[0] < 0
    scaled = Recorded(replace(record, learner_note="Rewards are scaled."), samples=samples)
    assert scaled.interval().low[0] > 8 and scaled.policy_value().low < 0


def test_the_history_of_one_evaluation_knows_its_later_crash_and_all_members():
    record = episodes([*calm(79), -100], members=np.repeat([0, 1], 40))
    early = EvaluationRecord(record, ProbeTargets([], [], [], [], None), []).first(0.25)
    (value,) = early.mean_intervals(0.95, None)
    assert value.rollouts == 41 and value.low < 0


def test_episodes_is_a_copy():
    run = Recorded(episodes(calm()))
    frame = run.episodes()
    frame.loc[0, "return"] = -1
    assert run.episodes()["return"].tolist() == calm().tolist() and "success" in frame


def test_a_comparison_says_that_it_is_about_two_agents():
    result = EpisodeComparison(episodes(calm() + 5), episodes(calm())).result(1)
    assert result.estimate == pytest.approx(5) and result.low > 2
    assert sum("these two agents" in note for note in result.notes) == 1


def test_episodes_whose_starts_a_seed_did_not_fix_are_compared_unpaired():
    first, other = np.random.default_rng(0).uniform(0, [[12], [10]], (2, 60))
    for records, others in [
        ((episodes(first, is_seeded=False), episodes(other)), other),
        ((episodes(first), episodes(other[:40])), other[:40]),
    ]:
        mean, rate = (EpisodeComparison(*records).result(1, x) for x in ("mean", "win_rate"))
        plain = rlci.difference_interval(first, others)
        assert (mean.low, mean.high) == pytest.approx((plain.low, plain.high), abs=0.1)
        assert rate.low == rlci.win_rate(first, others).low and "not paired" in repr(mean)


def test_pairs_count_once_if_either_side_repeats_its_episodes():
    repeats = episodes(np.tile(calm(5), 8) + 1, groups=np.tile(np.arange(5), 8))
    comparison = EpisodeComparison(episodes(np.tile(calm(5), 8)), repeats)
    assert comparison.result(1).status == "sparse"
    assert comparison.result(1, "win_rate").high == pytest.approx(1 - 0.025 ** (1 / 5))


def test_a_flagged_comparison_settles_nothing():
    flagged = episodes(calm(30) + 50, findings=(Note("It is untrained.", WARNING),))
    result = EpisodeComparison(flagged, episodes(calm(30))).result(1, "win_rate")
    assert result.status == "unverified" and "Neither is settled" in repr(result)
    runs = [result, *range(100, 120)]
    assert "Neither is settled" in repr(across_runs(runs, np.linspace(2, 3, 20)))


def test_success_is_read_at_the_end_or_at_any_step():
    once = Recorded(episodes(calm(4), successes=np.zeros(4), successes_once=np.arange(4) < 3))
    assert (once.success_rate().estimate, once.success_rate(when="once").estimate) == (0, 0.75)
    assert once.success_rate(when="once").quantity == "the success rate at any step"


@pytest.mark.slow
def test_the_bias_is_covered_although_long_episodes_have_high_returns():
    generator = np.random.default_rng(0)
    records = [coin_flips(generator, 60, error=2) for _ in range(RUNS)]
    found = [Recorded(each).calibration().bias for each in records]
    width = 2 * 1.96 * np.std([each.estimate for each in found])
    widths = [2 * each.half_width for each in found]
    assert_covers([2 in each for each in found], widths=widths, max_width=1.7 * width)
    # Giving each episode the same weight would find a bias of 4.
    assert np.mean([each.estimate for each in found]) == pytest.approx(2, abs=0.3)


def test_kept_states_stand_for_the_steps_of_their_episode():
    visited = VisitedStates(np.arange(2), np.array([1.0, 5.0]), np.zeros(2))
    record = episodes([0, 0], lengths=np.array([30, 10]), visited=visited)
    assert calibrate(record, 0.95).bias.estimate == pytest.approx(2)


def test_a_crash_in_training_widens_the_bias():
    record = coin_flips(np.random.default_rng(0), 20)
    start = ReturnSample.of(record.returns, seen=(-100, 10))
    assert calibrate(replace(record, learner_returns=start), 0.95).bias.high > 10
    assert calibrate(record, 0.95).bias.high < 10


@pytest.mark.slow
def test_the_error_bound_holds_for_fresh_states_and_needs_enough_episodes():
    generator = np.random.default_rng(1)
    bounds = np.array([calibrate(coin_flips(generator, 60), 0.9).error_bound for _ in range(100)])
    # The return from any step is geometric, so it lies within b >= 4 of 5 with this probability.
    shares = stats.geom.cdf(5 + bounds, 0.2)
    assert 0.9 - 3 * stats.sem(shares) < shares.mean() < 0.94
    assert calibrate(coin_flips(generator, 18), 0.95).error_bound == np.inf


def test_the_bias_by_predicted_value_finds_a_critic_that_exaggerates():
    generator = np.random.default_rng(2)
    values = generator.normal(size=1_000)
    visited = VisitedStates(np.arange(1_000) // 10, 2 * values, generator.normal(values, 0.1))
    result = calibrate(episodes(calm(100), lengths=np.full(100, 10), visited=visited), 0.95)
    frame = result.to_frame()
    assert 0 in result.bias and frame.high[0] < -1 and frame.low[4] > 1
    assert frame.states.tolist() == [200] * 5
    np.testing.assert_allclose(frame.bias, frame.predicted - frame["return"])
    assert "promises nothing for any one state" in repr(result)


def test_calibration_is_kept_in_the_history_and_in_files(tmp_path):
    generator = np.random.default_rng(3)
    run = Recorded(*(coin_flips(generator, 30, error) for error in (10, 0)))
    history = run.calibration_history()
    assert_same(history.intervals[0], run.calibration(step=history.steps[0]).bias)
    assert_same(history.intervals[1], run.calibration().bias)
    assert set(run.calibration(step=100).predicted) == {15}
    run.monitor.save(tmp_path / "run.rlci")
    assert repr(rlci.load(tmp_path / "run.rlci").calibration()) == repr(run.calibration())
    with pytest.raises(ValueError, match="no evaluation up to step 3"):
        run.calibration(step=3)
    with pytest.raises(ValueError, match="values="):
        Recorded(episodes(calm())).calibration()


def test_few_runs_get_students_interval_and_say_what_it_assumes():
    scores = [410, 455, 380]
    found, expected = across_runs(scores), stats.ttest_1samp(scores, 0).confidence_interval()
    assert (found.low, found.high) == pytest.approx(expected)
    assert found.status == "sparse" and "no failure 51% of the time" in " ".join(found.notes)
    assert across_runs(scores, score_range=(0, 500)).status == "ok"
    assert across_runs([410]).high == np.inf


def test_runs_are_covered_when_one_in_five_collapses():
    generator = np.random.default_rng(4)
    has_collapsed = generator.random((2 * RUNS, 20)) < 0.2
    found = list(map(across_runs, generator.normal(np.where(has_collapsed, 20, 100), 5)))
    held, widths = [84 in each for each in found], [2 * each.half_width for each in found]
    assert_covers(held, widths=widths, max_width=1.2 * 2 * 2.09 * 32.4 / np.sqrt(20))
    assert {each.status for each in found} == {"ok"}
    # Each end has half of the error rate. Student's low end is too high more than twice as often.
    assert np.mean([each.low > 84 for each in found]) < 0.025 + 2 * np.sqrt(0.025 / len(found))


def test_runs_that_all_reach_the_full_score_allow_for_a_failure():
    found = across_runs([500] * 20)
    assert (found.low, found.high) == pytest.approx((500 * 0.025 ** (1 / 20), 500))
    assert across_runs([0] * 20).status == "sparse"


def test_few_runs_that_nearly_tie_get_nearly_the_interval_of_equal_ones():
    lowest = across_runs([500] * 5).low
    assert across_runs([500] * 4 + [499.9]).low == pytest.approx(lowest, abs=2) and lowest < 250


def test_runs_that_succeed_or_fail_get_clopper_and_pearsons_interval():
    found = across_runs([1] * 19 + [0])
    assert (found.low, found.high) == pytest.approx(stats.binomtest(19, 20).proportion_ci())


def test_two_algorithms_whose_runs_vary_get_nearly_welchs_interval():
    first, other = np.random.default_rng(5).uniform(0, [[100], [50]], (2, 30))
    found = across_runs(first, other)
    welch = stats.ttest_ind(first, other, equal_var=False).confidence_interval()
    assert found.low <= welch.low and welch.high <= found.high and found.n == 60
    assert found.high - found.low < 1.2 * (welch.high - welch.low)
    assert across_runs(other, first).high == pytest.approx(-found.low)
    assert "Neither is settled" in across_runs(first, first).notes[1]
    assert "the first usually wins, and has the higher mean" in found.notes[1]
    with pytest.raises(TypeError, match="pass the column"):
        across_runs(pd.DataFrame({"seed": [0, 1], "score": [3.0, 4.0]}))


def test_luck_in_shared_starts_is_not_averaged_away_over_runs():
    generator = np.random.default_rng(6)
    luck, skill = generator.normal(0, 100, 25), generator.normal(100, 2, 15)

    def evaluations(offset):
        seeds = [offset * number + np.arange(25) for number in range(15)]
        return [
            Recorded(episodes(s + luck, seeds=own)) for s, own in zip(skill, seeds, strict=True)
        ]

    assert across_runs(evaluations(0)).half_width > 1.96 * stats.sem(luck)
    assert_same(across_runs(evaluations(25)), across_runs(skill + luck.mean()), 1e-9)
    scores = skill + luck.mean()
    assert_same(across_runs(evaluations(0), evaluations(0)), across_runs(scores, scores), 1e-9)


@pytest.mark.parametrize(
    ("runs", "options", "error", "words"),
    [
        ([], {}, ValueError, "one score for each run"),
        ([1, np.nan], {}, ValueError, "not finite"),
        ([[1, 2], [3, 4]], {}, TypeError, "average each run's episodes"),
        (["1", "2"], {}, TypeError, "got a str"),
        ({"a": 1}, {}, TypeError, "must be a list"),
        ([1, 2], {"others": 0.9}, TypeError, "level="),
        ([1, 2], {"quantity": "median"}, ValueError, "episode_return"),
        ([1, 2], {"score_range": (0, 1)}, ValueError, "outside score_range"),
        ([Recorded(episodes(calm()))] * 2, {}, ValueError, "run 1 and run 2 hold the same"),
    ],
)
def test_what_is_no_list_of_runs_is_refused(runs, options, error, words):
    with pytest.raises(error, match=words):
        across_runs(runs, **options)
