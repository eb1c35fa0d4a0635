"""The interval for one mean return, or for a weighted sum of several."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rlci.core.results import OK, SPARSE, STATUS_DTYPE, STATUS_LEVEL, UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.rollout.bounds import betting_bound, binomial_bound, student_bound
from rlci.methods.rollout.sample import MIN_ROLLOUTS, Pool, Sample, departures

ROLLOUT = "rollout"
#: A tail that widens an interval by this share of the span of returns is worth a note.
_LONG = 0.05
#: The chance of the crash that a note on few rollouts takes as its example.
_CRASH = 0.02

EXACT = "Rollouts that draw no random number are exact, but for rounding and the cut-off tail."
_UNSEEN = (
    "The bounds allow for rare returns like those seen. Give return_range for bounds that also "
    "hold if a rare return of another size has been missed."
)
_FEW = (
    "A crash in {crash:.0%} of episodes is missed by {count} rollouts {missed:.0%} of the time, "
    "and the bounds then take no account of it. Run more rollouts, or give return_range, which "
    "does."
)
_TOO_FEW = f"Fewer than {MIN_ROLLOUTS} rollouts are too few without a return_range."
_UNVARIED = (
    "Rollouts that could have differed all went alike, or all paid nothing, which does not show "
    "how far a rare one can differ; give return_range, run more rollouts, or pass "
    "deterministic=True if each action has one outcome."
)
_OUT_OF_RANGE = "A return of {:.6g} lies outside return_range, which must hold from every state."
_LONG_TAIL = (
    "Episodes were cut off while the discount still mattered, as by the environment's own time "
    "limit. The bounds allow for what would have followed; at gamma 1 a time limit is the end."
)


class Entry(NamedTuple):
    """One interval, from `rollouts` of each term. No more would narrow it below `floor`."""

    estimate: float
    low: float
    high: float
    status: str
    rollouts: int
    floor: float
    notes: tuple[str, ...] = ()


class _Sum(NamedTuple):
    """A weighted sum, rollout by rollout, at its least, its likeliest and its most."""

    least: np.ndarray
    likeliest: np.ndarray
    most: np.ndarray


@dataclass(frozen=True)
class Judge:
    """Gives intervals from the samples of one `pool`.

    Attributes:
        return_range: What the user says that every return lies within.
        is_anytime: Whether an interval must hold for all counts of rollouts together.
        chance_acts: Whether any rollouts like these have differed from each other.
    """

    pool: Pool
    level: float
    return_range: Range | None
    is_anytime: bool
    chance_acts: bool

    def entry(
        self, terms: Sequence[tuple[float, Sample]], offsets: np.ndarray | None = None
    ) -> Entry:
        """The interval for the mean of the weighted returns, each rollout's plus its offset."""
        samples = [sample for _, sample in terms]
        count = min((len(each) for each in samples if not each.is_exact), default=len(samples[0]))
        shift = 0.0
        if offsets is not None and not np.ptp(offsets):
            shift, offsets = float(offsets[0]), None
        limits = _limits(self.return_range, terms, offsets)
        total = _add(terms, count, offsets)
        estimate = float(total.likeliest.mean()) if count else math.nan
        low, high = limits or (-math.inf, math.inf)

        notes: tuple[str, ...] = tuple(each.doubt for each in samples if each.doubt)
        if strays := self._strays(samples):
            notes, low, high = (*notes, _OUT_OF_RANGE.format(strays[0])), -math.inf, math.inf
        if notes:
            status = UNVERIFIED
        elif all(each.is_exact for each in samples):
            low, high = max(total.least.min(), low), min(total.most.max(), high)
            status, notes = OK, (EXACT,)
        elif limits:
            (low, high), status = self._bounded(total, limits, samples), OK
        else:
            low, high, status, notes = self._unbounded(total, terms, offsets is None)
        floor = float(np.mean(total.most - total.least)) / 2 if count else 0.0
        if status == OK:
            estimate = min(max(estimate, low), high)
            notes += (_LONG_TAIL,) * bool(floor > _LONG * np.ptp(self.pool.span) > 0)
        return Entry(estimate + shift, low + shift, high + shift, status, count, floor, notes)

    def _strays(self, samples: Sequence[Sample]) -> list[float]:
        if self.return_range is None:
            return []
        lowest, highest = self.return_range
        slack = 1e-6 * (highest - lowest)
        return [
            stray
            for each in samples
            for stray in each.returns[
                (each.returns + each.above < lowest - slack)
                | (each.returns - each.below > highest + slack)
            ][:1]
        ]

    def _bounded(self, total: _Sum, limits: Range, samples: Sequence[Sample]) -> Range:
        lowest, highest = limits
        width = highest - lowest
        planned = min(each.planned for each in samples if not each.is_exact)

        def bound(distances: np.ndarray) -> float:
            shares = np.clip(distances / width, 0, 1)
            if self.is_anytime:
                return betting_bound(shares, self.level, planned)
            if np.isin(shares, (0, 1)).all():
                return binomial_bound(int(shares.sum()), len(shares), self.level)
            return betting_bound(shares, self.level, len(shares))

        low = lowest + width * bound(total.least - lowest)
        high = highest - width * bound(highest - total.most)
        # Bets that were sized on a misleading start can leave the mean itself out.
        mean = np.clip(total.likeliest.mean(), lowest, highest)
        return min(low, mean), max(high, mean)

    def _unbounded(
        self, total: _Sum, terms: Sequence[tuple[float, Sample]], is_plain: bool
    ) -> tuple[float, float, str, tuple[str, ...]]:
        samples, count = [sample for _, sample in terms], len(total.likeliest)
        random = [each for each in samples if not each.is_exact]
        if not (self.chance_acts or all(each.has_varied for each in random)) or not any(
            self.pool.span
        ):
            return -math.inf, math.inf, SPARSE, (_UNVARIED,)
        notes = (self._about_unseen(),)
        if len(terms) == 1 and is_plain and (outcomes := self.pool.two_outcomes):
            limits = _limits(outcomes, terms, None)
            assert limits is not None
            return *self._bounded(total, limits, samples), OK, notes
        if count < 2:
            return -math.inf, math.inf, SPARSE, (_TOO_FEW,)
        below, above = self._room(total.likeliest, terms)
        progress = count / min(each.planned for each in random) if self.is_anytime else None
        rounding = 1e-12 * np.abs(self.pool.span).max()
        low = student_bound(total.least, self.level, below, progress) - rounding
        high = rounding - student_bound(-total.most, self.level, above, progress)
        return (low, high, OK, notes) if count >= MIN_ROLLOUTS else (low, high, SPARSE, (_TOO_FEW,))

    def _about_unseen(self) -> str:
        """The limit of bounds without a range, in figures where it is likely to matter."""
        count = self.pool.longest
        if (missed := (1 - _CRASH) ** count) <= 1 - STATUS_LEVEL:
            return _UNSEEN
        return _FEW.format(crash=_CRASH, count=count, missed=missed)

    def _room(self, sums: np.ndarray, terms: Sequence[tuple[float, Sample]]) -> np.ndarray:
        """How far below and above their mean an unseen sum may lie.

        Common random numbers cancel most of what varies. So where a sum of several returns varies,
        a return that varies too brings only the departures that were rare.
        """
        pool, rooms = self.pool, [departures(sums)]
        cancels = sum(not sample.is_exact for _, sample in terms) > 1 and not pool.ties(sums)
        for weight, sample in terms:
            room = pool.room(sample)
            if cancels and not pool.ties(sample.returns):
                room = pool.rare_deviations
            rooms.append(abs(weight) * (room if weight > 0 else room[::-1]))
        return np.max(rooms, axis=0)


