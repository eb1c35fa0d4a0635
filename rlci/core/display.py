"""Numbers and users' text as people should see them."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

#: A difference below this fraction of a value's size is taken for floating-point error.
RELATIVE_ROUNDING = 1e-6
#: A value with a larger half-width than this is never called exact, however large the value is.
_MAX_EXACT_HALF_WIDTH = 1e-3


def printable(label: object) -> str:
    """Return `label` as text with control characters spelled out, safe for a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))


def is_exact(value: ArrayLike, half_width: ArrayLike) -> np.ndarray:
    """Whether each `half_width` is no more than the floating-point error of its `value`."""
    return half_width <= np.minimum(RELATIVE_ROUNDING * np.abs(value), _MAX_EXACT_HALF_WIDTH)


def round_to_width(value: float, half_width: float) -> str:
    """Format `value` with the digits that an interval of this half-width supports.

    Where the width says nothing, being zero or infinite, the value gets four significant digits
    or all its digits before the point.
    """
    if math.isnan(value):
        return "-"
    if not (math.isfinite(value) and 0 < half_width < math.inf) or is_exact(value, half_width):
        return f"{value:.0f}" if 1e3 <= abs(value) < 1e15 else f"{value + 0.0:.4g}"
    place = math.floor(math.log10(half_width)) - 1
    size = math.floor(math.log10(abs(value))) if value else place
    if -8 <= place <= 8 and size < 15:
        # Even beside a very wide interval, the value keeps three significant digits, as far as two
        # decimals can show them.
        fewest_decimals = min(2 - size, 2) if value else 0
        decimals = max(0, -place, fewest_decimals)
        return f"{round(value, decimals) + 0.0:.{decimals}f}"
    return f"{value:.{min(max(size - place + 1, 3), 15)}g}"


def percent(level: float) -> str:
    """Format a confidence level, such as 95%."""
    return f"{100 * level:.10g}%"


def format_rows(columns: Mapping[str, np.ndarray], rows: Iterable[int]) -> list[list[str]]:
    """A header and `rows` of result columns as text, with numbers rounded to their interval."""
    names = [name for name in columns if name != "half_width"]

    def cell(name: str, row: int) -> str:
        value = columns[name][row]
        if name in ("estimate", "low", "high", "learner", "truth"):
            return round_to_width(value, columns["half_width"][row])
        if name == "legal":
            return "" if value else "no"
        if name == "outside":
            return "yes" if value else ""
        if name == "covered":
            return "yes" if value else "NO"
        return printable(value)

    return [names, *([cell(name, row) for name in names] for row in rows)]
