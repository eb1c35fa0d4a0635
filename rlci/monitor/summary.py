"""The conclusion of a run, in a few plain sentences."""

import html
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from rlci.core.display import RELATIVE_ROUNDING, is_exact, percent, printable, round_to_width
from rlci.core.notes import WARNING, notes_of_kind
from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check, Question
from rlci.core.results import MEANING, OK, STATUS_LEVEL, Interval
from rlci.monitor.advice import advice_for_intervals, advice_for_warnings, name_pairs, next_step
from rlci.monitor.answers import Answers
from rlci.monitor.statistics import Statistics

#: Up to this many intervals are listed one by one; more are only counted.
_MAX_LISTED = 6


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """What a run comes to, in plain sentences. Print it, or show it in a notebook.

    An attribute is None where the run's evidence cannot tell.

    Attributes:
        lines: The sentences. Warnings come first, and the last says what to do next.
        value: The learned policy's discounted value from the start of an episode.
        shortfall: The optimal policy's value minus the learned policy's.
        possible: For a whole table, booleans of its shape that say which actions may be best.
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
    answers = Answers(monitor, question, result)
    lines = (
        *(warning.headline for warning in answers.warnings),
        *_return_lines(answers),
        *_comparison_lines(answers),
        *_bias_lines(answers),
        *_target_lines(answers),
        *_check_lines(answers.checks),
        f"Next: {next_step(answers)}",
    )
    possible = answers.possible_in_table
    shaped = None if possible is None else possible.reshape(result.shape)
    return Summary(lines, answers.value, answers.shortfall, shaped)


def summarize_alone(result: Interval) -> Summary:
    """The summary of intervals that have no run behind them, such as a logged series'."""
    warnings = notes_of_kind(result.notes, WARNING)
    advice = advice_for_warnings(warnings) if warnings else advice_for_intervals(result)
    headlines = (warning.headline for warning in warnings)
    return Summary((*headlines, *_interval_lines(result), f"Next: {advice}"))


def stated(result: Interval, factor: float = 1.0, unit: str = "") -> str:
    """A single interval in words, such as "312 (95% CI 298 to 325)".

    The numbers are multiplied by `factor` and followed by `unit`.
    """
    if np.isnan(result.estimate):
        return "no data"
    estimate, half_width = factor * result.estimate, abs(factor) * result.half_width
    low, high = sorted((factor * result.low, factor * result.high))
    nearer = min(estimate - low, high - estimate)
    shown = round_to_width(estimate, nearer if nearer > 0 else half_width) + unit
    if np.isinf([low, high]).all():
        bounds = "no interval yet"
    elif is_exact(estimate, half_width):
        bounds = "exact"
    else:
        ends = " to ".join(round_to_width(end, half_width) + unit for end in (low, high))
        bounds = f"{percent(result.level)} CI {ends}"
    flag = "" if result.status == OK else f"; {result.status}: {MEANING[result.status]}"
    return f"{shown} ({bounds}{flag})"


def _return_lines(answers: Answers) -> Iterator[str]:
    """How good the policy is."""
    episodes, value, gamma = answers.episode_return, answers.value, answers.monitor.run.gamma
    if episodes is not None:
        yield f"Episode return: {stated(episodes)}, from {_count(episodes.n, 'episode')}."
    if value is not None and answers.is_table:
        yield _table_value_line(answers, value)
    elif value is not None and (episodes is None or gamma != 1):
        yield f"{_name_of_value(gamma)}: {stated(value)}."
    if answers.success_rate is not None:
        yield f"Success rate: {stated(answers.success_rate, 100, '%')}."


def _name_of_value(gamma: float | None, whose: str = "") -> str:
    if gamma == 0:
        return f"Mean reward{whose}"
    if gamma == 1:
        return f"Undiscounted value{whose}"
    return f"Discounted value{whose} (gamma {gamma:g})"


