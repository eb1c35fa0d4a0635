"""Finding a text file's encoding."""

import codecs
from pathlib import Path

from charset_normalizer import from_bytes

from rlci.files.tables import LogError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
#: Windows' own code pages, the most widely used first.
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp932", "gb18030", "cp949", "cp950", "cp1253",
               "cp1254", "cp1255", "cp1256", "cp1257", "mac_roman"]  # fmt: skip
_SAMPLE = 1 << 16


def find_encoding(path: Path, given: str | None) -> tuple[str, bool]:
    """The encoding of `path`, and whether that is a guess among code pages."""
    if given is not None:
        try:
            "".encode(given)
        except LookupError:
            raise LogError(f"unknown encoding {given!r}; try --encoding cp1252 or utf-16") from None
        return given, False
    with open(path, "rb") as file:
        start = file.read(_SAMPLE)
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding, False
    if b"\0" in start[:256]:
        return _detect(path, start[: len(start) // 4 * 4], _WIDE), False
    sample = _first_invalid_utf8(path)
    return ("utf-8", False) if sample is None else (_detect(path, sample, _CODE_PAGES), True)


def _first_invalid_utf8(path: Path) -> bytes | None:
    """Whole lines around the first byte that is no UTF-8, or None if there is none."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    with open(path, "rb") as file:
        while block := file.read(_SAMPLE) + file.readline(_SAMPLE):
            try:
                decoder.decode(block)
            except UnicodeDecodeError:
                return block
    return None


def _detect(path: Path, sample: bytes, choices: list[str]) -> str:
    matches = from_bytes(sample, cp_isolation=choices, threshold=0.3)
    if (best := matches.best()) is None:
        raise LogError(
            f"{path} is not text in a known encoding; save it as CSV in UTF-8, or name its "
            "encoding with --encoding"
        )
    # A few accented letters fit many code pages equally well, so the most common one wins a tie.
    tied = {n for m in matches if m.chaos <= best.chaos + 0.01 for n in m.could_be_from_charset}
    return choices[0] if choices[0] in tied else best.encoding
