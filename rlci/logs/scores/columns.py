"""Reading the scores in one table, whether it is long or has a column for each run or algorithm."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rlci.core.notes import WARNING, Note
from rlci.logs.cells import MIN_SUMMED_ROWS, check_not_total
from rlci.logs.results import EPISODE_RETURN
from rlci.logs.scores.loaded import LoadedColumns
from rlci.logs.scores.names import names_a_run
from rlci.logs.scores.parts import (
    HEADERS,
    PLACES,
    ROLES,
    Part,
    Priority,
    ScoreRequest,
    concatenate,
    count_within,
)
from rlci.logs.scores.roles import RowRoles
from rlci.logs.tables import (
    EmptyLog,
    LogError,
    NotALog,
    ReportProgress,
    Table,
    matching_columns,
    plain_name,
)
from rlci.logs.trends import has_trend, is_binary
from rlci.logs.usual_names import columns_for, names_a_measurement, role_of_names, usual_columns

#: For each role, the columns that may have it, the likeliest first.
_Candidates = dict[str, list[int]]

#: In a table with more columns than this, those without a role are not read.
_MAX_OTHER_COLUMNS = 40
_MAX_TRIALS = 10_000_000
#: The headers that pandas gives to an index without a name.
_INDEX = re.compile(r"(Unnamed: \d+|index|__index_level_\d+__)?")
#: Such a header does not say what the score is.
_MEANINGLESS = re.compile(r"(?i)\d+|values?|ys?")


def read_table(table: Table, request: ScoreRequest, report: ReportProgress) -> list[Part]:
    """The scores in `table`: one part, or one for each column of scores."""
    if not table.names:
        raise EmptyLog("the log holds no values yet")
    metric = _metric_asked_for(table, request)
    scores = _named_scores(table, request, metric)
    is_named = bool(scores) and not table.names[scores[0]].isdecimal()
    roles = (*ROLES, "metric")
    candidates = {role: _candidates_for(role, table, request, scores) for role in roles}
    wanted = [*scores, *(at for own in candidates.values() for at in own)]
    if not scores or len(table.names) <= _MAX_OTHER_COLUMNS:
        wanted += range(len(table.names))
    columns = LoadedColumns(table, wanted, request, report)
    columns.expand_lists(scores[0] if scores else columns.filled()[-1], candidates["step"][:1])
    filled = columns.filled()
    candidates = {role: [at for at in own if at in filled] for role, own in candidates.items()}
    for at in candidates["metric"][:1]:
        _keep_one_metric(columns, at, metric, request)
    notes = list(table.notes)
    scores = scores or _unnamed_scores(table, columns, candidates, request, notes)
    parts = _parts(table, columns, candidates, scores, request, notes)
    for part in parts:
        part.priority = Priority.NAMED_COLUMN if is_named else Priority.ONLY_NUMBERS
        part.label = metric or part.label
    return [_headers_as_steps(parts)] if request.role_at(HEADERS) == "step" else parts


def _metric_asked_for(table: Table, request: ScoreRequest) -> str | None:
    """The score's name, if it is no column but may be a value of a column such as "metric"."""
    if len(request.columns) != 1 or not usual_columns("metric", table.names):
        return None
    return None if matching_columns(table.names, request.columns[0]) else request.columns[0]


def _keep_one_metric(
    columns: LoadedColumns, at: int, metric: str | None, request: ScoreRequest
) -> None:
    labels = columns.labels(at)
    names = list(labels.categories)
    if len(chosen := matching_columns(names, metric) if metric else range(len(names))) != 1:
        raise NotALog(
            f"column {columns.names[at]!r} has the measurements {_quoted(names)}; set "
            f"{request.score_keyword} to one of them"
        )
    columns.keep(labels.codes == chosen[0])


