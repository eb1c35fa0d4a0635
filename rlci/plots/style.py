"""What all plots share: colours, axes, users' text as labels, and picture files."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text
from numpy.typing import ArrayLike

from rlci.core.atomic import FilePath, atomic_write, check_writable
from rlci.core.display import printable

#: Okabe and Ito's colours, which stay distinct in the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
TRUSTED, FLAGGED, LEARNER = PALETTE[:3]
NO_DATA = "#dddddd"

#: The width of a figure and the height of a row of its panels, in inches.
WIDTH, ROW_HEIGHT = 11.0, 3.6
_MAX_LABEL, _KEPT_END = 40, 16

#: Draws one picture of a figure, on the axes that it gets as the keyword `ax`.
Panel = Callable[..., Axes]


def arrange(panels: Sequence[Panel], wide: Panel | None = None) -> Figure:
    """A figure with the panels in rows of two, below one that is as `wide` as both."""
    columns, first = 2 if wide or len(panels) > 1 else 1, 1 if wide else 0
    rows = first + (len(panels) + 1) // 2
    figure = Figure((WIDTH * (0.7 if columns == 1 else 1), ROW_HEIGHT * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    if wide:
        wide(ax=figure.add_subplot(grid[0, :]))
    for number, draw in enumerate(panels, first * columns):
        draw(ax=figure.add_subplot(grid[number]))
    add_fonts(figure)
    return figure


def axes_or_new(ax: Axes | None) -> Axes:
    """`ax`, or the axes of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axis_limits(*groups: ArrayLike | None) -> tuple[float, float]:
    """Limits that show every finite value in `groups`, with a margin."""
    values = np.concatenate([np.ravel(each).astype(float) for each in groups if each is not None])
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


def as_label(label: object) -> str:
    """`label` in a form that matplotlib will not read as mathematics.

    A long label is shortened in the middle, since its end often names the action.
    """
    text = printable(label)
    if len(text) > _MAX_LABEL:
        text = f"{text[: _MAX_LABEL - _KEPT_END - 3]}...{text[-_KEPT_END:]}"
    if missing := {letter for letter in text if not letter.isascii() and not _font_with(letter)}:
        warnings.warn(
            "no installed font has some letters of the labels, so the picture spells them as "
            "codes; install one that does, such as Noto Sans",
            stacklevel=1,
        )
        text = "".join(ascii(letter)[1:-1] if letter in missing else letter for letter in text)
    return text.replace("$", r"\$")


def add_fonts(artist: Artist) -> None:
    """Let each text in `artist` fall back on the fonts that its letters need."""
    for text in artist.findobj(Text):
        needed = {_font_with(letter) for letter in text.get_text() if not letter.isascii()}
        if fonts := sorted(filter(None, needed)):
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *fonts])))


@cache
def _font_with(letter: str) -> str | None:
    """The name of a font that has `letter`, the default one if it does."""
    default = font_manager.findfont(font_manager.FontProperties(family=rcParams["font.family"]))
    # matplotlib's font of last resort has a box for every letter.
    installed = [f.fname for f in font_manager.fontManager.ttflist if "Last Resort" not in f.name]
    for path in (default, *sorted(installed)):
        try:
            font = FT2Font(path)
        except (OSError, RuntimeError):
            continue
        if font.get_char_index(ord(letter)) and font.scalable:
            return font.family_name
    return None
