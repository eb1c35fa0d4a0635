"""A benchmark's conclusion in sentences: who is ahead, and what is not settled."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from rlci.benchmarks.reference import listed
from rlci.core.notes import SCOPE, WARNING, notes_of_kind
from rlci.core.results import OK, SPARSE, Interval
from rlci.monitor.summary import Summary, stated


def summarize_benchmark(
    found: str, scores: Interval, gaps: Interval | None, unit: str, sign: int
) -> Summary:
    """The summary of each algorithm's `scores`.

    Args:
        found: The sentence that says what was read.
        gaps: Simultaneous intervals for all differences, since the data pick which ones to name.
        unit: What is random: "runs" or "episodes".
        sign: 1 if a higher score is better, and -1 if a lower one is.
    """
    warnings = notes_of_kind(scores.notes, WARNING)
    headlines = tuple(warning.headline for warning in warnings)
    names, order = scores.names(), np.argsort(-sign * scores.estimate, kind="stable")
    title = scores.quantity[:1].upper() + scores.quantity[1:]
    lines = [found, *headlines]
    if gaps is None:
        lines.append(f"{title}: {stated(scores[0])}.")
        is_open = False
    else:
        lines += [f"{title}:", *(f"  {names[n]}: {stated(scores[n])}" for n in order)]
        lines += _verdicts([names[n] for n in order], gaps)
        is_open = bool(np.any(gaps.covers(0)))
    doubts = notes_of_kind(scores.notes, SPARSE)
    lines += [note.finding for note in (*doubts, *notes_of_kind(scores.notes, SCOPE))]
    advice = "Report these intervals, and say that they are for these tasks."
    if is_open:
        advice = (
            f"To settle the rest, add {unit}: four times as many halve the intervals. Fix their "
            "number beforehand."
        )
    advice = next((note.remedy for note in (*warnings, *doubts) if note.remedy), advice)
    return Summary((*lines, f"Next: {advice}"), warnings=headlines)


def _verdicts(ranked: list[str], gaps: Interval) -> Iterator[str]:
    """Whom each algorithm is shown to beat, and which neighbours in rank are still open."""
    by_pair = {}
    for first, second, gap in zip(
        gaps.labels["algorithm"], gaps.labels["against"], gaps, strict=True
    ):
        by_pair[first, second], by_pair[second, first] = (gap, 1), (gap, -1)

    def is_settled(first: str, second: str) -> bool:
        gap = by_pair[first, second][0]
        return gap.status == OK and 0 not in gap

    for place, name in enumerate(ranked):
        if behind := [other for other in ranked[place + 1 :] if is_settled(name, other)]:
            yield f"{name} is ahead of {listed(behind)}."
    for first, second in pairwise(ranked):
        if not is_settled(first, second):
            yield f"Not settled: {first} minus {second} is {stated(*by_pair[first, second])}."
    if len(gaps) > 1:
        yield f"These verdicts allow for all {len(gaps)} comparisons at once."
