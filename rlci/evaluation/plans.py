"""Running rollouts: a given number, what a budget of steps buys, or enough for a width."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rlci.core.arguments import check_count
from rlci.core.options import AUTO, Options
from rlci.core.results import OK, UNVERIFIED
from rlci.evaluation.outcomes import as_table
from rlci.evaluation.simulators.base import Series
from rlci.evaluation.simulators.time_limits import TimeLimitNeeded, pays_at_limit
from rlci.methods.rollout.intervals import MeanInterval
from rlci.methods.rollout.records import MIN_ROLLOUTS

#: The environment steps that "auto" aims at outside training, and the same for images and physics
#: simulators, whose steps take about ten times as long.
_BUDGET, _HEAVY_BUDGET = 200_000, 90_000
#: The plain episodes that "auto" runs outside training. A crash in 2% of episodes shows in 150 of
#: them 95% of the time, so it runs that many unless they take more than `_EPISODE_STEPS`.
_USUAL_EPISODES, _FEWEST_EPISODES, _EPISODE_STEPS = 150, 30, 100_000
#: The most that "auto" runs: plain episodes, and rollouts of each target.
_MAX_EPISODES, _MAX_PER_TARGET = 1_000, 400
#: The share of a budget that goes to plain episodes, if targets could use all of it.
_EPISODE_SHARE = 0.4

#: `until_half_width` runs at most this many for one interval, unless `rollouts` allows more.
MAX_ROLLOUTS = 100_000
#: It gives up on an interval that is still unbounded after this many.
_MAX_UNBOUNDED = 4_000
_PILOT = 32
#: An interval is narrowest just before the first crash, so without a `return_range` none stops
#: until this many rollouts have run in all. They show a crash in 1% of episodes 95% of the time.
_FEWEST_IN_ALL = 300
#: The least and the most by which a sample grows between two readings of its interval.
_MIN_GROWTH, _MAX_GROWTH = 1.15, 2.0

#: Gives, for each of some series, the confidence sequence's interval that its rollouts narrow.
Measure = Callable[[Sequence[Series]], list[MeanInterval]]


def check_rollouts(rollouts: int | str, fewest: int = 2) -> int | None:
    """The number of rollouts, or None for "auto"."""
    if isinstance(rollouts, str):
        if rollouts != AUTO:
            raise ValueError(f"rollouts must be a number or 'auto', got {rollouts!r}")
        return None
    return check_count("rollouts", rollouts, fewest)


def default_budget(episodes: Series) -> int:
    """The steps that "auto" aims at outside training, once some of `episodes` have run."""
    return _HEAVY_BUDGET if episodes.simulator.is_heavy else _BUDGET


def usual_episodes(cost: float) -> int:
    """The fewest episodes that "auto" runs outside training, if one takes `cost` steps."""
    return int(np.clip(_EPISODE_STEPS / max(cost, 1), _FEWEST_EPISODES, _USUAL_EPISODES))


def extend(series: Sequence[Series], counts: Sequence[int]) -> None:
    """Bring each series to its count of rollouts, unless it is known that more would tell nothing.

    A vector simulator may run more. If the task turns out to depend on its time limit, all of
    `series` are run again with the limit kept, so pass every series that will be read together.
    """
    simulators = list(dict.fromkeys(each.simulator for each in series))
    counts = [
        max(count if each.needs_more else min(count, each.first_count), len(each.outcomes))
        for each, count in zip(series, counts, strict=True)
    ]
    try:
        for simulator in simulators:
            wanted = {
                each: count
                for each, count in zip(series, counts, strict=True)
                if each.simulator is simulator and each.can_run and count > len(each.outcomes)
            }
            if wanted:
                simulator.run(wanted)
        outstanding = np.concatenate([each.outcomes["stands_out"] for each in series])
        if simulators[0].setup.time_limit == AUTO and pays_at_limit(outstanding):
            raise TimeLimitNeeded("it pays a bonus or a penalty when the time is up")
    except TimeLimitNeeded as reason:
        for each in series:
            each.simulator.setup.limit_reason, each.outcomes = str(reason), as_table()
        extend(series, counts)
    # If one of two policies needed further rounds, the other runs them too, so that they pair.
    lengths = [len(each.outcomes) for each in series]
    is_alike = len({(each.key, each.simulator.round_size) for each in series}) == 1
    if len(simulators) > 1 and is_alike and len(set(counts)) == 1 and len(set(lengths)) > 1:
        extend(series, [max(lengths)] * len(series))


def spend(
    episodes: Sequence[Series], targets: Sequence[Series], steps: float, fewest_episodes: int
) -> None:
    """Run as many more rollouts as `steps` buy, and at least the fewest that give an answer.

    Args:
        episodes: The plain episodes of each policy, of which some have run to show their cost.
        targets: The rollouts of each target, likewise.
        steps: What is left of the budget.
        fewest_episodes: How many plain episodes to run whatever they cost.
    """
    growing = [each for each in targets if each.needs_more]
    episode_cost, target_cost = (sum(map(_cautious_cost, some)) for some in (episodes, growing))
    steps += sum(each.cost * len(each.outcomes) for each in (*episodes, *growing))
    for_episodes = min(_EPISODE_SHARE * steps, steps - MIN_ROLLOUTS * target_cost)
    count = (for_episodes if growing else steps) / max(episode_cost, 1)
    count = int(np.clip(count, fewest_episodes, _MAX_EPISODES))
    members = episodes[0].simulator.slots
    if count - count % members >= fewest_episodes:
        count -= count % members
    per_target = (steps - count * episode_cost) / max(target_cost, 1)
    per_target = int(np.clip(per_target, MIN_ROLLOUTS, _MAX_PER_TARGET))
    counts = [count] * len(episodes) + [per_target] * len(targets)
    extend([*episodes, *targets], counts)


def _cautious_cost(series: Series) -> float:
    """The mean steps of a rollout plus one standard error, so that a budget is seldom exceeded."""
    steps = series.outcomes["steps"]
    return series.cost + (float(np.std(steps)) / math.sqrt(len(steps)) if len(steps) else 0.0)


def run_until(
    series: Sequence[Series], measure: Measure, options: Options, most: int | None
) -> None:
    """Run rollouts until each interval is `ok` and `until_half_width` narrow, or cannot be.

    A confidence sequence must be told in advance at which size to be narrowest. A pilot sample
    estimates that size, and is then dropped.
    """
    half_width = options.until_half_width
    assert half_width is not None
    extend(series, [each.first_count for each in series])
    growing = [each for each in series if each.needs_more]
    fewest = MIN_ROLLOUTS
    if options.return_range is None:
        fewest = max(_FEWEST_IN_ALL // max(len({each.key for each in growing}), 1), _PILOT)
    _plan_sizes(series, measure, half_width, most or MAX_ROLLOUTS)
    for each in growing:
        assert each.planned is not None
        if most is None and each.planned > MAX_ROLLOUTS:
            raise ValueError(
                f"until_half_width={half_width:g} would take about {each.planned:,} rollouts of "
                f"one target, more than {MAX_ROLLOUTS:,}; ask for less, or raise rollouts="
            )
        each.planned = min(max(each.planned, fewest), most or MAX_ROLLOUTS)
        each.outcomes = as_table()
    most = most or MAX_ROLLOUTS
    counts = [min(max(s.planned // 2, fewest), most) if s.planned else 0 for s in series]
    while any(count > len(each.outcomes) for each, count in zip(series, counts, strict=True)):
        extend(series, counts)
        counts = [
            min(_next_count(each, interval, half_width), most) if each.needs_more else 0
            for each, interval in zip(series, measure(series), strict=True)
        ]


def is_narrow(interval: MeanInterval, half_width: float) -> bool:
    """Whether `interval` is `ok` and no wider than wanted."""
    return interval.status == OK and interval.high - interval.low <= 2 * half_width


def _plan_sizes(series: Sequence[Series], measure: Measure, half_width: float, most: int) -> None:
    """Set `planned` of each series that needs more rollouts, from a pilot sample."""
    pilots = [
        replace(each, key=(*each.key, "pilot"), outcomes=as_table()) if each.needs_more else each
        for each in series
    ]
    extend(pilots, [min(_PILOT, most)] * len(series))
    # Counting the pilot many times over shows how the width falls: with the root of the sample's
    # size where returns vary, and with the size itself where they mostly tie.
    fewer, more = (
        measure([replace(each, outcomes=np.tile(each.outcomes, copies)) for each in pilots])
        for copies in (16, 32)
    )
    for each, small, large in zip(series, fewer, more, strict=True):
        if not each.needs_more:
            continue
        widths = [(one.high - one.low) / 2 - one.floor for one in (small, large)]
        each.planned = _PILOT
        if all(0 < width < math.inf for width in widths):
            rate = np.clip(math.log2(widths[0] / widths[1]), 0.5, 1)
            each.planned = max(int(large.rollouts * (widths[1] / half_width) ** (1 / rate)), _PILOT)
        if large.floor > half_width / 10:  # run longer, so that the cut-off steps matter less
            each.negligible *= max(half_width / 10 / large.floor, 1e-9)


def _next_count(series: Series, interval: MeanInterval, half_width: float) -> int:
    count, width = len(series.outcomes), (interval.high - interval.low) / 2
    is_unbounded = width == math.inf and count >= _MAX_UNBOUNDED
    is_hopeless = interval.floor >= 0.9 * half_width or is_unbounded
    if is_narrow(interval, half_width) or is_hopeless or interval.status == UNVERIFIED:
        return count
    wanted = ((width - interval.floor) / (half_width - interval.floor)) ** 1.5
    return math.ceil(count * min(max(wanted, _MIN_GROWTH), _MAX_GROWTH))