def _table_value_line(answers: Answers, value: Interval) -> str:
    run, start = answers.monitor.run, answers.from_start.start
    has_states = run.layout.spaces()[0].size > 1
    policy = "the best policy in the data" if answers.is_offline else "the learned greedy policy"
    if np.isnan(value.estimate):
        return f"The value of {policy} is not known yet: it leads to states without data."
    if answers.is_offline and not has_states and answers.possible_in_table is not None:
        best = int(np.nanargmax(answers.targets.estimate))
        policy += f", which always takes {name_pairs(run, [best])[0]}"
    origin = ""
    if start is not None and has_states:
        origin = f", from state {start} (the data do not say where episodes start)"
    return f"{_name_of_value(run.gamma, f' of {policy}')}: {stated(value)}{origin}."


def _comparison_lines(answers: Answers) -> Iterator[str]:
    """How the policy compares with the behavior in the data, and with the optimal policy."""
    value, shortfall = answers.value, answers.shortfall
    if value is None or not answers.is_table or np.isnan(value.estimate):
        return
    is_proved_best = shortfall is not None and shortfall.status == OK and answers.is_zero(shortfall)
    # A learner's policy was picked on these data too, but that matters only while it may be luck.
    may_be_luck = answers.is_offline or not answers.beats_behavior
    if may_be_luck and not is_proved_best and not is_exact(value.estimate, value.half_width):
        yield (
            "That estimate is likely too high, as the policy was picked for doing well on the "
            "same data; go by the interval."
        )
    if answers.is_offline and answers.behavior is not None:
        name = _name_of_value(answers.monitor.run.gamma).split(" (")[0]
        yield f"{name} of the logged behavior: {stated(answers.behavior)}."
    if answers.is_offline and answers.improvement is not None:
        verdict = "a clear gain" if answers.beats_behavior else "no clear gain"
        yield f"Improvement over that behavior: {stated(answers.improvement)}, {verdict}."
    if shortfall is None:
        return
    low, high = (round_to_width(x, shortfall.half_width) for x in (shortfall.low, shortfall.high))
    if shortfall.status != OK or not np.isfinite(shortfall.high):
        yield "The data cannot tell how far this policy is from optimal."
    elif is_proved_best:
        yield "No other policy has a higher value."
    elif is_exact(shortfall.estimate, shortfall.half_width):
        yield f"The optimal policy's value is {high} higher."
    elif shortfall.low > 0:
        yield f"The optimal policy's value is {low} to {high} higher."
    else:
        yield f"This policy may be optimal; the optimal policy's value is at most {high} higher."


def _bias_lines(answers: Answers) -> Iterator[str]:
    """How the learner's own predictions compare with what its policy really gets."""
    places = {
        "Over the states that the policy visits": answers.visited_bias,
        "At the start of an episode": answers.start_bias,
    }
    if answers.is_table and answers.monitor.run.temperature:
        return  # Soft values include entropy bonuses, so they are not meant to equal the return.
    for place, bias in places.items():
        if bias is None or np.isnan(bias.estimate):
            continue
        if bias.status != OK:
            yield f"{place}, the learner's bias cannot be told ({MEANING[bias.status]})."
        elif answers.is_zero(bias):
            yield f"{place}, the learner predicts the discounted value exactly."
        elif bias.low > 0:
            yield f"{place}, the learner overestimates the discounted value by {stated(bias)}."
        elif bias.high < 0:
            yield f"{place}, the learner underestimates the discounted value by {stated(bias, -1)}."
        else:
            yield f"{place}, the learner shows no clear bias: it is off by {stated(bias)}."


def _target_lines(answers: Answers) -> Iterator[str]:
    """What the intervals of the targets themselves show."""
    result, monitor = answers.targets, answers.monitor
    if answers.possible_in_table is not None:
        yield from _accuracy_lines(result)
        yield _best_action_line(result, answers.possible_in_table)
    elif answers.is_table or not answers.headline:
        yield from _interval_lines(result)
        if answers.is_table or monitor.run.probes is not None:
            yield from _accuracy_lines(result)
    elif answers.value is None or result.quantity != answers.value.quantity:
        yield f"Q-values at probe states: {_status_counts(result)}."
    if (possible := answers.possible_at_probes) is not None:
        rows = np.atleast_2d(possible)
        known = (rows.reshape(len(rows), -1).sum(axis=1) == 1).sum()
        yield f"One action is clearly best at {known:,} of {_count(len(rows), 'probe state')}."


