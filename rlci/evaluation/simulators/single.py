"""Single environments as a simulator: here, on joblib's workers or on Dask, with equal results."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
from threadpoolctl import ThreadpoolController

from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED
from rlci.evaluation.outcomes import Outcome, as_table
from rlci.evaluation.progress import Progress
from rlci.evaluation.seeding import Key, seed_of
from rlci.evaluation.simulators import episode_checks
from rlci.evaluation.simulators.base import LARGE_OBSERVATION, Series, Simulator
from rlci.evaluation.simulators.environments import EnvPool, RolloutSetup
from rlci.evaluation.simulators.episode_checks import COPIES, INDEPENDENCE, POLICY, REPEATED_STEPS
from rlci.evaluation.simulators.episodes import Rollout, run_block
from rlci.evaluation.simulators.repeats import fingerprints_of, identical_episodes
from rlci.evaluation.simulators.trajectories import Trajectory
from rlci.evaluation.simulators.workers import Workers
from rlci.evaluation.simulators.wrapper_chain import wrappers_borrowed
from rlci.methods.rollout.probe import size_of
from rlci.methods.rollout.records import MIN_ROLLOUTS, EpisodeRecord

#: The most rollouts side by side, and the same for observations as large as images.
WIDTH, NARROW_WIDTH = 64, 16
#: The plain episodes in a block, if they run one at a time.
_SERIAL_BLOCK = 4


class SingleSimulator(Simulator):
    """Runs rollouts in single environments, as quickly as the checks on the first episode allow.

    Those are one environment and its copies, or the members that a vector environment lends. A
    member is the Gymnasium environment in one of its slots.

    Args:
        pool: The policy and the environments.
        jobs: As for joblib; None follows its `parallel_config`.
    """

    def __init__(self, pool: EnvPool, jobs: int | None) -> None:
        super().__init__(pool.setup, pool.given[0], len(pool.given), pool.step_limit)
        self.pool, self._jobs, self._workers = pool, jobs, Workers(pool, jobs)
        self.needs_checks, self._steps_elsewhere = True, 0
        #: The most rollouts that run at once, and the most copies of the environment for them.
        self._width = self._copies = 1
        self._may_use_workers = False

    @property
    def steps(self) -> int:
        """The environment steps taken so far, wherever they ran."""
        return self.pool.steps + self._steps_elsewhere

    def begin(
        self, progress: Progress | None, budget: float = math.inf, longest_episode: int = 0
    ) -> None:
        """Begin an evaluation."""
        super().begin(progress, budget, longest_episode)
        self._is_first, self.reserved_steps = True, 0
        #: The steps of the first episode that `end` plays again, and that episode's key.
        self._to_repeat: tuple[Trajectory, Key] | None = None

    def run(self, counts: Mapping[Series, int]) -> None:
        """Run the rollouts of all series together."""
        numbers = {each: range(len(each.outcomes), count) for each, count in counts.items()}
        rollouts = [each.rollout(number) for each in numbers for number in numbers[each]]
        self.planned = max(self.planned, self.finished + len(rollouts))
        outcomes: list[Outcome] = []
        # The first episode runs alone if it is to be checked, or if it may never end.
        if self._is_first and rollouts[0].is_plain and (self.needs_checks or not self.step_limit):
            with self._session():
                run = self._run_checked if self.needs_checks else self._run_alone
                outcomes.append(run(rollouts[0]))
            self._note_lengths(as_table(outcomes))
            self._is_first = False
        blocks = self._blocks(rollouts[len(outcomes) :])
        if self._workers.are_wanted and self._may_use_workers:
            for some in self._workers.run(run_block, blocks):
                outcomes, blocks = outcomes + some, blocks[1:]
                self._steps_elsewhere += sum(outcome.steps for outcome in some)
                self._count(len(some))
        if blocks:
            with self._session():
                for block in blocks:
                    outcomes += run_block(self.pool, *block, self._count)
        table = as_table(outcomes)
        self._note_lengths(table[np.array([each.is_plain for each in rollouts], bool)])
        for each in numbers:
            own, table = np.split(table, [len(numbers[each])])
            each.add(own)

    def end(self) -> None:
        """End an evaluation, with the check that has to wait for all of its episodes."""
        super().end()
        if self._to_repeat is not None:
            with self._session():
                episode_checks.check_after_episodes(self.pool, *self._to_repeat, self.checks)
        self._to_repeat = None

    def with_conditions(self, record: EpisodeRecord, series: Series) -> EpisodeRecord:
        """`record`, with what the wrappers and the checks say about its episodes."""
        record, count = super().with_conditions(record, series), len(record)
        findings, notes = list(record.findings), list(record.notes)
        # The members take turns, so this sets each episode against its member's last one.
        seen, turn = fingerprints_of(series.outcomes), self.slots if count >= 2 * self.slots else 1
        if count > 1 and np.array_equal(seen[turn:], seen[:-turn]):
            if self._seeds_itself:
                findings.append(episode_checks.SEEDS_ITSELF)
            elif len(set(seen)) == 1:
                notes.insert(0, identical_episodes(count))
        # The checks ran between the first episode and the second.
        later = (series.outcomes[name][1:].tolist() for name in ("start", "episode_return"))
        independence, policy = self.checks[INDEPENDENCE], self.checks[POLICY]
        if independence.result == FAILED and not any(map(episode_checks.is_short_cycle, later)):
            findings.append(independence.detail)
        if policy.result == FAILED:
            findings.append(policy.detail)
        return replace(
            record,
            findings=tuple(findings),
            notes=tuple(notes),
            members=np.resize(series.member_order, count) if 1 < self.slots <= count / 2 else None,
            is_dependent=independence.result in (MINOR, FAILED),
        )

    def notes(self) -> list[str]:
        """Why workers were not used, if they were asked for."""
        if self._jobs not in (None, 1) and not self._may_use_workers:
            return ["Rollouts ran in this process only; checks() says why."]
        problem = self._workers.problem
        return [f"Rollouts ran in this process only, as {problem}."] if problem else []

    def wrappers_borrowed(self) -> AbstractContextManager[None]:
        """Hands back the wrappers of the environments that were given."""
        return wrappers_borrowed(self.pool.given, self.setup.policy.user_code)

    def renewed(self, setup: RolloutSetup) -> "SingleSimulator":
        """A new simulator for `setup`."""
        return SingleSimulator(EnvPool(setup, () if setup.factory else self.pool.given), self._jobs)

    def close(self) -> None:
        """Drop the copies of the environment, and close those that a factory made."""
        self.pool.close()

    @cached_property
    def _seeds_itself(self) -> bool:
        with self.pool.session():
            return episode_checks.seeds_itself(self.pool.first)

    def _run_alone(self, rollout: Rollout) -> Outcome:
        return run_block(self.pool, [rollout], self._max_steps(), 1, 1, self._count)[0]

    def _run_checked(self, rollout: Rollout) -> Outcome:
        """Run the first episode, check it, and decide from that how the others may run."""
        pool, key = self.pool, (*rollout.key, "checks")
        resets = episode_checks.reset_twice(pool.first, seed_of(key))
        pool.find_generators()
        self.setup.has_masks |= pool.policy_reads_env and pool.first.offers_mask
        outcome = self._run_alone(replace(rollout, is_recorded=True))
        has_images = size_of(pool.first.observation) > LARGE_OBSERVATION
        self.is_heavy = has_images or pool.is_rebuilt_when_copied
        trajectory, spare = outcome.trajectory, self._budget - MIN_ROLLOUTS * outcome.steps
        self.checks = checks = episode_checks.check_episodes(
            pool, trajectory, resets, key, self._workers.are_wanted, spare
        )
        is_shareable = checks[POLICY].result != MINOR and not pool.policy_reads_env
        width = NARROW_WIDTH if has_images else WIDTH
        self._width = width if self.setup.policy.is_batched and is_shareable else 1
        self._copies = self._width if checks[COPIES].result == PASSED else 1
        self._may_use_workers = checks[INDEPENDENCE].result == PASSED and (
            checks[COPIES].result == PASSED or checks[COPIES] is episode_checks.COPIES_SHARE_STATE
        )
        self.needs_checks = checks[INDEPENDENCE].result == NOT_TESTED
        if not self.needs_checks:
            # A task that counts its episodes may come to differ only in their late steps.
            can_pay = spare >= 2 * outcome.steps + episode_checks.CHECK_STEPS
            actions = trajectory.actions[
                : None if resets.moves_counter and can_pay else REPEATED_STEPS
            ]
            self._to_repeat = trajectory._replace(actions=actions), rollout.key
            self.reserved_steps = len(actions) + 1 + min(len(actions), REPEATED_STEPS)
        return outcome._replace(trajectory=None)

    def _blocks(self, rollouts: Sequence[Rollout]) -> list[tuple[list[Rollout], float, int, int]]:
        """The arguments of `run_block`, for blocks of plain episodes alone or of probes' alone.

        Blocks do not depend on the number of workers, as the size of a batch changes its rounding.
        """
        blocks = []
        for is_plain, group in groupby(rollouts, lambda each: each.is_plain):
            size = per_member = self._copies
            if is_plain and self.slots > 1:
                # Only the first member's copies were tested, and a rebuilt one may lack a change.
                size, is_rebuilt = WIDTH, self.pool.is_rebuilt_when_copied
                per_member = 1 if is_rebuilt else max(per_member // self.slots, 1)
            elif is_plain:
                size = max(size, _SERIAL_BLOCK)
            some, settings = list(group), (self._max_steps(), per_member, self._width)
            count = math.ceil(len(some) / size)
            edges = pairwise(len(some) * number // count for number in range(count + 1))
            blocks += [(some[low:high], *settings) for low, high in edges]
        return blocks

    @cached_property
    def _thread_pools(self) -> ThreadpoolController:
        return ThreadpoolController()

    @contextmanager
    def _session(self) -> Iterator[None]:
        # The last digits of linear algebra depend on its threads, which joblib sets in workers.
        with (
            self.pool.session(),
            self._thread_pools.limit(limits=1) if self.setup.factory else nullcontext(),
        ):
            yield
