"""Reading logs of transitions: into Q-values if their spaces are finite, and else into returns."""

import dataclasses
from itertools import chain

from rlci.core.notes import WARNING
from rlci.logs.reading import LogReader, ReadLog, drop_copies
from rlci.logs.request import AS_TERMINAL, LogRequest, find_roles
from rlci.logs.results import EpisodeLog
from rlci.logs.tables import EmptyLog, ReportProgress, Table
from rlci.logs.transitions.counting import LogCounts, PooledCounts, count_transitions
from rlci.logs.transitions.episodes import LogFragments, episode_log, read_fragments, why_not_finite
from rlci.logs.transitions.rows import blocks_by_role
from rlci.monitor.core import Monitor

#: What `read_transitions` makes of one log.
TransitionContent = LogCounts | LogFragments


def read_transitions(
    table: Table, request: LogRequest, report: ReportProgress
) -> TransitionContent:
    """Count the transitions if the first block shows finite spaces, and else sum the episodes."""
    if not table.names:
        raise EmptyLog("the log holds no values yet")
    roles = find_roles(table, request)
    later = blocks_by_role(table, roles)
    if (first := next(later, None)) is None:
        raise EmptyLog("the log has a header but no rows")
    blocks = chain([first], later)
    reason = request.not_finite or why_not_finite(table, roles, first)
    if "state" not in roles.columns and (request.gamma != 0 or table.has_whole_episodes):
        reason = reason or "the states were not read"
    if reason is None:
        return count_transitions(table, roles, blocks, request, report)
    return read_fragments(table, roles, blocks, request, reason, report)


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
    reasons = [log.content.reason for log in logs if isinstance(log.content, LogFragments)]
    if 0 < len(reasons) < len(logs):
        # A very short file of a continuous task looks finite, but must be read like the others.
        again = dataclasses.replace(request, not_finite=reasons[0])
        logs = reader.read(sources, again, read_transitions)
    if reasons:  # For finite transitions, pooling has its own test for copies.
        logs = drop_copies(logs, notes, _identifying_values)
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


def _identifying_values(content: LogFragments) -> list[float]:
    first, last = content.fragments[:20], content.fragments[-1:]
    return [*(each.total for each in first), *(each.last_row for each in last)]
