"""Converting a column's cells to numbers, flags or labels, or saying which cell is wrong.

pyarrow converts all plainly written cells at once. Python parses the rest, and does so only once
for each distinct spelling in a block.
"""

import math
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rlci.logs.spelling import Label, clean_text, combined_label, parse_label
from rlci.logs.tables import Cells, LogError

#: The index that `LabelIndex` gives to a cell that is empty or says NA.
EMPTY = -1

#: In a column with no more rows than this, the last may equal the sum of the others by chance.
MIN_SUMMED_ROWS = 10

_MISSING_LABELS = {"nan", "na", "<na>", "n/a", "#n/a", "null"}
#: "None" and "-" can be the names of actions, but cannot be numbers.
MISSING_NUMBERS = _MISSING_LABELS | {"-nan", "none", "-"}
_TRUE = {"true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero", "ja", "oui"}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso", "nein", "non"}
_OTHER_MARK = {".": ",", ",": "."}
#: For each mark, a whole number whose thousands are separated by it, by spaces or by apostrophes.
_THOUSANDS = {m: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{m} '\u2019]\d{{3}})+") for m in ".,"}
_WHOLE_NUMBER = re.compile(r" *-?\d+(\.0)? *")
_PADDED = re.compile(r"(0+)(?:[1-9]\d*|0)")
_PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
#: A cast that fails costs far more than one that works, so this many cells are tried first.
_TRIAL_CELLS = 64
_LARGEST_WHOLE_NUMBER = 10**15
#: Labels from 0 up to this are looked up in an array, which is several times quicker than hashing.
_SMALL_LABELS = 2**16


def cell_error(row: int, column: str, cell: object, problem: str) -> LogError:
    """The error for one cell. `problem` continues a sentence whose subject is the cell."""
    cell = cell.as_py() if isinstance(cell, pa.Scalar) else cell
    shown = "" if cell is None else str(cell).lstrip(" ")[:40]
    return LogError(f"row {row}, column {column!r}: {shown!r} {problem}")


def check_not_total(row: int, column: str, last: float, others: float, largest: float) -> None:
    """Refuse a `last` value that is the sum of the `others`, and far above their `largest`."""
    if math.isclose(last, others, rel_tol=1e-2) and abs(last) > 3 * largest:
        problem = "is the sum of the rows above, so a summary and not data; delete that row"
        raise cell_error(row, column, last, problem)


def factorize(cells: Cells) -> tuple[np.ndarray, list[Hashable]]:
    """Each cell's index among the distinct values, and those values in order of appearance."""
    if not pa.types.is_fixed_size_list(cells.type):
        encoded = cells.dictionary_encode(null_encoding="encode")
        return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()
    # pyarrow cannot compare lists, so each list is compared as the bytes of its numbers.
    matrix = matrix_of(cells)
    kind = pa.binary(matrix[0].nbytes)
    encoded = pa.Array.from_buffers(kind, len(matrix), [None, pa.py_buffer(matrix)])
    encoded = encoded.dictionary_encode()
    rows = [np.frombuffer(row, matrix.dtype) for row in encoded.dictionary.to_pylist()]
    return encoded.indices.to_numpy(), [tuple(row.tolist()) for row in rows]


def matrix_of(cells: Cells) -> np.ndarray:
    """Cells that are lists of numbers, as the rows of a matrix."""
    return cells.flatten().to_numpy(zero_copy_only=False).reshape(len(cells), -1)


def as_numbers(cells: Cells) -> np.ndarray:
    """The cells that are plainly written numbers, with NaN for any other."""
    if pa.types.is_fixed_size_list(cells.type):
        return np.full(len(cells), np.nan)
    if pa.types.is_string(cells.type):
        if (values := _try_cast(cells, pa.float64())) is not None:
            return values
        cells = pc.ascii_trim_whitespace(cells)
        cells = pc.if_else(pc.match_substring_regex(cells, _PLAIN_NUMBER), cells, None)
    return cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def whole_numbers(cells: Cells) -> np.ndarray | None:
    """The cells as integers, or None unless every one is a plainly written whole number."""
    if cells.null_count:
        return None
    if pa.types.is_string(cells.type):
        if not _WHOLE_NUMBER.fullmatch(cells[0].as_py()):
            return None
        if b"x" in (text := _all_bytes(cells)) or b"X" in text:  # pyarrow would read hexadecimal.
            return None
        cells = _without_spaces(cells, text)
        if b"." in text and pc.all(pc.ends_with(cells, ".0")).as_py():
            cells = pc.binary_slice(cells.view(pa.binary()), 0, -2).view(pa.string())
    elif not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        return None
    numbers = _try_cast(cells, pa.int64())
    if numbers is None or max(-int(numbers.min()), numbers.max()) >= _LARGEST_WHOLE_NUMBER:
        return None
    return numbers


class NumberColumn:
    """Reads the numbers of one column, block by block. An empty cell gives NaN.

    Args:
        name: The column's name, for errors.
        decimal: The decimal mark. If None, the first cell that can be read in only one way
            decides it for the whole column.
        commas_separate: As for `Table`.
        skip_nan: Whether a cell such as "nan" or "NA" counts as empty. None means that it does
            not, and that the error should not suggest `skip_nan` either.

    Attributes:
        mark: The decimal mark, once it is known.
        takes_infinity: Whether an infinite number is read, and not refused.
    """

    takes_infinity = False

    def __init__(
        self, name: str, decimal: str | None, *, commas_separate: bool, skip_nan: bool | None = None
    ) -> None:
        self.name, self.mark, self._skip_nan = name, decimal, skip_nan
        self._commas_separate = commas_separate

    def read(self, rows: np.ndarray, cells: Cells) -> np.ndarray:
        """The numbers in `cells`. `rows` has the row numbers, for errors."""
        if pa.types.is_fixed_size_list(cells.type):
            raise cell_error(rows[0], self.name, cells[0], "holds several numbers, not one")
        values = self._plain_numbers(cells) if pa.types.is_string(cells.type) else as_numbers(cells)
        if np.isfinite(values).all():
            return values
        unparsed = np.flatnonzero(~np.isfinite(values))
        codes, spellings = factorize(cells.take(unparsed))
        first_rows = rows[unparsed[np.unique(codes, return_index=True)[1]]]
        values = values.copy()
        values[unparsed] = np.array(list(map(self._parse, first_rows, spellings)))[codes]
        return values

    def _plain_numbers(self, cells: Cells) -> np.ndarray:
        """The numbers that pyarrow can convert, with NaN for the cells that need `_parse`."""
        text = _all_bytes(cells)
        cells, marks = _without_spaces(cells, text), {m for m in ".," if m.encode() in text}
        if pc.min(lengths := pc.binary_length(cells)).as_py() == 0:
            cells = pc.if_else(pc.equal(lengths, 0), None, cells)
        needs_mark = self.mark is None and bool(marks)
        has_only_points = needs_mark and self._commas_separate and marks == {"."}
        if has_only_points and (values := _try_cast(cells, pa.float64())) is not None:
            self.mark = "."
            return values
        if needs_mark:
            self.mark = _find_decimal_mark(cell.as_py() or "" for cell in cells)
        mark = self.mark or ("." if self._commas_separate else "")
        for other in marks - {mark}:
            cells = pc.if_else(pc.match_substring(cells, other), None, cells)
        if mark == ",":
            cells = pc.replace_substring(cells, ",", ".")
        return as_numbers(cells)

    def _parse(self, row: int, cell: object) -> float:
        def error(problem: str) -> LogError:
            return cell_error(row, self.name, cell, problem)

        text = unicodedata.normalize("NFKC", clean_text(cell)).replace("\N{MINUS SIGN}", "-")
        if not text or (self._skip_nan and text.casefold() in MISSING_NUMBERS):
            return np.nan
        if text.casefold() in MISSING_NUMBERS:
            remedy = "delete the row" if self._skip_nan is None else "skip it with skip_nan=True"
            raise error(f"is not a number; correct it, or {remedy}")
        if text.isalpha() and len(text) > 1 and text.casefold() in _TRUE | _FALSE:
            return float(text.casefold() in _TRUE)
        mark = self.mark or "."
        if self.mark is None and ("," in text or ("." in text and not self._commas_separate)):
            raise error(
                "could have a decimal mark or a thousands separator; set decimal= to . or ,"
            )
        whole, found, fraction = text.partition(mark)
        if _THOUSANDS[_OTHER_MARK[mark]].fullmatch(whole):
            whole = re.sub(r"[^-+\d]", "", whole)
        try:
            if _OTHER_MARK[mark] in whole + fraction:
                raise ValueError
            value = float(f"{whole}.{fraction}" if found else whole + fraction)
        except ValueError:
            if not re.fullmatch(r"[-+\d.,' ]+", text):
                raise error("is not a number; correct it, or choose another column") from None
            problem = f"is not a number with the decimal mark {mark!r}; correct it or set decimal="
            raise error(problem) from None
        if not (np.isfinite(value) or self.takes_infinity):
            raise error("is not finite; the run may have diverged")
        return value


def read_flags(
    name: str, rows: np.ndarray, cells: Cells, may_be_empty: np.ndarray | None = None
) -> np.ndarray:
    """The cells as booleans. An empty cell is false where `may_be_empty`, else an error."""
    is_plain = pa.types.is_string(cells.type) or pa.types.is_boolean(cells.type)
    if is_plain and not cells.null_count and (flags := _try_cast(cells, pa.bool_())) is not None:
        return flags
    codes, spellings = factorize(cells)
    words = [clean_text(spelling).casefold() for spelling in spellings]
    words = [re.sub(r"(?<=^[01])[.,]0+(e\+0+)?$", "", word) for word in words]  # "1.00" is "1".
    if not all(known := [word in _TRUE | _FALSE for word in words]):
        is_wrong = ~np.array(known)[codes]
        if may_be_empty is not None:
            is_wrong &= ~(may_be_empty & np.array([not word for word in words])[codes])
        if is_wrong.any():
            at = is_wrong.argmax()
            problem = "is neither true nor false; use TRUE/FALSE, yes/no or 1/0"
            raise cell_error(rows[at], name, cells[at], problem)
    return np.array([word in _TRUE for word in words]).take(codes)


class LabelIndex:
    """Numbers the states or the actions of a log from 0, in the order of their first appearance.

    Whole numbers and tuples of them are compared by value, so 3 and 3.0 are one label.

    Args:
        role: "state" or "action", for errors.
        limit: The most labels to accept.
        case: What to do with labels that differ only in letter case, character width, leading
            zeros or a final full stop: "ignore" the difference, "keep" them apart, or None to raise
            an error.

    Attributes:
        labels: The label of each index.
    """

    def __init__(self, role: str, limit: int, case: str | None) -> None:
        self.labels: list[Label] = []
        self._role, self._limit, self._case = role, limit, case
        self._by_key: dict[Label, int] = {}
        self._leading_zeros: dict[int, int] = {}
        # These caches spare parsing a label that an earlier block had. `_by_packed` has, for each
        # length of tuple, the tuples of whole numbers packed into integers, and their indices.
        self._by_spelling: dict[Hashable, int] = {}
        self._by_packed: dict[int, tuple[pd.Index, np.ndarray]] = {}
        self._by_small_number = np.full(_SMALL_LABELS, -1)

    def read(self, name: str, rows: np.ndarray, columns: Sequence[Cells]) -> np.ndarray:
        """The index of each row's label, which is made of all `columns` together."""
        if (coordinates := _whole_coordinates(columns)) is not None:
            numbers = coordinates[0]
            if len(coordinates) > 1 or numbers.min() < 0 or numbers.max() >= _SMALL_LABELS:
                return self._read_whole_numbers(name, rows, coordinates)
            found = self._by_small_number[numbers]
            if (is_new := found < 0).any():
                found[is_new] = self._read_whole_numbers(name, rows[is_new], coordinates[:, is_new])
                self._by_small_number[numbers] = found
            return found
        codes, spellings = _factorize_rows(columns)
        if len(self._by_spelling) > 2 * self._limit:
            self._by_spelling.clear()
        indices = list(map(self._by_spelling.get, spellings))
        for code in [code for code, index in enumerate(indices) if index is None]:
            cells = spellings[code]
            try:
                label = parse_label(cells) if len(columns) == 1 else combined_label(cells)
                padded = _PADDED.fullmatch(clean_text(cells)) if len(columns) == 1 else None
                if padded and self._case == "keep":
                    label = padded[0]
                index = self.index(label, len(padded[1]) if padded else 0)
                indices[code] = self._by_spelling[cells] = index
            except ValueError as error:
                raise cell_error(rows[(codes == code).argmax()], name, cells, str(error)) from None
        return np.array(indices, np.int64).take(codes)

    def index(self, label: Label, leading_zeros: int = 0) -> int:
        """The index of `label`. A new label gets the next free one."""
        key = label
        if not isinstance(label, int):
            parts = label if isinstance(label, tuple) else (label,)
            if any(isinstance(part, str) and self._is_empty(part) for part in parts):
                return EMPTY
            key = tuple(map(self._key, parts)) if parts is label else self._key(label)
        index = self._by_key.setdefault(key, len(self.labels))
        if index == self._limit:
            raise ValueError(
                f"brings the number of {self._role}s over {self._limit:,}; group them into bins, "
                'or give state="none" for the returns of the logged episodes alone'
            )
        if index == len(self.labels):
            self.labels.append(label)
        elif self._case is None and self.labels[index] != label:
            raise ValueError(
                f"differs from {self.labels[index]!r} only in case, width or a full stop; "
                'set label_case= to "ignore" or "keep"'
            )
        is_checked = self._case is None and isinstance(label, int)
        if is_checked and self._leading_zeros.setdefault(index, leading_zeros) != leading_zeros:
            raise ValueError(
                f"differs from {'0' * self._leading_zeros[index] + str(label)!r} only in leading "
                'zeros; set label_case= to "ignore" or "keep"'
            )
        return index

    def _is_empty(self, text: str) -> bool:
        return not text or (self._case != "keep" and text.casefold() in _MISSING_LABELS)

    def _key(self, part: Label) -> Label:
        """What is left of a label without the differences that `case` is about."""
        if not isinstance(part, str) or self._case == "keep":
            return part
        return unicodedata.normalize("NFKC", part).casefold().removesuffix(".") or part

    def _read_whole_numbers(
        self, name: str, rows: np.ndarray, coordinates: np.ndarray
    ) -> np.ndarray:
        """Look all labels up at once, so that Python only handles those that are new."""
        length, packed = len(coordinates), coordinates[0]
        for coordinate in coordinates[1:]:
            packed = (packed << _bits_per_coordinate(length)) + coordinate
        nothing = np.zeros(0, np.int64)
        known, indices = self._by_packed.get(length) or (pd.Index(nothing), nothing)
        codes = known.get_indexer(packed)
        if len(new := np.flatnonzero(codes < 0)):
            codes[new] = len(known) + pd.factorize(packed[new])[0]
            # Codes are given in order of appearance, so their maximum rises at each first row.
            firsts = new[np.diff(np.maximum.accumulate(codes[new]), prepend=-1) > 0]
            added = []
            for row, values in zip(rows[firsts], coordinates.T[firsts].tolist(), strict=True):
                label = values[0] if length == 1 else tuple(values)
                try:
                    added.append(self.index(label))
                except ValueError as error:
                    raise cell_error(row, name, label, str(error)) from None
            indices = np.append(indices, added)
            self._by_packed[length] = known.append(pd.Index(packed[firsts])), indices
        return indices.take(codes)


def _bits_per_coordinate(length: int) -> int:
    return 62 // length


def _whole_coordinates(columns: Sequence[Cells]) -> np.ndarray | None:
    """The labels as a (coordinates, rows) array, if each is whole numbers that fit in one int64."""
    parts = []
    for cells in columns:
        flat = cells.flatten() if pa.types.is_fixed_size_list(cells.type) else cells
        if (numbers := whole_numbers(flat)) is None or (len(columns) == 1 and _has_padding(flat)):
            return None
        parts.append(numbers.reshape(len(cells), -1).T)
    coordinates = parts[0] if len(parts) == 1 else np.vstack(parts)
    length = len(coordinates)
    fits = length == 1 or 2 * abs(coordinates).max() < 1 << _bits_per_coordinate(length)
    return coordinates if fits else None


def _has_padding(cells: Cells) -> bool:
    """Whether some cell of whole numbers begins with a 0 and a further digit."""
    if not pa.types.is_string(cells.type):
        return False
    _, offsets, data = cells.buffers()
    ends = np.frombuffer(offsets, np.int32)[cells.offset : cells.offset + len(cells) + 1]
    text, starts = np.frombuffer(data, np.uint8), ends[:-1]
    starts = starts[(text.take(starts) == ord("0")) & (np.diff(ends) > 1)]
    return bool((text[starts + 1] >= ord("0")).any())


def _factorize_rows(columns: Sequence[Cells]) -> tuple[np.ndarray, list]:
    """As `factorize`. With several columns, each value is the tuple of a row's cells."""
    if len(columns) == 1:
        return factorize(columns[0])
    parts = [factorize(cells) for cells in columns]
    codes = np.zeros(len(columns[0]), np.int64)
    for column_codes, values in parts:
        codes = pd.factorize(codes * len(values) + column_codes)[0]
    firsts = np.unique(codes, return_index=True)[1]
    picked = [[values[code] for code in own[firsts].tolist()] for own, values in parts]
    return codes, list(zip(*picked, strict=True))


def _all_bytes(cells: Cells) -> bytes:
    """The text of all the cells, end to end, so that one search covers them."""
    _, offsets, data = cells.buffers()
    first, last = np.frombuffer(offsets, np.int32)[[cells.offset, cells.offset + len(cells)]]
    return data[first:last].to_pybytes() if data else b""


def _without_spaces(cells: Cells, text: bytes) -> Cells:
    return pc.ascii_trim_whitespace(cells) if b" " in text else cells


def _try_cast(cells: Cells, kind: pa.DataType) -> np.ndarray | None:
    try:
        cells[:_TRIAL_CELLS].cast(kind)
        return cells.cast(kind).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _find_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that is unambiguous: "1,5" and "1.250.000" are, "1,250" is not."""
    for cell in cells:
        if marks := re.findall(r"[.,]", cell):
            if not _THOUSANDS[marks[0]].fullmatch(cell.strip()):
                return marks[-1]
            if len(marks) > 1:
                return _OTHER_MARK[marks[0]]
    return None
