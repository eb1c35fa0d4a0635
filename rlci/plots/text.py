"""Users' text in pictures: literal, of bounded length, and in a font that has its letters."""

import warnings
from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from rlci.core.display import printable

_MAX_LABEL, _KEPT_END = 40, 16


def literal(label: object) -> str:
    """`label` in a form that matplotlib will not read as mathematics.

    A long one loses its middle, as its end often names the action.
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
