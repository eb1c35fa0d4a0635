"""The one thing to do next."""

from collections import Counter
from dataclasses import replace

import numpy as np

from rlci.core.protocol import FAILED, Check, Question
from rlci.core.results import OK, UNVERIFIED, Interval
from rlci.methods.tabular.counts import COUNT, HIGHEST, LOWEST
from rlci.methods.tabular.evidence import ModelEvidence
from rlci.monitor.statistics import Statistics

_NAMED_PAIRS = 3
_MIN_REPEATS = 100
#: A note that offers one of these says that the task may have been misread, which comes first.
_URGENT_FLAGS = ("--dead-ends terminal", "--legal seen")


def next_step(
    monitor: Statistics,
    result: Interval,
    start: Question,
    value: Interval | None,
    shortfall: Interval | None,
    checks: list[Check],
) -> str:
    """The advice that matters most, given the policy's `value` and `shortfall` from `start`."""
    if doubt := monitor.run.data_warning:
        return doubt
    if failed := [check.detail for check in checks if check.result == FAILED]:
        return failed[0]
    if value is None or shortfall is None:
        return plain_next_step(value if value is not None and value.status != OK else result)
    # A learner that leaves actions untried is merely greedy, so only a log is asked about them.
    urgent = _URGENT_FLAGS if monitor.learner is None else ()
    if hints := [note for flag in urgent for note in result.notes if flag in note]:
        return hints[0]
    if _looks_deterministic(monitor):
        return (
            "no action has had two outcomes; if none can, say so with deterministic=True "
            "(--deterministic), and one visit is enough."
        )
    if value.status != OK:
        return _where_to_explore(monitor, start, "to value this policy")
    if shortfall.status == OK and shortfall.low > 0:
        return "train longer or with smaller steps, as the data already show a better policy."
    # A gain within the value's own width could not be seen in data of this size.
    if shortfall.status != OK or shortfall.high > 2 * value.half_width:
        optimal = replace(start, policy="optimal")
        return _where_to_explore(monitor, optimal, "to learn whether a better policy exists")
    return "use this policy; four times the data would halve the widths."


def _looks_deterministic(monitor: Statistics) -> bool:
    """Whether every pair has had one outcome, over enough repeats to be worth a mention."""
    model = monitor.find(ModelEvidence)
    if model is None or monitor.run.options.deterministic:
        return False
    keys, rows = model.counts.keys[: model.counts.size], model.counts.rows[: model.counts.size]
    pairs, rows = keys[rows[:, COUNT] > 0, 0], rows[rows[:, COUNT] > 0]
    is_single = len(np.unique(pairs)) == len(pairs) and (rows[:, LOWEST] == rows[:, HIGHEST]).all()
    return bool(is_single and rows[:, COUNT].sum() - len(rows) >= _MIN_REPEATS)


def _where_to_explore(monitor: Statistics, question: Question, purpose: str) -> str:
    doubts = monitor.variance_shares(question)[:_NAMED_PAIRS]
    labels = monitor.layout.labels(np.array([doubt.pair for doubt in doubts], np.int64))
    names = monitor.run.action_names()
    actions = monitor.layout.spaces()[1].size
    places = []
    for doubt, state, action in zip(doubts, labels["state"], labels["action"], strict=True):
        name = action if isinstance(action, str) else f"action {action}"
        places.append(f"{names[doubt.pair % actions] if names else name} in state {state}")
    return f"{purpose}, collect more data{', above all on ' if places else ''}{'; '.join(places)}."


def plain_next_step(result: Interval) -> str:
    """The advice for the commonest flag in `result`."""
    counts = Counter(np.asarray(result.status)[result.in_play].tolist())
    flagged = [status for status, _ in counts.most_common() if status != OK]
    if not flagged:
        return "use these intervals."
    remedies = [note for note in result.notes if "eval_env" in note]
    return remedies[0] if flagged[0] == UNVERIFIED and remedies else result.advice[flagged[0]]
