"""`read_scores`: from whatever the user gives to its parts, and from those to one table."""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path, PurePath

import numpy as np

from rlci.core.notes import WARNING, Note
from rlci.logs.evaluations import evaluation_arrays
from rlci.logs.formats.arrays import UNNAMED, ArrayTable
from rlci.logs.formats.nested import NestedTable
from rlci.logs.reading import LogReader, ReadLog, drop_copies, skip_other_files
from rlci.logs.request import Names, as_names
from rlci.logs.scores.columns import read_table
from rlci.logs.scores.joining import SCORE_FAILED_RUNS, join_parts
from rlci.logs.scores.names import match_pattern, name_parts
from rlci.logs.scores.objects import read_json, read_object
from rlci.logs.scores.parts import ROLES, Part, ScoreRequest, concatenate
from rlci.logs.scores.table import ScoreTable
from rlci.logs.scores.trained_runs import check_trained_runs, evaluations_part, trained_run_parts
from rlci.logs.sources import (
    LogFile,
    LogSource,
    SavedFile,
    find_sources,
    shorten_names,
    without_numbers,
    without_suffixes,
)
from rlci.logs.tables import LogError, LogWarning, ReportProgress, Table, list_some
from rlci.logs.usual_names import is_surely_column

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
    roles = {role: names for role, names in locals().items() if role in ROLES}
    request = ScoreRequest(
        columns=as_names(score),
        given={role: as_names(names) for role, names in roles.items() if names is not None},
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

    def read_logs(logs: object) -> list[Part]:
        with ExitStack() as stack:
            sources = find_sources(logs, request, stack)
            if saved := [each.content for each in sources if isinstance(each.content, SavedFile)]:
                if len(saved) < len(sources):
                    raise LogError("read the files that rlci saved apart from other logs")
                return trained_run_parts([file.load() for file in saved], request)
            return _read_logs(sources, request, reader, notes, to_warn)

    parts = read_object(data, request, read_logs)
    to_warn += notes
    notes[:0] = name_parts(parts, request)
    check_trained_runs(parts)
    return join_parts(parts, notes)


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
    tried = reader.read(sources, request, _read_table)
    logs = skip_other_files(tried, notes, lambda parts: parts[0].priority)
    notes += _runs_without_scores(tried, logs)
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


def _runs_without_scores(tried: list[ReadLog], kept: list[ReadLog]) -> list[Note]:
    """A warning of runs that may have failed, such as a seed2 without scores beside a seed1."""

    def stem(path: PurePath) -> str:
        return without_numbers(path.name)

    read = {PurePath(log.source.name) for log in kept}
    folders = {folder for path in read for folder in path.parents}
    stems, like_read = set(map(stem, read)), {(each.parent, stem(each)) for each in folders}

    def has_failed(log: ReadLog) -> bool:
        if (path := PurePath(log.source.name)) in read:
            return False
        return stem(path) in stems or any(
            each not in folders and (each.parent, stem(each)) in like_read
            for each in (path, *path.parents)
        )

    failed = [log.source.name for log in filter(has_failed, tried)]
    finding = f"These logs have no scores, and may be runs that failed: {list_some(failed)}."
    return [Note(finding, WARNING, SCORE_FAILED_RUNS)] if failed else []


def _one_run(parts: list[Part]) -> Part:
    """The episodes of several environments of one run, in the order in which they ended."""
    if len(parts) == 1:
        return parts[0]
    rows = (whole := concatenate(parts)).rows
    order = np.argsort(rows["time"], kind="stable") if "time" in rows else slice(None)
    notes = [note for part in parts for note in part.notes]
    notes.append("The numbered monitor files of one folder were read as one run.")
    return replace(whole, rows={name: own[order] for name, own in rows.items()}, notes=notes)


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
    if isinstance(table, ArrayTable) and UNNAMED not in table.arrays and not table.unreadable:
        has_matrices = any(len(array.shape) > 1 for array in table.arrays.values())
        if has_matrices and not any(map(is_surely_column, table.arrays)) and not request.columns:
            arrays = {key: array[:] for key, array in table.arrays.items()}
            return list(read_json(arrays, request))
    return read_table(table, request, report)


def _identifying_values(parts: list[Part]) -> np.ndarray:
    scores = np.concatenate([part.rows["score"] for part in parts])
    return scores[~np.isnan(scores)]


def _check_same_label(logs: Sequence[ReadLog], request: ScoreRequest) -> None:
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
