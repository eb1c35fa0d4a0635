"""Finding the logs in what a user gives.

A user may give files, folders, zip files, standard input and objects in memory. Names only pick the
files in a folder, and mark TensorBoard's; `formats.opening` recognizes a format by its content.
"""

import os
import re
import shutil
import sys
import tempfile
import zipfile
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack
from itertools import takewhile
from pathlib import Path, PurePath
from typing import IO, NamedTuple

from rlci.core.archive import MANIFEST
from rlci.core.copies import refuse_copies
from rlci.loading import load
from rlci.logs.formats import minari
from rlci.logs.formats.events import holds_only_settings, is_event_file
from rlci.logs.formats.files import LogFile, TemporaryCopy
from rlci.logs.formats.opening import ZIP_MAGIC, is_in_memory, is_zip_format
from rlci.logs.request import LogRequest
from rlci.logs.runs import group_event_files
from rlci.logs.tables import LogError

STANDARD_INPUT = "-"

#: In a folder or a zip file, only files with these suffixes are tried.
_LOG_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".dat", ".log", ".json", ".jsonl", ".ndjson", ".xlsx", ".xlsm"),
    *(".parquet", ".pq", ".feather", ".arrow", ".npy", ".npz", ".h5", ".hdf5", ".hdf"),
    *(".gz", ".bz2", ".xz", ".zst", ".zip"),
}
_SUFFIXES = re.compile(r"(\.(?:[a-zA-Z]{2,8}|h5|hdf5))?(\.(?:gz|bz2|xz|zst|zip))?$")
_SAVED_SUFFIX = ".rlci"


class SavedFile(NamedTuple):
    """A file that rlci saved."""

    path: Path | TemporaryCopy

    def load(self) -> object:
        """The saved object."""
        if isinstance(self.path, Path):
            return load(self.path)
        with tempfile.TemporaryDirectory(prefix="rlci-") as folder:  # `load` needs a path.
            with (path := Path(folder, "input.rlci")).open("wb") as file:
                shutil.copyfileobj(self.path.open(), file)
            return load(path)


class MinariFolder(NamedTuple):
    """The data folder of a Minari data set."""

    path: Path


class FolderWithoutLogs(NamedTuple):
    """A run's folder that holds no log, such as seed2/ where seed0/ and seed1/ hold one."""

    path: Path


class LogSource(NamedTuple):
    """One log.

    Attributes:
        name: What messages call it.
        content: A `LogFile`, the list of a run's event files, a `SavedFile`, a `MinariFolder`, a
            `FolderWithoutLogs`, or the user's object.
        was_found: Whether it was found in a folder or a zip file, and not named by the user. Such
            a file is skipped if it turns out not to be a log.
    """

    name: str
    content: object
    was_found: bool = False

    @property
    def is_private(self) -> bool:
        """Whether it is a temporary copy, which a worker process could not open."""
        return isinstance(self.content, LogFile) and isinstance(self.content.path, TemporaryCopy)


def find_sources(given: object, request: LogRequest, stack: ExitStack) -> list[LogSource]:
    """The logs in `given`, which may be a list. Temporary copies last as long as `stack`."""
    is_many = isinstance(given, list | tuple | Iterator) and not hasattr(given, "read")
    if not (items := list(given) if is_many else [given]):  # type: ignore[call-overload]
        raise LogError("no log was given; name a file or a folder")
    sources = [
        source
        for number, item in enumerate(items, 1)
        for source in _sources_in(item, f"log {number}", request, stack)
    ]
    names = [source.name for source in sources]
    refuse_copies(([_identity(source.content)] for source in sources), names, LogError)
    # Open files can share a name, and results are kept by name.
    uses = Counter(names)
    return [
        source._replace(name=f"{source.name} {number}") if uses[source.name] > 1 else source
        for number, source in enumerate(sources, 1)
    ]


def _sources_in(item: object, name: str, request: LogRequest, stack: ExitStack) -> list[LogSource]:
    is_sb3_model = hasattr(item, "policy_class")
    if is_sb3_model and (item := getattr(item, "replay_buffer", None)) is None:
        raise LogError("this model keeps no replay buffer; watch its training with SB3Callback")
    if is_in_memory(item):
        return [LogSource(name, item)]
    if hasattr(item, "read"):
        copy = TemporaryCopy.of(item, stack)  # type: ignore[arg-type]
        return _sources_in_file(copy, str(getattr(item, "name", name)))
    if not isinstance(item, str | os.PathLike):
        raise TypeError(
            f"a log is a path, a data frame, a dict of arrays, a replay buffer or a Minari data "
            f"set, not {type(item).__name__}; pool callbacks and wrappers with rlci.merge, and "
            "give a list of scores to rlci.mean_interval or rlci.across_runs"
        )
    path = Path(item)
    if item == STANDARD_INPUT or (path == Path(STANDARD_INPUT) and not path.exists()):
        if sys.stdin is None or sys.stdin.isatty():
            raise LogError("- reads standard input, but nothing is piped into it")
        copy = TemporaryCopy.of(getattr(sys.stdin, "buffer", sys.stdin), stack)
        return _sources_in_file(copy, "standard input")
    if path.is_file():
        return _sources_in_file(path.absolute(), str(path))  # A worker may be in another folder.
    if path.is_dir():
        if found := list(_sources_in_folder(path, request)):
            return found
        raise FileNotFoundError(
            f"{path} is neither a Minari data set nor a folder with logs; check the path"
        )
    if path.exists():  # It is a named pipe, which can be read only once.
        with path.open("rb") as pipe:
            return _sources_in_file(TemporaryCopy.of(pipe, stack), str(path))
    if folder := minari.find_dataset(path):
        return [LogSource(str(path), MinariFolder(folder))]
    raise FileNotFoundError(f"{path} does not exist; check the path")


