"""Testing whether rollouts can branch off from a replayed state.

A rollout from a probe replays a seed and some actions, and then seeds every known generator anew.
That gives it an independent future from the same state only if the replay is faithful, the known
generators control all that is random, and nothing random was drawn in advance.
"""

from dataclasses import dataclass

import numpy as np

from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check
from rlci.evaluation.outcomes import horizon
from rlci.evaluation.probes.generators import count_draws, unsearchable_parts
from rlci.evaluation.seeding import Key, pickled_states, reseed, seed_of
from rlci.evaluation.simulators.environments import EnvPool, RolloutEnv
from rlci.evaluation.simulators.episode_checks import HAS_HIDDEN_MEMORY, check_policy, verdict
from rlci.evaluation.simulators.trajectories import (
    Trajectory,
    record,
    repeats,
    replays,
    step_result,
)
from rlci.methods.rollout.probe import digest, plain, size_of

REPLAY, CONTROL, HIDDEN_STATE = "replay", "control of randomness", "no hidden state"
DETERMINISM = "determinism"

#: The rows of `checks()` for an evaluation without probes.
UNCHECKED = tuple(
    verdict(name, NOT_TESTED, "Only probes need this.")
    for name in (REPLAY, CONTROL, HIDDEN_STATE, DETERMINISM)
)

#: Every rollout replays the way to its probe, so default probes lie at most this deep.
MAX_DEPTH = 250
_MIN_DEPTH = 64
#: The episodes that are replayed: the policy's own, and ones with some random actions.
_POLICY_EPISODES, _EXPLORING_EPISODES = 4, 2
_WARM_UP_STEPS = 20
#: A test that compares pairs of episodes ends after this many steps, or this many pairs.
_STEPS, _PAIRS = 1_000, 200
_SAME_RESETS = 16
#: The starts that are compared, and how many suffice if all differ and are not whole numbers.
_STARTS, _CONTINUOUS_STARTS = 96, 6
#: A reset may draw this many more numbers than its observation holds, as rejection sampling does.
_SPARE_DRAWS = 4

NOT_DETERMINISTIC = "The same actions had other outcomes, so deterministic=True is set aside."
#: The details of checks that every result repeats.
WORTH_A_NOTE = (NOT_DETERMINISTIC, HAS_HIDDEN_MEMORY)
_CONSEQUENCE = (
    "So only states that fresh seeds reach again get an interval. The episode return, "
    "policy_value(), overestimate() and calibration() are not affected"
)
_USE_NP_RANDOM = "Draw every random number from env.np_random, or pass restore="
_NO_REPLAY = (
    "The same seed and actions led to another episode: the environment has randomness that "
    f"reset(seed) does not fix, or keeps something between episodes. {_CONSEQUENCE}. "
    f"{_USE_NP_RANDOM}."
)
_NO_CONTROL = (
    "The environment draws from a generator that reset(seed) fixes but that cannot be seeded "
    f"again within an episode. {_CONSEQUENCE}. {_USE_NP_RANDOM}."
)
_SHARED_DRAW = (
    f"All rollouts from one probe would share that draw, unless it has as_seen=True. {_CONSEQUENCE}"
    ". Draw each random number when it is needed, or pass restore="
)
_SIMILAR_STARTS = (
    "Two starts with the same observation went differently, so reset draws a hidden state or the "
    f"noise to come. {_SHARED_DRAW}."
)
_DRAWS_AHEAD = (
    "The environment draws many random numbers at its start and then none, so it may draw its "
    f"noise in advance. {_SHARED_DRAW}; if it does not, pass deterministic=True."
)


@dataclass(frozen=True)
class ProbeChecks:
    """What the tests found.

    Attributes:
        trajectories: Some episodes of the policy, from which default probes are taken.
        isolates_policy: Whether the policy draws from generators that the environment may use.
        is_replayable: Whether a seed and actions fix an episode.
        no_control: Why rollouts cannot branch off from a replayed probe, if so.
        shared_draw: Why all rollouts from a probe may share a random draw, if so.
        policy_repeats: Whether the policy depends only on its observation and known generators.
        can_prove_exact: Whether a rollout that moves no known generator is deterministic.
        expects_exact: Whether rollouts will probably turn out so, and be cheap.
        ignores_env_draws: Whether the user says that steps are deterministic, and nothing
            contradicts it.
        results: The same, for `checks()`.
    """

    trajectories: list[Trajectory]
    isolates_policy: bool
    is_replayable: bool
    no_control: str | None
    shared_draw: str | None
    policy_repeats: bool
    can_prove_exact: bool
    expects_exact: bool
    ignores_env_draws: bool
    results: tuple[Check, ...]


def max_depth(pool: EnvPool) -> int:
    """How deep into an episode default probes may lie: at least until the discount is a tenth."""
    depth = max(horizon(pool.setup.gamma, 0.1) + 8, _MIN_DEPTH)
    return min(depth, pool.step_limit or MAX_DEPTH, MAX_DEPTH)


