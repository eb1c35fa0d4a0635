"""Maps of grid worlds."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from rlci.core.layout import Grid
from rlci.core.results import OK, UNVISITED
from rlci.plots.states import plot_policy
from rlci.plots.style import FLAGGED, NO_DATA, TRUSTED, axes_or_new

_MAX_ANNOTATED_COLUMNS = 12
_MARK_COLOURS = {"goal": ("#F0E442", "black")}
_HAZARD_COLOURS = ("#333333", "white")


def plot_grid(
    source: Any,
    show: str = "value",
    level: float = 0.95,
    *,
    shape: tuple[int, ...] | None = None,
    moves: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of each cell's value, its interval's half-width, or the actions that may be best.

    A cell's value is that of its leading action, or the plug-in method's state value. Cells without
    data are grey, holes and goals are named, and flagged ones are hatched in orange.

    Args:
        source: A callback, wrapper or monitor whose states are a grid's cells, row by row.
        show: "value", "width" or "actions".
        level: The confidence level.
        shape: The rows and columns; known already for FrozenLake and CliffWalking.
        moves: Each action's (row, column) step, for arrows; likewise.
        ax: Where to draw.
    """
    if show not in ("value", "width", "actions"):
        raise ValueError(f"show must be 'value', 'width' or 'actions', got {show!r}")
    monitor = source.monitor
    states, actions = monitor.layout.spaces()
    grid = monitor.run.grid or Grid(states.shape)
    if show == "actions" and shape is None and (len(grid.shape) > 2 or states.names):
        return plot_policy(source, level, ax=ax)
    shape, moves = shape or grid.shape, grid.moves if moves is None else moves
    if len(shape) != 2 or shape[0] * shape[1] != states.size:
        raise ValueError(f"pass shape=(rows, columns) that lays out the {states.size} states")
    cells = _cell_intervals(monitor, level).reshape(shape)
    ax, unvisited = axes_or_new(ax), cells.status == UNVISITED
    if show == "actions":
        blank = np.ma.array(np.zeros(shape), mask=unvisited)
        ax.imshow(blank, cmap=colormaps["Greys"].with_extremes(bad=NO_DATA), vmin=0, vmax=1)
        possible = monitor.best_actions(level=level).reshape(*shape, actions.size)
        _draw_actions(ax, possible & ~unvisited[..., None], moves)
        ax.set_title("may be best", loc="left")
    else:
        numbers = np.ma.masked_invalid(cells.estimate if show == "value" else cells.half_width)
        colours = colormaps["viridis" if show == "value" else "Blues"].with_extremes(bad=NO_DATA)
        image = ax.imshow(numbers, cmap=colours)
        if shape[1] <= _MAX_ANNOTATED_COLUMNS:
            _write_numbers(ax, image, numbers, 3 if show == "value" else 2)
        else:
            ax.figure.colorbar(image, ax=ax, shrink=0.8)
        ax.set_title("value" if show == "value" else "half-width", loc="left")
    flagged = np.argwhere((cells.status != OK) & ~unvisited)
    for row, column in flagged:
        corner = (column - 0.5, row - 0.5)
        ax.add_patch(Rectangle(corner, 1, 1, fill=False, hatch="//", ec=FLAGGED, lw=1))
    for state, mark in grid.marks:
        row, column = divmod(state, shape[1])
        if unvisited[row, column]:
            unvisited[row, column] = False
            _draw_mark(ax, row, column, mark, 9 if shape[1] <= 5 else 6)
    legend = ["grey: no data"] * int(unvisited.any()) + ["hatched: flagged"] * bool(len(flagged))
    ax.set_title(", ".join(legend), loc="right", size="small")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(True)
    return ax


def _draw_mark(ax: Axes, row: int, column: int, mark: str, size: float) -> None:
    """A state that only ends episodes, such as a hole or the goal."""
    fill, ink = _MARK_COLOURS.get(mark, _HAZARD_COLOURS)
    ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fc=fill, lw=0))
    ax.text(column, row, mark, ha="center", va="center", color=ink, size=size)


def _cell_intervals(monitor: Any, level: float) -> Any:
    if monitor.tracker is None:
        return monitor.state_values(level=level)
    if not monitor.targets.is_whole:
        raise ValueError("a map of path intervals needs the whole table; use targets=None")
    table = monitor.interval(level).reshape((monitor.layout.spaces()[0].size, -1))
    leaders = np.nan_to_num(table.estimate, nan=-np.inf).argmax(axis=1)
    return table[np.arange(len(table)), leaders]


def _write_numbers(ax: Axes, image: Any, numbers: Any, digits: int) -> None:
    size = 9 if numbers.shape[1] <= 5 else 6.5
    for row, column in np.argwhere(~np.ma.getmaskarray(numbers)):
        value = numbers[row, column]
        background = image.cmap(image.norm(value))
        is_light = np.dot(background[:3], (0.3, 0.6, 0.1)) > 0.5
        decimals = 0 if abs(value) >= 100 else 3 if abs(value) < 1 else digits - 1
        ax.text(
            column,
            row,
            f"{value:.{decimals}f}" if abs(value) >= 1e-3 else f"{value:.0e}",
            ha="center",
            va="center",
            size=size,
            color="black" if is_light else "white",
            bbox={"facecolor": background, "linewidth": 0, "pad": 1},
        )


def _draw_actions(ax: Axes, possible: np.ndarray, moves: Any) -> None:
    rows, columns = possible.shape[:2]
    ax.hlines(np.arange(rows) - 0.5, -0.5, columns - 0.5, color=NO_DATA, lw=0.5)
    ax.vlines(np.arange(columns) - 0.5, -0.5, rows - 0.5, color=NO_DATA, lw=0.5)
    if moves is None:
        for row, column in np.argwhere(possible.any(axis=2)):
            listed = " ".join(map(str, np.flatnonzero(possible[row, column])))
            ax.text(column, row, listed, ha="center", va="center", color=TRUSTED, size=8)
        return
    row, column, action = np.nonzero(possible)
    down, right = 0.42 * np.array(moves, float)[action].T
    ax.quiver(
        column,
        row,
        right,
        down,
        color=TRUSTED,
        angles="xy",
        scale_units="xy",
        scale=1,
        units="xy",
        width=0.05,
        headwidth=3.5,
        headlength=3,
        headaxislength=3,
        zorder=3,
    )
