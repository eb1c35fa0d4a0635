"""How many rollouts to run: a given number, what a budget buys, or enough for a width."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rlci.core.arguments import check_count
from rlci.core.options import AUTO, Options
from rlci.core.results import OK, UNVERIFIED
from rlci.methods.rollout.intervals import Entry
from rlci.methods.rollout.sample import MIN_ROLLOUTS
from rlci.methods.rollout.series import Series, extend

#: The environment steps that "auto" aims at, within the counts below.
DEFAULT_BUDGET = 200_000
#: The fewest and the most rollouts that "auto" gives each target, and the start. A crash in 2% of
#: episodes shows in 150 of them 95% of the time, so it does even if every target is exact.
TARGET_COUNTS, START_COUNTS = (32, 400), (150, 1_000)
_START_SHARE = 0.3
#: `until_half_width` runs at most this many for one interval, unless `rollouts` allows more.
MAX_ROLLOUTS = 100_000
#: After this many that all went alike, it stops waiting for a different one.
_MAX_ALIKE = 4_000
_PILOT = 32
#: An interval is narrowest just before the first crash, so without a `return_range` none stops
#: until this many rollouts have run in all. They show a crash in 1% of episodes 95% of the time.
_FEWEST_IN_ALL = 300
_MIN_GROWTH, _MAX_GROWTH = 1.15, 2.0

#: The anytime interval that each series serves.
Measure = Callable[[Sequence[Series]], list[Entry]]


def check_rollouts(rollouts: int | str) -> int | None:
    """The number of rollouts, or None for "auto"."""
    if isinstance(rollouts, str):
        if rollouts != AUTO:
            raise ValueError(f"rollouts must be a number or 'auto', got {rollouts!r}")
        return None
    return check_count("rollouts", rollouts, 2)


def run_planned(
    targets: Sequence[Series],
    starts: Sequence[Series],
    counts: tuple[int | None, int | None],
    budget: float | None = None,
) -> None:
    """Run `counts` rollouts of each target and of each start. None is what the budget buys."""
    every = [*targets, *starts]
    _begin(every)
    spent = sum(each.cost * len(each.outcomes) for each in every if not each.is_open)
    target_cost, start_cost = (sum(s.cost for s in some if s.is_open) for some in (targets, starts))
    per_target, per_start = afford(target_cost, start_cost, counts, budget, spent)
    wanted = [per_target] * len(targets) + [per_start] * len(starts)
    extend(every, [count * each.is_open for each, count in zip(every, wanted, strict=True)])


def afford(
    target_cost: float,
    start_cost: float,
    counts: tuple[int | None, int | None] = (None, None),
    budget: float | None = None,
    spent: float = 0.0,
) -> tuple[int, int]:
    """The rollouts for each target and each start, if one of all of them costs so many steps."""

    def buy(steps: float, cost: float, limits: tuple[int, int]) -> int:
        fewest = limits[0] if budget is None else MIN_ROLLOUTS
        return int(np.clip(steps / max(cost, 1), fewest, limits[1]))

    left = (DEFAULT_BUDGET if budget is None else budget) - spent
    share = _START_SHARE if target_cost else 1.0
    per_start = counts[1] or buy(share * left, start_cost, START_COUNTS)
    return counts[0] or buy(left - per_start * start_cost, target_cost, TARGET_COUNTS), per_start


def run_until(
    series: Sequence[Series], measure: Measure, options: Options, most: int | None
) -> None:
    """Run rollouts until each interval is `ok` and this narrow, or can be no narrower.

    A pilot, which is then dropped, sets where each anytime interval is tightest.
    """
    half_width = options.until_half_width
    assert half_width is not None
    _begin(series)
    growing = [each for each in series if each.is_open]
    fewest = MIN_ROLLOUTS
    if options.return_range is None:
        fewest = max(_FEWEST_IN_ALL // max(len({each.key for each in growing}), 1), _PILOT)
    _plan(series, measure, half_width, most or MAX_ROLLOUTS)
    for each in growing:
        assert each.planned is not None
        if most is None and each.planned > MAX_ROLLOUTS:
            raise ValueError(
                f"until_half_width={half_width:g} would take about {each.planned:,} rollouts of "
                f"one target, more than {MAX_ROLLOUTS:,}; ask for less, or raise rollouts="
            )
        each.planned, each.outcomes = min(max(each.planned, fewest), most or MAX_ROLLOUTS), []
    most = most or MAX_ROLLOUTS
    counts = [min(max((each.planned or 0) // 2, fewest), most) for each in growing]
    while any(count > len(each.outcomes) for each, count in zip(growing, counts, strict=True)):
        extend(growing, counts)
        entries = dict(zip(series, measure(series), strict=True))
        counts = [min(_next_count(each, entries[each], half_width), most) for each in growing]


def is_narrow(entry: Entry, half_width: float) -> bool:
    """Whether `entry` is `ok` and no wider than wanted."""
    return entry.status == OK and entry.high - entry.low <= 2 * half_width


def _begin(series: Sequence[Series]) -> None:
    """Run the first few of each, which show whether it is exact and how long its episodes are."""
    # A policy that never ends is refused sooner if it is first tried on its own.
    endless = [each for each in series if each.landmark is None and each.may_never_end]
    extend(endless, [1] * len(endless))
    extend(series, [each.first_count for each in series])


def _plan(series: Sequence[Series], measure: Measure, half_width: float, most: int) -> None:
    pilots = [
        replace(each, key=(*each.key, "pilot"), outcomes=[]) if each.is_open else each
        for each in series
    ]
    extend(pilots, [min(_PILOT, most) * each.is_open for each in series])
    # Repeating the pilot shows how the width falls: with the root of the count, or with the count.
    fewer, more = (
        measure([replace(each, outcomes=each.outcomes * copies) for each in pilots])
        for copies in (16, 32)
    )
    for each, small, large in zip(series, fewer, more, strict=True):
        if not each.is_open:
            continue
        widths = [(entry.high - entry.low) / 2 - entry.floor for entry in (small, large)]
        each.planned = _PILOT
        if all(0 < width < math.inf for width in widths):
            rate = np.clip(math.log2(widths[0] / widths[1]), 0.5, 1)
            each.planned = max(int(large.rollouts * (widths[1] / half_width) ** (1 / rate)), _PILOT)
        if large.floor > half_width / 10:
            each.negligible *= max(half_width / 10 / large.floor, 1e-9)


def _next_count(series: Series, entry: Entry, half_width: float) -> int:
    count, width = len(series.outcomes), (entry.high - entry.low) / 2
    is_hopeless = entry.floor >= 0.9 * half_width or (width == math.inf and count >= _MAX_ALIKE)
    if is_narrow(entry, half_width) or is_hopeless or entry.status == UNVERIFIED:
        return count
    wanted = ((width - entry.floor) / (half_width - entry.floor)) ** 1.5
    return math.ceil(count * min(max(wanted, _MIN_GROWTH), _MAX_GROWTH))
