"""Finding the logs in what a user gives: files, folders, zip files, standard input and objects."""

import os
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from rlci.core.archive import is_archive
from rlci.logs.formats.opening import ZIP_MAGIC, is_event_file, is_in_memory, packed_files
from rlci.logs.formats.stream import Stream, spooled
from rlci.logs.request import Request
from rlci.logs.tables import LogError
from rlci.logs.transitions import minari_log

STANDARD_INPUT = "-"
_LOG_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".dat", ".log", ".json", ".jsonl", ".ndjson", ".xlsx", ".xlsm"),
    *(".parquet", ".pq", ".feather", ".arrow", ".npy", ".npz", ".h5", ".hdf5", ".hdf"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip"),
}
_SAVED_SUFFIX = ".rlci"


class Saved(NamedTuple):
    """A file that rlci saved."""

    path: Path


class Dataset(NamedTuple):
    """The data folder of a Minari data set."""

    folder: Path


class Source(NamedTuple):
    """One log.

    Attributes:
        name: What messages call it.
        content: A `Stream`, a run's list of event files, `Saved`, `Dataset`, or an object.
        was_found: Whether it lay in a folder or a zip file, beside files that may be no logs.
    """

    name: str
    content: Any
    was_found: bool = False


def find_sources(given: object, request: Request, stack: ExitStack) -> list[Source]:
    """The logs in `given`, which may be a list. Temporary copies last as long as `stack`."""
    items = (
        list(given)
        if isinstance(given, list | tuple | Iterator) and not _is_file(given)
        else [given]
    )
    if not items:
        raise LogError("no log was given; name a file or a folder")
    sources = [
        source
        for number, item in enumerate(items, 1)
        for source in _sources(item, f"log {number}", request, stack)
    ]
    names: dict[object, str] = {}
    for source in sources:
        if (identity := _identity(source.content)) in names:
            raise LogError(
                f"{names[identity]} and {source.name} are the same log, and counting it twice "
                "would make the intervals too narrow; give it once"
            )
        names[identity] = source.name
    return sources


def _is_file(item: object) -> bool:
    return hasattr(item, "read")


def _sources(item: Any, name: str, request: Request, stack: ExitStack) -> list[Source]:
    is_model = hasattr(item, "policy_class")  # of Stable-Baselines3
    if is_model and (item := getattr(item, "replay_buffer", None)) is None:
        raise LogError("this model keeps no replay buffer; watch its training with SB3Callback")
    if is_in_memory(item) or minari_log.is_dataset(item):
        return [Source(name, item)]
    if _is_file(item):
        return _in_file(spooled(item, stack), str(getattr(item, "name", name)), request)
    if not isinstance(item, str | os.PathLike):
        raise TypeError(
            f"a log is a path, a data frame, a dict of arrays, a replay buffer or a Minari data "
            f"set, not {type(item).__name__}; pool callbacks and wrappers with rlci.merge"
        )
    if item == STANDARD_INPUT or (item == Path(STANDARD_INPUT) and not Path(item).exists()):
        if sys.stdin is None or sys.stdin.isatty():
            raise LogError("- reads standard input, but nothing is piped into it")
        copy = spooled(getattr(sys.stdin, "buffer", sys.stdin), stack)
        return _in_file(copy, "standard input", request)
    path = Path(item)
    if path.is_file():
        return _in_file(path, str(path), request)
    if path.is_dir():
        if found := list(_in_folder(path, request)):
            return found
        raise FileNotFoundError(
            f"{path} is neither a Minari data set nor a folder with logs; check the path"
        )
    if path.exists():  # a pipe, which can be read only once
        with path.open("rb") as pipe:
            return _in_file(spooled(pipe, stack), str(path), request)
    if folder := minari_log.find_dataset(path):
        return [Source(str(path), Dataset(folder))]
    raise FileNotFoundError(f"{path} does not exist; check the path")


def _in_file(path: Path, name: str, request: Request, was_found: bool = False) -> list[Source]:
    path = path.absolute()  # a worker may be in another folder
    if is_archive(path):
        return [Source(name, Saved(path))]
    with path.open("rb") as file:
        is_zip = file.read(4) in ZIP_MAGIC
    try:
        members = packed_files(path) if is_zip else None
    except zipfile.BadZipFile as error:
        raise LogError(f"{name} is damaged or cut short ({error}); save it again") from None
    if members is None:
        return [Source(name, Stream(path, name), was_found)]
    members = sorted(m for m in members if not any(map(_is_hidden, PurePath(m).parts)))
    if len(members) > 1:
        members = [member for member in members if _is_log(member) or is_event_file(member)]
    if not members and not was_found:
        raise LogError(f"{name} is a zip file without a log in it")
    names = [f"{name}/{member}" if len(members) > 1 else name for member in members]
    return [
        Source(shown, Stream(path, shown, member), was_found or len(members) > 1)
        for shown, member in zip(names, members, strict=True)
    ]


def _in_folder(folder: Path, request: Request) -> Iterator[Source]:
    """The logs in `folder` and below it, in the order of their names."""
    if data := minari_log.data_folder(folder):
        yield Source(str(folder), Dataset(data.absolute()))
        return
    paths = sorted(path for path in folder.iterdir() if not _is_hidden(path.name))
    files = [path for path in paths if path.is_file()]
    saved = [path for path in files if path.suffix == _SAVED_SUFFIX] if request.is_plain else []
    events = [Stream(path.absolute(), str(path)) for path in files if is_event_file(path.name)]
    if events and request.gamma is None and not saved:
        # Loggers write the same values to progress.csv and result.json too.
        yield Source(str(folder), events, was_found=True)
    else:
        for path in saved or [path for path in files if _is_log(path.name)]:
            yield from _in_file(path, str(path), request, was_found=True)
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            yield from _in_folder(path, request)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX", "__pycache__"))


def _is_log(name: str) -> bool:
    return PurePath(name).suffix.lower() in _LOG_SUFFIXES


def _identity(content: Any) -> object:
    if isinstance(content, Stream):
        status = content.path.stat()
        return status.st_dev, status.st_ino or content.path.resolve(), content.member
    if isinstance(content, Saved | Dataset):
        return content[0].resolve()
    return _identity(content[0]) if isinstance(content, list) else id(content)
