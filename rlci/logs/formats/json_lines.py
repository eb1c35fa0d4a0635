"""JSON lines: one object to a row, whose nested keys are joined by "/"."""

import json
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from rlci.logs.formats.columnar import KeyPath, cells_at
from rlci.logs.formats.encoding import Text
from rlci.logs.formats.lines import END_MARKS, bytes_of, split_lines
from rlci.logs.formats.stream import Stream
from rlci.logs.tables import Block, Cells, HeaderTest, LogError, Table

#: A row may hold a run's whole configuration and its histograms.
MAX_LINE = 1 << 26
#: The keys of this many first rows are the columns, unless others are asked for.
_SAMPLE_ROWS = 5_000
_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}


class JsonTable(Table):
    """A file of JSON objects. A key that a row lacks, or that is null, is an empty cell."""

    def __init__(self, stream: Stream, encoding: str | None) -> None:
        super().__init__()
        self._text = Text(stream, encoding, self.warnings)
        self._types: dict[KeyPath, pa.DataType | None] = {}
        self._is_listed = False
        for lines, rows in self._lines([]):
            sample = lines[:_SAMPLE_ROWS].to_pylist()
            self._learn(list(map(_record, sample, rows)))
            if self.names:
                break

    def look_further(self, is_enough: HeaderTest) -> None:
        """Add the keys of later rows: a learner logs nothing until it has begun to learn."""
        if self._is_listed or is_enough(self.names):
            return
        for lines, rows in self._lines([]):
            self._learn(list(map(_record, lines.to_pylist(), rows)))
            if is_enough(self.names):
                return
        self._is_listed = True

    def _lines(self, notes: list[str]) -> Iterator[tuple[pa.Array, np.ndarray]]:
        """The lines that are not blank, and their numbers."""
        first = 1
        for chunk in self._text.chunks(MAX_LINE):
            if not chunk.endswith(b"\n"):
                chunk = chunk.decode().strip(END_MARKS).encode() + b"\n"
                try:
                    json.loads(chunk.strip() or "{}")
                except (ValueError, RecursionError):
                    notes.append(
                        f"The last row ({first:,}) has no line end and was cut short while it was "
                        "written, so it was dropped."
                    )
                    return
            lines = split_lines(chunk)
            rows, first = np.arange(first, first + len(lines)), first + len(lines)
            data, starts = bytes_of(lines)
            if (data.take(starts) != ord("{")).any():
                kept = pc.invert(pc.match_substring_regex(lines, r"^\s*(?:$|#|//|```)"))
                lines, rows = lines.filter(kept), rows[kept.to_numpy(zero_copy_only=False)]
            if len(lines):
                yield lines, rows

    def _learn(self, records: list[dict[KeyPath, object]]) -> None:
        """Take the keys of `records` as columns, with the types that pyarrow is to expect."""
        for record in records:
            for path, value in record.items():
                known, kind = self._types.get(path), _type_of(value)
                is_number = known == pa.float64() and kind == pa.int64()
                self._types[path] = known if kind is None or is_number else kind
        self.names = ["/".join(path) for path in self._types]

    def _read(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, numbered by their lines."""
        paths = [list(self._types)[column] for column in columns]
        for lines, rows in self._lines(self.notes):
            self.done = self._text.stream.done
            if (cells := self._parse(lines, paths)) is None:
                # A column changes its type here, or a row is malformed and has to be named.
                records = list(map(_record, lines.to_pylist(), rows))
                self._learn([{path: each.get(path) for path in paths} for each in records])
                cells = [pa.array(_text(each.get(path)) for each in records) for path in paths]
            yield Block(rows, cells)

    def _parse(self, lines: pa.Array, paths: list[KeyPath]) -> list[Cells] | None:
        data = bytes_of(lines)[0]
        schema = pa.schema(_fields({path: self._types[path] or pa.string() for path in paths}))
        try:
            table = arrow_json.read_json(
                pa.BufferReader(pa.py_buffer(data)),
                arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore"),
            )
        except pa.ArrowException:
            return None
        if len(table) != len(lines):
            return None
        batch = table.combine_chunks().to_batches()[0]
        return [cells_at(batch, path) for path in paths]


def _record(line: str, row: int) -> dict[KeyPath, object]:
    try:
        record = json.loads(line.strip(END_MARKS))
        if isinstance(record, dict):
            return dict(_flat(record, ()))
        problem = "it is no object"
    except (ValueError, RecursionError) as error:
        problem = getattr(error, "msg", "it is nested too deeply")
    raise LogError(f"row {row} is not one JSON object ({problem}); correct it or delete it")


def _flat(record: dict, above: KeyPath) -> Iterator[tuple[KeyPath, object]]:
    for key, value in record.items():
        path = (*above, key)
        yield from _flat(value, path) if isinstance(value, dict) else [(path, value)]


def _type_of(value: object) -> pa.DataType | None:
    if not isinstance(value, list):
        return _TYPES.get(type(value))
    inner = _type_of(value[0]) if value else None
    return inner and pa.list_(pa.float64() if inner == pa.int64() else inner)


def _text(value: object) -> str:
    return "" if value is None else str(tuple(value) if isinstance(value, list) else value)


def _fields(types: dict[KeyPath, pa.DataType]) -> list[pa.Field]:
    """The nested fields that hold columns of these `types`."""
    fields = []
    for key in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == key}
        fields.append(pa.field(key, inner[()] if () in inner else pa.struct(_fields(inner))))
    return fields
