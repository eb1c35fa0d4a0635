"""Where one run ends and the next begins: in a counter, among event files, and within a series."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from rlci.core.notes import SCOPE, WARNING, Note
from rlci.logs.cells import as_numbers, factorize
from rlci.logs.formats.events import EventTable
from rlci.logs.formats.files import LogFile
from rlci.logs.spelling import clean_text
from rlci.logs.tables import Cells, Table
from rlci.logs.usual_names import is_surely_step, usual_columns

#: A counter that goes back to within this first share of its range begins another run. A run that
#: resumes from a checkpoint goes back far less, and a new run's first episode ends early.
_RESTART_SHARE = 0.1
#: The most values of one column that are counted, which bounds the memory.
_MAX_LABELS = 1_000_000
_AS_RUNS = "If those are training runs, give across_runs=True; otherwise keep the rows of one."
_AS_BENCHMARK = "For several algorithms or tasks, use rlci benchmark; or keep the rows of one."


def _latest_start(lowest: float, highest: float) -> float:
    """The highest count at which another run can begin, after counts in this range."""
    return lowest + _RESTART_SHARE * (highest - lowest)


def restarts(counts: np.ndarray) -> np.ndarray:
    """Where a counter of steps or episodes starts again. In shuffled rows, it never does."""
    falls = np.diff(counts, prepend=counts[0]) < 0
    if not falls.any():
        return falls
    found = falls & (counts <= _latest_start(np.nanmin(counts), np.nanmax(counts)))
    return found & (2 * found.sum() >= falls.sum())


def group_event_files(files: Sequence[LogFile], columns: Sequence[str]) -> list[list[LogFile]]:
    """Group the event files of one folder, oldest first, by the run that wrote them.

    A run that was resumed has several files, whose steps carry on. Files that have none of the
    `columns` (or, if none are given, no scalars at all) are left out.
    """
    runs: list[list[LogFile]] = []
    run_first = run_last = 0
    for file in files:
        table = EventTable([file])
        if not (tags := table.find_tags(columns)):
            continue
        first, last = table.step_range(tags) if len(files) > 1 else (0, 0)
        if not runs or first <= _latest_start(run_first, run_last):
            runs.append([])
            run_first = first
        runs[-1].append(file)
        run_last = last
    return runs


class MixtureCheck:
    """Watches the other columns of a table for signs that its rows are not of one run.

    A series may be larger than memory, so its rows are not sorted into runs as those of a table of
    scores are. It is flagged instead, and the user is sent to that table.

    Args:
        used: The columns of the series.
        unit: What the rows are, such as "steps".

    Attributes:
        columns: The columns to watch.
        has_steps: Whether the values were logged at steps of training.
    """

    def __init__(self, table: Table, used: Sequence[int], unit: str) -> None:
        def beside(role: str) -> list[int]:
            found = usual_columns(role, table.names)
            return [at for at in found if at not in used and table.share_rows(at, used[0])]

        self._names = names = table.names
        self._roles = {
            at: role for role in ("algorithm", "task", "metric", "run") for at in beside(role)
        }
        self._counts: dict[int, Counter[str]] = {at: Counter() for at in self._roles}
        steps = [at for at in beside("step") if is_surely_step(names[at])][:1]
        # In a log of transitions, the step starts again with every episode.
        counters = [] if unit == "steps" else steps + beside("episode")[:1]
        self.columns = [*self._roles, *counters]
        self._rows_are_steps = table.rows_are_steps and len(used) == 1
        self._counter = f"Column {names[counters[0]]!r}" if counters else "The step"
        self._latest = [np.zeros(0)] * (len(counters) + self._rows_are_steps)
        self._restarts = 0
        self.has_steps = bool(steps or table.unit)

    def add(self, rows: np.ndarray, columns: Sequence[Cells]) -> None:
        """Take the next cells of `columns`, and the numbers of their `rows`."""
        for at, cells in zip(self._roles, columns, strict=False):
            if len(self._counts[at]) < _MAX_LABELS:
                codes, values = factorize(cells)
                for value, count in zip(values, np.bincount(codes).tolist(), strict=True):
                    self._counts[at][clean_text(value).casefold()] += count
        found = []
        counters = [*map(as_numbers, columns[len(self._roles) :]), *[rows] * self._rows_are_steps]
        for number, (earlier, own) in enumerate(zip(self._latest, counters, strict=True)):
            # The lowest count so far goes first, so that a restart is judged by the whole range.
            counts = np.append(earlier, own)
            found.append(restarts(counts)[len(earlier) :])
            self._latest[number] = np.array([np.fmin.reduce(counts), counts[-1]])
        self._restarts += int(np.logical_and.reduce(found).sum()) if found else 0

    def notes(self, *, are_successes: bool) -> list[Note]:
        """What the columns showed."""
        notes = []
        for at, role in self._roles.items():
            counts = [count for label, count in self._counts[at].items() if label]
            # Episodes that each have a seed of their own are still one series.
            if len(counts) < 2 or (role == "run" and len(counts) > sum(counts) / 2):
                continue
            name = self._names[at]
            if role == "task" and are_successes and len(set(counts)) == 1:
                # With equal counts, the binomial bounds also hold for the mean of unequal rates.
                finding = f"This is the mean over the {len(counts):,} tasks of column {name!r}."
                notes.append(Note(finding, SCOPE, "For each task's own rate, use rlci benchmark."))
                continue
            finding = f"Column {name!r} has several values, so the rows mix several series."
            remedies = {"run": _AS_RUNS, "metric": "Keep the rows of one."}
            notes.append(Note(finding, WARNING, remedies.get(role, _AS_BENCHMARK)))
        if self._restarts and not notes:
            finding = (
                f"{self._counter} starts again, so the rows are {self._restarts + 1:,} series, one "
                "below the other."
            )
            notes.append(Note(finding, WARNING, _AS_RUNS))
        return notes
