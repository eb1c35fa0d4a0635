"""Telling what a source is from its content, and opening it as a table."""

import re
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from rlci.logs.formats import arrays, columnar
from rlci.logs.formats.buffers import arrays_table, buffer_table, is_replay_buffer
from rlci.logs.formats.encoding import Text
from rlci.logs.formats.events import EventTable
from rlci.logs.formats.json_lines import MAX_LINE, JsonTable
from rlci.logs.formats.stream import Stream
from rlci.logs.formats.text import TextTable
from rlci.logs.formats.workbook import workbook_table
from rlci.logs.request import Request
from rlci.logs.tables import NotALog, Table

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_PICKLE = "a pickle, which is not read, as it can run code; load it yourself and pass the object"
_AS_CSV = "save the log as CSV"
#: Files that are not read, by how they start.
_FOREIGN = {
    rb"\x80|\(dp\d+\n|\(lp\d+\n": _PICKLE,
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as plain xlsx or CSV",
    rb"MATLAB \d\.\d MAT-file": f"a MATLAB file; {_AS_CSV}",
    rb"SQLite format 3\x00": f"an SQLite database; {_AS_CSV}",
    rb"RD[XA]\d\n|X\n\x00\x00\x00": f"R data; {_AS_CSV}",
    rb"ORC\n[\x00-\x1f]|Obj\x01": "an ORC or Avro file; save the log as Parquet",
    rb"\xff{4}": "an Arrow stream; save the log as Parquet or Feather",
    rb":W&B": "a Weights & Biases run; export its history as CSV",
    rb"%PDF-": "a PDF document, not a log",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture, not a log",
    rb"\x00\x00..ftyp": "a video, not a log",
    rb".{256}\x00ustar": "a tar archive; unpack it, and give the folder",
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18": "a 7z, RAR or LZ4 archive; unpack it",
    rb"\x1f\x8b": "compressed twice; unpack it",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the file with git lfs pull",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|!(?i:doctype)|(?i:html))": f"an HTML or XML page; {_AS_CSV}",
}
#: Zip files that are no archive of logs, by a member that they have.
_FOREIGN_ZIPS = {
    r"_stable_baselines3_version": "a Stable-Baselines3 model, not a log; use rlci evaluate",
    r".*/data\.pkl": f"a PyTorch file, so {_PICKLE}",
    r"mimetype": f"an OpenDocument file; save it as xlsx, or {_AS_CSV}",
    r"xl/workbook\.bin": f"a binary Excel workbook; save it as xlsx, or {_AS_CSV}",
    r"(word|ppt)/.*": "a Word or PowerPoint document, not a log",
    r"Index/Document\.iwa": f"a Numbers document; export it as xlsx, or {_AS_CSV}",
    r"(.*/)?data/(main_data\.hdf5|0/metadata\.json)": "a packed Minari data set; unpack it",
}
_WORKBOOK = "xl/workbook.xml"


def is_in_memory(source: object) -> bool:
    """Whether `source` is a table that `open_table` takes as it is."""
    is_table = isinstance(source, pd.DataFrame | pd.Series | np.ndarray | Mapping)
    return is_table or hasattr(source, "__arrow_c_stream__") or is_replay_buffer(source)


def is_event_file(name: str) -> bool:
    """Whether TensorBoard takes a file of this name for its own."""
    return "tfevents" in name


def packed_files(path: Path) -> list[str] | None:
    """The members of a zip file that is an archive; None for a format that is zipped by nature."""
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.namelist() if not member.endswith("/")]
    is_own = _WORKBOOK in members or any(member.endswith(".npy") for member in members)
    return None if is_own or _foreign_zip(members) else members


def open_table(source: Any, request: Request, stack: ExitStack) -> Table:
    """The table of a `Stream`, a run's list of event files, or an object in memory."""
    if isinstance(source, Stream):
        return _file_table(source, request, stack)
    if isinstance(source, list):
        return EventTable(source)
    if isinstance(source, pd.DataFrame | pd.Series):
        is_nameless = isinstance(source, pd.Series) and source.name is None
        return columnar.FrameTable(pd.DataFrame({"value": source} if is_nameless else source))
    if isinstance(source, np.ndarray):
        return arrays.ArrayTable({arrays.BARE: source}, "the array")
    if isinstance(source, Mapping):
        return arrays_table(arrays.flat_arrays(source), "the dict")
    if is_replay_buffer(source):
        return buffer_table(source)
    return columnar.ArrowTable.of(pa.table(source))


def _file_table(stream: Stream, request: Request, stack: ExitStack) -> Table:
    start, name = stream.start(1_024), stream.name
    if b"brain.Event:" in start[:64] or (is_event_file(stream.path.name) and b"\0" in start[:8]):
        return EventTable([stream])
    if start.startswith(ZIP_MAGIC):
        return _zip_table(stream.unpacked(stack), name, request, stack)
    if start.startswith(b"\x93NUMPY"):
        return arrays.ArrayTable(arrays.npy_arrays(stream.unpacked(stack), name, stack), name)
    if start.startswith(_HDF5_MAGIC):
        return arrays_table(arrays.hdf5_arrays(stream.unpacked(stack), name, stack), name)
    if start.startswith(b"PAR1"):
        return columnar.ParquetTable(stream.unpacked(stack), stack)
    if start.startswith(b"ARROW1"):
        return columnar.feather_table(stream.unpacked(stack), stack)
    for magic, what in _FOREIGN.items():
        if re.match(magic, start, re.DOTALL):
            raise NotALog(f"{name} is {what}")
    if _is_json_lines(stream, request.encoding):
        return JsonTable(stream, request.encoding)
    return TextTable(stream, request.is_header, request.encoding, request.delimiter)


def _zip_table(path: Path, name: str, request: Request, stack: ExitStack) -> Table:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if _WORKBOOK in members:
        return workbook_table(path, name, request.is_header, request.sheet, stack)
    if any(member.endswith(".npy") for member in members):
        return arrays_table(arrays.npz_arrays(path, name, stack), name)
    raise NotALog(f"{name} is {_foreign_zip(members) or 'a zip file inside another; unpack it'}")


def _foreign_zip(members: list[str]) -> str | None:
    for pattern, what in _FOREIGN_ZIPS.items():
        if any(re.fullmatch(pattern, member) for member in members):
            return what
    return None


def _is_json_lines(stream: Stream, encoding: str | None) -> bool:
    """Whether its first two lines are objects. One alone may be a title above delimited text."""
    if b"{" not in (start := stream.start(1_024)) and b"[" not in start:
        return False
    text = b""
    for chunk in Text(stream, encoding, []).chunks(MAX_LINE):
        if (text := (text + chunk).lstrip()).count(b"\n") > 8:
            break
    lines = [line.strip() for line in text.split(b"\n", 9)[:9]]
    first, second, *_ = [line for line in lines if line and line[:1] not in b"#/`"] + [b"{"] * 2
    is_object = first.startswith(b"{") and first.endswith(b"}")
    if re.match(rb'\[\s*(\{\s*["\n]|\[\s*[-\d])|[\[{]\s*\n\s*["\[{\d-]', text):
        raise NotALog(
            f"{stream.name} is one JSON document, not JSON lines; write one object to a line, or "
            "pass pandas.read_json(path) to rlci.analyze"
        )
    return is_object and second.startswith(b"{")
