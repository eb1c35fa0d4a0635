"""The last line of a summary: the one thing to do next.

The order of precedence is: a warning, a failed check, too little data, and then the conclusion
that the intervals support.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from rlci.core.display import is_exact, round_to_width
from rlci.core.notes import Note, notes_of_kind
from rlci.core.protocol import Question
from rlci.core.results import OK, SPARSE, UNSETTLED, UNVISITED, Interval
from rlci.core.run import Run
from rlci.monitor.answers import Answers

_NAMED_PAIRS = 3
#: A bias of the learned values below this share of the policy's value is not called a problem.
#: Enough episodes show that any function approximator has some bias.
MATERIAL_BIAS = 0.05
#: More data are not asked for if what could still be gained is below this share of what has been
#: gained over the behavior.
SMALL_REMAINDER = 0.05
#: No log can show whether its actions were chosen with information that it lacks (confounding).
_NO_CONFOUNDING = (
    "That holds only if whatever chose the logged actions used no information that the log lacks; "
    "random exploration is fine."
)


def next_step(answers: Answers) -> str:
    """The advice that matters most."""
    if answers.warnings:
        return advice_for_warnings(answers.warnings)
    if answers.is_evaluation:
        return _advice_for_evaluation(answers)
    if answers.failed_checks:
        return answers.failed_checks[0].detail
    if answers.value is not None:
        return _advice_for_table(answers, answers.value)
    return advice_for_intervals(answers.targets)


def advice_for_warnings(warnings: list[Note]) -> str:
    """The first remedy among `warnings`."""
    remedies = (warning.remedy for warning in warnings if warning.remedy)
    return next(remedies, "Resolve the warning above before you rely on these numbers.")


def advice_for_intervals(result: Interval) -> str:
    """The remedy for the commonest status in `result` other than `ok`, if there is one."""
    counts = status_counts(result)
    if flagged := [status for status, _ in counts.most_common() if status != OK]:
        return result.advice[flagged[0]]
    noun = "each estimate" if counts.total() > 1 else "the estimate"
    return f"Report {noun} with its interval."


def status_counts(result: Interval) -> Counter[str]:
    """How often each status occurs among the entries of `result` that need data."""
    return Counter(np.asarray(result.status)[result.in_play].tolist())


def _advice_for_evaluation(answers: Answers) -> str:
    for result in answers.headline:
        if result.status != OK:
            return advice_for_intervals(result)
    if direction := _direction_of_bias(answers):
        return (
            f"The learned values are too {direction}, so judge the policy by its measured return "
            "and not by them."
        )
    if answers.failed_checks:
        return f"The return above stands. For the probes: {answers.failed_checks[0].detail}"
    if answers.targets.advice:
        return f"The return above stands. For the probes: {advice_for_intervals(answers.targets)}"
    if all(is_exact(each.estimate, each.half_width) for each in answers.headline):
        return "Report this return; more episodes would not change it."
    return (
        "Report the return with its interval. About four times as many episodes would halve its "
        f"width: raise {answers.monitor.run.episodes_keyword}=."
    )


def _direction_of_bias(answers: Answers) -> str | None:
    """Words such as "high on average", if the learned values are clearly and materially biased."""
    # The value has a `learner` only if both are in the same units, so that it can set the scale.
    value = answers.value
    tolerance = MATERIAL_BIAS * abs(value.estimate) if value and value.learner is not None else 0.0
    places = {"on average": answers.visited_bias, "at the start": answers.start_bias}
    for place, bias in places.items():
        if bias is not None and bias.status == OK and max(bias.low, -bias.high) > tolerance:
            return f"{'high' if bias.low > 0 else 'low'} {place}"
    return None


def _advice_for_table(answers: Answers, value: Interval) -> str:
    targets = answers.targets
    counts = status_counts(targets)
    # Someone who chose a path method or named targets is after those intervals above all.
    if counts[UNSETTLED] > counts[OK]:
        remedy = next(iter(notes_of_kind(targets.notes, UNSETTLED)), targets.advice[UNSETTLED])
        closeness = None if answers.is_offline else _closeness_to_optimal(answers)
        conclusion = f"Use this policy: {closeness}. " if closeness else ""
        return f"{conclusion}As for the unsettled intervals: {remedy}"
    if value.status in (SPARSE, UNVISITED) and not notes_of_kind(value.notes, value.status):
        return _more_data("To estimate this policy's value", answers, answers.from_start)
    if value.status != OK:
        return _suggestion(answers) or advice_for_intervals(value)
    if targets.advice and not answers.question.targets.is_whole:
        return _suggestion(answers) or advice_for_intervals(targets)
    return _advice_on_logged_policy(answers) if answers.is_offline else _advice_on_learner(answers)


def _advice_on_learner(answers: Answers) -> str:
    """Whether to use a learner's greedy policy. That needs evidence that it is near optimal."""
    shortfall = answers.trusted_shortfall
    if closeness := _closeness_to_optimal(answers):
        return f"Use this policy: {closeness}."
    if shortfall is not None and shortfall.low > 0:
        return (
            "A better policy exists. Train for longer; if the gap stays, lower the "
            "learning rate, or the exploration of an on-policy learner."
        )
    return _how_to_gain_more(answers)


