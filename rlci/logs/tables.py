"""The common form of every log: named columns, read in blocks of rows. Also the errors."""

import difflib
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from rlci.core.layout import Layout
from rlci.logs.spelling import Label

#: Every block but the last has at least this many rows, because conventions such as the decimal
#: mark and the order of the rows are inferred from the first block.
MIN_BLOCK_ROWS = 20_000
#: The rows that are read at once from a format that allows a choice.
BLOCK_ROWS = 100_000
_MAX_LISTED_NAMES = 20
_MAX_LISTED_LOGS = 5

#: Says whether a row of names is the header that the caller is looking for.
HeaderTest = Callable[[Sequence[str]], bool]
#: Some cells of one column: text, numbers, booleans, or lists of equal length. Null is empty.
Cells: TypeAlias = pa.Array
#: A function that is called with the share of the input that has been read, from 0 to 1.
ReportProgress = Callable[[float], None]


class LogError(ValueError):
    """A log is malformed, or cannot be read without guessing.

    The message names the row and the column, and the keyword that would settle the matter.
    """


class NotALog(LogError):
    """A file is of another kind, or lacks the columns that were asked for.

    Such a file is skipped if it was only found in a folder, and is an error if it was named.

    Attributes:
        is_misspelt: Whether the file has a column with nearly the name that was asked for.
    """

    def __init__(self, message: str, is_misspelt: bool = False) -> None:
        super().__init__(message)
        self.is_misspelt = is_misspelt


class EmptyLog(NotALog):
    """A log has no rows yet. It is skipped whenever there are other logs."""


class LogWarning(UserWarning):
    """A log was read under an assumption that you should check."""


class CellBlock(NamedTuple):
    """Consecutive rows of a table.

    Attributes:
        rows: The number by which an error message refers to each row, such as its line number.
        columns: The cells of each column that was asked for.
    """

    rows: np.ndarray
    columns: list[Cells]


