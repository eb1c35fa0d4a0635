"""`read_scores`: from whatever the user gives to its parts, and from those to one table."""

import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np
import pandas as pd

from rlci.logs.formats.nested import NestedTable, is_records
from rlci.logs.reading import LogReader, drop_copies, skip_other_files
from rlci.logs.request import Names, as_names
from rlci.logs.scores.columns import read_table
from rlci.logs.scores.joining import join_parts
from rlci.logs.scores.names import match_pattern, name_parts, names_a_run
from rlci.logs.scores.objects import (
    array_part,
    evaluations_part,
    is_table,
    is_trained_run,
    read_json,
    trained_run_part,
)
from rlci.logs.scores.parts import Part, ScoreRequest
from rlci.logs.scores.table import RUN_KEY, ScoreTable
from rlci.logs.series import evaluation_arrays
from rlci.logs.sources import (
    LogFile,
    LogSource,
    SavedFile,
    find_sources,
    shorten_names,
    without_suffixes,
)
from rlci.logs.tables import LogError, LogWarning, ReportProgress, Table, list_some

#: Stable-Baselines3 writes such a file for each environment of one run.
_NUMBERED_MONITOR = re.compile(r"\d+\.monitor\.csv")


def read_scores(
    data: object,
    *,
    score: Names | None = None,
    algorithm: Names | None = None,
    task: Names | None = None,
    run: Names | None = None,
    step: str | None = None,
    episode: str | None = None,
    trials: str | None = None,
    pattern: str | None = None,
    skip_nan: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> ScoreTable:
    """Read the scores of training runs into one long table.

    Args:
        data: A data frame, a file, a folder, or a list of those or of evaluations or callbacks.
            It may also be a dict with any of these for each algorithm, or with an array of runs x
            tasks (x steps), or with a dict of each task's scores.
        score: The column of scores, or several columns if each is a run, an algorithm or a task.
        algorithm, task, run: The column with that role, if its name is unusual, or several whose
            values together name it. "file", "folder" and "columns" take it from the names of
            those, and "none" says that there is none. `run="rows"` makes each row a run.
        step, episode: The column with that role, or "none".
        trials: If the score counts successes, the column with the number of episodes.
        pattern: Where the roles stand in the logs' paths, as in "{algorithm}/{task}_{run}".
            A `*` stands for any text. Logs that do not fit are skipped.
        skip_nan: Read NaN and the like in a file as a missing score, instead of refusing it.
        encoding, delimiter, decimal, sheet: These are detected unless they are given.

    Returns:
        A `ScoreTable`. Its `frame` can be corrected, and then be given as `data`.

    Raises:
        LogError: The data are malformed or ambiguous. The message names the keyword to give.

    Example:
        >>> from rlci.logs.scores import read_scores
        >>> read_scores({"PPO": {"Pong": [19, 21], "Alien": [950, 870]}}).describe()
        '1 algorithm, 2 tasks, 2 runs each; score: `score`'
    """
    if isinstance(data, ScoreTable):
        return data
    roles = {"algorithm": algorithm, "task": task, "run": run, "step": step, "episode": episode}
    request = ScoreRequest(
        columns=as_names(score),
        given={
            role: as_names(each)
            for role, each in (roles | {"trials": trials}).items()
            if each is not None
        },
        pattern=pattern,
        skip_nan=skip_nan,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        across_runs=True,
    )
    to_warn: list[str] = []
    table = read_request(data, request, LogReader(), to_warn)
    for message in dict.fromkeys(to_warn):
        warnings.warn(str(message), LogWarning, stacklevel=2)
    return table


def read_request(
    data: object, request: ScoreRequest, reader: LogReader, to_warn: list[str]
) -> ScoreTable:
    """As `read_scores`, with warnings for the user added to `to_warn`."""
    notes: list[str] = []
    parts = []
    for roles, group in _groups(data, request, ()):
        own = _read_group(group, roles, request, reader, notes, to_warn)
        named = dict(zip(RUN_KEY, roles[:2], strict=False))
        for part in own:
            for role, name in named.items():
                part.set_role(role, name, "the dict's keys")
        parts += own
    to_warn += notes
    return join_parts(parts, [*name_parts(parts, request), *notes])


def _groups(
    data: object, request: ScoreRequest, keys: tuple[str, ...]
) -> Iterator[tuple[tuple[str, ...], object]]:
    """Yield what `data` has for each algorithm and task that it names, with those names."""
    names_roles = isinstance(data, Mapping) and not is_table(data, request)
    if not names_roles or len(keys) == 2 or any(names_a_run(str(key)) for key in data):  # type: ignore[attr-defined]
        yield keys, data
        return
    for key, value in data.items():  # type: ignore[attr-defined]
        yield from _groups(value, request, (*keys, str(key)))


def _read_group(
    data: object,
    keys: tuple[str, ...],
    request: ScoreRequest,
    reader: LogReader,
    notes: list[str],
    to_warn: list[str],
) -> list[Part]:
    if isinstance(data, Mapping) and not data:
        raise LogError(f"there are no scores{''.join(f' for {key!r}' for key in keys[-1:])}")
    if isinstance(data, Mapping) and not is_table(data, request):  # Its keys name runs.
        parts = []
        for key, value in data.items():
            if _is_numbers(value):
                own = [array_part(value, request, (*keys, "run 1"), has_task=True)]
            else:
                own = _read_group(value, keys, request, reader, notes, to_warn)
            for part in own:
                part.set_role("run", str(key), "the dict's keys")
                part.keys = ()
            parts += own
        return parts
    if isinstance(data, Iterator) and not hasattr(data, "read"):
        data = list(data)
    is_logged_array = (
        request.is_one_experiment
        and not keys
        and np.ndim(_first_item(data)) + isinstance(data, np.ndarray) > 0
    )
    if _is_numbers(data) and not is_logged_array:
        return [replace(array_part(data, request, keys, has_task=len(keys) > 1), keys=())]
    items = data if isinstance(data, list | tuple) else [data]
    if items and all(map(is_trained_run, items)):
        if len({id(item) for item in items if not np.isscalar(item)}) < sum(
            not np.isscalar(item) for item in items
        ):
            raise LogError("the runs hold the same object twice; give each run its own")
        parts = [trained_run_part(item, request) for item in items]
        for number, part in enumerate(parts, 1):
            part.set_role("run", f"run {number}", "each item of the list")
        return parts
    if is_records(data) and not np.ndim(next(iter(data[0].values()))):  # type: ignore[index]
        data = NestedTable(data)
    with ExitStack() as stack:
        sources = find_sources(data, request, stack)
        if saved := [
            each.content.load() for each in sources if isinstance(each.content, SavedFile)
        ]:
            if len(saved) < len(sources) or not all(map(is_trained_run, saved)):
                raise LogError(
                    "saved files give scores only if all are evaluations, callbacks or wrappers; "
                    "give those apart from other logs"
                )
            return _read_group(saved, keys, request, reader, notes, to_warn)
        return _read_logs(sources, request, reader, notes, to_warn)


def _first_item(data: object) -> object:
    return data[0] if isinstance(data, list | tuple) and data else 0


def _is_numbers(data: object) -> bool:
    """Whether `data` is a number, or an array or nested lists of numbers."""
    while isinstance(data, list | tuple) and data:
        if any(isinstance(item, str | os.PathLike) or hasattr(item, "status") for item in data):
            return False
        data = data[0]
    is_array = hasattr(data, "__array__") and not isinstance(data, pd.DataFrame | pd.Series)
    is_array = is_array and not hasattr(data, "__arrow_c_stream__")
    return isinstance(data, int | float) or (is_array and np.asarray(data).dtype.names is None)


def _read_logs(
    sources: list[LogSource],
    request: ScoreRequest,
    reader: LogReader,
    notes: list[str],
    to_warn: list[str],
) -> list[Part]:
    paths = {source.name: _path_of(source) for source in sources}
    roles: dict[str, dict[str, str] | None] = {name: {} for name in paths}
    if request.pattern:
        roles = dict(zip(paths, match_pattern(request.pattern, list(paths.values())), strict=True))
        if others := [name for name, found in roles.items() if found is None]:
            notes.append(f"Skipped as they do not fit the pattern: {list_some(others)}.")
        sources = [source for source in sources if roles[source.name] is not None]
    logs = reader.read(sources, request, _read_table)
    logs = skip_other_files(logs, notes, lambda parts: parts[0].certainty)
    to_warn += [warning for log in logs for warning in log.warnings]
    logs = drop_copies(logs, notes, _identifying_values)
    _check_same_label(logs, request)
    parts: dict[object, list[Part]] = {}
    for log, name in zip(logs, shorten_names([log.source.name for log in logs]), strict=True):
        path = paths[log.source.name]
        if _NUMBERED_MONITOR.fullmatch(PurePath(name).name):
            name, path = str(PurePath(name).with_name("*.monitor.csv")), (*path[:-1], "monitor")
        for part in log.content:
            part.log, part.path = name, path
            for role, label in (roles[log.source.name] or {}).items():
                part.set_role(role, label, "the pattern")
            parts.setdefault((name, part.keys), []).append(part)
    return [_one_run(own) for own in parts.values()]


def _one_run(parts: list[Part]) -> Part:
    """The episodes of several environments of one run, in the order in which they ended."""
    if len(parts) == 1:
        return parts[0]
    rows = pd.concat([part.rows for part in parts], ignore_index=True)
    rows = rows.sort_values("time", kind="stable", ignore_index=True) if "time" in rows else rows
    notes = [note for part in parts for note in part.notes]
    notes.append("The numbered monitor files of one folder were read as one run.")
    return replace(parts[0], rows=rows, notes=notes)


def _path_of(source: LogSource) -> tuple[str, ...]:
    """The names of a log's folders and file, or nothing for an object in memory."""
    if not isinstance(source.content, LogFile | list):
        return ()
    *folders, name = Path(os.path.abspath(source.name)).parts
    return (*folders, name if isinstance(source.content, list) else without_suffixes(name))


def _read_table(table: Table, request: ScoreRequest, report: ReportProgress) -> list[Part]:
    if found := evaluation_arrays(table, request):
        return [replace(evaluations_part(*found), notes=table.notes)]
    if isinstance(table, NestedTable):
        return list(read_json(table.content, request))
    return read_table(table, request, report)


def _identifying_values(parts: list[Part]) -> np.ndarray:
    scores = np.concatenate([part.rows["score"] for part in parts])
    return scores[~np.isnan(scores)]


def _check_same_label(logs: Sequence, request: ScoreRequest) -> None:
    """Refuse logs in which different columns were found to be the score."""
    labels = {
        part.label.casefold(): (part.label, log.source.name) for log in logs for part in log.content
    }
    if len(labels) > 1 and not request.columns:
        (first, one), (second, other), *_ = labels.values()
        raise LogError(
            f"the score is {first!r} in {one} and {second!r} in {other}; set "
            f"{request.score_keyword} to one of them, and logs that lack it are skipped"
        )
