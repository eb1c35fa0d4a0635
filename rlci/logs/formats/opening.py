"""Recognizing the format of a file by its content, or of an object by its type."""

import re
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa

from rlci.logs.formats import arrays, arrow, minari
from rlci.logs.formats.events import EventTable, is_event_file
from rlci.logs.formats.files import LogFile
from rlci.logs.formats.json_records import json_table
from rlci.logs.formats.nested import NestedTable, has_records
from rlci.logs.formats.text import TextTable, workbook_table
from rlci.logs.request import LogRequest
from rlci.logs.tables import NotALog, Table

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_WORKBOOK_MEMBER = "xl/workbook.xml"
_PICKLE = "a pickle, which is not read, as it can run code; load it yourself and pass the object"
_AS_CSV = "save the log as CSV"
#: What to say of a file that is not read, by the pattern of its first bytes.
_UNSUPPORTED = {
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
#: The same for formats that are zip files, by the pattern of a member that they have.
_UNSUPPORTED_ZIPS = {
    r"_stable_baselines3_version": "a Stable-Baselines3 model, not a log; use rlci evaluate",
    r".*/data\.pkl": f"a PyTorch file, so {_PICKLE}",
    r"mimetype": f"an OpenDocument file; save it as xlsx, or {_AS_CSV}",
    r"xl/workbook\.bin": f"a binary Excel workbook; save it as xlsx, or {_AS_CSV}",
    r"(word|ppt)/.*": "a Word or PowerPoint document, not a log",
    r"Index/Document\.iwa": f"a Numbers document; export it as xlsx, or {_AS_CSV}",
    r"(.*/)?data/(main_data\.hdf5|0/metadata\.json)": "a packed Minari data set; unpack it",
}


def is_in_memory(item: object) -> bool:
    """Whether `item` is a log that `open_object` takes."""
    is_table = isinstance(item, pd.DataFrame | pd.Series | np.ndarray | Mapping | Table)
    is_arrow = hasattr(item, "__arrow_c_stream__")
    return is_table or is_arrow or arrays.is_replay_buffer(item) or minari.is_dataset(item)


def open_object(content: object, request: LogRequest) -> Table:
    """The table of a log in memory."""
    if isinstance(content, Table):
        return content
    if isinstance(content, pd.DataFrame | pd.Series):
        is_unnamed = isinstance(content, pd.Series) and content.name is None
        return arrow.frame_table(pd.DataFrame({"value": content} if is_unnamed else content))
    if isinstance(content, np.ndarray):
        return arrays.ArrayTable({arrays.UNNAMED: content}, "the array")
    if isinstance(content, Mapping):
        # A dict of transitions may have a list of records too, such as each step's `info`.
        has_steps = not request.across_runs and request.is_header(list(map(str, content)))
        if has_records(content) and not has_steps:
            return NestedTable(content)
        return arrays.dict_table(content)
    if arrays.is_replay_buffer(content):
        return arrays.replay_buffer_table(content)  # type: ignore[arg-type]
    if minari.is_dataset(content):
        return minari.MinariTable(content)  # type: ignore[arg-type]
    return arrow.arrow_table(pa.table(content))


def open_file(file: LogFile, request: LogRequest, stack: ExitStack) -> Table:
    """The table in `file`, which stays open as long as `stack`."""
    start, name = file.first_bytes(1_024), file.name
    if b"brain.Event:" in start[:64] or (is_event_file(file.path.name) and b"\0" in start[:8]):
        return EventTable([file])
    if start.startswith(ZIP_MAGIC):
        return _open_zip_format(file.open_seekable(stack), name, request, stack)
    if start.startswith(b"\x93NUMPY"):
        return arrays.npy_table(file.open_seekable(stack), name)
    if start.startswith(_HDF5_MAGIC):
        return arrays.hdf5_table(file.open_seekable(stack), name, stack)
    if start.startswith(b"PAR1"):
        return arrow.parquet_table(file.open_seekable(stack))
    if start.startswith(b"ARROW1"):
        return arrow.feather_table(file.open_seekable(stack))
    for magic, what in _UNSUPPORTED.items():
        if re.match(magic, start, re.DOTALL):
            raise NotALog(f"{name} is {what}")
    table = json_table(file, request.encoding, wants_scores=request.across_runs)
    return table or TextTable(file, request.is_header, request.encoding, request.delimiter)


def _open_zip_format(file: IO[bytes], name: str, request: LogRequest, stack: ExitStack) -> Table:
    archive = stack.enter_context(zipfile.ZipFile(file))
    members = archive.namelist()
    if _WORKBOOK_MEMBER in members:
        return workbook_table(file, name, request.is_header, request.sheet, stack)
    if _is_npz(members):
        return arrays.npz_table(archive, name, stack)
    raise NotALog(f"{name} is {_unsupported_zip(members) or 'a zip file in another; unpack it'}")


def is_zip_format(members: list[str]) -> bool:
    """Whether a zip file with these `members` is one document, such as npz, and not many logs."""
    return _WORKBOOK_MEMBER in members or _is_npz(members) or bool(_unsupported_zip(members))


def _is_npz(members: list[str]) -> bool:
    return bool(members) and all(member.endswith(".npy") for member in members)


def _unsupported_zip(members: list[str]) -> str | None:
    for pattern, what in _UNSUPPORTED_ZIPS.items():
        if any(re.fullmatch(pattern, member) for member in members):
            return what
    return None
