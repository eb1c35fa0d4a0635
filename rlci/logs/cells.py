"""Turning a column's cells into numbers and flags, or saying which cell is wrong.

pyarrow converts the cells that are spelled plainly. Any other spelling is judged once in a block.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rlci.logs.spelling import tidy
from rlci.logs.tables import Cells, LogError, as_text

NO_VALUE = {"nan", "na", "<na>", "n/a", "#n/a", "null"}
_TRUE = {"true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero", "ja", "oui"}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso", "nein", "non"}
_MISSING = NO_VALUE | {"-nan", "none", "-"}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} '\u2019]\d{{3}})+") for mark in ".,"}
_WHOLE = re.compile(r" *-?\d+(\.0)? *")
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
#: A cast that fails costs far more than one that works, so a few cells are tried first.
_TRIAL = 64
_LARGEST_WHOLE = 10**15


def refuse(row: int, column: str, cell: object, problem: str) -> LogError:
    """The error for one cell."""
    cell = cell.as_py() if isinstance(cell, pa.Scalar) else cell
    shown = "" if cell is None else str(cell).lstrip(" ")[:40]
    return LogError(f"row {row}, column {column!r}: {shown!r} {problem}")


def distinct(cells: Cells) -> tuple[np.ndarray, list[Any]]:
    """Each cell's place among the different ones, and those in the order in which they come."""
    if not pa.types.is_fixed_size_list(cells.type):
        encoded = cells.dictionary_encode(null_encoding="encode")
        return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
    matrix = matrix_of(cells)
    kind = pa.binary(matrix[0].nbytes)
    places, found = distinct(pa.Array.from_buffers(kind, len(matrix), [None, pa.py_buffer(matrix)]))
    return places, [tuple(np.frombuffer(row, matrix.dtype).tolist()) for row in found]


def matrix_of(cells: Cells) -> np.ndarray:
    """Lists of numbers, one to a row."""
    return cells.flatten().to_numpy(zero_copy_only=False).reshape(len(cells), -1)


def whole_numbers(cells: Cells) -> np.ndarray | None:
    """The cells as integers, if every one plainly is such."""
    if cells.null_count:
        return None
    if pa.types.is_string(cells.type):
        if not _WHOLE.fullmatch(cells[0].as_py()):
            return None
        if b"x" in (text := _text_of(cells)) or b"X" in text:  # pyarrow would read hexadecimal
            return None
        cells = _without_spaces(cells, text)
        if b"." in text and pc.all(pc.ends_with(cells, ".0")).as_py():
            cells = pc.binary_slice(cells.view(pa.binary()), 0, -2).view(pa.string())
    elif not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        return None
    numbers = _cast(cells, pa.int64())
    if numbers is None or not -_LARGEST_WHOLE < numbers.min() <= numbers.max() < _LARGEST_WHOLE:
        return None
    return numbers


class NumberColumn:
    """Reads numbers, and settles the decimal mark by the first cells that can only mean one.

    An empty cell gives NaN, as does one that says it is missing if `skip_nan` is set. A
    `skip_nan` of None means that the column can have no gaps.
    """

    def __init__(
        self, name: str, decimal: str | None, *, commas_separate: bool, skip_nan: bool | None = None
    ) -> None:
        self.name, self._mark, self._skip_nan = name, decimal, skip_nan
        self._commas_separate = commas_separate

    def read(self, rows: np.ndarray, cells: Cells) -> np.ndarray:
        """The numbers in `cells`."""
        if pa.types.is_fixed_size_list(cells.type):
            raise refuse(rows[0], self.name, cells[0], "holds several numbers, not one")
        if pa.types.is_string(cells.type):
            values = self._plain_numbers(cells)
        else:
            values = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        if np.isfinite(values).all():
            return values
        others = np.flatnonzero(~np.isfinite(values))
        places, spellings = distinct(cells.take(others))
        firsts = rows[others[np.unique(places, return_index=True)[1]]]
        values = values.copy()
        values[others] = np.array(list(map(self._parse, firsts, spellings)))[places]
        return values

    def _plain_numbers(self, cells: Cells) -> np.ndarray:
        """The numbers, with NaN for the cells that need a closer look."""
        text = _text_of(cells)
        cells, marks = _without_spaces(cells, text), {m for m in ".," if m.encode() in text}
        if pc.min(lengths := pc.binary_length(cells)).as_py() == 0:
            cells = pc.if_else(pc.equal(lengths, 0), None, cells)
        is_settled = self._mark is not None or not marks
        has_points = not is_settled and self._commas_separate and marks == {"."}
        if has_points and (values := _cast(cells, pa.float64())) is not None:
            self._mark = "."
            return values
        if not is_settled:
            self._mark = _find_mark(cell.as_py() or "" for cell in cells)
        mark = self._mark or ("." if self._commas_separate else "")
        for other in marks - {mark}:
            cells = pc.if_else(pc.match_substring(cells, other), None, cells)
        if mark == ",":
            cells = pc.replace_substring(cells, ",", ".")
        if (values := _cast(cells, pa.float64())) is not None:
            return values
        plain = pc.if_else(pc.match_substring_regex(cells, _PLAIN_NUMBER), cells, None)
        return plain.cast(pa.float64()).to_numpy(zero_copy_only=False)

    def _parse(self, row: int, cell: object) -> float:
        text = unicodedata.normalize("NFKC", tidy(cell)).replace("\N{MINUS SIGN}", "-")
        if not text or (self._skip_nan and text.casefold() in _MISSING):
            return np.nan
        if text.casefold() in _MISSING:
            remedy = "delete the row" if self._skip_nan is None else "for a gap, pass --skip-nan"
            raise refuse(row, self.name, cell, f"is no number; correct it or {remedy}")
        if text.isalpha() and len(text) > 1 and text.casefold() in _TRUE | _FALSE:
            return float(text.casefold() in _TRUE)
        mark = self._mark or "."
        if self._mark is None and ("," in text or ("." in text and not self._commas_separate)):
            raise refuse(
                row, self.name, cell, "may be a fraction or thousands; set --decimal to . or ,"
            )
        whole, found, fraction = text.partition(mark)
        if _GROUPED[_OTHER_MARK[mark]].fullmatch(whole):
            whole = re.sub(r"[^-+\d]", "", whole)
        try:
            if _OTHER_MARK[mark] in whole + fraction:
                raise ValueError
            value = float(whole + "." * bool(found) + fraction)
        except ValueError:
            raise refuse(
                row,
                self.name,
                cell,
                f"is no number with the decimal mark {mark!r}; correct it or set --decimal",
            ) from None
        if not np.isfinite(value):
            raise refuse(row, self.name, cell, "is not finite; the run may have diverged")
        return value


