"""Joining named parts into one table, and saying which rows and runs are missing from it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from rlci.core.notes import WARNING, Note
from rlci.logs.results import changes_over_time, is_binary, notes_of_logs
from rlci.logs.scores.parts import Part, has_trend
from rlci.logs.scores.table import COLUMNS, RUN_KEY, ScoreTable, first_rows
from rlci.logs.tables import EmptyLog, LogError, list_some

#: Runs with different numbers of environments end at slightly different steps. A run that ends
#: before this share of the longest was stopped, or crashed.
_WHOLE_RUN = 0.9
_SCORE_FAILED_RUNS = (
    "Give each failed run the score that it deserves, since leaving it out flatters the algorithm."
)


def join_parts(parts: Sequence[Part], notes: Sequence[str]) -> ScoreTable:
    """The table of all `parts`, each of which has its runs named. `notes` are added to its own."""
    own: dict[str, list[str]] = defaultdict(list)
    for part in parts:
        own[part.log] += part.notes
    said = [*_origins(parts), *notes, *notes_of_logs(own), *_curves_read_as_runs(parts)]
    frame = pd.DataFrame({role: _labels(parts, role, said) for role in RUN_KEY})
    for name in ("step", "episode", "score", "length"):
        columns = (part.rows.get(name, np.full(len(part.rows), np.nan)) for part in parts)
        frame[name] = np.concatenate(list(columns), dtype=float)
    frame = frame.iloc[np.lexsort([frame["step"], *(frame[r].cat.codes for r in RUN_KEY[::-1])])]
    if frame["score"].isna().all():
        raise EmptyLog(f"column {parts[0].label!r} holds no values yet")
    frame = _drop_unscored_rows(frame.reset_index(drop=True), said)
    said += _runs_that_stop_early(frame)
    frame = _number_learning_curves(frame, said)
    starts, runs = _run_numbers(frame)
    if len(starts) < len(frame) and frame["step"].isna().all():
        frame["episode"] = frame["episode"].fillna(frame.groupby(runs).cumcount())
    for role in RUN_KEY:
        frame[role] = frame[role].cat.remove_unused_categories()
    return ScoreTable(frame[COLUMNS], parts[0].label, tuple(dict.fromkeys(said)))


def _origins(parts: Sequence[Part]) -> Iterator[str]:
    found = {
        role: " or ".join(
            dict.fromkeys(part.origins[role] for part in parts if role in part.origins)
        )
        for role in (*RUN_KEY, "step", "episode")
    }
    if clauses := [f"{role}s from {origin}" for role, origin in found.items() if origin]:
        yield f"Read {'; '.join(clauses)}."
    if len(logs := list(dict.fromkeys(part.log for part in parts if part.path))) > 1:
        yield f"The logs are {list_some(logs)}."


def _curves_read_as_runs(parts: Sequence[Part]) -> Iterator[Note]:
    listed = (part.rows for part in parts if part.origins.get("run") == "each row")
    lists = (
        rows for rows in listed if not any(rows[r].nunique() > 1 for r in RUN_KEY[:2] if r in rows)
    )
    if any(changes_over_time(rows["score"].dropna().to_numpy()) for rows in lists):
        finding = "The scores change along the file, as in the learning curve of a single run."
        remedy = "Give a log for each seed; or if the rows are runs, add a 'seed' column."
        yield Note(finding, WARNING, remedy)


def _labels(parts: Sequence[Part], role: str, notes: list[str]) -> pd.Categorical:
    """The labels of `role` in all parts. Algorithms or tasks that differ only in case are one."""
    columns = []
    for part in parts:
        labels = part.rows[role].array if role in part.rows else None
        codes = np.zeros(len(part.rows), np.int8) if labels is None else labels.codes
        names = pd.Index([""] if labels is None else labels.categories, object)
        columns.append(pd.Categorical.from_codes(codes, names))
    joined = union_categoricals(columns)
    if role == "run":
        return joined
    codes, _ = pd.factorize(joined.categories.str.casefold())
    names = joined.categories[np.unique(codes, return_index=True)[1]]
    if len(others := joined.categories.difference(names)):
        notes.append(
            f"These {role}s differ from others only in case, and count as those: "
            f"{list_some(others)}."
        )
    return pd.Categorical.from_codes(codes[joined.codes], names)


def _run_numbers(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each run in a sorted frame, and the number of each row's run."""
    starts = first_rows(frame, RUN_KEY)
    return starts, np.arange(len(starts)).repeat(np.diff(starts, append=len(frame)))


