"""The label that a cell or a flag spells."""

import re
import unicodedata
from collections.abc import Hashable, Sequence

from rlci.core.spaces import FiniteSpace

#: A whole number, text, or a tuple of those.
Label = Hashable

_WRAPPED = re.compile(r"(?:np\.\w+|tensor)\((.*?)\)")
_WHOLE = re.compile(r"[-+]?\d{1,18}(?:[.,]0{1,2}|\.0+)?")
_TUPLE = re.compile(r"[(\[]\s*(.*?),?\s*[)\]]")


def tidy(cell: object) -> str:
    """A cell without outer space, in one Unicode form, and out of a NumPy scalar's repr."""
    text = unicodedata.normalize("NFC", "" if cell is None else str(cell))
    return _WRAPPED.sub(r"\1", text.strip().strip("\u200b\ufeff"))


def parse_label(cell: object) -> Label:
    """A whole number, a tuple of them, or else the cell's text."""
    text = "" if cell != cell else tidy(cell).replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"-?\d\.\d+e\+\d\d", text) and float(text).is_integer():  # NumPy's savetxt
        return int(float(text))
    if _WHOLE.fullmatch(text):
        return int(re.split(r"[.,]", text)[0])
    if match := _TUPLE.fullmatch(text):
        items = re.split(r"[,;\s]+", match[1].replace("True", "1").replace("False", "0"))
        if all(map(_WHOLE.fullmatch, items)):
            return tuple(map(parse_label, items))
    return text


def find_label(space: FiniteSpace | None, text: str) -> Label:
    """The label that `text` spells in `space`; a tuple may be typed without its brackets."""
    parts = [part.strip(" '\"") for part in text.strip("()[] ").split(",")]
    labels = (parse_label(text), combined_label(parts))
    return next((label for label in labels if space and label in space.numbers), labels[0])


def combined_label(cells: Sequence[object]) -> Label:
    """The flat tuple of the labels of several cells. As in any tuple, true is 1."""
    labels = [parse_label(cell) for cell in cells]
    parts = [part for each in labels for part in (each if isinstance(each, tuple) else (each,))]
    return tuple({"true": 1, "false": 0}.get(str(part).casefold(), part) for part in parts)
