"""JSON logs: a record on each line, an array of records, or records that are batches of rows.

The keys of a record are the columns. The keys of nested records are joined by "/".
"""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from rlci.logs.formats.arrow import KeyPath, cells_at
from rlci.logs.formats.files import STRAY_CHARACTERS, LogFile, TextFile
from rlci.logs.formats.lines import bytes_of, split_lines
from rlci.logs.formats.nested import NestedTable, has_records, to_cells
from rlci.logs.tables import CellBlock, Cells, EmptyLog, HeaderTest, LogError, NotALog, Table

#: The longest record. One may hold a whole batch of steps, or a run's settings and histograms.
MAX_RECORD = 1 << 26

#: The columns are the keys of this many first records, unless others are asked for.
_SAMPLE_RECORDS = 5_000
_ARROW_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
_COMMENT = re.compile(rb"(?m)^\s*(#|//|```).*")
_ARRAY_START = re.compile(rb'\[\s*(\{\s*"|\[\s*[-\d]|[-\d][\d.eE+-]*\s*,|\]\s*$)')
_BETWEEN_ITEMS = re.compile(r"[\s,]*")
#: RLlib pickles a column, compresses it with LZ4 and encodes it in base64, which begins like this.
_RLLIB_PACKED = "BCJNG"

#: The values of a record, by their paths.
_Record = dict[KeyPath, object]
#: Records as lines of text, and the number by which an error refers to each.
_Lines = tuple[pa.Array, np.ndarray]


def json_table(file: LogFile, encoding: str | None, *, wants_scores: bool) -> Table | None:
    """The table in `file`, or None if the file is not JSON.

    Scores are often nested under names, so with `wants_scores` any single object is a table.
    """
    if b"{" not in (start := file.first_bytes(1_024)) and b"[" not in start:
        return None
    warnings: list[str] = []
    if (records := _JsonRecords.detect(TextFile(file, encoding, warnings))) is None:
        return None
    lines, rows = next(chunks := records.chunks(), (None, None))
    if lines is None or rows is None:
        raise EmptyLog(f"{file.name} holds no complete record yet")
    not_a_log = NotALog(
        f"{file.name} is one JSON object, not a log; write a record on each line, an array of "
        "records, or an object with a list for each column"
    )
    try:
        first = _parse_object(lines[0].as_py(), rows[0])
    except LogError as error:  # It may be a file of settings, in a dialect with comments.
        raise (not_a_log if records.is_one_object else error) from None
    batch = _as_batch(dict(_flatten(first, ())))
    is_alone = not records.is_array and len(lines) == 1 and next(chunks, None) is None
    table: Table
    if is_alone and (wants_scores or (batch is None and has_records(first))):
        table = NestedTable(first)
    elif wants_scores and has_records(first):
        numbered = (zip(text.to_pylist(), at, strict=True) for text, at in records.chunks())
        table = NestedTable([_parse_object(*each) for chunk in numbered for each in chunk])
    elif batch is not None:
        table = _JsonBatchTable(records, batch)
    elif records.is_one_object:
        raise not_a_log
    else:
        table = _JsonRowTable(records)
    table.warnings, table.keywords = warnings, ("encoding",)
    return table


