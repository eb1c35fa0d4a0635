"""Excel workbooks. A sheet is written out as CSV, so that it is judged as any text is."""

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import Any

from rlci.logs.formats.stream import Stream, temporary_file
from rlci.logs.formats.text import HEADER_LINES, TextTable
from rlci.logs.tables import HeaderTest, LogError, Table, import_extra


def workbook_table(
    path: Path, name: str, is_header: HeaderTest, sheet: str | None, stack: ExitStack
) -> Table:
    """The `sheet` that is named, or else the one that holds the log."""
    openpyxl = import_extra("openpyxl", "xlsx", "an Excel workbook")
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                chosen = _choose(book.worksheets, name, is_header, sheet)
                with temporary_file(stack) as (copy, target):
                    text = io.TextIOWrapper(target, "utf-8", newline="", write_through=True)
                    csv.writer(text).writerows(_rows(chosen))
                    text.detach()
                remark = [f"Read the sheet {chosen.title!r}."] * (len(book.worksheets) > 1)
        except (KeyError, SyntaxError, TypeError) as error:
            raise LogError(f"{name} is a damaged workbook ({error}); save it again") from None
    table = TextTable(Stream(copy, name), is_header, "utf-8", ",")
    table.notes += remark
    return table


def _choose(sheets: list[Any], name: str, is_header: HeaderTest, wanted: str | None) -> Any:
    if wanted is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
    else:
        starts = {sheet: list(islice(_rows(sheet), HEADER_LINES)) for sheet in sheets}
        used = [sheet for sheet in sheets if any(map(any, starts[sheet]))] or sheets[:1]
        found = [sheet for sheet in used if any(map(is_header, starts[sheet]))] or used
        found = [sheet for sheet in found if sheet.sheet_state == "visible"] or found
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in found or sheets)
        raise LogError(f"choose a sheet of {name} with --sheet, one of {titles}")
    return found[0]


def _rows(sheet: Any) -> Iterator[list[str]]:
    """Each row as one line's cells, so that lines are numbered as the rows are."""
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the rows short
    for row in sheet.iter_rows(values_only=True):
        yield ["" if cell is None else " ".join(str(cell).splitlines()) for cell in row]
