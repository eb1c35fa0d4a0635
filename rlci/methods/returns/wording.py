"""The sentences that come with intervals for means: what they assume, and what they settle."""

import math

from rlci.core.display import percent, round_to_width
from rlci.core.notes import INFO, SCOPE, Note
from rlci.core.results import OK, SPARSE, STATUS_LEVEL, UNVERIFIED, Interval
from rlci.core.types import Range

#: With fewer values, an interval is `ok` only if their range is known.
MIN_EPISODES = 20
#: The probability of the crash that the note on few episodes takes as its example.
_CRASH = 0.02
#: An interval that is this many times as wide as Student's surprises people, and is explained.
SURPRISING_WIDTH = 3

SUCCESSES = (
    "Every score is 0 or 1, so they are taken for successes. If another score is possible, give "
    "score_range=."
)
STUDENT = Note(
    "Student's interval assumes that the mean of the scores is bell-shaped. That fails if an agent "
    "now and then falls, and these scores cannot show that it never does.",
    UNVERIFIED,
    'For an interval that allows for rare failures, pass method="auto".',
)


def remedy(first: str, range_advice: str) -> str:
    """`first` as a sentence, followed by the advice on stating a range if there is any."""
    return f"{first}, or {range_advice}." if range_advice else f"{first}."


def too_few(count: int, range_advice: str) -> Note:
    """Why `count` episodes are `sparse`."""
    finding = f"{count} episodes are too few: they can miss rare failures."
    if count == 1:
        finding = "One episode is too few: it can miss rare failures."
    return Note(finding, SPARSE, remedy(f"Run at least {MIN_EPISODES} episodes", range_advice))


def all_zero(range_advice: str) -> Note:
    """Why returns that are all 0 are `sparse`."""
    finding = "Every return was 0, which does not show how large a rare reward could be."
    return Note(finding, SPARSE, remedy("Run more episodes", range_advice))


def stated_range(values: str, limits: Range, keyword: str) -> str:
    """Which range of `values` the bounds allow for, where the argument `keyword` gave it."""
    span = f"{limits[0]:.6g} to {limits[1]:.6g}"
    return f"The bounds allow for {values} in the range {span}, which follows from {keyword}."


def chosen_range(values: str, limits: Range, source: str, count: int, range_advice: str) -> Note:
    """Which range was chosen from `source`, and what `count` episodes may have missed beyond it."""
    finding = f"The bounds allow for {values} in the range {_span(limits)}, chosen from {source}."
    if (missed := (1 - _CRASH) ** count) > 1 - STATUS_LEVEL:
        finding += (
            f" If {_CRASH:.0%} of episodes crashed beyond that range, {count} episodes would show "
            f"no such crash {missed:.0%} of the time."
        )
    return Note(
        finding, INFO, remedy("If a worse crash is possible, run more episodes", range_advice)
    )


def why_wide(values: str, limits: Range, count: int, keyword: str) -> Note:
    """One sentence on why `values` that hardly vary got a wide interval, and what narrows it.

    `keyword` is the argument that states a range, if there is one.
    """
    stating = f", and so does {keyword}= if such {values} are impossible" if keyword else ""
    finding = (
        f"The {values} vary little, but {count:,} episodes cannot rule out a rare one anywhere "
        f"from {_span(limits)}, so the interval is wide: more episodes narrow it{stating}."
    )
    return Note(finding, SCOPE)


def direction(result: Interval, even: float) -> int:
    """1 or -1 if `result` is `ok` and lies above or below `even`, and otherwise 0."""
    return int(result.low > even) - int(result.high < even) if result.status == OK else 0


def what_is_settled(difference: Interval, rate: Interval) -> Note:
    """A comparison's win rate beside its mean difference, and which of the two is settled."""
    by_mean, by_rate = direction(difference, 0.0), direction(rate, 0.5)
    names = {1: "the first", -1: "the other"}
    if by_mean and by_mean == by_rate:
        verdict = f"Both are settled: {names[by_mean]} usually wins, and has the higher mean."
    elif by_mean and by_rate:
        verdict = (
            f"Both are settled, and they disagree: {names[by_rate]} usually wins, but "
            f"{names[by_mean]} has the higher mean."
        )
    elif by_rate:
        verdict = f"The win rate is settled, and the mean is not: {names[by_rate]} usually wins."
    elif by_mean:
        verdict = (
            f"The mean is settled, and the win rate is not: {names[by_mean]} has the higher mean."
        )
    else:
        verdict = "Neither is settled."
    finding = (
        f"The first's win rate is {_stated(rate, 100, '%')}, with ties as half, and the mean "
        f"difference is {_stated(difference)}. {verdict}"
    )
    return Note(finding, SCOPE)


def _stated(result: Interval, factor: float = 1.0, unit: str = "") -> str:
    estimate, low, high = (
        round_to_width(factor * each, factor * result.half_width) + unit
        for each in (result.estimate, result.low, result.high)
    )
    flag = "" if result.status == OK else f", {result.status}"
    return f"{estimate} ({percent(result.level)} CI {low} to {high}{flag})"


def _span(limits: Range) -> str:
    decimals = max(2 - math.floor(math.log10(limits[1] - limits[0] or 1)), 0)
    return " to ".join(
        f"{round(end, decimals) + 0.0:.{decimals}f}" if end else "0" for end in limits
    )
