"""Any vector environment as a simulator, through its own `step`.

Stopping at the first episodes to finish would favour short ones. So episodes run in rounds: all
slots are reset, and each one's first episode counts. What a slot does after that is ignored, which
also makes it irrelevant how the environment resets itself.
"""

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from rlci.core.notes import WARNING, Note
from rlci.core.protocol import MINOR, PASSED
from rlci.evaluation.generator_search import find_generators, generators_at
from rlci.evaluation.outcomes import endless_episode, horizon
from rlci.evaluation.progress import Progress
from rlci.evaluation.seeding import Generators, Key, global_generators, preserved, reseed, seed_of
from rlci.evaluation.simulators.base import LARGE_OBSERVATION, Series, Simulator
from rlci.evaluation.simulators.environments import RolloutSetup
from rlci.evaluation.simulators.episode_checks import (
    INDEPENDENCE,
    POLICY,
    POLICY_CARRIES_OVER,
    is_same_action,
    verdict,
)
from rlci.evaluation.simulators.repeats import find_repeats
from rlci.evaluation.simulators.rounds import Round
from rlci.evaluation.simulators.sources import ONE_AT_A_TIME, call_factory, unwrapped
from rlci.evaluation.simulators.vector_envs import stepped
from rlci.methods.rollout.probe import plain, size_of
from rlci.methods.rollout.records import MIN_ROLLOUTS, EpisodeRecord

#: Many environments give slot i the seed plus i, which must still fit in 31 bits.
_SEEDS = 2**30
_INDEPENDENT = verdict(
    INDEPENDENCE, PASSED, "No slots repeated each other, or had correlated returns."
)
_DOES_NOT_RESET = Note(
    "The environment's reset() left its episodes running, so those of later rounds began midway.",
    WARNING,
    "Make reset() begin a new episode in every slot, or give rollouts= no more than the slots.",
)


