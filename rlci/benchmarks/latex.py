"""Intervals as a LaTeX table that needs no package."""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from string import Template

import numpy as np

from rlci.core.display import printable
from rlci.core.results import OK, SPARSE, UNVERIFIED, UNVISITED, Interval

#: A table is split so that each part fits a page of the standard article class.
_MAX_ROWS, _MAX_COLUMNS = 40, 5
_REASONS = {SPARSE: "too few data", UNVERIFIED: "a doubt about the data"}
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
_TABLE = Template(r"""\begin{table}[tp]
% booktabs' rules are used, and graphicx shrinks a table that is too wide, if they are loaded.
\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}
\providecommand{\bottomrule}{\hline}
\caption{$caption}
\smallskip\small\setlength{\tabcolsep}{4pt}
\sbox0{\begin{tabular}{$alignment}
\toprule
$head \\
\midrule
$body \\
\bottomrule
\end{tabular}}
\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi
\makebox[\linewidth]{\usebox0}
\end{table}
""")


def latex_table(
    cells: Interval, header: Sequence[str], rows: Sequence[str], caption: str, by_row: bool
) -> str:
    """`table` environments for intervals of shape (rows, columns).

    Args:
        header: The titles of the rows' names, and of each column.
        by_row: Whether each row has a scale of its own, and so its own number of decimals.
    """
    caption = escaped(caption)
    if flagged := set(np.ravel(cells.status).tolist()) - {OK, UNVISITED}:
        reason = " or ".join(text for status, text in _REASONS.items() if status in flagged)
        caption += rf" $^\dagger$\,Not reliable, because of {reason}."
    texts = np.array([[*_texts(row, row if by_row else cells)] for row in cells])
    tables: list[str] = []
    for across in _split(len(header) - 1, _MAX_COLUMNS):
        for down in _split(len(rows), _MAX_ROWS):
            body = (" & ".join([escaped(rows[row]), *texts[row, across]]) for row in down)
            table = _TABLE.substitute(
                caption="Continued. " * bool(tables) + caption,
                alignment="l" + "c" * len(across),
                head=" & ".join(escaped(header[column]) for column in (0, *(across + 1))),
                body=" \\\\\n".join(body),
            )
            tables.append(table)
    return "\n".join(tables)


def escaped(text: str) -> str:
    """`text` in a form that pdfLaTeX prints as it stands."""
    letters = map(_letter, unicodedata.normalize("NFC", printable(text)))
    return re.sub("-(?=-)", "-{}", "".join(letters))  # Two hyphens would become a dash.


def _letter(letter: str) -> str:
    if letter in _ESCAPED or letter.isascii() or letter in _LETTERS:
        return _ESCAPED.get(letter, letter)
    base, *accents = list(unicodedata.normalize("NFD", letter))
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


def _split(count: int, most: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), math.ceil(count / most))


def _texts(row: Interval, alike: Interval) -> Iterator[str]:
    """The cells of `row`, with the decimals that a typical interval among `alike` supports."""
    widths = alike.half_width[(alike.half_width > 0) & np.isfinite(alike.half_width)]
    # However wide the intervals are, the largest estimate keeps two significant digits or more.
    size = np.abs(np.nan_to_num(alike.estimate)).max() or 1.0
    typical = min(np.median(widths) if len(widths) else math.inf, size / 20)
    decimals = max(-math.floor(math.log10(typical / 2)), 0)
    for entry in row:
        estimate, low, high = (
            f"{round(value, decimals) + 0.0:.{decimals}f}"
            for value in (entry.estimate, entry.low, entry.high)
        )
        mark = "" if entry.status == OK else r"^\dagger"
        bounds = rf" {{\scriptsize$[{low}, {high}]$}}" if math.isfinite(entry.half_width) else ""
        yield "--" if entry.status == UNVISITED else f"${estimate}{mark}${bounds}"
