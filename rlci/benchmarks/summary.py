"""A benchmark's conclusion in sentences: who is ahead, and what is not settled."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from rlci.core.notes import SCOPE, WARNING, notes_of_kind
from rlci.core.results import OK, SPARSE, Interval
from rlci.monitor.summary import Summary, stated


def summarize_benchmark(
    found: str, scores: Interval, pairs: Sequence[Interval], unit: str, sign: int
) -> Summary:
    """The summary of each algorithm's `scores`.

    Args:
        found: The sentence that says what was read.
        pairs: All differences and all win rates, if there are several algorithms. They are
            simultaneous, since the data pick which ones to name.
        unit: What is random: "runs" or "episodes".
        sign: 1 if a higher score is better, and -1 if a lower one is.
    """
    warnings = notes_of_kind(scores.notes, WARNING)
    headlines = tuple(warning.headline for warning in warnings)
    names, order = scores.names(), np.argsort(-sign * scores.estimate, kind="stable")
    title = scores.quantity[:1].upper() + scores.quantity[1:]
    lines = [found, *headlines]
    if not pairs:
        lines.append(f"{title}: {stated(scores[0])}.")
        is_open = False
    else:
        lines += [f"{title}:", *(f"  {names[n]}: {stated(scores[n])}" for n in order)]
        lines += _verdicts([names[n] for n in order], *pairs)
        is_open = bool(np.any(pairs[0].covers(0)))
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


def _verdicts(ranked: list[str], gaps: Interval, wins: Interval) -> Iterator[str]:
    """Whom each algorithm is shown to beat, and which neighbours in rank are still open."""
    pairs = zip(gaps.labels["algorithm"], gaps.labels["against"], strict=True)
    rows = {frozenset(pair): row for row, pair in enumerate(pairs)}
    is_settled = (gaps.status == OK) & ~gaps.covers(0)
    for place, name in enumerate(ranked):
        later = ranked[place + 1 :]
        if behind := [other for other in later if is_settled[rows[frozenset((name, other))]]]:
            yield f"{name} is ahead of {', '.join(behind)}."
    for first, second in pairwise(ranked):
        if is_settled[row := rows[frozenset((first, second))]]:
            continue
        gap, rate = gaps[row], wins[row]
        sign = 1 if gaps.labels["algorithm"][row] == first else -1
        line = f"Not settled: {first} minus {second} is {stated(gap, sign)}."
        if rate.status == OK and 0.5 not in rate:
            winner = gaps.labels["algorithm" if rate.low > 0.5 else "against"][row]
            line += f" But {winner} is shown to win more often."
        yield line
    if len(gaps) > 1:
        yield f"These verdicts allow for all {len(gaps)} comparisons at once."
