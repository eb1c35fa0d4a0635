"""Running replications through joblib, here or on a Dask cluster, so that a study can resume."""

import json
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from rlci.core.arguments import check_count
from rlci.core.atomic import FilePath, atomic_write
from rlci.core.workers import cluster

#: One replication: a function of its seed, with a result of fixed shape.
Replication = Callable[[np.random.SeedSequence], np.ndarray]
#: Called with the finished and the total number of replications.
ProgressHook = Callable[[int, int], None]

SETTINGS, RESULTS = "settings.json", "replications.jsonl"
VERSION = 1


def _finished_in(path: Path) -> dict[tuple[str, int], list]:
    """Read the results by task and replication, and leave the file ready for further lines."""
    finished = {}
    text = path.read_text("utf-8", errors="replace") if path.exists() else ""
    for line in text.splitlines():
        # If the process was killed within a line, that replication runs again.
        with suppress(ValueError, TypeError):
            name, number, result = json.loads(line)
            finished[name, number] = result
    if text and not text.endswith("\n"):
        _append_line(path, "")
    return finished


def _append_line(path: Path, line: str) -> None:
    with open(path, "a", encoding="utf-8") as file:
        file.write(line + "\n")


def _write_or_compare_settings(folder: Path, settings: dict[str, object]) -> None:
    text = json.dumps(settings, indent=1, default=_to_json)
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
        raise ValueError(
            f"{path} is not a study's settings file; choose another output folder"
        ) from None
    if changed := sorted(name for name in before | now if before.get(name) != now.get(name)):
        raise ValueError(
            f"{folder} was made with other settings ({', '.join(changed)}); "
            "choose another output folder, or repeat those settings to resume"
        )


def _to_json(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def check_run(replications: int, seed: int, jobs: int) -> None:
    """Refuse settings that `replicate` cannot run, before anything is written."""
    check_count("replications", replications, 2)
    check_count("seed", seed)
    if jobs != -1:
        check_count("jobs (or -1 for all cores)", jobs, 1)


def replicate(
    tasks: Mapping[str, Replication],
    replications: int,
    seed: int,
    settings: Mapping[str, object],
    folder: FilePath | None,
    jobs: int,
    scheduler: str | None,
    progress: ProgressHook | None,
) -> dict[str, np.ndarray]:
    """Return each task's results, stacked by replication.

    A `folder` keeps the `settings`, which are all that the results depend on, and a line of JSON
    for each finished replication. Those are not run again.

    A replication's seed is spawned from `seed`, its task's name and its number alone, so results do
    not depend on the workers or on interruptions.
    """
    finished = {}
    if folder is not None:
        _write_or_compare_settings(Path(folder), {"version": VERSION, **settings})
        finished = _finished_in(Path(folder, RESULTS))
    wanted = [(name, number) for number in range(int(replications)) for name in tasks]
    missing = [key for key in wanted if key not in finished]
    calls = (delayed(_run)(tasks[name], name, number, int(seed)) for name, number in missing)
    with cluster(scheduler):
        results = Parallel(-1 if scheduler else int(jobs), return_as="generator")(calls)
        for done, (key, result) in enumerate(zip(missing, results, strict=True), 1):
            finished[key] = result
            if folder is not None:
                _append_line(Path(folder, RESULTS), json.dumps([*key, result]))
            if progress:
                progress(len(wanted) - len(missing) + done, len(wanted))
    return {name: np.array([finished[key] for key in wanted if key[0] == name]) for name in tasks}


def _run(task: Replication, name: str, number: int, seed: int) -> list:
    spawned = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(name.encode()), number))
    # The last digits of linear algebra depend on its threads, which joblib sets by the workers.
    with _thread_pools().limit(limits=1):
        return task(spawned).tolist()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
