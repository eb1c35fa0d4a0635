"""The experiments behind an audit. Each runs a few short episodes, in a session."""

from copy import deepcopy
from itertools import zip_longest

import numpy as np

from rlci.methods.rollout.arena import Arena
from rlci.methods.rollout.generators import Key, count_draws, marks, reseed, seed_of
from rlci.methods.rollout.instance import Instance
from rlci.methods.rollout.probe import digest, plain, size_of
from rlci.methods.rollout.trails import ALONE, Trail, record, retraces, sight

#: An experiment that compares pairs of episodes ends after this many steps or pairs.
_STEPS, _PAIRS = 1_000, 200
_LONGEST = 250
_SAME_RESETS = 16
#: Starts that are compared, and how many suffice if they are all different and not whole numbers.
_STARTS, _CONTINUOUS_STARTS = 96, 6
_REPEATED_OBSERVATIONS = 32
#: A reset may draw this many numbers more than it shows, as rejection sampling does.
_SPARE_DRAWS = 4


def policy_draws(arena: Arena, key: Key, steps: int) -> bool:
    """Take some steps, and say whether the policy drew from any generator but its episode's."""
    instance, has_drawn = arena.first, False
    arena.begin([key])
    for _ in range(steps):
        before = _marks(instance)
        action = arena.act(ALONE, [instance]).actions[0]
        has_drawn = has_drawn or _marks(instance) != before
        instance.step(action)
        if instance.has_ended:
            break
    return has_drawn


def replay(instance: Instance, trails: dict[int, Trail]) -> tuple[bool, bool]:
    """Whether seeds and actions repeat `trails`, and whether steps draw from shared generators."""
    draws_shared = False
    for seed, trail in trails.items():
        instance.reset(seed)
        before = marks(instance.shared)
        if not retraces(instance, trail):
            return False, True
        draws_shared = draws_shared or marks(instance.shared) != before
    return True, draws_shared


def varies(instance: Instance, trails: dict[int, Trail], key: Key) -> bool:
    """Whether other random numbers after the start change any of `trails`."""
    for seed, trail in trails.items():
        instance.reset(seed)
        instance.reseed((*key, seed))
        if not retraces(instance, trail):
            return True
    return False


def control(arena: Arena, key: Key, shields: bool) -> int | None:
    """How many pairs of episodes the known generators made equal; None if one pair differed.

    The two of a pair follow different seeds, so any generator out of sight differs between them.
    The known ones are then made equal, and a reset without a seed draws the same start from them.
    """
    instance = arena.first

    def prepare(number: int, side: int, is_marked: bool = False) -> dict[str, bytes]:
        instance.reset(seed_of((*key, "control", number, side)))
        instance.reseed((*key, "control", number))
        instance.reset(None)
        left = _marks(instance) if is_marked else {}
        instance.reseed((*key, "control steps", number))
        return left

    def is_made_afresh(number: int) -> bool:
        """Whether starts differ because a reset without a seed makes a new generator."""
        if prepare(number, 0, True) != prepare(number, 1, True):
            return True
        starts = set()
        for _ in range(_SAME_RESETS):
            prepare(number, 0)
            starts.add(sight(instance))
        return len(starts) > 1

    agreed, steps, is_afresh = 0, 0, False
    for number in range(_PAIRS):
        prepare(number, 0)
        trail = record(arena, _LONGEST, (*key, number), shields, strays=number % 2 == 1)
        prepare(number, 1)
        if sight(instance) == trail.sights[0]:
            if not retraces(instance, trail):
                return None
            agreed += 1
        elif not (is_afresh := is_afresh or is_made_afresh(number)):
            return None
        if (steps := steps + len(trail.actions) + 4) >= _STEPS:
            break
    return agreed


def lookalikes(arena: Arena, key: Key, shields: bool) -> tuple[int | None, int]:
    """How many pairs of equal starts went alike, or None; and how many different starts came."""
    instance, seeds = arena.first, dict[int, int]()
    agreed = steps = 0
    for number in range(_STARTS):
        instance.reset(seed := seed_of((*key, "start", number)))
        earlier = seeds.setdefault(digest(instance.observation), seed)
        if earlier != seed and steps < _STEPS:
            instance.reseed((*key, "lookalike", number))
            trail = record(arena, _LONGEST, (*key, number), shields, strays=number % 2 == 1)
            instance.reset(earlier)
            instance.reseed((*key, "lookalike", number))
            if not retraces(instance, trail):
                return None, len(seeds)
            agreed, steps = agreed + 1, steps + 2 * len(trail.actions)
        elif len(seeds) == number + 1 >= _CONTINUOUS_STARTS and _is_continuous(instance):
            break
    return agreed, len(seeds)