class _JsonRecords:
    """The records of a JSON file, each as one line of text.

    Attributes:
        text: The file.
        is_array: Whether the records are the items of one array.
        is_one_object: Whether the file is a single record that spans several lines.
    """

    def __init__(self, text: TextFile, *, is_array: bool, is_one_object: bool) -> None:
        self.text, self.is_array, self.is_one_object = text, is_array, is_one_object

    @classmethod
    def detect(cls, text: TextFile) -> "_JsonRecords | None":
        """The records of `text`, or None if it does not begin as JSON does."""
        start = _COMMENT.sub(b"", next(text.pieces(), b"")[:65_536]).lstrip()
        # Delimited text whose first column is a list begins with a bracket too, but has a header.
        if _ARRAY_START.match(start):
            return cls(text, is_array=True, is_one_object=False)
        if not start.startswith(b"{"):
            return None
        chunks, start = text.whole_lines(MAX_RECORD), b""
        while start.count(b"\n") < 2 and (chunk := next(chunks, None)) is not None:
            start = re.sub(rb"\n\s+", b"\n", _COMMENT.sub(b"", start + chunk)).lstrip()
        first, second, *_ = [*filter(None, start.split(b"\n", 2)), b"{"]
        if first.rstrip().endswith(b"}"):
            # An object above lines of another kind is the title of delimited text.
            is_json = second.startswith(b"{")
            return cls(text, is_array=False, is_one_object=False) if is_json else None
        return (
            cls(text, is_array=False, is_one_object=True) if re.match(rb'\{\s*"', start) else None
        )

    def chunks(self, table: Table | None = None) -> Iterator[_Lines]:
        """Yield the records, many at a time. A cut-off last one is reported to `table`."""
        if self.is_one_object:
            yield pa.array([self._whole_text()]), np.ones(1, np.int64)
        elif self.is_array:
            items, first = self._array_items(table), 1
            while lines := list(islice(items, _SAMPLE_RECORDS)):
                yield pa.array(lines), np.arange(first, first + len(lines))
                first += len(lines)
        else:
            yield from self._lines(table)

    def _whole_text(self) -> str:
        text = b""
        for piece in self.text.pieces():
            if len(text := text + piece) > MAX_RECORD:
                raise self._oversized_error()
        return text.decode()

    def _lines(self, table: Table | None) -> Iterator[_Lines]:
        """Yield the lines that are neither blank nor comments."""
        first = 1
        for chunk in self.text.whole_lines(MAX_RECORD):
            if not chunk.endswith(b"\n"):
                chunk = chunk.decode().strip(STRAY_CHARACTERS).encode() + b"\n"
                try:
                    json.loads(_COMMENT.sub(b"", chunk).strip() or "{}")
                except (ValueError, RecursionError):
                    if table:
                        table.drop_last_row(first)
                    return
            lines = split_lines(chunk)
            rows, first = np.arange(first, first + len(lines)), first + len(lines)
            data, starts = bytes_of(lines)
            if (data.take(starts) != ord("{")).any():
                kept = pc.invert(pc.match_substring_regex(lines, r"^\s*(?:$|#|//|```)"))
                lines, rows = lines.filter(kept), rows[kept.to_numpy(zero_copy_only=False)]
            if len(lines):
                yield lines, rows

    def _array_items(self, table: Table | None) -> Iterator[str]:
        """Yield each item of the array as a record, without holding the whole array in memory."""
        decode, pieces = json.JSONDecoder().raw_decode, self.text.pieces()
        text, count = _COMMENT.sub(b"", next(pieces), 0).decode().partition("[")[2], 0
        at, is_exhausted = 0, False
        while not text.startswith("]", at := _skip_separators(text, at)):
            try:
                item, end = decode(text, at)
                problem = None if text[end : end + 1] in {*",] \t\r\n"} else "it has no end"
            except (ValueError, RecursionError) as error:
                problem = getattr(error, "msg", "it is nested too deeply")
            if problem is None:
                count += 1
                yield _as_record_line(item, text[at:end])
                at = end
            elif is_exhausted:
                if text.rstrip().endswith("]") and len(text) - at > 1:
                    raise LogError(f"record {count + 1} is not valid JSON ({problem}); correct it")
                if table:
                    note = f"The JSON array was cut short; its first {count:,} records were read."
                    table.drop_last_row(count + 1, note)
                return
            elif len(text) - at > MAX_RECORD:
                raise self._oversized_error()
            else:  # The item may go on in the next piece.
                piece = next(pieces, None)
                text, at, is_exhausted = text[at:] + (piece or b"").decode(), 0, piece is None
        rest = text[at + 1 :].encode() + next(pieces, b"")
        if _COMMENT.sub(b"", rest).decode().strip().strip(STRAY_CHARACTERS):
            raise LogError(
                f"{self.text.file.name} goes on after the end of its JSON array; write one array, "
                "or one object on each line"
            )

    def _oversized_error(self) -> LogError:
        return LogError(
            f"{self.text.file.name} has a JSON record that is malformed or has over "
            f"{MAX_RECORD:,} characters; write a record on each line"
        )


