"""Figures of coverage studies."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from rlci.plots.style import PALETTE, as_label, axes_or_new

if TYPE_CHECKING:
    import pandas as pd

_MARKERS = "osD^vP*Xh<>"


def coverage_figure(
    rows: "pd.DataFrame", methods: Sequence[str], level: float, against: str
) -> Figure:
    """For each design, coverage and mean interval length against the column named `against`.

    The error bars on coverage are two standard errors.
    """
    designs = list(rows.design.unique())
    figure = Figure((10, 2.7 * len(designs) + 0.6), layout="constrained")
    handles = {}
    for design, axes in zip(designs, figure.subplots(len(designs), 2, squeeze=False), strict=True):
        coverage, length = map(axes_or_new, axes)
        for number, method in enumerate(methods):
            part = rows[(rows.design == design) & (rows.method == method)]
            if len(part):
                style = _style(number, lw=1.2, markersize=4)
                coverage.errorbar(
                    part[against], part.coverage, 2 * part.coverage_se, elinewidth=0.5, **style
                )
                (handles[method],) = length.plot(part[against], part.length, **style)
        coverage.axhline(level, color="grey", ls="--", lw=1)
        coverage.set(title=as_label(design), ylabel="coverage")
        length.set(title=as_label(design), ylabel="mean length", ylim=(0, None))
        for ax in axes:
            ax.set_xlabel(against)
            ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(handles.values(), handles.keys(), loc="outside upper center", ncols=len(handles))
    return figure


def ablation_figure(
    rows: "pd.DataFrame", methods: Sequence[str], baseline: str, level: float
) -> Figure:
    """At the last checkpoint: each method's coverage, and its length relative to `baseline`'s."""
    final = rows[rows.steps == rows.steps.max()].set_index(["design", "method"])
    figure = Figure((10, 3.8), layout="constrained")
    coverage, length = map(axes_or_new, figure.subplots(1, 2))
    designs = list(rows.design.unique())
    for number, design in enumerate(designs):
        part = final.loc[design].loc[list(methods)]
        places = np.arange(len(methods)) + 0.12 * (number - (len(designs) - 1) / 2)
        style = _style(number, ls="none")
        coverage.errorbar(places, part.coverage, 2 * part.coverage_se, elinewidth=0.7, **style)
        length.plot(places, part.length / part.length[baseline], label=design, **style)
    coverage.axhline(level, color="grey", ls="--", lw=1)
    length.axhline(1, color="grey", ls="--", lw=1)
    for ax, label in ((coverage, "coverage"), (length, f"mean length relative to {baseline}")):
        ax.set_xticks(range(len(methods)), methods)
        ax.set_ylabel(label)
    figure.legend(loc="outside upper center", ncols=len(designs))
    return figure


def _style(number: int, **more: Any) -> dict[str, Any]:
    colour, marker = PALETTE[number % len(PALETTE)], _MARKERS[number % len(_MARKERS)]
    return {"color": colour, "marker": marker, **more}