def keeps_stock(instance: Instance, trails: dict[int, Trail]) -> bool:
    """Whether each reset or first step draws more numbers than it shows, and the next step none."""

    def draws_ahead(seed: int, trail: Trail) -> bool:
        most = size_of(trail.observations[0]) + _SPARE_DRAWS + 1
        seeded = _reset_from_marks(instance, seed)
        for action in trail.actions[:2]:
            is_many, before = _count(instance, seeded, most) >= most, _marks(instance)
            instance.step(plain(action))
            if is_many and _marks(instance) == before:
                return True
        return False

    return all(draws_ahead(*pair) for pair in trails.items())


def starts_without_chance(instance: Instance) -> bool:
    """Whether a reset draws nothing, or only once from toy-text's law of a single start."""
    draws = _count(instance, _reset_from_marks(instance, 0), 2)
    law = getattr(instance.env.unwrapped, "initial_state_distrib", None)
    return draws == 0 or (draws == 1 and law is not None and np.count_nonzero(law) == 1)


def policy_repeats(arena: Arena, trails: dict[int, Trail], key: Key) -> bool:
    """Whether the policy acts the same on the same observations and seeds, in another order."""
    policy, instance = arena.task.policy, arena.first
    seen = [each for trail in trails.values() for each in trail.observations]
    seen = seen[:: len(seen) // _REPEATED_OBSERVATIONS + 1]

    def act(number: int) -> int:
        arena.begin([(*key, number)])
        instance.reseed((*key, number))
        return digest(policy.act(ALONE, [deepcopy(seen[number % len(seen)])], None).actions[0])

    numbers = range(_REPEATED_OBSERVATIONS)
    # An odd number of calls between the passes also shows a policy that merely alternates.
    first, _ = [act(number) for number in numbers], act(0)
    backward = [act(number) for number in reversed(numbers)][::-1]
    return first == backward == [act(number) for number in numbers]


def flaw_of_copies(arena: Arena, trails: dict[int, Trail], draws_shared: bool) -> str | None:
    """Why copies cannot stand in for the first environment, if they cannot."""
    try:
        first, *copies = arena.instances(3)
        if draws_shared:
            agree = all(replay(copy, trails)[0] for copy in copies)
        else:
            pairs = list(trails.items())
            agree = all(_retrace_in_turns(copies, pairs[n:]) for n in range(0, len(pairs), 2))
    except Exception as error:  # whatever users' code raises, the environment itself still works
        return f"making or running one raised {error!r:.100}"
    if not agree:
        return "a copy went differently"
    own = {id(each) for name, each in first.generators().items() if "space" not in name}
    return "they share a generator" if own & set(map(id, copies[0].generators().values())) else None


def _retrace_in_turns(instances: list[Instance], trails: list[tuple[int, Trail]]) -> bool:
    moves = []
    for instance, (seed, trail) in zip(instances, trails, strict=False):
        instance.reset(seed)
        if sight(instance) != trail.sights[0]:
            return False
        moves.append([(instance, *m) for m in zip(trail.actions, trail.sights[1:], strict=True)])
    turns = (move for turn in zip_longest(*moves) for move in turn if move)
    return all(sight(each, each.step(plain(action))) == seen for each, action, seen in turns)


def _marks(instance: Instance) -> dict[str, bytes]:
    return marks(instance.shared | instance.generators())


def _reset_from_marks(instance: Instance, seed: int) -> dict[str, bytes]:
    """Reset, and return the marks that the generators had just before."""
    reseed(instance.shared | instance.generators(), ("reset", seed))
    seeded = _marks(instance)
    instance.reset(seed)
    return seeded


def _count(instance: Instance, seeded: dict[str, bytes], most: int) -> int:
    """The numbers drawn from all generators since a reset began."""
    named = (instance.shared | instance.generators()).items()
    distinct = {id(generator): (name, generator) for name, generator in named}
    return sum(count_draws(each, most, seeded.get(name)) for name, each in distinct.values())


def _is_continuous(instance: Instance) -> bool:
    observation = instance.observation
    is_floats = isinstance(observation, np.ndarray) and observation.dtype.kind == "f"
    return is_floats and bool(np.any(observation * 1000 % 1 > 1e-3))
