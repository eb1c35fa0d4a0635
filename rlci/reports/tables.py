"""Results as CSV, as JSON and as rows for people."""

import csv
import io
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rlci.core.atomic import FilePath, atomic_write
from rlci.core.display import format_rows, printable
from rlci.core.results import OUTSIDE_MEANING, Interval
from rlci.monitor.presenting import Presentation

if TYPE_CHECKING:
    import pandas as pd

#: A table, as the name of each column and an array or list of its values.
Columns = Mapping[Any, Any]


def result_columns(result: Interval, truth: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """One column per fact about each entry, with the true values where they are known."""
    columns = result.columns()
    if truth is not None and np.size(truth) == np.size(result.estimate):
        columns["truth"] = np.ravel(truth)
        columns["covered"] = np.ravel(result.covers(np.reshape(truth, result.shape)))
    return columns


class ShownTable(NamedTuple):
    """A table for people to read.

    Attributes:
        columns: The values of each shown column, for all entries.
        rows: The header and then the chosen entries, as rounded text.
        legend: Sentences that explain the marks in it.
    """

    columns: dict[str, np.ndarray]
    rows: list[list[str]]
    legend: list[str]


def shown_table(
    shown: Presentation,
    truth: np.ndarray | None,
    chosen: np.ndarray,
    hidden: tuple[str, ...] = (),
) -> ShownTable:
    """The entries at the flat indices `chosen`, without the columns named in `hidden`.

    Actions are shown by name, and marks take the place of the columns of booleans.
    """
    columns, legend = shown.named(result_columns(shown.result, truth)), []
    outside = columns.pop("outside", np.zeros(len(columns["status"]), bool))[chosen]
    if (possible := shown.summary.possible) is not None:
        marks = np.where(possible.ravel(), "yes", "")
        items, place = list(columns.items()), list(columns).index("status") + 1
        columns = dict([*items[:place], ("may be best", marks), *items[place:]])
    columns = {name: column for name, column in columns.items() if name not in (*hidden, "legal")}
    header, *rows = format_rows(columns, chosen)
    if outside.any():
        legend.append(f"* marks where {OUTSIDE_MEANING}.")
        for row, is_outside in zip(rows, outside, strict=True):
            row[header.index("learner")] += "*" if is_outside else " "
    del columns["half_width"]
    header = [{"covered": "truth inside"}.get(name, name) for name in header]
    return ShownTable(columns, [header, *rows], legend)


def to_csv(columns: Columns) -> str:
    """CSV with every digit kept, NaN as an empty cell, and text that spreadsheets leave as text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(columns)
    writer.writerows([_csv_cell(cell) for cell in row] for row in _rows(columns))
    return text.getvalue()


def write_csv(frame: "pd.DataFrame", path: FilePath) -> None:
    """Write a data frame as `to_csv` would, atomically."""
    with atomic_write(path) as file:
        file.write(to_csv(frame.to_dict("list")).encode())


def to_json(columns: Columns, key: str, **facts: object) -> str:
    """Strict JSON: `facts`, and the rows under `key`. NaN and infinity become null."""
    rows = [dict(zip(columns, row, strict=True)) for row in _rows(columns)]
    document = _json_cell({**facts, key: rows})
    return json.dumps(document, indent=1, allow_nan=False, default=str) + "\n"


def _rows(columns: Columns) -> Iterator[tuple[object, ...]]:
    return zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)


def _csv_cell(cell: object) -> object:
    if isinstance(cell, float) and math.isnan(cell):
        return ""
    if not isinstance(cell, str):
        return cell
    # A spreadsheet runs text that starts with one of these signs, unless a quote precedes it.
    is_formula = re.match(r"\s*[-+=@]", cell) and not re.fullmatch(r"[-+]?\d*\.?\d+", cell)
    return ("'" if is_formula else "") + printable(cell)


def _json_cell(cell: object) -> object:
    if isinstance(cell, dict):
        return {key: _json_cell(value) for key, value in cell.items()}
    if isinstance(cell, list):
        return list(map(_json_cell, cell))
    return None if isinstance(cell, float) and not math.isfinite(cell) else cell