def _skip_separators(text: str, at: int) -> int:
    match = _BETWEEN_ITEMS.match(text, at)
    return match.end() if match else at


def _as_record_line(item: object, text: str) -> str:
    """An array's item as a line with an object. Lists get keys from 0, and numbers "value"."""
    if isinstance(item, dict):
        return text.replace("\n", " ").replace("\r", " ") + "\n"
    return json.dumps(dict(enumerate(item)) if isinstance(item, list) else {"value": item}) + "\n"


class _JsonRowTable(Table):
    """JSON in which each record is one row. A missing or null key is an empty cell."""

    def __init__(self, records: _JsonRecords) -> None:
        super().__init__()
        self._records, self._has_all_keys = records, False
        self._types: dict[KeyPath, pa.DataType | None] = {}
        for lines, rows in records.chunks():
            self._add_keys(list(map(_parse_record, lines[:_SAMPLE_RECORDS].to_pylist(), rows)))
            if self.names:
                break

    def discover_columns(self, is_enough: HeaderTest) -> None:
        """Add the keys of later records: a learner logs no loss until it has begun to learn."""
        if self._has_all_keys or is_enough(self.names):
            return
        for lines, rows in self._records.chunks():
            self._add_keys(list(map(_parse_record, lines.to_pylist(), rows)))
            if is_enough(self.names):
                return
        self._has_all_keys = True

    def _add_keys(self, records: list[_Record]) -> None:
        """Take the keys of `records` as columns, and note the types that pyarrow should expect."""
        for record in records:
            for path, value in record.items():
                known, kind = self._types.get(path), _arrow_type(value)
                is_number = known == pa.float64() and kind == pa.int64()
                self._types[path] = known if kind is None or is_number else kind
        self.names = ["/".join(path) for path in self._types]

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`, with rows numbered by line or by place in the array."""
        paths = [list(self._types)[column] for column in columns]
        for lines, rows in self._records.chunks(self):
            self.progress = self._records.text.file.progress
            if (cells := self._parse_with_arrow(lines, paths)) is None:
                # A column changes its type here, or a record is malformed and has to be named.
                records = list(map(_parse_record, lines.to_pylist(), rows))
                self._add_keys([{path: each.get(path) for path in paths} for each in records])
                cells = [to_cells([each.get(path) for each in records]) for path in paths]
            yield CellBlock(rows, cells)

    def _parse_with_arrow(self, lines: pa.Array, paths: list[KeyPath]) -> list[Cells] | None:
        data = bytes_of(lines)[0]
        types = {path: self._types[path] or pa.string() for path in paths}
        schema = pa.schema(_nested_fields(types))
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


class _JsonBatchTable(Table):
    """JSON in which each record is a batch of rows, with a list for each column, as RLlib writes.

    The columns are those of the `first` batch. A value that is not a list, such as an episode's
    id, holds for every row of its batch.
    """

    def __init__(self, records: _JsonRecords, first: _Record) -> None:
        super().__init__()
        self._records, self._paths = records, []
        for path, value in first.items():
            if isinstance(value, str) and value.startswith(_RLLIB_PACKED):
                self.unreadable["/".join(path)] = (
                    "was pickled by RLlib, and pickles are not read because they can run code "
                    "(RLlib writes plain lists with output_compress_columns=[])"
                )
            else:
                self._paths.append(path)
        self.names = ["/".join(path) for path in self._paths]

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`. The rows of a batch all have the number of its line."""
        paths = [self._paths[column] for column in columns]
        for lines, numbers in self._records.chunks(self):
            self.progress = self._records.text.file.progress
            batches = [
                _columns_of_batch(_unwrap_policy(_parse_record(line, number)), paths, number)
                for line, number in zip(lines.to_pylist(), numbers, strict=True)
            ]
            cells = [to_cells(list(chain(*parts))) for parts in zip(*batches, strict=True)]
            yield CellBlock(numbers.repeat([len(batch[0]) for batch in batches]), cells)


def _as_batch(record: _Record) -> _Record | None:
    """The columns of `record` if it is a batch of rows, and None if it is a single row.

    A row can have lists too, such as its observation. But a batch has nothing else, or is marked
    as a batch by RLlib, or has several rewards, as many actions, and no single `done` flag.
    """
    lengths = {
        path[-1].casefold().removesuffix("s"): len(value)
        for path, value in record.items()
        if isinstance(value, list)
    }
    has_only_lists = len(lengths) == len(record) and len(set(lengths.values())) == 1
    has_flag = any(isinstance(value, bool) for value in record.values())
    has_many_steps = 1 < lengths.get("reward", 0) == lengths.get("action") and not has_flag
    is_marked = record.get(("type",)) in ("SampleBatch", "MultiAgentBatch")
    return _unwrap_policy(record) if has_only_lists or has_many_steps or is_marked else None


def _unwrap_policy(record: _Record) -> _Record:
    """The columns of the only policy in one of RLlib's multi-agent batches; else `record`."""
    if record.get(("type",)) != "MultiAgentBatch":
        return record
    inner = {path[1:]: value for path, value in record.items() if path[0] == "policy_batches"}
    if len(policies := sorted({path[0] for path in inner if path})) > 1:
        raise LogError(
            f"the log has the steps of several policies ({', '.join(policies)}), which cannot be "
            "pooled; write each policy's batches to a file of its own"
        )
    return {path[1:]: value for path, value in inner.items()}


