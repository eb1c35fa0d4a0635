"""Tables that are columns already: Parquet and Arrow files, and data frames."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from rlci.logs.cells import cells_from_arrow, cells_of
from rlci.logs.tables import BLOCK_ROWS, Block, Cells, Table

#: The keys that lead to a column inside nested records.
KeyPath = tuple[str, ...]


def leaves(fields: Iterable[pa.Field], above: KeyPath = ()) -> Iterator[KeyPath]:
    """The paths of the columns among `fields`, and inside those that are records."""
    for field in fields:
        path = (*above, field.name)
        yield from leaves(field.type, path) if pa.types.is_struct(field.type) else [path]


def cells_at(batch: pa.RecordBatch, path: KeyPath) -> Cells:
    """The column at `path`."""
    column = batch.column(path[0])
    for key in path[1:]:
        column = pc.struct_field(column, [column.type.get_field_index(key)])
    return cells_from_arrow(column)


class ArrowTable(Table):
    """Record batches with `schema`, of `length` rows in all."""

    def __init__(self, schema: pa.Schema, batches: Iterable[pa.RecordBatch], length: int) -> None:
        super().__init__()
        self._paths, self._all_batches, self._length = list(leaves(schema)), batches, length
        self.names = ["/".join(path) for path in self._paths]

    @classmethod
    def of(cls, table: pa.Table) -> "ArrowTable":
        """The table in memory, or mapped to it."""
        return cls(table.schema, table.to_batches(BLOCK_ROWS), len(table))

    def _batches(self, fields: list[str]) -> Iterable[pa.RecordBatch]:
        return self._all_batches

    def _read(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, with rows counted from 0."""
        paths, first = [self._paths[column] for column in columns], 0
        for batch in self._batches(list({path[0] for path in paths})):
            rows = np.arange(first, first + len(batch))
            first += len(batch)
            self.done = first / max(self._length, 1)
            yield Block(rows, [cells_at(batch, path) for path in paths])


class ParquetTable(ArrowTable):
    """A Parquet file, of which only the wanted columns are read."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        file = parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False)
        self._file = stack.enter_context(file)
        super().__init__(file.schema_arrow, (), file.metadata.num_rows)

    def _batches(self, fields: list[str]) -> Iterable[pa.RecordBatch]:
        return self._file.iter_batches(BLOCK_ROWS, columns=fields, use_threads=False)


def feather_table(path: Path, stack: ExitStack) -> ArrowTable:
    """An Arrow IPC file, a batch at a time."""
    file = pa.ipc.open_file(stack.enter_context(pa.OSFile(str(path))))
    count = file.num_record_batches
    about = count * len(file.get_batch(0)) if count else 0
    return ArrowTable(file.schema, map(file.get_batch, range(count)), about)


class FrameTable(Table):
    """A pandas data frame, whose missing values are empty cells."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__()
        self._frame, self.names = frame, list(map(str, frame.columns))

    def _read(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, with rows counted from 0."""
        for first in range(0, len(self._frame), BLOCK_ROWS):
            parts = [self._frame.iloc[first : first + BLOCK_ROWS, column] for column in columns]
            rows = np.arange(first, first + len(parts[0]))
            self.done = (rows[-1] + 1) / len(self._frame)
            yield Block(rows, list(map(_series_cells, parts)))


def _series_cells(series: pd.Series) -> Cells:
    if isinstance(series.dtype, pd.StringDtype):
        text = pa.array(series, pa.string(), from_pandas=True)
        return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    if not series.hasnans:
        return cells_of(series.to_numpy())
    if series.dtype.kind == "f":
        return pa.array(series.to_numpy(float, na_value=np.nan), from_pandas=True)
    return cells_of(series.astype(object).where(series.notna(), "").to_numpy())
