"""Colours, and the handling of axes and files that all plots share."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rlci.core.atomic import FilePath, atomic_write, check_writable

#: Okabe and Ito's colours, which stay distinct in the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
TRUSTED, FLAGGED, LEARNER = PALETTE[:3]
NO_DATA = "#dddddd"


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def span(*groups: ArrayLike | None) -> tuple[float, float]:
    """Axis limits around the finite values."""
    values = np.concatenate([np.ravel(group) for group in groups if group is not None]).astype(
        float
    )
    if not len(values := values[np.isfinite(values)]):
        return -1.0, 1.0
    margin = 0.12 * np.ptp(values) or 0.1 * abs(values[0]) or 1.0
    return values.min() - margin, values.max() + margin


def picture_format(path: FilePath) -> str:
    """The format that the name of `path` asks for, if a picture can be written there."""
    check_writable(path)
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix == "pgf" or suffix not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot tell a picture format from {path}; end it in .png, .svg or .pdf")
    return suffix


def save_figure(figure: Figure, path: FilePath) -> None:
    """Write `figure` to `path`, atomically."""
    kind = picture_format(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=kind, dpi=130)
