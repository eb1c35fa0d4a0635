"""The bytes and the text of a log file, however it is compressed or encoded."""

import bz2
import codecs
import errno
import gzip
import io
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import pyarrow as pa
from charset_normalizer import from_bytes

from rlci.logs.tables import LogError, NotALog

#: Text is read in pieces of this size.
CHUNK_BYTES = 1 << 21
#: An old end-of-file mark, a crash's padding and a byte-order mark. None is part of a row.
STRAY_CHARACTERS = "\x1a\0\ufeff"

_COPY_BYTES = 1 << 20
_ENCODING_SAMPLE_BYTES = 1 << 16
#: How to open each kind of compressed file, by the pattern of its first bytes.
_DECOMPRESSORS: dict[bytes, Callable] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WIDE_ENCODINGS = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
#: The code pages of Windows and old Macs, the most widely used first.
_CODE_PAGES = [
    *("cp1252", "cp1251", "cp1250", "cp932", "gb18030", "cp949", "cp950"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "mac_roman"),
]


class TemporaryCopy:
    """Bytes in a temporary file that has no name, and is closed with `stack`.

    The operating system frees such a file when the process ends, so nothing is left behind even
    if the process is killed. No other process can open it.
    """

    name = "the log"

    def __init__(self, pieces: Iterable[bytes], stack: ExitStack) -> None:
        try:
            self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for piece in pieces:
                self._file.write(piece)
            self._file.flush()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            problem = f"{error.strerror} (make room, or set TMPDIR) for a temporary copy of the log"
            raise OSError(error.errno, problem, tempfile.gettempdir()) from None

    @classmethod
    def of(cls, file: IO, stack: ExitStack) -> "TemporaryCopy":
        """A copy of the rest of an open file, which may be in text mode."""
        pieces = iter(lambda: file.read(_COPY_BYTES) or None, None)
        return cls((each.encode() if isinstance(each, str) else each for each in pieces), stack)

    def open(self, mode: str = "rb") -> IO[bytes]:
        """Open the copy for reading, as `Path.open` would. Each reader has its own position."""
        return io.BufferedReader(_SharedFileReader(self._file))


