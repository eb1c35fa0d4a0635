"""A benchmark's pictures, sized for the text width of a paper."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from rlci.core.atomic import FilePath, atomic_write
from rlci.core.display import percent
from rlci.core.results import OK, Interval
from rlci.plots.style import PALETTE, add_fonts, as_label, picture_format

#: The width of the text in most conference papers, and the size of its smallest print.
_WIDTH, _FONT = 6.75, 8
#: The mean width of a letter of that size, in inches.
_LETTER = 0.06
_LINES = ("-", "--", "-.", ":")
_GRID_COLUMNS = 5


def new_figure(is_shown: bool) -> Figure:
    """An empty figure. Only one that is to be shown belongs to pyplot, which keeps it alive."""
    if not is_shown:
        return Figure(layout="constrained")
    import matplotlib.pyplot as plt

    return plt.figure(layout="constrained")


def draw_bars(
    figure: Figure, panels: Mapping[str, Interval], label: str, even: float | None = None
) -> None:
    """A panel of bars for each of `panels`, with a line at `even` where entries are pairs."""
    first = next(iter(panels.values()))
    names = [as_label(name) for name in first.labels["algorithm"]]
    distinct = list(dict.fromkeys(first.labels["algorithm"]))
    colors = [_style(distinct.index(name))["color"] for name in first.labels["algorithm"]]
    if even is not None:
        names = [
            f"{a} vs. {as_label(b)}" for a, b in zip(names, first.labels["against"], strict=True)
        ]
    figure.set_size_inches(_WIDTH if len(panels) > 1 else 4.5, 0.85 + 0.22 * len(names))
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (title, entries) in zip(axes, panels.items(), strict=True):
        _bars(ax, entries, colors)
        ax.set_title(title, fontsize=_FONT + 1)
        if even is not None:
            ax.axvline(even, color="0.3", linewidth=0.7, linestyle="--")
    axes[0].set_yticks(range(len(names)), names)
    _finish(figure, label, list(panels.values()), "hatched")


def draw_lines(figure: Figure, entries: Interval, across: str, x_label: str, y_label: str) -> None:
    """A line with its band for each algorithm, over the label `across`."""
    figure.set_size_inches(4.5, 2.8)
    ax = figure.subplots()
    _lines(ax, entries, across)
    ax.set_ylabel(y_label, fontsize=_FONT)
    if across == "threshold":
        ax.set_ylim(0, 1.02)
    _legend(figure, entries.labels["algorithm"][:, 0])
    _finish(figure, x_label, [entries], "faint")


def draw_task_curves(figure: Figure, curves: Mapping[str, Interval], y_label: str) -> None:
    """A panel of learning curves for each task."""
    for ax, entries in zip(
        _grid(figure, list(curves), 1.1 if len(curves) > 3 else 1.8), curves.values(), strict=True
    ):
        _lines(ax, entries, "step")
        ax.locator_params(nbins=3)
    figure.supylabel(y_label, fontsize=_FONT)
    _legend(figure, entries.labels["algorithm"][:, 0])
    _finish(figure, f"Step (bands: Student's {percent(entries.level)} intervals)", [], "")


def draw_task_scores(
    figure: Figure, entries: Interval, scores: Sequence[Sequence[np.ndarray]], label: str
) -> None:
    """A panel for each task, with each algorithm's interval and, as dots, its `scores`."""
    names = entries.labels["algorithm"][:, 0]
    axes = _grid(figure, entries.labels["task"][0], 0.45 + 0.14 * len(names))
    for task, ax in enumerate(axes):
        _bars(ax, entries[:, task], [_style(n)["color"] for n in range(len(names))])
        for row, runs in enumerate(scores):
            ax.plot(runs[task], np.full(len(runs[task]), row), ".", color="0.15", markersize=1.5)
        ax.set_yticks([])
        if "successes" in entries.labels and np.nanmax(entries.estimate) <= 1:
            ax.set_xlim(-0.02, 1.02)
        ax.locator_params(axis="x", nbins=3)
    _legend(figure, names)
    _finish(figure, label, [entries], "hatched")


def save_picture(figure: Figure, path: FilePath) -> None:
    """Write `figure` atomically, at print resolution, without Type 3 fonts, which venues ban."""
    kind = picture_format(path)
    with atomic_write(path) as file, rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):
        figure.savefig(file, format=kind, dpi=250)


