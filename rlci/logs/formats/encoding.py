"""A text file in any encoding, as whole lines of UTF-8."""

import codecs
from collections.abc import Iterator

from charset_normalizer import from_bytes

from rlci.logs.formats.stream import Stream
from rlci.logs.tables import LogError, NotALog

CHUNK_BYTES = 1 << 21

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WIDE = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
#: Windows' own code pages, the most widely used first.
_CODE_PAGES = [
    "cp1252",
    "cp1251",
    "cp1250",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "mac_roman",
]
_SAMPLE = 1 << 16


class Text:
    """The text of `stream`, in the `given` encoding or the one that it turns out to have.

    A guess among code pages is added to `warnings`.
    """

    def __init__(self, stream: Stream, given: str | None, warnings: list[str]) -> None:
        self.stream, self._warnings = stream, warnings
        try:
            "".encode(given or "utf-8")
        except LookupError:
            raise LogError(f"unknown encoding {given!r}; try --encoding cp1252 or utf-16") from None
        self._encoding = given or self._marked_encoding()

    def chunks(self, max_line: int) -> Iterator[bytes]:
        """Whole lines that end in a line feed. A last line without an end is a chunk of its own."""
        rest, after_return = b"", False
        for piece in self._pieces():
            if after_return:
                piece = piece.removeprefix(b"\n")
            after_return = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = piece.rfind(b"\n") + 1
            if len(rest) + (piece.find(b"\n") if end else len(piece)) > max_line:
                raise LogError(f"{self.stream.name} has a line of over {max_line:,} characters")
            if end:
                yield rest + memoryview(piece)[:end]
            rest = piece[end:] if end else rest + piece
        if rest:
            yield rest

    def _pieces(self) -> Iterator[bytes]:
        decoder = None
        for piece in self.stream.pieces(CHUNK_BYTES):
            # ASCII reads the same in UTF-8 and in every code page, so it need not be settled yet.
            if self._encoding is None and piece.isascii():
                yield piece
                continue
            self._encoding = self._encoding or self._unmarked_encoding()
            decoder = decoder or codecs.getincrementaldecoder(self._encoding)()
            try:
                yield decoder.decode(piece).encode()
            except UnicodeError as error:
                raise LogError(
                    f"{self.stream.name} is not {self._encoding} throughout ({error}); "
                    "set --encoding"
                ) from None

    def _marked_encoding(self) -> str | None:
        start = self.stream.start(_SAMPLE)
        for mark, encoding in _MARKS:
            if start.startswith(mark):
                return encoding
        if b"\0" in start[:256]:
            return _detect(self.stream.name, start[: len(start) // 4 * 4], _WIDE)
        return None

    def _unmarked_encoding(self) -> str:
        """UTF-8, or else the code page of the lines around the first byte that rules it out."""
        decoder, before = codecs.getincrementaldecoder("utf-8")(), b""
        pieces = self.stream.pieces(_SAMPLE)
        for piece in pieces:
            try:
                decoder.decode(piece)
            except UnicodeDecodeError:
                sample = before.rpartition(b"\n")[2] + piece + next(pieces, b"").partition(b"\n")[0]
                encoding = _detect(self.stream.name, sample, _CODE_PAGES)
                self._warnings.append(
                    f"{self.stream.path.name} is not UTF-8, so it was read as {encoding}; if names "
                    "look wrong, set --encoding"
                )
                return encoding
            before = piece
        return "utf-8"


def _detect(name: str, sample: bytes, choices: list[str]) -> str:
    matches = from_bytes(sample, cp_isolation=choices, threshold=0.3)
    if (best := matches.best()) is None:
        raise NotALog(
            f"{name} is not text in a known encoding; save it as CSV in UTF-8, or name its "
            "encoding with --encoding"
        )
    # A few accented letters fit many code pages equally well, so the most common one wins a tie.
    tied = {n for m in matches if m.chaos <= best.chaos + 0.01 for n in m.could_be_from_charset}
    return choices[0] if choices[0] in tied else best.encoding
