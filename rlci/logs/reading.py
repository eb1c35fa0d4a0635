"""Deciding what each log is and reading it, in this process or on workers."""

import dataclasses
import lzma
import zipfile
import zlib
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import pyarrow as pa
from joblib import Parallel, delayed, effective_n_jobs

from rlci.core.workers import cluster
from rlci.logs.formats import minari
from rlci.logs.request import LogRequest, find_roles
from rlci.logs.results import EvaluationLog, SeriesLog
from rlci.logs.series import LogScores, read_evaluations, read_scores, read_series
from rlci.logs.sources import LogSource, MinariFolder, open_table
from rlci.logs.tables import EmptyLog, LogError, NotALog, ReportProgress, Table
from rlci.logs.transitions.counting import LogCounts, count_transitions
from rlci.logs.transitions.episodes import LogFragments, read_fragments, why_not_finite
from rlci.logs.transitions.rows import blocks_by_role
from rlci.monitor.core import Monitor

#: What reading one log gives, before it is combined with the other logs of the call.
LogContent = SeriesLog | EvaluationLog | LogScores | LogCounts | LogFragments | Monitor

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, pa.ArrowInvalid, OSError)


class ReadLog(NamedTuple):
    """A `source`, what it held or the reason why it is skipped, and the warnings for the user."""

    source: LogSource
    content: LogContent | NotALog
    warnings: list[str]


@dataclass(frozen=True)
class LogReader:
    """Reads logs with `jobs` processes or on a Dask `scheduler`, and calls `report` as it goes."""

    jobs: int
    scheduler: str | None
    report: ReportProgress

    def read(self, sources: Sequence[LogSource], request: LogRequest) -> list[ReadLog]:
        """Read each of `sources`, and keep their order."""
        logs: list[ReadLog] = []
        count = len(sources)
        if count > 1 and request.gamma is not None:  # Pooled transitions have no history.
            options = dataclasses.replace(request.options, history=0)
            request = dataclasses.replace(request, options=options)
        is_serial = count == 1 or (self.jobs == 1 and self.scheduler is None)
        if is_serial or any(source.is_private for source in sources):

            def report_part(share: float) -> None:
                self.report((len(logs) + share) / count)

            for source in sources:
                logs.append(_read(source, request, count > 1, report_part))
                report_part(0.0)
            return logs
        calls = (delayed(_read_on_worker)(source, request) for source in sources)
        workers = -1 if self.scheduler else min(effective_n_jobs(self.jobs), count)
        with cluster(self.scheduler):
            for read in Parallel(workers, return_as="generator")(calls):
                logs.append(ReadLog(sources[len(logs)], *read))
                self.report(len(logs) / count)
        return logs


def _read_on_worker(
    source: LogSource, request: LogRequest
) -> tuple[LogContent | NotALog, list[str]]:
    """As `_read`, but a source that is a large object is not sent back."""
    return _read(source, request, True, lambda _: None)[1:]


def _read(
    source: LogSource, request: LogRequest, is_one_of_many: bool, report: ReportProgress
) -> ReadLog:
    name, content, warnings = source.name, source.content, []
    try:
        with ExitStack() as stack:
            if isinstance(content, MinariFolder):
                content = minari.open_dataset(content.path)
            if minari.is_dataset(content):
                return ReadLog(source, minari.read_dataset(content, request, report), [])
            table = open_table(content, request, stack)
            warnings = table.warnings
            return ReadLog(source, _read_table(table, request, report), warnings)
    except LogError as error:
        is_skipped = isinstance(error, EmptyLog) and is_one_of_many
        if is_skipped or (isinstance(error, NotALog) and source.was_found):
            return ReadLog(source, error, warnings)  # type: ignore[arg-type]
        prefix = f"{name}: " if is_one_of_many and name not in str(error) else ""
        # A wrong guess of the encoding may be what went wrong.
        hints = [f" ({warning})" for warning in warnings if "--encoding" in warning]
        raise LogError(prefix + str(error) + "".join(hints)) from None
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # This is the system's fault, such as a full disk.
            raise
        raise LogError(f"{name} is damaged or cut short ({error}); save it again") from None


def _read_table(table: Table, request: LogRequest, report: ReportProgress) -> LogContent:
    if request.gamma is not None or request.roles:
        return _read_transitions(table, request, report)
    if (evaluations := read_evaluations(table, request)) is not None:
        return evaluations
    if request.columns:
        return _read_values(table, request.columns, request, report)
    if not table.names:
        raise EmptyLog("the log holds no values yet")
    if not request.across_runs and request.is_header([*table.names, *table.unreadable]):
        return _read_transitions(table, request, report)
    if len(table.names) > 1:
        is_monitor_file = list(table.names[:3]) == ["r", "l", "t"]
        hint = " ('r' is a Monitor's episode return)" if is_monitor_file else ""
        raise NotALog(
            f"choose a series with --column, one of {table.list_names()}{hint}; "
            "or for a log of transitions give --gamma"
        )
    try:
        return _read_values(table, table.names, request, report)
    except NotALog:
        raise
    except LogError as error:  # Any text file has one column, so this may well not be a log.
        raise NotALog(str(error)) from None


def _read_values(
    table: Table, columns: Sequence[str], request: LogRequest, report: ReportProgress
) -> SeriesLog | LogScores:
    if request.across_runs:
        return read_scores(table, columns[0], request, report)
    return read_series(table, columns, request, report)


def _read_transitions(
    table: Table, request: LogRequest, report: ReportProgress
) -> LogCounts | LogFragments:
    """Count the transitions if the first block shows finite spaces, and else sum the episodes."""
    if not table.names:
        raise EmptyLog("the log holds no values yet")
    roles = find_roles(table, request)
    later = blocks_by_role(table, roles)
    if (first := next(later, None)) is None:
        raise EmptyLog("the log has a header but no rows")
    blocks = chain([first], later)
    reason = request.not_finite or why_not_finite(table, roles, first)
    if "state" not in roles.columns and request.gamma != 0:
        reason = reason or "the states were not read"
    if reason is None:
        return count_transitions(table, roles, blocks, request, report)
    return read_fragments(table, roles, blocks, request, reason, report)