def _columns_of_batch(batch: _Record, paths: list[KeyPath], row: int) -> list[list]:
    columns = [batch.get(path) for path in paths]
    lengths = {
        "/".join(path): len(column)
        for path, column in zip(paths, columns, strict=True)
        if isinstance(column, list)
    }
    if len(set(lengths.values())) > 1:
        shown = ", ".join(f"{name} {length:,}" for name, length in lengths.items())
        raise LogError(
            f"row {row} has lists of different lengths ({shown}); give each one per step"
        )
    length = max(lengths.values(), default=1)
    return [column if isinstance(column, list) else [column] * length for column in columns]


def _parse_record(line: str, row: int) -> _Record:
    return dict(_flatten(_parse_object(line, row), ()))


def _parse_object(line: str, row: int) -> dict:
    try:
        record = json.loads(line.strip(STRAY_CHARACTERS))
        if isinstance(record, dict):
            return record
        problem = "it is another kind of value"
    except (ValueError, RecursionError) as error:
        problem = getattr(error, "msg", "it is nested too deeply")
    raise LogError(f"row {row} is not one JSON object ({problem}); correct it or delete it")


def _flatten(record: dict, above: KeyPath) -> Iterator[tuple[KeyPath, object]]:
    for key, value in record.items():
        path = (*above, key)
        yield from _flatten(value, path) if isinstance(value, dict) else [(path, value)]


def _arrow_type(value: object) -> pa.DataType | None:
    if not isinstance(value, list):
        return _ARROW_TYPES.get(type(value))
    inner = _arrow_type(value[0]) if value else None
    return inner and pa.list_(pa.float64() if inner == pa.int64() else inner)


def _nested_fields(types: dict[KeyPath, pa.DataType]) -> list[pa.Field]:
    """The fields of a schema that has a column of each of these `types` at its path."""
    fields = []
    for key in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == key}
        fields.append(pa.field(key, inner[()] if () in inner else pa.struct(_nested_fields(inner))))
    return fields
