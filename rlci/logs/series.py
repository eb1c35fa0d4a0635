"""Reading logged columns, each as a series or as a list of independent episodes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rlci.core.layout import Layout
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.options import AUTO, Options
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.logs.cells import MIN_SUMMED_ROWS, NumberColumn, check_not_total
from rlci.logs.request import LogRequest
from rlci.logs.results import (
    MAX_SAMPLE,
    RawPoints,
    SeriesLog,
    notes_of_logs,
)
from rlci.logs.runs import MixtureCheck
from rlci.logs.tables import (
    EmptyLog,
    LogError,
    ReportProgress,
    Table,
    plain_name,
)
from rlci.logs.trends import changes_over_time, is_binary, is_correlated, rises
from rlci.logs.usual_names import names_a_score
from rlci.methods.path.chunks import Values
from rlci.monitor.core import Monitor

#: Scores are kept in memory up to this many, to see whether they are independent.
_MAX_HELD = 1_000_000
#: Nothing says what the numbers of a bare array or of a file without a header are.
_IF_INDEPENDENT = Note(
    "These values were read as a time series, whose first part may be dropped as warm-up. If they "
    "are independent returns or scores, use rlci.mean_interval, or name the column 'return'.",
    SCOPE,
)


def read_series(
    table: Table, columns: Sequence[str], request: LogRequest, report: ReportProgress
) -> SeriesLog:
    """Read `columns` of `table`, each as a series or as independent scores. Gaps are skipped."""
    positions = list(dict.fromkeys(table.column(name, "columns=") for name in columns))
    how = {"commas_separate": table.commas_separate, "skip_nan": request.skip_nan}
    readers = [NumberColumn(table.names[at], request.decimal, **how) for at in positions]
    unit = _unit(table)
    mixture = MixtureCheck(table, positions, unit)
    series = {reader.name: _SeriesTracker(reader.name, request.options, unit) for reader in readers}
    rows = 0
    for block in table.blocks([*positions, *mixture.columns]):
        rows += len(block.rows)
        for reader, cells in zip(readers, block.columns, strict=False):
            series[reader.name].add(block.rows, reader.read(block.rows, cells))
        mixture.add(block.rows, block.columns[len(positions) :])
        report(table.progress)
    if not rows:
        raise EmptyLog("the log has a header but no rows")
    finished = {name: each.finish(has_steps=mixture.has_steps) for name, each in series.items()}
    independent = {name: values for name, values in finished.items() if values is not None}
    if request.options.return_range is not None and len(independent) < len(series):
        raise LogError(
            "a series takes no return_range=; leave it out, or give gamma= for transitions or "
            "across_runs=True for scores"
        )
    gaps = [
        f"Column {name!r} has no value in {rows - each.monitor.steps:,} of {rows:,} rows."
        for name, each in series.items()
        if each.monitor.steps < rows and (table.unit is None or request.skip_nan)
    ]
    if request.skip_nan:
        gaps[:0] = [note for each in series.values() for note in each.notes_on_end()]
    first = table.names[positions[0]]
    is_unnamed = first == "value" or first.isdecimal()
    may_be_scores = not (independent or mixture.has_steps) and request.options.method == AUTO
    hints = [_IF_INDEPENDENT] if is_unnamed and may_be_scores else []
    are_successes = len(independent) == len(series) and all(map(is_binary, independent.values()))
    return SeriesLog(
        {name: each.monitor for name, each in series.items()},
        (*mixture.notes(are_successes=are_successes and not gaps), *table.notes, *gaps, *hints),
        {name: each.sample for name, each in series.items()},
        unit,
        independent,
        request.options.return_range,
    )


def join_series(logs: Mapping[str, SeriesLog], notes: Sequence[str]) -> SeriesLog:
    """The series of several `logs` side by side, each under its log's name."""
    monitors: dict[str, Monitor] = {}
    samples: dict[str, RawPoints] = {}
    independent: dict[str, np.ndarray] = {}
    for name, log in logs.items():
        prefix = f"{name}: " if len(logs) > 1 else ""
        monitors |= {prefix + column: each for column, each in log.monitors.items()}
        samples |= {prefix + column: each for column, each in log.samples.items()}
        independent |= {prefix + column: each for column, each in log.independent.items()}
    all_notes = [*notes, *notes_of_logs({name: log.notes for name, log in logs.items()})]
    if len(logs) > 1:
        all_notes.append(
            "If these logs are separate seeds, across_runs=True gives one interval for all."
        )
    units = {log.unit for log in logs.values()}
    unit = units.pop() if len(units) == 1 else "rows"
    return SeriesLog(monitors, tuple(all_notes), samples, unit, independent, log.value_range)


