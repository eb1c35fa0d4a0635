"""`Summary`, and the sentences that state intervals in it."""

import html
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from rlci.core.archive import Stateful
from rlci.core.display import is_exact, percent, printable, round_to_width
from rlci.core.notes import SCOPE, WARNING, notes_of_kind
from rlci.core.results import MEANING, OK, SPARSE, STATUS_LEVEL, Interval
from rlci.methods.returns.win_rates import WIN_RATE
from rlci.monitor.advice import (
    advice_for_intervals,
    advice_for_warnings,
    status_counts,
)

#: Up to this many intervals are listed one by one; more are only counted.
MAX_LISTED = 6
#: A learner's error below this share of the values' size is not reported as one. On a
#: deterministic task the intervals have no width, so that any learner would miss them.
NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Stateful, kind="summary"):
    """What a run comes to, in plain sentences. Print it, or show it in a notebook.

    An attribute is None where the run's evidence cannot tell.

    Attributes:
        lines: The sentences. Warnings come first, and the last says what to do next.
        value: The learned policy's discounted value from the start of an episode.
        shortfall: The optimal policy's value minus the learned policy's.
        possible: For a whole table, booleans of its shape that say which actions may be best.
        tied: For a whole table, one boolean for each state, in flat order, that says whether its
            possibly best actions are known to have exactly the same value.
        episode_return: The mean undiscounted return of evaluation episodes.
        success_rate: The share of evaluation episodes that succeeded.
        calibration_bias: The learner's prediction minus the real return, over visited states.
        improvement: The learned policy's value minus that of the behavior in the data.
        warnings: The opening lines that say why the results may not be what was meant, if any.
        task: The name of the environment or the log.
        gamma: The discount of `value`.

    Example:
        >>> import rlci
        >>> check = rlci.evaluate(lambda obs: int(obs[2] > 0), "CartPole-v1", 0.99, probes=0,
        ...                       rollouts=30)
        >>> summary = check.summary()
        >>> summary.lines[0].startswith("Episode return:"), summary.episode_return.n
        (True, 30)
    """

    lines: tuple[str, ...]
    value: Interval | None = None
    shortfall: Interval | None = None
    possible: np.ndarray | None = None
    tied: np.ndarray | None = None
    episode_return: Interval | None = None
    success_rate: Interval | None = None
    calibration_bias: Interval | None = None
    improvement: Interval | None = None
    warnings: tuple[str, ...] = ()
    task: str | None = None
    gamma: float | None = None

    def __repr__(self) -> str:
        return "\n".join(map(printable, self.lines))

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(printable(line))}</li>" for line in self.lines)
        return f"<ul>{items}</ul>"


def summarize_alone(result: Interval) -> Summary:
    """The summary of intervals that have no run behind them, such as a logged series'."""
    return _summary_of(result, [], advice_for_intervals(result))


def summarize_difference(result: Interval, first: str, second: str) -> Summary:
    """The summary of a single interval that compares `first` with `second`.

    It is for the difference of their mean scores, or for the win rate of `first`.
    """
    is_rate = result.quantity.startswith(WIN_RATE)
    even, advice = 0.5 if is_rate else 0.0, advice_for_intervals(result)
    # A sparse interval with finite bounds rests on an assumption, which its note states.
    is_tentative = result.status == SPARSE and np.isfinite(result.half_width)
    more_data = "more data: rollouts= if you compare agents, seeds if you compare algorithms."
    if result.status != OK and not is_tentative:
        verdict = "This interval cannot be trusted, so it does not show which is better."
    elif even not in result:
        better, worse = (first, second) if result.low > even else (second, first)
        verdict = f"On average, {better} clearly scores higher than {worse}."
        if is_tentative:
            verdict = f"The interval favors {better}, but there are too few data to rely on it."
        elif is_rate:
            verdict = f"More often than not, {better} scores higher than {worse}."
    elif result.low == result.high and not is_tentative:
        verdict = "The two do equally well."
    elif is_rate:
        verdict = "The data cannot tell which wins more often."
        advice = advice if is_tentative else f"To tell, collect {more_data}"
    else:
        ahead, behind = (round_to_width(x, result.half_width) for x in (result.high, -result.low))
        verdict = (
            f"The data cannot tell which is better on average: {first} could be ahead by up to "
            f"{ahead}, or {second} by up to {behind}."
        )
        if not is_tentative:
            gap = ahead if result.high > -result.low else behind
            advice = f"If a gap of {gap} would matter, collect {more_data}"
    sides = f"{first} {'against' if is_rate else 'minus'} {second}"
    named = replace(result, quantity=f"{result.quantity or 'the difference'} ({sides})")
    return _summary_of(named, [verdict], advice)


