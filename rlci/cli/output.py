"""Printing results, and writing their picture and report."""

import sys
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from shutil import get_terminal_size
from typing import TYPE_CHECKING, TextIO

import numpy as np
from rich.cells import cell_len

from rlci.cli.options import DEFAULT_ROWS, Format
from rlci.cli.wording import with_flags
from rlci.core.arguments import check_level
from rlci.core.atomic import check_writable
from rlci.core.display import percent, printable
from rlci.core.results import OK, OUT_OF_PLAY, UNVISITED, Interval
from rlci.core.targets import TooManyTargets
from rlci.core.types import TargetList
from rlci.monitor.presenting import IntervalSource, Presentation
from rlci.reports.tables import Columns, result_columns, shown_table, to_csv, to_json

if TYPE_CHECKING:
    import pandas as pd

_MAX_TEXT_WIDTH = 100
#: The columns that a table gives up to fit the terminal, the least important first.
_OPTIONAL_COLUMNS = ("truth inside", "may be best", "truth", "learner")
#: The name in JSON of each interval of a summary.
_SUMMARY_INTERVALS = {
    "policy_value": "value",
    "shortfall": "shortfall",
    "episode_return": "episode_return",
    "success_rate": "success_rate",
    "calibration_bias": "calibration_bias",
    "improvement": "improvement",
}


@dataclass(frozen=True)
class Display:
    """The flags that say how to show a result. They are checked before any work is done."""

    level: float
    simultaneous: bool
    format: Format
    rows: int
    plot: Path | None
    report: Path | None
    anytime: bool = False

    def check(self, kept: Path | None) -> None:
        """Refuse outputs that cannot be written, or that would replace the file `kept`."""
        check_level(self.level)
        written = [check_writable(path) for path in (self.plot, self.report) if path]
        paths = [*written, *([kept.resolve()] if kept else [])]
        if len(set(paths)) < len(paths):
            raise ValueError("one file is named twice, and would be overwritten; rename an output")
        if self.plot:
            from rlci.plots.style import picture_format

            picture_format(self.plot)

    def show(
        self,
        source: IntervalSource | Interval,
        title: str,
        settings: Mapping[str, object],
        truth: np.ndarray | None = None,
        targets: TargetList = None,
    ) -> None:
        """Print the intervals of `source`, and write the files that were asked for."""
        try:
            shown = Presentation.of(source, self.level, targets, self.simultaneous, self.anytime)
        except TooManyTargets as error:
            raise ValueError(f"{error.reason}; choose some targets with --target") from None
        result = shown.result
        columns = result_columns(result, truth)
        facts: dict[str, object] = {"method": result.method, "level": result.level, "n": result.n}
        if self.format == Format.table:
            _print_table(shown, truth, title, self.rows)
        elif self.format == Format.json:
            facts |= {"simultaneous": self.simultaneous, "settings": settings}
            facts |= {"anytime": self.anytime, "quantity": result.quantity, **_conclusion(shown)}
            sys.stdout.write(
                to_json(columns, "intervals", **facts, notes=result.notes, advice=result.advice)
            )
        else:
            if "target" in columns:  # Programs expect these two columns in every such CSV.
                blank = np.full(len(columns["target"]), "")
                columns = {"state": blank, "action": blank} | columns
                columns["target"] = columns.pop("target")
            rows = len(columns["status"])
            columns |= {name: np.full(rows, fact) for name, fact in facts.items()}
            if "legal" in columns:  # It goes last, so that the others keep their positions.
                columns["legal"] = columns.pop("legal")
            sys.stdout.write(to_csv(columns))
            print_wrapped(result.notes, sys.stderr)
        if self.plot:
            from rlci.plots.overview import draw_overview
            from rlci.plots.style import save_figure

            save_figure(draw_overview(shown, truth), self.plot)
        if self.report:
            from rlci.reports.page import write_page

            write_page(shown, self.report, title, settings, truth)


def print_frame(frame: "pd.DataFrame", output_format: Format, shown: Mapping[str, str]) -> None:
    """Print a study's rows; the table has the `shown` columns, in the given number formats."""
    if output_format == Format.csv:
        sys.stdout.write(to_csv(frame.to_dict("list")))
    elif output_format == Format.json:
        sys.stdout.write(to_json(frame.to_dict("list"), "results"))
    else:
        cells = [
            [printable(format(row[name], spec)).replace("nan", "-") for name, spec in shown.items()]
            for row in frame.to_dict("records")
        ]
        print_rows([list(shown), *cells])


def _conclusion(shown: Presentation) -> dict[str, object]:
    """The summary's sentences and figures, for JSON."""
    summary, monitor, question = shown.summary, shown.monitor, shown.question
    facts: dict[str, object] = {"summary": summary.lines}
    for name, attribute in _SUMMARY_INTERVALS.items():
        part = getattr(summary, attribute)
        fields = ("estimate", "low", "high", "status")
        facts[name] = None if part is None else {key: getattr(part, key) for key in fields}
    checks = monitor.checks_of(question) if monitor and question else []
    return facts | {"checks": [check._asdict() for check in checks]}


