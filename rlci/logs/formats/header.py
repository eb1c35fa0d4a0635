"""Finding a text file's header row and delimiter."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from rlci.logs.tables import HeaderTest

DELIMITERS = (",", ";", "\t", "|", " ")
NUMBER = re.compile(r"[-+]?\d*[.]?\d+([eE][-+]?\d+)?")
_NO_DELIMITER = "\x1f"


class Header(NamedTuple):
    """Where the rows start, counted from 0, what separates their cells, and the columns' names."""

    first_row: int
    delimiter: str
    names: list[str]
    is_present: bool = True


def read_cells(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Any:
    """A CSV reader over `lines`."""
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def filled(cells: Sequence[str]) -> list[str]:
    """The cells without outer spaces, up to the last that is not empty."""
    kept = [cell.strip() for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept


def find_header(
    lines: list[str], delimiters: Sequence[str], is_header: HeaderTest
) -> Header | None:
    """The line and delimiter that best make a header, or None if every line is blank."""
    candidates = []
    for rank, delimiter in enumerate(delimiters):
        rows = [(number, _names(line, delimiter)) for number, line in enumerate(lines)]
        widths = Counter(len(cells) for _, cells in rows if cells)
        for number, cells in (row for row in rows if row[1]):
            # A title may name a column too, but it is not as wide as the rows below it. Spaces
            # separate a title's words as well, so there the widths must be equal.
            usual = widths.most_common(1)[0][0]
            fits = len(cells) == usual if delimiter == " " else len(cells) >= usual
            has_words = any(re.search(r"[^\W\d]", c) and not NUMBER.fullmatch(c) for c in cells)
            width = 1 if delimiter == " " else len(cells)
            score = (is_header(cells), has_words, width > 1 and fits, fits, -number, width, -rank)
            candidates.append((score, number, delimiter, cells))
    if not candidates:
        return None
    (_, has_words, *_), number, delimiter, names = max(candidates)
    if not has_words and len(names) == 1 and NUMBER.fullmatch(names[0]):
        return Header(number, _NO_DELIMITER, ["value"], is_present=False)
    # With one column nothing separates cells, so a comma in it is part of a number.
    alone = len(names) == 1 and not lines[number].rstrip("\r\n").endswith(delimiter)
    return Header(number + 1, _NO_DELIMITER if alone else delimiter, names)


def _names(line: str, delimiter: str) -> list[str]:
    try:
        # NumPy's savetxt writes its header as a comment.
        return filled(next(read_cells([line.removeprefix("# ")], delimiter), []))
    except csv.Error:
        return []
