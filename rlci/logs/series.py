"""Reading logged values: series, the evaluations of a training run, and one score for each run."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import PurePath

import numpy as np
import pandas as pd

from rlci.core.layout import Layout
from rlci.core.notes import WARNING, Note
from rlci.core.options import AUTO
from rlci.core.results import UNSETTLED
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.logs.cells import NumberColumn, cell_error, factorize
from rlci.logs.formats.arrays import ArrayTable
from rlci.logs.request import LogRequest, columns_named
from rlci.logs.results import (
    EPISODE_RETURN,
    MAX_SAMPLE,
    EvaluationLog,
    RawPoints,
    RunScores,
    SeriesLog,
    changes_over_time,
)
from rlci.logs.spelling import clean_text
from rlci.logs.tables import (
    Cells,
    EmptyLog,
    LogError,
    ReportProgress,
    Table,
    as_text,
    matching_columns,
    plain_name,
)
from rlci.methods.path.chunks import Values
from rlci.monitor.core import Monitor

#: What each array of an `evaluations.npz` holds for an episode.
_EVALUATED = {
    "results": EPISODE_RETURN,
    "ep_lengths": "episode length",
    "successes": "success rate",
}

_MAX_NOTES_OF_LOGS = 3
_SCORE_FAILED_RUNS = "give each failed run a score, since leaving it out flatters the algorithm"

#: The usual names of a column that identifies the run.
_RUN_NAMES = "seed run runid runname randomseed trial trialid"
#: The usual names of columns that say what was measured. One interval must not mix their values.
_SUBJECT_NAMES = ("algorithm algo method", "tag metric")
#: The same under --across-runs. In a single run, these may just number its workers or episodes.
_SETTING_NAMES = (*_SUBJECT_NAMES, "agent", "env envid envname environment task game")
#: A column that counts the progress of one run has such a name, or is among the first few of a
#: file without a header.
_PROGRESS_NAME = re.compile(r"\D*(step|epoch|iter|episode|update|frame)\D*|[0-3]")


def read_series(
    table: Table, columns: Sequence[str], request: LogRequest, report: ReportProgress
) -> SeriesLog:
    """Read `columns` of `table`, each as a series. Empty cells are skipped."""
    if request.options.return_range is not None:
        raise LogError(
            "a series takes no --return-range; leave it out, or give --gamma for transitions or "
            "--across-runs for scores"
        )
    positions = list(dict.fromkeys(table.column(name, "--column") for name in columns))
    readers = [_number_column(table, position, request) for position in positions]
    series = {reader.name: _SeriesTracker(reader.name, request) for reader in readers}
    groups = _other_columns(table, (_RUN_NAMES, *_SUBJECT_NAMES), positions)
    rows, mixed = 0, {}
    for block in table.blocks([*positions, *groups]):
        rows += len(block.rows)
        for reader, cells in zip(readers, block.columns, strict=False):
            series[reader.name].add(block.rows, reader.read(block.rows, cells))
        for at, cells in zip(groups, block.columns[len(positions) :], strict=True):
            # Episodes that each have a seed of their own are still one series.
            if 1 < len(_distinct(cells)) <= len(cells) / 2:
                mixed[at] = _mixed_series_note(table.names[at])
        report(table.progress)
    if not rows:
        raise EmptyLog("the log has a header but no rows")
    for each in series.values():
        each.check_last_value()
    gaps = [
        f"Column {name!r} has no value in {rows - each.monitor.steps:,} of {rows:,} rows."
        for name, each in series.items()
        if each.monitor.steps < rows and (table.unit is None or request.skip_nan)
    ]
    return SeriesLog(
        {name: each.monitor for name, each in series.items()},
        (*mixed.values(), *table.notes, *gaps),
        {name: each.sample for name, each in series.items()},
        _unit(table),
    )


def _other_columns(table: Table, usual: Sequence[str], used: Sequence[int]) -> list[int]:
    """The columns with one of the `usual` names that can be read beside the `used` ones."""
    found = (at for names in usual for at in columns_named(table.names, names))
    return [at for at in found if at not in used and table.share_rows(at, used[0])]


def _distinct(cells: Cells) -> set[str]:
    return {clean_text(each).casefold() for each in factorize(cells)[1]} - {""}


def _mixed_series_note(column: str) -> Note:
    return Note(
        f"Column {column!r} has several values, so the rows mix several series.",
        WARNING,
        "If those are training runs, give --across-runs; otherwise keep the rows of one.",
    )


def join_series(logs: Mapping[str, SeriesLog], notes: Sequence[str]) -> SeriesLog:
    """The series of several `logs` side by side, each under its log's name."""
    monitors: dict[str, Monitor] = {}
    samples: dict[str, RawPoints] = {}
    for name, log in logs.items():
        prefix = f"{name}: " if len(logs) > 1 else ""
        monitors |= {prefix + column: each for column, each in log.monitors.items()}
        samples |= {prefix + column: each for column, each in log.samples.items()}
    all_notes = [*notes, *_notes_of_logs({name: log.notes for name, log in logs.items()})]
    if len(logs) > 1:
        all_notes.append(
            "If these logs are separate seeds, --across-runs gives one interval for all."
        )
    units = {log.unit for log in logs.values()}
    return SeriesLog(
        monitors, tuple(all_notes), samples, units.pop() if len(units) == 1 else "rows"
    )