def _named_scores(table: Table, request: ScoreRequest, metric: str | None) -> list[int]:
    """The columns whose names show that they hold scores. If none do, their cells must tell."""
    if table.is_monitor_file and request.columns in ((), ("return",), ("reward",)):
        return [0]
    if request.columns and not metric:
        found = [table.column(name, request.score_keyword) for name in request.columns]
        return list(dict.fromkeys(found))
    table.discover_columns(lambda _: not table.rows_are_steps)  # A tag may first appear anywhere.
    names = table.names
    # Weights & Biases exports "run - metric" for each run, beside its smallest and largest value.
    if exported := [n for n in names if f"{n}__MIN" in names and not n.endswith("_step")]:
        return list(map(names.index, exported))
    if request.role_at(HEADERS) or sum(map(names_a_run, names)) > 1:
        return []
    found = next(filter(None, columns_for("score", names)), [])
    if len(found) > 1 or (not found and table.rows_are_steps):
        raise _score_error(table, request, found)
    return found


def _candidates_for(role: str, table: Table, request: ScoreRequest, scores: list[int]) -> list[int]:
    if role in request.given:
        names = [name for name in request.given[role] if name not in PLACES or name in table.names]
        return [table.column(name, f"{role}=") for name in names]
    if role == "step" and table.is_monitor_file:
        return []
    given = (name for names in request.given.values() for name in names)
    taken = {*scores, *(at for name in given for at in matching_columns(table.names, name))}
    return [at for at in usual_columns(role, table.names) if at not in taken]


def _unnamed_scores(
    table: Table,
    columns: LoadedColumns,
    candidates: _Candidates,
    request: ScoreRequest,
    notes: list[str],
) -> list[int]:
    """The columns of scores in a table where no name marks one. `notes` name those left out."""
    names, of_headers = table.names, request.role_at(HEADERS)
    taken = {at for own in candidates.values() for at in own}
    numeric = [at for at in columns.filled() if at not in taken and not columns.is_text(at)]
    found = numeric = [at for at in numeric if not _INDEX.fullmatch(names[at])]
    if not taken and not of_headers and all(names[at].isdecimal() for at in numeric):
        candidates["step"] = [at for at in numeric[-2::-1] if _counts_evenly(columns.numbers(at))]
        found = numeric = [at for at in numeric if at not in candidates["step"]]
    if len(runs := [at for at in numeric if names_a_run(names[at])]) > 1:
        found = runs
    elif of_headers or role_of_names(names[at] for at in numeric):
        found = [
            at for at in numeric if of_headers == "algorithm" or not names_a_measurement(names[at])
        ]
    elif len(numeric) > 1 and not _is_wide(columns, numeric, candidates):
        raise _score_error(table, request, numeric)
    if not found:
        raise NotALog(f"no column holds scores, of {table.list_names()}")
    if left := [names[at] for at in numeric if at not in found]:
        notes.append(f"These columns were not read: {_quoted(left)}.")
    return found


def _counts_evenly(values: np.ndarray) -> bool:
    gaps = np.diff(values)
    return len(gaps) > 1 and gaps[0] > 0 and np.allclose(gaps, gaps[0])


def _is_wide(columns: LoadedColumns, numeric: list[int], candidates: _Candidates) -> bool:
    """Whether columns with unknown names are runs or algorithms, and not measurements."""
    names = [columns.names[at] for at in numeric]
    if not all(map(str.isdecimal, names)):
        may_be_algorithms = not any(candidates[role] for role in ("algorithm", "step", "episode"))
        are_numbered = all(re.search(r"[/_ ]\d+$", name) for name in names)
        return (may_be_algorithms or are_numbered) and not any(map(names_a_measurement, names))
    if any(candidates.values()):
        return not candidates["run"]
    # A bare matrix has a column for each run only if its rows show the progress of training.
    matrix = np.array(list(map(columns.numbers, numeric)))
    return has_trend(matrix.ravel(), np.arange(len(matrix)).repeat(matrix.shape[1]))


def _score_error(table: Table, request: ScoreRequest, found: Sequence[int]) -> NotALog:
    choices = _quoted([table.names[at] for at in found]) or table.list_names()
    wide = '; or if each is a run, an algorithm, a task or a step, say so, as in run="columns"'
    return NotALog(
        f"it is not clear which column is the score; set {request.score_keyword} to one of "
        f"{choices}{wide * (not table.rows_are_steps)}"
    )


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:20])) + " and more" * (len(names) > 20)


