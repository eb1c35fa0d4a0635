"""Joining named parts into one table, and saying which rows and runs are missing from it."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from rlci.core.notes import WARNING, Note, notes_of_kind
from rlci.logs.results import notes_of_logs
from rlci.logs.scores.parts import EACH_ROW, Part, concatenate
from rlci.logs.scores.table import COLUMNS, RUN_KEY, ScoreTable, first_rows
from rlci.logs.tables import EmptyLog, LogError, list_some
from rlci.logs.trends import changes_over_time, has_trend, is_binary

#: Runs with different numbers of environments end at slightly different steps. A run that ends
#: before this share of the longest was stopped, or crashed.
_WHOLE_RUN = 0.9
SCORE_FAILED_RUNS = (
    "Give each failed run the score that it deserves, since leaving it out flatters the algorithm."
)


def join_parts(parts: Sequence[Part], notes: Sequence[str]) -> ScoreTable:
    """The table of all `parts`, each of which has its runs named. `notes` are added to its own."""
    own: dict[str, list[str]] = defaultdict(list)
    for part in parts:
        part.notes = [*part.notes, *_curve_read_as_runs(part)]
        own[part.log] += part.notes
    said = [*_origins(parts), *notes, *notes_of_logs(own)]
    whole = concatenate(parts)
    runs = whole.rows["run"]
    frame = pd.DataFrame({role: _labels(whole, role, said)[runs] for role in RUN_KEY})
    for name in ("step", "episode", "score", "length"):
        frame[name] = whole.rows.get(name, np.nan)
    if frame["score"].isna().all():
        raise EmptyLog(f"column {parts[0].label!r} holds no values yet")
    findings = _Findings(said)
    is_doubted = [bool(notes_of_kind([*notes, *part.notes], WARNING)) for part in parts]
    findings.doubt(frame[np.repeat(is_doubted, [len(part.runs) for part in parts])[runs]])

    frame = frame.iloc[
        np.lexsort([frame["episode"], frame["step"], *(frame[r].cat.codes for r in RUN_KEY[::-1])])
    ]
    _check_last_steps(frame[frame["step"].notna() | frame["score"].notna()], findings)
    frame = _drop_unscored_rows(frame, findings).reset_index(drop=True)
    frame = _number_rows(frame, findings)
    for role in RUN_KEY:
        frame[role] = frame[role].cat.remove_unused_categories()
    all_notes = tuple(dict.fromkeys(findings.notes))
    return ScoreTable(frame[COLUMNS], parts[0].label, all_notes, frozenset(findings.doubted))


@dataclass
class _Findings:
    """The notes so far, and the (algorithm, task) pairs that their warnings are about."""

    notes: list[str]
    doubted: set[tuple[str, str]] = field(default_factory=set)

    def doubt(self, rows: pd.DataFrame) -> None:
        self.doubted |= set(map(tuple, rows[["algorithm", "task"]].drop_duplicates().to_numpy()))

    def warn(self, rows: pd.DataFrame, finding: str, remedy: str) -> None:
        self.notes.append(Note(finding, WARNING, remedy))
        self.doubt(rows)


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


def _curve_read_as_runs(part: Part) -> Iterator[Note]:
    is_one_list = part.origins.get("run") == EACH_ROW and not any(map(part.varies, RUN_KEY[:2]))
    scores = part.rows["score"]
    if is_one_list and changes_over_time(scores[~np.isnan(scores)]):
        finding = "The scores change along the file, as in the learning curve of a single run."
        remedy = "Give a log for each seed; or if the rows are runs, add a 'seed' column."
        yield Note(finding, WARNING, remedy)


def _labels(whole: Part, role: str, notes: list[str]) -> pd.Categorical:
    """Each run's name for `role`. Spellings of one algorithm or task are merged into the first."""
    names = whole.names(role)
    firsts: dict[str, str] = {}
    merged = {
        n: firsts.setdefault(n if role == "run" else _spelling(n), n) for n in dict.fromkeys(names)
    }
    if others := sorted(name for name, first in merged.items() if name != first):
        notes.append(
            f"These {role}s differ from others only in case, spaces or a full stop, and count as "
            f"those: {list_some(others)}."
        )
    return pd.Categorical(list(map(merged.get, names)), pd.Index(firsts.values(), object))


def _spelling(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().removesuffix(".").split())


