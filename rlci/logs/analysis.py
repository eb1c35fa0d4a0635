"""Intervals from data that already exists: logs, data sets and saved runs."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from itertools import takewhile
from pathlib import PurePath
from typing import Any

from rlci.core.arguments import check_count
from rlci.core.options import documents_options
from rlci.core.types import Legal, Range, TablePolicy
from rlci.loading import load
from rlci.logs.merging import monitor_of, readable
from rlci.logs.reading import Outcome, read_all
from rlci.logs.request import TERMINAL_CHOICE, Request
from rlci.logs.series_log import SeriesLog
from rlci.logs.sources import Saved, Source, find_sources
from rlci.logs.tables import LogError, LogWarning, NotALog
from rlci.logs.transitions.collection import Collection
from rlci.logs.transitions.counting import Draft
from rlci.logs.transitions.roles import ROLES
from rlci.monitor.core import Monitor
from rlci.monitor.pooling import merged
from rlci.monitor.statistics import gather_options

#: The name of a column, or those of several that count together.
Names = str | Sequence[str]

_LISTED_FILES = 5


@documents_options
def analyze(
    source: Any,
    *,
    columns: Names = (),
    method: str = "auto",
    warmup: int | str = "auto",
    gamma: float | None = None,
    temperature: float = 0.0,
    reward_range: Range | None = None,
    state: Names | None = None,
    action: Names | None = None,
    reward: str | None = None,
    next_state: Names | None = None,
    terminated: str | None = None,
    truncated: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    label_case: str | None = None,
    skip_nan: bool = False,
    episode: Names | None = None,
    step: str | None = None,
    episode_start: str | None = None,
    dead_ends: str | None = None,
    last_row: str | None = None,
    sheet: str | None = None,
    return_range: Range | None = None,
    legal: Legal = "auto",
    deterministic: bool = False,
    policy: TablePolicy | None = None,
    planned_steps: int | None = None,
    action_names: Sequence[str] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Any:
    """Read `source` in constant memory, and return an object whose `interval(level)` has results.

    Each keyword is the `rlci analyze` flag of the same name; docs/logs.md describes the formats.

    Args:
        source: A file, a folder, "-" for standard input, a data frame, a dict of arrays, a replay
            buffer or its model, a local Minari data set (its folder, its id or itself), or a file
            that rlci saved. The transitions of a list of those are pooled.
        columns: Series to give path intervals for, with `method` and `warmup`.
        gamma: The discount, for plug-in intervals from transitions.
        temperature: Above 0 for soft Q*.
        state, action, reward, next_state, terminated, truncated, episode, step, episode_start:
            Columns with unusual names, or "none". A label may be made of several columns.
        encoding, delimiter, decimal, sheet: Settle what is otherwise detected.
        label_case: "ignore" or "keep", for labels that differ only in letter case.
        skip_nan: Treat NaN and the like in a series as gaps.
        dead_ends: "terminal" ends an episode at any state that is never left.
        last_row: "terminal" or "truncated": how episodes end in a log with neither next states nor
            a terminated column.
        jobs, scheduler: For several logs, the worker processes (-1 for all cores), or the address
            of a Dask scheduler whose workers see the same paths.
        progress: Told the percentage that has been read, and 100.

    Returns:
        A `Monitor` for transitions, a `SeriesLog` for series, or the saved object.

    Raises:
        LogError: The log is malformed or ambiguous; the message names the row, column and flag.
    """
    keywords = dict(locals())
    request = Request(
        options=gather_options(keywords),
        columns=_names(columns),
        roles={role: names for role in ROLES if (names := _names(keywords[role]))},
        gamma=gamma,
        temperature=temperature,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        label_case=label_case,
        skip_nan=skip_nan,
        dead_ends=dead_ends,
        last_row=last_row,
    )
    if jobs != -1:
        check_count("jobs (or -1 for all cores)", jobs, 1)

    def report(share: float) -> None:
        if progress:
            progress(int(100 * share), 100)

    read = partial(read_all, jobs=int(jobs), scheduler=scheduler, report=report)
    remarks: list[str] = []
    with ExitStack() as stack:
        sources = find_sources(source, request, stack)
        saved = {s.name: s.content.path for s in sources if isinstance(s.content, Saved)}
        logs = [each for each in sources if not isinstance(each.content, Saved)]
        if not logs and not request.is_plain:
            raise LogError(
                f"{sources[0].name} is a saved run with its own settings; pass only --level"
            )
        results = _read_logs(logs, request, read, remarks) if logs else []
        results += [(name, readable(load(path), name)) for name, path in saved.items()]
    for remark in dict.fromkeys(remarks):
        warnings.warn(remark, LogWarning, stacklevel=2)
    result = results[0][1]
    if len(results) > 1:
        result = merged([monitor_of(each, name) for name, each in results], [n for n, _ in results])
    if action_names is not None:
        _name_actions(result, request)
    return result


def _names(given: Names | None) -> tuple[str, ...]:
    if given is None:
        return ()
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def _read_logs(
    logs: list[Source],
    request: Request,
    read: Callable[[list[Source], Request], list[Outcome]],
    remarks: list[str],
) -> list[tuple[str, Monitor | SeriesLog]]:
    """What `logs` hold, as few results as may be. What owners should check joins `remarks`."""
    outcomes = read(logs, request)
    notes = _skipped(outcomes)
    read_ones = [each for each in outcomes if not isinstance(each.result, NotALog)]
    remarks += [*(warning for each in read_ones for warning in each.warnings), *notes]

    series = {each.name: each.result for each in outcomes if isinstance(each.result, SeriesLog)}
    if series:
        return [("the series", SeriesLog.side_by_side(_short_names(series), notes))]
    results: list = [each[:2] for each in outcomes if isinstance(each.result, Monitor)]
    tables = [log for log, o in zip(logs, outcomes, strict=True) if isinstance(o.result, Draft)]
    if tables:
        collection = _collect(outcomes, request)
        if remark := collection.dead_end_remark():
            notes.append(remark)
        if request.dead_ends != TERMINAL_CHOICE:
            remarks += filter(None, [remark])
        elif dead_ends := collection.dead_ends():  # known only now, so the logs are read again
            again = dataclasses.replace(request, terminal_states=dead_ends)
            collection = _collect(read(tables, again), request)
        results.insert(0, (tables[0].name, collection.monitor([t.name for t in tables], notes)))
    return results


def _skipped(outcomes: list[Outcome]) -> list[str]:
    """A note on the files of a folder that are not the logs asked for, unless all are such."""
    others = {each.name: str(each.result) for each in outcomes if isinstance(each.result, NotALog)}
    if len(others) == len(outcomes):
        # A file of another kind is called by its name; one that merely lacks a column is not.
        name = max(others, key=lambda n: ("did you mean" in others[n], n not in others[n]))
        raise LogError(f"{name}: " * (name not in others[name]) + others[name])
    listed = ", ".join(list(others)[:_LISTED_FILES])
    more = f" and {len(others) - _LISTED_FILES:,} more" * (len(others) > _LISTED_FILES)
    return [f"Skipped as they lack the log's columns or rows: {listed}{more}."] if others else []


def _collect(outcomes: list[Outcome], request: Request) -> Collection:
    return Collection([each.result for each in outcomes if isinstance(each.result, Draft)], request)


def _short_names(series: dict[str, SeriesLog]) -> dict[str, SeriesLog]:
    """The same without the folders that all the names begin with."""
    parts = [PurePath(name).parts for name in series]
    shared = sum(
        1 for _ in takewhile(lambda level: len(set(level)) == 1, zip(*parts, strict=False))
    )
    names = ["/".join(each[min(shared, len(each) - 1) :]) for each in parts]
    return dict(zip(names, series.values(), strict=True))


def _name_actions(result: object, request: Request) -> None:
    if not isinstance(monitor := getattr(result, "monitor", None), Monitor):
        raise LogError("--action-names needs transitions; leave it out")
    names = request.options.action_names
    options = dataclasses.replace(monitor.run.options, action_names=names)
    monitor.describe(dataclasses.replace(monitor.run, options=options))
