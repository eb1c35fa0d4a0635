"""Which input columns the rows so far say too little about."""

import numpy as np

from rlci.core.archive import Stateful

#: Beyond this many columns, each is judged by itself and collinearity goes unnoticed.
MAX_JOINT_COLUMNS = 256


class Excitation(Stateful, kind="excitation"):
    """The second moments of the inputs. A recursion learns nothing along a direction they lack."""

    _saved = ("rows", "moments")

    def __init__(self, width: int) -> None:
        self.rows = 0
        self.moments = np.zeros((width, width) if width <= MAX_JOINT_COLUMNS else width)

    def add(self, rows: np.ndarray) -> None:
        """Take in more rows."""
        self.rows += len(rows)
        self.moments += rows.T @ rows if self.moments.ndim == 2 else (rows**2).sum(axis=0)

    def weak_columns(self, least: float = 0.0) -> np.ndarray:
        """The columns with a part in a direction whose mean square is nil, or below `least`."""
        mean = self.moments / max(self.rows, 1)
        if mean.ndim == 1:
            return mean <= least
        sizes, axes = np.linalg.eigh(mean)
        return (np.abs(axes[:, sizes <= max(least, 1e-12 * sizes[-1])]) > 1e-3).any(axis=1)
