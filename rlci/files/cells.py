"""Turning a column's cells into numbers, flags and labels, or saying which cell is wrong."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from rlci.files.tables import LogError

_TRUE = {"true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai", "verdadero", "ja", "oui"}
_FALSE = {"false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux", "falso", "nein", "non"}
_NO_LABEL = {"nan", "na", "<na>", "n/a", "#n/a", "null"}
_MISSING = _NO_LABEL | {"-nan", "none", "-"}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark} '\u2019]\d{{3}})+") for mark in ".,"}
_WHOLE = re.compile(r"[-+]?\d{1,18}(?:[.,]0{1,2}|\.0+)?")
_TUPLE = re.compile(r"[(\[]\s*(.*?),?\s*[)\]]")
_WRAPPED = re.compile(r"(?:np\.\w+|tensor)\((.*?)\)")


def refuse(row: int, column: str, cell: Any, problem: str) -> LogError:
    """The error for one cell."""
    return LogError(f"row {row}, column {column!r}: {str(cell)[:40]!r} {problem}")


def _tidy(cell: Any) -> str:
    """A cell without outer space, in one Unicode form, and out of a NumPy scalar's repr."""
    text = unicodedata.normalize("NFC", str(cell)).strip().strip("\u200b\ufeff")
    return _WRAPPED.sub(r"\1", text)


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

    def read(self, rows: Sequence[int], cells: Any) -> np.ndarray:
        """The numbers in `cells`."""
        if isinstance(cells, np.ndarray):
            values = cells.astype(float)
            for index in np.flatnonzero(~np.isfinite(values)).tolist():
                self._parse(rows[index], str(values[index]))
            return values
        if self._mark is None:
            self._mark = self._find_mark(cells)
        if self._mark == "." or (self._mark is None and self._commas_separate):
            try:
                values = np.array([float(cell or "nan") for cell in cells])
                if np.isfinite(values).sum() + cells.count("") == len(cells):
                    return values
            except ValueError:
                pass  # the slow way names the cell
        known: dict[str, float] = {}
        for row, cell in zip(rows, cells, strict=True):
            if cell not in known:
                known[cell] = self._parse(row, cell)
        return np.array([known[cell] for cell in cells])

    def _find_mark(self, cells: Sequence[str]) -> str | None:
        for cell in cells:
            if marks := re.findall(r"[.,]", cell):
                grouped = _GROUPED[marks[0]].fullmatch(cell.strip())
                if not grouped:
                    return marks[-1]
                if len(marks) > 1:
                    return _OTHER_MARK[marks[0]]
        return None

    def _parse(self, row: int, cell: str) -> float:
        text = unicodedata.normalize("NFKC", _tidy(cell)).replace("\N{MINUS SIGN}", "-")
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
            if "_" in text or _OTHER_MARK[mark] in whole + fraction:
                raise ValueError
            value = float(whole + "." * bool(found) + fraction)
        except ValueError:
            raise refuse(
                row, self.name, cell,
                f"is no number with the decimal mark {mark!r}; correct it or set --decimal",
            ) from None  # fmt: skip
        if not np.isfinite(value):
            raise refuse(row, self.name, cell, "is not finite; the run may have diverged")
        return value


def read_flags(name: str, rows: Sequence[int], cells: Any) -> np.ndarray:
    """True or false for each cell."""
    cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
    known = {}
    for cell in dict.fromkeys(cells):
        text = re.sub(r"(?<=^[01])[.,]0+(e\+0+)?$", "", _tidy(cell).casefold())
        if text not in _TRUE | _FALSE:
            problem = "is neither true nor false; use TRUE/FALSE, yes/no or 1/0"
            raise refuse(rows[cells.index(cell)], name, cell, problem)
        known[cell] = text in _TRUE
    return np.fromiter(map(known.__getitem__, cells), bool, len(cells))


class Labels:
    """Numbers the states or the actions of a log as they appear.

    Whole numbers and tuples of them are read as such, so that 3 and 3.0 are one label. Text that
    differs only in case, width or a final stop is refused unless `case` is "ignore" or "keep".
    """

    def __init__(self, role: str, limit: int, case: str | None) -> None:
        self.labels: list[Any] = []
        self._role, self._limit, self._case = role, limit, case
        self._by_cell: dict[Any, int] = {}
        self._by_key: dict[Any, int] = {}

    def read(self, name: str, rows: Sequence[int], cells: Any) -> np.ndarray:
        """The number of each cell's label, and -1 for a cell that is empty or says NA."""
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        if len(self._by_cell) > 2 * self._limit:
            self._by_cell.clear()
        for cell in dict.fromkeys(cells):
            if cell not in self._by_cell:
                try:
                    self._by_cell[cell] = self._number(parse_label(cell))
                except ValueError as error:
                    raise refuse(rows[cells.index(cell)], name, cell, str(error)) from None
        return np.fromiter(map(self._by_cell.__getitem__, cells), np.int64, len(cells))

    def _number(self, label: Any) -> int:
        if label == "" or (self._case != "keep" and str(label).casefold() in _NO_LABEL):
            return -1
        key = label
        if isinstance(label, str) and self._case != "keep":
            key = unicodedata.normalize("NFKC", label).casefold().removesuffix(".") or label
        number = self._by_key.setdefault(key, len(self.labels))
        if number == self._limit:
            raise ValueError(f"makes over {self._limit:,} {self._role}s; group continuous values")
        if number == len(self.labels):
            self.labels.append(label)
        elif self._case is None and self.labels[number] != label:
            raise ValueError(
                f"differs from {self.labels[number]!r} only in case, width or a full stop; "
                "set --label-case to ignore or keep"
            )
        return number


def parse_label(cell: Any) -> Any:
    """A whole number, a tuple of them, or else the cell's text."""
    text = "" if cell != cell else _tidy(cell).replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"-?\d\.\d+e\+\d\d", text) and float(text).is_integer():  # NumPy's savetxt
        return int(float(text))
    if _WHOLE.fullmatch(text):
        return int(re.split(r"[.,]", text)[0])
    if match := _TUPLE.fullmatch(text):
        items = re.split(r"[,;\s]+", match[1].replace("True", "1").replace("False", "0"))
        if all(map(_WHOLE.fullmatch, items)):
            return tuple(map(parse_label, items))
    return text