def _unit(table: Table) -> str:
    """What the rows of `table` are, as far as its format or its columns' names tell."""
    names = set(map(plain_name, table.names))
    if table.unit or names & {"action", "actions", "done", "terminated", "truncated"}:
        return table.unit or "steps"
    has_episodes = names & {"episode", "ep"} and "step" not in names
    return "episodes" if table.is_monitor_file or has_episodes else "rows"


class _SeriesTracker:
    """The statistics of one column, in bounded memory.

    Returns and successes are first held back, because only all of them together show whether they
    need a warm-up, or are independent.
    """

    def __init__(self, name: str, options: Options, unit: str) -> None:
        self._options = replace(options, return_range=None)
        self.monitor = Monitor.of(Run(Targets(Layout(())), self._options))
        self._name, self._kept, self._stride = name, np.zeros(0), 1
        self._is_score = names_a_score(name) or unit == "episodes"
        may_be_scores = (options.method, options.warmup) == (AUTO, AUTO) and unit != "steps"
        self._held: list[np.ndarray] | None = [] if may_be_scores else None
        self._last_gap = self._longest_gap = 0
        # The last value, and the sum and largest size of all before it, reveal a row of totals.
        self._last_row, self._last = 0, 0.0
        self._earlier_sum = self._earlier_largest = 0.0

    @property
    def sample(self) -> RawPoints:
        """Evenly spaced values, which are all of them if there are at most `MAX_SAMPLE`."""
        return 1 + self._stride * np.arange(len(self._kept)), self._kept

    def add(self, rows: np.ndarray, values: np.ndarray) -> None:
        """Take the next `values`, of which NaN is a gap. `rows` has their row numbers."""
        gaps = np.isnan(values)
        if len(found := np.flatnonzero(~gaps)):
            between = np.diff(found, prepend=-1 - self._last_gap)[0 if self._last_row else 1 :]
            self._longest_gap = max(self._longest_gap, between.max(initial=1) - 1)
        self._last_gap = len(gaps) - 1 - (found[-1] if len(found) else -1 - self._last_gap)
        if gaps.any():
            rows, values = rows[~gaps], values[~gaps]
        if not len(values):
            return
        earlier = np.append(self._last, values[:-1])
        self._earlier_sum += earlier.sum()
        self._earlier_largest = max(self._earlier_largest, abs(earlier).max())
        self._last_row, self._last = rows[-1], values[-1]
        if self._held is not None:
            self._held.append(values)
            if sum(map(len, self._held)) <= _MAX_HELD and (self._is_score or is_binary(values)):
                return
            values, self._held = np.concatenate(self._held), None
        self._track(values)

    def notes_on_end(self) -> list[Note]:
        """A warning if the column ends in a longer gap than any between its values."""
        if not self.monitor.steps or self._last_gap <= self._longest_gap:
            return []
        finding = f"Column {self._name!r} ends in {self._last_gap:,} row(s) of NaN or empty cells."
        return [Note(finding, WARNING, "Check whether the run diverged there.")]

    def finish(self, *, has_steps: bool) -> np.ndarray | None:
        """Take in the values that were held back, and return them if they are independent.

        No warm-up is dropped from scores that show neither a trend nor autocorrelation. If they
        were logged at steps of training, they still get an interval that allows for correlation.
        """
        values = np.concatenate(self._held or [np.zeros(0)])
        is_independent = len(values) > 0 and not is_correlated(values)
        is_steady = is_independent and not changes_over_time(values)
        if len(values) and is_binary(values) and not has_steps:
            # Trials are often written out task by task, or with the successes first. So only a
            # rate that rises is taken for training. At logged steps, a fall is a collapse.
            is_steady = is_steady or not rises(values)
            is_independent = is_independent or bool((np.diff(values) <= 0).all())
        if is_steady:
            self.monitor = Monitor.of(Run(Targets(Layout(())), replace(self._options, warmup=0)))
        self._track(values)
        if self.monitor.steps > MIN_SUMMED_ROWS:
            sums = self._last, self._earlier_sum, self._earlier_largest
            check_not_total(self._last_row, self._name, *sums)
        return values if is_steady and is_independent and not has_steps else None

    def _track(self, values: np.ndarray) -> None:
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
