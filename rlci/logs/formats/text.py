"""CSV and other delimited text as people really save it, and the sheets of Excel workbooks.

A sheet is converted to CSV, so that the same rules find its header and read its cells.
"""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice, zip_longest
from typing import IO, TYPE_CHECKING

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rlci.logs.cells import MISSING_NUMBERS
from rlci.logs.formats.files import STRAY_CHARACTERS, LogFile, TemporaryCopy, TextFile
from rlci.logs.formats.lines import (
    COMMENT_STARTS,
    NUMBER,
    Header,
    LineRepairer,
    bytes_of,
    csv_reader,
    split_lines,
    trim_cells,
)
from rlci.logs.tables import CellBlock, Cells, EmptyLog, HeaderTest, LogError, Table, import_extra

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

_MAX_LINE = 1 << 20
#: The header must be among this many first lines.
_HEADER_LINES = 200
#: The most that a sheet's XML may unpack to. Excel's million rows of 20 numbers take about 0.8 GiB.
MAX_SHEET_BYTES = 1 << 30
#: The same for the other XML, such as the text of all cells, which openpyxl keeps in memory.
MAX_OTHER_BYTES = 1 << 27

_DELIMITERS = (",", ";", "\t", "|", " ")
#: The delimiter of a file with one column: a character that text does not contain.
_NO_DELIMITER = "\x1f"
#: A number with any decimal mark and thousands separators.
_ANY_NUMBER = re.compile(r"[-+\u2212]?(\d+([.,'\u2019]\d+)*\.?|[.,]\d+|inf)([eE][-+]?\d+)?")
_JOINED_WORDS = re.compile(r"\w[,;\t][^\W\d]")
#: Fewer rows than this do not show what a complete cell looks like.
_ROWS_TO_COMPARE = 20