def _parts(
    table: Table,
    columns: LoadedColumns,
    candidates: _Candidates,
    scores: list[int],
    request: ScoreRequest,
    notes: list[str],
) -> list[Part]:
    """A part for each of the columns `scores`."""
    names, values = table.names, np.array(list(map(columns.numbers, scores)))
    candidates = _with_trials(candidates, names, names[scores[0]], values[0], request)
    roles = RowRoles(columns, candidates, scores, ~np.isnan(values).all(axis=0), request)
    shared, notes, parts = roles.part(values[0]), [*roles.notes, *notes], []
    if table.is_monitor_file:
        shared.rows |= {"length": columns.numbers(1), "time": columns.numbers(2)}
    if table.lost_last_row and not shared.has("step"):
        finding = "The last row is incomplete, and may be a run that failed."
        notes.append(Note(finding, WARNING, "Complete that row, or delete it."))
    for at, own in zip(scores, values, strict=True):
        if len(above := np.nan_to_num(own[:-1])) >= MIN_SUMMED_ROWS and not shared.has("step"):
            check_not_total(columns.rows[-1], names[at], own[-1], above.sum(), abs(above).max())
        part = replace(shared, rows=shared.rows | {"score": own}, notes=notes)
        if len(scores) > 1:
            header, _, measured = names[at].rpartition(" - ")
            part.keys = tuple((header or measured).split("/"))
            part.label = measured if header else "score"
        elif not _MEANINGLESS.fullmatch(names[at]):
            part.label = EPISODE_RETURN if table.is_monitor_file and at == 0 else names[at]
        for trials in candidates["trials"][:1]:
            part.rows = _episodes_of_trials(part.rows, columns, at, columns.numbers(trials))
        parts.append(part)
    return parts


def _with_trials(
    candidates: _Candidates, names: list[str], name: str, values: np.ndarray, request: ScoreRequest
) -> _Candidates:
    """The `candidates`, once the score's `name` and `values` show whether it is about successes.

    Beside counts of successes, "trials" or "episodes" is their total. Beside single successes,
    "trial" numbers the episodes, although it otherwise names a training run.
    """
    is_success = "success" in name.casefold() and "rate" not in name.casefold()
    trials = candidates["trials"]
    if "trials" not in request.given:
        are_counts = is_success and not (np.nan_to_num(values) % 1).any()
        is_sure = not is_binary(values)
        trials = [
            at
            for at in trials
            if are_counts and (is_sure or "episode" not in plain_name(names[at]))
        ]
    result = {role: [at for at in own if at not in trials] for role, own in candidates.items()}
    if is_success and is_binary(values) and "run" not in request.given:
        numbers = [at for at in result["run"] if plain_name(names[at]).startswith("trial")]
        result["run"] = [at for at in result["run"] if at not in numbers]
        result["episode"] += numbers
    return result | {"trials": trials}


def _episodes_of_trials(
    rows: dict[str, np.ndarray], columns: LoadedColumns, at: int, trials: np.ndarray
) -> dict[str, np.ndarray]:
    """A row of 0 or 1 for each trial, in place of each row that counts successes."""
    successes = rows["score"]
    are_whole = (trials % 1 == 0) & (successes % 1 == 0) & (trials > 0)
    if not (is_valid := are_whole & (successes >= 0) & (successes <= trials)).all():
        raise columns.error(at, ~is_valid, "is not a count from 0 to the number of trials")
    if trials.sum() > _MAX_TRIALS:
        raise LogError(f'there are over {_MAX_TRIALS:,} trials; give rates, and trials="none"')
    sizes = trials.astype(int)
    episodes, numbers = {name: own.repeat(sizes) for name, own in rows.items()}, count_within(sizes)
    return episodes | {"episode": numbers, "score": (numbers < episodes["score"]).astype(float)}


def _headers_as_steps(parts: list[Part]) -> Part:
    """One part from a table with a column for each step, and a row for each run."""
    for part in parts:
        if not (step := re.search(r"\d+(\.\d+)?(e\+?\d+)?$", "/".join(part.keys))):
            raise LogError('with step="columns", the header of each score must end in its step')
        if not part.has("run"):
            part.make_rows_runs()
        part.rows["step"] = np.full(len(part.rows["score"]), float(step[0]))
    return replace(concatenate(parts), keys=(), origins=part.origins | {"step": "the headers"})
