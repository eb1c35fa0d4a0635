"""The conclusion of a run, in a few plain sentences."""

import html
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtrc

from rlci.core.archive import Stateful
from rlci.core.display import is_exact, percent, printable, round_to_width
from rlci.core.notes import SCOPE, SELECTION, WARNING, notes_of_kind
from rlci.core.protocol import MINOR, NOT_TESTED, PASSED, Question
from rlci.core.results import MEANING, OK, SPARSE, STATUS_LEVEL, Interval
from rlci.monitor.advice import (
    advice_for_intervals,
    advice_for_warnings,
    name_pairs,
    next_step,
    status_counts,
)
from rlci.monitor.answers import Answers, BestActions
from rlci.monitor.statistics import Statistics

#: Up to this many intervals are listed one by one; more are only counted.
_MAX_LISTED = 6
#: A learner's error below this share of the values' size is not reported as one. On a
#: deterministic task the intervals have no width, so that any learner would miss them.
_NEGLIGIBLE = 1e-3
_FLATTERED = "The estimate may be too high, as the policy was chosen and scored on the same data."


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


def summarize(monitor: Statistics, result: Interval, question: Question) -> Summary:
    """The summary of `monitor`, whose answer to `question` is `result`."""
    answers = Answers(monitor, question, result)
    warnings = [warning.headline for warning in answers.warnings]
    checks = list(_check_lines(answers))
    # A failed check that no warning reports leads too, unless the policy's return is unaffected.
    is_unaffected = answers.headline and all(each.status == OK for each in answers.headline)
    if answers.failed_checks and not warnings and not is_unaffected:
        warnings, checks = checks, []
    advice = next_step(answers)
    caveats = (line for each in answers.headline or [result] for line in _caveats(each, advice))
    lines = (
        *warnings,
        *_return_lines(answers),
        *(dict.fromkeys(caveats) if answers.headline else ()),
        *_comparison_lines(answers),
        *_bias_lines(answers),
        *_target_lines(answers),
        *(() if answers.headline else caveats),
        *checks,
        f"Next: {advice}",
    )
    best = answers.best_actions
    return Summary(
        lines,
        value=answers.value,
        shortfall=answers.shortfall,
        possible=None if best is None else best.possible.reshape(result.shape),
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
    return _summary_of(result, [], advice_for_intervals(result))


def summarize_difference(result: Interval, first: str, second: str) -> Summary:
    """The summary of a single interval for the mean score of `first` minus that of `second`."""
    advice = advice_for_intervals(result)
    # A sparse interval with finite bounds rests on an assumption, which its note states.
    is_tentative = result.status == SPARSE and np.isfinite(result.half_width)
    if result.status != OK and not is_tentative:
        verdict = "This interval cannot be trusted, so it does not show which is better."
    elif result.low > 0 or result.high < 0:
        better, worse = (first, second) if result.low > 0 else (second, first)
        verdict = f"On average, {better} clearly scores higher than {worse}."
        if is_tentative:
            verdict = f"The interval favors {better}, but there are too few data to rely on it."
    elif result.low == result.high and not is_tentative:
        verdict = "The two do equally well."
    else:
        ahead, behind = (round_to_width(x, result.half_width) for x in (result.high, -result.low))
        verdict = (
            f"The data cannot tell which is better: {first} could be ahead by up to {ahead}, or "
            f"{second} by up to {behind}."
        )
        if not is_tentative:
            gap = ahead if result.high > -result.low else behind
            advice = (
                f"If a gap of {gap} would matter, collect more data: episodes (--rollouts) if you "
                "compare agents, seeds if you compare algorithms."
            )
    named = replace(
        result, quantity=f"{result.quantity or 'the difference'} ({first} minus {second})"
    )
    return _summary_of(named, [verdict], advice)


def _summary_of(result: Interval, verdict: list[str], advice: str) -> Summary:
    """The warnings of `result`, its intervals, a `verdict`, its caveats and then `advice`."""
    warnings = notes_of_kind(result.notes, WARNING)
    headlines = tuple(warning.headline for warning in warnings)
    advice = advice_for_warnings(warnings) if warnings else advice
    caveats = _caveats(result, advice)
    lines = (*headlines, *_interval_lines(result), *verdict, *caveats, f"Next: {advice}")
    return Summary(lines, warnings=headlines)


def _caveats(result: Interval, advice: str) -> list[str]:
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
    nearer = min(estimate - low, high - estimate)
    shown = round_to_width(estimate, nearer if nearer > 0 else half_width) + unit
    if np.isinf([low, high]).all():
        bounds = "no interval yet"
    elif is_exact(estimate, half_width):
        bounds = "exact"
    else:
        ends = " to ".join(round_to_width(end, half_width) + unit for end in (low, high))
        bounds = f"{percent(result.level)} CI {ends}"
    flag = "" if result.status == OK else f"; status {result.status}: {MEANING[result.status]}"
    return f"{shown} ({bounds}{flag})"


def _return_lines(answers: Answers) -> Iterator[str]:
    """How good the policy is."""
    episodes, value, gamma = answers.episode_return, answers.value, answers.monitor.run.gamma
    if episodes is not None:
        yield f"Episode return: {stated(episodes)}, from {_count(episodes.n, 'episode')}."
    elif answers.is_evaluation:
        yield "Episode return: unknown, as no episode was recorded to its end."
    if answers.given_value is not None:
        yield f"{_name_of_value(gamma, ' of the given policy')}: {stated(answers.given_value)}."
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
    policy = (
        "the best policy computed from the data"
        if answers.is_offline
        else "the learned greedy policy"
    )
    if np.isnan(value.estimate):
        return f"The value of {policy} is not known yet: it leads to states without data."
    pairs = answers.greedy_pairs if answers.is_offline else None
    named = [] if pairs is None or len(pairs) > _MAX_LISTED else name_pairs(run, pairs.tolist())
    if named and not has_states:
        policy += f", which always takes {named[0]}"
    origin = ""
    if start is not None and has_states:
        origin = f", from state {start} (the data do not say where episodes start)"
    line = f"{_name_of_value(run.gamma, f' of {policy}')}: {stated(value)}{origin}."
    return f"{line} It takes {'; '.join(named)}." if named and has_states else line


def _comparison_lines(answers: Answers) -> Iterator[str]:
    """How the policy compares with the behavior in the data, and with the optimal policy."""
    value, shortfall = answers.value, answers.shortfall
    if value is None or not answers.is_table or np.isnan(value.estimate):
        return
    for note in notes_of_kind(value.notes, SELECTION) if not answers.warnings else ():
        # With too little data, the note's figure for the bias is itself unreliable.
        yield (
            f"{note} So report the interval, not the estimate."
            if value.status == OK
            else _FLATTERED
        )
    if answers.is_offline and answers.behavior is not None:
        name = _name_of_value(answers.monitor.run.gamma, " of the policy that collected the data")
        yield f"{name}: {stated(answers.behavior)}."
    if answers.is_offline and answers.improvement is not None:
        line = f"Improvement over that policy: {stated(answers.improvement)}"
        if answers.improvement.status == OK:
            line += ", a clear gain" if answers.beats_behavior else ", no clear gain"
        yield line + "."
    if shortfall is None:
        return
    low, high = (round_to_width(x, shortfall.half_width) for x in (shortfall.low, shortfall.high))
    whose = "the computed" if answers.is_offline else "the learned"
    confidence = f"With {percent(shortfall.level)} confidence"
    if shortfall.status != OK or not np.isfinite(shortfall.high):
        yield f"The data cannot tell how far {whose} policy is from optimal."
    elif answers.is_zero(shortfall):
        yield f"No policy beats {whose} one."
    elif is_exact(shortfall.estimate, shortfall.half_width):
        yield f"The optimal policy beats {whose} one by {high}."
    elif shortfall.low > 0:
        yield f"{confidence}, the optimal policy beats {whose} one by {low} to {high}."
    else:
        yield f"{confidence}, no policy beats {whose} one by more than {high}."


def _bias_lines(answers: Answers) -> Iterator[str]:
    """How the learner's own predictions compare with what its policy really gets."""
    if answers.is_table and answers.monitor.run.temperature:
        return  # Soft values include entropy bonuses, so they are not meant to equal the return.
    places = {
        "Averaged over all the states that the policy visits": answers.visited_bias,
        "At the start of an episode": answers.start_bias,
    }
    negligible = _NEGLIGIBLE * abs(answers.value.estimate) if answers.value else 0.0
    predicted = "the return" if answers.monitor.run.gamma == 1 else "the discounted value"
    signs = set()
    for place, bias in places.items():
        if bias is None or np.isnan(bias.estimate) or bias.status != OK:
            continue
        if max(-bias.low, bias.high) <= negligible:
            yield f"{place}, the learner predicts {predicted} almost exactly."
        elif bias.low > 0 or bias.high < 0:
            signs.add(sign := np.sign(bias.estimate))
            verb = "overestimates" if sign > 0 else "underestimates"
            place += ", by contrast" if len(signs) > 1 else ""
            yield f"{place}, the learner {verb} {predicted} by {stated(bias, sign)}."
        else:
            gap = stated(bias)
            yield f"{place}, the learner's prediction is off by {gap}, which could be noise."


def _target_lines(answers: Answers) -> Iterator[str]:
    """What the intervals of the targets themselves show."""
    result, run = answers.targets, answers.monitor.run
    if run.problem is not None and not result.quantity:
        # A path's interval is ok only if the transitions agree, so it is for what they estimate.
        result = replace(result, quantity=run.problem.quantity)
    if answers.best_actions is not None:
        if len(answers.best_actions.possible) > 1:
            yield from _table_lines(answers, result)
        yield _best_action_line(answers.best_actions, result)
    elif not answers.is_evaluation:
        yield from _interval_lines(result, answers.is_table or bool(run.probes))
    elif answers.value is None or result.quantity != answers.value.quantity:
        yield (
            "Q-values were also measured by rollouts from a few chosen states (probes): "
            f"{_statuses_in_words(result)}."
        )
        yield from _accuracy_lines(result)
    if (possible := answers.possible_at_probes) is not None:
        rows = np.atleast_2d(possible)
        known = (rows.reshape(len(rows), -1).sum(axis=1) == 1).sum()
        yield (
            f"One action clearly does best at {known:,} of {_count(len(rows), 'probe')}; it need "
            "not be the one that the policy takes."
        )


def _table_lines(answers: Answers, result: Interval) -> Iterator[str]:
    """How many of a table's intervals are reliable, and how the learner compares with those."""
    source = "the transitions"
    if is_from_path := answers.monitor.primary.has_random_width:
        source = f"the learner's values during training (method {result.method})"
    line = f"rlci estimated {result.quantity} from {source}: {_statuses_in_words(result)}."
    if is_from_path and result.advice:
        line += " The policy's value above does not rely on these intervals."
    yield line
    yield from _accuracy_lines(result)


def _accuracy_lines(result: Interval) -> Iterator[str]:
    """How far the learner's own values are from the estimates of the `ok` intervals."""
    if result.learner is None:
        return
    flat = result.reshape((-1,))
    flat = flat[(flat.status == OK) & np.isfinite(np.ravel(result.learner))]
    if not len(flat):
        return
    errors, size = flat.learner - flat.estimate, np.median(np.abs(flat.estimate))
    missed = errors[flat.outside & (np.abs(errors) > _NEGLIGIBLE * size)]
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


def _best_action_line(best: BestActions, table: Interval) -> str:
    if len(best.possible) == 1:
        rivals = best.possible.sum()
        if best.tied.all():
            return f"{rivals:,} actions are exactly tied for the best."
        if best.known.all():
            return "One action is clearly the best."
        return f"{rivals:,} of the {best.possible.size:,} actions could still be the best."
    states = _count(best.visited.sum(), "visited state")
    line = f"The data identify a best action in {best.known.sum():,} of {states}"
    if best.tied.any():
        line += f" ({best.tied.sum():,} of them have several, exactly tied)"
    if table.learner is not None and not best.possible[best.visited].all():
        values = np.where(table.in_play, table.learner, -np.inf).reshape(best.possible.shape)
        is_worse = np.where(best.possible, values, -np.inf).max(axis=1) < values.max(axis=1)
        if is_worse.any():
            line += f"; the learner prefers a clearly worse one in {is_worse.sum():,}"
        else:
            line += "; the learner never prefers a clearly worse one"
    return line + "."


def _interval_lines(result: Interval, with_learner: bool = False) -> Iterator[str]:
    """A few intervals one by one, or else a count of their statuses."""
    flat, quantity = result.reshape((-1,)), result.quantity or "the long-run average"
    title = quantity[:1].upper() + quantity[1:]
    if len(flat) > _MAX_LISTED:
        yield f"{title}: {_statuses_in_words(result)}."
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


def _statuses_in_words(result: Interval) -> str:
    counts = status_counts(result)
    total, reliable = counts.total(), counts.pop(OK, 0)
    flagged = (f"{n:,} {status} ({MEANING[status]})" for status, n in counts.most_common())
    verb = "is" if total == 1 else "are"
    return "; ".join([f"{reliable:,} of {_count(total, 'interval')} {verb} reliable", *flagged])


def _check_lines(answers: Answers) -> Iterator[str]:
    counts = Counter(check.result for check in answers.checks)
    failed, made = answers.failed_checks, counts[PASSED] + counts[MINOR]
    if failed and answers.warnings:
        yield f"{_count(len(failed), 'check')} failed; see the warning above, and checks()."
    elif failed:
        yield f"Assumption checks FAILED: {'; '.join(check.check for check in failed)}."
    elif answers.warnings or not answers.checks:
        return  # Passed checks would only seem to contradict a warning.
    elif not made:
        yield "The assumptions could not be checked on these data; checks() says why."
    elif answers.is_evaluation:
        yield "The checks that apply to this set-up found no problem."
    else:
        subject = (
            "incomplete observations and a changing task" if answers.is_table else "the assumptions"
        )
        line = f"Checks {'for' if answers.is_table else 'of'} {subject} found "
        line += "only flaws too small to matter" if counts[MINOR] else "no problem"
        if counts[NOT_TESTED]:
            line += f", but {counts[NOT_TESTED]} could not be run (checks() says why)"
        yield line + "."


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
