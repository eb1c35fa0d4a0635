"""Checking users' arrays and data frames, and finding columns that carry no information."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.stateful import Stateful


def column_names(data: ArrayLike) -> tuple[str, ...] | None:
    """The column names of a data frame, or None for an array."""
    return tuple(map(str, data.columns)) if hasattr(data, "columns") else None


def as_rows(name: str, data: Any, dimensions: int | None = 2) -> np.ndarray:
    """`data` as an array of finite floats, with one row per observation.

    Args:
        name: What to call it in an error.
        data: An array, a list, or a pandas object.
        dimensions: 2 for a matrix, which a vector becomes as one column; 1 for a vector; or None.
    """
    names = column_names(data)
    if np.ma.is_masked(data):
        data = data.astype(float).filled(np.nan)
    try:
        rows = np.ascontiguousarray(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold only numbers ({error}); encode text columns, for example with "
            "pandas.get_dummies, and drop rows with missing values"
        ) from None
    if dimensions == 2 and rows.ndim == 1:
        rows = rows[:, None]
    if dimensions == 1 and rows.shape[1:] == (1,):
        rows = rows[:, 0].copy()
    if dimensions not in (None, rows.ndim) or 0 in rows.shape[1:]:
        wanted = "(rows,)" if dimensions == 1 else "(rows, columns)"
        raise ValueError(f"{name} must have shape {wanted}, got {rows.shape}")
    # A sum of squares is the quickest test of every number, but it can also overflow.
    if not np.isfinite(np.vdot(rows, rows)) and not (finite := np.isfinite(rows)).all():
        row, *rest = place = np.argwhere(~finite)[0].tolist()
        column = f", column {names[rest[0]] if names else rest[0]!r}" if rest else ""
        raise ValueError(
            f"{name} has {rows[tuple(place)]} in row {row}{column}; drop or fill such rows "
            "(nothing was added)"
        )
    return rows


def match_columns(data: ArrayLike, names: tuple[str, ...] | None, width: int | None) -> np.ndarray:
    """`data` as rows with the columns seen before. A data frame's are put back in that order."""
    rows, given = as_rows("X", data), column_names(data)
    if names is not None and given is not None and given != names:
        if sorted(given) != sorted(names) or len(set(names)) < len(names):
            raise ValueError(f"X has columns {given}, but earlier rows had {names}; pass the same")
        rows = np.ascontiguousarray(rows[:, [given.index(name) for name in names]])
    if width not in (None, rows.shape[1]):
        raise ValueError(f"X has {rows.shape[1]} columns, but earlier rows had {width}")
    return rows


#: Beyond this many columns, each is judged by itself and collinearity goes unnoticed.
MAX_JOINT_COLUMNS = 256


class InputMoments(Stateful, kind="excitation"):
    """The second moments of the inputs. SGD learns nothing in a direction where they are zero."""

    _saved = ("rows", "moments")

    def __init__(self, width: int) -> None:
        self.rows = 0
        self.moments = np.zeros((width, width) if width <= MAX_JOINT_COLUMNS else width)

    def add(self, rows: np.ndarray) -> None:
        """Take in more rows."""
        self.rows += len(rows)
        self.moments += rows.T @ rows if self.moments.ndim == 2 else (rows**2).sum(axis=0)

    def weak_columns(self, threshold: float = 0.0) -> np.ndarray:
        """The columns with a part in a direction whose mean square is at most `threshold`."""
        mean = self.moments / max(self.rows, 1)
        if mean.ndim == 1:
            return mean <= threshold
        sizes, axes = np.linalg.eigh(mean)
        return (np.abs(axes[:, sizes <= max(threshold, 1e-12 * sizes[-1])]) > 1e-3).any(axis=1)
