"""Reading several logs, in this process or on workers, and leaving out those that do not count."""

import dataclasses
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from joblib import Parallel, delayed, effective_n_jobs
from numpy.typing import ArrayLike

from rlci.core.copies import find_copies
from rlci.core.workers import cluster
from rlci.logs.formats import minari
from rlci.logs.formats.events import EventTable
from rlci.logs.formats.files import LogFile
from rlci.logs.formats.opening import open_file, open_object
from rlci.logs.request import LogRequest
from rlci.logs.sources import FolderWithoutLogs, LogSource, MinariFolder, without_suffixes
from rlci.logs.tables import EmptyLog, LogError, NotALog, ReportProgress, Table, list_some

#: Reduces one table to what is combined with the other logs of the call.
ReadTable = Callable[[Table, Any, ReportProgress], object]

#: The errors with which libraries report a damaged file.
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, pa.ArrowInvalid, OSError)
#: The keywords that only some formats take.
_FORMAT_KEYWORDS = {"encoding": "text", "delimiter": "delimited text", "sheet": "a workbook"}
#: Two independent runs do not log the same sequence if it has this many distinct values.
_MIN_IDENTIFYING_VALUES = 8


class ReadLog(NamedTuple):
    """One log that has been read.

    Attributes:
        content: What it held, or the `NotALog` for which it is skipped.
        warnings, keywords: As for `Table`.
        width: The number of its columns.
    """

    source: LogSource
    content: Any
    warnings: list[str]
    keywords: tuple[str, ...] = ()
    width: int = 0


@dataclass(frozen=True)
class LogReader:
    """Reads logs with `jobs` processes or on a Dask `scheduler`, and calls `report` as it goes."""

    jobs: int = 1
    scheduler: str | None = None
    report: ReportProgress = lambda _: None

    def read(
        self, sources: Sequence[LogSource], request: LogRequest, read_table: ReadTable
    ) -> list[ReadLog]:
        """Read each of `sources` with `read_table`, and keep their order."""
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
                logs.append(
                    ReadLog(source, *_read(source, request, read_table, count, report_part))
                )
                report_part(0.0)
        else:
            calls = (delayed(_read)(source, request, read_table, count) for source in sources)
            workers = -1 if self.scheduler else min(effective_n_jobs(self.jobs), count)
            with cluster(self.scheduler):
                for read in Parallel(workers, return_as="generator")(calls):
                    logs.append(ReadLog(sources[len(logs)], *read))
                    self.report(len(logs) / count)
        _warn_of_unused_keywords(
            [log for log in logs if not isinstance(log.content, NotALog)], request
        )
        return logs


def _read(
    source: LogSource,
    request: LogRequest,
    read_table: ReadTable,
    count: int,
    report: ReportProgress = lambda _: None,
) -> tuple[Any, ...]:
    """One of `count` logs as a `ReadLog` without its source, which may be large to send back."""
    name, table = source.name, None
    try:
        with _reporting_damage(name), ExitStack() as stack:
            table = _open_table(source.content, request, stack)
            content = read_table(table, request, report)
    except LogError as error:
        is_skipped = isinstance(error, EmptyLog) and count > 1
        if not (is_skipped or (isinstance(error, NotALog) and source.was_found)):
            prefix = f"{name}: " if count > 1 and name not in str(error) else ""
            # A wrong assumption, such as of the encoding, may be what went wrong.
            hints = [f" ({warning})" for warning in (table.warnings if table else ())]
            raise LogError(prefix + str(error) + "".join(hints)) from None
        content = error
    return (content, table.warnings, table.keywords, len(table.names)) if table else (content, [])


def _open_table(content: object, request: LogRequest, stack: ExitStack) -> Table:
    """The table in the `content` of a `LogSource`. Its files stay open as long as `stack`."""
    if isinstance(content, FolderWithoutLogs):
        raise NotALog(f"{content.path} holds no log")
    if isinstance(content, LogFile):
        return open_file(content, request, stack)
    if isinstance(content, list):
        return EventTable(content)
    if isinstance(content, MinariFolder):
        content = minari.open_dataset(content.path)
    if minari.is_dataset(content):
        if request.across_runs:
            raise NotALog("a Minari data set holds no scores of runs; read it with rlci analyze")
        request.refuse_series_keywords()
    return open_object(content, request)


@contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    """Raise a `LogError` if the log called `name` turns out to be damaged while it is read."""
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # This is the system's fault, such as a full disk.
            raise
        raise LogError(f"{name} is damaged or cut short ({error}); save it again") from None


def _warn_of_unused_keywords(logs: list[ReadLog], request: LogRequest) -> None:
    for keyword, kind in _FORMAT_KEYWORDS.items():
        if getattr(request, keyword) and not any(keyword in log.keywords for log in logs):
            for log in logs:  # Some of them may yet be left out, and repeats are shown once.
                log.warnings.append(f"{keyword}= has no effect, as no log is {kind}.")


def skip_other_files(
    logs: list[ReadLog], notes: list[str], rank: Callable[[Any], int]
) -> list[ReadLog]:
    """The `logs` that are of the kind asked for. The others are named in `notes`.

    The files of a folder can be of several kinds. Only those whose content has the highest `rank`
    are kept, beside the files that the user named.
    """
    errors = {log.source.name: log.content for log in logs if isinstance(log.content, NotALog)}
    if not (read := [log for log in logs if not isinstance(log.content, NotALog)]):
        # Raise the error of the file that is likeliest to be the log. Any text has one column.
        log = max(logs, key=lambda log: (log.content.is_misspelt, min(log.width, 2)))
        name, problem = log.source.name, str(log.content)
        raise LogError(problem if name in problem else f"{name}: {problem}")
    best = max(rank(log.content) for log in read)
    lesser = [log.source.name for log in read if log.source.was_found and rank(log.content) < best]
    empty = [name for name, error in errors.items() if isinstance(error, EmptyLog)]
    others = [name for name in errors if name not in empty] + lesser
    notes += [f"Skipped as they are empty: {list_some(empty)}."] if empty else []
    notes += [f"Skipped as they lack the log's columns: {list_some(others)}."] if others else []
    return [log for log in read if not log.source.was_found or rank(log.content) == best]


def drop_copies(
    logs: list[ReadLog], notes: list[str], identify: Callable[[Any], ArrayLike]
) -> list[ReadLog]:
    """The `logs` without those that repeat an earlier one, which are named in `notes`.

    Loggers often write one run in several formats, and counting it twice would make the intervals
    too narrow. `identify` gives values of a log's content that are the same in any format. If few
    of them are distinct, the names of the files must agree too.
    """

    def fingerprints(log: ReadLog) -> list[tuple]:
        values = np.asarray(identify(log.content), np.float32)
        is_distinctive = len(np.unique(values)) >= _MIN_IDENTIFYING_VALUES
        name = None if is_distinctive else without_suffixes(log.source.name)
        return [(values.tobytes(), name)] if len(values) else []

    if copies := find_copies(map(fingerprints, logs)):
        pairs = [f"{logs[a].source.name} (as {logs[b].source.name})" for a, b in copies.items()]
        notes.append(f"Skipped as they hold the same values as another log: {list_some(pairs)}.")
    return [log for number, log in enumerate(logs) if number not in copies]
