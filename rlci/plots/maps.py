"""Pictures of all the states of a table at once: maps of grid worlds, and of the best actions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.image import AxesImage
from matplotlib.patches import Patch, Rectangle

from rlci.core.display import percent
from rlci.core.layout import Grid
from rlci.core.results import OK, UNVISITED, Interval
from rlci.core.run import Run
from rlci.monitor.core import Monitor
from rlci.monitor.presenting import IntervalSource, Presentation
from rlci.monitor.readout import Readout
from rlci.plots.style import (
    FLAGGED,
    LEARNER,
    NO_DATA,
    PALETTE,
    TRUSTED,
    add_fonts,
    as_label,
    axes_or_new,
    axis_limits,
)

#: Each action's step in rows and columns.
Moves = Sequence[tuple[int, int]]

_MAX_ANNOTATED_COLUMNS = 12
_MARK_COLOURS = {"goal": ("#F0E442", "black")}
_HAZARD_COLOURS = ("#333333", "white")
_MAX_PANELS, _MAX_SIDE, _PANELS_IN_A_ROW = 36, 300, 6
_MAX_LETTERED_CELLS = 1_200
_MAX_NAMED_STATES, _MAX_DRAWN_STATES = 20, 2_000
#: Orange is kept for flags.
_COLOURS = [colour for colour in PALETTE if colour != FLAGGED]
#: The opacity of a colour where the greedy action is not clearly best.
_PALE = 0.3


def plot_grid(
    source: Readout,
    show: str = "value",
    level: float = 0.95,
    *,
    shape: tuple[int, ...] | None = None,
    moves: Moves | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of each cell's value, its interval's half-width, or the actions that may be best.

    A cell's value is that of its greedy action, or the plug-in method's state value. Cells without
    data are grey, holes and goals are named, and flagged ones are hatched in orange.

    Args:
        source: A callback, wrapper or monitor whose states are a grid's cells, row by row.
        show: "value", "width" or "actions".
        level: The confidence level.
        shape: The rows and columns; known already for FrozenLake and CliffWalking.
        moves: Each action's (row, column) step, for arrows; likewise.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: The states do not make a grid of this shape, or `show` is unknown.
    """
    if show not in ("value", "width", "actions"):
        raise ValueError(f"show must be 'value', 'width' or 'actions', got {show!r}")
    monitor = cast(Monitor, source.monitor)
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
    legend = ["grey: no data"] if unvisited.any() else []
    legend += ["hatched: flagged"] if len(flagged) else []
    ax.set_title(", ".join(legend), loc="right", size="small")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(True)
    return ax


def _draw_mark(ax: Axes, row: int, column: int, mark: str, size: float) -> None:
    """Fill and name a terminal state, such as a hole or the goal."""
    fill, ink = _MARK_COLOURS.get(mark, _HAZARD_COLOURS)
    ax.add_patch(Rectangle((column - 0.5, row - 0.5), 1, 1, fc=fill, lw=0))
    ax.text(column, row, mark, ha="center", va="center", color=ink, size=size)


def _cell_intervals(monitor: Monitor, level: float) -> Interval:
    """One interval for each state: its value, or for a path method its greedy action's Q."""
    if monitor.tracker is None:
        return monitor.state_values(level=level)
    if not monitor.targets.is_whole:
        raise ValueError("a map of path intervals needs the whole table; use targets=None")
    table = monitor.interval(level).reshape((monitor.layout.spaces()[0].size, -1))
    greedy = np.nan_to_num(table.estimate, nan=-np.inf).argmax(axis=1)
    return table[np.arange(len(table)), greedy]


def _write_numbers(ax: Axes, image: AxesImage, numbers: np.ma.MaskedArray, digits: int) -> None:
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


def _draw_actions(ax: Axes, possible: np.ndarray, moves: Moves | None) -> None:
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


class GreedyActions(NamedTuple):
    """The action with the highest estimate in each visited state.

    Attributes:
        states: The indices of the visited states.
        actions: The greedy action in each.
        is_clear: Whether it is the only action that may be best.
        is_tied: Whether it is best, but exactly tied with another.
    """

    states: np.ndarray
    actions: np.ndarray
    is_clear: np.ndarray
    is_tied: np.ndarray

    @classmethod
    def of(cls, shown: Presentation) -> "GreedyActions":
        """The greedy actions of a whole table."""
        if not shown.is_whole_table or shown.monitor is None:
            raise ValueError("a picture of all states needs the whole table; use targets=None")
        estimate = shown.result.estimate.reshape(shown.monitor.layout.spaces()[0].size, -1)
        states = np.flatnonzero(~np.isnan(estimate).all(axis=1))
        possible, tied = shown.summary.possible, shown.summary.tied
        possible = np.ones(estimate.shape, bool) if possible is None else possible
        is_clear = possible.reshape(estimate.shape)[states].sum(axis=1) == 1
        is_tied = np.zeros(len(states), bool) if tied is None else tied[states]
        return cls(states, np.nanargmax(estimate[states], axis=1), is_clear, is_tied)