def _run_numbers(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each run in a sorted frame, and the number of each row's run."""
    starts = first_rows(frame, RUN_KEY)
    return starts, np.arange(len(starts)).repeat(np.diff(starts, append=len(frame)))


def _list_runs(runs: pd.DataFrame) -> str:
    key = [role for role in RUN_KEY if len(runs[role].cat.categories) > 1] or ["run"]
    return list_some(
        " ".join(f"{role} {n}" if n.isdecimal() else n for role, n in zip(key, names, strict=True))
        for names in runs[key].to_numpy()
    )


def _check_last_steps(frame: pd.DataFrame, findings: _Findings) -> None:
    starts, _ = _run_numbers(frame)
    ends = frame.iloc[np.append(starts[1:], len(frame)) - 1]
    if (is_mixed := ends["step"].isna() & frame["step"].notna().to_numpy()[starts]).any():
        raise LogError(
            f"some scores of {_list_runs(ends[is_mixed]) or 'the run'} have no step; fill it in, "
            'or give step="none"'
        )
    longest = ends.groupby(["algorithm", "task"], observed=True)["step"].transform("max")
    if len(short := ends[ends["step"] < _WHOLE_RUN * longest]):
        worst = (ends["step"] / longest).argmin()
        finding = (
            f"{len(short):,} of {len(ends):,} runs stop well before others of their algorithm and "
            f"task: {_list_runs(short)}. The last steps range as widely as from "
            f"{ends['step'].iloc[worst]:,.0f} to {longest.iloc[worst]:,.0f}."
        )
        remedy = "Give runs that were trained for equally long, and a score for each that failed."
        findings.warn(short, finding, remedy)


def _drop_unscored_rows(frame: pd.DataFrame, findings: _Findings) -> pd.DataFrame:
    """The rows that have a score. Notes count the others, and name the runs that lost their end."""
    if (is_scored := frame["score"].notna().to_numpy()).all():
        return frame
    starts, runs = _run_numbers(frame)
    scored = pd.Series(np.flatnonzero(is_scored)).groupby(runs[is_scored])
    # A logger may write a score only in every tenth row, so a gap at the end of a run counts only
    # if it is longer than all those between its scores.
    longest_gap = scored.diff().groupby(runs[is_scored]).max().fillna(1) - 1
    last_gap = np.append(starts[1:], len(frame))[longest_gap.index] - 1 - scored.max()
    empty = np.setdiff1d(np.arange(len(starts)), longest_gap.index)
    cut = longest_gap.index[last_gap > longest_gap]
    findings.notes.append(f"{(~is_scored).sum():,} of {len(frame):,} rows have no score.")
    for numbers, problem in [
        (empty, "have no score, and were left out"),
        (cut, "end in NaN or in empty cells, so their scores are from earlier on"),
    ]:
        if len(found := frame.iloc[starts[numbers]]):
            finding = f"{len(found):,} of {len(starts):,} runs {problem}: {_list_runs(found)}."
            findings.warn(found, finding, SCORE_FAILED_RUNS)
    return frame[is_scored]


def _number_rows(frame: pd.DataFrame, findings: _Findings) -> pd.DataFrame:
    """Count the rows of runs without steps: as steps if their scores show training going on.

    Otherwise they are independent episodes of a trained agent, and are all averaged.
    """
    runs, is_stepless = _run_numbers(frame)[1], frame["step"].isna().to_numpy()
    scores, own = frame["score"].to_numpy()[is_stepless], runs[is_stepless]
    if len(own) == len(np.unique(own)):
        return frame
    is_curve = has_trend(scores, own)
    if is_curve and not is_binary(scores):
        findings.notes.append("The scores rise or fall, so the rows were read as learning curves.")
        counted = frame["length"].fillna(1.0).groupby(runs).cumsum()
        return frame.assign(step=frame["step"].fillna(counted))
    # One last success says too little. Successes that all come first are a count, written out.
    if is_curve and ((np.diff(scores) > 0) & (np.diff(own) == 0)).any():
        finding = "The successes change from row to row, so their rate is of several policies."
        findings.warn(frame[is_stepless], finding, "Give only the episodes of the final policies.")
    counted = frame.groupby(runs).cumcount().where(is_stepless)
    return frame.assign(episode=frame["episode"].fillna(counted))
