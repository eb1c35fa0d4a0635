"""`mean_interval` and `difference_interval`, on plain lists."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rlci import difference_interval, mean_interval
from rlci.core.notes import SCOPE, notes_of_kind

from support import assert_covers, assert_same


def ends(result):
    return result.low, result.high


def falls(generator, shape, chance=0.05):
    """Returns of about 3,000, but of about 300 with probability `chance`."""
    return np.where(generator.random(shape) < chance, 0.1, 1) * generator.normal(3_000, 60, shape)


@pytest.mark.parametrize(("wins", "count"), [(129, 200), (19, 20), (1, 20), (3, 3), (0, 7)])
@pytest.mark.parametrize("kind", [bool, int, np.float32])
def test_successes_get_clopper_and_pearsons_interval(wins, count, kind):
    found = mean_interval((np.arange(count) < wins).astype(kind), level=0.9)
    assert ends(found) == pytest.approx(stats.binomtest(wins, count).proportion_ci(0.9))
    assert found.high <= 1 and found.n == count and found.estimate == wins / count
    # Zeros that are not booleans may be the returns of a task whose reward is large and rare.
    assert found.status == ("ok" if wins or kind is bool else "sparse")


def test_an_agent_that_rarely_falls_is_covered_where_students_interval_is_not():
    samples, truth = falls(np.random.default_rng(0), (200, 20)), 3_000 * (1 - 0.05 * 0.9)
    found = list(map(mean_interval, samples))
    widths, one_fall = [2 * each.half_width for each in found], 3_000 * 0.25
    assert_covers([truth in each for each in found], widths=widths, max_width=one_fall)
    assert np.mean([truth in mean_interval(each, method="student") for each in samples]) < 0.75


def test_slightly_lower_returns_do_not_raise_the_lower_bound():
    lows = [mean_interval([199] * some + [200] * (30 - some)).low for some in range(12)]
    assert (np.diff(lows) < 0).all() and lows[0] - lows[-1] < 1


def test_nearly_binary_scores_get_nearly_the_interval_of_successes():
    successes = 1.0 * (np.arange(20) < 3)
    nearly = successes + 1e-6 * np.arange(20) / 20
    assert ends(mean_interval(nearly)) == pytest.approx(ends(mean_interval(successes)), abs=1e-5)


def test_tight_returns_are_told_why_their_interval_is_wide_and_what_narrows_it():
    tight = np.linspace(495, 505, 30)
    (note,) = notes_of_kind(mean_interval(tight).notes, SCOPE)
    assert "from 0 to" in note and "more episodes" in note and "score_range=" in note
    assert mean_interval(tight, (450, 510)).half_width < mean_interval(tight).half_width / 4
    assert not notes_of_kind(mean_interval(np.linspace(5, 505, 30)).notes, SCOPE)


def test_few_scores_are_sparse_unless_their_range_is_given():
    assert mean_interval(np.arange(19)).status == mean_interval([7]).status == "sparse"
    assert mean_interval(np.arange(20)).status == mean_interval([7], (0, 9)).status == "ok"
    assert difference_interval(np.arange(40), np.arange(19)).status == "sparse"


def test_students_intervals_are_the_textbooks_and_say_what_they_assume():
    first, other = np.random.default_rng(1).normal([[5], [3]], [[1], [4]], (2, 12))
    for found, test in [
        (mean_interval(first, method="student"), stats.ttest_1samp(first, 0)),
        (difference_interval(first, other, True, method="student"), stats.ttest_rel(first, other)),
        (
            difference_interval(first, other[:7], method="student"),
            stats.ttest_ind(first, other[:7], equal_var=False),
        ),
    ]:
        assert ends(found) == pytest.approx(test.confidence_interval())
        assert found.status == "unverified" and "bell-shaped" in found.notes[0]
    assert mean_interval([3], method="student").high == np.inf


@pytest.mark.parametrize("paired", [False, True])
@pytest.mark.parametrize("anytime", [False, True])
def test_swapping_two_lists_mirrors_their_difference(paired, anytime):
    first, other = np.random.default_rng(2).exponential([[5], [3]], (2, 30))
    found = difference_interval(first, other, paired, anytime=anytime)
    swapped = difference_interval(other, first, paired, anytime=anytime)
    assert ends(found) == pytest.approx((-swapped.high, -swapped.low))
    assert found.low < first.mean() - other.mean() < found.high


@pytest.mark.slow
@pytest.mark.parametrize("paired", [False, True])
def test_a_difference_that_lies_in_rare_falls_is_covered(paired):
    generator = np.random.default_rng(3)
    pairs = zip(falls(generator, (150, 30), 0.06), falls(generator, (150, 30), 0.0), strict=True)
    found = [difference_interval(*each, paired) for each in pairs]
    held, widths = [-162 in each for each in found], [2 * each.half_width for each in found]
    assert_covers(held, widths=widths, max_width=3_000 * 0.33)


def test_a_steady_gain_leaves_the_mean_open_and_settles_the_win_rate():
    start, gain = np.random.default_rng(4).normal([[500], [5]], [[100], [1]], (2, 150))
    found = difference_interval(start + gain, start, paired=True)
    assert 0 in found and "win rate is 100.0%" in found.notes[0]
    assert "The win rate is settled, and the mean is not: the first" in found.notes[0]


def test_the_mean_and_the_win_rate_may_disagree():
    gambler = np.where(np.arange(400) % 4, 0, 100)
    note = difference_interval(gambler, np.full(400, 5)).notes[0]
    assert "the other usually wins, but the first has the higher mean" in note


def test_zeros_take_their_scale_from_the_other_list():
    found = difference_interval(np.zeros(20), np.full(20, 50))
    assert found.high > difference_interval(np.full(20, 1e-3), np.full(20, 50)).high
    assert difference_interval(np.zeros(20), np.zeros(20)).status == "sparse"


def test_anytime_intervals_do_not_depend_on_the_order_of_unpaired_scores():
    first, other = 1.0 * (np.arange(100) < 70), 1.0 * (np.arange(100) < 50)
    found = difference_interval(first, other, anytime=True)
    assert_same(found, difference_interval(first, other[::-1], anytime=True))
    # These pairs have each combination of outcomes as often as independent trials would.
    spread_out = 1.0 * (np.arange(100) % 2)
    paired = difference_interval(first, spread_out, paired=True, anytime=True)
    assert ends(found) == pytest.approx(ends(paired))


@pytest.mark.slow
def test_looking_again_and_again_misleads_only_without_anytime():
    trials = np.random.default_rng(5).random((60, 400)) < 0.5
    counts = np.geomspace(10, 400, 10).astype(int)

    def always_held(anytime):
        found = [[mean_interval(x[:n], anytime=anytime, level=0.7) for n in counts] for x in trials]
        held = [all(0.5 in each for each in run) for run in found]
        return held, [2 * run[-1].half_width for run in found]

    held, widths = always_held(True)
    assert_covers(held, level=0.7, widths=widths, max_width=3 * 2 * 1.04 * 0.5 / np.sqrt(400))
    assert np.mean(always_held(False)[0]) < 0.55


def test_lists_of_any_kind_read_alike_and_stay_as_they_were():
    scores = np.arange(25.0)[::-1]
    kinds = [list, tuple, iter, pd.Series, pd.DataFrame, lambda x: dict(enumerate(x)).values()]
    for kind in kinds:
        assert_same(mean_interval(kind(scores)), mean_interval(scores))
    assert scores[0] == 24


@pytest.mark.slow
def test_a_tensor_that_needs_gradients_is_read():
    torch = pytest.importorskip("torch")
    scores = torch.arange(25.0, dtype=torch.bfloat16, requires_grad=True)
    assert_same(mean_interval(scores), mean_interval(range(25)))


@pytest.mark.parametrize(
    ("scores", "options", "error", "words"),
    [
        ([], {}, ValueError, "is empty"),
        ([1, None, np.inf], {}, ValueError, "2 of the numbers in scores are missing"),
        (np.ma.masked_equal([1, 2], 2), {}, ValueError, "missing"),
        (["high", "low"], {}, ValueError, "list of numbers"),
        ([[1, 2], [3, 4]], {}, ValueError, "average each run's"),
        ({1: 5.0, 2: 7.0}, {}, TypeError, "got a dict"),
        ([1, 2], {"score_range": (0, 1)}, ValueError, "outside score_range"),
        ([1, 2], {"method": "bootstrap"}, ValueError, "'auto' or 'student'"),
        ([1, 2], {"method": "student", "anytime": True}, ValueError, "fixed beforehand"),
        ([1, 2], {"level": 95}, ValueError, "such as 0.95"),
    ],
)
def test_bad_input_is_refused_with_its_cause(scores, options, error, words):
    with pytest.raises(error, match=words):
        mean_interval(scores, **options)


def test_paired_lists_must_be_equally_long():
    with pytest.raises(ValueError, match="3 scores and 2 others"):
        difference_interval([1, 2, 3], [1, 2], paired=True)
