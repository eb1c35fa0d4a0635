"""The sentences that say what the interval for a mean assumes."""

import math

from rlci.core.notes import INFO, SCOPE, Note
from rlci.core.results import SPARSE, STATUS_LEVEL, UNVERIFIED
from rlci.core.types import Range

#: With fewer values, an interval is `ok` only if their range is known.
MIN_EPISODES = 20
#: The probability of the crash that the note on few episodes takes as its example.
_CRASH = 0.02
#: An interval that is this many times as wide as Student's surprises people, and is explained.
_SURPRISING_WIDTH = 3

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


def wide_for_spread(
    values: str, width: float, students: float, limits: Range, count: int, range_advice: str
) -> list[Note]:
    """One sentence on why `values` that hardly vary got a wide interval, if they did.

    `students` is the width of Student's interval.
    """
    if width <= _SURPRISING_WIDTH * students:
        return []
    narrowing = f"more episodes narrow it{f', or {range_advice}' if range_advice else ''}"
    finding = (
        f"The {values} vary little, but {count:,} episodes cannot rule out a rare one anywhere "
        f"from {_span(limits)}, so the interval is wide: {narrowing}."
    )
    return [Note(finding, SCOPE)]


def _span(limits: Range) -> str:
    decimals = max(2 - math.floor(math.log10(limits[1] - limits[0] or 1)), 0)
    return " to ".join(
        f"{round(end, decimals) + 0.0:.{decimals}f}" if end else "0" for end in limits
    )
