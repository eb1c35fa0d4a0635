"""Reading logs of transitions: into Q-values if their spaces are finite, and else into returns."""

import dataclasses
from itertools import chain

from rlci.core.notes import WARNING
from rlci.logs.reading import LogReader, ReadLog, drop_copies
from rlci.logs.request import AS_TERMINAL, LogRequest
from rlci.logs.results import EpisodeLog
from rlci.logs.tables import ReportProgress, Table
from rlci.logs.transitions.columns import TransitionLog
from rlci.logs.transitions.counting import LogCounts, PooledCounts, count_transitions
from rlci.logs.transitions.returns import LogReturns, episode_log, read_returns, why_not_finite
from rlci.monitor.core import Monitor

#: What `read_transitions` makes of one log.
TransitionContent = LogCounts | LogReturns


def read_transitions(
    table: Table, request: LogRequest, report: ReportProgress
) -> TransitionContent:
    """Count the transitions if the first block shows finite spaces, and else sum the episodes."""
    log = TransitionLog(table, request)
    later = log.blocks(report)
    first = next(later)
    if reason := request.not_finite or why_not_finite(log, first):
        return read_returns(log, chain([first], later), reason)
    return count_transitions(log, chain([first], later))


def pool_transitions(
    logs: list[ReadLog],
    request: LogRequest,
    reader: LogReader,
    notes: list[str],
    to_warn: list[str],
) -> Monitor | EpisodeLog:
    """One result from `logs` that `read_transitions` has read, with the `notes` of the whole call.

    Those notes and the logs' warnings are added to `to_warn`.
    """
    sources = [log.source for log in logs]
    reasons = [log.content.reason for log in logs if isinstance(log.content, LogReturns)]
    if 0 < len(reasons) < len(logs):
        # A very short file of a continuous task looks finite, but must be read like the others.
        again = dataclasses.replace(request, not_finite=reasons[0])
        logs = reader.read(sources, again, read_transitions)
    if reasons:  # For finite transitions, pooling has its own test for copies.
        logs = drop_copies(logs, notes, LogReturns.identifying_values)
    to_warn += [*(warning for log in logs for warning in log.warnings), *notes]
    if reasons:
        return episode_log([log.content for log in logs], request, notes)
    pool = PooledCounts([log.content for log in logs], request)
    if note := pool.dead_end_note():
        notes = [*notes, note]
        to_warn += [note] if note.kind == WARNING else []
    if request.dead_ends == AS_TERMINAL and (dead_ends := pool.dead_ends()):
        # The dead ends are known only now that every log has been read, so all are read again.
        again = dataclasses.replace(request, terminal_states=dead_ends)
        logs = reader.read(sources, again, read_transitions)
        pool = PooledCounts([log.content for log in logs], request)
    return pool.monitor([source.name for source in sources], notes)
