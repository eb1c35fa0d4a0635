"""Single environments as a simulator: here, on joblib's workers or on Dask, with equal results."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from rlci.core.options import AUTO, KEEP
from rlci.core.protocol import Check
from rlci.evaluation.outcomes import Outcome, as_table
from rlci.evaluation.progress import Progress
from rlci.evaluation.seeding import Key, seed_of
from rlci.evaluation.simulators.base import LARGE_OBSERVATION, Conditions, Request, Simulator
from rlci.evaluation.simulators.environments import EnvPool
from rlci.evaluation.simulators.episode_checks import (
    CARRIES_OVER,
    CHECK_STEPS,
    HAS_HIDDEN_MEMORY,
    POLICY_CARRIES_OVER,
    REPEATED_STEPS,
    SEEDS_ITSELF,
    EpisodeChecks,
    check_after_episodes,
    check_episodes,
    is_short_cycle,
    reset_twice,
    seeds_itself,
)
from rlci.evaluation.simulators.episodes import Limits, Rollout, run_block
from rlci.evaluation.simulators.repeats import fingerprints_of, identical_episodes
from rlci.evaluation.simulators.trajectories import Trajectory
from rlci.evaluation.simulators.workers import Workers
from rlci.evaluation.simulators.wrapper_chain import (
    OBSERVATION_STATISTICS,
    REWARD_STATISTICS,
    UNTRAINED_OBSERVATIONS,
    is_untrained,
    normalizer_statistics,
    wrapper_findings,
    wrappers_borrowed,
    wrappers_outside_the_task,
)
from rlci.evaluation.visited import states_to_keep
from rlci.methods.rollout.probe import size_of
from rlci.methods.rollout.records import MIN_ROLLOUTS

#: The most rollouts side by side, and the same for observations as large as images.
WIDTH, NARROW_WIDTH = 64, 16
#: The plain episodes in a block, if they run one at a time.
_SERIAL_BLOCK = 4


class _Block(NamedTuple):
    """The arguments of one call of `run_block`.

    Blocks do not depend on the number of workers, as the size of a batch changes its rounding.
    """

    rollouts: Sequence[Rollout]
    limits: Limits
    envs_per_member: int
    width: int


class SingleSimulator(Simulator):
    """Runs rollouts in single environments, as quickly as the checks on the first episode allow.

    Those are one environment and its copies, or the members that a vector environment lends. A
    member is the Gymnasium environment in one of its slots.

    Args:
        pool: The policy and the environments.
        time_limit: The option of that name.
        jobs: As for joblib; None follows its `parallel_config`.
        refines_exact: Whether exact rollouts run longer, to make their tail negligible.

    Attributes:
        checks: What the first episode showed.
    """

    def __init__(
        self, pool: EnvPool, time_limit: str, jobs: int | None, refines_exact: bool
    ) -> None:
        first = pool.given[0]
        spaces = first.observation_space, first.action_space
        super().__init__(pool.setup, first, spaces, len(pool.given), time_limit, pool.time_limit)
        self.pool, self.jobs, self._refines_exact = pool, jobs, refines_exact
        self.checks = EpisodeChecks()
        self._has_images, self._steps_elsewhere = False, 0
        self._workers = Workers(self.pool, jobs)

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

    @property
    def is_checked(self) -> bool:
        """Whether the checks on the first episode have all been made."""
        return self.checks.is_complete

    def begin(
        self, progress: Progress | None, budget: float = math.inf, longest_episode: int = 0
    ) -> None:
        """Begin an evaluation."""
        super().begin(progress, budget, longest_episode)
        self._is_first = True
        #: The steps of the first episode that `end` plays again, and that episode's key.
        self._to_repeat: tuple[Trajectory, Key] | None = None

    def run(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """Run the rollouts of all requests together."""
        rollouts = [rollout for each in requests for rollout in self._rollouts(each)]
        self.planned = max(self.planned, self.finished + len(rollouts))
        outcomes: list[Outcome] = []
        # The first episode runs alone if it is to be checked, or if it may never end.
        needs_pilot = not self.checks.is_complete or self.step_limit is None
        if self._is_first and needs_pilot and rollouts and rollouts[0].is_plain:
            outcomes.append(self._run_first(rollouts[0]))
            self._is_first = False
        blocks = self._blocks(rollouts[len(outcomes) :])
        if self._workers.are_wanted and self.checks.may_use_workers:
            for some in self._workers.run(run_block, blocks):
                outcomes, blocks = outcomes + some, blocks[1:]
                self._steps_elsewhere += sum(outcome.steps for outcome in some)
                self._count(len(some))
        if blocks:
            with self.pool.session(), self._one_thread():
                for block in blocks:
                    outcomes += run_block(self.pool, *block, self._count)
        table = as_table(outcomes)
        self._note_lengths(table[np.array([each.is_plain for each in rollouts], bool)])
        return np.split(table, np.cumsum([len(each.numbers) for each in requests])[:-1])

    def end(self) -> None:
        """End an evaluation, with the check that has to wait for all of its episodes."""
        super().end()
        if self._to_repeat is not None:
            with self.pool.session(), self._one_thread():
                self.checks = check_after_episodes(self.pool, *self._to_repeat, self.checks)
        self._to_repeat = None

    def conditions(self, key: Key, outcomes: np.ndarray) -> Conditions:
        """What the wrappers and the checks say about these plain episodes."""
        pool, checks, count = self.pool, self.checks, len(outcomes)
        members = np.resize(self._member_order(key), count)
        notes = []
        with pool.session():
            findings = wrapper_findings(pool.first.env)
            has_unknown_units = is_untrained(pool.first.env, REWARD_STATISTICS)
            # Training's statistics are the learner's, however few steps they have seen.
            has_unknown_units &= REWARD_STATISTICS not in self.setup.statistics
            if OBSERVATION_STATISTICS in self.setup.statistics:
                findings = [each for each in findings if each != UNTRAINED_OBSERVATIONS]
            # The members take turns, so this sets each episode against its member's last one.
            seen, turn = fingerprints_of(outcomes), self.slots if count >= 2 * self.slots else 1
            if count > 1 and np.array_equal(seen[turn:], seen[:-turn]):
                if self._seeds_itself:
                    findings.append(SEEDS_ITSELF)
                elif len(set(seen)) == 1:
                    notes.append(identical_episodes(count))
        # The checks ran between the first episode and the second.
        later = (outcomes[name][1:].tolist() for name in ("start", "episode_return"))
        if checks.carries_over and not any(map(is_short_cycle, later)):
            findings.append(CARRIES_OVER)
        if checks.policy_carries_over:
            findings.append(POLICY_CARRIES_OVER)
        return Conditions(
            tuple(findings),
            tuple(notes),
            members if 1 < self.slots <= count / 2 else None,
            is_dependent=checks.is_dependent,
            has_unknown_units=has_unknown_units,
        )

    def reward_wrappers(self) -> tuple[list[str], float | None]:
        """Those of the first member."""
        statistics = normalizer_statistics(self.pool.given[0]).get(REWARD_STATISTICS)
        variance = None if statistics is None else float(statistics.var)
        return wrappers_outside_the_task(self.pool.given[0]), variance

    def check_results(self) -> tuple[Check, ...]:
        """What the first episode showed."""
        return self.checks.results

    def notes(self) -> list[str]:
        """Why rollouts ran more slowly than they might have, if they did."""
        notes = [each.detail for each in self.checks.results if each.detail == HAS_HIDDEN_MEMORY]
        if self.jobs not in (None, 1) and not self.checks.may_use_workers:
            notes.append("Rollouts ran in this process only; checks() says why.")
        elif problem := self._workers.problem:
            notes.append(f"Rollouts ran in this process only, as {problem}.")
        return notes

    def wrappers_borrowed(self) -> AbstractContextManager[None]:
        """Hands back the wrappers of the environments that were given."""
        return wrappers_borrowed(self.pool.given, self.setup.policy.user_code)

    def close(self) -> None:
        """Drop the copies of the environment, and close those that a factory made."""
        self.pool.close()

    @cached_property
    def _seeds_itself(self) -> bool:
        return seeds_itself(self.pool.first)

    def _member_order(self, key: Key) -> list[int]:
        """The order in which the members of a vector environment take turns.

        The checks need the first. The others are shuffled, in case not all of them get a turn.
        """
        others = np.arange(1, self.slots)
        return [0, *np.random.default_rng(seed_of(key)).permutation(others).tolist()]

    def _rollouts(self, request: Request) -> Iterator[Rollout]:
        if request.from_probe:
            yield from map(request.from_probe, request.numbers)
            return
        order, has_values = self._member_order(request.key), self.setup.policy.has_values
        for number in request.numbers:
            states = states_to_keep(number, has_values) if request.keeps_states else 0
            key, member = (*request.key, number), order[number % self.slots]
            yield Rollout(key, member, request.negligible, states)

    def _run_first(self, rollout: Rollout) -> Outcome:
        pool, key = self.pool, (*rollout.key, "checks")
        with pool.session(), self._one_thread():
            if self.checks.is_complete:
                [outcome] = run_block(pool, [rollout], self._limits(), 1, 1, self._count)
            else:
                resets = reset_twice(pool.first, seed_of(key))
                pool.find_generators()
                recorded = replace(rollout, is_recorded=True)
                [outcome] = run_block(pool, [recorded], self._limits(), 1, 1, self._count)
                assert outcome.trajectory is not None
                self._has_images = size_of(pool.first.observation) > LARGE_OBSERVATION
                spare = self._budget - MIN_ROLLOUTS * outcome.steps
                self.checks = check_episodes(
                    pool, outcome.trajectory, resets, key, self._workers.are_wanted, spare
                )
                # A task that counts its episodes may come to differ only in their late steps.
                is_whole = resets.moves_counter and spare >= 2 * outcome.steps + CHECK_STEPS
                actions = outcome.trajectory.actions[: None if is_whole else REPEATED_STEPS]
                if self.checks.is_complete:
                    self._to_repeat = outcome.trajectory._replace(actions=actions), rollout.key
        self._note_lengths(as_table([outcome]))
        return outcome._replace(trajectory=None)

    def _limits(self) -> Limits:
        return Limits(self.time_limit, self.keeps_limit, self._max_steps(), self._refines_exact)

    def _blocks(self, rollouts: Sequence[Rollout]) -> list[_Block]:
        """Blocks of about equal size, each of plain episodes alone or of probes' rollouts alone."""
        width = NARROW_WIDTH if self._has_images else WIDTH
        width = width if self.checks.may_interleave else 1
        members, limits, blocks = len(self.pool.given), self._limits(), []
        for is_plain, group in groupby(rollouts, lambda each: each.is_plain):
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

    @cached_property
    def _thread_pools(self) -> ThreadpoolController:
        return ThreadpoolController()

    def _one_thread(self) -> AbstractContextManager[object]:
        # The last digits of linear algebra depend on its threads, which joblib sets in workers.
        return self._thread_pools.limit(limits=1) if self.pool.setup.factory else nullcontext()
