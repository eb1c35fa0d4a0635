"""Testing whether plain episodes are independent, and whether they may run side by side.

No result of these tests stops an episode from running. If they fail, episodes run one after
another in the user's own environment, and the intervals allow for dependence or are flagged.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rlci.core.notes import WARNING, Note
from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check
from rlci.core.types import Action, Observation
from rlci.evaluation.generator_search import find_generators, own_attributes
from rlci.evaluation.seeding import Key, pickled_states, seed_of
from rlci.evaluation.simulators.environments import EnvPool, RolloutEnv
from rlci.evaluation.simulators.trajectories import Trajectory, record, replays, step_result
from rlci.methods.rollout.probe import digest, plain, same

INDEPENDENCE, POLICY, COPIES = "independent episodes", "policy repeats", "copies"

#: Two copies take this many steps in turns, which shows state that they share.
STEPS_IN_TURNS = 32
#: After the last episode, this many steps of the first are played again.
REPEATED_STEPS = 32
#: The most steps that the tests take, beside one replay of the first episode.
CHECK_STEPS = 2 * STEPS_IN_TURNS + 2 * REPEATED_STEPS + 1
#: Continuous actions that are this close count as the same, since a GPU's rounding can vary.
_ACTION_TOLERANCE = 1e-3
#: After a failed replay, up to this many further episodes, or as many as fit in so many steps but
#: at least two, show whether the cause is chance or something that the environment keeps.
_DIAGNOSIS_EPISODES, _DIAGNOSIS_STEPS = 12, 200
_POLICY_CALLS = 32

_ENV_MEMORY = Note(
    "Each episode depends on those before it, as when reset() moves on through a data set, so "
    "these episodes may not stand for the task as a whole.",
    WARNING,
    "Make reset(seed=...) choose the episode from self.np_random and clear what the last one left.",
)
_POLICY_MEMORY = Note(
    "The policy chose other actions when the first episode was played again, so it carries a "
    "memory from one episode into the next.",
    WARNING,
    "Pass the function that clears that memory as reset=, such as reset=agent.reset.",
)
SEEDS_ITSELF = Note(
    "The episodes were identical, whatever their seeds, because reset() seeds a generator with a "
    "constant. They show one draw of the task, and not its mean.",
    WARNING,
    "Seed only through super().reset(seed=seed), and draw from self.np_random.",
)
HAS_HIDDEN_MEMORY = (
    "The policy gave other actions for the same observations and seeds, so it has a memory or "
    "randomness of its own. It ran one episode at a time, in this process. If it has a memory, "
    "pass the function that clears it as reset=."
)


class ResetEffect(NamedTuple):
    """What two resets with the same seed, one after the other, showed.

    Attributes:
        changes_start: Whether their observations differed.
        moves_counter: Whether a whole number in the environment, or in any of its parts, did.
    """

    changes_start: bool
    moves_counter: bool


def verdict(name: str, result: str, detail: str) -> Check:
    """A row of `checks()` for a test that has no statistic."""
    return Check(name, result, math.nan, detail)


_INDEPENDENT = verdict(INDEPENDENCE, PASSED, "The same seed and actions gave the same episode.")
_DEPENDENT = verdict(
    INDEPENDENCE,
    MINOR,
    "The same seed and actions gave another episode. Episodes ran one after another, and the "
    "intervals allow for correlation between them.",
)
_CARRIES_OVER = verdict(INDEPENDENCE, FAILED, _ENV_MEMORY)
POLICY_CARRIES_OVER = verdict(POLICY, FAILED, _POLICY_MEMORY)
_NO_COPIES = "No copies of the environment ran side by side: {}."
#: What the test of copies gives if each can only run alone, as it would in a worker process.
COPIES_SHARE_STATE = verdict(
    COPIES, MINOR, _NO_COPIES.format("they share a generator or other state")
)


def reset_twice(env: RolloutEnv, seed: int) -> ResetEffect:
    """Reset `env` twice with `seed`, and compare. It takes no step."""
    starts, counters = [], []
    for _ in range(2):
        env.reset(seed)
        starts.append(digest(env.observation))
        parts = find_generators(env.env).visited.values()
        values = (pair for each in parts for pair in own_attributes(each).items())
        counters.append([pair for pair in values if isinstance(pair[1], int | np.integer)])
    return ResetEffect(starts[0] != starts[1], counters[0] != counters[1])


def seeds_itself(env: RolloutEnv) -> bool:
    """Whether resets with two different seeds leave one of its generators in the same state."""
    states = []
    for seed in (0, 1):
        env.reset(seed)
        states.append(pickled_states(env.all_generators()).items())
    return not states[0].isdisjoint(states[1])


def check_episodes(
    pool: EnvPool,
    trajectory: Trajectory,
    resets: ResetEffect,
    key: Key,
    has_workers: bool,
    spare_steps: float,
) -> dict[str, Check]:
    """Run the tests, in a session, and give their results by name.

    A `MINOR` failure of `INDEPENDENCE` means that a seed does not fix an episode, so that one may
    depend on the last. It has `FAILED` if it was shown that it does.

    Args:
        pool: The policy and the environments.
        trajectory: The first episode, which is replayed.
        resets: What `reset_twice` showed.
        key: Fixes any further episodes.
        has_workers: Whether the user has asked for worker processes.
        spare_steps: The steps that the budget leaves. The replay is put off if it needs more,
            unless a reset gives cause for it.
    """
    needs_copies = pool.setup.policy.is_batched or has_workers
    policy = verdict(POLICY, NOT_TESTED, "It runs one episode at a time, as in a plain loop.")
    if needs_copies:
        policy = check_policy(pool, trajectory.observations, key)
    is_short = spare_steps < len(trajectory.actions) + CHECK_STEPS
    start = trajectory._replace(actions=[], results=trajectory.results[:1])
    if is_short and not resets.changes_start and replays(pool.first, start):
        reason = "The step budget left nothing for a replay."
        independence, copies = (verdict(n, NOT_TESTED, reason) for n in (INDEPENDENCE, COPIES))
    else:
        reason = "The policy takes one observation at a time, so none is needed."
        independence, copies = _INDEPENDENT, verdict(COPIES, NOT_TESTED, reason)
        if needs_copies:
            copies = _check_copies(pool, trajectory, resets, has_memory=policy.result == MINOR)
        if copies.result != PASSED and not replays(pool.first, trajectory):
            independence = _diagnose(pool, len(trajectory.actions), resets, key)
    return {INDEPENDENCE: independence, POLICY: policy, COPIES: copies}


def check_after_episodes(
    pool: EnvPool, first: Trajectory, key: Key, checks: dict[str, Check]
) -> None:
    """Play the steps of the `first` episode again, policy and all, and put failures in `checks`.

    The episodes in between may have changed the environment, as in a curriculum, or have left
    something in a policy whose memory nothing clears. `key` is that of the first episode.
    """
    changed = first_difference(pool, first, key, len(first.actions))
    if changed == INDEPENDENCE and checks[INDEPENDENCE].result == PASSED:
        checks[INDEPENDENCE] = _CARRIES_OVER
    # Other actions show a memory only if chance and the environment's hidden state are ruled out.
    has_other_cause = pool.policy_search.unseedable_sources or (
        checks[INDEPENDENCE].result != PASSED and pool.policy_reads_env
    )
    if pool.setup.policy.user_code is not None and not has_other_cause:
        # Repeat the test one step later: a queue of actions cannot be empty on both steps.
        again = (first_difference(pool, first, key, steps) for steps in (1, REPEATED_STEPS))
        if changed == POLICY or POLICY in again:
            checks[POLICY] = POLICY_CARRIES_OVER


def check_policy(pool: EnvPool, observations: Sequence[Observation], key: Key) -> Check:
    """Test whether the policy acts the same on the same observations and seeds in another order."""
    policy = pool.setup.policy
    if policy.has_memory or (policy.uses_masks and pool.first.mask() is not None):
        return verdict(
            POLICY, NOT_TESTED, "Its actions depend on masks or on its memory, by design."
        )
    if policy.user_code is None:
        return verdict(POLICY, PASSED, "It is of a kind that has no memory.")

    def act(number: int) -> int:
        pool.start_policy(0, (*key, number))
        pool.first.reseed((*key, number))
        observation = copy.deepcopy(observations[number % len(observations)])
        return digest(policy.act([0], [observation], None).actions[0])

    numbers = range(_POLICY_CALLS)
    # An odd number of calls between the passes also shows a policy that merely alternates.
    first, _ = [act(number) for number in numbers], act(0)
    backward = [act(number) for number in reversed(numbers)][::-1]
    if first == backward == [act(number) for number in numbers]:
        return verdict(POLICY, PASSED, "The same observations and seeds gave the same actions.")
    return verdict(POLICY, MINOR, HAS_HIDDEN_MEMORY)


def is_short_cycle(values: Sequence[float]) -> bool:
    """Whether `values` go round a cycle so often that a last, partial round does not matter.

    With a period of at most the root of their number, it moves the mean less than chance does.
    """
    array = np.asarray(values)
    periods = range(2, math.isqrt(len(array)) + 1)
    return len(set(values)) > 1 and any(np.array_equal(array[n:], array[:-n]) for n in periods)


def first_difference(pool: EnvPool, first: Trajectory, key: Key, steps: int) -> str | None:
    """Play `steps` of the first episode again, and return the name of the check that fails.

    That is `POLICY` if an action differs first, `INDEPENDENCE` if the environment's response does,
    and None if the steps repeat.
    """
    env = pool.first
    env.reset(first.seed)
    pool.start_policy(0, key)
    if step_result(env) != first.results[0]:
        return INDEPENDENCE
    for action, result in zip(first.actions[:steps], first.results[1:], strict=False):
        if not is_same_action(plain(pool.act([0], [env]).actions[0]), action):
            return POLICY
        if step_result(env, env.step(plain(action))) != result:
            return INDEPENDENCE
    return None


def is_same_action(action: Action, other: Action) -> bool:
    """Whether two actions, or two batches of them, are equal apart from rounding."""
    if isinstance(action, np.ndarray) and action.dtype.kind == "f":
        return np.allclose(action, other, _ACTION_TOLERANCE, _ACTION_TOLERANCE)
    return same(action, other)


def _check_copies(
    pool: EnvPool, trajectory: Trajectory, resets: ResetEffect, has_memory: bool
) -> Check:
    """Test whether copies of the environment may run side by side."""

    def refusal(reason: str) -> Check:
        return verdict(COPIES, MINOR, _NO_COPIES.format(reason))

    if pool.policy_reads_env or has_memory:
        return refusal(
            f"the policy {'reads this one' if pool.policy_reads_env else 'has a memory'}"
        )
    if pool.first.env.render_mode == "human":
        return refusal("each would open a window")
    if resets.changes_start:
        return refusal("a seed does not fix its start")
    if resets.moves_counter:
        return refusal(
            "it counts its episodes, and each copy would repeat the same part of that count"
        )
    try:
        one, other = pool.env(0, 1), pool.env(0, 2)
        if not replays(one, trajectory):
            return refusal("a copy did not repeat the first episode")
        # The first copy has now been used, so this also shows what an episode leaves behind.
        for env in (one, other):
            env.reset(trajectory.seed)
        steps = zip(trajectory.actions[:STEPS_IN_TURNS], trajectory.results[1:], strict=False)
        agree = all(step_result(env) == trajectory.results[0] for env in (one, other)) and all(
            step_result(env, env.step(plain(action))) == result
            for action, result in steps
            for env in (one, other)
        )
    except Exception as error:  # whatever the user's code raises, the original still works
        return refusal(f"making or running one raised {error!r:.100}")
    passed = verdict(COPIES, PASSED, "Copies of the environment repeated an episode.")
    return passed if agree else COPIES_SHARE_STATE


def _diagnose(pool: EnvPool, steps: int, resets: ResetEffect, key: Key) -> Check:
    """After a failed replay, find out whether earlier episodes decide an episode, or chance does.

    A copy that is taken just before an episode has all that earlier episodes left behind. If it
    repeats the episode although the environment itself then cannot, that state is the cause. If
    the copy cannot either, the cause is chance that no seed controls. If both can, the replay
    failed only because the policy draws from the environment's generator.
    """
    env, failures, tried, start = pool.first, 0, 0, pool.steps
    while tried < 2 or (tried < _DIAGNOSIS_EPISODES and pool.steps - start < _DIAGNOSIS_STEPS):
        tried += 1
        before = _copy_with_state(pool)
        trajectory = record(pool, seed_of((*key, tried)), min(steps, _DIAGNOSIS_STEPS), key)
        if replays(env, trajectory):
            continue
        failures += 1
        if before is None:
            return _CARRIES_OVER if resets.moves_counter else _DEPENDENT
        is_repeated = replays(before, trajectory)
        env.steps += before.steps
        if not is_repeated:
            return _DEPENDENT
    if 2 * failures >= tried:
        return _CARRIES_OVER
    # Where only the beginning of a long episode was replayed, the rest may still be the cause.
    return _DEPENDENT if failures or steps > _DIAGNOSIS_STEPS else _INDEPENDENT


def _copy_with_state(pool: EnvPool) -> RolloutEnv | None:
    if pool.is_rebuilt_when_copied:
        return None
    try:
        return RolloutEnv(copy.deepcopy(pool.first.env), pool.first.paths, pool.first.shared)
    except Exception:  # it holds a file, a socket or the like
        return None
