"""Intervals as a LaTeX table that needs no package."""

import math
import re
import unicodedata
import warnings
from collections.abc import Sequence

import numpy as np

from rlci.core.display import percent, printable, round_to_width
from rlci.core.results import OK, UNVISITED, Interval

#: A table is split so that each part fits a page of the standard article class.
_MAX_ROWS, _MAX_COLUMNS = 40, 4
_ESCAPED = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # At a row's start, they would modify the break.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": "{}`",
    "\N{MICRO SIGN}": r"$\mu$",
    "\N{MINUS SIGN}": "$-$",
}
#: LaTeX's default font encoding has these letters, and these accents on any ASCII letter.
_LETTERS = "ßæÆœŒøØłŁ\N{EN DASH}\N{EM DASH}\N{MULTIPLICATION SIGN}±°"
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))
_GREEK = re.compile(
    "GREEK SMALL LETTER (?!FINAL|OMICRON)([A-Z]+)$"
    "|GREEK CAPITAL LETTER (GAMMA|DELTA|THETA|LAMDA|XI|PI|SIGMA|PHI|PSI|OMEGA)$"
)


def latex_table(
    cells: Interval,
    corner: str,
    rows: Sequence[str],
    columns: Sequence[str],
    caption: str,
    simultaneous: bool,
) -> str:
    """`table` environments for intervals of shape (rows, columns)."""
    kind = "simultaneous " * simultaneous + percent(cells.level)
    caption += f" Brackets give {kind} confidence intervals."
    flagged = sorted(set(np.ravel(cells.status).tolist()) - {OK, UNVISITED})
    caption = escaped(caption)
    if flagged:
        reason = "too few data" if flagged == ["sparse"] else "a doubt about the data"
        caption += rf" $^\dagger$\,Not reliable, because of {reason}."
    tables = []
    for left in range(0, len(columns), _MAX_COLUMNS):
        for top in range(0, len(rows), _MAX_ROWS):
            down, across = slice(top, top + _MAX_ROWS), slice(left, left + _MAX_COLUMNS)
            head = " & ".join(map(escaped, [corner, *columns[across]]))
            body = [
                " & ".join([escaped(name), *map(_cell, entries)]) + r" \\"
                for name, entries in zip(rows[down], cells[down, across], strict=True)
            ]
            lines = [
                r"\begin{table}[tp]",
                r"% The rules are those of booktabs if it is loaded, and plain lines otherwise.",
                *(
                    rf"\providecommand{{\{rule}rule}}{{\hline}}"
                    for rule in ("top", "mid", "bottom")
                ),
                r"\centering\small\setlength{\tabcolsep}{4pt}",
                rf"\caption{{{'Continued. ' * bool(tables)}{caption}}}",
                r"\smallskip",
                rf"\begin{{tabular}}{{l{'r' * len(columns[across])}}}",
                r"\toprule",
                head + r" \\",
                r"\midrule",
                *body,
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{table}",
            ]
            tables.append("\n".join(lines) + "\n")
    return "\n".join(tables)


def escaped(text: str) -> str:
    """`text` in a form that pdfLaTeX prints as it stands."""
    letters = map(_letter, unicodedata.normalize("NFC", printable(text)))
    return re.sub("-(?=-)", "-{}", "".join(letters))  # Two hyphens would become a dash.


def _letter(letter: str) -> str:
    if letter in _ESCAPED or letter.isascii() or letter in _LETTERS:
        return _ESCAPED.get(letter, letter)
    base, *accents = unicodedata.normalize("NFD", letter)
    if base.isalpha() and base.isascii() and len(accents) == 1 and accents[0] in _ACCENTS:
        return rf"\{_ACCENTS[accents[0]]}{{{base}}}"
    if (greek := _GREEK.match(unicodedata.name(letter, ""))) and letter <= "\u03c9":
        name = greek[1].lower() if greek[1] else greek[2].capitalize()
        return "$\\" + name.replace("amda", "ambda") + "$"
    warnings.warn(
        "pdfLaTeX lacks some letters of the names, so the table spells them as codes; rename them",
        stacklevel=1,
    )
    return f"(U+{ord(letter):04X})"


def _cell(entry: Interval) -> str:
    if entry.status == UNVISITED:
        return "--"
    estimate, low, high = (
        _number(value, entry.half_width) for value in (entry.estimate, entry.low, entry.high)
    )
    mark = "" if entry.status == OK else r"^\dagger"
    bounds = rf" {{\scriptsize$[{low}, {high}]$}}" if math.isfinite(entry.half_width) else ""
    return f"${{{estimate}}}{mark}${bounds}" if mark else f"${estimate}${bounds}"


def _number(value: float, half_width: float) -> str:
    mantissa, _, exponent = round_to_width(value, half_width).partition("e")
    return rf"{mantissa}\cdot10^{{{int(exponent)}}}" if exponent else mantissa
