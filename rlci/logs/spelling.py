"""Parsing the text of a state or an action, in a log's cell or on the command line.

This is apart from `cells` so that the command line can use it without loading pyarrow.
"""

import re
import unicodedata
from collections.abc import Hashable, Sequence

from rlci.core.spaces import FiniteSpace

#: What a log calls a state or an action: a whole number, text, or a tuple of those.
Label = Hashable

_SCALAR_REPR = re.compile(r"(?:np\.\w+|tensor)\((.*?)\)")
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,18}(?:[.,]0{1,2}|\.0+)?")
_TUPLE = re.compile(r"[(\[]\s*(.*?),?\s*[)\]]")


def clean_text(cell: object) -> str:
    """A cell's text, stripped and in one Unicode form. "np.int64(3)" and "tensor(3)" give "3"."""
    text = unicodedata.normalize("NFC", "" if cell is None else str(cell))
    return _SCALAR_REPR.sub(r"\1", text.strip().strip("\u200b\ufeff"))


def parse_label(cell: object) -> Label:
    """The whole number or tuple of whole numbers that `cell` spells, or else its text."""
    is_nan = cell != cell
    text = "" if is_nan else clean_text(cell).replace("\N{MINUS SIGN}", "-")
    # NumPy's savetxt writes 3 as 3.000000000000000000e+00.
    if re.fullmatch(r"-?\d\.\d+e\+\d\d", text) and float(text).is_integer():
        return int(float(text))
    if _WHOLE_NUMBER.fullmatch(text):
        return int(re.split(r"[.,]", text)[0])
    if match := _TUPLE.fullmatch(text):
        items = re.split(r"[,;\s]+", match[1].replace("True", "1").replace("False", "0"))
        if all(map(_WHOLE_NUMBER.fullmatch, items)):
            return tuple(map(parse_label, items))
    return text


def find_label(space: FiniteSpace | None, text: str) -> Label:
    """The label that `text` spells in `space`. A tuple may be typed without its brackets."""
    parts = [part.strip(" '\"") for part in text.strip("()[] ").split(",")]
    labels = (parse_label(text), combined_label(parts))
    return next((label for label in labels if space and label in space.numbers), labels[0])


def combined_label(cells: Sequence[object]) -> Label:
    """One flat tuple from the labels of several cells, with true as 1 and false as 0."""
    labels = [parse_label(cell) for cell in cells]
    parts = [part for each in labels for part in (each if isinstance(each, tuple) else (each,))]
    return tuple({"true": 1, "false": 0}.get(str(part).casefold(), part) for part in parts)
