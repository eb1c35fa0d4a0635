"""Pictures of evaluation episodes: their returns, and the difference between two means."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from rlci.core.display import percent
from rlci.core.results import OK, Interval
from rlci.monitor.summary import stated
from rlci.plots.style import FLAGGED, TRUSTED, add_fonts, as_label, axes_or_new, axis_limits

_MAX_BINS = 30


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