def _accuracy_lines(result: Interval) -> Iterator[str]:
    """How far the learner's own values are from the `ok` intervals' estimates."""
    if result.learner is None:
        return
    estimates = np.ravel(result.estimate)
    gaps = np.abs(np.ravel(result.learner) - estimates)
    compared = np.isfinite(gaps) & (np.ravel(result.status) == OK)
    if not compared.any():
        return
    outside, count = int(np.sum(result.outside)), int(compared.sum())
    entries = f"{count:,} {'entry' if count == 1 else 'entries'} with enough data"
    quantity = result.quantity or "the estimates"
    # A perfect learner also falls outside each interval with probability 1 - level.
    if outside == 0 or bdtrc(outside - 1, count, 1 - result.level) > 1 - STATUS_LEVEL:
        yield f"The learner's values agree with {quantity} in the {entries}, within their errors."
        return
    typical = np.median(gaps[compared & np.ravel(result.outside)])
    yield (
        f"The learner's values miss {quantity} in {outside:,} of the {entries}, typically by "
        f"{round_to_width(typical, typical)}. That harms the policy only where it changes which "
        "action is best."
    )


def _best_action_line(result: Interval, possible: np.ndarray) -> str:
    estimates = np.reshape(result.estimate, possible.shape)
    visited = ~np.isnan(estimates).all(axis=1)
    candidates, estimates = possible[visited], estimates[visited]
    half_widths = np.reshape(result.half_width, possible.shape)[visited]
    is_ok = np.reshape(result.status, possible.shape)[visited] == OK
    highest = np.where(candidates, estimates, -np.inf).max(axis=1, keepdims=True)
    is_level = is_ok & (highest - estimates <= RELATIVE_ROUNDING * np.abs(highest))
    alone = candidates.sum(axis=1) == 1
    tied = (is_level | ~candidates).all(axis=1) & ~alone
    # Equal estimates prove a tie only if they are exact: two noisy actions can coincide.
    proved = tied & (is_exact(estimates, half_widths) | ~candidates).all(axis=1)
    if len(possible) == 1 and visited.all() and not (alone | proved).all():
        return f"{candidates.sum():,} of the {possible.shape[1]:,} actions could still be the best."
    line = (
        f"The best action is known in {(alone | proved).sum():,} of "
        f"{_count(visited.sum(), 'visited state')}"
    )
    if proved.any():
        line += f" (in {proved.sum():,} of those, several actions are exactly tied)"
    if apparent := (tied & ~proved).sum():
        line += f"; in {apparent:,} more, the leading actions are tied in the data so far"
    return line + "."


def _interval_lines(result: Interval) -> Iterator[str]:
    """A few intervals one by one, or else a count of their statuses."""
    flat = result.reshape((-1,))
    title = f"{result.quantity[:1].upper()}{result.quantity[1:]}" or "The learner's long-run value"
    if len(flat) > _MAX_LISTED:
        yield f"{title}: {_status_counts(result)}."
    elif not result.shape and not result.labels:
        yield f"{title}: {stated(result)}."
    else:
        yield f"Estimates of {result.quantity or 'the values at which the learner settles'}:"
        yield from (
            f"{name}: {stated(each)}." for name, each in zip(flat.names(), flat, strict=True)
        )


def _status_counts(result: Interval) -> str:
    counts = Counter(np.asarray(result.status)[result.in_play].tolist())
    total, trusted = counts.total(), counts.pop(OK, 0)
    flagged = (f"{n:,} {status} ({MEANING[status]})" for status, n in counts.most_common())
    return "; ".join([f"{trusted:,} of {_count(total, 'interval')} can be trusted", *flagged])


def _check_lines(checks: list[Check]) -> Iterator[str]:
    counts = Counter(check.result for check in checks)
    if failed := [check.check for check in checks if check.result == FAILED]:
        yield f"Assumption checks FAILED: {'; '.join(failed)}."
    elif made := counts[PASSED] + counts[MINOR]:
        line = f"Assumption checks: {made} passed"
        if counts[MINOR]:
            line += f" ({counts[MINOR]} with a flaw too small to matter)"
        if counts[NOT_TESTED]:
            line += f", {counts[NOT_TESTED]} could not be run on these data"
        yield line + "."
    elif checks:
        yield "Assumption checks: none could be run on these data."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