def _summary_of(result: Interval, verdict: list[str], advice: str) -> Summary:
    """The warnings of `result`, its intervals, a `verdict`, its caveats and then `advice`."""
    warnings = notes_of_kind(result.notes, WARNING)
    headlines = tuple(warning.headline for warning in warnings)
    advice = advice_for_warnings(warnings) if warnings else advice
    caveats = caveat_lines(result, advice)
    lines = (*headlines, *interval_lines(result), *verdict, *caveats, f"Next: {advice}")
    return Summary(lines, warnings=headlines)


def caveat_lines(result: Interval, advice: str) -> list[str]:
    """What the notes of `result` say about its statuses and its scope, unless `advice` does."""
    notes = notes_of_kind(result.notes, *result.advice, SCOPE)
    return [note.finding for note in notes if note.finding not in advice]


def stated(result: Interval, factor: float = 1.0, unit: str = "") -> str:
    """A single interval in words, such as "312 (95% CI 298 to 325)".

    The numbers are multiplied by `factor` and followed by `unit`.
    """
    if np.isnan(result.estimate):
        return "no data"
    estimate, half_width = factor * result.estimate, abs(factor) * result.half_width
    low, high = sorted((factor * result.low, factor * result.high))
    shown = round_to_width(estimate, half_width) + unit
    if np.isinf([low, high]).all():
        bounds = "no interval yet"
    elif is_exact(estimate, half_width):
        bounds = "exact"
    else:
        ends = " to ".join(round_to_width(end, half_width) + unit for end in (low, high))
        bounds = f"{percent(result.level)} CI {ends}"
    flag = "" if result.status == OK else f"; status {result.status}: {MEANING[result.status]}"
    return f"{shown} ({bounds}{flag})"


def accuracy_lines(result: Interval) -> Iterator[str]:
    """How far the learner's own values are from the estimates of the `ok` intervals."""
    if result.learner is None:
        return
    flat = result.reshape((-1,))
    flat = flat[(flat.status == OK) & np.isfinite(np.ravel(result.learner))]
    if not len(flat):
        return
    errors, size = flat.learner - flat.estimate, np.median(np.abs(flat.estimate))
    missed = errors[flat.outside & (np.abs(errors) > NEGLIGIBLE * size)]
    # Even the true values fall outside each interval with probability 1 - level.
    if not len(missed) or bdtrc(len(missed) - 1, len(flat), 1 - result.level) > 1 - STATUS_LEVEL:
        yield "The learner's own values agree with the reliable intervals, up to chance."
        return
    gap, too_high = np.median(np.abs(missed)), np.count_nonzero(missed > 0)
    share = f" ({gap / size:.0%} of a typical value)" if gap > 0.005 * size > 0 else ""
    sides = {"high": too_high, "low": len(missed) - too_high}
    off = " and ".join(f"too {side} for {count:,}" for side, count in sides.items() if count)
    yield (
        f"The learner's own values are {off} of the reliable intervals, typically by "
        f"{round_to_width(gap, gap)}{share}. That is the learner's error, not the intervals'."
    )


def interval_lines(result: Interval, with_learner: bool = False) -> Iterator[str]:
    """A few intervals one by one, or else a count of their statuses."""
    flat, quantity = result.reshape((-1,)), result.quantity or "the long-run average"
    title = quantity[:1].upper() + quantity[1:]
    if len(flat) > MAX_LISTED:
        yield f"{title}: {statuses_in_words(result)}."
        yield from accuracy_lines(result) if with_learner else ()
        return
    is_unnamed = not result.shape and not result.labels
    if not is_unnamed:
        yield f"Estimates of {quantity}:"
    for name, entry in zip(flat.names(), flat, strict=True):
        line = f"{title if is_unnamed else name}: {stated(entry)}"
        if with_learner and entry.learner is not None:
            line += f"; the learner now has {round_to_width(entry.learner, entry.half_width)}"
        yield line + "."


def statuses_in_words(result: Interval) -> str:
    """How many of the intervals are reliable, and how many have each other status."""
    counts = status_counts(result)
    total, reliable = counts.total(), counts.pop(OK, 0)
    flagged = (f"{n:,} {status} ({MEANING[status]})" for status, n in counts.most_common())
    verb = "is" if total == 1 else "are"
    return "; ".join([f"{reliable:,} of {counted(total, 'interval')} {verb} reliable", *flagged])


def counted(number: int, noun: str) -> str:
    """A number with its noun, such as "3 episodes"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