def _advice_on_logged_policy(answers: Answers) -> str:
    """Whether to use the best policy in the data. That needs evidence that it beats the behavior.

    A wide interval, which rules nothing out, is no such evidence.
    """
    closeness, gain = _closeness_to_optimal(answers), answers.improvement
    if answers.beats_behavior:
        advice = (
            f"Use this policy: it beats the one that collected the data. {_NO_CONFOUNDING} "
            "In Python, greedy_policy() lists its actions."
        )
        return advice if closeness else f"{advice} {_how_to_gain_more(answers)}"
    if closeness and gain is not None and answers.is_zero(gain):
        return "Keep the current policy: none of the logged actions would improve on it."
    advice = "Do not switch policy on this evidence: the apparent gain is not established."
    return f"{advice} {_more_data('To find out', answers, _about_optimal(answers))}"


def _closeness_to_optimal(answers: Answers) -> str | None:
    """A clause that says how close to optimal the policy is, if it is shown to be close."""
    shortfall, gain = answers.trusted_shortfall, answers.improvement
    if shortfall is None:
        return None
    if answers.is_zero(shortfall):
        return "no other does better"
    if gain is not None and answers.beats_behavior and shortfall.high <= SMALL_REMAINDER * gain.low:
        return f"its value is within {round_to_width(shortfall.high, shortfall.high)} of optimal"
    return None


def _how_to_gain_more(answers: Answers) -> str:
    shortfall, purpose = answers.trusted_shortfall, "To learn whether a better policy exists"
    if shortfall is not None and np.isfinite(shortfall.high):
        gain = round_to_width(shortfall.high, shortfall.high)
        purpose = f"If a further gain of up to {gain} would matter"
    return _more_data(purpose, answers, _about_optimal(answers))


def _about_optimal(answers: Answers) -> Question:
    return replace(answers.from_start, policy="optimal")


def _more_data(purpose: str, answers: Answers, question: Question) -> str:
    """Ask for the data that the answer to `question` needs most, unless an option would do."""
    if suggestion := _suggestion(answers):
        return suggestion
    monitor = answers.monitor
    # Steps alone do not help a learner that has stopped trying the actions in question.
    how = "log more steps" if answers.is_offline else "train for longer or explore more"
    shares = answers.model.variance_shares(question)[:_NAMED_PAIRS] if answers.model else []
    pairs = "; ".join(name_pairs(monitor.run, [each.pair for each in shares])) if shares else ""
    return f"{purpose}, {how}." + (
        f" Most of the uncertainty comes from: {pairs}." if pairs else ""
    )


def _suggestion(answers: Answers) -> str | None:
    """An option that would probably do more than further data would."""
    return next(iter(answers.model.suggestions(answers.question)), None) if answers.model else None


def name_pairs(run: Run, pairs: list[int]) -> list[str]:
    """Flat state-action `pairs` in words, such as "left in state 3"."""
    states, actions = run.layout.spaces()
    labels, names = run.layout.labels(np.array(pairs, np.int64)), run.action_names()
    described = []
    for pair, state, action in zip(pairs, labels["state"], labels["action"], strict=True):
        name = action if isinstance(action, str) else f"action {action}"
        name = names[pair % actions.size] if names else name
        described.append(f"{name} in state {state}" if states.size > 1 else name)
    return described