def gather(entries: Sequence[Entry], level: float, quantity: str, notes: Sequence[str]) -> Interval:
    """`entries` as one result, whose `visits` and `n` count rollouts."""
    estimate, low, high, status, counts, _, own = map(list, zip(*entries, strict=True))
    said = dict.fromkeys(note for some in own for note in some)
    return Interval(
        np.array(estimate),
        np.array(low),
        np.array(high),
        np.array(status, STATUS_DTYPE),
        level,
        ROLLOUT,
        sum(counts),
        visits=np.array(counts),
        notes=(*notes, *said),
        quantity=quantity,
    )


def _add(terms: Sequence[tuple[float, Sample]], count: int, offsets: np.ndarray | None) -> _Sum:
    rows = np.zeros((3, count)) + (0.0 if offsets is None else offsets[:count])
    for weight, sample in terms:
        returns = sample.returns
        own = np.array([returns - sample.below, returns, returns + sample.above])
        if sample.is_exact:
            own = np.array([[own[0].min()], [returns[0]], [own[2].max()]])
        rows += weight * (own if weight > 0 else own[::-1])[:, :count]
    return _Sum(*rows)


def _limits(
    each: Range | None, terms: Sequence[tuple[float, Sample]], offsets: np.ndarray | None
) -> Range | None:
    """The range of a weighted sum of returns that lie within `each`."""
    if each is None:
        return None
    ends = np.sort([np.multiply(weight, each) for weight, _ in terms]).sum(axis=0)
    if offsets is not None:
        ends += offsets.min(), offsets.max()
    return float(ends[0]), float(ends[1])
