"""The conclusion of a run, in a few plain lines."""

import html
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rlci.core.display import percent, printable, round_to_width
from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check, Question, Subject
from rlci.core.results import OK, Interval
from rlci.monitor.advice import next_step, plain_next_step
from rlci.monitor.comparison import possibly_best
from rlci.monitor.statistics import Statistics

_ROUNDING = 1e-8
#: An overestimate below this share of the typical value is not worth a sentence.
_NEGLIGIBLE = 1e-3

Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What a run comes to. A part is None where its evidence cannot tell.

    Attributes:
        lines: The sentences, of which the last is the one thing to do next.
        value: What the learned policy is worth from the start.
        shortfall: How much more the optimal policy earns.
        possible: For a whole table, which actions may be best.
    """

    lines: tuple[str, ...]
    value: Interval | None = None
    shortfall: Interval | None = None
    possible: np.ndarray | None = None

    def __repr__(self) -> str:
        return "\n".join(map(printable, self.lines))

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(printable(line))}</li>" for line in self.lines)
        return f"<ul>{items}</ul>"


def summarize(monitor: Statistics, result: Interval, question: Question) -> Summary:
    """The summary of `monitor`, whose answer to `question` is `result`."""
    start = replace(question, subject=Subject.POLICY_VALUE, policy="greedy", simultaneous=False)
    value = _ask(monitor, start)
    if value is None and len(busiest := monitor.busiest_pairs(1)):  # no episode was seen to start
        states, actions = monitor.layout.spaces()
        start = replace(start, start=states.value(int(busiest[0]) // actions.size))
        value = _ask(monitor, start)
    shortfall = _ask(monitor, replace(start, subject=Subject.SHORTFALL))
    excess = _ask(monitor, replace(start, subject=Subject.OVERESTIMATE))
    is_log = monitor.learner is None and monitor.layout.is_table
    behavior = _ask(monitor, replace(start, policy="behavior")) if is_log else None
    possible = None
    if question.targets.is_whole and monitor.layout.is_table:
        every = np.arange(monitor.layout.spaces()[0].size)
        known = result if question.policy is None else None
        possible = _attempt(lambda: possibly_best(monitor, every, question.level, known))
    checks = monitor.checks_of(question)
    lines = [
        _value_line(monitor, value, start) if value else None,
        _shortfall_line(shortfall, value) if shortfall and value else None,
        f"The behaviour in the data is worth {stated(behavior)}." if behavior else None,
        *_learner_lines(result, excess),
        _status_line(result) if possible is None else _settled_line(result, possible),
        _probes_line(monitor, question),
        _checks_line(checks),
        "Next: " + next_step(monitor, result, start, value, shortfall, checks),
    ]
    shaped = None if possible is None else possible.reshape(result.shape)
    return Summary(tuple(filter(None, lines)), value, shortfall, shaped)


def summarize_alone(result: Interval) -> Summary:
    """The summary of intervals that have no policy behind them."""
    return Summary((_status_line(result), "Next: " + plain_next_step(result)))


def _attempt(ask: Callable[[], Answer]) -> Answer | None:
    """The answer, or None where the evidence has none; the summary then leaves that line out."""
    try:
        return ask()
    except ValueError:
        return None


def _ask(monitor: Statistics, question: Question) -> Interval | None:
    return _attempt(lambda: monitor.ask(question))


def stated(result: Interval) -> str:
    """A single interval as words, such as "312 (95% CI 298 to 325)"."""
    width = min(result.estimate - result.low, result.high - result.estimate) or result.half_width
    estimate = round_to_width(result.estimate, width)
    low, high = (round_to_width(end, result.half_width) for end in (result.low, result.high))
    flag = "" if result.status == OK else f"; {result.status}"
    return f"{estimate} ({percent(result.level)}: {low} to {high}{flag})"


def _value_line(monitor: Statistics, value: Interval, question: Question) -> str:
    policy = "The best policy in the data" if monitor.learner is None else "The learned policy"
    policy = policy if monitor.layout.is_table else "The policy"
    origin = "the start"
    if question.start is not None:
        origin = f"state {question.start}, as no episode was seen to start"
    if np.isnan(value.estimate):
        return f"{policy} cannot be valued yet: it leads where there is no data."
    return f"{policy} is worth {stated(value)} from {origin}."


def _shortfall_line(shortfall: Interval, value: Interval) -> str:
    low, high = (round_to_width(x, shortfall.half_width) for x in (shortfall.low, shortfall.high))
    if shortfall.status != OK or not np.isfinite(shortfall.high):
        return f"How far it is from optimal cannot be told yet ({shortfall.status})."
    if shortfall.high <= _ROUNDING * abs(value.estimate):
        return "No other policy earns more."
    if shortfall.low > 0:
        return f"The optimal policy earns {low} to {high} more."
    return f"The optimal policy earns at most {high} more."


def _learner_lines(result: Interval, excess: Interval | None) -> list[str]:
    parts = []
    gaps = np.ravel(np.nan if result.learner is None else result.learner - result.estimate)
    if (known := np.isfinite(gaps)).any():
        typical = np.median(np.abs(gaps[known]))
        is_exact = typical <= _ROUNDING * np.abs(np.ravel(result.estimate)[known]).max()
        size = "0" if is_exact else round_to_width(typical, typical)
        line = f"The learner's values are off by {size} (median)"
        if ok := (known & (np.ravel(result.status) == OK)).sum():
            line += f"; {np.sum(result.outside):,} lie outside the {ok:,} ok intervals"
        parts.append(line + ".")
    least = _NEGLIGIBLE * np.median(np.abs(np.ravel(result.estimate)[known])) if parts else 0
    if excess and excess.status == OK and (not parts or max(excess.low, -excess.high) > least):
        whose = "its" if parts else "the learner's"
        parts.append(f"At the start, {whose} value less the real return is {stated(excess)}.")
    return parts


def _settled_line(result: Interval, possible: np.ndarray) -> str:
    visited = ~np.isnan(result.estimate).reshape(possible.shape).all(axis=1)
    settled = visited & (possible.sum(axis=1) == 1)
    return f"The best action is settled in {settled.sum():,} of {visited.sum():,} visited states."


def _probes_line(monitor: Statistics, question: Question) -> str | None:
    possible = _attempt(lambda: monitor.views()[0].best_actions(question, None))
    if possible is None:
        return None
    rows = np.atleast_2d(possible)
    settled = (rows.reshape(len(rows), -1).sum(axis=1) == 1).sum()
    return f"The best action is settled at {settled:,} of {len(rows):,} probe states."


def _status_line(result: Interval) -> str:
    counts = Counter(np.asarray(result.status)[result.in_play].tolist())
    if counts.total() == 1 and np.size(result.status) == 1:
        return f"{result.reshape((-1,)).names()[0]} is {stated(result.reshape(()))}."
    return f"{counts[OK]:,} of {counts.total():,} intervals are ok."


def _checks_line(checks: list[Check]) -> str | None:
    counts = Counter(check.result for check in checks)
    if failed := [check.check for check in checks if check.result == FAILED]:
        return f"The checks of the assumptions FAILED: {'; '.join(failed)}."
    if not counts[PASSED] + counts[MINOR]:
        return "The assumptions could not be checked." if checks else None
    remarks = [f"{counts[MINOR]} with a flaw too small to matter"] if counts[MINOR] else []
    remarks += [f"{counts[NOT_TESTED]} could not be made"] if counts[NOT_TESTED] else []
    return "; ".join(["The checks of the assumptions passed", *remarks]) + "."
