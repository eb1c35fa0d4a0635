"""The last line of a summary: the one thing to do next.

The order of precedence is: a warning, a failed check, too little data, and then the conclusion
that the intervals support.
"""

from collections import Counter
from dataclasses import replace

import numpy as np

from rlci.core.display import is_exact, round_to_width
from rlci.core.notes import Note
from rlci.core.protocol import Question
from rlci.core.results import OK, SPARSE, UNVISITED, Interval
from rlci.core.run import Run
from rlci.monitor.answers import Answers

_NAMED_PAIRS = 3
#: A bias of the learned values below this share of the policy's value is not called a problem.
#: Enough episodes show that any function approximator has some bias.
MATERIAL_BIAS = 0.05
#: More data are not asked for if what could still be gained is below this share of what has been
#: gained over the behavior.
_SMALL_REMAINDER = 0.05


def next_step(answers: Answers) -> str:
    """The advice that matters most."""
    if answers.warnings:
        return advice_for_warnings(answers.warnings)
    if answers.is_table and answers.value is not None:
        return _advice_for_table(answers, answers.value)
    if answers.headline:
        return _advice_for_evaluation(answers)
    if answers.failed_checks:
        return answers.failed_checks[0].detail
    return advice_for_intervals(answers.targets)


def advice_for_warnings(warnings: list[Note]) -> str:
    """The first remedy among `warnings`."""
    remedies = (warning.remedy for warning in warnings if warning.remedy)
    return next(remedies, "Resolve the warning above before you rely on these numbers.")


def advice_for_intervals(result: Interval) -> str:
    """The remedy for the commonest status in `result` other than `ok`, if there is one."""
    counts = Counter(np.asarray(result.status)[result.in_play].tolist())
    if flagged := [status for status, _ in counts.most_common() if status != OK]:
        return result.advice[flagged[0]]
    noun = "each estimate" if counts.total() > 1 else "the estimate"
    return f"Report {noun} with its interval."


def _advice_for_evaluation(answers: Answers) -> str:
    main = answers.headline[0]
    for result in answers.headline:
        if result.status != OK:
            return advice_for_intervals(result)
    if direction := _direction_of_bias(answers):
        return (
            f"Judge the policy by its measured return, not by the learned values: they are too "
            f"{direction}. That alone does not make the policy bad."
        )
    if answers.failed_checks:
        return answers.failed_checks[0].detail
    if answers.targets.advice:
        return f"The return above stands. For the probes: {advice_for_intervals(answers.targets)}"
    if is_exact(main.estimate, main.half_width):
        return "Report this return; more episodes would not change it."
    return (
        "Report the return with its interval. For a narrower one, run more episodes (rollouts=, "
        "--rollouts): half the width usually takes four times as many."
    )


def _direction_of_bias(answers: Answers) -> str | None:
    """Whether the learned values are clearly and materially too "high" or too "low"."""
    # The value has a `learner` only if both are in the same units, so that it can set the scale.
    value = answers.value
    tolerance = MATERIAL_BIAS * abs(value.estimate) if value and value.learner is not None else 0.0
    places = {"on average": answers.visited_bias, "at the start": answers.start_bias}
    for place, bias in places.items():
        if bias is not None and bias.status == OK and max(bias.low, -bias.high) > tolerance:
            return f"{'high' if bias.low > 0 else 'low'} {place}"
    return None


def _advice_for_table(answers: Answers, value: Interval) -> str:
    if answers.failed_checks:
        return answers.failed_checks[0].detail
    if suggestions := answers.monitor.suggestions(answers.question):
        return suggestions[0]
    if value.status in (SPARSE, UNVISITED):
        return f"To estimate this policy's value, {_more_data(answers, answers.from_start)}."
    if value.status != OK:
        return advice_for_intervals(value)
    if answers.targets.advice and not answers.question.targets.is_whole:
        return advice_for_intervals(answers.targets)
    return _advice_on_policy(answers)


def _advice_on_policy(answers: Answers) -> str:
    """Whether to use a table's policy, whose value is known.

    A recommendation needs evidence that it beats the behavior or, for a learner, that it is
    optimal. A wide interval, which rules nothing out, earns none.
    """
    shortfall = answers.shortfall
    if shortfall is not None and shortfall.status != OK:
        shortfall = None
    is_optimal = shortfall is not None and answers.is_zero(shortfall)
    if shortfall is not None and shortfall.low > 0 and not is_optimal:
        return (
            "A better policy exists. Train for longer (--steps); if the gap stays, lower the "
            "learning rate, or the exploration of an on-policy learner."
        )
    if is_optimal and (answers.beats_behavior or not answers.is_offline):
        return "Use this policy: no other does better."
    if is_optimal and answers.improvement and answers.is_zero(answers.improvement):
        return "Keep the current behavior: it is already optimal."
    more_data = _more_data(answers, replace(answers.from_start, policy="optimal"))
    if shortfall is None or not np.isfinite(shortfall.high):
        further = f"To learn whether a better policy exists, {more_data}."
    else:
        gain = round_to_width(shortfall.high, shortfall.half_width)
        if answers.beats_behavior and shortfall.high <= _SMALL_REMAINDER * answers.improvement.low:
            return f"Use this policy: it is within {gain} of optimal."
        further = f"If a further gain of up to {gain} would matter, {more_data}."
    if not answers.is_offline:
        return further
    if answers.beats_behavior:
        return f"Use this policy: it beats the logged behavior. {further}"
    return (
        "Do not switch policy on this evidence: it is not shown to beat the logged behavior. To "
        f"find out, {more_data}."
    )


def _more_data(answers: Answers, question: Question) -> str:
    """A clause that asks for data on the pairs that most limit the answer to `question`."""
    monitor = answers.monitor
    clause = "collect more transitions"
    if not answers.is_offline:
        clause = "train for more steps (--steps)"
    pairs = [each.pair for each in monitor.variance_shares(question)[:_NAMED_PAIRS]]
    if not pairs:
        return clause
    return f"{clause}, above all trying {'; '.join(name_pairs(monitor.run, pairs))}"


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