class Table(ABC):
    """A log that is read once, from its first row to its last.

    Attributes:
        names: The names of the columns. The levels of a nested column are joined by "/".
        unreadable: For each column that exists but cannot be read, the reason, as in "holds
            pickled objects". These columns are not among `names`.
        notes: What was skipped or assumed. The list is complete once all blocks have been read.
        warnings: The assumptions that the user should check.
        progress: The share of the log that has been read.
        commas_separate: Whether an unquoted comma ends a cell, which rules out a decimal comma.
        unit: What one row is, in the plural, if the format says so.
        n_envs: The number of environments whose steps alternate from row to row.
        starts_mid_run: Whether the first rows are known not to be the start of the run, as in a
            replay buffer that has wrapped around.
        layout: The state and action spaces, if the log declares finite ones.
        mask_actions: The action that each entry of a mask is for, if entry n is not for action n.
        has_whole_episodes: Whether the format itself stores the rows as whole episodes.
        keywords: Which of "encoding", "delimiter" and "sheet" have an effect on this format.
        main_column: The only column of values, in a table whose other columns just label them.
        lost_last_row: Whether the last row could not be parsed, and was dropped.
        rows_are_steps: Whether the rows are numbered by the step of training that logged them.
    """

    commas_separate = True
    unit: str | None = None
    n_envs = 1
    starts_mid_run = False
    layout: Layout | None = None
    mask_actions: Sequence[Label] | None = None
    has_whole_episodes = False
    keywords: tuple[str, ...] = ()
    main_column: str | None = None
    lost_last_row = False
    rows_are_steps = False

    def __init__(self) -> None:
        self.names: list[str] = []
        self.unreadable: dict[str, str] = {}
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.progress = 0.0

    @property
    def is_monitor_file(self) -> bool:
        """Whether the columns are the return, length and time that SB3's `Monitor` logs."""
        return self.names[:3] == ["r", "l", "t"]

    def drop_last_row(self, row: int, note: str = "") -> None:
        """Record that the last row cannot be parsed, as when it is still being written."""
        self.lost_last_row = True
        self.notes.append(note or f"The last row ({row:,}) is cut short, so it was dropped.")

    @abstractmethod
    def _read(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`, in blocks of whatever length suits the format."""

    def blocks(self, columns: Sequence[int]) -> Iterator[CellBlock]:
        """Yield the cells of `columns`, given by their positions in `names`."""
        pending: list[CellBlock] = []
        rows = 0
        for block in self._read(columns):
            if len(block.rows):
                pending.append(block)
                rows += len(block.rows)
            if rows >= MIN_BLOCK_ROWS:
                yield concatenate(pending)
                pending, rows = [], 0
        if pending:
            yield concatenate(pending)

    def discover_columns(self, is_enough: HeaderTest) -> None:  # noqa: B027
        """Search later rows for more `names`, until `is_enough` accepts them.

        Only formats without a header need this, because their columns can first appear anywhere.
        """

    def share_rows(self, first: int, second: int) -> bool:
        """Whether two columns describe the same rows, so that they can be read together."""
        return True

    def column(self, name: str, keyword: str) -> int:
        """The position of the one column called `name`, which the user gave as `keyword`.

        The keyword is spelled as in a message, such as "reward=".
        """
        if unreadable := matching_columns(keys := list(self.unreadable), name):
            raise LogError(f"column {name!r} {self.unreadable[keys[unreadable[0]]]}")
        self.discover_columns(lambda names: bool(matching_columns(names, name)))
        found = matching_columns(self.names, name)
        if len(found) > 1:
            raise LogError(f"{len(found)} columns are called {name!r}; rename all but one")
        if found:
            return found[0]
        if not self.names:
            raise EmptyLog("the log holds no values yet")
        if similar := " or ".join(map(repr, _similar_names(self.names, name))):
            raise NotALog(
                f"there is no column {name!r}; did you mean {keyword}{similar}?", is_misspelt=True
            )
        raise NotALog(f"there is no column {name!r}; set {keyword} to one of {self.list_names()}")

    def list_names(self) -> str:
        """The names of the columns, for an error message."""
        shown = ", ".join(f"{name[:80]!r}" for name in self.names[:_MAX_LISTED_NAMES])
        more = len(self.names) - _MAX_LISTED_NAMES
        return shown + (f" and {more:,} more (give part of a name to find it)" if more > 0 else "")


def list_some(names: Iterable[str]) -> str:
    """The first few distinct `names`, and how many more there are."""
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - _MAX_LISTED_LOGS
    return ", ".join(distinct[:_MAX_LISTED_LOGS]) + (f" and {more:,} more" if more > 0 else "")


@lru_cache(maxsize=4_096)
def plain_name(name: str) -> str:
    """`name` in lower case, without spaces and punctuation.

    A prime is kept, because a column called s' is the next state and not the state.
    """
    return re.sub(r"[^\w']|_", "", name.casefold().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'"))


def matching_columns(names: Sequence[str], wanted: str) -> list[int]:
    """The positions of the names that equal `wanted`, or else that share its `plain_name`."""
    exact = [position for position, name in enumerate(names) if name.strip() == wanted]
    plain = plain_name(wanted)
    return exact or [
        position for position, name in enumerate(names) if plain_name(name) == plain != ""
    ]


def _similar_names(names: Sequence[str], wanted: str) -> list[str]:
    """A few names that end in `wanted`, or else contain it, or else differ from it by a typo."""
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
    """Cells of any type, converted to text."""
    if pa.types.is_string(cells.type):
        return cells
    return pa.array(["" if cell is None else str(cell) for cell in cells.to_pylist()], pa.string())


def import_extra(module: str, extra: str, what: str) -> ModuleType:
    """Import the optional `module` that reads `what`, or say which `extra` installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"reading {what} needs rlci's {extra} extra ({error}); "
            f"pip install '.[{extra}]' in its checkout"
        ) from None


def concatenate(blocks: list[CellBlock]) -> CellBlock:
    """One block with the rows of all. A column whose type differs between them becomes text."""
    if len(blocks) == 1:
        return blocks[0]
    columns = [
        pa.concat_arrays(parts if len({p.type for p in parts}) == 1 else list(map(as_text, parts)))
        for parts in zip(*(block.columns for block in blocks), strict=True)
    ]
    return CellBlock(np.concatenate([block.rows for block in blocks]), columns)
