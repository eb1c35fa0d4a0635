"""Pictures of the learner's values beside the returns that really followed."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize

from rlci.core.display import percent
from rlci.core.results import OK, UNVISITED
from rlci.methods.rollout.calibration import Calibration
from rlci.monitor.summary import stated
from rlci.plots.style import (
    FLAGGED,
    LEARNER,
    NO_DATA,
    TRUSTED,
    add_fonts,
    as_label,
    axes_or_new,
    axis_limits,
)

_NO_LEARNER = "the learner's values are not known; pass them to the evaluation as values="
#: A map has at most this many cells along each side.
_CELLS = 32
#: A map's colours are logarithmic if its widths differ by more than this factor.
_LINEAR_RANGE = 30


def plot_calibration(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """The real return against the learner's predicted value, with the diagonal.

    Each grey dot is a visited state. Each marker is the mean over a group of states with similar
    predictions, with its interval. Markers below the diagonal are overestimates.

    Args:
        calibration: The result of `calibration()`.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: The learner's values are not known.
    """
    if not len(calibration.by_value):
        raise ValueError(_NO_LEARNER)
    ax, groups = axes_or_new(ax), calibration.to_frame()
    predicted, returns = calibration.predicted, calibration.returns
    # Both axes share their limits, so that the distance from the diagonal can be judged by eye.
    limits = axis_limits(predicted, returns)
    ax.plot(predicted, returns, ".", color="0.6", markersize=2.5, alpha=0.5, label="visited states")
    ax.axline((limits[0],) * 2, slope=1, color="black", ls="--", lw=1, label="exact prediction")
    for is_ok, colour in ((True, TRUSTED), (False, FLAGGED)):
        if len(part := groups[(groups.status == OK) == is_ok]):
            # The intervals are for the bias, which is the predicted value minus the return.
            ends = np.clip([part.predicted - part.high, part.predicted - part.low], *limits)
            kind = f"{percent(calibration.bias.level)} interval" if is_ok else "flagged"
            ax.vlines(part.predicted, *ends, color=colour, lw=2)
            fill, label = colour if is_ok else "white", f"mean, {kind}"
            ax.plot(part.predicted, part["return"], "o", color=colour, mfc=fill, label=label)
    for x, y, text, side in (
        (0.02, 0.98, "underestimates", {"ha": "left", "va": "top"}),
        (0.98, 0.02, "overestimates", {"ha": "right", "va": "bottom"}),
    ):
        ax.text(x, y, text, side, transform=ax.transAxes, color="0.35", style="italic")
    ax.set(xlim=limits, ylim=limits)
    ax.set(xlabel="the learner's predicted value", ylabel="real discounted return")
    ax.set_title(f"predicted minus real: {stated(calibration.bias)}", size="medium", wrap=True)
    ax.legend(fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    return ax


def plot_episode(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """The learner's value, the range for the return, and the real return, along one episode.

    The episode is the evaluation's first. Its range is fitted without it, as for a fresh one.

    Args:
        calibration: The result of `calibration()`.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: The calibration is an earlier one of a training run, which keeps no episode.
    """
    if (episode := calibration.ranges.states.first_episode) is None:
        raise ValueError("only the latest evaluation keeps an episode; leave step= out")
    ax, result = axes_or_new(ax), calibration.ranges.along_first_episode(calibration.bias.level)
    steps, is_finite = episode.steps, np.isfinite(result.half_width)
    statuses = sorted(set(result.status.tolist()) - {OK, UNVISITED})
    if is_finite.any():
        label = ", ".join([f"{percent(result.level)} range", *statuses])
        colour = FLAGGED if statuses else TRUSTED
        # Steps, not slopes, let a lone state with a range show between two without one.
        edges = np.append(steps - 0.5, steps[-1] + 0.5)
        low, high = (np.where(is_finite, each, np.nan) for each in (result.low, result.high))
        ax.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.3, label=label)
    marker = "." if len(steps) < _CELLS else ""
    ax.plot(steps, episode.returns, color="black", marker=marker, lw=1.2, label="real return")
    if episode.predicted is not None:
        ax.plot(steps, episode.predicted, ":", color=LEARNER, marker=marker, lw=2, label="learner")
    bottom, top = axis_limits(episode.returns, episode.predicted, result.low, result.high)
    if len(remote := steps[result.status == UNVISITED]):
        ax.plot(remote, np.full(len(remote), bottom), "|", color=FLAGGED, ms=12, label=UNVISITED)
    ax.set(xlabel="step of the episode", ylabel="return from that step on")
    ax.set_ylim(bottom, top + 0.15 * (top - bottom))
    ax.locator_params(axis="x", integer=True)
    too_few = "" if is_finite.any() or not statuses else " (too few episodes for a range)"
    ax.set_title(f"along one episode{too_few}", size="medium")
    ax.legend(fontsize="small", ncols=2, loc="upper right", borderaxespad=0, columnspacing=1)
    return ax


def plot_return_map(
    calibration: Calibration,
    coordinates: tuple[int, int] = (0, 1),
    show: str = "return",
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A map of `predict_interval` over two numbers of the observation. Unvisited cells are grey.

    Each cell shows the mean over the visited states in it, whatever their other numbers are.

    Args:
        calibration: The result of `calibration()`.
        coordinates: The positions of the two numbers in the flattened observation, for the
            horizontal and the vertical axis. A dict's parts are in the order of their keys.
        show: "return" for the middle of the range, "width" for its half-width, or "error" for the
            learner's value minus that middle.
        names: What to call the two numbers.
        ax: Where to draw.

    Returns:
        The axes.

    Raises:
        ValueError: An argument does not fit, or the observations were too wide to be kept.
    """
    states = calibration.ranges.states
    if states.observations is None or states.weights is None:
        raise ValueError(
            "a map needs the observations, which only the latest evaluation keeps, and only if "
            "they are not too wide; use plot_calibration"
        )
    size = states.observations.shape[1]
    if len(coordinates) != 2 or not set(coordinates) <= set(range(size)):
        raise ValueError(f"coordinates must be two of 0 to {size - 1}, got {coordinates!r:.60}")
    result = calibration.ranges.at_visited(calibration.bias.level)
    level = percent(result.level)
    titles = {
        "return": "the return that follows",
        "width": f"half-width of the {level} range for the return",
        "error": "the learner's value minus the return",
    }
    if show not in titles:
        raise ValueError(f"show must be 'return', 'width' or 'error', got {show!r:.60}")
    if show == "error" and result.learner is None:
        raise ValueError(_NO_LEARNER)
    values = result.half_width if show == "width" else result.estimate
    values = result.learner - values if show == "error" else values

    rows = np.isfinite(values)
    points = states.observations[:, list(coordinates)].astype(float)
    edges = [_edges(column) for column in points.T]
    totals, steps = (
        np.histogramdd(points[rows], edges, weights=weights[rows])[0].T
        for weights in (states.weights * values, states.weights)
    )
    means = np.ma.masked_where(steps == 0, totals / np.where(steps == 0, 1, steps))
    norm = CenteredNorm() if show == "error" else Normalize()
    if show == "width" and rows.any() and means.max() > _LINEAR_RANGE * means.min() > 0:
        norm = LogNorm()
    ax = axes_or_new(ax)
    mesh = ax.pcolormesh(*edges, means, norm=norm, cmap="RdBu_r" if show == "error" else "viridis")
    ax.figure.colorbar(mesh, ax=ax)
    x_label, y_label = map(as_label, names or [f"observation[{each}]" for each in coordinates])
    flags = sorted(set(result.status.tolist()) - {OK, UNVISITED})
    ax.set(xlabel=x_label, ylabel=y_label, facecolor=NO_DATA)
    ax.set_title(titles[show] + "".join(f" [{flag}]" for flag in flags), size="medium")
    add_fonts(ax)
    return ax


def _edges(numbers: np.ndarray) -> np.ndarray:
    """The edges of a map's cells along one side. A few whole numbers get one cell each."""
    lowest, highest = numbers.min(), numbers.max()
    if lowest == highest or (highest - lowest < _CELLS and np.all(numbers % 1 == 0)):
        return np.arange(lowest - 0.5, highest + 1)
    return np.linspace(lowest, highest, _CELLS + 1)
