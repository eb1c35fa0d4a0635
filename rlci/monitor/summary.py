"""The conclusion of a run, in a few plain sentences."""

import html
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc

from rlci.core.archive import Stateful
from rlci.core.display import is_exact, percent, printable, round_to_width
from rlci.core.notes import WARNING, notes_of_kind
from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check, Question
from rlci.core.results import MEANING, OK, STATUS_LEVEL, Interval
from rlci.monitor.advice import advice_for_intervals, advice_for_warnings, name_pairs, next_step
from rlci.monitor.answers import Answers, BestActions
from rlci.monitor.statistics import Statistics

#: Up to this many intervals are listed one by one; more are only counted.
_MAX_LISTED = 6
#: A learner's error below this share of the values' size is not reported as one. On a
#: deterministic task the intervals have no width, so that any learner would miss them.
_NEGLIGIBLE = 1e-3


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


def summarize(monitor: Statistics, result: Interval, question: Question) -> Summary:
    """The summary of `monitor`, whose answer to `question` is `result`."""
    answers = Answers(monitor, question, result)
    warnings = [warning.headline for warning in answers.warnings]
    checks = list(_check_lines(answers.checks))
    # A failed check that no warning reports leads too, unless the policy's return is unaffected.
    is_spared = answers.headline and all(each.status == OK for each in answers.headline)
    if answers.failed_checks and not warnings and not is_spared:
        warnings, checks = checks, []
    lines = (
        *warnings,
        *_return_lines(answers),
        *_comparison_lines(answers),
        *_bias_lines(answers),
        *_target_lines(answers),
        *checks,
        f"Next: {next_step(answers)}",
    )
    possible, best = answers.possible_in_table, answers.best_actions
    return Summary(
        lines,
        value=answers.value,
        shortfall=answers.shortfall,
        possible=None if possible is None else possible.reshape(result.shape),
        tied=None if best is None else best.tied,
        episode_return=answers.episode_return,
        success_rate=answers.success_rate,
        calibration_bias=answers.visited_bias,
        improvement=answers.improvement,
        warnings=tuple(warnings),
        task=monitor.run.task,
        gamma=monitor.run.gamma,
    )


def summarize_alone(result: Interval) -> Summary:
    """The summary of intervals that have no run behind them, such as a logged series'."""
    warnings = notes_of_kind(result.notes, WARNING)
    advice = advice_for_warnings(warnings) if warnings else advice_for_intervals(result)
    headlines = (warning.headline for warning in warnings)
    return Summary((*headlines, *_interval_lines(result), f"Next: {advice}"))


def summarize_difference(result: Interval, first: str, second: str) -> Summary:
    """The summary of a single interval for the return of `first` minus that of `second`."""
    *lines, advice = summarize_alone(result).lines
    if result.status != OK:
        verdict = "This interval cannot be trusted, so it does not show which is better."
    elif result.low > 0 or result.high < 0:
        better, worse = (first, second) if result.low > 0 else (second, first)
        verdict = f"On average, {better} does better than {worse}."
    elif result.low == result.high:
        verdict = "The two do equally well."
    else:
        ahead, behind = (round_to_width(x, result.half_width) for x in (result.high, -result.low))
        verdict = (
            f"The data cannot tell which is better: {first} could be ahead by up to {ahead}, or "
            f"{second} by up to {behind}."
        )
        if not notes_of_kind(result.notes, WARNING):
            advice = "Next: If a difference of that size would matter, collect more data."
    return Summary((*lines, verdict, advice))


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
    if _is_flattered(answers) and not is_proved_best:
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


def _is_flattered(answers: Answers) -> bool:
    """Whether the policy's estimate gains from luck, as its actions were picked among noise."""
    if not answers.is_offline and answers.beats_behavior:
        return False  # A learner's choices then rest on more than luck.
    best = answers.best_actions
    return answers.is_offline if best is None else bool(best.contested.any())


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
        elif answers.value and max(-bias.low, bias.high) <= _NEGLIGIBLE * abs(
            answers.value.estimate
        ):
            yield f"{place}, the learner predicts the discounted value almost exactly."
        elif bias.low > 0:
            yield f"{place}, the learner overestimates the discounted value by {stated(bias)}."
        elif bias.high < 0:
            yield f"{place}, the learner underestimates the discounted value by {stated(bias, -1)}."
        else:
            gap = stated(bias)
            yield f"{place}, the learner shows no clear bias: predicted minus actual is {gap}."


