"""Trying a policy on a snapshot: whether that acts as the original, and whether `reset` is safe."""

import copy
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import islice
from operator import is_
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np

from rlci.core.arrays import as_array
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.evaluation.generator_search import generators_in
from rlci.evaluation.policies.actions import Batch, dummy_samples
from rlci.evaluation.policies.base import Decision, Policy, PolicyWrapper, Slots
from rlci.evaluation.policies.data_copies import UncopiedRow
from rlci.evaluation.policies.snapshot import ENTRIES, FEW_ENTRIES, LENGTH, PartPath, PolicySnapshot
from rlci.evaluation.seeding import Generators, global_generators, preserved

#: The parts of a policy, as in `PolicySnapshot.contents`.
Contents: TypeAlias = dict[PartPath, Any]

_WHOLE, _SEQUENCES = (LENGTH, ENTRIES), (list, tuple, deque)
#: A policy that gives two answers in this many calls is random in a way that no seed controls.
_REPEATS = 16
#: The trial of a `reset` looks at the policy after these numbers of actions.
_TRIAL_STEPS = (1, 2, 3, 4, 8, 16, 32, 64)
#: This many single numbers may be flags and counters. More of them are a table.
_MAX_FLAGS = 3
_OVERLAP = "some of its arrays overlap in a way that a copy cannot keep"
_ASK_FOR_RESET = (
    "If it only clears the memory of an episode, pass it as reset=; otherwise pass reset=False."
)


class PolicyInTraining(PolicyWrapper):
    """Runs a snapshot of a policy that is being trained, which each `refresh` takes anew.

    At its first observation, another snapshot is tried. If acting leaves that one unchanged, the
    original can be called without harm, and must give the same action. If the two differ, or if a
    snapshot cannot act at all, the original runs from then on.
    """

    def __init__(self, original: Policy) -> None:
        super().__init__(original)
        self._original, self._shared_generators = original, Generators()
        self._is_tested = self._runs_original = self._has_warned = False
        #: Whether acting has shown that a read-only view of a large array does not serve.
        self._copies_large_arrays = False
        self._session: ExitStack | None = None
        #: What `start` was last given for each slot.
        self._starts: dict[int | None, tuple[np.random.Generator, int]] = {}

    def refresh(self, statistics: Mapping[str, Any]) -> None:
        """Take a snapshot of the policy as it is now."""
        self.inner = self._original
        super().refresh(statistics)
        if not self._runs_original:
            self._take_snapshot()
            self._is_tested = False

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """The snapshot's context, after which the generators that it shares are handed back."""
        if self.inner is self._original and not (self._runs_original or self._is_tested):
            self._take_snapshot()
        with preserved(self._shared_generators), ExitStack() as session:
            session.enter_context(self.inner.frozen())
            self._session = session
            yield

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Tell the snapshot."""
        self._starts[slot] = generator, rows
        self.inner.start(slot, generator, rows)

    def act(self, slots: Slots, observations: Batch, masks: np.ndarray | None) -> Decision:
        """The snapshot's decision."""
        if not self._is_tested:
            self._test(lambda each: each.act(slots, copy.deepcopy(observations), masks))
        try:
            return self.inner.act(slots, observations, masks)
        except (TypeError, ValueError):
            # It may use a large array or list only now and then. The next evaluation allows for it.
            self._copies_large_arrays = True
            raise

    def __getstate__(self) -> dict[str, Any]:
        # The snapshot stands in for the original, which stays behind.
        own = {"_original": self.inner, "user_code": self.inner.user_code}
        return vars(self) | own | {"_is_tested": True, "_session": None}

    def _take_snapshot(self) -> None:
        original = self._original
        taken = PolicySnapshot(
            original, original.user_objects, copies_large_arrays=self._copies_large_arrays
        )
        self.inner, self._shared_generators = taken.value, taken.generators
        if taken.uncopied:
            self._warn(f"its {' and '.join(sorted(taken.uncopied))} could not be copied")

    def _test(self, decide: Callable[[Policy], Decision]) -> None:
        def actions_of(policy: Policy) -> Any:
            with preserved(generators), policy.frozen():
                self._start_again(policy)
                return decide(policy).actions

        original, parts, tested = self._original, self._original.user_objects, self.inner
        own = {f"slot {slot}": each for slot, (each, _) in self._starts.items()}
        generators = self._shared_generators | own | global_generators()
        generators |= generators_in(self.user_code)
        for copies_large_arrays in (False, True):  # Acting may write to a large array.
            taken = PolicySnapshot(original, parts, copies_large_arrays=copies_large_arrays)
            if taken.has_lost_aliasing:
                problem = _OVERLAP
                continue
            trial = taken.value
            before = _contents(trial.user_objects)
            try:
                actions = actions_of(trial)
            except Exception as error:  # The user's code can raise anything.
                problem = f"a copy of it raised {error!r:.80}"
                continue
            problem = ""
            # A change in a large array would not show, since its contents are only a view of it.
            if not (copies_large_arrays or _changed_parts(before, _contents(trial.user_objects))):
                expected = actions_of(original)
                repeats = (_is_same(expected, actions_of(original)) for _ in range(_REPEATS))
                if not _is_same(expected, actions) and all(repeats):
                    problem = "a copy of it chose another action"
            if copies_large_arrays and not self._copies_large_arrays:
                self._copies_large_arrays = True
                self._take_snapshot()
            break
        else:
            if problem != _OVERLAP:
                actions_of(original)  # If this fails too, the error is the policy's own.
        self._is_tested = True
        if problem:
            self._warn(problem)
            self.inner, self._runs_original = original, True
        if self.inner is not tested and self._session is not None:
            self._session.enter_context(self.inner.frozen())
            self._start_again(self.inner)

    def _start_again(self, policy: Policy) -> None:
        for slot, (generator, rows) in self._starts.items():
            policy.start(slot, generator, rows)

    def _warn(self, reason: str) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"evaluations cannot run apart from the policy that is being trained, as {reason}. "
                "Whatever acting changes there, such as a step counter, stays changed; to avoid "
                "that, pass as policy= a function that changes nothing",
                stacklevel=1,
            )