def _list_runs(frame: pd.DataFrame, rows: np.ndarray) -> str:
    key = [role for role in RUN_KEY if role == "run" or frame[role].nunique() > 1]
    return list_some(
        " ".join(f"{role} {n}" if n.isdecimal() else n for role, n in zip(key, names, strict=True))
        for names in frame[key].iloc[rows].to_numpy()
    )


def _drop_unscored_rows(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The rows that have a score. Notes count the others, and name the runs that lost their end."""
    if (is_scored := frame["score"].notna().to_numpy()).all():
        return frame
    starts, runs = _run_numbers(frame)
    # A logger may write a score only in every tenth row, so a gap at the end of a run counts only
    # if it is longer than all earlier ones.
    scored = np.flatnonzero(is_scored)
    gaps = scored - np.maximum(np.append(0, scored[:-1] + 1), starts[runs[scored]])
    is_later = (
        scored
        > np.minimum.reduceat(np.where(is_scored, np.arange(len(frame)), len(frame)), starts)[
            runs[scored]
        ]
    )
    longest, last = np.zeros(len(starts), int), np.full(len(starts), -1)
    np.maximum.at(longest, runs[scored], gaps * is_later)
    np.maximum.at(last, runs[scored], scored)
    is_empty = last < 0
    is_cut = ~is_empty & (np.append(starts[1:], len(frame)) - 1 - last > longest)
    notes.append(f"{len(frame) - len(scored):,} of {len(frame):,} rows have no score.")
    for found, problem in [
        (is_empty, "have no score, and were left out"),
        (is_cut, "end in NaN or in empty cells, so their scores are from earlier on"),
    ]:
        if found.any():
            listed = _list_runs(frame, starts[found])
            finding = f"{found.sum():,} of {len(starts):,} runs {problem}: {listed}."
            notes.append(Note(finding, WARNING, _SCORE_FAILED_RUNS))
    return frame[is_scored].reset_index(drop=True)


def _runs_that_stop_early(frame: pd.DataFrame) -> Iterator[Note]:
    starts, _ = _run_numbers(frame)
    last_rows = np.append(starts[1:], len(frame)) - 1
    ends = frame.iloc[last_rows]
    if (
        is_mixed := ends["step"].isna().to_numpy() & frame["step"].notna().to_numpy()[starts]
    ).any():
        raise LogError(
            f"some scores of run {_list_runs(frame, starts[is_mixed])} have no step; fill it in, "
            'or give step="none"'
        )
    longest = ends.groupby(["algorithm", "task"], observed=True)["step"].transform("max")
    if (is_short := (ends["step"] < _WHOLE_RUN * longest).to_numpy()).any():
        worst = (ends["step"] / longest).argmin()
        finding = (
            f"{is_short.sum():,} of {len(ends):,} runs stop well before others of their algorithm "
            f"and task: {_list_runs(frame, last_rows[is_short])}. The last steps range as widely "
            f"as from {ends['step'].iloc[worst]:,.0f} to {longest.iloc[worst]:,.0f}."
        )
        remedy = "Give runs that were trained for equally long, and a score for each that failed."
        yield Note(finding, WARNING, remedy)


def _number_learning_curves(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Give steps to the rows of runs that have none, if their scores show training going on.

    Otherwise those rows are independent episodes of a trained agent, and are all averaged.
    """
    runs, is_stepless = _run_numbers(frame)[1], frame["step"].isna().to_numpy()
    scores, own = frame["score"].to_numpy()[is_stepless], runs[is_stepless]
    if not has_trend(scores, own):
        return frame
    if is_binary(scores):
        # One last success says too little. Those that all come first are a count, written out.
        if ((np.diff(scores) > 0) & (np.diff(own) == 0)).any():
            finding = "The successes change from row to row, so their rate is of several policies."
            notes.append(Note(finding, WARNING, "Give only the episodes of the final policies."))
        return frame
    notes.append(
        "The scores change from row to row, so the rows were read as learning curves. To average "
        "more than the last one of each run, give last=."
    )
    counted = frame["length"].fillna(1.0).groupby(runs).cumsum()
    return frame.assign(step=frame["step"].fillna(counted))