def _target_lines(answers: Answers) -> Iterator[str]:
    """What the intervals of the targets themselves show."""
    result = answers.targets
    if answers.best_actions is not None and answers.possible_in_table is not None:
        yield from _accuracy_lines(result)
        yield _best_action_line(answers.best_actions, answers.possible_in_table)
    elif answers.is_table or not answers.headline:
        yield from _interval_lines(result, answers.is_table or bool(answers.monitor.run.probes))
    elif answers.value is None or result.quantity != answers.value.quantity:
        yield f"Q-values at probe states: {_status_counts(result)}."
    if (possible := answers.possible_at_probes) is not None:
        rows = np.atleast_2d(possible)
        known = (rows.reshape(len(rows), -1).sum(axis=1) == 1).sum()
        yield f"One action is clearly best at {known:,} of {_count(len(rows), 'probe state')}."


def _accuracy_lines(result: Interval) -> Iterator[str]:
    """How far the learner's own values are from the estimates of the `ok` intervals."""
    if result.learner is None:
        return
    flat = result.reshape((-1,))
    flat = flat[(flat.status == OK) & np.isfinite(flat.learner)]
    if not len(flat):
        return
    gaps = np.abs(flat.learner - flat.estimate)
    missed = gaps[flat.outside & (gaps > _NEGLIGIBLE * np.median(np.abs(flat.estimate)))]
    entries = f"{len(flat):,} {'entry' if len(flat) == 1 else 'entries'} with enough data"
    quantity = result.quantity or "their long-run averages"
    # Even the true values fall outside each interval with probability 1 - level.
    if not len(missed) or bdtrc(len(missed) - 1, len(flat), 1 - result.level) > 1 - STATUS_LEVEL:
        yield f"The learner's current values are consistent with {quantity} in the {entries}."
        return
    typical = np.median(missed)
    yield (
        f"The learner's current values differ from {quantity} in {len(missed):,} of the {entries}, "
        f"typically by {round_to_width(typical, typical)}. That harms the policy only where it "
        "changes which action is best."
    )


def _best_action_line(best: BestActions, possible: np.ndarray) -> str:
    known = best.single | best.tied
    if len(possible) == 1 and best.single.all():
        return "One action is clearly the best."
    if len(possible) == 1 and not known.all():
        return f"{possible.sum():,} of the {possible.size:,} actions could still be the best."
    states = _count(best.visited.sum(), "visited state")
    line = f"The best action is known in {known.sum():,} of {states}"
    if best.tied.any():
        line += f" (in {best.tied.sum():,} of those, several actions are exactly tied)"
    if best.level.any():
        line += f"; in {best.level.sum():,} more, the leading actions are tied in the data so far"
    return line + "."


def _interval_lines(result: Interval, with_learner: bool = False) -> Iterator[str]:
    """A few intervals one by one, or else a count of their statuses."""
    flat, quantity = result.reshape((-1,)), result.quantity or "the long-run average"
    title = quantity[:1].upper() + quantity[1:]
    if len(flat) > _MAX_LISTED:
        yield f"{title}: {_status_counts(result)}."
        yield from _accuracy_lines(result) if with_learner else ()
        return
    is_unnamed = not result.shape and not result.labels
    if not is_unnamed:
        yield f"Estimates of {quantity}:"
    for name, entry in zip(flat.names(), flat, strict=True):
        line = f"{title if is_unnamed else name}: {stated(entry)}"
        if with_learner and entry.learner is not None:
            line += f"; the learner now has {round_to_width(entry.learner, entry.half_width)}"
        yield line + "."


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
