"""What every kind of log looks like to the code that reads it: named columns, in blocks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

BLOCK_ROWS = 20_000

#: Says whether a row of names is the header that the caller is looking for.
HeaderTest = Callable[[Sequence[str]], bool]


class LogError(ValueError):
    """A log cannot be read without guessing."""


class LogWarning(UserWarning):
    """A log was read, with an assumption that its owner should check."""


class Block(NamedTuple):
    """Some rows: their numbers as people count them, and the cells of the wanted columns.

    A column is a sequence of text, or a NumPy array of numbers.
    """

    rows: Sequence[int]
    columns: list[Any]


class Table(ABC):
    """A log that is read once, in order.

    Attributes:
        names: The columns' names.
        notes: What was skipped or assumed; complete once the blocks have been read.
        commas_separate: Whether an unquoted comma ends a cell, which rules out a decimal comma.
    """

    names: list[str]
    notes: list[str]
    commas_separate = True

    @abstractmethod
    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """The cells of `columns`, by their positions in `names`."""

    def column(self, name: str, flag: str) -> int:
        """The position of the one column called `name`, in any case or spacing."""
        found = matching_columns(self.names, name)
        if len(found) > 1:
            raise LogError(f"{len(found)} columns are called {name!r}; rename all but one")
        if not found:
            raise LogError(f"there is no column {name!r}; set {flag} to one of {self.listing()}")
        return found[0]

    def listing(self) -> str:
        """The columns' names, for an error message."""
        shown = ", ".join(f"{name[:40]!r}" for name in self.names[:20])
        return shown + (", ..." if len(self.names) > 20 else "")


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