def read_flags(
    name: str, rows: np.ndarray, cells: Cells, may_be_empty: np.ndarray | None = None
) -> np.ndarray:
    """True or false for each cell. Only in the rows marked `may_be_empty` is nothing false."""
    is_plain = pa.types.is_string(cells.type) or pa.types.is_boolean(cells.type)
    if is_plain and not cells.null_count and (flags := _cast(cells, pa.bool_())) is not None:
        return flags
    places, spellings = distinct(cells)
    words = [re.sub(r"(?<=^[01])[.,]0+(e\+0+)?$", "", tidy(each).casefold()) for each in spellings]
    if not all(known := [word in _TRUE | _FALSE for word in words]):
        wrong = ~np.array(known)[places]
        if may_be_empty is not None:
            wrong &= ~(may_be_empty & np.array([not word for word in words])[places])
        if wrong.any():
            at = wrong.argmax()
            problem = "is neither true nor false; use TRUE/FALSE, yes/no or 1/0"
            raise refuse(rows[at], name, cells[at], problem)
    return np.array([word in _TRUE for word in words]).take(places)


def cells_of(array: np.ndarray) -> Cells:
    """A NumPy column as cells. The rows of a matrix become lists, unless they hold one value."""
    if array.ndim > 1 and array.size == len(array):
        array = array.ravel()
    if array.dtype.kind == "S":
        array = np.char.decode(array, errors="backslashreplace")
    if array.dtype.kind not in "biuf":
        rows = array if array.ndim == 1 else map(tuple, array.reshape(len(array), -1).tolist())
        return pa.array(map(str, rows), pa.string())
    kind = np.dtype(float) if array.dtype.kind == "f" else array.dtype.newbyteorder("=")
    flat = pa.array(array.astype(kind, copy=False).ravel())
    if array.ndim == 1:
        return flat
    return pa.FixedSizeListArray.from_arrays(flat, array.size // len(array))


def cells_from_arrow(array: pa.Array) -> Cells:
    """A column of any Arrow type as cells."""
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        return cells_from_arrow(array.dictionary_decode())
    if types.is_string(kind) or types.is_integer(kind) or types.is_boolean(kind):
        return array
    if types.is_floating(kind) or types.is_decimal(kind):
        return array.cast(pa.float64())
    if hasattr(kind, "value_type") and len(array) and not array.null_count:
        flat, lengths = cells_from_arrow(array.flatten()), pc.list_value_length(array).unique()
        if len(lengths) == 1 and len(flat) and not flat.null_count:
            if pa.types.is_fixed_size_list(flat.type):
                return cells_of(matrix_of(flat).reshape(len(array), -1))
            return cells_of(flat.to_numpy(zero_copy_only=False).reshape(len(array), -1))
    try:
        return array.cast(pa.string())
    except pa.ArrowException:
        return as_text(array)


def _text_of(cells: Cells) -> bytes:
    """All the cells' characters, to search at once."""
    _, offsets, data = cells.buffers()
    first, last = np.frombuffer(offsets, np.int32)[[cells.offset, cells.offset + len(cells)]]
    return data[first:last].to_pybytes() if data else b""


def _without_spaces(cells: Cells, text: bytes) -> Cells:
    return pc.ascii_trim_whitespace(cells) if b" " in text else cells


def _cast(cells: Cells, kind: pa.DataType) -> np.ndarray | None:
    try:
        cells[:_TRIAL].cast(kind)
        return cells.cast(kind).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _find_mark(cells: Iterable[str]) -> str | None:
    for cell in cells:
        if marks := re.findall(r"[.,]", cell):
            if not _GROUPED[marks[0]].fullmatch(cell.strip()):
                return marks[-1]
            if len(marks) > 1:
                return _OTHER_MARK[marks[0]]
    return None