def _style(number: int) -> dict:
    """Colours repeat after seven algorithms, so the kind of line changes too."""
    turn, color = divmod(number, len(PALETTE))
    return {"color": PALETTE[color], "linestyle": _LINES[turn % len(_LINES)]}


def _has_bounds(entries: Interval) -> np.ndarray:
    """Where there is something to draw. A share without an interval has the bounds 0 and 1."""
    return np.isfinite(entries.half_width) & ~(np.equal(entries.low, 0) & np.equal(entries.high, 1))


def _bars(ax: Axes, entries: Interval, colors: Sequence[str]) -> None:
    for row, (entry, color) in enumerate(zip(entries, colors, strict=True)):
        if _has_bounds(entry):
            look: dict = {"facecolor": color, "alpha": 0.75, "linewidth": 0}
            if entry.status != OK:
                look = {"facecolor": "none", "edgecolor": color, "hatch": "/////", "linewidth": 0.6}
            ax.barh(row, entry.high - entry.low, 0.65, entry.low, **look)
            ax.vlines(entry.estimate, row - 0.325, row + 0.325, color="black", linewidth=1)
        else:
            ax.plot(entry.estimate, row, "o", color=color, fillstyle="none", markersize=4)
    ax.use_sticky_edges = False
    ax.set_ylim(len(entries) - 0.4, -0.6)
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    ax.grid(axis="x", color="0.9", linewidth=0.5)
    ax.spines["left"].set_visible(False)
    ax.tick_params(axis="y", length=0)


def _lines(ax: Axes, entries: Interval, across: str) -> None:
    x = entries.labels[across][0]
    for number, line in enumerate(entries):
        style, has_band = _style(number), _has_bounds(line)
        ax.plot(x, line.estimate, linewidth=1.1, **style)
        # The two layers overlap where a band is `ok`, so it is fainter elsewhere.
        for where in (has_band, has_band & (line.status == OK)):
            low, high = np.where(where, [line.low, line.high], np.nan)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
    ax.margins(x=0)
    ax.grid(color="0.9", linewidth=0.5)
    if across == "step":
        ax.xaxis.set_major_formatter(EngFormatter(sep="") if x[-1] >= 1000 else "{x:g}")


def _grid(figure: Figure, tasks: Sequence[str], height: float) -> list[Axes]:
    rows = math.ceil(len(tasks) / _GRID_COLUMNS)
    columns = math.ceil(len(tasks) / rows)
    figure.set_size_inches(min(_WIDTH, 1 + 2.5 * columns), 0.6 + rows * height)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(len(tasks))]
    titles = [as_label(task) for task in tasks]
    room = 0.7 * figure.get_figwidth() / columns / (_LETTER * max(*map(len, titles), 1))
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, fontsize=_FONT * min(room, 1), pad=3)
    return axes


def _legend(figure: Figure, names: np.ndarray) -> None:
    if any(names):
        handles = [Line2D([], [], linewidth=2, **_style(number)) for number in range(len(names))]
        labels = [as_label(name) for name in names]
        width = sum(0.4 + _LETTER * len(label) for label in labels)
        columns = math.ceil(len(labels) / math.ceil(width / figure.get_figwidth()))
        look = {"frameon": False, "fontsize": _FONT, "handlelength": 1.5, "columnspacing": 1}
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, **look)


def _finish(figure: Figure, label: str, shown: Sequence[Interval], flagged_look: str) -> None:
    """Style all axes alike, and say below them what the intervals are."""
    if shown:
        label += f" ({percent(shown[0].level)} CI"
        if any(np.any((each.status != OK) & _has_bounds(each)) for each in shown):
            label += f"; {flagged_look}: not reliable"
        label += ")"
    write = figure.supxlabel if len(figure.axes) > 1 else figure.axes[0].set_xlabel
    write(label, fontsize=_FONT)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=_FONT - (2 if len(figure.axes) > 4 else 0))
        for axis in (ax.xaxis, ax.yaxis):
            axis.get_offset_text().set_fontsize(_FONT - 2)
        ax.set_axisbelow(True)
    add_fonts(figure)
