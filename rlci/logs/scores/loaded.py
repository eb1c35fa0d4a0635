"""Some columns of a table of scores, held in memory as numbers or as labels."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rlci.logs.cells import NumberColumn, cell_error, factorize
from rlci.logs.request import LogRequest
from rlci.logs.spelling import clean_text
from rlci.logs.tables import Cells, EmptyLog, LogError, ReportProgress, Table, concatenate

#: This many cells show what kind of column they are from.
_SAMPLE_CELLS = 200
#: A list or a tuple as Python prints it. Accountants write a negative number as (1,234.5).
_LIST = r"^\s*(\[|\(.*,[ )])"
_NUMBER_LIKE = re.compile(
    r"(?i)[-+\u2212(]?[\d.,'\u2019\s]+(e[-+]?\d+)?[-)%]?|-?(nan|inf)|n/?a|true|false"
)


class LoadedColumns:
    """The `wanted` columns of `table` that describe the same rows as the first of them.

    Attributes:
        names: The names of all the table's columns.
        rows: The number by which an error refers to each row.
        rows_are_steps: As for `Table`.
    """

    def __init__(
        self, table: Table, wanted: Sequence[int], request: LogRequest, report: ReportProgress
    ) -> None:
        self.names, self._commas_separate = table.names, table.commas_separate
        self.rows_are_steps = table.rows_are_steps
        self._decimal, self._skip_nan = request.decimal, request.skip_nan
        wanted = [at for at in dict.fromkeys(wanted) if table.share_rows(at, wanted[0])]
        blocks = []
        for block in table.blocks(wanted):
            blocks.append(block)
            report(table.progress)
        if not blocks:
            raise EmptyLog("the log has a header but no rows")
        self.rows, columns = concatenate(blocks)
        self._cells = dict(zip(wanted, columns, strict=True))

    def filled(self) -> list[int]:
        """The columns that were read and are not wholly empty, from left to right."""
        return sorted(at for at, cells in self._cells.items() if not _is_blank(cells))

    def expand_lists(self, lead: int, needed: Sequence[int]) -> None:
        """If the cells of the column `lead` are lists, give each of their items a row.

        Other columns of lists must be as long. If not they are dropped, unless they are `needed`.
        """
        if (items := _as_lists(self._cells[lead])) is None:
            return
        sizes = pc.list_value_length(items).to_numpy()
        owners = np.arange(len(sizes)).repeat(sizes)
        for at, cells in list(self._cells.items()):
            if (lists := items if at == lead else _as_lists(cells)) is None:
                self._cells[at] = cells.take(owners)
            elif not (differs := pc.list_value_length(lists).to_numpy() != sizes).any():
                self._cells[at] = lists.flatten()
            elif at in needed:
                raise self.error(at, differs, f"is not as long as the list in {self.names[lead]!r}")
            else:
                del self._cells[at]
        self.rows = self.rows[owners]

    def keep(self, is_kept: np.ndarray) -> None:
        """Drop all other rows."""
        self.rows = self.rows[is_kept]
        mask = pa.array(is_kept)
        self._cells = {at: cells.filter(mask) for at, cells in self._cells.items()}

    def numbers(self, at: int) -> np.ndarray:
        """The numbers in a column, with NaN for gaps. Its decimal mark then holds for the rest."""
        column = NumberColumn(
            self.names[at],
            self._decimal,
            commas_separate=self._commas_separate,
            skip_nan=self._skip_nan,
        )
        numbers, self._decimal = column.read(self.rows, self._cells[at]), column.mark
        return numbers

    def labels(self, at: int) -> pd.Categorical:
        """A column as text. The number 1.0 is "1", but "01" stays apart from "1"."""
        codes, values = factorize(self._cells[at])
        names = [re.sub(r"^(-?\d+)\.0$", r"\1", clean_text(value)) for value in values]
        return as_labels(np.array(names, object))[codes]

    def codes(self, at: int) -> np.ndarray:
        """For each cell of a column, its index among the distinct values."""
        return factorize(self._cells[at])[0]

    def is_text(self, at: int) -> bool:
        """Whether most cells of a column are words, so that a faulty number does not count."""
        if not pa.types.is_string((cells := self._cells[at]).type):
            return pa.types.is_fixed_size_list(cells.type)
        sample = cells[:: max(1, len(cells) // _SAMPLE_CELLS)].to_pylist()
        texts = list(filter(None, map(clean_text, sample)))
        return 2 * sum(not _NUMBER_LIKE.fullmatch(text) for text in texts) > len(texts)

    def error(self, at: int, is_wrong: np.ndarray, problem: str) -> LogError:
        """The error for the first cell of a column that `is_wrong`."""
        row = is_wrong.argmax()
        return cell_error(self.rows[row], self.names[at], self._cells[at][row], problem)


def as_labels(names: np.ndarray) -> pd.Categorical:
    """`names` as categories, in order of appearance."""
    return pd.Categorical.from_codes(*pd.factorize(names))


def _is_blank(cells: Cells) -> bool:
    if pa.types.is_string(cells.type) and not (cells[0].as_py() or "").strip():
        return not pc.max(pc.binary_length(pc.utf8_trim_whitespace(cells))).as_py()
    return cells.null_count == len(cells)


def _as_lists(cells: Cells) -> pa.Array | None:
    """The cells as lists, if they are lists or text such as "[1, 2]". An empty one has one gap."""
    if pa.types.is_fixed_size_list(cells.type):
        return cells
    if not pa.types.is_string(cells.type):
        return None
    if not pc.any(pc.match_substring_regex(cells[:_SAMPLE_CELLS], _LIST)).as_py():
        return None
    inner = pc.utf8_trim(cells.fill_null(""), "[](), \n")
    if pc.any(pc.match_substring(inner, ",")).as_py():
        return pc.split_pattern(pc.replace_substring(inner, "None", ""), ",")
    return pc.utf8_split_whitespace(inner)