def expected_steps(pool: EnvPool, episode_length: float) -> float:
    """About the most steps that `check_probes` takes, where episodes are this long."""
    depth = min(episode_length, max_depth(pool))
    return 3 * (_POLICY_EPISODES + _EXPLORING_EPISODES) * depth + 3 * (_STEPS + depth)


def check_probes(pool: EnvPool, key: Key, deterministic: bool) -> ProbeChecks:
    """Run the tests, in a session. `deterministic` is what the user says of the environment."""
    env, depth = pool.first, max_depth(pool)
    isolates, draws_own = _policy_draws(pool, key)
    hiding_places = unsearchable_parts(pool.find_generators())
    tested = [
        record(pool, seed_of((*key, n)), depth, (*key, n), isolates, n >= _POLICY_EPISODES)
        for n in range(_POLICY_EPISODES + _EXPLORING_EPISODES)
    ]
    own = tested[:_POLICY_EPISODES]

    is_replayable = all(replays(env, each) for each in tested)
    replay = verdict(REPLAY, FAILED, _NO_REPLAY)
    control = verdict(CONTROL, NOT_TESTED, "An earlier check failed.")
    if is_replayable:
        replay = verdict(REPLAY, PASSED, f"{len(tested)} episodes came out the same again.")
        control = _check_control(pool, key, isolates, bool(hiding_places))
    no_control = next((each.detail for each in (replay, control) if each.result == FAILED), None)

    is_random = bool(no_control) or _has_random_steps(env, tested, key)
    ignores_env_draws = deterministic and not is_random
    hidden = verdict(HIDDEN_STATE, NOT_TESTED, "An earlier check failed.")
    if not no_control:
        # An environment that takes its noise from the known generators has no use for another.
        suspects = set() if ignores_env_draws or is_random else hiding_places
        hidden = _check_hidden_state(pool, own, key, isolates, ignores_env_draws, suspects)
    shared_draw = hidden.detail if hidden.result == FAILED else None

    observations = [each for trajectory in own for each in trajectory.observations]
    policy = check_policy(pool, observations[:: len(observations) // 32 + 1], key)
    unsearchable = set(pool.policy_search.unseedable_sources)
    if not ignores_env_draws:
        unsearchable |= hiding_places
    can_prove_exact = policy.result != MINOR and not (no_control or shared_draw or unsearchable)
    determinism = _check_determinism(is_random, deterministic, unsearchable)
    return ProbeChecks(
        own,
        isolates,
        is_replayable,
        no_control,
        shared_draw,
        policy_repeats=policy.result != MINOR,
        can_prove_exact=can_prove_exact,
        expects_exact=can_prove_exact and not (is_random or isolates or draws_own),
        ignores_env_draws=ignores_env_draws,
        results=(replay, control, hidden, policy, determinism),
    )


def _policy_draws(pool: EnvPool, key: Key) -> tuple[bool, bool]:
    """Whether the policy draws from a generator that others may use, and from its episode's."""
    env, draws_shared = pool.first, False
    env.reset(seed_of(key))
    own = {"": pool.start_policy(0, key)}
    own_before = pickled_states(own)
    for _ in range(_WARM_UP_STEPS):
        before = pickled_states(env.all_generators())
        action = pool.act([0], [env]).actions[0]
        draws_shared = draws_shared or pickled_states(env.all_generators()) != before
        env.step(action)
        if env.has_ended:
            break
    return draws_shared, pickled_states(own) != own_before


def _has_random_steps(env: RolloutEnv, trajectories: list[Trajectory], key: Key) -> bool:
    """Whether other random numbers after the reset change any of `trajectories`."""
    for number, trajectory in enumerate(trajectories):
        env.reset(trajectory.seed)
        env.reseed((*key, "other numbers", number))
        if not repeats(env, trajectory):
            return True
    return False


def _check_control(pool: EnvPool, key: Key, isolates: bool, may_hide_one: bool) -> Check:
    """Test whether the known generators decide everything that happens.

    The two episodes of a pair follow different seeds, so any unknown generator differs between
    them. The known ones are then made equal, and a reset without a seed draws the start from those.
    The two must agree from there on.
    """
    env = pool.first

    def prepare(pair: int, side: int, notes_states: bool = False) -> dict[str, bytes]:
        env.reset(seed_of((*key, "control", pair, side)))
        env.reseed((*key, "control", pair))
        env.reset(None)
        after_reset = pickled_states(env.all_generators()) if notes_states else {}
        env.reseed((*key, "control steps", pair))
        return after_reset

    def reset_makes_a_generator(pair: int) -> bool:
        """Whether the starts differ only because a reset without a seed makes a new generator."""
        if prepare(pair, 0, True) != prepare(pair, 1, True):
            return True
        starts = set()
        for _ in range(_SAME_RESETS):
            prepare(pair, 0)
            starts.add(step_result(env))
        return len(starts) > 1

    failed = verdict(CONTROL, FAILED, _NO_CONTROL)
    agreed, steps, is_explained = 0, 0, False
    for pair in range(_PAIRS):
        prepare(pair, 0)
        trajectory = record(pool, None, MAX_DEPTH, (*key, pair), isolates, pair % 2 == 1)
        prepare(pair, 1)
        if step_result(env) == trajectory.results[0]:
            if not repeats(env, trajectory):
                return failed
            agreed += 1
        elif not is_explained:
            is_explained = True
            if not reset_makes_a_generator(pair):
                return failed
        if (steps := steps + len(trajectory.actions) + 4) >= _STEPS:
            break
    if agreed == 0 and not may_hide_one:
        reason = "reset() makes a new generator. No other was found, and none can be hidden."
        return verdict(CONTROL, NOT_TESTED, reason)
    passed = f"The generators that were found decided all of {agreed} episodes."
    return verdict(CONTROL, PASSED, passed) if agreed else failed


def _check_hidden_state(
    pool: EnvPool,
    trajectories: list[Trajectory],
    key: Key,
    isolates: bool,
    ignores_env_draws: bool,
    suspects: set[str],
) -> Check:
    """Test whether a reset draws something that it does not show, or may do so in `suspects`."""
    agreed = _compare_similar_starts(pool, key, isolates)
    if agreed is None:
        return verdict(HIDDEN_STATE, FAILED, _SIMILAR_STARTS)
    if not ignores_env_draws and all(_draws_ahead(pool.first, each) for each in trajectories):
        return verdict(HIDDEN_STATE, FAILED, _DRAWS_AHEAD)
    if agreed:
        detail = f"{agreed} pairs of starts with the same observation went the same way."
        return verdict(HIDDEN_STATE, PASSED, detail)
    if suspects:
        detail = (
            f"The environment holds {min(suspects)}, in which reset may seed a generator "
            f"that cannot be found. {_SHARED_DRAW}; if its steps are not random, pass "
            "deterministic=True."
        )
        return verdict(HIDDEN_STATE, FAILED, detail)
    reason = "No two starts looked alike. Whatever reset draws is part of a probe's state."
    return verdict(HIDDEN_STATE, NOT_TESTED, reason)


def _compare_similar_starts(pool: EnvPool, key: Key, isolates: bool) -> int | None:
    """How many pairs of seeds with the same first observation went alike; None if one did not."""
    env, seeds = pool.first, dict[int, int]()
    agreed = steps = 0
    for number in range(_STARTS):
        env.reset(seed := seed_of((*key, "start", number)))
        earlier = seeds.setdefault(digest(env.observation), seed)
        if earlier != seed and steps < _STEPS:
            env.reseed((*key, "similar", number))
            trajectory = record(pool, None, MAX_DEPTH, (*key, number), isolates, number % 2 == 1)
            env.reset(earlier)
            env.reseed((*key, "similar", number))
            if not repeats(env, trajectory):
                return None
            agreed, steps = agreed + 1, steps + 2 * len(trajectory.actions)
        elif len(seeds) == number + 1 >= _CONTINUOUS_STARTS and _is_continuous(env):
            break
    return agreed


def _is_continuous(env: RolloutEnv) -> bool:
    observation = env.observation
    is_floats = isinstance(observation, np.ndarray) and observation.dtype.kind == "f"
    return is_floats and bool(np.any(observation * 1000 % 1 > 1e-3))


def _draws_ahead(env: RolloutEnv, trajectory: Trajectory) -> bool:
    """Whether the reset or the first step draws more numbers than it shows, and the next none."""
    many = size_of(trajectory.observations[0]) + _SPARE_DRAWS + 1
    reseed(env.all_generators(), ("reset", trajectory.seed or 0))
    seeded = pickled_states(env.all_generators())
    env.reset(trajectory.seed)
    for action in trajectory.actions[:2]:
        generators = env.all_generators()
        distinct = {id(each): (each, seeded.get(name)) for name, each in generators.items()}
        draws = sum(count_draws(each, many, start) for each, start in distinct.values())
        before = pickled_states(generators)
        env.step(plain(action))
        if draws >= many and pickled_states(env.all_generators()) == before:
            return True
    return False


def _check_determinism(is_random: bool, is_stated: bool, unsearchable: set[str]) -> Check:
    if is_random and is_stated:
        return verdict(DETERMINISM, MINOR, NOT_DETERMINISTIC)
    if is_random:
        return verdict(DETERMINISM, NOT_TESTED, "The environment's steps are random.")
    if unsearchable:
        detail = (
            f"Equal rollouts prove nothing, as {min(unsearchable)} may draw from a generator that "
            "cannot be found. If the environment's steps are not random, pass deterministic=True."
        )
        return verdict(DETERMINISM, MINOR, detail)
    detail = "Other random numbers changed no step. A probe's rollout that draws none is exact."
    return verdict(DETERMINISM, PASSED, detail)