def _notes_of_logs(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """The notes of several logs. One that not all of them have begins with its log's name."""
    counts = Counter(note for own in notes.values() for note in set(own))
    shared = [note for note in next(iter(notes.values())) if counts[note] == len(notes)]
    others = [
        Note.of(note).prefixed(f"{name}: ")
        for name, own in notes.items()
        for note in own
        if note not in shared
    ]
    if (more := len(others) - _MAX_NOTES_OF_LOGS) > 1:
        others[_MAX_NOTES_OF_LOGS:] = [Note(f"The logs have {more:,} more notes of their own.")]
    return [*shared, *others]


def _number_column(table: Table, position: int, request: LogRequest) -> NumberColumn:
    name, commas = table.names[position], table.commas_separate
    return NumberColumn(name, request.decimal, commas_separate=commas, skip_nan=request.skip_nan)


def _unit(table: Table) -> str:
    """What the rows of `table` are, as far as its format or its columns' names tell."""
    names = set(map(plain_name, table.names))
    if table.unit or names & {"action", "actions"}:
        return table.unit or "steps"
    is_sb3_monitor = names >= {"r", "l", "t"}  # SB3's Monitor logs return, length and time.
    has_episodes = names & {"episode", "ep"} and "step" not in names
    return "episodes" if is_sb3_monitor or has_episodes else "rows"


class _SeriesTracker:
    """The statistics of one series, in constant memory."""

    def __init__(self, name: str, request: LogRequest) -> None:
        options = replace(request.options, return_range=None)
        self.monitor = Monitor.of(Run(Targets(Layout(())), options))
        self._name, self._kept, self._stride = name, np.zeros(0), 1
        # The last value, and the sum and largest size of all before it, reveal a row of totals.
        self._last_row, self._last = 0, 0.0
        self._earlier_sum = self._earlier_largest = 0.0

    @property
    def sample(self) -> RawPoints:
        """Evenly spaced values, which are all of them if there are at most `MAX_SAMPLE`."""
        return 1 + self._stride * np.arange(len(self._kept)), self._kept

    def add(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Take the next `values`, of which NaN is a gap. `rows` has their row numbers."""
        if (gaps := np.isnan(values)).any():
            rows, values = rows[~gaps], values[~gaps]
        if not len(values):
            return
        earlier = np.append(self._last, values[:-1])
        self._earlier_sum += earlier.sum()
        self._earlier_largest = max(self._earlier_largest, abs(earlier).max())
        self._last_row, self._last = rows[-1], values[-1]

        monitor = self.monitor
        self._kept = np.append(self._kept, values[-monitor.steps % self._stride :: self._stride])
        while len(self._kept) > MAX_SAMPLE:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        # numba would compile its functions a second time for a read-only array.
        values = values if values.flags.writeable else values.copy()
        while len(values):
            due = monitor.steps_until_due()
            part, values = values[:due], values[due:]
            monitor.add(Values(part[:, None]))
            monitor.advance(len(part))

    def check_last_value(self) -> None:
        """Refuse a last value that is the sum of all the others, whatever its row is called."""
        is_sum = math.isclose(self._last, self._earlier_sum, rel_tol=1e-2)
        if is_sum and self.monitor.steps > 10 and abs(self._last) > 3 * self._earlier_largest:
            problem = "is the sum of the rows above, so a summary and not data; delete that row"
            raise cell_error(self._last_row, self._name, self._last, problem)


def read_evaluations(table: Table, request: LogRequest) -> EvaluationLog | None:
    """The evaluations in the arrays of SB3's `EvalCallback`, or None if others are asked for."""
    if not isinstance(table, ArrayTable) or not {"timesteps", "results"} <= set(table.arrays):
        return None
    keys, wanted = [key for key in _EVALUATED if key in table.arrays], request.columns
    if not (found := matching_columns(keys, wanted[0]) if wanted else [0]):
        if any(column.startswith("results[") for column in wanted):
            table.warnings.append(
                "That column has only one episode of each evaluation; leave out --column for all."
            )
        return None
    if len(wanted) > 1 or (request.options.method, request.options.warmup) != (AUTO, AUTO):
        raise LogError(
            "each evaluation gets its own interval, from its own episodes; give at most one "
            "--column, and leave out --method and --warmup"
        )
    if (key := keys[found[0]]) in table.unreadable:
        raise LogError(f"column {key!r} {table.unreadable[key]}")
    timesteps, values = np.ravel(table.arrays["timesteps"][:]), table.arrays[key][:]
    if not values.size:
        raise EmptyLog("the log holds no evaluation yet")
    if len(values) != len(timesteps) or values.dtype.kind not in "biuf":
        raise LogError(f"{key!r} must hold a row of numbers for each of the timesteps")
    values = values.reshape(len(values), -1).astype(float)
    if not (is_finite := np.isfinite(values).all(axis=1)).all():
        raise LogError(
            f"the evaluation at step {timesteps[is_finite.argmin()]:,} has a value that is not "
            "finite; the run may have diverged"
        )
    label = _EVALUATED[key]
    value_range = (0.0, 1.0) if key == "successes" else request.options.return_range
    return EvaluationLog({label: timesteps}, {label: values}, label, (*table.notes,), value_range)


def join_evaluations(logs: Mapping[str, EvaluationLog], notes: Sequence[str]) -> EvaluationLog:
    """The evaluations of several `logs`, each of one run, side by side under the logs' names."""
    first = next(iter(logs.values()))
    all_notes = (*notes, *_notes_of_logs({name: log.notes for name, log in logs.items()}))
    if len(logs) == 1:
        return replace(first, notes=all_notes)
    timesteps = {name: log.timesteps[log.y_label] for name, log in logs.items()}
    episodes = {name: log.episodes[log.y_label] for name, log in logs.items()}
    return replace(first, timesteps=timesteps, episodes=episodes, notes=all_notes)


def scores_of_evaluations(log: EvaluationLog) -> RunScores:
    """Score each run of `log` by the mean of its last evaluation."""
    _check_several_runs(len(log.episodes))
    means = {run: values.mean(axis=1) for run, values in log.episodes.items()}
    ends = sorted(int(timesteps[-1]) for timesteps in log.timesteps.values())
    note = Note(f"Each run's score is the mean of its last evaluation, at step {ends[0]:,}.")
    # Runs with different numbers of environments are evaluated at slightly different steps.
    if ends[0] < 0.9 * ends[-1]:
        note = Note(
            f"The runs' last evaluations are at different steps, from {ends[0]:,} to {ends[-1]:,}.",
            WARNING,
            "Give only runs that were trained for equally long.",
        )
    elif ends[0] < ends[-1]:
        note = Note(f"{note[:-1]} to {ends[-1]:,}.")
    shared = reduce(np.intersect1d, log.timesteps.values())
    columns = [
        means[run][np.intersect1d(timesteps, shared, return_indices=True)[1]]
        for run, timesteps in log.timesteps.items()
    ]
    return RunScores(
        {run: float(own[-1]) for run, own in means.items()},
        log.y_label,
        (note, *log.notes),
        log.value_range,
        (shared, np.column_stack(columns)) if len(shared) > 1 else None,
    )


@dataclass(frozen=True, eq=False)
class LogScores:
    """One column of one log, read under --across-runs.

    Attributes:
        column: The column's name.
        series: Its values for each value of the log's run or seed column. Without such a column
            there is one series, named "".
        is_one_run: Whether the other columns show that the rows are stages of a single run.
        settings: Some of the values in each column such as "algorithm" or "env", by its name.
        gaps: The number of rows without a value.
        notes: What was skipped or assumed.
    """

    column: str
    series: dict[str, _SeriesTracker]
    is_one_run: bool
    settings: dict[str, list[str]]
    gaps: int
    notes: tuple[str, ...]


def read_scores(
    table: Table, column: str, request: LogRequest, report: ReportProgress
) -> LogScores:
    """Read `column` of `table`, separately for each run if another column identifies runs."""
    position = table.column(column, "--column")
    reader = _number_column(table, position, request)
    run_column = _other_columns(table, [_RUN_NAMES], [position])[:1]
    seen: dict[int, list[str]] = {
        at: [] for at in _other_columns(table, _SETTING_NAMES, [position])
    }
    is_one_run = _unit(table) != "rows"
    counters = [
        at
        for at, name in enumerate(table.names)
        if _PROGRESS_NAME.fullmatch(plain_name(name))
        and at != position
        and table.share_rows(at, position)
    ]
    series: dict[str, _SeriesTracker] = defaultdict(lambda: _SeriesTracker(reader.name, request))
    gaps = 0
    for rows, (cells, *others) in table.blocks([position, *seen, *counters, *run_column]):
        for at, own in zip(seen, others, strict=False):
            seen[at] = sorted(_distinct(own).union(seen[at]))[:2]
        is_one_run = is_one_run or any(map(_counts_up, others[len(seen) :][: len(counters)]))
        scores = reader.read(rows, cells)
        gaps += int(np.isnan(scores).sum())
        codes, runs = factorize(others[-1]) if run_column else (np.zeros(len(rows)), [None])
        if len(runs) + len(series) > 2 * MAX_SAMPLE:
            raise LogError(f"column {table.names[run_column[0]]!r} has over {MAX_SAMPLE:,} runs")
        for code, run in enumerate(runs):
            name = f"{table.names[run_column[0]]} {run}".strip() if run_column else ""
            series[name].add(rows[codes == code], scores[codes == code])
        report(table.progress)
    if not any(each.monitor.steps for each in series.values()):
        raise EmptyLog(f"column {reader.name!r} holds no values yet")
    for each in series.values():
        each.check_last_value()
    settings = {table.names[at]: values for at, values in seen.items()}
    return LogScores(reader.name, dict(series), is_one_run, settings, gaps, (*table.notes,))


def _counts_up(cells: Cells) -> bool:
    """Whether a column rises from row to row, apart from repeats and occasional restarts."""
    numbers = pd.to_numeric(as_text(cells[:MAX_SAMPLE]).to_pandas(), errors="coerce")
    changes = numbers.dropna().diff()
    return bool((changes > 0).sum() > 3 * (changes < 0).sum())


def scores_of_series(
    logs: Mapping[str, LogScores], request: LogRequest, notes: Sequence[str]
) -> RunScores:
    """One score for each run, where a run is a log, a value of a run column, or else a row."""
    first = next(iter(logs.values()))
    all_notes = [*notes, *_notes_of_logs({name: log.notes for name, log in logs.items()})]
    for column in (column for log in logs.values() for column in log.settings):
        found = sorted({each for log in logs.values() for each in log.settings.get(column, ())})
        if len(found) > 1:
            raise LogError(
                f"column {column!r} has both {found[0]!r} and {found[1]!r}, but an interval "
                "across runs is for one algorithm on one task; keep the rows of one"
            )
    if len(logs) == 1 and "" in first.series and not first.is_one_run:
        if (count := first.series[""].monitor.steps) > MAX_SAMPLE:
            raise LogError(f"{count:,} rows are too many to be separate runs; give a log for each")
        values = first.series[""].sample[1].tolist()
        scores = {f"run {number}": value for number, value in enumerate(values, 1)}
        all_notes.insert(0, "Each row was read as the score of a separate run.")
        if changes_over_time(np.array(values)):
            finding = "The scores change along the file, as in the learning curve of a single run."
            remedy = "Give a log for each seed; or if the rows are runs, add a 'seed' column."
            all_notes.append(Note(finding, WARNING, remedy))
        if first.gaps:
            finding = f"{first.gaps:,} row(s) have no score, and were left out."
            all_notes.append(Note(finding, WARNING, f"{_SCORE_FAILED_RUNS.capitalize()}."))
    else:
        runs: dict[str, list[_SeriesTracker]] = defaultdict(list)
        for name, log in logs.items():
            path = PurePath(name)
            owner = str(path.with_name("*.monitor.csv")) if is_monitor_file(path.name) else name
            for run, series in log.series.items():
                runs[f"{owner if len(logs) > 1 or not run else ''} {run}".strip()].append(series)
        scores, explanation = _average_each_run(runs, first.column, request)
        all_notes[:0] = explanation
    _check_several_runs(len(scores))
    label = "score" if first.column.isdecimal() or first.column == "value" else first.column
    label = EPISODE_RETURN if first.column == "r" else label  # That is its name in SB3's monitor.
    return RunScores(scores, label, tuple(all_notes), request.options.return_range)


def is_monitor_file(name: str) -> bool:
    """Whether `name` is like those of the files that SB3 writes for each environment of one run."""
    return bool(re.fullmatch(r"\d+\.monitor\.csv", name))


def _average_each_run(
    runs: Mapping[str, list[_SeriesTracker]], column: str, request: LogRequest
) -> tuple[dict[str, float], list[str]]:
    """The mean of each run's values after warm-up, and notes that say so."""
    scores, drifting, used, logged = {}, 0, 0, 0
    for name, parts in runs.items():
        results = [part.monitor.interval() for part in parts]
        if not (count := sum(result.n for result in results)):
            if any(part.monitor.steps for part in parts):
                raise LogError(f"{name} has no value after the warm-up; lower --warmup")
            raise LogError(f"{name} has no value of {column!r}; {_SCORE_FAILED_RUNS}")
        scores[name] = sum(result.n * result.estimate for result in results if result.n) / count
        drifting += 2 * sum(result.status == UNSETTLED for result in results) > len(results)
        used, logged = used + count, logged + sum(part.monitor.steps for part in parts)
    notes = [] if logged == len(runs) else [f"Each run's score is its mean of column {column!r}."]
    if used < logged:
        notes[0] = (
            f"Each run's score is its mean of column {column!r} after a warm-up, which dropped the "
            f"first {1 - used / logged:.0%} of the values; --warmup 0 keeps all."
        )
    if any(len(parts) > 1 for parts in runs.values()):
        notes.append("The numbered monitor files of one folder were read as one run.")
    if 2 * drifting > len(runs) and request.options.warmup == AUTO:
        finding = (
            "Most runs were still changing after the warm-up, so a score is an average over "
            "training, and not the final performance."
        )
        remedy = "Use --warmup N to drop the first N values of each run, and average only the rest."
        notes.append(Note(finding, UNSETTLED, remedy))
    return scores, notes


def _check_several_runs(count: int) -> None:
    if count < 2:
        raise LogError(
            "--across-runs needs several runs, but this is the log of one; give a file or folder "
            "for each seed, or one file with a 'seed' column or with only a score in each row"
        )
