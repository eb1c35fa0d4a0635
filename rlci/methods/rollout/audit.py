"""Testing what rollouts take for granted about an environment and a policy."""

import math
from dataclasses import dataclass

from rlci.core.protocol import FAILED, MINOR, NOT_TESTED, PASSED, Check
from rlci.methods.rollout import experiments
from rlci.methods.rollout.arena import Arena
from rlci.methods.rollout.episodes import horizon
from rlci.methods.rollout.generators import Key, seed_of
from rlci.methods.rollout.trails import Trail, record

REPLAY, CONTROL, HIDDEN_STATE = "replay", "control of randomness", "no hidden state"
POLICY, COPIES, DETERMINISM = "policy repeats", "copies", "determinism"

#: Every rollout replays its probe, so probes lie at most this deep.
MAX_DEPTH = 250
_LEAST_DEPTH = 64
_TRAILS, _STRAYS = 4, 2
_WARM_UP_STEPS = 20

SET_ASIDE = "The same actions had other outcomes, so deterministic=True is set aside."
_REMAINS = (
    "so only states that fresh seeds reach again get an interval; policy_value() and "
    "overestimate() stand. Draw every random number from env.np_random, or pass restore="
)
_NO_REPLAY = (
    "The same seed and actions led to another episode: the environment has randomness that "
    f"reset(seed) does not fix, or keeps something between episodes, {_REMAINS}."
)
_NO_CONTROL = (
    "The environment draws from a generator that reset(seed) fixes but that cannot be seeded "
    f"again within an episode, {_REMAINS}."
)
_UNSEEN_DRAW = (
    "Rollouts from one seed would all share that draw, so only probes with as_seen=True that fresh "
    "seeds reach again get an interval; policy_value() and overestimate() stand. Draw it when it "
    "is needed, or pass restore="
)
_LOOKALIKES = (
    "Two starts that looked alike went differently, so reset draws a hidden state or the noise to "
    f"come. {_UNSEEN_DRAW}."
)
_STOCK = (
    "The environment draws many more random numbers at its start than it shows, and then none, so "
    f"it may keep a stock of noise. {_UNSEEN_DRAW}; if it does not, pass deterministic=True."
)
_REPEATS = "The same observations and seeds gave the same actions."
_STATEFUL = (
    "The policy gave other actions for the same observations and seeds, so it has a memory or "
    "randomness of its own. It is shown the way to each probe, and runs in this process only."
)


@dataclass(frozen=True)
class Audit:
    """What the tests found.

    Attributes:
        trails: Some episodes of the policy, by seed.
        shields: Whether the policy draws from generators that the environment can reach too.
        is_whole: Whether the tests that only probes need were made.
        lost_control: Why rollouts cannot branch off from a replayed probe, if so.
        hidden_draw: Why rollouts from a probe may share randomness that they should not, if so.
        replays: Whether a seed and actions fix an episode.
        policy_repeats: Whether the policy depends only on its inputs and known generators.
        sees_all: Whether an episode that moves no known generator is deterministic.
        trusts_env: Whether the user says that steps are deterministic, and nothing contradicts it.
        has_one_start: Whether every episode begins in the same state.
        spreads, runs_abreast: Whether copies may run in other processes, and side by side.
        checks: The same for people.
    """

    trails: dict[int, Trail]
    shields: bool
    is_whole: bool
    lost_control: str | None
    hidden_draw: str | None
    replays: bool
    policy_repeats: bool
    sees_all: bool
    trusts_env: bool
    has_one_start: bool
    spreads: bool
    runs_abreast: bool
    checks: tuple[Check, ...]


def depth_limit(arena: Arena) -> int:
    """How deep into an episode probes may lie: at least until the discount leaves a tenth."""
    depth = max(horizon(arena.task.gamma, 0.1) + 8, _LEAST_DEPTH)
    return min(depth, arena.time_limit or MAX_DEPTH, MAX_DEPTH)


def walk(
    arena: Arena, key: Key, shields: bool, steps: int, strays: bool = False
) -> tuple[int, Trail]:
    """A seed, and the policy's trail from it."""
    arena.first.reset(seed := seed_of(key))
    return seed, record(arena, steps, key, shields, strays)