def _sources_in_file(
    path: Path | TemporaryCopy, name: str, was_found: bool = False
) -> list[LogSource]:
    """The file itself, or the logs in it if it is a zip file of logs."""
    with path.open("rb") as file:
        start = file.read(30 + len(MANIFEST))  # A zip file's first name follows 30 bytes of header.
        if start.startswith(ZIP_MAGIC) and start.endswith(MANIFEST.encode()):
            return [LogSource(name, SavedFile(path))]
        members = _zipped_logs(file, name) if start.startswith(ZIP_MAGIC) else None
    if members is None:
        return [LogSource(name, LogFile(path, name), was_found)]
    if not members and not was_found:
        raise LogError(f"{name} is a zip file without a log in it")
    names = [f"{name}/{member}" if len(members) > 1 else name for member in members]
    return [
        LogSource(shown, LogFile(path, shown, member), was_found or len(members) > 1)
        for shown, member in zip(names, members, strict=True)
    ]


def _zipped_logs(file: IO[bytes], name: str) -> list[str] | None:
    """The members of a zip file that may be logs; None if it is a format such as npz or xlsx."""
    try:
        with zipfile.ZipFile(file) as archive:
            members = [member for member in archive.namelist() if not member.endswith("/")]
    except zipfile.BadZipFile as error:
        raise LogError(f"{name} is damaged or cut short ({error}); save it again") from None
    if is_zip_format(members):
        return None
    members = sorted(m for m in members if not any(map(_is_hidden, PurePath(m).parts)))
    return [m for m in members if len(members) == 1 or _has_log_suffix(m) or is_event_file(m)]


def _sources_in_folder(
    folder: Path, request: LogRequest, is_in_run: bool = False
) -> Iterator[LogSource]:
    """Yield the logs in `folder` and below it, in the order of their names."""
    if data := minari.data_folder(folder):
        yield LogSource(str(folder), MinariFolder(data.absolute()))
        return
    paths = sorted(path for path in folder.iterdir() if not _is_hidden(path.name))
    files = [path for path in paths if path.is_file()]
    saved = [path for path in files if path.suffix == _SAVED_SUFFIX] if request.is_default else []
    events = [LogFile(path.absolute(), str(path)) for path in files if is_event_file(path.name)]
    events = [file for file in events if not (is_in_run and holds_only_settings(file))]
    # Events have many tags, so they need columns=. Without it, the evaluations are read instead.
    wants_evaluations = not request.columns and folder / "evaluations.npz" in files
    if saved or wants_evaluations or request.gamma is not None:
        events = []
    runs = group_event_files(events, request.columns)
    for run in runs:
        yield LogSource(run[0].name if len(runs) > 1 else str(folder), run, was_found=True)
    for unused in (file for file in events if not any(file in run for run in runs)):
        yield LogSource(unused.name, [unused], was_found=True)  # Its error becomes a note.
    if not runs:  # Otherwise files such as progress.csv would repeat the events' values.
        for path in saved or [path for path in files if _has_log_suffix(path.name)]:
            yield from _sources_in_file(path.absolute(), str(path), was_found=True)
    folders = [path for path in paths if path.is_dir() and not path.is_symlink()]
    inside = {path: list(_sources_in_folder(path, request, bool(runs))) for path in folders}
    with_logs = {without_numbers(path.name) for path in folders if inside[path]}
    for path in folders:
        yield from inside[path]
        # Beside seed0/ and seed1/, a seed2/ without any log is a run that failed early.
        if not inside[path] and without_numbers(path.name) in with_logs:
            yield LogSource(str(path), FolderWithoutLogs(path), was_found=True)


def without_numbers(name: str) -> str:
    """What the names of several runs' files or folders have in common."""
    return re.sub(r"\d+", "", name)


def shorten_names(names: Sequence[str]) -> list[str]:
    """The `names` of some logs, without the folders that they all begin with."""
    parts = [PurePath(name).parts for name in names]
    shared = shared_folders(parts)
    return ["/".join(each[shared:]) for each in parts]


def shared_folders(paths: Sequence[Sequence[str]]) -> int:
    """The number of folders that all `paths` begin with."""
    levels = zip(*(path[:-1] for path in paths), strict=False)
    return sum(1 for _ in takewhile(lambda level: len(set(level)) == 1, levels))


def without_suffixes(name: str) -> str:
    """A file's name without those of its format and its compression. "lr0.1" has none."""
    return _SUFFIXES.sub("", name, count=1)


def _is_hidden(name: str) -> bool:
    return name.startswith((".", "~$", "__MACOSX", "__pycache__"))


def _has_log_suffix(name: str) -> bool:
    return PurePath(name).suffix.lower() in _LOG_SUFFIXES


def _identity(content: object) -> Hashable:
    """A value that is equal for two sources only if they are the same file or object."""
    if isinstance(content, list):
        return _identity(content[0])
    if isinstance(content, LogFile) and isinstance(content.path, Path):
        status = content.path.stat()
        return status.st_dev, status.st_ino or content.path.resolve(), content.member
    if isinstance(content, SavedFile | MinariFolder) and isinstance(content.path, Path):
        return content.path.resolve()
    return id(content)
