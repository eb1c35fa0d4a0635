"""Delimited text as people really save it, read by pyarrow."""

import csv
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from rlci.logs.formats.encoding import Text
from rlci.logs.formats.header import DELIMITERS, NUMBER, filled, find_header, read_cells
from rlci.logs.formats.lines import END_MARKS, Mender, bytes_of, split_lines
from rlci.logs.formats.stream import Stream
from rlci.logs.tables import Block, Cells, HeaderTest, LogError, NotALog, Table

MAX_LINE = 1 << 20
#: The header must be among this many first lines.
HEADER_LINES = 200
#: Fewer rows than this do not show what a whole cell looks like.
_ROWS_TO_JUDGE = 20


class TextTable(Table):
    """A CSV-like file, with its encoding, delimiter and header row found from its content.

    Args:
        stream: The file.
        is_header: Recognizes the header. If no line passes, the widest early line stands in, so
            that the caller can say which columns there are.
        encoding, delimiter: These, where given, are not detected.
    """

    def __init__(
        self, stream: Stream, is_header: HeaderTest, encoding: str | None, delimiter: str | None
    ) -> None:
        super().__init__()
        self._text = Text(stream, encoding, self.warnings)
        if delimiter is not None:
            delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter
            if len(delimiter) != 1 or delimiter in '"\r\n':
                raise LogError(f"--delimiter takes one character or 'tab', got {delimiter!r}")
        lines = self._first_lines()
        header = find_header(lines, (delimiter,) if delimiter else DELIMITERS, is_header)
        if header is None:
            raise NotALog(f"{stream.name} is empty; it needs a header and some rows")
        self._header, self.names = header, header.names
        self.commas_separate = header.delimiter == ","
        widths = Counter(line.count(header.delimiter) + 1 for line in lines if '"' not in line)
        has_spare = all(
            line.rstrip("\n").endswith(header.delimiter) for line in lines[header.first_row :][:3]
        )
        usual = widths.most_common(1)[0][0] if widths and has_spare else 0
        spare = 0 if header.delimiter == " " else max(0, usual - len(self.names))
        self._mender = Mender(header, spare)
        if not header.is_present:
            self.notes.append("The file has no header, so its first line was read as a value.")
        elif above := sum(bool(line.strip(" \t\n,;")) for line in lines[: header.first_row - 1]):
            self._mender.skipped["above the header"] = above

    def listing(self) -> str:
        """The columns' names, with a hint if they are more likely data."""
        is_data = all(map(NUMBER.fullmatch, self.names))
        return super().listing() + " (these look like data: add a header row)" * is_data

    def _first_lines(self) -> list[str]:
        lines: list[bytes] = []
        for chunk in self._text.chunks(MAX_LINE):
            lines += chunk.removesuffix(b"\n").split(b"\n", HEADER_LINES)
            if len(lines) >= HEADER_LINES:
                break
        return [line.decode().strip(END_MARKS) + "\n" for line in lines[:HEADER_LINES]]

    def _read(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, numbered by their lines."""
        mender, passed, unclosed = self._mender, 0, b""
        for chunk in self._text.chunks(MAX_LINE):
            self.done = self._text.stream.done
            chunk = unclosed + chunk
            if not chunk.endswith(b"\n"):
                chunk = chunk.decode().strip(END_MARKS).encode() + b"\n"
                if passed >= self._header.first_row and self._is_cut(chunk.decode(), columns):
                    self.notes.append(
                        f"The last row ({passed + 1:,}) has no line end and was cut short while "
                        "it was written, so it was dropped."
                    )
                    unclosed = b""
                    break
            has_quotes = b'"' in chunk
            lines = split_lines(chunk if has_quotes else self._squeezed(chunk))
            above = min(len(lines), max(0, self._header.first_row - passed))
            block, rest = self._block(lines[above:], passed + above + 1, has_quotes, columns)
            passed, unclosed = passed + len(lines) - len(rest), "".join(rest.to_pylist()).encode()
            yield block
        if unclosed:
            raise LogError(f"row {passed + 1} is malformed (it never ends); check its quotes")
        mender.check_footer()
        self.notes += [f"Skipped {n:,} line(s) {why}." for why, n in mender.skipped.items()]

    def _squeezed(self, chunk: bytes) -> bytes:
        """Where spaces separate cells, one is as good as many."""
        if self._header.delimiter != " ":
            return chunk
        while b"  " in chunk:
            chunk = chunk.replace(b"  ", b" ")
        return chunk.replace(b"\n ", b"\n").replace(b" \n", b"\n").removeprefix(b" ")

    def _block(
        self, lines: pa.Array, first: int, has_quotes: bool, columns: Sequence[int]
    ) -> tuple[Block, pa.Array]:
        """The rows of `lines`, and the last lines if their row goes on."""
        mender, cells = self._mender, None
        numbers, rest = np.arange(first, first + len(lines)), lines[:0]
        odd = mender.find_odd(lines, has_quotes)
        if not odd.any():
            cells = self._parse(lines, columns)
        if cells is None:
            odd |= mender.find_misfits(lines, has_quotes)
            lines, numbers, rest = mender.mend(lines, first, odd)
            if (cells := self._parse(lines, columns)) is None:
                raise LogError(f"the rows from {first} on are malformed; check their quotes")
        mender.remember(lines, numbers)
        return Block(numbers, cells), rest

    def _parse(self, lines: pa.Array, columns: Sequence[int]) -> list[Cells] | None:
        """The cells of `columns` as text, or None unless every line has the usual width."""
        if not len(lines):
            return []
        data, names = bytes_of(lines)[0], list(map(str, range(self._mender.width)))
        wanted = dict.fromkeys(map(str, columns), pa.string())
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(data)),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                arrow_csv.ParseOptions(delimiter=self._mender.delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    check_utf8=False, column_types=wanted, include_columns=list(wanted)
                ),
            ).combine_chunks()
        except pa.ArrowInvalid:
            return None
        return [table[str(column)].chunk(0) for column in columns]

    def _is_cut(self, text: str, columns: Sequence[int]) -> bool:
        """Whether the last row, which has no line end, was still being written."""
        mender, lines = self._mender, text.splitlines(keepends=True)
        try:
            cells = next(read_cells(lines, self._header.delimiter, strict=True))
        except csv.Error as error:
            return "end of data" in str(error) and not mender.holds_rows(lines[1:-1])
        present = filled(cells)
        if not present or present[0].startswith(("#", "```")) or not mender.recent:
            return False
        if len(present if self._header.delimiter == " " else cells) < mender.narrowest:
            return True
        last = len(self.names) - 1
        if last not in columns or len(cells) != last + 1 or len(mender.recent) < _ROWS_TO_JUDGE:
            return False
        above = {mender.cells(line)[last].strip() for _, line in mender.recent}
        return _is_stump(cells[last].strip(), above)


def _is_stump(cell: str, above: set[str]) -> bool:
    """Whether `cell` is only the beginning of a cell like those `above`."""
    if cell in above:
        return False
    numbers = [each.replace(",", ".") for each in above if each]
    if not numbers or not all(map(NUMBER.fullmatch, numbers)):
        return any(each.startswith(cell) for each in above)
    if not NUMBER.fullmatch(number := cell.replace(",", ".").removesuffix(".")):
        return bool(NUMBER.fullmatch(number + "0"))
    # Lost decimals hardly matter. A lost digit of the whole part makes it ten times too small.
    is_short = len(cell) < min(map(len, numbers))
    return is_short and 2 * abs(float(number)) < min(abs(float(each)) for each in numbers)
