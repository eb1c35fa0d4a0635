"""Running replications through joblib, on this machine or on a Dask cluster."""

import zlib
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import ThreadpoolController

from rlci.core.arguments import check_count
from rlci.core.workers import cluster
from rlci.studies.ledger import Ledger

#: One replication: a function of its seed, with a result of fixed shape.
Task = Callable[[np.random.SeedSequence], np.ndarray]
#: Told the finished and the total number of replications.
Progress = Callable[[int, int], None]


def check_run(replications: int, seed: int, jobs: int) -> None:
    """Refuse settings that `replicate` cannot run, before anything is written."""
    check_count("replications", replications, 2)
    check_count("seed", seed)
    if jobs != -1:
        check_count("jobs (or -1 for all cores)", jobs, 1)


def replicate(
    tasks: Mapping[str, Task],
    replications: int,
    seed: int,
    ledger: Ledger,
    jobs: int,
    scheduler: str | None,
    progress: Progress | None,
) -> dict[str, np.ndarray]:
    """Each task's results, stacked by replication; those in `ledger` are not run again.

    A replication's seed is spawned from `seed`, its task's name and its number alone, so results do
    not depend on the workers or on interruptions.
    """
    wanted = [(name, number) for number in range(int(replications)) for name in tasks]
    missing = [key for key in wanted if key not in ledger.finished]
    calls = (delayed(_run)(tasks[name], name, number, int(seed)) for name, number in missing)
    with cluster(scheduler):
        results = Parallel(-1 if scheduler else int(jobs), return_as="generator")(calls)
        for done, (key, result) in enumerate(zip(missing, results, strict=True), 1):
            ledger.add(*key, result)
            if progress:
                progress(len(wanted) - len(missing) + done, len(wanted))
    return {
        name: np.array([ledger.finished[name, number] for number in range(int(replications))])
        for name in tasks
    }


def _run(task: Task, name: str, number: int, seed: int) -> list:
    spawned = np.random.SeedSequence(seed, spawn_key=(zlib.crc32(name.encode()), number))
    # The last digits of linear algebra depend on its threads, which joblib sets by the workers.
    with _thread_pools().limit(limits=1):
        return task(spawned).tolist()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