def _print_table(shown: Presentation, truth: np.ndarray | None, title: str, limit: int) -> None:
    result = shown.result
    print_wrapped([title, "", *shown.summary.lines, "", shown.heading, ""], sys.stdout)
    columns = result_columns(result, truth)
    chosen, which_rows = _choose_rows(columns, limit)
    possible = shown.summary.possible
    are_all_best = possible is not None and possible.flat[chosen].all()
    hidden = ("visits", "may be best") if are_all_best else ("visits",)
    table = shown_table(shown, truth, chosen, hidden=hidden)
    dropped = print_rows(table.rows, optional=_OPTIONAL_COLUMNS)

    left_out = f"Left out to fit the terminal: {', '.join(dropped)}; --format csv has all."
    remarks = [
        which_rows,
        left_out if dropped else None,
        _status_counts(result, columns),
        *([] if "learner" in dropped else table.legend),
        *result.remarks(shown.summary.lines),
    ]
    print_wrapped(["", *filter(None, remarks)], sys.stdout)


def _status_counts(result: Interval, columns: Columns) -> str | None:
    """How many entries have each status, and how many `ok` intervals contain the true value."""
    status = columns["status"]
    if len(status) == 1:
        return None
    counts = ", ".join(f"{n:,} {name}" for name, n in Counter(status.tolist()).most_common())
    sentences = [f"Entries: {counts}."]
    if irrelevant := int((~result.in_play).sum()):
        sentences.append(f"Of the unvisited, {irrelevant:,} {OUT_OF_PLAY}.")
    if "covered" in columns and (ok := status == OK).any():
        covered = columns["covered"][ok].sum()
        share = f" ({covered / ok.sum():.0%}; the aim is {percent(result.level)})"
        sentences.append(
            f"{covered:,} of the {ok.sum():,} ok intervals contain the true value{share}."
        )
    return " ".join(sentences)


def _choose_rows(columns: Columns, limit: int) -> tuple[np.ndarray, str | None]:
    """The rows to print, and a sentence that says which they are if some are left out.

    They are all rows if those fit, else the visited entries if those do, and else the greedy
    action of each of the most visited states.
    """
    everything = np.arange(len(columns["status"]))
    visited = everything[columns["status"] != UNVISITED]
    remedy = "--rows 0 or --format csv gives all."
    if not limit or len(everything) <= min(limit, DEFAULT_ROWS) or not len(visited):
        return everything[: limit or None], None
    if len(visited) == len(everything) <= limit:
        return visited, None
    if len(visited) <= limit:
        return visited, f"Unvisited entries are left out; {remedy}"
    if "timesteps" in columns:  # Evaluations make a curve, whose last point matters most.
        spaced = np.linspace(len(visited) - 1, 0, limit).round().astype(int)
        return visited[spaced[::-1]], f"These are {limit} evenly spaced rows; {remedy}"
    if "state" not in columns or "visits" not in columns:
        return visited[:limit], f"These are the first {limit} rows; {remedy}"
    if len(set(columns["state"][visited].tolist())) == 1:  # A bandit has only actions to show.
        best = np.sort(visited[np.argsort(-columns["estimate"][visited])[:limit]])
        return best, f"These are the {limit} actions with the highest estimates; {remedy}"
    greedy_row: dict[Hashable, int] = {}
    visits: Counter[Hashable] = Counter()
    for row in visited[np.argsort(columns["estimate"][visited])]:
        greedy_row[columns["state"][row]] = row
        visits[columns["state"][row]] += columns["visits"][row]
    chosen = sorted(greedy_row[state] for state, _ in visits.most_common(limit))
    is_every_state = len(chosen) == len(greedy_row)
    states = "each visited state" if is_every_state else f"the {limit} most visited states"
    return np.array(chosen), f"These are the greedy actions of {states}; {remedy}"


def print_rows(rows: list[list[str]], optional: Sequence[str] = ()) -> list[str]:
    """Print a header and its rows in right-aligned columns, and return the columns left out.

    A table that is wider than the terminal gets narrower gaps, and then loses its `optional`
    columns, in their order. A cell is never cut, since a cut number is a wrong number.
    """
    columns = list(zip(*rows, strict=True))
    droppable = [column for name in optional for column in columns if column[0] == name]
    dropped = []
    while droppable and sum(map(_width, columns)) + len(columns) - 1 > _terminal_width():
        columns.remove(column := droppable.pop(0))
        dropped.append(column[0])
    widths = list(map(_width, columns))
    gap = "  " if sum(widths) + 2 * (len(widths) - 1) <= _terminal_width() else " "
    header, *body = zip(*columns, strict=True)
    for row in [header, ["-" * width for width in widths], *body]:
        cells = zip(row, widths, strict=True)
        print(gap.join(" " * (width - cell_len(cell)) + cell for cell, width in cells).rstrip())
    return dropped


def _width(column: Sequence[str]) -> int:
    return max(map(cell_len, column))


def _terminal_width() -> int:
    """The width of the terminal; a file or a pipe counts as one of the widest text."""
    return get_terminal_size((_MAX_TEXT_WIDTH, 0)).columns


def print_wrapped(lines: Iterable[str], stream: TextIO) -> None:
    """Print sentences within the terminal's width, with keywords spelled as flags."""
    width = min(_terminal_width(), _MAX_TEXT_WIDTH)
    for line in lines:
        # A flag or a file's name must stay in one piece, so that it can be copied.
        wrapped = textwrap.fill(
            with_flags(printable(line)),
            width,
            subsequent_indent="  ",
            break_on_hyphens=False,
            break_long_words=False,
        )
        print(wrapped, file=stream)
