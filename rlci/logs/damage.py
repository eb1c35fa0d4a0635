"""The errors with which libraries report a damaged file, turned into one that says what to do."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from rlci.logs.tables import LogError

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, pa.ArrowInvalid, OSError)


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    """Raise a `LogError` if the log called `name` turns out to be damaged while it is read."""
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # This is the system's fault, such as a full disk.
            raise
        raise LogError(f"{name} is damaged or cut short ({error}); save it again") from None
