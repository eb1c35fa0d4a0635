"""Numbers and users' text as people should see them."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

_EXACT = 1e-7


def printable(label: Any) -> str:
    """Return `label` as text with control characters spelled out, safe for a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(label))


def round_to_width(value: float, half_width: float) -> str:
    """Format `value` with the digits that an interval of this half-width supports."""
    if math.isnan(value):
        return "-"
    if not (math.isfinite(value) and 0 < half_width < math.inf):
        return f"{value:.4g}"
    if half_width < _EXACT * abs(value):  # further digits are only rounding
        return f"{value:.9g}"
    place = math.floor(math.log10(half_width)) - 1
    if -8 <= place <= 8:
        # However wide the bounds, the value itself keeps three digits, down to hundredths.
        own = min(2 - math.floor(math.log10(abs(value))), 2) if value else 0
        decimals = max(0, -place, own)
        return f"{round(value, decimals) + 0.0:.{decimals}f}"
    size = math.floor(math.log10(abs(value))) if value else place
    return f"{value:.{min(max(size - place + 1, 3), 17)}g}"


def percent(level: float) -> str:
    """Format a confidence level, such as 95%."""
    return f"{100 * level:.10g}%"


def format_rows(columns: Mapping[str, Any], rows: Iterable[int]) -> list[list[str]]:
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
