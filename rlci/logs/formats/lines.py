"""Repairing the irregular lines of delimited text, so that pyarrow can parse all of it.

A regular line has the usual number of cells and only well-formed quotes. Most lines are regular,
and Python never handles those one by one. Array operations find the others, and each of these is
then skipped (a comment, a repeated header), rewritten (a short row, a cell with a line break) or
refused.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlci.logs.formats.files import STRAY_CHARACTERS
from rlci.logs.tables import LogError

if TYPE_CHECKING:
    from _csv import Reader

NUMBER = re.compile(r"[-+]?\d*[.]?\d+([eE][-+]?\d+)?")
COMMENT_STARTS = ("#", "```")

_WHITESPACE = r"\s\p{Z}\x0b\x1c-\x1f\x85"
SUMMARY_WORD = re.compile(r"(grand |sub)?(total|sum|mean|average|count)s?:?", re.IGNORECASE)
_FOOTER_ROWS = 8
_RECENT_ROWS = 200


class Header(NamedTuple):
    """The layout of a text file.

    Attributes:
        first_row: The number of lines above the first row of data.
        delimiter: The character between cells.
        names: The names of the columns.
        is_present: Whether the file has a header line. If not, the names are made up.
    """

    first_row: int
    delimiter: str
    names: list[str]
    is_present: bool = True


def csv_reader(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> "Reader":
    """The standard library's CSV reader over `lines`."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def trim_cells(cells: Sequence[str]) -> list[str]:
    """The cells without outer spaces, and without the empty cells at the end."""
    kept = [cell.strip() for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def split_lines(chunk: bytes) -> pa.Array:
    """The lines of `chunk`, which ends in a line feed, with their ends and without a copy."""
    ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))
    offsets = np.zeros(len(ends) + 1, np.int32)
    np.add(ends, 1, out=offsets[1:], casting="unsafe")
    return pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(chunk))