class VectorSimulator(Simulator):
    """Runs rounds of episodes in a vector environment.

    Args:
        setup: The policy, which takes what `env.step` gives, and the settings.
        env: Any vector environment. If the factory of `setup` made it, it is closed and made again.
    """

    can_pass_limit = False

    def __init__(self, setup: RolloutSetup, env: Any) -> None:
        self._stepped, self._is_closed = stepped(env), False
        super().__init__(setup, env, self._stepped.slots, self._stepped.step_limit)
        self.round_size, self._steps, self.checks = self.slots, 0, {INDEPENDENCE: _INDEPENDENT}
        self._largest_reward, self._policy_search = 0.0, find_generators(setup.policy.user_code)
        self._policy_reads_env = id(unwrapped(env)) in self._policy_search.visited
        #: Whether two resets with one seed gave the same starts. Only a comparison needs to know.
        self._is_seeded: bool | None = None if setup.name else True
        #: Whether every reset so far has left unfinished episodes as they were, once one could.
        self._ignores_reset: bool | None = None
        self._last_round: Round | None = None

    @property
    def steps(self) -> int:
        """The steps of all slots, also after their episodes had ended."""
        return self._steps

    def begin(
        self, progress: Progress | None, budget: float = math.inf, longest_episode: int = 0
    ) -> None:
        """Begin an evaluation."""
        super().begin(progress, budget, longest_episode)
        #: The key of its first round, and that round.
        self._first: tuple[Key, Round] | None = None

    def run(self, counts: Mapping[Series, int]) -> None:
        """Run whole rounds, and further ones while dependent slots leave too few episodes."""
        with self._session() as generators:
            for series, count in counts.items():
                series.add(self._rounds(series, count, generators))

    def end(self) -> None:
        """End an evaluation, and test whether earlier rounds left a memory in the policy."""
        super().end()
        policy, first, self._first = self.setup.policy, self._first, None
        if first is None or policy.user_code is None or self.finished <= self.slots:
            return
        # Other actions show a memory only if chance and the environment's state are ruled out.
        if self._policy_search.unseedable_sources or self._policy_reads_env:
            return
        key, (observations, masks, actions) = first[0], first[1].first_decision
        with self._session() as generators:
            # Repeat the test one step later: a queue of actions cannot be empty on both steps.
            for _ in range(2):
                self._start_policy(key, generators)
                again = plain(policy.act(None, copy.deepcopy(observations), masks).actions)
                if not is_same_action(again, actions):
                    self.checks[POLICY] = POLICY_CARRIES_OVER

    def with_conditions(self, record: EpisodeRecord, series: Series) -> EpisodeRecord:
        """`record`, with what the wrappers and the episodes themselves show."""
        record, slots, count = super().with_conditions(record, series), self.slots, len(record)
        # A pilot sample is counted several times over, and only its own rounds can be tested.
        real = min(len(np.unique(record.seeds[::slots])) * slots, count)
        groups, note = find_repeats(series.outcomes[:real], slots)
        self.checks[INDEPENDENCE] = _INDEPENDENT
        if groups is not None:
            groups = (groups + (groups.max() + 1) * np.arange(count // real)[:, None]).ravel()
            self.checks[INDEPENDENCE] = verdict(INDEPENDENCE, MINOR, note)
        findings = [*record.findings, *self._stepped.findings(self._largest_reward)]
        if self._ignores_reset:
            findings.append(_DOES_NOT_RESET)
        if POLICY in self.checks:
            findings.append(POLICY_CARRIES_OVER.detail)
        is_stratified = groups is None and 1 < slots < real == count
        return replace(
            record,
            findings=tuple(findings),
            notes=(note, *record.notes) if note else record.notes,
            members=np.arange(count) % slots if is_stratified else None,
            groups=groups,
            is_seeded=bool(self._is_seeded),
        )

    def renewed(self, setup: RolloutSetup) -> "VectorSimulator":
        """A new simulator for `setup`."""
        return VectorSimulator(setup, call_factory(setup.factory) if setup.factory else self.env)

    def close(self) -> None:
        """Close the environment if a factory made it."""
        if self.setup.factory and not self._is_closed:
            self._is_closed = True
            self.env.close()

    @contextmanager
    def _session(self) -> Iterator[Generators]:
        """Borrow the environment and the policy, and give the generators that rounds seed."""
        policy, factory = self.setup.policy, self.setup.factory
        if factory and self._is_closed:
            self.env = call_factory(factory)
            self._stepped, self._is_closed = stepped(self.env), False
        own = generators_at(policy.user_code, self._policy_search.paths)
        generators = global_generators() | {f"policy {name}": each for name, each in own.items()}
        borrowed = self._stepped.borrowed(self.setup.statistics)
        with ONE_AT_A_TIME, preserved(generators), borrowed, policy.frozen():
            yield generators

    def _rounds(self, series: Series, total: int, generators: Generators) -> np.ndarray:
        slots, rounds, count = self.slots, list[np.ndarray](), len(series.outcomes)
        self.planned = max(self.planned, self.finished + math.ceil((total - count) / slots) * slots)
        while count < total or self._is_too_few(total, [series.outcomes, *rounds]):
            key = (*series.key, count // slots)
            round_ = self._begin_round(key, generators)
            self._check_reset(round_)
            self._first = self._first or (key, round_)
            most = takewhile(bool, map(series.max_states, range(count, count + slots)))
            round_.keep_states(np.fromiter(most, int), key, count == 0)
            self._play(round_, series.negligible)
            rounds.append(round_.outcomes())
            self._note_lengths(rounds[-1])
            self._largest_reward = max(self._largest_reward, round_.largest_reward)
            count, self._last_round = count + slots, round_
        return rounds[0] if len(rounds) == 1 else np.concatenate(rounds)

    def _check_reset(self, round_: Round) -> None:
        """Note whether the reset before `round_` did nothing, as in Procgen."""
        last = self._last_round
        if last and self._ignores_reset is not False and np.any(round_.starts != last.starts):
            is_continued = last.is_continued_by(round_)
            self._ignores_reset = self._ignores_reset if is_continued is None else is_continued

    def _is_too_few(self, total: int, tables: list[np.ndarray]) -> bool:
        """Whether slots that depend on each other leave too few episodes for an interval."""
        if total < MIN_ROLLOUTS or sum(map(len, tables)) >= MIN_ROLLOUTS * self.slots:
            return False
        tables = [each for each in tables if len(each)]
        outcomes = tables[0] if len(tables) == 1 else np.concatenate(tables)
        groups = find_repeats(outcomes, self.slots)[0]
        return groups is not None and groups.max() + 1 < MIN_ROLLOUTS

    def _begin_round(self, key: Key, generators: Generators) -> Round:
        def reset() -> Round:
            reseed(generators, key)
            return Round(self._stepped, self.setup, seed_of(key) % _SEEDS)

        round_ = reset()
        if self._is_seeded is None:
            starts, round_ = round_.starts, reset()
            self._is_seeded = np.array_equal(starts, round_.starts)
        self.is_heavy = size_of(round_.observations) > LARGE_OBSERVATION * self.slots
        # A policy that holds the environment may read the masks there.
        self.setup.has_masks |= self._policy_reads_env and round_.offers_masks
        self._start_policy(key, generators)
        return round_

    def _start_policy(self, key: Key, generators: Generators) -> None:
        # The reset may have drawn from the global generators, or seeded them with a constant.
        reseed(generators, (*key, "steps"))
        self.setup.policy.start(None, np.random.default_rng(seed_of((*key, "policy"))), self.slots)

    def _play(self, round_: Round, negligible: float) -> None:
        """Step until every slot's episode has ended, or is taken never to end."""
        gamma = self.setup.gamma
        least = horizon(gamma, negligible) if gamma < 1 else 0
        while round_.running and round_.step < (stop := max(self._max_steps(), least)):
            running, before = round_.running, round_.step
            try:
                round_.play_chunk(stop)
            except Exception as error:
                is_first_call = not (round_.step or self._steps or self.setup.policy.is_batched)
                if is_first_call and hasattr(error, "add_note"):  # from Python 3.11
                    error.add_note("If the policy takes whole batches, pass batched=True.")
                raise
            finally:
                self._steps += (round_.step - before) * self.slots
            if round_.running and round_.step > (self.step_limit or math.inf):
                self.step_limit = None  # The spec was wrong, so these episodes may never end.
            self._longest = max(self._longest, round_.longest)
            self._count(running - round_.running)
        self.setup.policy.check()
        if self._stepped.autoreset_mode is AutoresetMode.NEXT_STEP and not round_.running:
            round_.take_pending_resets()
            self._steps += self.slots
        if round_.running and gamma == 1:
            raise endless_episode(round_.step)
        self._count(round_.running)
