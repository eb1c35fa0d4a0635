"""Running many rollouts: here, on joblib's workers or on a Dask cluster, with the same results."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from importlib import import_module
from itertools import groupby, pairwise
from typing import NamedTuple

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from rlci.core.options import AUTO, KEEP
from rlci.evaluation.episode_checks import (
    CHECK_STEPS,
    REPEATED_STEPS,
    EpisodeChecks,
    check_after_episodes,
    check_episodes,
    reset_twice,
)
from rlci.evaluation.episodes import Limits, run_block
from rlci.evaluation.outcomes import MAX_STEPS, Outcome, Rollout
from rlci.evaluation.probes.generators import Key, seed_of
from rlci.evaluation.probes.replay import Trajectory
from rlci.evaluation.progress import Progress
from rlci.evaluation.simulators.environments import EnvPool, RolloutSetup
from rlci.methods.rollout.probe import size_of
from rlci.methods.rollout.records import CUT_OFF, MIN_ROLLOUTS

#: The most rollouts side by side, and the same for observations as large as images.
WIDTH, NARROW_WIDTH = 64, 16
_LARGE_OBSERVATION = 10_000
#: The plain episodes in a block, if they run one at a time.
_SERIAL_BLOCK = 4
_TASKS_PER_WORKER = 2
#: Without a time limit, an episode is taken never to end after this many steps, or after this
#: many times the longest that did end. A small budget lowers the first figure, to a tenth.
ENDLESS_STEPS, _ENDLESS_FACTOR = 10_000, 10
_MONITOR_MODULE = "stable_baselines3.common.monitor"


class _Block(NamedTuple):
    """The arguments of one call of `run_block`.

    Blocks do not depend on the number of workers, as the size of a batch changes its rounding.
    """

    rollouts: Sequence[Rollout]
    limits: Limits
    envs_per_member: int
    width: int


class Runner:
    """Runs rollouts as quickly as the checks on the first episode allow.

    Args:
        pool: The policy and the environments.
        time_limit: The option of that name.
        jobs: As for joblib; None follows its `parallel_config`.
        refines_exact: Whether exact rollouts run longer, to make their tail negligible.

    Attributes:
        checks: What the first episode showed.
        limit_reason: Why "auto" keeps the time limit below gamma 1, if it does.
        finished, planned: The rollouts of this evaluation.
    """

    def __init__(
        self, pool: EnvPool, time_limit: str, jobs: int | None, refines_exact: bool
    ) -> None:
        self.pool, self.time_limit, self.jobs = pool, time_limit, jobs
        self._refines_exact = refines_exact
        self.checks = EpisodeChecks()
        self.limit_reason: str | None = None
        self._has_images = self._is_endless = False
        self._steps_elsewhere = 0
        self.begin(None)

    @property
    def steps(self) -> int:
        """The environment steps taken so far, wherever they ran."""
        return self.pool.steps + self._steps_elsewhere

    @property
    def reserved_steps(self) -> int:
        """The most steps that `end` will take."""
        if self._to_repeat is None:
            return 0
        steps = len(self._to_repeat[0].actions)
        return steps + 1 + min(steps, REPEATED_STEPS)

    @property
    def is_heavy(self) -> bool:
        """Whether steps are slow: the task has images, or a simulator such as MuJoCo."""
        return self._has_images or self.pool.is_rebuilt_when_copied

    @property
    def keeps_limit(self) -> bool:
        """Whether a `TimeLimit` wrapper ends the discounted return."""
        if self.time_limit == AUTO:
            return self.pool.setup.gamma == 1 or self.limit_reason is not None
        return self.time_limit == KEEP

    def begin(
        self, progress: Progress | None, budget: float = math.inf, longest_episode: int = 0
    ) -> None:
        """Begin an evaluation of at most `budget` steps. The longest episode is training's."""
        self._progress, self._budget = progress, budget
        self.finished = self.planned = 0
        self._is_first = True
        #: The steps of the first episode that `end` plays again, and that episode's key.
        self._to_repeat: tuple[Trajectory, Key] | None = None
        self._longest = longest_episode
        self._is_endless &= not longest_episode

    def run(self, rollouts: Sequence[Rollout]) -> list[Outcome]:
        """The outcomes of `rollouts`, in their order.

        Raises:
            TimeLimitNeeded: If the time limit is "auto", and the task turns out to depend on it.
        """
        if not rollouts:
            return []
        self.planned = max(self.planned, self.finished + len(rollouts))
        outcomes: list[Outcome] = []
        # The first episode runs alone if it is to be checked, or if it may never end.
        needs_pilot = not self.checks.is_complete or self.pool.time_limit is None
        if self._is_first and needs_pilot and rollouts[0].probe is None:
            outcomes.append(self._run_first(rollouts[0]))
            self._is_first = False
        blocks = self._blocks(rollouts[len(outcomes) :])
        if blocks and self._has_workers() and self.checks.may_use_workers:
            outcomes += self._run_on_workers(blocks)
        elif blocks:
            with self.pool.session(), self._one_thread():
                for block in blocks:
                    outcomes += run_block(self.pool, *block, self._count)
        self._note_lengths([o for r, o in zip(rollouts, outcomes, strict=True) if not r.probe])
        return outcomes

    def end(self) -> None:
        """End an evaluation, with the check that has to wait for all of its episodes."""
        self._progress = None
        if self._to_repeat is not None:
            with self.pool.session(), self._one_thread():
                self.checks = check_after_episodes(self.pool, *self._to_repeat, self.checks)
        self._to_repeat = None

    def _run_first(self, rollout: Rollout) -> Outcome:
        pool, key = self.pool, (*rollout.key, "checks")
        with pool.session(), self._one_thread():
            if self.checks.is_complete:
                [outcome] = run_block(pool, [rollout], self._limits(), 1, 1, self._count)
            else:
                resets = reset_twice(pool.first, seed_of(key))
                pool.find_generators()
                recorded = rollout._replace(is_recorded=True)
                [outcome] = run_block(pool, [recorded], self._limits(), 1, 1, self._count)
                assert outcome.trajectory is not None
                self._has_images = size_of(pool.first.observation) > _LARGE_OBSERVATION
                spare = self._budget - MIN_ROLLOUTS * outcome.steps
                self.checks = check_episodes(
                    pool, outcome.trajectory, resets, key, self._has_workers(), spare
                )
                # A task that counts its episodes may come to differ only in their late steps.
                is_whole = resets.moves_counter and spare >= 2 * outcome.steps + CHECK_STEPS
                actions = outcome.trajectory.actions[: None if is_whole else REPEATED_STEPS]
                if self.checks.is_complete:
                    self._to_repeat = outcome.trajectory._replace(actions=actions), rollout.key
        self._note_lengths([outcome])
        return outcome._replace(trajectory=None)

    def _note_lengths(self, episodes: Sequence[Outcome]) -> None:
        self._is_endless |= any(each.ending == CUT_OFF for each in episodes)
        self._longest = max([self._longest, *(each.length for each in episodes)])

    def _limits(self) -> Limits:
        affordable = max(self._budget / MIN_ROLLOUTS, ENDLESS_STEPS / 10)
        max_steps: float = max(min(ENDLESS_STEPS, affordable), _ENDLESS_FACTOR * self._longest)
        # Atari games have no TimeLimit, but the emulator ends them after 30 minutes.
        if self.pool.setup.gamma == 1 or hasattr(self.pool.given[0].unwrapped, "ale"):
            max_steps = MAX_STEPS
        elif self._is_endless:
            max_steps = 0
        max_steps = math.inf if self.pool.time_limit else min(max_steps, MAX_STEPS)
        return Limits(self.time_limit, self.keeps_limit, max_steps, self._refines_exact)

    def _blocks(self, rollouts: Sequence[Rollout]) -> list[_Block]:
        """Blocks of about equal size, each of plain episodes alone or of probes' rollouts alone."""
        width = NARROW_WIDTH if self._has_images else WIDTH
        width = width if self.checks.may_interleave else 1
        members, limits, blocks = len(self.pool.given), self._limits(), []
        for is_plain, group in groupby(rollouts, lambda each: each.probe is None):
            size = per_member = width if self.checks.may_copy else 1
            if is_plain and members > 1:
                # Only the first member's copies were tested, and a rebuilt one may lack a change.
                size, is_rebuilt = WIDTH, self.pool.is_rebuilt_when_copied
                per_member = 1 if is_rebuilt else max(per_member // members, 1)
            elif is_plain:
                size = max(size, _SERIAL_BLOCK)
            some = list(group)
            count = math.ceil(len(some) / size)
            edges = pairwise(len(some) * number // count for number in range(count + 1))
            blocks += [_Block(some[low:high], limits, per_member, width) for low, high in edges]
        return blocks

    def _count(self, finished: int = 1) -> None:
        self.finished += finished
        self.planned = max(self.planned, self.finished)
        if self._progress:
            self._progress(self.finished, self.planned)

    def _has_workers(self) -> bool:
        is_cluster = "dask" in type(get_active_backend()[0]).__name__.lower()
        return bool(self.pool.setup.factory) and (is_cluster or effective_n_jobs(self.jobs) > 1)

    def _run_on_workers(self, blocks: list[_Block]) -> Iterator[Outcome]:
        size = len(blocks) // (_TASKS_PER_WORKER * max(effective_n_jobs(self.jobs), 1)) + 1
        imports = [_MONITOR_MODULE] if _MONITOR_MODULE in sys.modules else []
        calls = (
            delayed(_run_in_worker)(self.pool.setup, blocks[start : start + size], imports)
            for start in range(0, len(blocks), size)
        )
        for outcomes in Parallel(self.jobs, return_as="generator")(calls):
            self._steps_elsewhere += sum(outcome.steps for outcome in outcomes)
            self._count(len(outcomes))
            yield from outcomes

    @cached_property
    def _thread_pools(self) -> ThreadpoolController:
        return ThreadpoolController()

    def _one_thread(self) -> AbstractContextManager[object]:
        # The last digits of linear algebra depend on its threads, which joblib sets in workers.
        return self._thread_pools.limit(limits=1) if self.pool.setup.factory else nullcontext()


def _run_in_worker(setup: RolloutSetup, blocks: list[_Block], imports: list[str]) -> list[Outcome]:
    # A Monitor can be kept from opening its file only if its module is loaded before the factory.
    for name in imports:
        import_module(name)
    pool = EnvPool(setup)
    try:
        with pool.session(), ThreadpoolController().limit(limits=1):
            return [outcome for block in blocks for outcome in run_block(pool, *block)]
    finally:
        pool.close()
