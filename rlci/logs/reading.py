"""Reading each of some logs, here or on workers."""

import dataclasses
import lzma
import zipfile
import zlib
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import pyarrow as pa
from joblib import Parallel, delayed, effective_n_jobs

from rlci.core.workers import cluster
from rlci.logs.formats.opening import open_table
from rlci.logs.request import Request
from rlci.logs.series_log import SeriesLog, read_series
from rlci.logs.sources import Dataset, Source
from rlci.logs.tables import LogError, NotALog, Table
from rlci.logs.transitions import minari_log
from rlci.logs.transitions.counting import Draft, count_transitions
from rlci.monitor.core import Monitor

#: Told the share that has been read.
Report = Callable[[float], None]

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, pa.ArrowInvalid, OSError)


class Outcome(NamedTuple):
    """What the log called `name` held, or why it is none; and what its owner should check."""

    name: str
    result: SeriesLog | Draft | Monitor | NotALog
    warnings: list[str]


def read_all(
    sources: Sequence[Source], request: Request, jobs: int, scheduler: str | None, report: Report
) -> list[Outcome]:
    """The outcome of each of `sources`, in their order."""
    outcomes: list[Outcome] = []
    count = len(sources)
    if count > 1 and request.gamma is not None:  # pooled transitions have no history
        options = dataclasses.replace(request.options, history=0)
        request = dataclasses.replace(request, options=options)
    if count == 1 or (jobs == 1 and scheduler is None):

        def report_part(share: float) -> None:
            report((len(outcomes) + share) / count)

        for source in sources:
            outcomes.append(_read(source, request, count > 1, report_part))
            report_part(0.0)
        return outcomes
    calls = (delayed(_read)(source, request, True) for source in sources)
    workers = -1 if scheduler else min(effective_n_jobs(jobs), count)
    with cluster(scheduler):
        for outcome in Parallel(workers, return_as="generator")(calls):
            outcomes.append(outcome)
            report(len(outcomes) / count)
    return outcomes


def _read(
    source: Source, request: Request, is_one_of_many: bool, report: Report = lambda _: None
) -> Outcome:
    name, warnings = source.name, []
    try:
        with ExitStack() as stack:
            if isinstance(source.content, Dataset) or minari_log.is_dataset(source.content):
                return Outcome(name, _read_dataset(source.content, request, report), [])
            table = open_table(source.content, request, stack)
            warnings = table.warnings
            return Outcome(name, _read_table(table, request, report), warnings)
    except LogError as error:
        if isinstance(error, NotALog) and source.was_found:
            return Outcome(name, error, warnings)
        is_named = not is_one_of_many or name in str(error)
        # A wrong guess of the encoding may be what went wrong.
        hints = [f" ({warning})" for warning in warnings if "--encoding" in warning]
        raise LogError(f"{name}: " * (not is_named) + str(error) + "".join(hints)) from None
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # the system's own, such as a full disk
            raise
        raise LogError(f"{name} is damaged or cut short ({error}); save it again") from None


def _read_dataset(content: object, request: Request, report: Report) -> Monitor:
    request.needed_gamma()
    if request.roles or request.dead_ends or request.last_row:
        raise LogError(
            "a Minari data set says itself what its states and its ends are; leave out the flags "
            "that name columns, --dead-ends and --last-row"
        )
    dataset = minari_log.open_dataset(content.folder) if isinstance(content, Dataset) else content
    return minari_log.read_dataset(dataset, request, report)


def _read_table(table: Table, request: Request, report: Report) -> SeriesLog | Draft:
    is_asked = request.gamma is not None or request.roles
    if is_asked or (not request.columns and request.is_header(table.names)):
        request.needed_gamma()
        return count_transitions(table, request, report)
    if not request.columns and len(table.names) != 1:
        raise NotALog(
            f"choose a series with --column, one of {table.listing()}; "
            "or for a log of transitions give --gamma"
            if table.names
            else "the log holds no values yet"
        )
    return read_series(table, request.columns or table.names, request, report)
