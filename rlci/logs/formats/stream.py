"""The bytes of a file, unpacked as they are read."""

import bz2
import errno
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from rlci.logs.tables import LogError

_PACKINGS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}


@dataclass(eq=False)
class Stream:
    """A file, or a `member` of a zip file, that can be read any number of times.

    Attributes:
        name: What messages call it.
        done: The share that the latest call of `pieces` has given.
    """

    path: Path
    name: str
    member: str | None = None
    done: float = 0.0

    def start(self, size: int) -> bytes:
        """The first bytes."""
        with ExitStack() as stack:
            return self._open(stack)[1].read(size)

    def pieces(self, size: int) -> Iterator[bytes]:
        """All the bytes, `size` at a time."""
        with ExitStack() as stack:
            raw, file = self._open(stack)
            total = self.path.stat().st_size
            while piece := file.read(size):
                self.done = raw.tell() / max(total, raw.tell())
                yield piece

    def unpacked(self, stack: ExitStack) -> Path:
        """A plain file with these bytes, for formats that are not read from start to end."""
        raw, file = self._open(stack)
        return self.path if file is raw else spooled(file, stack)

    def _open(self, stack: ExitStack) -> tuple[IO[bytes], IO[bytes]]:
        raw: IO[bytes] = stack.enter_context(self.path.open("rb"))
        file = raw
        if self.member is not None:
            try:
                archive = stack.enter_context(zipfile.ZipFile(raw))
                file = stack.enter_context(archive.open(self.member))
            except RuntimeError as error:  # a password, or a rare kind of compression
                raise LogError(f"{self.name} cannot be unpacked here ({error})") from None
        start = file.read(10)
        file.seek(0)
        for magic, unpack in _PACKINGS.items():
            if re.match(magic, start):
                return raw, stack.enter_context(unpack(file))
        return raw, file


@contextmanager
def temporary_file(stack: ExitStack) -> Iterator[tuple[Path, IO[bytes]]]:
    """A file to write now, which lasts as long as `stack`. A full disk names it."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rlci-")), "log")
    try:
        with path.open("wb") as file:
            yield path, file
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        problem = f"{error.strerror} (make room, or set TMPDIR) for a temporary copy of the log"
        raise OSError(error.errno, problem, str(path)) from None


def spooled(file: IO, stack: ExitStack) -> Path:
    """A temporary copy of what is left of `file`, which lasts as long as `stack`."""
    with temporary_file(stack) as (path, copy):
        while piece := file.read(1 << 20):
            copy.write(piece.encode() if isinstance(piece, str) else piece)
    return path
