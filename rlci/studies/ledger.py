"""An output folder that remembers finished replications, so that a study can resume."""

import json
from collections.abc import Mapping
from pathlib import Path

from rlci.core.atomic import FilePath, atomic_write

SETTINGS, RESULTS = "settings.json", "replications.jsonl"
VERSION = 1


class Ledger:
    """The settings of a study, and one line of JSON for each finished replication.

    Args:
        folder: Where they are kept, or None to keep nothing.
        settings: All that a replication's result depends on.
    """

    def __init__(self, folder: FilePath | None, settings: Mapping[str, object]) -> None:
        self.finished: dict[tuple[str, int], list] = {}
        self._path = None if folder is None else Path(folder) / RESULTS
        if self._path is not None:
            _claim(self._path.parent, {"version": VERSION, **settings})
            self._read(self._path)

    def add(self, design: str, replication: int, result: list) -> None:
        """Record one finished replication."""
        self.finished[design, replication] = result
        if self._path is not None:
            with open(self._path, "a", encoding="utf-8") as file:
                file.write(json.dumps([design, replication, result]) + "\n")

    def _read(self, path: Path) -> None:
        text = path.read_text("utf-8", errors="replace") if path.exists() else ""
        for line in text.splitlines():
            try:
                design, replication, result = json.loads(line)
            except (ValueError, TypeError):
                continue  # a line cut short by a kill: that replication runs again
            self.finished[design, replication] = result
        if text and not text.endswith("\n"):
            with open(path, "a", encoding="utf-8") as file:
                file.write("\n")


def _claim(folder: Path, settings: dict[str, object]) -> None:
    text = json.dumps(settings, indent=1, default=_plain)
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file; give a folder for the output")
    if not (path := folder / SETTINGS).exists():
        if (folder / RESULTS).exists():
            raise ValueError(f"{folder} has replications but no {SETTINGS}; choose another folder")
        folder.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(text.encode())
        return
    try:
        before, now = dict(json.loads(path.read_text("utf-8"))), json.loads(text)
    except (ValueError, TypeError):
        raise ValueError(f"{path} is not a study's; choose another output folder") from None
    if changed := sorted(name for name in before | now if before.get(name) != now.get(name)):
        raise ValueError(
            f"{folder} was made with other settings ({', '.join(changed)}); "
            "choose another output folder, or repeat those settings to resume"
        )


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else repr(value)
