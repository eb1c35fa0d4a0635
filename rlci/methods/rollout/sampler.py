"""Running many episodes: here, on joblib's workers or on a Dask cluster, with the same results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, TypeAlias

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import threadpool_limits

from rlci.methods.rollout.arena import Arena, Task
from rlci.methods.rollout.audit import Audit
from rlci.methods.rollout.blocks import run_block
from rlci.methods.rollout.episodes import Episode, Outcome
from rlci.methods.rollout.probe import size_of
from rlci.methods.rollout.survey import Path

#: Episodes that run side by side, and the same for large observations, such as images.
WIDTH, NARROW_WIDTH = 64, 16
_LARGE_OBSERVATION = 10_000
_PARCELS_PER_WORKER = 2

#: Told the finished and the planned number of episodes. The plan grows as results come in.
Progress: TypeAlias = Callable[[int, int], object]


class Block(NamedTuple):
    """Episodes that run together, whatever the workers: a batch's size changes its rounding."""

    episodes: Sequence[Episode]

    def run(self, arena: Arena) -> list[Outcome]:
        """Their outcomes."""
        first = self.episodes[0]
        return run_block(arena, self.episodes, (*first.key, repr(first.action)))


class Sampler:
    """Runs episodes in an audited arena.

    Attributes:
        jobs: As for joblib; None follows its `parallel_config`.
        progress: Told of each finished block.
    """

    def __init__(self, arena: Arena, audit: Audit, jobs: int | None = None) -> None:
        self.arena, self.audit, self.jobs = arena, audit, jobs
        self.progress: Progress | None = None
        self.episodes = self._steps_elsewhere = 0
        observation = next(iter(audit.trails.values())).observations[0]
        wide = NARROW_WIDTH if size_of(observation) > _LARGE_OBSERVATION else WIDTH
        self.width = wide if audit.runs_abreast else 1

    @property
    def steps(self) -> int:
        """The environment steps taken so far, wherever they ran."""
        return self.arena.steps + self._steps_elsewhere

    def run(self, episodes: Sequence[Episode]) -> list[Outcome]:
        """The outcomes of `episodes`, in order."""
        starts = range(0, len(episodes), self.width)
        blocks = [Block(episodes[start : start + self.width]) for start in starts]
        planned = self.episodes + len(episodes)
        outcomes: list[Outcome] = []

        def take(part: list[Outcome]) -> None:
            outcomes.extend(part)
            self.episodes += len(part)
            if self.progress:
                self.progress(self.episodes, planned)

        if blocks and self._has_workers():
            for part in self._spread(blocks):
                take(part)
        elif blocks:
            with self.arena.session(), _one_thread(self.arena.task):
                for block in blocks:
                    take(block.run(self.arena))
        return outcomes

    def _has_workers(self) -> bool:
        if not (self.arena.task.factory and self.audit.spreads):
            return False
        is_cluster = "dask" in type(get_active_backend()[0]).__name__.lower()
        return is_cluster or effective_n_jobs(self.jobs) > 1

    def _spread(self, blocks: list[Block]) -> Iterator[list[Outcome]]:
        size = len(blocks) // (_PARCELS_PER_WORKER * max(effective_n_jobs(self.jobs), 1)) + 1
        task, paths = self.arena.task, self.arena.first.paths
        parcels = (blocks[start : start + size] for start in range(0, len(blocks), size))
        calls = (delayed(_run_parcel)(task, paths, parcel) for parcel in parcels)
        for outcomes in Parallel(self.jobs, return_as="generator")(calls):
            self._steps_elsewhere += sum(outcome.steps for outcome in outcomes)
            yield outcomes


def _run_parcel(task: Task, paths: dict[str, Path], blocks: list[Block]) -> list[Outcome]:
    arena = Arena(task, paths=dict(paths))
    try:
        with arena.session(), _one_thread(task):
            return [outcome for block in blocks for outcome in block.run(arena)]
    finally:
        arena.close()


def _one_thread(task: Task) -> AbstractContextManager[object]:
    # The last digits of linear algebra depend on its threads, which joblib sets by the workers.
    return threadpool_limits(limits=1) if task.factory else nullcontext()