def audit(arena: Arena, key: Key, deterministic: bool, has_probes: bool) -> Audit:
    """Run the tests, in a session. `deterministic` is what the user says of the environment."""
    arena.first.reset(seed_of(key))
    arena.search()
    shields = experiments.policy_draws(arena, key, _WARM_UP_STEPS)
    arena.search()
    steps = depth_limit(arena) if has_probes else min(horizon(arena.task.gamma), depth_limit(arena))
    trails = dict(walk(arena, (*key, number), shields, steps) for number in range(_TRAILS))
    strays = (walk(arena, (*key, "stray", n), shields, steps, True) for n in range(_STRAYS))
    tested = trails | dict(strays)

    replays, draws_shared = experiments.replay(arena.first, tested)
    # Episodes from random starts are independent whatever their randomness is, and never exact.
    is_whole = has_probes or len({trail.sights[0] for trail in tested.values()}) == 1
    skipped = "An earlier check failed." if is_whole else "Only probes need this."
    control = _control(arena, key, shields) if replays and is_whole else _untested(CONTROL, skipped)
    lost = _NO_REPLAY if not replays else control.detail if control.result == FAILED else None
    is_random = bool(lost) or experiments.varies(arena.first, tested, key)
    trusts_env = deterministic and not is_random
    hidden, starts = _untested(HIDDEN_STATE, skipped), 0
    if is_whole and not lost:
        hidden, starts = _hidden_state(arena, trails, key, shields, trusts_env, is_random)
    hidden_draw = hidden.detail if hidden.result == FAILED else None

    repetition = _repetition(arena, trails, key)
    repeats, copies = repetition.result != MINOR, _copies(arena, tested, replays, draws_shared)
    spots = arena.policy_survey.fresh | (set() if trusts_env else arena.blind_spots)
    replay = _check(REPLAY, replays, f"{len(tested)} episodes came out the same again.", _NO_REPLAY)
    determinism = _determinism(is_random, deterministic, spots)
    return Audit(
        trails,
        shields,
        is_whole,
        lost,
        hidden_draw,
        replays,
        repeats,
        sees_all=is_whole and repeats and not (lost or hidden_draw or spots),
        trusts_env=trusts_env,
        has_one_start=starts == 1 and experiments.starts_without_chance(arena.first),
        spreads=copies.result == PASSED and repeats,
        runs_abreast=copies.result == PASSED and arena.task.policy.is_batched and not draws_shared,
        checks=(replay, control, hidden, repetition, copies, determinism),
    )


def _repetition(arena: Arena, trails: dict[int, Trail], key: Key) -> Check:
    if arena.task.policy.remembers or arena.task.policy.is_masked:
        return _untested(POLICY, "Its actions depend on masks or on its memory, by design.")
    if experiments.policy_repeats(arena, trails, key):
        return Check(POLICY, PASSED, math.nan, _REPEATS)
    return Check(POLICY, MINOR, math.nan, _STATEFUL)


def _check(name: str, has_passed: bool, passed: str, failed: str) -> Check:
    return Check(name, PASSED if has_passed else FAILED, math.nan, passed if has_passed else failed)


def _untested(name: str, reason: str) -> Check:
    return Check(name, NOT_TESTED, math.nan, reason)


def _control(arena: Arena, key: Key, shields: bool) -> Check:
    agreed = experiments.control(arena, key, shields)
    if agreed == 0 and not arena.blind_spots:
        reason = "reset() makes a generator afresh. No other was found, and none can be hidden."
        return _untested(CONTROL, reason)
    passed = f"The generators that were found decided all of {agreed} episodes."
    return _check(CONTROL, bool(agreed), passed, _NO_CONTROL)


def _hidden_state(
    arena: Arena,
    trails: dict[int, Trail],
    key: Key,
    shields: bool,
    trusts_env: bool,
    is_random: bool,
) -> tuple[Check, int]:
    """The check, and how many different starts were seen."""
    agreed, starts = experiments.lookalikes(arena, key, shields)
    if agreed is None:
        return Check(HIDDEN_STATE, FAILED, math.nan, _LOOKALIKES), starts
    if not trusts_env and experiments.keeps_stock(arena.first, trails):
        return Check(HIDDEN_STATE, FAILED, math.nan, _STOCK), starts
    if agreed:
        detail = f"{agreed} pairs of starts that looked alike went alike."
        return Check(HIDDEN_STATE, PASSED, math.nan, detail), starts
    # An environment that takes its noise from the known generators has no use for another.
    if arena.blind_spots and not (trusts_env or is_random):
        detail = (
            f"The environment holds {min(arena.blind_spots)}, where reset may seed a generator out "
            f"of sight. {_UNSEEN_DRAW}; if its steps are not random, pass deterministic=True."
        )
        return Check(HIDDEN_STATE, FAILED, math.nan, detail), starts
    reason = "No two starts looked alike. Whatever reset draws is part of a probe's state."
    return _untested(HIDDEN_STATE, reason), starts


def _copies(arena: Arena, trails: dict[int, Trail], replays: bool, draws_shared: bool) -> Check:
    if not (arena.task.policy.is_batched or arena.task.factory):
        return _untested(COPIES, "The policy takes one observation at a time, so none is needed.")
    flaw: str | None
    if not replays:
        flaw = "they might repeat each other's random numbers"
    elif arena.is_tied:
        flaw = "the policy reads this one"
    elif arena.first.env.render_mode == "human":
        flaw = "each would open a window"
    else:
        flaw = experiments.flaw_of_copies(arena, trails, draws_shared)
    if flaw:
        detail = f"Episodes ran one at a time, without copies of the environment: {flaw}."
        return Check(COPIES, MINOR, math.nan, detail)
    return Check(COPIES, PASSED, math.nan, "Copies of the environment repeated its episodes.")


def _determinism(is_random: bool, is_stated: bool, blind_spots: set[str]) -> Check:
    if is_random and is_stated:
        return Check(DETERMINISM, MINOR, math.nan, SET_ASIDE)
    if is_random:
        return _untested(DETERMINISM, "The environment's steps are random.")
    if blind_spots:
        detail = (
            f"Equal rollouts prove nothing, as {min(blind_spots)} may draw random numbers out of "
            "sight; if the environment's steps are not random, pass deterministic=True."
        )
        return Check(DETERMINISM, MINOR, math.nan, detail)
    detail = "Other random numbers changed no step. A rollout that draws none is exact."
    return Check(DETERMINISM, PASSED, math.nan, detail)