def plot_policy(
    source: IntervalSource,
    level: float = 0.95,
    *,
    action_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the greedy action: in full colour where it is clearly best, and otherwise pale.

    The states' first two coordinates are its rows and columns, and any others make panels, so that
    Blackjack looks like a strategy card.

    Args:
        source: A callback, wrapper or monitor of a whole table.
        level: The confidence level.
        action_names: One for each action, in place of those that the run has.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: The source is no whole table, or its states have no such coordinates.
    """
    return draw_policy(Presentation.of(source, level, action_names=action_names), axes_or_new(ax))


def coordinates_of(shown: Presentation, states: np.ndarray) -> np.ndarray | None:
    """The whole-number coordinates of `states`, if they make a map of reasonable size."""
    assert shown.monitor is not None
    grid, space = shown.monitor.run.grid, shown.monitor.layout.spaces()[0]
    if not len(states):
        return None
    if grid is not None and len(space.shape) == 1:
        labels = np.stack(np.unravel_index(states, grid.shape), axis=1).tolist()
    else:
        labels = space.labels(states).tolist()
    is_grid = all(isinstance(each, tuple | list) and len(each) == len(labels[0]) for each in labels)
    if not is_grid or len(labels[0]) < 2 or np.array(labels).dtype.kind not in "iub":
        return None
    coordinates = np.array(labels, np.int64)
    is_small = np.ptp(coordinates[:, :2], axis=0).max() < _MAX_SIDE
    return coordinates if is_small and len(_panels(coordinates)[0]) <= _MAX_PANELS else None


def draw_policy(shown: Presentation, ax: Axes) -> Axes:
    """Draw the map of `plot_policy` from intervals that have been computed already."""
    greedy = GreedyActions.of(shown)
    if (coordinates := coordinates_of(shown, greedy.states)) is None:
        raise ValueError(
            "a map needs visited states with two or more whole-number coordinates, in at most "
            f"{_MAX_PANELS} panels; use overview, or plot_grid with shape="
        )
    assert shown.monitor is not None
    names, axes = _action_names(shown), _axis_names(shown.monitor.run, coordinates.shape[1])
    first, (height, width) = coordinates[:, :2].min(axis=0), np.ptp(coordinates[:, :2], axis=0) + 1
    panels, panel_of = _panels(coordinates)
    across = min(len(panels), _PANELS_IN_A_ROW, math.ceil(math.sqrt(2 * len(panels))))
    gap = max(1, round(height / 6))
    tops, lefts = np.divmod(np.arange(len(panels)), across)
    tops, lefts = tops * (height + gap), lefts * (width + 1)
    rows = tops[panel_of] + coordinates[:, 0] - first[0]
    columns = lefts[panel_of] + coordinates[:, 1] - first[1]

    # All panels are painted into one image, with white gaps between them.
    image = np.ones((tops.max() + height, lefts.max() + width, 3))
    for top, left, panel in zip(tops, lefts, panels, strict=True):
        image[top : top + height, left : left + width] = to_rgb(NO_DATA)
        if title := ", ".join(f"{a} {v}" for a, v in zip(axes[2:], panel, strict=True)):
            size = 9 if len(panels) < 5 else 7
            ax.text(left + width / 2 - 0.5, top - 0.6, title, ha="center", va="bottom", size=size)
    known = greedy.is_clear | greedy.is_tied
    colours = np.array([to_rgb(_COLOURS[a % len(_COLOURS)]) for a in range(len(names))])
    image[rows, columns] = 1 - np.where(known, 1, _PALE)[:, None] * (1 - colours[greedy.actions])
    ax.imshow(image, aspect="auto", interpolation="nearest")
    letters = _letters(names)
    if len(rows) <= _MAX_LETTERED_CELLS:
        marks = np.select([greedy.is_clear, greedy.is_tied], ["", "="], "?")
        for row, column, action, mark in zip(rows, columns, greedy.actions, marks, strict=True):
            text, colour = letters[action] + mark, "black" if mark == "?" else "white"
            ax.text(column, row, text, ha="center", va="center", size=7.5, color=colour)
    # The last row of panels may be incomplete, and only its panels touch the horizontal axis.
    for axis, starts, count, low, name in (
        (ax.yaxis, tops, height, first[0], axes[0]),
        (ax.xaxis, lefts[tops == tops.max()], width, first[1], axes[1]),
    ):
        steps = np.arange(0, count, math.ceil(count / 20))
        places = np.add.outer(np.unique(starts), steps)
        axis.set_ticks(places.ravel(), np.tile(low + steps, len(places)), size=8)
        axis.set_label_text(name)
    keys = [
        Patch(
            color=colours[a],
            label=f"{letters[a]}: {names[a]}" if letters[a] != names[a] else names[a],
        )
        for a in np.unique(greedy.actions)[:12]
    ]
    if greedy.is_tied.any():
        keys.append(Patch(color="none", label="=: tied with another"))
    if not known.all():
        keys.append(Patch(color="none", label="? (pale): another may be better"))
    ax.legend(
        handles=keys, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    ax.set_title(f"best action, known in {known.sum():,} of {len(rows):,} states", pad=18)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    add_fonts(ax)
    return ax


def draw_states(shown: Presentation, ax: Axes) -> Axes:
    """Every visited state's greedy action with its interval, in the order of their values."""
    greedy, names = GreedyActions.of(shown), _action_names(shown)
    assert shown.monitor is not None
    best = shown.result.reshape((-1,))[greedy.states * len(names) + greedy.actions]
    order = np.argsort(best.estimate, kind="stable")
    drawn = order[:: math.ceil(len(order) / _MAX_DRAWN_STATES) or 1]
    best, places = best[drawn], np.arange(len(drawn))
    ok, known = best.status == OK, (greedy.is_clear | greedy.is_tied)[drawn]
    left, right = axis_limits(best.estimate, best.low[ok], best.high[ok], best.learner)
    is_few = len(order) <= _MAX_NAMED_STATES
    for chosen, colour, label in ((ok, TRUSTED, "ok"), (~ok, FLAGGED, "flagged")):
        if chosen.any():
            ends = np.maximum(best.low[chosen], left), np.minimum(best.high[chosen], right)
            ax.hlines(
                places[chosen], *ends, color=colour, alpha=0.45, label=label, lw=1 + 2 * is_few
            )
    for chosen, fill, label in ((known, "black", "known"), (~known, "white", "not known")):
        if chosen.any():
            ax.plot(
                best.estimate[chosen],
                places[chosen],
                "o",
                color="black",
                mfc=fill,
                mew=0.5,
                markersize=5 if is_few else 2.5,
                label=f"best action {label}",
            )
    if best.learner is not None:
        size = 9 if is_few else 3
        ax.plot(best.learner, places, "|", color=LEARNER, markersize=size, label="learner")
    ax.set(xlabel="value of the greedy action", xlim=(left, right))
    ax.set_title(f"all {len(order):,} visited states, {percent(best.level)} intervals")
    if is_few:
        pairs = zip(best.labels["state"], greedy.actions[drawn], strict=True)
        ax.set_yticks(places, [f"{as_label(state)}: {names[a]}" for state, a in pairs], size=8)
    else:
        ax.set(yticks=[], ylabel="states, in the order of their values")
    if len(order):
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    add_fonts(ax)
    return ax


def _panels(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Assign states to panels, one for each combination of the coordinates after the second.

    Returns:
        Those coordinates for each panel, and the index of each state's panel.
    """
    if coordinates.shape[1] == 2:
        return np.zeros((1, 0), int), np.zeros(len(coordinates), int)
    panels, places = np.unique(coordinates[:, 2:], axis=0, return_inverse=True)
    return panels, places.ravel()


def _axis_names(run: Run, count: int) -> Sequence[str]:
    """The task's own names for the coordinates, or a log's columns."""
    if run.grid and run.grid.axes:
        return run.grid.axes
    columns = run.settings.get("state")
    if isinstance(columns, list) and len(columns) == count:
        return [as_label(column) for column in columns]
    return [f"x{n}" for n in range(count)]


def _action_names(shown: Presentation) -> list[str]:
    assert shown.monitor is not None
    actions = shown.monitor.layout.spaces()[1]
    return list(map(as_label, shown.action_names or actions.labels(np.arange(actions.size))))


def _letters(names: list[str]) -> list[str]:
    """A short label for each action: its initial, or its number if initials are ambiguous."""
    initials = [name if len(name) <= 2 else name[:1].upper() for name in names]
    is_clear = len(set(initials)) == len(names) and all(map(str.isalnum, initials))
    return initials if is_clear else [str(number) for number in range(len(names))]