class _SharedFileReader(io.RawIOBase):
    """Reads an open file from a position of its own, so that several readers can take turns."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._file.seek(self._position)
        self._position = self._file.seek(offset, whence)
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        self._file.seek(self._position)
        data = self._file.read(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


@dataclass(eq=False)
class LogFile:
    """A file, or a member of a zip file, that is decompressed as it is read.

    It can be read any number of times.

    Attributes:
        path: Where the file is.
        name: What messages call it.
        member: If `path` is a zip file of logs, the one to read.
        progress: The share of the file that the latest call of `pieces` has yielded.
    """

    path: Path | TemporaryCopy
    name: str
    member: str | None = None
    progress: float = 0.0

    def first_bytes(self, size: int) -> bytes:
        """The first `size` bytes."""
        with ExitStack() as stack:
            return self._open(stack)[1].read(size)

    def pieces(self, size: int) -> Iterator[bytes]:
        """Yield all the bytes, `size` at a time."""
        with ExitStack() as stack:
            stored, file = self._open(stack)
            total = _size_of(stored)
            while piece := file.read(size):
                self.progress = stored.tell() / max(total, stored.tell())
                yield piece

    def open_seekable(self, stack: ExitStack) -> IO[bytes]:
        """Open it for a format that is not read in order. A compressed file is copied first."""
        stored, file = self._open(stack)
        return file if file is stored else TemporaryCopy.of(file, stack).open()

    def _open(self, stack: ExitStack) -> tuple[IO[bytes], IO[bytes]]:
        """The file as it is stored, and its decompressed content."""
        stored: IO[bytes] = stack.enter_context(self.path.open("rb"))
        file = stored
        if self.member is not None:
            try:
                archive = stack.enter_context(zipfile.ZipFile(stored))
                file = stack.enter_context(archive.open(self.member))
            except RuntimeError as error:  # It needs a password, or a rare kind of compression.
                raise LogError(f"{self.name} cannot be unpacked here ({error})") from None
        start = file.read(10)
        file.seek(0)
        for magic, decompress in _DECOMPRESSORS.items():
            if re.match(magic, start):
                return stored, stack.enter_context(decompress(file))
        return stored, file


def _size_of(file: IO[bytes]) -> int:
    position = file.tell()
    size = file.seek(0, io.SEEK_END)
    file.seek(position)
    return size


class TextFile:
    """The text of `file`, converted to UTF-8.

    Args:
        file: The file.
        encoding: Its encoding, or None to detect it.
        warnings: A list to add a warning to, if the encoding had to be guessed.
    """

    def __init__(self, file: LogFile, encoding: str | None, warnings: list[str]) -> None:
        self.file, self._warnings = file, warnings
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise LogError(
                f'unknown encoding {encoding!r}; try encoding="cp1252" or "utf-16"'
            ) from None
        self._encoding = encoding or self._encoding_from_start()

    def whole_lines(self, max_line: int) -> Iterator[bytes]:
        """Yield chunks of whole lines, with every kind of line end turned into a line feed.

        If the last line has no line end, it comes as a chunk of its own.
        """
        rest, ended_in_return = b"", False
        for piece in self.pieces():
            if ended_in_return:
                piece = piece.removeprefix(b"\n")
            ended_in_return = piece.endswith(b"\r")
            if b"\r" in piece:
                piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            end = piece.rfind(b"\n") + 1
            if len(rest) + (piece.find(b"\n") if end else len(piece)) > max_line:
                raise LogError(f"{self.file.name} has a line of over {max_line:,} characters")
            if end:
                yield rest + memoryview(piece)[:end]
            rest = piece[end:] if end else rest + piece
        if rest:
            yield rest

    def pieces(self) -> Iterator[bytes]:
        """Yield the text in pieces, which end anywhere but inside a character."""
        decoder = None
        for piece in self.file.pieces(CHUNK_BYTES):
            # ASCII reads the same in UTF-8 and in every code page, so the choice can wait.
            if self._encoding is None and piece.isascii():
                yield piece
                continue
            self._encoding = self._encoding or self._encoding_from_content()
            decoder = decoder or codecs.getincrementaldecoder(self._encoding)()
            try:
                yield decoder.decode(piece).encode()
            except UnicodeError as error:
                raise LogError(
                    f"{self.file.name} is not {self._encoding} throughout ({error}); set encoding="
                ) from None

    def _encoding_from_start(self) -> str | None:
        """The encoding that a byte-order mark shows, or that zero bytes suggest."""
        start = self.file.first_bytes(_ENCODING_SAMPLE_BYTES)
        for mark, encoding in _BYTE_ORDER_MARKS:
            if start.startswith(mark):
                return encoding
        if b"\0" in start[:256]:
            return _guess_encoding(self.file.name, start[: len(start) // 4 * 4], _WIDE_ENCODINGS)
        return None

    def _encoding_from_content(self) -> str:
        """UTF-8, or else the code page of the lines around the first byte that rules it out."""
        decoder, before = codecs.getincrementaldecoder("utf-8")(), b""
        pieces = self.file.pieces(_ENCODING_SAMPLE_BYTES)
        for piece in pieces:
            try:
                decoder.decode(piece)
            except UnicodeDecodeError:
                sample = before.rpartition(b"\n")[2] + piece + next(pieces, b"").partition(b"\n")[0]
                encoding = _guess_encoding(self.file.name, sample, _CODE_PAGES)
                self._warnings.append(
                    f"{self.file.path.name} is not UTF-8, so it was read as {encoding}; if names "
                    "look wrong, set encoding="
                )
                return encoding
            before = piece
        return "utf-8"


def _guess_encoding(name: str, sample: bytes, choices: list[str]) -> str:
    matches = from_bytes(sample, cp_isolation=choices, threshold=0.3)
    if (best := matches.best()) is None:
        raise NotALog(
            f"{name} is not text in a known encoding; save it as CSV in UTF-8, or name its "
            "encoding with encoding="
        )
    # A few accented letters fit many code pages equally well, so the most common one wins a tie.
    tied = {n for m in matches if m.chaos <= best.chaos + 0.01 for n in m.could_be_from_charset}
    return choices[0] if choices[0] in tied else best.encoding