class WithReset(PolicyWrapper):
    """A policy with a memory, which `reset` clears before each episode.

    Args:
        inner: The policy.
        reset: The function that the user passed, or the policy's own method.
        observations: The observation space, if `reset` was not passed. It is then called only if a
            trial on a snapshot shows that it erases nothing that the agent has learned.
    """

    def __init__(
        self, inner: Policy, reset: Callable[[], object], observations: gym.Space | None = None
    ) -> None:
        super().__init__(inner, reset)
        self._reset, self._observations = reset, observations
        self.has_memory, self.is_batched = True, False
        #: Why `reset` is not called, if it is not.
        self._refusal: Note | None = None
        self.refresh({})

    def refresh(self, statistics: Mapping[str, Any]) -> None:
        """Repeat the trial: an agent that had nothing to lose at first has since learned."""
        self.inner.refresh(statistics)
        if self._observations is not None:
            self.notes = tuple(each for each in self.notes if each != self._refusal)
            self.findings = tuple(each for each in self.findings if each != self._refusal)
            self._refusal = note = _try_reset(self.inner, self._reset, self._observations)
            if note is not None and note.kind == WARNING:
                self.findings += (note,)
            elif note is not None:
                self.notes += (note,)

    def start(self, slot: int | None, generator: np.random.Generator, rows: int = 1) -> None:
        """Have the policy forget the last episode.

        Raises:
            ValueError: If it takes one observation at a time, and so would mix up the slots.
        """
        if rows > 1 and not self.inner.is_batched and self._refusal is None:
            raise ValueError(
                f"the policy has one memory, which cannot follow {rows} episodes at once; pass a "
                "single environment, or batched=True if it keeps a memory for each row, or "
                "reset=False if it has none"
            )
        self.inner.start(slot, generator, rows)
        if self._refusal is None:
            self._reset()


def _try_reset(policy: Policy, reset: Callable[[], object], space: gym.Space) -> Note | None:
    """Why `reset` is not to be called, unless acting soon overwrites all that it discards."""
    parts = (*policy.user_objects, reset)
    snapshots = [
        PolicySnapshot((policy, parts), parts, guards_envs=True, hides_objects=True)
        for _ in range(2)
    ]
    (kept, kept_parts), (cleared, cleared_parts) = (each.value for each in snapshots)
    generators = snapshots[0].generators | global_generators()
    try:
        if snapshots[0].uncopied:
            raise TypeError(f"its {min(snapshots[0].uncopied)} cannot be copied")
        if snapshots[0].has_lost_aliasing:
            raise TypeError(_OVERLAP)
        before = _contents(cleared_parts)
        with preserved(generators):
            cleared_parts[-1]()
        after = _contents(cleared_parts)
        discarded = _discarded_parts(before, after)
        if not discarded:
            return None
        actions, later = _act_on_samples(kept, kept_parts, space, generators)
        lost = [path for path in discarded if not _is_overwritten(path, before, after, later)]
        if not lost:
            return None
        matters = not _is_same(actions, _act_on_samples(cleared, (), space, generators)[0])
        # Other actions on the same observations show a memory, which would outlast each episode.
        has_memory = not _is_same(actions, _act_on_samples(kept, (), space, generators)[0])
    except Exception as error:  # The user's code can raise anything.
        finding = (
            f"The policy's reset() was not called, as a trial on a copy failed: {error!s:.90}."
        )
        return Note(finding, WARNING, _ASK_FOR_RESET)

    name = next(
        (part for part in lost[0][::-1] if isinstance(part, str) and part not in _WHOLE), "it"
    )
    finding = f"The policy's reset() was not called, as on a copy it also changed `{name}`."
    # Weights or a table that acting never touches were learned. Anything else could be what the
    # last episode left behind, and then the episodes would be wrong without the reset.
    is_large = len(lost) > _MAX_FLAGS or any(p[-1] == ENTRIES or np.ndim(before[p]) for p in lost)
    watched = {*lost, *((*path[:end], LENGTH) for path in lost for end in range(len(path)))}
    is_untouched = all(_is_same(before.get(p), each.get(p)) for p in watched for each in later)
    is_in_doubt = matters and (has_memory or not (is_large and is_untouched))
    return Note(finding, WARNING if is_in_doubt else SCOPE, _ASK_FOR_RESET)


