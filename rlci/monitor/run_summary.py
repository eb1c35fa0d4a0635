"""The summary of a run: which sentences it has, and in what order."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rlci.core.display import is_exact, percent, round_to_width
from rlci.core.notes import SELECTION, notes_of_kind
from rlci.core.protocol import MINOR, NOT_TESTED, PASSED, Question
from rlci.core.results import OK, Interval
from rlci.monitor.advice import (
    name_pairs,
    next_step,
)
from rlci.monitor.answers import Answers, BestActions
from rlci.monitor.statistics import Statistics
from rlci.monitor.summary import (
    MAX_LISTED,
    NEGLIGIBLE,
    Summary,
    accuracy_lines,
    caveat_lines,
    counted,
    interval_lines,
    stated,
    statuses_in_words,
)

_FLATTERED = "The estimate may be too high, as the policy was chosen and scored on the same data."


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
    caveats = (line for each in answers.headline or [result] for line in caveat_lines(each, advice))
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


def _return_lines(answers: Answers) -> Iterator[str]:
    """How good the policy is."""
    episodes, value, gamma = answers.episode_return, answers.value, answers.monitor.run.gamma
    if episodes is not None:
        yield f"Episode return: {stated(episodes)}, from {counted(episodes.n, 'episode')}."
    elif answers.is_evaluation:
        yield "Episode return: unknown, as no episode was recorded to its end."
    if answers.given_value is not None:
        yield f"{_name_of_value(gamma, ' of the given policy')}: {stated(answers.given_value)}."
    if value is not None and answers.is_table:
        yield _table_value_line(answers, value)
    elif value is not None and (episodes is None or gamma != 1):
        yield f"{_name_of_value(gamma)}: {stated(value)}."
    if answers.success_rate is not None:
        yield f"Success rate at the end of an episode: {stated(answers.success_rate, 100, '%')}."
    if answers.success_once is not None:
        yield f"Success rate at any step: {stated(answers.success_once, 100, '%')}."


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
    named = [] if pairs is None or len(pairs) > MAX_LISTED else name_pairs(run, pairs.tolist())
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
    negligible = NEGLIGIBLE * abs(answers.value.estimate) if answers.value else 0.0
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
        yield from interval_lines(result, answers.is_table or bool(run.inputs))
        if answers.is_table and np.size(result.estimate) > MAX_LISTED:
            yield from _entry_lines(result)
    elif result.quantity not in (each.quantity for each in answers.headline):
        yield (
            "Q-values were also measured by rollouts from a few chosen states (probes): "
            f"{statuses_in_words(result)}."
        )
        if run.has_given_probes:
            yield from _entry_lines(result)
        yield from accuracy_lines(result)
    if (possible := answers.possible_at_probes) is not None:
        rows = np.atleast_2d(possible)
        known = (rows.reshape(len(rows), -1).sum(axis=1) == 1).sum()
        yield (
            f"One action clearly does best at {known:,} of {counted(len(rows), 'probe')}; it need "
            "not be the one that the policy takes."
        )


def _entry_lines(result: Interval) -> Iterator[str]:
    """The first of the Q-values that the user asked for, one by one."""
    flat = result.reshape((-1,))
    _, *lines = interval_lines(flat[:MAX_LISTED], with_learner=True)
    yield from lines
    if len(flat) > MAX_LISTED:
        yield f"interval() has {len(flat) - MAX_LISTED:,} more."


def _table_lines(answers: Answers, result: Interval) -> Iterator[str]:
    """How many of a table's intervals are reliable, and how the learner compares with those."""
    source = "the transitions"
    if is_from_path := answers.monitor.primary.has_random_width:
        source = f"the learner's values during training (method {result.method})"
    line = f"rlci estimated {result.quantity} from {source}: {statuses_in_words(result)}."
    if is_from_path and result.advice:
        line += " The policy's value above does not rely on these intervals."
    yield line
    yield from accuracy_lines(result)


def _best_action_line(best: BestActions, table: Interval) -> str:
    if len(best.possible) == 1:
        rivals = best.possible.sum()
        if best.tied.all():
            return f"{rivals:,} actions are exactly tied for the best."
        if best.known.all():
            return "One action is clearly the best."
        return f"{rivals:,} of the {best.possible.size:,} actions could still be the best."
    states = counted(best.visited.sum(), "visited state")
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


def _check_lines(answers: Answers) -> Iterator[str]:
    counts = Counter(check.result for check in answers.checks)
    failed, made = answers.failed_checks, counts[PASSED] + counts[MINOR]
    if failed and answers.warnings:
        yield f"{counted(len(failed), 'check')} failed; see the warning above, and checks()."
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
