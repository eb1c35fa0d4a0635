"""Delimited text as people really save it."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import Any, TextIO

from rlci.files.encoding import find_encoding
from rlci.files.tables import BLOCK_ROWS, Block, HeaderTest, LogError, LogWarning, Table

MAX_LINE = 1 << 20
#: The header must be among this many first lines.
HEADER_LINES = 200
_DELIMITERS = (",", ";", "\t", "|", " ")
_NO_DELIMITER = "\x1f"
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average)s?:?", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?\d*[.]?\d+([eE][-+]?\d+)?")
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
        choices = (delimiter,) if delimiter else _DELIMITERS
        self._header_line, self._delimiter, self.names = _find_header(lines, choices, is_header)
        if not self.names:
            raise LogError(f"{path} is empty; it needs a header and some rows")
        self.commas_separate = self._delimiter == ","
        self._skipped: Counter[str] = Counter()
        if above := sum(
            bool(line.strip(" \t\r\n,;")) for line in lines[: max(self._header_line, 0)]
        ):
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
        width, offset = len(self.names), self._header_line + 1
        # Strictness stops an unclosed quote from swallowing the rest of the file.
        reader = _reader(islice(self._lines(file), offset, None), self._delimiter, strict=True)
        line, row = offset, [""]
        try:
            for cells in reader:
                first = cells[0] if cells else ""
                usual = len(cells) == width and first.strip() and first != self.names[0]
                if usual or self._is_data(cells, reader.line_num + offset):
                    line, row = reader.line_num + offset, cells
                    yield line, row
        except csv.Error as error:
            raise LogError(
                f"row {line + 1} or a later one is malformed ({error}); check its quotes"
            ) from None
        if _SUMMARY.fullmatch(row[0].strip()):
            raise LogError(
                f"row {line}, column {self.names[0]!r}: {row[0]!r} looks like a summary and not "
                "data; delete that row"
            )

    def _is_data(self, cells: list[str], line: int) -> bool:
        """Judge an unusual row, and pad it to the header's width if it is data."""
        filled = [cell.strip() for cell in cells]
        while filled and not filled[-1]:
            filled.pop()
        if not filled:
            return False
        if filled == self.names:
            self._skipped["that repeat the header"] += 1
            return False
        if len(filled) < len(self.names) and filled[0].startswith(("#", "```")):
            self._skipped["of comment"] += 1
            return False
        if len(filled) > len(self.names):
            raise LogError(
                f"row {line} has {len(filled)} cells, but the header has {len(self.names)}; quote "
                "cells that hold the delimiter (such as a decimal comma), or set --delimiter"
            )
        cells += [""] * (len(self.names) - len(cells))
        return True


def _reader(lines: Any, delimiter: str, *, strict: bool = False) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _find_header(
    lines: list[str], delimiters: Sequence[str], is_header: HeaderTest
) -> tuple[int, str, list[str]]:
    """The header's line, the delimiter and the names."""
    first = next((number for number, line in enumerate(lines) if line.strip()), None)
    if first is not None and _NUMBER.fullmatch(lines[first].strip()):
        return first - 1, _NO_DELIMITER, ["value"]  # a bare series
    candidates = []
    for rank, delimiter in enumerate(delimiters):
        rows = [(number, _split(line, delimiter)) for number, line in enumerate(lines)]
        rows = [(number, cells) for number, cells in rows if cells]
        widths = Counter(len(cells) for _, cells in rows)
        for number, cells in rows:
            # A title may name a column too, but the rows below it are wider than it is.
            fits = len(cells) >= widths.most_common(1)[0][0]
            has_words = any(re.search(r"[^\W\d]", cell) for cell in cells)
            width = 1 if delimiter == " " else len(cells)
            score = (is_header(cells), has_words, width > 1 and fits, fits, -number, width, -rank)
            candidates.append((score, number, delimiter, cells))
    if not candidates:
        return 0, ",", []
    _, number, delimiter, names = max(candidates)
    # With one column nothing separates cells, so a comma in it is part of a number.
    alone = len(names) == 1 and not lines[number].rstrip("\r\n").endswith(delimiter)
    return number, _NO_DELIMITER if alone else delimiter, names


def _split(line: str, delimiter: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(_reader([line], delimiter), [])]
    except csv.Error:
        return []
    while cells and not cells[-1]:
        cells.pop()
    return cells
