"""Pictures of all the states of a table at once, whatever their shape."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch

from rlci.core.display import percent
from rlci.core.results import OK
from rlci.core.run import Run
from rlci.monitor.presenting import Presentation, Source
from rlci.plots.style import FLAGGED, LEARNER, NO_DATA, PALETTE, TRUSTED, axes_or_new, span
from rlci.plots.text import add_fonts, literal

_MAX_PANELS, _MAX_SIDE, _PANELS_IN_A_ROW = 36, 300, 6
_MAX_LETTERED_CELLS = 1_200
_MAX_NAMED_STATES, _MAX_DRAWN_STATES = 20, 2_000
#: Orange is kept for flags.
_COLOURS = [colour for colour in PALETTE if colour != FLAGGED]
_PALE = 0.3


class Leaders(NamedTuple):
    """Each visited state's number and leading action, and which of its actions may be best."""

    states: np.ndarray
    actions: np.ndarray
    possible: np.ndarray

    @classmethod
    def of(cls, shown: Presentation) -> "Leaders":
        """The leaders of a whole table."""
        if not shown.is_whole_table or shown.monitor is None:
            raise ValueError("a picture of all states needs the whole table; use targets=None")
        estimate = shown.result.estimate.reshape(shown.monitor.layout.spaces()[0].size, -1)
        states = np.flatnonzero(~np.isnan(estimate).all(axis=1))
        possible = shown.summary.possible
        possible = np.ones(estimate.shape, bool) if possible is None else possible
        leading = np.nanargmax(estimate[states], axis=1)
        return cls(states, leading, possible.reshape(estimate.shape)[states])


def plot_policy(
    source: Source,
    level: float = 0.95,
    *,
    action_names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of the leading action, in full colour where it is settled and pale where it is not.

    The states' first two coordinates are its rows and columns, and any others make panels, so that
    Blackjack looks like a strategy card.

    Args:
        source: A callback, wrapper or monitor of a whole table.
        level: The confidence level.
        action_names: One for each action, in place of those that the run has.
        ax: Where to draw.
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
    """`plot_policy` for what has been read already."""
    leaders = Leaders.of(shown)
    if (coordinates := coordinates_of(shown, leaders.states)) is None:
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

    image = np.ones((tops.max() + height, lefts.max() + width, 3))
    for top, left, panel in zip(tops, lefts, panels, strict=True):
        image[top : top + height, left : left + width] = to_rgb(NO_DATA)
        if title := ", ".join(f"{a} {v}" for a, v in zip(axes[2:], panel, strict=True)):
            size = 9 if len(panels) < 5 else 7
            ax.text(left + width / 2 - 0.5, top - 0.6, title, ha="center", va="bottom", size=size)
    settled = leaders.possible.sum(axis=1) == 1
    colours = np.array([to_rgb(_COLOURS[a % len(_COLOURS)]) for a in range(len(names))])
    image[rows, columns] = 1 - np.where(settled, 1, _PALE)[:, None] * (1 - colours[leaders.actions])
    ax.imshow(image, aspect="auto", interpolation="nearest")
    letters = _letters(names)
    if len(rows) <= _MAX_LETTERED_CELLS:
        for row, column, action, is_sure in zip(
            rows, columns, leaders.actions, settled, strict=True
        ):
            text, colour = letters[action] + "?" * (not is_sure), "white" if is_sure else "black"
            ax.text(column, row, text, ha="center", va="center", size=7.5, color=colour)
    for axis, starts, count, low, name in (
        (ax.yaxis, tops, height, first[0], axes[0]),
        (ax.xaxis, lefts, width, first[1], axes[1]),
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
        for a in np.unique(leaders.actions)[:12]
    ]
    keys.append(Patch(color=1 - _PALE * (1 - colours[leaders.actions[0]]), label="?: not settled"))
    ax.legend(
        handles=keys, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False
    )
    ax.set_title(f"best action, settled in {settled.sum():,} of {len(rows):,} states", pad=18)
    ax.spines[:].set_visible(False)
    ax.tick_params(length=0)
    add_fonts(ax)
    return ax


def draw_states(shown: Presentation, ax: Axes) -> Axes:
    """Every visited state's leading action with its interval, in the order of their values."""
    leaders, names = Leaders.of(shown), _action_names(shown)
    assert shown.monitor is not None
    best = shown.result.reshape((-1,))[leaders.states * len(names) + leaders.actions]
    order = np.argsort(best.estimate, kind="stable")
    thinned = order[:: math.ceil(len(order) / _MAX_DRAWN_STATES) or 1]
    best, places = best[thinned], np.arange(len(thinned))
    ok, settled = best.status == OK, leaders.possible[thinned].sum(axis=1) == 1
    left, right = span(best.estimate, best.low[ok], best.high[ok], best.learner)
    is_few = len(order) <= _MAX_NAMED_STATES
    for chosen, colour, label in ((ok, TRUSTED, "ok"), (~ok, FLAGGED, "flagged")):
        if chosen.any():
            ends = np.maximum(best.low[chosen], left), np.minimum(best.high[chosen], right)
            ax.hlines(
                places[chosen], *ends, color=colour, alpha=0.45, label=label, lw=1 + 2 * is_few
            )
    for chosen, fill, label in ((settled, "black", "settled"), (~settled, "white", "not settled")):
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
    ax.set(xlabel="value of the leading action", xlim=(left, right))
    ax.set_title(f"all {len(order):,} visited states, {percent(best.level)} intervals")
    if is_few:
        pairs = zip(best.labels["state"], leaders.actions[thinned], strict=True)
        ax.set_yticks(places, [f"{literal(state)}: {names[a]}" for state, a in pairs], size=8)
    else:
        ax.set(yticks=[], ylabel="states, in the order of their values")
    if len(order):
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    add_fonts(ax)
    return ax


def _panels(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that the further coordinates take, and each state's place among them."""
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
        return [literal(column) for column in columns]
    return [f"x{n}" for n in range(count)]


def _action_names(shown: Presentation) -> list[str]:
    assert shown.monitor is not None
    actions = shown.monitor.layout.spaces()[1]
    return list(map(literal, shown.action_names or actions.labels(np.arange(actions.size))))


def _letters(names: list[str]) -> list[str]:
    """A short sign for each action: its initial, or its number if initials are ambiguous."""
    initials = [name if len(name) <= 2 else name[:1].upper() for name in names]
    is_clear = len(set(initials)) == len(names) and all(map(str.isalnum, initials))
    return initials if is_clear else [str(number) for number in range(len(names))]
