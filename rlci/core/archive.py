"""The saved-file format: a zip of one JSON manifest and plain arrays, never pickle.

docs/methods/file-format.md describes the format.
"""

import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from rlci.core.atomic import FilePath, atomic_write
from rlci.core.codec import Builder, Decoder, Encoder
from rlci.core.stateful import VERSION
from rlci.core.stateful import Fields as Fields
from rlci.core.stateful import NotSaved as NotSaved
from rlci.core.stateful import Stateful as Stateful

#: A file may decode to this many bytes, and this many more for each of its own. `save` does not
#: compress, so its files always fit; the limit is for those that another tool has zipped again.
FREE_BYTES, MAX_GROWTH = 64 * 2**20, 64
#: About what a list, a dict or an item of one takes once JSON is parsed.
_BYTES_PER_NODE = 64


class _InflationError(Exception):
    """A file would decode to far more than its size."""


class _ZipMembers:
    """Reads the members of `archive`, a zip file of `size` bytes, in bounded memory.

    Each member can be read only once, so that a small file cannot name one large array many times.
    """

    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive = archive
        self._unread = {member.filename: member for member in archive.infolist()}
        self._allowance = FREE_BYTES + MAX_GROWTH * size
        self._count_against_limit(sum(member.file_size for member in self._unread.values()))

    def read_json(self, name: str) -> Any:
        """Parse the member `name`."""
        member, size = self._open(name)
        with member:
            text = member.read(size)  # Without a size, zipfile would inflate without limit.
        self._count_against_limit(_BYTES_PER_NODE * sum(map(text.count, b",[{")))
        return json.loads(text)

    def read_array(self, name: str) -> np.ndarray:
        """Read the `.npy` member `name` straight into its array."""
        member, size = self._open(name)
        with member:
            is_version_1 = np.lib.format.read_magic(member) == (1, 0)
            if not is_version_1 and int.from_bytes(member.read(4), "little") > size:
                raise ValueError("an array's header claims more than it has")
            member.seek(np.lib.format.MAGIC_LEN)
            read_header = getattr(np.lib.format, f"read_array_header_{1 if is_version_1 else 2}_0")
            shape, _, dtype = read_header(member)
            # Reading up to the very end is also what makes zipfile compare the checksum.
            if member.tell() + math.prod(shape) * dtype.itemsize != size:
                raise ValueError("an array claims another size than it has")
            member.seek(0)
            return np.lib.format.read_array(member, allow_pickle=False)

    def _open(self, name: str) -> tuple[IO[bytes], int]:
        if (member := self._unread.pop(name, None)) is None:
            raise ValueError(f"{name:.40} is missing or named twice")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it uses a compression other than deflate")
        return self._archive.open(member), member.file_size

    def _count_against_limit(self, count: int) -> None:
        self._allowance -= count
        if self._allowance < 0:
            raise _InflationError


FORMAT = "rlci"
MANIFEST = "manifest.json"
MAX_BYTES = 4 * 2**30
MAX_MANIFEST_BYTES = 64 * 2**20

_ARRAY = "arrays/{}.npy"
#: The errors that fields of the wrong type or size cause in the code that uses them.
_WRONG_FIELDS = (LookupError, TypeError, AttributeError, ArithmeticError)
#: The errors that reading a damaged file can cause.
_DAMAGE = (
    *_WRONG_FIELDS,
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    OSError,
    ValueError,
    RuntimeError,
    SyntaxError,
    tokenize.TokenError,
)


class ArchiveError(ValueError):
    """A file is damaged, was not saved by rlci, is too large, or comes from a newer release.

    It is a `ValueError`. Its message names the file, the cause and the remedy.
    """


class Saveable(Stateful):
    """A `Stateful` object with a `save` method."""

    def save(self, path: FilePath) -> None:
        """Write this object to `path`; `rlci.load` reads it back.

        Raises:
            OSError: If the file cannot be written. An earlier file at `path` stays whole.
            TypeError: If the object holds a value that a file cannot, as `rlci.save` describes.
        """
        save(self, path)


