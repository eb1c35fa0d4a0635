"""Excel workbooks. A sheet is converted to CSV, so that the rules for text files apply to it."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from typing import IO, TYPE_CHECKING

from rlci.logs.formats.files import LogFile, TemporaryCopy
from rlci.logs.formats.text import HEADER_LINES, MAX_LINE, TextTable
from rlci.logs.tables import HeaderTest, LogError, Table, import_extra

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

#: The most that a sheet's XML may unpack to. Excel's million rows of 20 numbers take about 0.8 GiB.
MAX_SHEET_BYTES = 1 << 30
#: The same for the other XML, such as the text of all cells, which openpyxl keeps in memory.
MAX_OTHER_BYTES = 1 << 27


def workbook_table(
    file: IO[bytes], name: str, is_header: HeaderTest, sheet: str | None, stack: ExitStack
) -> Table:
    """The table in the `sheet` that the user named, or else in the one that holds the log."""
    openpyxl = import_extra("openpyxl", "xlsx", "an Excel workbook")
    _check_sizes(file, name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Its warnings are about styles.
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                chosen = _choose_sheet(book.worksheets, name, is_header, sheet)
                copy = TemporaryCopy(_csv_lines(chosen, name), stack)
                notes = [f"Read the sheet {chosen.title!r}."] if len(book.worksheets) > 1 else []
        except (KeyError, SyntaxError, TypeError) as error:
            raise LogError(f"{name} is a damaged workbook ({error}); save it again") from None
    table = TextTable(LogFile(copy, name), is_header, "utf-8", ",")
    table.notes += notes
    return table


def _check_sizes(file: IO[bytes], name: str) -> None:
    """Refuse a workbook that would fill the memory, before openpyxl parses any of it."""
    with zipfile.ZipFile(file) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        for part in parts:
            limit = MAX_SHEET_BYTES if "/worksheets/" in part.filename else MAX_OTHER_BYTES
            if part.file_size > limit:
                raise LogError(
                    f"{name} is too large: its part {part.filename} unpacks to "
                    f"{part.file_size >> 20:,} MiB, and the limit is {limit >> 20:,} MiB; save the "
                    "log as CSV or Parquet"
                )
        for part in (part for part in parts if part.filename.endswith(".xml")):
            with archive.open(part) as xml:
                while len(piece := xml.read(MAX_LINE)) == MAX_LINE:
                    if b"<" not in piece:  # No tag begins or ends here, so it is all one cell.
                        raise _oversized_error(name, "a cell")


def _oversized_error(name: str, what: str) -> LogError:
    return LogError(
        f"{name} is too large: it has {what} of over {MAX_LINE:,} characters; delete that, or "
        "save only the log's columns"
    )


def _choose_sheet(
    sheets: list["Worksheet"], name: str, is_header: HeaderTest, wanted: str | None
) -> "Worksheet":
    if wanted is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
    else:
        starts = {sheet: list(islice(_rows(sheet, name), HEADER_LINES)) for sheet in sheets}
        used = [sheet for sheet in sheets if any(map(any, starts[sheet]))] or sheets[:1]
        found = [sheet for sheet in used if any(map(is_header, starts[sheet]))] or used
        found = [sheet for sheet in found if sheet.sheet_state == "visible"] or found
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in found or sheets)
        raise LogError(f"choose a sheet of {name} with --sheet, one of {titles}")
    return found[0]


def _rows(sheet: "Worksheet", name: str) -> Iterator[list[str]]:
    """Yield each row's cells without line breaks, so that line numbers equal row numbers."""
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the rows short.
    for row in sheet.iter_rows(values_only=True):
        # Many cells can share one long text, so a small workbook can still have a huge row.
        if sum(len(cell) for cell in row if isinstance(cell, str)) > MAX_LINE:
            raise _oversized_error(name, "a row")
        yield ["" if cell is None else " ".join(str(cell).splitlines()) for cell in row]


def _csv_lines(sheet: "Worksheet", name: str) -> Iterator[bytes]:
    for row in _rows(sheet, name):
        csv.writer(line := io.StringIO()).writerow(row)
        yield line.getvalue().encode()