class TextTable(Table):
    """A CSV-like file, whose encoding, delimiter and header line are found from its content.

    Args:
        file: The file.
        is_header: Recognizes the header. If no line passes, the likeliest line stands in, so that
            the caller's error can say which columns there are.
        encoding, delimiter: The user's choices, or None to detect them.
    """

    def __init__(
        self, file: LogFile, is_header: HeaderTest, encoding: str | None, delimiter: str | None
    ) -> None:
        super().__init__()
        self.keywords = ("encoding", "delimiter")
        self._text = TextFile(file, encoding, self.warnings)
        if delimiter is not None:
            delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise LogError(f"delimiter= takes one character or 'tab', got {delimiter!r}")
        lines = self._first_lines()
        header = _find_header(lines, (delimiter,) if delimiter else _DELIMITERS, is_header)
        if header is None:
            raise EmptyLog(f"{file.name} is empty")
        self._header, self.names = header, header.names
        self.commas_separate = header.delimiter == ","
        self._repairer = LineRepairer(header, _count_trailing_cells(header, lines))
        titles = lines[: header.first_row - header.is_present]
        if above := sum(bool(line.strip(" \t\n,;")) for line in titles):
            self._repairer.skipped[f"above the {'header' if header.is_present else 'data'}"] = above
        if not header.is_present:
            self._describe_missing_header(lines[header.first_row :])

    def list_names(self) -> str:
        """The names of the columns, and what they mean if the file has no header."""
        if self._header.is_present or len(self.names) == 1:
            return super().list_names()
        return f"{super().list_names()} (with no header, {self._numbering})"

    def _describe_missing_header(self, rows: list[str]) -> None:
        if len(self.names) > 1:
            cells = _split(rows[0], self._header.delimiter)
            self._numbering = f"columns count from 0; the first row is {', '.join(cells)[:80]}"
            self.notes.append(f"The file has no header, so {self._numbering}.")
            return
        self.notes.append("The file has no header, so its first line was read as a value.")
        if len(rows) > 3 and rows[0].strip() == "0" and all("." in row for row in rows[1:]):
            self.warnings.append(
                "The first line is 0, and was read as a value. If it is the header that pandas "
                "gives to an unnamed column, delete it."
            )

    def _first_lines(self) -> list[str]:
        lines: list[bytes] = []
        for chunk in self._text.whole_lines(_MAX_LINE):
            lines += chunk.removesuffix(b"\n").split(b"\n", _HEADER_LINES)
            if len(lines) >= _HEADER_LINES:
                break
        return [line.decode().strip(STRAY_CHARACTERS) + "\n" for line in lines[:_HEADER_LINES]]

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`, with rows numbered by their lines."""
        # `open_row` is the start of a row whose quoted cell goes on in the next chunk.
        lines_read, open_row = 0, b""
        for chunk in self._text.whole_lines(_MAX_LINE):
            self.progress = self._text.file.progress
            chunk = open_row + chunk
            if not chunk.endswith(b"\n"):
                last = chunk.decode().strip(STRAY_CHARACTERS) + "\n"
                if lines_read >= self._header.first_row and self._is_half_written(last, columns):
                    self.drop_last_row(lines_read + 1)
                    open_row = b""
                    break
                chunk = last.encode()
            has_quotes = b'"' in chunk
            lines = split_lines(chunk if has_quotes else self._squeeze_spaces(chunk))
            above = min(len(lines), max(0, self._header.first_row - lines_read))
            block, rest = self._block(lines[above:], lines_read + above + 1, has_quotes, columns)
            lines_read += len(lines) - len(rest)
            open_row = "".join(rest.to_pylist()).encode()
            yield block
        if open_row:
            raise LogError(f"row {lines_read + 1} is malformed (it never ends); check its quotes")
        self._repairer.check_footer()
        self.notes += [f"Skipped {n:,} line(s) {why}." for why, n in self._repairer.skipped.items()]

    def _squeeze_spaces(self, chunk: bytes) -> bytes:
        """Where spaces separate cells, a run of them counts as one."""
        if self._header.delimiter != " ":
            return chunk
        while b"  " in chunk:
            chunk = chunk.replace(b"  ", b" ")
        return chunk.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")

    def _block(
        self, lines: pa.Array, first_number: int, has_quotes: bool, columns: Sequence[int]
    ) -> tuple[CellBlock, pa.Array]:
        """The rows of `lines`, and the lines of a last row that goes on in the next chunk."""
        repairer, cells = self._repairer, None
        numbers, rest = np.arange(first_number, first_number + len(lines)), lines[:0]
        irregular = repairer.find_irregular(lines, has_quotes)
        if not irregular.any():
            cells = self._parse(lines, columns)
        if cells is None:
            irregular |= repairer.find_wrong_width(lines, has_quotes)
            lines, numbers, rest = repairer.repair(lines, first_number, irregular)
            if (cells := self._parse(lines, columns)) is None:
                raise LogError(f"the rows from {first_number} on are malformed; check their quotes")
        repairer.remember(lines, numbers)
        return CellBlock(numbers, cells), rest

    def _parse(self, lines: pa.Array, columns: Sequence[int]) -> list[Cells] | None:
        """The cells of `columns` as text, or None unless every line has the usual width."""
        if not len(lines):
            return []
        data, names = bytes_of(lines)[0], list(map(str, range(self._repairer.width)))
        wanted = dict.fromkeys(map(str, columns), pa.string())
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(data)),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                arrow_csv.ParseOptions(delimiter=self._repairer.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    check_utf8=False, column_types=wanted, include_columns=list(wanted)
                ),
            ).combine_chunks()
        except pa.ArrowInvalid:
            return None
        return [table[str(column)].chunk(0) for column in columns]

    def _is_half_written(self, text: str, columns: Sequence[int]) -> bool:
        """Whether the last row, which has no line end, stops too early to be parsed."""
        repairer, lines = self._repairer, text.splitlines(keepends=True)
        try:
            cells = next(csv_reader(lines, self._header.delimiter, strict=True))
        except csv.Error as error:
            return "end of data" in str(error) and not repairer.look_like_rows(lines[1:-1])
        present = trim_cells(cells)
        if not present or present[0].startswith(COMMENT_STARTS) or not repairer.recent:
            return False
        if len(present if self._header.delimiter == " " else cells) < repairer.narrowest:
            return True
        last = len(self.names) - 1
        if last not in columns or len(cells) != last + 1 or len(repairer.recent) < _ROWS_TO_COMPARE:
            return False
        above = {repairer.cells(line)[last].strip() for _, line in repairer.recent}
        return _is_cut_short(cells[last].strip(), above)


def _is_cut_short(cell: str, above: set[str]) -> bool:
    """Whether `cell` is only the beginning of a cell like those `above` it."""
    if cell in above:
        return False
    numbers = [each.replace(",", ".") for each in above if each]
    if not numbers or not all(map(NUMBER.fullmatch, numbers)):
        return any(each.startswith(cell) for each in above)
    # Whatever is a number is read, however small, since it may be the score of a failed run.
    number = cell.replace(",", ".").removesuffix(".")
    return not NUMBER.fullmatch(number) and bool(NUMBER.fullmatch(number + "0"))


def _count_trailing_cells(header: Header, lines: list[str]) -> int:
    """The number of empty cells after the last column, which some spreadsheets add to each row."""
    delimiter = header.delimiter
    widths = Counter(line.count(delimiter) + 1 for line in lines if '"' not in line)
    has_some = all(line.rstrip("\n").endswith(delimiter) for line in lines[header.first_row :][:3])
    if delimiter == " " or not (widths and has_some):
        return 0
    return max(0, widths.most_common(1)[0][0] - len(header.names))


def _find_header(
    lines: list[str], delimiters: Sequence[str], is_header: HeaderTest
) -> Header | None:
    """The likeliest header and delimiter for the first `lines` of a file; None if all are blank.

    Each line that is not data is a candidate under each delimiter. So is having no header, in
    which case the columns are named by their positions. The highest score wins.
    """
    text = "".join(lines)
    present = [each for each in delimiters if each in text or each == delimiters[0]]
    splits = [_SplitLines(lines, delimiter, is_header) for delimiter in present]
    data_lines = {number for split in splits for number in split.data_lines}
    candidates = [each for split in splits for each in split.candidates(data_lines)]
    # Of equal scores `max` takes the first, and so the more common delimiter.
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


class _SplitLines:
    """The first lines of a file, split at one possible delimiter.

    Attributes:
        data_lines: The indices of the lines that look like rows of data.
    """

    def __init__(self, lines: list[str], delimiter: str, is_header: HeaderTest) -> None:
        self._lines, self._delimiter, self._is_header = lines, delimiter, is_header
        rows = enumerate(_split(line, delimiter) for line in lines)
        self._rows = {number: cells for number, cells in rows if cells}
        widths = Counter(map(len, self._rows.values()))
        self._usual_width = widths.most_common(1)[0][0] if widths else 0
        columns = ([cell for cell in each if cell] for each in zip_longest(*self._rows.values()))
        self._numeric = [
            position
            for position, cells in enumerate(columns)
            if 2 * sum(map(_is_number, cells)) >= len(cells) > 0
        ]
        self.data_lines = [number for number in self._rows if self._is_data(number)]
        if self.data_lines and self._is_numbered_header(self.data_lines[0]):
            del self.data_lines[0]

    def candidates(self, data_lines: set[int]) -> Iterator[tuple[tuple[int, ...], Header]]:
        """Yield each possible header with its score. No line among `data_lines` is a header."""
        first_fitting = len(self._lines)
        for number, cells in self._rows.items():
            if number not in data_lines:
                if self._fits(cells) and len(cells) > 1:
                    first_fitting = min(first_fitting, number)
                score = self._score(number, cells, self._is_header(cells), is_present=True)
                yield score, Header(number + 1, self._delimiter_of(number, len(cells)), cells)
        if self.data_lines:
            number = self.data_lines[0]
            width = max(len(self._rows[each]) for each in self.data_lines[:_ROWS_TO_COMPARE])
            names = ["value"] if width == 1 else list(map(str, range(width)))
            # Positions must not select columns that a header above them has named.
            is_wanted = number < first_fitting and self._is_header(names)
            score = self._score(number, self._rows[number], is_wanted, is_present=False)
            yield score, Header(number, self._delimiter_of(number, width), names, is_present=False)

    def _score(
        self, number: int, cells: list[str], is_wanted: bool, *, is_present: bool
    ) -> tuple[int, ...]:
        """The criteria for a header, the most important first."""
        # Spaces also separate the words of a title, so many cells are no evidence there.
        width, fits = 1 if self._delimiter == " " else len(cells), self._fits(cells)
        # Without a header, "1;2,5" is two numbers with a decimal comma, and not "1;2" and "5".
        is_all_numbers = not is_present and all(map(_is_number, filter(None, cells)))
        return is_wanted, is_present, is_all_numbers, width > 1 and fits, fits, -number, width

    def _fits(self, cells: list[str]) -> bool:
        """Whether a line is as wide as the rows are, which a title usually is not."""
        usual = self._usual_width
        return len(cells) == usual if self._delimiter == " " else len(cells) >= usual

    def _delimiter_of(self, number: int, width: int) -> str:
        """With one column nothing separates cells, so a comma in it is part of a number."""
        is_alone = width == 1 and not self._lines[number].rstrip("\r\n").endswith(self._delimiter)
        return _NO_DELIMITER if is_alone else self._delimiter

    def _is_data(self, number: int) -> bool:
        """Whether a line has numbers in the columns that mostly hold numbers.

        A faulty cell must not turn a row into a header, so half of those cells are enough. But a
        word at the start, as in "step,1,2", is the name of the column that counts the rows.
        """
        cells = self._rows[number]
        is_comment = self._lines[number].startswith(COMMENT_STARTS)
        # In "task,seed 1,seed 2", spaces would cut out numbers that are only parts of names.
        is_misplit = not self._fits(cells) or _JOINED_WORDS.search(self._lines[number])
        if is_comment or (self._delimiter == " " and is_misplit):
            return False
        are_numbers = [_is_number(cell) for cell in self._numeric_cells(cells) if cell]
        return bool(are_numbers) and are_numbers[0] and 2 * sum(are_numbers) >= len(are_numbers)

    def _numeric_cells(self, cells: list[str]) -> list[str]:
        return [cells[position] if position < len(cells) else "" for position in self._numeric]

    def _is_numbered_header(self, number: int) -> bool:
        """Whether a line that looks like data names the columns, as in "0,1,2" or "algo,41,42"."""
        cells = self._rows[number]
        positions = list(map(str, range(len(cells))))
        has_words = not all(map(_is_number, filter(None, cells)))
        if has_words and self._is_header(["" if cell in positions else cell for cell in cells]):
            return True
        if cells == ["", *positions[:-1]]:  # pandas writes this above an index and unnamed columns.
            return True
        # Otherwise it takes consecutive whole numbers, above a column that has only fractions.
        names = self._numeric_cells(cells)
        if len(names) < 2 or not all(map(str.isdecimal, names)):
            return False
        below = [self._numeric_cells(self._rows[each]) for each in self.data_lines[1:]]
        has_fractions = any(all("." in cell for cell in each) for each in zip(*below, strict=True))
        return len(below) > 2 and has_fractions and set(np.diff(list(map(int, names)))) == {1}


def _is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.fullmatch(cell)) or cell.casefold() in MISSING_NUMBERS


def _split(line: str, delimiter: str) -> list[str]:
    try:
        # NumPy's savetxt writes its header as a comment.
        return trim_cells(next(csv_reader([line.removeprefix("# ")], delimiter), []))
    except csv.Error:
        return []


def workbook_table(
    file: IO[bytes], name: str, is_header: HeaderTest, sheet: str | None, stack: ExitStack
) -> Table:
    """The table in the `sheet` that the user named, or else in the one that holds the log."""
    openpyxl = import_extra("openpyxl", "xlsx", "an Excel workbook")
    _check_workbook_size(file, name)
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
    table.keywords = ("sheet",)
    return table


def _check_workbook_size(file: IO[bytes], name: str) -> None:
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
                while len(piece := xml.read(_MAX_LINE)) == _MAX_LINE:
                    if b"<" not in piece:  # No tag begins or ends here, so it is all one cell.
                        raise _oversized_error(name, "a cell")


def _oversized_error(name: str, what: str) -> LogError:
    return LogError(
        f"{name} is too large: it has {what} of over {_MAX_LINE:,} characters; delete that, or "
        "save only the log's columns"
    )


def _choose_sheet(
    sheets: list["Worksheet"], name: str, is_header: HeaderTest, wanted: str | None
) -> "Worksheet":
    if wanted is not None:
        found = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
    else:
        starts = {sheet: list(islice(_sheet_rows(sheet, name), _HEADER_LINES)) for sheet in sheets}
        used = [sheet for sheet in sheets if any(map(any, starts[sheet]))] or sheets[:1]
        found = [sheet for sheet in used if any(map(is_header, starts[sheet]))] or used
        found = [sheet for sheet in found if sheet.sheet_state == "visible"] or found
    if len(found) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in found or sheets)
        raise LogError(f"choose a sheet of {name} with sheet=, one of {titles}")
    return found[0]


def _sheet_rows(sheet: "Worksheet", name: str) -> Iterator[list[str]]:
    """Yield each row's cells without line breaks, so that line numbers equal row numbers."""
    sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the rows short.
    for row in sheet.iter_rows(values_only=True):
        # Many cells can share one long text, so a small workbook can still have a huge row.
        if sum(len(cell) for cell in row if isinstance(cell, str)) > _MAX_LINE:
            raise _oversized_error(name, "a row")
        yield ["" if cell is None else " ".join(str(cell).splitlines()) for cell in row]


def _csv_lines(sheet: "Worksheet", name: str) -> Iterator[bytes]:
    for row in _sheet_rows(sheet, name):
        csv.writer(line := io.StringIO()).writerow(row)
        yield line.getvalue().encode()
