"""Path intervals for logged series."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rlci.core.layout import Layout
from rlci.core.results import Interval
from rlci.core.run import Run
from rlci.core.targets import Targets
from rlci.logs.cells import NumberColumn, refuse
from rlci.logs.request import Request
from rlci.logs.tables import NotALog, Table, plain_name
from rlci.methods.path.chunks import Values
from rlci.monitor.core import Monitor
from rlci.monitor.history import History

MAX_SAMPLE = 2_000
_MEANING = "Each interval is for the level at which its series settles, whatever that level means."


class Sample(NamedTuple):
    """Evenly thinned raw `values` of a series, and their `positions` in it, counted from 1."""

    positions: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class SeriesLog:
    """The series of a log.

    Attributes:
        monitors: One for each column, as columns with gaps differ in length.
        notes: What was skipped or assumed.
        samples: At most `MAX_SAMPLE` of each column's values, for plots.
        unit: What the rows are: "episodes", "steps", "points" or "rows".
    """

    monitors: dict[str, Monitor]
    notes: tuple[str, ...]
    samples: dict[str, Sample] = field(default_factory=dict)
    unit: str = "rows"

    @classmethod
    def side_by_side(cls, logs: Mapping[str, "SeriesLog"], notes: Sequence[str]) -> "SeriesLog":
        """The series of several `logs`, each under its log's name. Series do not add up."""
        monitors: dict[str, Monitor] = {}
        samples: dict[str, Sample] = {}
        all_notes = list(notes)
        for name, log in logs.items():
            prefix = f"{name}: " * (len(logs) > 1)
            monitors |= {prefix + column: each for column, each in log.monitors.items()}
            samples |= {prefix + column: each for column, each in log.samples.items()}
            all_notes += [prefix + note for note in log.notes]
        units = {log.unit for log in logs.values()}
        return cls(monitors, tuple(all_notes), samples, units.pop() if len(units) == 1 else "rows")

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> Interval:
        """One interval per column. The label "values" counts those that each rests on."""
        each = 1 - (1 - level) / len(self.monitors) if simultaneous else level
        parts = [monitor.interval(each) for monitor in self.monitors.values()]
        estimate, low, high, half_width, status, counts = (
            np.array([getattr(part, name) for part in parts])
            for name in ("estimate", "low", "high", "half_width", "status", "n")
        )
        labels = {"column": np.array(list(self.monitors), dtype=object), "values": counts}
        return Interval(
            estimate,
            low,
            high,
            status,
            level,
            parts[0].method,
            int(counts.max()),
            labels=labels,
            half_width=half_width,
            quantity="the level at which a series settles",
            notes=(_MEANING, *self._warmup_notes(counts), *self.notes),
        )

    def histories(self, level: float = 0.95) -> dict[str, History]:
        """Each column's intervals as its values came in."""
        return {name: monitor.history(level) for name, monitor in self.monitors.items()}

    def _warmup_notes(self, counts: np.ndarray) -> list[str]:
        steps = np.array([monitor.steps for monitor in self.monitors.values()])
        if (steps == counts).all():
            return []
        used, total = int(counts.max()), int(steps[counts.argmax()])
        which = (
            "" if (steps == total).all() else " in the longest series, and a part of the others,"
        )
        unit = "values" if self.unit == "rows" else self.unit
        return [
            f"The first {total - used:,} of {total:,} {unit}{which} were dropped as warm-up, "
            f"which leaves n = {used:,}; --warmup 0 keeps all."
        ]


def read_series(
    table: Table, columns: Sequence[str], request: Request, report: Callable[[float], None]
) -> SeriesLog:
    """Track `columns` of `table`, and `report` the share that is done. Empty cells are gaps."""
    positions = list(dict.fromkeys(table.column(name, "--column") for name in columns))
    series = {table.names[p]: _Series(table.names[p], table, request) for p in positions}
    rows = 0
    for block in table.blocks(positions):
        rows += len(block.rows)
        for each, cells in zip(series.values(), block.columns, strict=True):
            each.add(block.rows, each.numbers.read(block.rows, cells))
        report(table.done)
    for each in series.values():
        each.total.check()
    if not rows:
        raise NotALog("the log has a header but no rows")
    gaps = [
        f"Column {name!r} has no value in {rows - each.monitor.steps:,} of {rows:,} rows."
        for name, each in series.items()
        if each.monitor.steps < rows and (table.unit is None or request.skip_nan)
    ]
    return SeriesLog(
        {name: each.monitor for name, each in series.items()},
        (*table.notes, *gaps),
        {name: each.sample for name, each in series.items()},
        table.unit or _unit(table.names),
    )


def _unit(names: Sequence[str]) -> str:
    plain = set(map(plain_name, names))
    if plain & {"action", "actions"}:
        return "steps"
    is_monitor = plain >= {"r", "l", "t"}  # Stable-Baselines3's: return, length and time
    return (
        "episodes" if is_monitor or (plain & {"episode", "ep"} and "step" not in plain) else "rows"
    )


class _Series:
    """One column, as its values come in."""

    def __init__(self, name: str, table: Table, request: Request) -> None:
        self.numbers = NumberColumn(
            name, request.decimal, commas_separate=table.commas_separate, skip_nan=request.skip_nan
        )
        self.monitor = Monitor.of(Run(Targets(Layout(())), request.options))
        self.total = _TotalFinder(name)
        self._kept, self._stride = np.zeros(0), 1

    @property
    def sample(self) -> Sample:
        return Sample(1 + self._stride * np.arange(len(self._kept)), self._kept)

    def add(self, rows: np.ndarray, values: np.ndarray) -> None:
        if (gaps := np.isnan(values)).any():
            rows, values = rows[~gaps], values[~gaps]
        if not len(values):
            return
        self.total.add(values, rows[-1])
        monitor = self.monitor
        self._kept = np.append(self._kept, values[-monitor.steps % self._stride :: self._stride])
        while len(self._kept) > MAX_SAMPLE:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        values = values if values.flags.writeable else values.copy()  # one compiled type is enough
        while len(values):
            due = monitor.steps_until_due()
            part, values = values[:due], values[due:]
            monitor.add(Values(part[:, None]))
            monitor.advance(len(part))


class _TotalFinder:
    """Notices a last value that is the sum of all the others, whatever its row is called."""

    def __init__(self, name: str) -> None:
        self._name, self._count, self._row = name, 0, 0
        self._sum = self._largest = self._last = 0.0

    def add(self, values: np.ndarray, last_row: int) -> None:
        earlier = np.append(self._last, values[:-1])
        self._sum, self._largest = self._sum + earlier.sum(), max(self._largest, abs(earlier).max())
        self._last, self._row, self._count = values[-1], last_row, self._count + len(values)

    def check(self) -> None:
        is_sum = math.isclose(self._last, self._sum, rel_tol=1e-2)
        if is_sum and self._count > 10 and abs(self._last) > 3 * self._largest:
            problem = "is the sum of the rows above, so a summary and not data; delete that row"
            raise refuse(self._row, self._name, self._last, problem)
