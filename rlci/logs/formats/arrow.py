"""Logs with typed columns: Parquet and Feather files, Arrow tables, and pandas data frames."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from rlci.logs.cells import matrix_of
from rlci.logs.formats.arrays import cells_from_numpy
from rlci.logs.tables import BLOCK_ROWS, CellBlock, Cells, Table, as_text

#: The keys that lead to a column inside nested records.
KeyPath = tuple[str, ...]


class _BatchTable(Table):
    """About `length` rows. `batches` yields the cells of the columns at the given positions."""

    def __init__(
        self,
        names: list[str],
        length: int,
        batches: Callable[[Sequence[int]], Iterator[list[Cells]]],
    ) -> None:
        super().__init__()
        self.names, self._length, self._batches = names, length, batches

    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`, with rows counted from 0."""
        end = 0
        for cells in self._batches(columns):
            first, end = end, end + len(cells[0])
            self.progress = end / max(self._length, 1)
            yield CellBlock(np.arange(first, end), cells)


def arrow_table(table: pa.Table) -> Table:
    """The log in an Arrow table."""
    return _records_table(table.schema, len(table), lambda _: table.to_batches(BLOCK_ROWS))


def feather_table(file: IO[bytes]) -> Table:
    """The log in a Feather file, read one batch at a time."""
    reader = pa.ipc.open_file(file)
    count = reader.num_record_batches
    length = count * len(reader.get_batch(0)) if count else 0
    return _records_table(reader.schema, length, lambda _: map(reader.get_batch, range(count)))


def parquet_table(file: IO[bytes]) -> Table:
    """The log in a Parquet file, of which only the wanted columns are read."""
    reader = parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
    return _records_table(
        reader.schema_arrow,
        reader.metadata.num_rows,
        lambda fields: reader.iter_batches(BLOCK_ROWS, columns=fields, use_threads=False),
    )


def _records_table(
    schema: pa.Schema, length: int, read: Callable[[list[str]], Iterable[pa.RecordBatch]]
) -> Table:
    """The table of the batches that `read` gives, which have at least the fields that it names."""
    paths = list(_leaf_paths(schema))

    def batches(columns: Sequence[int]) -> Iterator[list[Cells]]:
        for batch in read(list({paths[column][0] for column in columns})):
            yield [cells_at(batch, paths[column]) for column in columns]

    return _BatchTable(["/".join(path) for path in paths], length, batches)


def _leaf_paths(fields: Iterable[pa.Field], above: KeyPath = ()) -> Iterator[KeyPath]:
    """Yield the path of each column among `fields`, looking inside those that are records."""
    for field in fields:
        path = (*above, field.name)
        yield from _leaf_paths(field.type, path) if pa.types.is_struct(field.type) else [path]


def cells_at(batch: pa.RecordBatch, path: KeyPath) -> Cells:
    """The cells of the column at `path`."""
    column = batch.column(path[0])
    for key in path[1:]:
        column = pc.struct_field(column, [column.type.get_field_index(key)])
    return cells_from_arrow(column)


def frame_table(frame: pd.DataFrame) -> Table:
    """The log in a data frame, where a missing value is an empty cell. Its index is read too."""
    index = frame.index
    if index.name is None and index.inferred_type == "string":
        index = index.rename("index")
    levels = [name for name in index.names if name is not None and name not in frame]
    names = ["/".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame]
    series = [frame.iloc[:, at] for at in range(len(names))]
    series += [pd.Series(index.get_level_values(name)) for name in levels]

    def batches(columns: Sequence[int]) -> Iterator[list[Cells]]:
        for at in range(0, len(frame), BLOCK_ROWS):
            yield [_cells_from_pandas(series[each].iloc[at : at + BLOCK_ROWS]) for each in columns]

    table = _BatchTable([*names, *map(str, levels)], len(frame), batches)
    table.main_column = names[0] if len(names) == 1 else None
    return table


def _cells_from_pandas(series: pd.Series) -> Cells:
    if isinstance(series.dtype, pd.StringDtype):
        text = pa.array(series, pa.string(), from_pandas=True)
        return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    if isinstance(series.dtype, pd.CategoricalDtype):  # Each category is converted only once.
        codes = series.cat.codes.to_numpy()
        return _cells_from_pandas(pd.Series(series.cat.categories)).take(
            pa.array(codes, mask=codes < 0)
        )
    if not series.hasnans:
        return cells_from_numpy(series.to_numpy())
    if series.dtype.kind == "f":
        return pa.array(series.to_numpy(float, na_value=np.nan), from_pandas=True)
    return cells_from_numpy(series.astype(object).where(series.notna(), "").to_numpy())


def cells_from_arrow(array: pa.Array) -> Cells:
    """A column of any Arrow type as cells. Whatever is not numbers or flags becomes text."""
    kind, types = array.type, pa.types
    if isinstance(array, pa.ExtensionArray):  # A column of tensors is stored as flat lists.
        return cells_from_arrow(array.storage)
    if types.is_dictionary(kind):
        return cells_from_arrow(array.dictionary_decode())
    if types.is_string(kind) or types.is_integer(kind) or types.is_boolean(kind):
        return array
    if types.is_floating(kind) or types.is_decimal(kind):
        return array.cast(pa.float64())
    if hasattr(kind, "value_type") and len(array) and not array.null_count:
        flat, lengths = cells_from_arrow(array.flatten()), pc.list_value_length(array).unique()
        if len(lengths) == 1 and len(flat) and not flat.null_count:
            is_nested = pa.types.is_fixed_size_list(flat.type)
            values = matrix_of(flat) if is_nested else flat.to_numpy(zero_copy_only=False)
            return cells_from_numpy(values.reshape(len(array), -1))
    try:
        return array.cast(pa.string())
    except pa.ArrowException:
        return as_text(array)
