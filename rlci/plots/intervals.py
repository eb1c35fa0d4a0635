"""Intervals over training, and side by side."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter
from numpy.typing import ArrayLike

from rlci.core.display import percent
from rlci.core.results import MEANING, OK, Interval
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Observation
from rlci.monitor.history import History
from rlci.monitor.readout import Readout
from rlci.plots.style import (
    FLAGGED,
    LEARNER,
    TRUSTED,
    add_fonts,
    as_label,
    axes_or_new,
    axis_limits,
)

MAX_ROWS = 60
#: A shorter history is drawn as separate bars. A band would seem to cover the long stretches
#: between its points, in which a policy may have been quite different.
_MIN_BAND_POINTS = 10


def plot_history(
    history: History,
    index: Any = 0,
    *,
    truth: float | None = None,
    ax: Axes | None = None,
    raw: tuple[np.ndarray, np.ndarray] | None = None,
    unit: str = "steps",
    action_names: Sequence[str] | None = None,
    band: bool | None = None,
) -> Axes:
    """One estimate and its band over training. Where it is flagged, the band is hatched orange.

    Args:
        history: The result of `history()`.
        index: Which entry, if there are several.
        truth: A true value to draw.
        ax: Where to draw.
        raw: The positions and values of the data themselves, to draw behind.
        unit: What the horizontal axis counts.
        action_names: What to call the actions numbered from 0.
        band: Whether to join the intervals into a band, or to draw a bar for each. By default a
            history of fewer than ten points gets bars.

    Returns:
        The axes.

    Raises:
        ValueError: `index` does not pick a single entry.
    """
    points = [each[index] if each.shape else each for each in history.intervals]
    if (last := points[-1]).shape:
        raise ValueError(f"index {index!r} leaves shape {last.shape}; pick a single entry")
    ax, steps = axes_or_new(ax), history.steps
    estimate, low, high = np.array([(p.estimate, p.low, p.high) for p in points]).T
    ok = np.array([point.status == OK for point in points])
    learner = None if last.learner is None else np.array([p.learner for p in points], float)
    # Flagged bands early in a run can be huge. They alone may extend past the axes, and
    # arrowheads then show that they do.
    whole = ok | (np.arange(len(points)) >= len(points) // 2) | bool(band)
    bottom, top = axis_limits(estimate, low[whole], high[whole], truth, learner, raw and raw[1])
    cut = {"v": (low < bottom, bottom), "^": (high > top, top)}
    low, high = np.maximum(low, bottom), np.minimum(high, top)
    statuses = sorted({point.status for point in points} - {OK})
    flags = f"{statuses[0]}: {MEANING[statuses[0]]}" if len(statuses) == 1 else ", ".join(statuses)
    is_band = len(points) >= _MIN_BAND_POINTS if band is None else band
    draw = _draw_band if is_band else _draw_bars
    draw(ax, steps, low, high, ok, f"{percent(last.level)} interval", flags)
    ax.plot(steps, estimate, ".-" if is_band else "o", color=TRUSTED, ms=4, label="estimate")
    if learner is not None:
        ax.plot(steps, learner, color=LEARNER, ls=":", lw=2, label="learner")
    if truth is not None:
        ax.axhline(truth, color="black", ls="--", lw=1, label="truth")
    if raw is not None:
        ax.plot(*raw, ".", color="0.6", markersize=2, alpha=0.6, zorder=0, label="data")
    for marker, (where, edge) in cut.items():
        ax.plot(steps[where], np.full(where.sum(), edge), marker, color=FLAGGED, markersize=7)
    ax.set(xlabel=unit, ylabel="value", ylim=(bottom, top + 0.12 * (top - bottom)), xlim=(0, None))
    ax.set_title(f"{_name(last, action_names)}, {last.method}")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.legend(fontsize="small", ncols=3, loc="upper right", borderaxespad=0, columnspacing=1)
    add_fonts(ax)
    return ax


def _draw_band(
    ax: Axes,
    steps: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    ok: np.ndarray,
    label: str,
    flags: str,
) -> None:
    if ok.any():
        ax.fill_between(steps, low, high, where=ok, color=TRUSTED, alpha=0.25, lw=0, label=label)
    if not ok.all():
        # The band between two points is trusted only if both are, so a flag spreads to neighbours.
        near_flag = ~ok | np.append(~ok[1:], False) | np.append(False, ~ok[:-1])
        ax.fill_between(
            steps,
            low,
            high,
            where=near_flag,
            facecolor="none",
            edgecolor=FLAGGED,
            hatch="///",
            lw=0.5,
            label=flags,
        )
    # Bars show where a band of few points was measured, and where it only joins them.
    bars = slice(None) if len(steps) < _MIN_BAND_POINTS else slice(-1, None)
    colours = [TRUSTED if each else FLAGGED for each in ok[bars]]
    ax.vlines(steps[bars], low[bars], high[bars], colors=colours, lw=1)


def _draw_bars(
    ax: Axes,
    steps: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    ok: np.ndarray,
    label: str,
    flags: str,
) -> None:
    if ok.any():
        ax.vlines(steps[ok], low[ok], high[ok], color=TRUSTED, lw=2, label=label)
    if not ok.all():
        ax.vlines(steps[~ok], low[~ok], high[~ok], color=FLAGGED, lw=2, ls="dashed", label=flags)


def plot_intervals(
    result: Interval,
    *,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
    action_names: Sequence[str] | None = None,
) -> Axes:
    """A forest plot, one row per entry. Flagged rows are orange, dashed and hollow.

    Args:
        result: The intervals, at most 60.
        truth: True values to mark, one for each interval.
        ax: Where to draw.
        action_names: What to call the actions numbered from 0.

    Returns:
        The axes.

    Raises:
        ValueError: There are too many intervals.
    """
    result = result.reshape((-1,))
    if len(result) > MAX_ROWS:
        raise ValueError(
            f"{len(result):,} rows are too many; index the result for {MAX_ROWS} or fewer"
        )
    ax, rows = axes_or_new(ax), np.arange(len(result))
    left, right = axis_limits(result.estimate, result.low, result.high, truth, result.learner)
    for ok, colour in ((True, TRUSTED), (False, FLAGGED)):
        chosen = ((result.status == OK) == ok) & ~np.isnan(result.estimate)
        ends = np.maximum(result.low[chosen], left), np.minimum(result.high[chosen], right)
        ax.hlines(rows[chosen], *ends, color=colour, lw=2, linestyles="solid" if ok else "dashed")
        # The dots need a name only to tell them from the learner's values.
        label = "estimate" if ok and chosen.any() and result.learner is not None else None
        fill = colour if ok else "w"
        ax.plot(result.estimate[chosen], rows[chosen], "o", color=colour, mfc=fill, label=label)
    if result.learner is not None:
        ax.plot(result.learner, rows + 0.2, "^", color=LEARNER, markersize=5, label="learner")
    if truth is not None:
        ax.plot(np.ravel(truth), rows, "|", color="black", markersize=14, label="truth")
    labels = []
    for entry, name in zip(result, result.names(), strict=True):
        flag = "illegal" if entry.legal is False else entry.status
        shown = _name(entry, action_names) if entry.labels else name
        labels.append(shown if flag == OK else f"{shown} [{flag}]")
    ax.set_yticks(rows, labels, size=_label_size(ax, len(rows)))
    ax.set(xlabel="value", xlim=(left, right), ylim=(len(rows) - 0.4, -0.6 - 0.12 * len(rows)))
    ax.set_title(f"{percent(result.level)} intervals, {result.method}")
    ax.locator_params(axis="x", nbins=5)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", ncols=3, loc="upper right", markerscale=0.7, borderaxespad=0)
    add_fonts(ax)
    return ax


def plot_actions(
    source: Readout,
    observation: Observation,
    level: float = 0.95,
    *,
    truth: ArrayLike | None = None,
    ax: Axes | None = None,
    anytime: bool = False,
    action_names: Sequence[str] | None = None,
) -> Axes:
    """A forest plot of one state's actions; a star marks each that may be best.

    Args:
        source: A callback, wrapper or monitor on finite spaces, or the result of `evaluate`.
        observation: The state, in the environment's own values, or a `Probe`.
        level: The confidence level.
        truth: The actions' true values.
        ax: Where to draw.
        anytime: As for `interval`.
        action_names: One for each action, in place of those that the run has.

    Returns:
        The axes.

    Raises:
        ValueError: `observation` is not a state of the source, or there are over 60 actions.
    """
    monitor = source.monitor
    can_compare = getattr(monitor, "can_compare", False) or not monitor.layout.is_table
    possible = source.best_actions(observation, level).ravel() if can_compare else None
    actions = monitor.layout.actions or FiniteSpace((np.size(possible),), (0,))  # type: ignore[arg-type]
    targets = [(observation, actions.value(action)) for action in range(actions.size)]
    result = source.interval(level, targets=targets, anytime=anytime)
    if names := source.monitor.run.action_names(action_names):
        result = replace(result, labels=result.labels | {"action": np.array(names, dtype=object)})
    ax = plot_intervals(result, truth=truth, ax=ax)
    if possible is not None:
        labels = [label.get_text() for label in ax.get_yticklabels()]
        stars = ["\N{BLACK STAR} " if star else "" for star in possible]
        ax.set_yticks(ax.get_yticks(), map(str.__add__, stars, labels))
        ax.set_title(ax.get_title() + " (\N{BLACK STAR} may be best)")
    return ax


def _label_size(ax: Axes, count: int) -> float:
    """The largest font size, up to the usual one, at which `count` row labels do not overlap."""
    height_in_points = ax.get_window_extent().height * 72 / ax.figure.dpi
    return min(rcParams["font.size"], 0.65 * height_in_points / max(count, 1))


def _name(entry: Interval, action_names: Sequence[str] | None) -> str:
    """A single entry's name, with state and action shortened separately so that both show."""
    if list(entry.labels) != ["state", "action"]:
        return as_label(entry.names()[0])
    state, action = (label.item() for label in entry.labels.values())
    if action_names and isinstance(action, int) and 0 <= action < len(action_names):
        action = action_names[action]
    return f"Q({as_label(state)}, {as_label(action)})"