def _discarded_parts(before: Contents, after: Contents) -> list[PartPath]:
    # Filling what was None or empty loses nothing, and neither does adding to a long container.
    changed = [
        path
        for path in _changed_parts(before, after)
        if before.get(path) is not None
        and not (path[-1] == LENGTH and before[path] == 0)
        and not (path[-1] == ENTRIES and _keeps_entries(before[path], after.get(path)))
    ]
    # A container is judged by its first entries. Its length counts only if it lists none, and the
    # rest of its entries only if the first are unchanged.
    listed = {path[:end] for path in before if path[-1] != LENGTH for end in range(len(path))}
    shown = {path[:end] for path in changed if path[-1] not in _WHOLE for end in range(len(path))}
    passed_over = {(*path, LENGTH) for path in listed} | {(*path, ENTRIES) for path in shown}
    return [path for path in changed if path not in passed_over]


def _keeps_entries(old: Any, new: Any) -> bool:
    """Whether a long container still begins with its `old` entries.

    The first few are compared under paths of their own. One that the snapshot has hidden is as it
    was, since any use of it would have raised.
    """
    if new is None or len(new) < len(old):
        return False
    pairs = islice(zip(old, new, strict=False), FEW_ENTRIES, None)
    return all(row is kept or kept is UncopiedRow or _is_same(row, kept) for row, kept in pairs)


def _act_on_samples(
    policy: Policy, parts: tuple[object, ...], space: gym.Space, generators: Generators
) -> tuple[list[Any], list[Contents]]:
    """The actions for made-up observations, and what `parts` hold after each of `_TRIAL_STEPS`."""
    actions, contents = [], []
    policy.start(0, np.random.default_rng(0))
    with preserved(generators), policy.frozen():
        for step, observation in enumerate(dummy_samples(space, _TRIAL_STEPS[-1]), 1):
            actions.append(policy.act([0], [observation], None).actions[0])
            if step in _TRIAL_STEPS:
                contents.append(_contents(parts))
    return actions, contents


def _is_overwritten(
    path: PartPath,
    before: Contents,
    after_reset: Contents,
    after_acting: list[Contents],
) -> bool:
    """Whether acting discards the part at `path`, or moves it about as far as the reset does."""
    # A container that acting takes entries from is a queue.
    for length in ((*path[:end], LENGTH) for end in range(len(path))):
        if any(each.get(length, 0) < before.get(length, 0) for each in after_acting):
            return True
    if path[-1] in _WHOLE:
        return False
    old, by_reset = before[path], _distance(before[path], after_reset.get(path))
    if isinstance(old, int | np.integer) or np.isinf(by_reset):
        return any(not _is_same(old, each.get(path)) for each in after_acting)
    # Weights that learn while acting, and running statistics, move only a little.
    return any(_distance(old, each.get(path)) >= by_reset / 2 for each in after_acting)


def _contents(parts: tuple[object, ...]) -> Contents:
    return PolicySnapshot(parts, parts).contents


def _changed_parts(before: Contents, after: Contents) -> list[PartPath]:
    return [path for path in before | after if not _is_same(before.get(path), after.get(path))]


def _distance(value: Any, other: Any) -> float:
    """How far apart two numbers or arrays are; infinite if they cannot be compared."""
    first, second = as_array(value), as_array(other)
    if first.shape != second.shape or not {first.dtype.kind, second.dtype.kind} <= set("biuf"):
        return 0.0 if _is_same(value, other) else np.inf
    return float(np.linalg.norm(np.nan_to_num(first.astype(float) - second)))


def _is_same(value: Any, other: Any) -> bool:
    if value is other or value is None or other is None:
        return value is other
    if isinstance(value, np.ndarray) and isinstance(other, np.ndarray) and value.dtype != object:
        # Two read-only views of one large array need not be compared entry by entry.
        if not value.flags.writeable and value.__array_interface__ == other.__array_interface__:
            return True
        return value.shape == other.shape and value.tobytes() == other.tobytes()
    if isinstance(value, Mapping) and isinstance(other, Mapping):
        return value.keys() == other.keys() and all(_is_same(value[k], other[k]) for k in value)
    if isinstance(value, _SEQUENCES) and isinstance(other, _SEQUENCES):
        pair = list(value), list(other)
        return len(pair[0]) == len(pair[1]) and (all(map(is_, *pair)) or all(map(_is_same, *pair)))
    if isinstance(value, _SEQUENCES) or isinstance(other, _SEQUENCES):
        return False
    return _as_bytes(value) == _as_bytes(other)


def _as_bytes(value: Any) -> object:
    array = as_array(value)
    # The entries of an array of objects are compared under paths of their own.
    return (array.shape, array.tobytes()) if array.dtype != object else array.shape or repr(value)
