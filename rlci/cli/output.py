"""Printing results, and writing their picture and report."""

import sys
import textwrap
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from shutil import get_terminal_size
from typing import Any

import numpy as np
from rich.cells import cell_len

from rlci.cli.options import Format
from rlci.core.arguments import check_level
from rlci.core.atomic import check_writable
from rlci.core.display import printable
from rlci.core.results import OK, OUT_OF_PLAY, UNVISITED
from rlci.core.targets import TooManyTargets
from rlci.core.types import TargetList
from rlci.monitor.presenting import Presentation, Source
from rlci.reports.tables import result_columns, shown_table, to_csv, to_json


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
        source: Source,
        title: str,
        settings: Mapping[str, Any],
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
        facts: dict[str, Any] = {"method": result.method, "level": result.level, "n": result.n}
        if self.format == Format.table:
            _print_table(shown, truth, title, self.rows)
        elif self.format == Format.json:
            facts |= {"simultaneous": self.simultaneous, "settings": settings}
            facts |= {"anytime": self.anytime, "quantity": result.quantity, **_conclusion(shown)}
            sys.stdout.write(
                to_json(columns, "intervals", **facts, notes=result.notes, advice=result.advice)
            )
        else:
            if "target" in columns:  # every CSV from a table of values has these two columns
                blank = np.full(len(columns["target"]), "")
                columns = {"state": blank, "action": blank} | columns
                columns["target"] = columns.pop("target")
            rows = len(columns["status"])
            columns |= {name: np.full(rows, fact) for name, fact in facts.items()}
            if "legal" in columns:  # last, so that the others keep their places
                columns["legal"] = columns.pop("legal")
            sys.stdout.write(to_csv(columns))
            _print_wrapped(result.notes, sys.stderr)
        if self.plot:
            from rlci.plots.overview import draw_overview
            from rlci.plots.style import save_figure

            save_figure(draw_overview(shown, truth), self.plot)
        if self.report:
            from rlci.reports.page import write_page

            write_page(shown, self.report, title, settings, truth)


def print_frame(frame: Any, output_format: Format, shown: Mapping[str, str]) -> None:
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
        _print_rows([list(shown), *cells])


def _conclusion(shown: Presentation) -> dict[str, object]:
    """The summary's sentences and figures, for JSON."""
    summary, monitor, question = shown.summary, shown.monitor, shown.question
    facts: dict[str, object] = {"summary": summary.lines}
    for name, part in (("policy_value", summary.value), ("shortfall", summary.shortfall)):
        facts[name] = part and {
            key: getattr(part, key) for key in ("estimate", "low", "high", "status")
        }
    checks = monitor.checks_of(question) if monitor and question else []
    return facts | {"checks": [check._asdict() for check in checks]}


def _print_table(shown: Presentation, truth: np.ndarray | None, title: str, limit: int) -> None:
    result = shown.result
    print(printable(title) + "\n")
    _print_wrapped(shown.summary.lines, sys.stdout)
    print(f"\n{printable(shown.heading)}\n")
    columns = result_columns(result, truth)
    chosen, remark = _choose_rows(columns, limit)
    possible = shown.summary.possible
    are_all_best = possible is not None and possible.flat[chosen].all()
    hidden = ("visits", "may be best") if are_all_best else ("visits",)
    table = shown_table(shown, truth, chosen, hidden=hidden)
    _print_rows(table.rows)

    status = columns["status"]
    tally = ", ".join(f"{n:,} {name}" for name, n in Counter(status.tolist()).most_common())
    if idle := int((~result.in_play).sum()):
        tally += f". {idle:,} {OUT_OF_PLAY}"
    if "covered" in columns and (ok := status == OK).any():
        tally += f". The truth is inside {columns['covered'][ok].sum():,} of the ok intervals"
    remarks = [
        *([remark] if remark else []),
        f"Entries: {tally}.",
        *result.notes,
        *table.legend,
        *(f"{name}: {text}" for name, text in result.advice.items()),
    ]
    print()
    said = "".join(shown.summary.lines)
    _print_wrapped([line for line in remarks if line not in said], sys.stdout)


def _choose_rows(columns: dict, limit: int) -> tuple[np.ndarray, str | None]:
    """All rows if they fit, else the visited ones, else the busiest states' leading actions."""
    everything = np.arange(len(columns["status"]))
    visited = everything[columns["status"] != UNVISITED]
    rest = "--rows 0 or --format csv gives all."
    if not limit or len(everything) <= min(limit, 24) or not len(visited):
        return everything[: limit or None], None
    if len(visited) <= limit:
        return visited, f"Unvisited entries are left out; {rest}" if len(visited) < len(
            everything
        ) else None
    if "state" not in columns or "visits" not in columns:
        return visited[:limit], f"These are the first {limit} rows; {rest}"
    leaders: dict[Any, int] = {}
    visits: Counter[Any] = Counter()
    for row in visited[np.argsort(columns["estimate"][visited])]:
        leaders[columns["state"][row]] = row
        visits[columns["state"][row]] += columns["visits"][row]
    chosen = sorted(leaders[state] for state, _ in visits.most_common(limit))
    states = (
        "each visited state" if len(chosen) == len(leaders) else f"the {limit} most visited states"
    )
    return np.array(chosen), f"These are the leading actions of {states}; {rest}"


def _print_rows(rows: list[list[str]]) -> None:
    """Right-aligned columns that are never cut or wrapped, as a cut number is a wrong one."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        cells = zip(row, widths, strict=True)
        print("  ".join(" " * (width - cell_len(cell)) + cell for cell, width in cells).rstrip())


def _print_wrapped(lines: Any, stream: Any) -> None:
    width = min(get_terminal_size((100, 0)).columns, 100)
    for line in lines:
        print(textwrap.fill(printable(line), width, subsequent_indent="  "), file=stream)
