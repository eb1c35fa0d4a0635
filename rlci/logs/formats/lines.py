"""Making the lines of delimited text regular, so that pyarrow can read them.

Most lines are regular already, and are never looked at one by one. The odd ones are found with
array operations, and each is skipped, written again or refused.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlci.logs.formats.header import NUMBER, Header, filled, read_cells
from rlci.logs.tables import LogError

END_MARKS = "\x1a\0\ufeff"
_SPACE = r"\s\p{Z}\x0b\x1c-\x1f\x85"
_SUMMARY = re.compile(r"(grand |sub)?(total|sum|mean|average|count)s?:?", re.IGNORECASE)
_FOOTER_ROWS = 8
_RECENT_ROWS = 200


def split_lines(chunk: bytes) -> pa.Array:
    """The lines of `chunk`, which ends in a line feed, with their ends and without a copy."""
    ends = np.flatnonzero(np.frombuffer(chunk, np.uint8) == ord("\n"))
    offsets = np.zeros(len(ends) + 1, np.int32)
    np.add(ends, 1, out=offsets[1:], casting="unsafe")
    return pa.StringArray.from_buffers(len(ends), pa.py_buffer(offsets), pa.py_buffer(chunk))


def bytes_of(lines: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The bytes of `lines`, and where in them each begins."""
    _, offsets, data = lines.buffers()
    starts = np.frombuffer(offsets, np.int32)[lines.offset : lines.offset + len(lines) + 1]
    return np.frombuffer(data, np.uint8)[starts[0] : starts[-1]], starts[:-1] - starts[0]


