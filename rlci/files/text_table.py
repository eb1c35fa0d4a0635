"""Delimited text as people really save it."""

import csv
import re
import warnings
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from operator import itemgetter
from pathlib import Path
from typing import TextIO

from rlci.files.encoding import find_encoding
from rlci.files.header import DELIMITERS, NUMBER, filled, find_header, read_cells
from rlci.files.tables import BLOCK_ROWS, Block, HeaderTest, LogError, LogWarning, Table

MAX_LINE = 1 << 20
#: The header must be among this many first lines.
HEADER_LINES = 200
_FOOTER_ROWS = 8
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|count)s?:?", re.IGNORECASE)
_END_MARKS = "\x1a\0\ufeff"


class TextTable(Table):
    """A CSV-like file, with its encoding, delimiter and header row found from its content.

    Args:
        path: The file.
        is_header: Recognizes the header. If no line passes, the widest early line stands in, so
            that the caller can say which columns there are.
        encoding, delimiter: These, where given, are not detected.
    """

    def __init__(
        self, path: Path, is_header: HeaderTest, encoding: str | None, delimiter: str | None
    ) -> None:
        self._path, self.notes = path, []
        self._encoding, guessed = find_encoding(path, encoding)
        if guessed:
            message = (
                f"{path.name} is not UTF-8, so it was read as {self._encoding}; if names look "
                "wrong, set --encoding"
            )
            warnings.warn(message, LogWarning, stacklevel=2)
        with self._open() as file:
            lines = list(islice(self._lines(file), HEADER_LINES))
        if delimiter is not None:
            delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise LogError(f"--delimiter takes one character or 'tab', got {delimiter!r}")
        header = find_header(lines, (delimiter,) if delimiter else DELIMITERS, is_header)
        if header is None:
            raise LogError(f"{path} is empty; it needs a header and some rows")
        self._first_row, self._delimiter, self.names, has_header = header
        self.commas_separate = self._delimiter == ","
        self._skipped: Counter[str] = Counter()
        if not has_header:
            self.notes.append("The file has no header, so its first line was read as a value.")
        elif above := sum(bool(line.strip(" \t\r\n,;")) for line in lines[: self._first_row - 1]):
            self._skipped["above the header"] = above

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, numbered by their lines."""
        with self._open() as file:
            rows = self._rows(file)
            while block := list(islice(rows, BLOCK_ROWS)):
                cells = list(map(itemgetter(1), block))
                wanted = [list(map(itemgetter(column), cells)) for column in columns]
                yield Block(list(map(itemgetter(0), block)), wanted)
        self.notes += [f"Skipped {n:,} line(s) {why}." for why, n in self._skipped.items()]

    def listing(self) -> str:
        """The columns' names, with a hint if they are more likely data."""
        is_data = all(map(NUMBER.fullmatch, self.names))
        return super().listing() + " (these look like data: add a header row)" * is_data

    def _open(self) -> TextIO:
        return open(self._path, encoding=self._encoding, newline="")

    def _lines(self, file: TextIO) -> Iterator[str]:
        try:
            while line := file.readline(MAX_LINE):
                if len(line) == MAX_LINE:
                    raise LogError(f"{self._path} has a line of over {MAX_LINE:,} characters")
                yield line.strip(_END_MARKS)
        except UnicodeError as error:
            raise LogError(
                f"{self._path} is not {self._encoding} throughout ({error}); set --encoding"
            ) from None

    def _rows(self, file: TextIO) -> Iterator[tuple[int, list[str]]]:
        width, line = len(self.names), self._first_row
        # Strictness stops an unclosed quote from swallowing the rest of the file.
        reader = read_cells(islice(self._lines(file), line, None), self._delimiter, strict=True)
        latest: deque[tuple[int, list[str]]] = deque(maxlen=_FOOTER_ROWS)
        try:
            for cells in reader:
                start, line = line + 1, reader.line_num + self._first_row
                if line > start:
                    self._check_line_breaks(cells, start)
                first = cells[0] if cells else ""
                usual = len(cells) == width and first[:1] not in " #" and first != self.names[0]
                if (usual and cells[-1]) or self._is_data(cells, start, latest):
                    latest.append(row := (start, cells))
                    yield row
        except csv.Error as error:
            raise LogError(f"row {line + 1} is malformed ({error}); check its quotes") from None
        for (_, above), (line, cells) in pairwise(latest):
            if _SUMMARY.fullmatch(cells[0].strip()) and not _SUMMARY.fullmatch(above[0].strip()):
                raise LogError(
                    f"row {line}, column {self.names[0]!r}: {cells[0]!r} looks like a summary and "
                    "not data; delete that row"
                )

    def _check_line_breaks(self, cells: list[str], line: int) -> None:
        """A quoted cell may span lines, but not lines that are rows in their own right."""
        for name, cell in zip(self.names, cells, strict=False):
            inner = cell.splitlines()[1:-1]
            if any(text.count(self._delimiter) >= max(1, len(self.names) - 2) for text in inner):
                raise LogError(
                    f"row {line}, column {name!r}: a quote opens here and takes in the next "
                    f"{len(inner):,} rows; remove it"
                )

    def _is_data(
        self, cells: list[str], line: int, latest: Sequence[tuple[int, list[str]]]
    ) -> bool:
        """Judge an unusual row, and pad it to the header's width if it is data."""
        present, width = filled(cells), len(self.names)
        if not present:
            return False
        if present == self.names:
            self._skipped["that repeat the header"] += 1
            return False
        # A label may start with "#" too, but not in a column of numbers.
        among_numbers = bool(latest) and NUMBER.fullmatch(latest[-1][1][0].strip()) is not None
        if present[0].startswith(("#", "```")) and (len(present) != width or among_numbers):
            self._skipped["of comment"] += 1
            return False
        # Between spaces a missing cell leaves no mark, so the later ones would shift.
        if len(present) > width or (len(present) < width and self._delimiter == " "):
            raise LogError(
                f"row {line} has {len(present)} cells, but the header has {width}; quote cells "
                "that hold the delimiter (such as a decimal comma), or set --delimiter"
            )
        cells += [""] * (width - len(cells))
        return True