def bytes_of(lines: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of all `lines`, and the offset at which each line begins."""
    _, offsets, data = lines.buffers()
    starts = np.frombuffer(offsets, np.int32)[lines.offset : lines.offset + len(lines) + 1]
    return np.frombuffer(data, np.uint8)[starts[0] : starts[-1]], starts[:-1] - starts[0]


class LineRepairer:
    """Makes the lines below `header` regular.

    Args:
        header: The layout of the file.
        trailing: The number of empty cells that the file's rows usually have after the last column.

    Attributes:
        delimiter: The delimiter of regular lines. pyarrow needs an ASCII one.
        width: The number of cells in a regular line.
        skipped: How many lines were left out, by the reason.
        recent: The line number and the text of the latest regular lines.
        narrowest: The fewest cells that any row has had.
    """

    def __init__(self, header: Header, trailing: int) -> None:
        self._header, self._trailing = header, trailing
        self.delimiter = header.delimiter if header.delimiter.isascii() else ","
        self.width, self.narrowest = len(header.names) + trailing, len(header.names)
        self.skipped: Counter[str] = Counter()
        self.recent: deque[tuple[int, str]] = deque(maxlen=_RECENT_ROWS)

        between = _escape(header.delimiter)
        cell = rf'(?:"(?:[^"\n]|"")*"|[^"{between}\n]{"+" if header.delimiter == " " else "*"})'
        self._well_quoted = rf"^{cell}(?:{between}{cell})*\n$"
        self._blank = rf"^[ \t{between}]*\n$"
        # This matches blank lines, comments, and lines that begin as the header does.
        name = next(filter(None, header.names)) if header.is_present else "#"
        self._maybe_not_data = (
            rf'^[{_escape(STRAY_CHARACTERS)}]|^[{_WHITESPACE}"{between}]*'
            rf'(?:$|#|```|{_escape(name)}[{_WHITESPACE}"]*(?:{between}|$))'
        )
        # That pattern is slow, so it is only tried on lines whose first byte could match it.
        self._is_suspect_byte = ~np.isin(np.arange(256), np.arange(ord("!"), 128))
        self._is_suspect_byte[list(f'"#`{name[0]}{header.delimiter}'.encode())] = True

    def find_irregular(self, lines: pa.Array, has_quotes: bool) -> np.ndarray:
        """Which lines may not be data, or would be misread. This does not count their cells."""
        irregular = np.full(len(lines), self.delimiter != self._header.delimiter)
        data, starts = bytes_of(lines)
        if len(suspects := np.flatnonzero(self._is_suspect_byte.take(data[starts]))):
            irregular[suspects] |= _matches(lines.take(suspects), self._maybe_not_data)
        if has_quotes:
            irregular |= ~_matches(lines, self._well_quoted)
        if self._trailing:
            ending = self.delimiter * self._trailing + "\n"
            irregular |= ~pc.ends_with(lines, ending).to_numpy(zero_copy_only=False)
        return irregular

    def find_wrong_width(self, lines: pa.Array, has_quotes: bool) -> np.ndarray:
        """Which lines have too few or too many cells."""
        unquoted = pc.replace_substring_regex(lines, '"[^"]*"', "") if has_quotes else lines
        return pc.count_substring(unquoted, self.delimiter).to_numpy() != self.width - 1

    def repair(
        self, lines: pa.Array, first_number: int, irregular: np.ndarray
    ) -> tuple[pa.Array, np.ndarray, pa.Array]:
        """Skip or rewrite the `irregular` ones of `lines`, the first of which is `first_number`.

        Returns:
            The regular lines; their line numbers; and the lines of a last row whose quote is still
            open, which the caller should put before the next chunk.
        """
        suspects, is_kept, used = np.flatnonzero(irregular), ~irregular, len(lines)
        rewritten: dict[int, str] = {}
        end = 0
        for index in suspects[~_matches(lines.take(suspects), self._blank)].tolist():
            if index < end:  # This line is inside a quoted cell of the previous row.
                continue
            cells, end = self._parse_row(lines, index, first_number + index)
            is_kept[index:end] = False
            if cells is None:
                used = index
                break
            above = self._lines_above(lines, index, is_kept, rewritten)
            if self._is_data(cells, first_number + index, above):
                is_kept[index], rewritten[index] = True, self._regular_line(cells)
        repaired = lines
        if rewritten:
            replacements = pa.array(rewritten.values(), lines.type)
            repaired = pc.replace_with_mask(lines, irregular & is_kept, replacements)
        numbers = first_number + np.flatnonzero(is_kept)
        return repaired.filter(pa.array(is_kept)), numbers, lines[used:]

    def remember(self, lines: pa.Array, numbers: np.ndarray) -> None:
        """Add the last of these regular lines to `recent`."""
        latest = slice(max(0, len(lines) - _RECENT_ROWS), None)
        self.recent.extend(zip(numbers[latest].tolist(), lines[latest].to_pylist(), strict=True))

    def cells(self, line: str) -> list[str]:
        """The cells of a regular line."""
        if '"' in line:
            return next(csv_reader([line], self.delimiter))
        return line.removesuffix("\n").split(self.delimiter)

    def check_footer(self) -> None:
        """Refuse a row near the end that is labelled as a total or a mean."""
        footer = [(row, self.cells(line)[0]) for row, line in list(self.recent)[-_FOOTER_ROWS:]]
        for (_, above), (row, cell) in pairwise(footer):
            if SUMMARY_WORD.fullmatch(cell.strip()) and not SUMMARY_WORD.fullmatch(above.strip()):
                raise LogError(
                    f"row {row}, column {self._header.names[0]!r}: {cell!r} looks like a summary "
                    "and not data; delete that row"
                )

    def look_like_rows(self, quoted_lines: list[str]) -> bool:
        """Whether some lines inside a quoted cell have nearly as many cells as a row does."""
        fewest = max(1, len(self._header.names) - 2)
        return any(line.count(self._header.delimiter) >= fewest for line in quoted_lines)

    def _parse_row(self, lines: pa.Array, index: int, row: int) -> tuple[list[str] | None, int]:
        """The cells of the row that starts at line `index`, and the index of the line after it.

        The cells are None if the row goes on past the last line.
        """
        ran_out = False

        def texts() -> Iterator[str]:
            nonlocal ran_out
            for each in range(index, len(lines)):
                yield lines[each].as_py().lstrip(STRAY_CHARACTERS)
            ran_out = True

        # A strict reader stops an unclosed quote from swallowing the rest of the file.
        reader = csv_reader(texts(), self._header.delimiter, strict=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            if ran_out:
                return None, len(lines)
            raise LogError(f"row {row} is malformed ({error}); check its quotes") from None
        if reader.line_num > 1:
            for name, cell in zip(self._header.names, cells, strict=False):
                if self.look_like_rows(inner := cell.splitlines()[1:-1]):
                    raise LogError(
                        f"row {row}, column {name!r}: a quote opens here and takes in the next "
                        f"{len(inner):,} rows; remove it"
                    )
        return cells, index + reader.line_num

    def _lines_above(
        self, lines: pa.Array, index: int, is_kept: np.ndarray, rewritten: dict[int, str]
    ) -> Iterator[str]:
        """Yield the regular lines above line `index`, the nearest first."""
        for each in range(index - 1, -1, -1):
            if is_kept[each]:
                yield rewritten.get(each) or lines[each].as_py()
        yield from (line for _, line in reversed(self.recent))

    def _is_data(self, cells: list[str], row: int, above: Iterator[str]) -> bool:
        header, present = self._header, trim_cells(cells)
        width = len(header.names)
        if not present:  # In a single column, pandas writes a missing value as "".
            return width == 1 and cells == [""]
        if header.is_present and present == header.names:
            self.skipped["that repeat the header"] += 1
            return False
        # A label may start with "#" too, but not in a column of numbers.
        if present[0].startswith(COMMENT_STARTS) and (
            len(present) != width or NUMBER.fullmatch(self.cells(next(above, ""))[0].strip())
        ):
            self.skipped["of comment"] += 1
            return False
        # Where spaces separate cells, a missing cell leaves no gap, so the later ones would shift.
        if len(present) > width or (len(present) < width and header.delimiter == " "):
            model = "the header has" if header.is_present else "the first rows have"
            raise LogError(
                f"row {row} has {len(present)} cells, but {model} {width}; quote cells that hold "
                "the delimiter (such as a decimal comma), or set delimiter="
            )
        self.narrowest = min(self.narrowest, len(cells))
        return True

    def _regular_line(self, cells: list[str]) -> str:
        quoted = ['"' + cell.replace('"', '""') + '"' for cell in cells[: len(self._header.names)]]
        return self.delimiter.join(quoted + [""] * (self.width - len(quoted))) + "\n"


def _escape(text: str) -> str:
    """`text` as a literal in a pattern for pyarrow, whose syntax is RE2's and not Python's."""
    return "".join(rf"\x{{{ord(character):x}}}" for character in text)


def _matches(lines: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(lines, pattern).to_numpy(zero_copy_only=False)