class Mender:
    """Judges the lines below `header`, whose usual rows end in `spare` empty cells.

    Attributes:
        delimiter, width: What regular lines have.
        skipped: The number of lines that were left out, by the reason.
        recent: The numbers and the text of the latest regular lines.
        narrowest: The fewest cells that a row has had.
    """

    def __init__(self, header: Header, spare: int) -> None:
        self._names, self._own_delimiter, self._spare = header.names, header.delimiter, spare
        self.delimiter = header.delimiter if header.delimiter.isascii() else ","
        self.width, self.narrowest = len(header.names) + spare, len(header.names)
        self.skipped: Counter[str] = Counter()
        self.recent: deque[tuple[int, str]] = deque(maxlen=_RECENT_ROWS)

        name, between = next(filter(None, header.names)), _escaped(header.delimiter)
        cell = rf'(?:"(?:[^"\n]|"")*"|[^"{between}\n]{"+" if header.delimiter == " " else "*"})'
        self._plain_quotes = rf"^{cell}(?:{between}{cell})*\n$"
        self._blank = rf"^[ \t{between}]*\n$"
        self._no_data = (
            rf'^[{_escaped(END_MARKS)}]|^[{_SPACE}"{between}]*'
            rf'(?:$|#|```|{_escaped(name)}[{_SPACE}"]*(?:{between}|$))'
        )
        # Only a line that starts with one of these bytes can match `_no_data`.
        self._is_suspect = ~np.isin(np.arange(256), np.arange(ord("!"), 128))
        self._is_suspect[list(f'"#`{name[0]}{header.delimiter}'.encode())] = True

    def find_odd(self, lines: pa.Array, has_quotes: bool) -> np.ndarray:
        """Which lines may be no data, or would be misread. Their widths are not checked."""
        odd = np.full(len(lines), self.delimiter != self._own_delimiter)
        data, starts = bytes_of(lines)
        if len(suspects := np.flatnonzero(self._is_suspect.take(data.take(starts)))):
            odd[suspects] |= _matches(lines.take(suspects), self._no_data)
        if has_quotes:
            odd |= ~_matches(lines, self._plain_quotes)
        if self._spare:
            ending = self.delimiter * self._spare + "\n"
            odd |= ~pc.ends_with(lines, ending).to_numpy(zero_copy_only=False)
        return odd

    def find_misfits(self, lines: pa.Array, has_quotes: bool) -> np.ndarray:
        """Which lines have too few or too many cells."""
        bare = pc.replace_substring_regex(lines, '"[^"]*"', "") if has_quotes else lines
        return pc.count_substring(bare, self.delimiter).to_numpy() != self.width - 1

    def mend(
        self, lines: pa.Array, first: int, odd: np.ndarray
    ) -> tuple[pa.Array, np.ndarray, pa.Array]:
        """Regular lines, their numbers, and the last of `lines` if a quote is still open there.

        `first` is the number of the first line.
        """
        places, kept, used = np.flatnonzero(odd), ~odd, len(lines)
        written: dict[int, str] = {}
        end = 0
        for place in places[~_matches(lines.take(places), self._blank)].tolist():
            if place < end:
                continue
            cells, end = self._record(lines, place, first + place)
            kept[place:end] = False
            if cells is None:
                used = place
                break
            if self._is_data(cells, first + place, self._lines_above(lines, place, kept, written)):
                kept[place], written[place] = True, self._regular(cells)
        mended = lines
        if written:
            mended = pc.replace_with_mask(lines, odd & kept, pa.array(written.values(), lines.type))
        return mended.filter(pa.array(kept)), first + np.flatnonzero(kept), lines[used:]

    def remember(self, lines: pa.Array, numbers: np.ndarray) -> None:
        """Keep the latest of the regular `lines`."""
        latest = slice(max(0, len(lines) - _RECENT_ROWS), None)
        self.recent.extend(zip(numbers[latest].tolist(), lines[latest].to_pylist(), strict=True))

    def cells(self, regular: str) -> list[str]:
        """The cells of a regular line."""
        if '"' in regular:
            return next(read_cells([regular], self.delimiter))
        return regular.removesuffix("\n").split(self.delimiter)

    def check_footer(self) -> None:
        """Refuse a closing row of totals."""
        footer = [(row, self.cells(line)[0]) for row, line in list(self.recent)[-_FOOTER_ROWS:]]
        for (_, above), (row, cell) in pairwise(footer):
            if _SUMMARY.fullmatch(cell.strip()) and not _SUMMARY.fullmatch(above.strip()):
                raise LogError(
                    f"row {row}, column {self._names[0]!r}: {cell!r} looks like a summary and "
                    "not data; delete that row"
                )

    def holds_rows(self, texts: list[str]) -> bool:
        """Whether some of these lines from inside a quote are rows in their own right."""
        fewest = max(1, len(self._names) - 2)
        return any(text.count(self._own_delimiter) >= fewest for text in texts)

    def _record(self, lines: pa.Array, place: int, row: int) -> tuple[list[str] | None, int]:
        """The cells of the row that starts at `place`, unless it runs past the last line."""
        are_used_up = False

        def texts() -> Iterator[str]:
            nonlocal are_used_up
            yield from (lines[each].as_py().lstrip(END_MARKS) for each in range(place, len(lines)))
            are_used_up = True

        # Strictness stops an unclosed quote from swallowing the rest of the file.
        reader = read_cells(texts(), self._own_delimiter, strict=True)
        try:
            cells = next(reader)
        except csv.Error as error:
            if are_used_up:
                return None, len(lines)
            raise LogError(f"row {row} is malformed ({error}); check its quotes") from None
        for name, cell in zip(self._names, cells if reader.line_num > 1 else (), strict=False):
            if self.holds_rows(inner := cell.splitlines()[1:-1]):
                raise LogError(
                    f"row {row}, column {name!r}: a quote opens here and takes in the next "
                    f"{len(inner):,} rows; remove it"
                )
        return cells, place + reader.line_num

    def _lines_above(
        self, lines: pa.Array, place: int, kept: np.ndarray, written: dict[int, str]
    ) -> Iterator[str]:
        for each in range(place - 1, -1, -1):
            if kept[each]:
                yield written.get(each) or lines[each].as_py()
        yield from (line for _, line in reversed(self.recent))

    def _is_data(self, cells: list[str], row: int, above: Iterator[str]) -> bool:
        present, width = filled(cells), len(self._names)
        if not present:
            return False
        if present == self._names:
            self.skipped["that repeat the header"] += 1
            return False
        # A label may start with "#" too, but not in a column of numbers.
        if present[0].startswith(("#", "```")) and (
            len(present) != width or NUMBER.fullmatch(self.cells(next(above, ""))[0].strip())
        ):
            self.skipped["of comment"] += 1
            return False
        # Between spaces a missing cell leaves no mark, so the later ones would shift.
        if len(present) > width or (len(present) < width and self._own_delimiter == " "):
            raise LogError(
                f"row {row} has {len(present)} cells, but the header has {width}; quote cells "
                "that hold the delimiter (such as a decimal comma), or set --delimiter"
            )
        self.narrowest = min(self.narrowest, len(cells))
        return True

    def _regular(self, cells: list[str]) -> str:
        quoted = ['"' + cell.replace('"', '""') + '"' for cell in cells[: len(self._names)]]
        return self.delimiter.join(quoted + [""] * (self.width - len(quoted))) + "\n"


def _escaped(text: str) -> str:
    return "".join(rf"\x{{{ord(character):x}}}" for character in text)


def _matches(lines: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(lines, pattern).to_numpy(zero_copy_only=False)
