"""What every kind of log looks like to the code that reads it: named columns, in blocks."""

import difflib
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from rlci.core.layout import Layout

#: What is inferred from the data, such as a decimal mark or the rows' order, rests on this many.
MIN_BLOCK_ROWS = 20_000
BLOCK_ROWS = 100_000
_LISTED = 20

#: Says whether a row of names is the header that the caller is looking for.
HeaderTest = Callable[[Sequence[str]], bool]
#: Some cells of one column: text, numbers or booleans, or lists of one length. Null is empty.
Cells: TypeAlias = pa.Array


class LogError(ValueError):
    """A log cannot be read without guessing."""


class NotALog(LogError):
    """A file is of another kind, or lacks the columns that were asked for."""


class LogWarning(UserWarning):
    """A log was read, with an assumption that its owner should check."""


class Block(NamedTuple):
    """Some rows: their numbers as people count them, and the cells of the wanted columns."""

    rows: np.ndarray
    columns: list[Cells]


class Table(ABC):
    """A log that is read in order.

    Attributes:
        names: The columns' names. The levels of a nested one are joined by "/".
        notes: What was skipped or assumed; complete once the blocks have been read.
        warnings: What its owner should check.
        done: The share that has been read.
        commas_separate: Whether an unquoted comma ends a cell, which rules out a decimal comma.
        unit: What its rows are, if the format says so.
        streams: The number of environments that take turns, row by row.
        is_excerpt: Whether it is known to begin in the middle of a run.
        layout: The spaces that it declares.
    """

    commas_separate = True
    unit: str | None = None
    streams = 1
    is_excerpt = False
    layout: Layout | None = None

    def __init__(self) -> None:
        self.names: list[str] = []
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.done = 0.0

    @abstractmethod
    def _read(self, columns: Sequence[int]) -> Iterator[Block]:
        """Blocks of any length."""

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, by their positions in `names`."""
        waiting: list[Block] = []
        rows = 0
        for block in self._read(columns):
            if len(block.rows):
                waiting.append(block)
                rows += len(block.rows)
            if rows >= MIN_BLOCK_ROWS:
                yield _joined(waiting)
                waiting, rows = [], 0
        if waiting:
            yield _joined(waiting)

    def look_further(self, is_enough: HeaderTest) -> None:  # noqa: B027
        """Add `names` until there are enough, in a format whose columns may first appear late."""

    def column(self, name: str, flag: str) -> int:
        """The position of the one column called `name`, in any case or spacing."""
        self.look_further(lambda names: bool(matching_columns(names, name)))
        found = matching_columns(self.names, name)
        if len(found) > 1:
            raise LogError(f"{len(found)} columns are called {name!r}; rename all but one")
        if found:
            return found[0]
        if similar := " or ".join(map(repr, similar_names(self.names, name))):
            raise NotALog(f"there is no column {name!r}; did you mean {flag} {similar}?")
        raise NotALog(f"there is no column {name!r}; set {flag} to one of {self.listing()}")

    def listing(self) -> str:
        """The columns' names, for an error message."""
        shown = ", ".join(f"{name[:80]!r}" for name in self.names[:_LISTED])
        more = len(self.names) - _LISTED
        return shown + (f" and {more:,} more (give part of a name to find it)" if more > 0 else "")


def flag_of(keyword: str) -> str:
    """The flag of `rlci analyze` that stands for a keyword."""
    return "--" + keyword.replace("_", "-")


@lru_cache(maxsize=4_096)
def plain_name(name: str) -> str:
    """`name` without case, spaces and punctuation, but with a prime: "S'" is not "s"."""
    return re.sub(r"[^\w']|_", "", name.casefold().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'"))


def matching_columns(names: Sequence[str], wanted: str) -> list[int]:
    """The positions of the names that equal `wanted`, or failing that resemble it."""
    exact = [position for position, name in enumerate(names) if name.strip() == wanted]
    plain = plain_name(wanted)
    return exact or [
        position for position, name in enumerate(names) if plain_name(name) == plain != ""
    ]


def similar_names(names: Sequence[str], wanted: str) -> list[str]:
    """A few names that end in `wanted`, or else hold it, or else are a slip of the pen away."""
    plain = plain_name(wanted)
    ends = {name: plain_name(name.rpartition("/")[2]) for name in names}
    close = difflib.get_close_matches(plain, {*ends.values(), *map(plain_name, names)}, cutoff=0.8)
    found = (
        [name for name in names if ends[name] == plain]
        or [name for name in names if len(plain) > 2 and plain in plain_name(name)]
        or [name for name in names if ends[name] in close or plain_name(name) in close]
    )
    return found[:8]


def as_text(cells: Cells) -> Cells:
    """Any cells as text."""
    if pa.types.is_string(cells.type):
        return cells
    return pa.array(["" if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())


def import_extra(module: str, extra: str, what: str) -> ModuleType:
    """The `module` that reads `what`, or an error that names the `extra` which brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading {what} needs rlci's {extra} extra ({error}); "
            f"pip install '.[{extra}]' in its checkout"
        ) from None


def _joined(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    columns = [
        pa.concat_arrays(parts if len({p.type for p in parts}) == 1 else list(map(as_text, parts)))
        for parts in zip(*(block.columns for block in blocks), strict=True)
    ]
    return Block(np.concatenate([block.rows for block in blocks]), columns)
