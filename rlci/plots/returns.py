"""Pictures of evaluation episodes: their returns, and the learner's predictions against them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rlci.core.display import percent
from rlci.core.results import OK, Interval
from rlci.methods.rollout.calibration import Calibration
from rlci.monitor.summary import stated
from rlci.plots.style import FLAGGED, TRUSTED, add_fonts, as_label, axes_or_new, axis_limits

_MAX_BINS = 30


def plot_calibration(calibration: Calibration, *, ax: Axes | None = None) -> Axes:
    """The real return against the learner's predicted value, with the diagonal.

    Each grey dot is a visited state. Each marker is the mean over a group of states with similar
    predictions, with its interval. Markers below the diagonal are overestimates.

    Args:
        calibration: The result of `calibration()`.
        ax: Where to draw.

    Returns:
        The axes.
    """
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


def draw_distribution(values: ArrayLike, mean: Interval, name: str, unit: str, ax: Axes) -> Axes:
    """A histogram of `values`, one for each `unit`, with the interval for their `mean`."""
    ax, values = axes_or_new(ax), np.asarray(values, float)
    values = values[np.isfinite(values)]
    left, right = axis_limits(values, [mean.low, mean.high])
    ax.hist(values, _MAX_BINS, range=(left, right), color="0.75", label=unit)
    colour = TRUSTED if mean.status == OK else FLAGGED
    label = f"{percent(mean.level)} interval" if mean.status == OK else mean.status
    ax.axvspan(max(mean.low, left), min(mean.high, right), color=colour, alpha=0.25, label=label)
    ax.axvline(mean.estimate, color=colour, label="mean")
    ax.set(xlabel=as_label(name), ylabel=unit, xlim=(left, right))
    ax.set_ylim(top=1.2 * ax.get_ylim()[1])
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title(f"{as_label(name)}: {stated(mean)}", size="medium", wrap=True)
    ax.legend(fontsize="small", ncols=3, loc="upper right", borderaxespad=0)
    add_fonts(ax)
    return ax


def draw_difference(result: Interval, first: str, second: str, ax: Axes) -> Axes:
    """The interval for the score of `first` minus that of `second`, beside zero."""
    ax = axes_or_new(ax)
    reach = max(np.abs(axis_limits([0, result.estimate, result.low, result.high])))
    colour, ends = TRUSTED if result.status == OK else FLAGGED, [result.low, result.high]
    style = "solid" if result.status == OK else "dashed"
    ax.plot(np.clip(ends, -reach, reach), [0, 0], color=colour, ls=style, lw=3)
    ax.plot(result.estimate, 0, "o", color=colour)
    ax.axvline(0, color="black", lw=1)
    for name, x, side in ((second, 0.02, "left"), (first, 0.98, "right")):
        label = f"{as_label(name)}\nscores higher"
        ax.text(x, 0.95, label, ha=side, va="top", style="italic", transform=ax.transAxes)
    ax.set(xlabel=result.quantity or "difference", xlim=(-reach, reach), yticks=[])
    ax.spines["left"].set_visible(False)
    ax.set_title(f"{as_label(first)} minus {as_label(second)}: {stated(result)}", wrap=True)
    add_fonts(ax)
    return ax
