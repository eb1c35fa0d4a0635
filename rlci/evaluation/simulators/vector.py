"""Any vector environment as a simulator, through its own `step`.

Stopping at the first episodes to finish would favour short ones. So episodes run in rounds: all
slots are reset, and each one's first episode counts. What a slot does after that is ignored, which
also makes it irrelevant how the environment resets itself.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import takewhile
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from rlci.core.libraries import comes_from, is_module
from rlci.core.notes import WARNING, Note
from rlci.core.protocol import FAILED, MINOR, PASSED, Check
from rlci.evaluation.generator_search import find_generators, generators_at
from rlci.evaluation.outcomes import endless_episode, horizon
from rlci.evaluation.policies.actions import Batch, as_actions, stack
from rlci.evaluation.policies.base import AnyPolicy, Reset
from rlci.evaluation.policies.functions import owner_of, trial_copy
from rlci.evaluation.progress import Progress
from rlci.evaluation.seeding import Generators, Key, global_generators, preserved, reseed, seed_of
from rlci.evaluation.simulators.base import LARGE_OBSERVATION, Conditions, Request, Simulator
from rlci.evaluation.simulators.environments import ONE_AT_A_TIME, RolloutSetup, call_factory
from rlci.evaluation.simulators.episode_checks import (
    INDEPENDENCE,
    POLICY,
    POLICY_CARRIES_OVER,
    is_same_action,
)
from rlci.evaluation.simulators.repeats import Repeats, find_repeats
from rlci.evaluation.simulators.rounds import Round, checksums
from rlci.evaluation.simulators.sources import LiveEnv, single_spaces, unwrapped
from rlci.evaluation.simulators.vector_envs import stepped
from rlci.evaluation.simulators.wrapper_chain import MIN_NORMALIZER_COUNT, REWARD_STATISTICS
from rlci.evaluation.visited import states_to_keep
from rlci.methods.rollout.probe import plain, size_of
from rlci.methods.rollout.records import MIN_ROLLOUTS

#: Many environments give slot i the seed plus i, which must still fit in 31 bits.
_SEEDS = 2**30
_DOES_NOT_RESET = Note(
    "The environment's reset() left its episodes running, so those of later rounds began midway.",
    WARNING,
    "Make reset() begin a new episode in every slot, or give rollouts= no more than the slots.",
)


class VectorSimulator(Simulator):
    """Runs rounds of episodes in a vector environment.

    Args:
        setup: The policy, which takes what `env.step` gives, and the settings.
        env: Any vector environment.
        time_limit: The option of that name.
        factory: The function that made `env`, if it is to be closed and made again.
    """

    can_pass_limit = False

    def __init__(
        self, setup: RolloutSetup, env: Any, time_limit: str, factory: Callable[[], Any] | None
    ) -> None:
        self._env, self._factory, self._is_closed = stepped(env), factory, False
        slots, limit = self._env.slots, self._env.step_limit
        super().__init__(setup, env, self._env.spaces, slots, time_limit, limit)
        self.round_size, self._steps, self._has_images = slots, 0, False
        self._largest_reward, self._policy_search = 0.0, find_generators(setup.policy.user_code)
        #: Whether two resets with one seed gave the same starts. Only a comparison needs to know.
        self._is_seeded: bool | None = None if setup.name else True
        #: Whether every reset so far has left unfinished episodes as they were, once one could.
        self._ignores_reset: bool | None = None
        self._last_round: Round | None = None
        self._repeats, self._policy_carries_over = Repeats(), False

    @property
    def steps(self) -> int:
        """The steps of all slots, also after their episodes had ended."""
        return self._steps

    @property
    def is_heavy(self) -> bool:
        """Whether the task has images."""
        return self._has_images

    def begin(
        self, progress: Progress | None, budget: float = math.inf, longest_episode: int = 0
    ) -> None:
        """Begin an evaluation."""
        super().begin(progress, budget, longest_episode)
        #: The key of its first round, and that round.
        self._first: tuple[Key, Round] | None = None

    def run(self, requests: Sequence[Request]) -> list[np.ndarray]:
        """Run whole rounds, and further ones while dependent slots leave too few episodes."""
        with self._session() as generators:
            return [self._rounds(each, generators) for each in requests]

    def end(self) -> None:
        """End an evaluation, and test whether earlier rounds left a memory in the policy."""
        super().end()
        policy, first, self._first = self.setup.policy, self._first, None
        if first is None or policy.user_code is None or self.finished <= self.slots:
            return
        search = self._policy_search
        # Other actions show a memory only if chance and the environment's state are ruled out.
        if search.unseedable_sources or id(unwrapped(self._env.env)) in search.visited:
            return
        key, (observations, masks, actions) = first[0], first[1].first_decision
        with self._session() as generators:
            # Repeat the test one step later: a queue of actions cannot be empty on both steps.
            for _ in range(2):
                self._start_policy(key, generators)
                again = plain(policy.act_batch(copy.deepcopy(observations), masks).actions)
                self._policy_carries_over |= not is_same_action(again, actions)

    def conditions(self, key: Key, outcomes: np.ndarray) -> Conditions:
        """What the wrappers and the episodes themselves show."""
        # A pilot sample is counted several times over, and only its own rounds can be tested.
        slots, count = self.slots, len(outcomes)
        real = min(len(np.unique(outcomes["seed"][::slots])) * slots, count)
        groups, note = self._repeats = find_repeats(outcomes[:real], slots)
        if groups is not None:
            groups = (groups + (groups.max() + 1) * np.arange(count // real)[:, None]).ravel()
        is_stratified = groups is None and 1 < slots < real == count
        findings = self._env.findings(self._largest_reward)
        if self._ignores_reset:
            findings.append(_DOES_NOT_RESET)
        if self._policy_carries_over:
            findings.append(POLICY_CARRIES_OVER)
        statistics = self._env.reward_statistics
        if REWARD_STATISTICS in self.setup.statistics:  # training's are the learner's, however few
            statistics = None
        return Conditions(
            tuple(findings),
            (note,) if note else (),
            np.arange(count) % slots if is_stratified else None,
            groups,
            is_seeded=bool(self._is_seeded),
            has_unknown_units=statistics is not None and statistics.count < MIN_NORMALIZER_COUNT,
        )

    def reward_wrappers(self) -> tuple[list[str], float | None]:
        """The vector wrappers, and those of the first member."""
        statistics = self._env.reward_statistics
        return self._env.reward_wrappers, None if statistics is None else float(statistics.var)

    def check_results(self) -> tuple[Check, ...]:
        """What the tests of the slots and of the policy showed."""
        groups, note = self._repeats
        result, detail = PASSED, "No slots repeated each other, or had correlated returns."
        if groups is not None and note:
            result, detail = MINOR, note
        policy = [Check(POLICY, FAILED, math.nan, POLICY_CARRIES_OVER)] * self._policy_carries_over
        return Check(INDEPENDENCE, result, math.nan, detail), *policy

    def close(self) -> None:
        """Close the environment if a factory made it."""
        if self._factory and not self._is_closed:
            self._is_closed = True
            self._env.env.close()

    @contextmanager
    def _session(self) -> Iterator[Generators]:
        """Borrow the environment and the policy, and give the generators that rounds seed."""
        if self._is_closed:
            assert self._factory is not None
            self._env, self._is_closed = stepped(call_factory(self._factory)), False
        policy = self.setup.policy
        own = generators_at(policy.user_code, self._policy_search.paths)
        generators = global_generators() | {f"policy {name}": each for name, each in own.items()}
        with ONE_AT_A_TIME, preserved(generators), ExitStack() as undo:
            undo.enter_context(self._env.borrowed(self.setup.statistics))
            undo.enter_context(policy.frozen())
            yield generators

    def _rounds(self, request: Request, generators: Generators) -> np.ndarray:
        slots, earlier = self.slots, request.earlier
        rounds, count = list[np.ndarray](), len(earlier)
        whole_rounds = math.ceil(len(request.numbers) / slots)
        self.planned = max(self.planned, self.finished + whole_rounds * slots)
        while count < request.total or self._is_too_few(request, [earlier, *rounds]):
            key = (*request.key, count // slots)
            numbers = range(count, count + slots) if request.keeps_states else ()
            most = (states_to_keep(number, self.setup.policy.has_values) for number in numbers)
            round_ = Round(self._env, self.setup, self.time_limit, *self._reset(key, generators))
            self._check_reset(round_)
            self._first = self._first or (key, round_)
            round_.keep_states(np.array([*takewhile(bool, most)], int), key, count == 0)
            self._play(round_, request.negligible)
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

    def _is_too_few(self, request: Request, tables: list[np.ndarray]) -> bool:
        """Whether slots that depend on each other leave too few episodes for an interval."""
        if request.total < MIN_ROLLOUTS or sum(map(len, tables)) >= MIN_ROLLOUTS * self.slots:
            return False
        tables = [each for each in tables if len(each)]
        outcomes = tables[0] if len(tables) == 1 else np.concatenate(tables)
        groups = find_repeats(outcomes, self.slots).groups
        return groups is not None and groups.max() + 1 < MIN_ROLLOUTS

    def _reset(self, key: Key, generators: Generators) -> tuple[int, Batch, Any, np.ndarray]:
        """Begin a round, and give its seed, observations, info, and a checksum of each start."""
        seed = seed_of(key) % _SEEDS

        def reset() -> tuple[Batch, Any, np.ndarray]:
            reseed(generators, key)
            observations, info = self._env.reset(seed)
            return observations, info, checksums(observations, self.slots)

        observations, info, starts = reset()
        if self._is_seeded is None:
            observations, info, again = reset()
            self._is_seeded, starts = np.array_equal(starts, again), again
        self._has_images = size_of(observations) > LARGE_OBSERVATION * self.slots
        self._start_policy(key, generators)
        return seed, observations, info, starts

    def _start_policy(self, key: Key, generators: Generators) -> None:
        # The reset may have drawn from the global generators, or seeded them with a constant.
        reseed(generators, (*key, "steps"))
        self.setup.policy.start_batch(self.slots, np.random.default_rng(seed_of((*key, "policy"))))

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
            self._longest = max(self._longest, round_.longest)
            self._count(running - round_.running)
        self.setup.policy.check()
        if self._env.autoreset_mode is AutoresetMode.NEXT_STEP and not round_.running:
            round_.take_pending_resets()
            self._steps += self.slots
        if round_.running and gamma == 1:
            raise endless_episode(round_.step)
        self._count(round_.running)


def needs_all_slots(policy: AnyPolicy, reset: Reset, env: LiveEnv, if_unknown: bool) -> bool:
    """Whether a batched function works only on the whole batch of the vector environment `env`.

    It may keep a memory for each slot, or read `env`. A copy of it is tried on a batch of one, and
    then on a whole one. If both fail, as a made-up observation may, the answer is `if_unknown`.
    """
    observations, actions = map(copy.deepcopy, single_spaces(env))
    observations.seed(0)

    def works(count: int) -> bool:
        with preserved(global_generators()), trial_copy(policy, reset) as (function, clear):
            try:
                if clear:
                    clear()
                as_actions(actions, function(stack([observations.sample()] * count)), count)
            except Exception:  # the user's function can raise anything
                return False
        return True

    # Modules and models take batches of any size.
    if (
        not callable(policy)
        or is_module(policy)
        or comes_from(owner_of(policy), "stable_baselines3")
    ):
        return False
    return not works(1) and (if_unknown or works(env.num_envs))  # type: ignore[union-attr]