def save(value: Any, path: FilePath) -> None:
    """Write an rlci object, or a dict or list of them and of plain values, to one file.

    The write is atomic: if it fails or is killed, the previous file stays whole. The file holds no
    code, so your functions and environments are left out, and `rlci.load` takes them again.

    Args:
        value: rlci's objects, numbers, text, arrays and NumPy generators, or lists, tuples and
            dicts of those.
        path: Where to write. By convention the name ends in ".rlci".

    Raises:
        TypeError: If `value` holds something else, or could not be loaded again.
        ValueError: If `value` contains itself, nests over 64 deep, or exceeds 4 GiB.
        OSError: If the file cannot be written.

    Example:
        >>> import os, tempfile, rlci
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = os.path.join(folder, "run.rlci")
        ...     rlci.save({"seed": 3, "tracker": rlci.Tracker()}, path)
        ...     rlci.load(path)["seed"]
        3
    """
    encoder = Encoder()
    content = encoder.encode(value)
    manifest = json.dumps({"format": FORMAT, "version": VERSION, "content": content})
    _check_size(path, sum(array.nbytes for array in encoder.arrays), len(manifest))
    try:
        Builder({}).build(Decoder(encoder.arrays.__getitem__).decode(content))
    except _DAMAGE as error:
        raise TypeError(
            f"cannot save this, as it would not load ({error!r}); use numbers, text or tuples as "
            "keys, and rlci's own classes"
        ) from error
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(MANIFEST), manifest)
        for number, array in enumerate(encoder.arrays):
            with archive.open(_ARRAY.format(number), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        _check_members(path, archive)


def read(path: FilePath, supplied: Mapping[str, Any], upgrade: Callable[[Any, int], Any]) -> Any:
    """Rebuild what `save` wrote. The modules that define its classes must be imported.

    Args:
        path: The file.
        supplied: Users' code, by the name under which objects take it.
        upgrade: Takes the decoded content and its format version, and gives today's content.
    """
    with (
        open(path, "rb") as file,
        _as_archive_error(path, _DAMAGE),
        zipfile.ZipFile(file) as archive,
    ):
        _check_members(path, archive)
        members = _ZipMembers(archive, os.fstat(file.fileno()).st_size)
        manifest = members.read_json(MANIFEST)
        version = _version(path, manifest)
        decoder = Decoder(lambda number: members.read_array(_ARRAY.format(number)))
        builder = Builder(supplied)
        value = builder.build(upgrade(decoder.decode(manifest["content"]), version))
    if unused := sorted(set(supplied) - builder.supplied_names):
        raise TypeError(f"nothing in {path} takes {', '.join(unused)}; leave that keyword out")
    # An error here may also be about the code that the user supplied, and is then theirs to see.
    with _as_archive_error(path, () if supplied else _WRONG_FIELDS):
        for item in builder.finished:
            item._after_load()
    return value


@contextmanager
def _as_archive_error(path: FilePath, damage: tuple[type[Exception], ...]) -> Iterator[None]:
    """Turn the errors in `damage`, and those of a file that is too large, into `ArchiveError`."""
    try:
        yield
    except ArchiveError:
        raise
    except _InflationError:
        raise ArchiveError(
            f"{path} is too large: it unpacks to over {MAX_GROWTH} times its size, which no file "
            "written by save() does; use the original, uncompressed file"
        ) from None
    except MemoryError:
        raise ArchiveError(
            f"{path} is too large for the memory that is free; load it where there is more"
        ) from None
    except damage as error:
        raise ArchiveError(
            f"{path} is damaged, cut short or not saved by rlci ({error!s:.200}); "
            "use a whole file written by save() or --checkpoint"
        ) from error


def _check_members(path: FilePath, archive: zipfile.ZipFile) -> None:
    total = sum(member.file_size for member in archive.infolist())
    _check_size(path, total, archive.getinfo(MANIFEST).file_size)


def _check_size(path: FilePath, total: int, manifest: int) -> None:
    if total > MAX_BYTES or manifest > MAX_MANIFEST_BYTES:
        raise ArchiveError(
            f"{path} is too large: a saved file holds at most {MAX_BYTES >> 30} GiB, with "
            f"{MAX_MANIFEST_BYTES >> 20} MiB of manifest; track fewer targets"
        )


def _version(path: FilePath, manifest: dict[str, Any]) -> int:
    if manifest["format"] != FORMAT:
        raise ValueError("another program's manifest")
    if manifest["version"] > VERSION:
        raise ArchiveError(
            f"{path} has format version {manifest['version']}, newer than the version "
            f"{VERSION} that this release reads; upgrade rlci"
        )
    return manifest["version"]
