"""The rollouts of one target: asking for more, and turning them into a sample of returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from gymnasium.spaces import Box

from rlci.core.types import Action
from rlci.methods.rollout.episodes import NEGLIGIBLE_DISCOUNT, ROUNDING, Episode, Outcome
from rlci.methods.rollout.generators import Key
from rlci.methods.rollout.probe import Probe
from rlci.methods.rollout.sample import Sample
from rlci.methods.rollout.sampler import Sampler
from rlci.methods.rollout.trails import Landmark

#: The relative error of a long sum in double precision, with room to spare.
_SUMMING_ERROR = 1e-12
#: Rounding may move a return this many times as far as it did between three rollouts. Three
#: normal draws lie within a tenth of two standard deviations of each other 1% of the time.
_ROUNDING_SPREADS = 10

_STRAYED = (
    "A probe did not lead to the same state each time that it was replayed, so the environment has "
    "rare randomness that reset(seed) does not fix; draw it from env.np_random."
)
_RUNAWAY = (
    "Rewards grew about as fast as the discount shrank, so a return may be infinite; the policy "
    "lets the system diverge."
)


@dataclass(eq=False)
class Series:
    """Rollouts that begin alike. Those of equal `key` are paired in order, on the same numbers.

    Attributes:
        landmark, action: As for an `Episode`.
        doubt: Why no rollouts can give it an interval, if so.
        can_run: Whether its place can be reached.
        planned: The number of rollouts at which an anytime interval is tightest, if not all.
    """

    sampler: Sampler
    landmark: Landmark | None
    action: Action
    key: Key
    doubt: str | None = None
    can_run: bool = True
    negligible: float = NEGLIGIBLE_DISCOUNT
    planned: int | None = None
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def may_be_exact(self) -> bool:
        """Whether it is exact if its rollouts draw no random numbers."""
        audit = self.sampler.audit
        return audit.sees_all and (self.landmark is not None or audit.has_one_start)

    @property
    def may_never_end(self) -> bool:
        """Whether neither a discount nor a time limit ends its episodes."""
        return self.sampler.arena.task.gamma == 1 and self.sampler.arena.time_limit is None

    @property
    def is_rounded(self) -> bool:
        """Whether the size of a batch can change the last digits of the actions."""
        space, policy = self.sampler.arena.first.env.action_space, self.sampler.arena.task.policy
        return policy.is_batched and isinstance(space, Box) and space.dtype.kind == "f"

    @property
    def first_count(self) -> int:
        """How many rollouts show whether it is exact."""
        return 2 + self.is_rounded

    @property
    def is_exact(self) -> bool:
        """Whether every rollout must come out the same, but for rounding."""
        first = self.outcomes[: self.first_count]
        if len(first) < self.first_count or not all(each.is_certain for each in first):
            return False
        is_restored = self.landmark is not None and not isinstance(self.landmark.place, Probe)
        if self.is_rounded and not is_restored:
            return True
        spread = np.ptp([each.soft.total for each in first])
        return bool(spread <= (1e-5 * first[0].soft.size if self.is_rounded else 0))

    @property
    def is_open(self) -> bool:
        """Whether more rollouts would tell more."""
        return self.can_run and not (self.is_exact or self.doubt)

    @property
    def cost(self) -> float:
        """The mean steps of a rollout."""
        return float(np.mean([each.steps for each in self.outcomes] or 0))

    def episode(self, number: int) -> Episode:
        """Its rollout `number`."""
        is_watched = number < self.first_count and self.may_be_exact
        is_jittered = is_watched and number > 0 and self.is_rounded
        return Episode(
            self.landmark,
            self.action,
            (*self.key, number),
            is_watched,
            self.sampler.audit.trusts_env,
            is_jittered,
            self.negligible,
        )

    def take(self, outcomes: list[Outcome]) -> None:
        """Add the outcomes of its next rollouts."""
        self.outcomes += [each for each in outcomes if not np.isnan(each.earned.total)]
        if any(np.isnan(each.earned.total) for each in outcomes):
            self.doubt = self.doubt or _STRAYED
        if any(each.tail == np.inf for each in outcomes):
            self.doubt = self.doubt or _RUNAWAY


def extend(series: Sequence[Series], counts: Sequence[int]) -> None:
    """Bring each series to its count of rollouts. Those of one sampler run together."""
    for sampler in dict.fromkeys(each.sampler for each in series):
        wanted = [
            (each, [each.episode(number) for number in range(len(each.outcomes), count)])
            for each, count in zip(series, counts, strict=True)
            if each.sampler is sampler and each.can_run
        ]
        outcomes = iter(sampler.run([episode for _, some in wanted for episode in some]))
        for each, some in wanted:
            each.take([next(outcomes) for _ in some])


def samples_of(series: Sequence[Series], is_soft: bool) -> list[Sample]:
    """The returns of each series, with the entropy bonuses if `is_soft`.

    What was cut off may pay any reward seen in any of them for ever, or end at once.
    """
    tables = [
        np.array([each.soft if is_soft else each.earned for each in one.outcomes]).reshape(-1, 5)
        for one in series
    ]
    lowest = min(table[:, 3].min(initial=0.0) for table in tables)
    highest = max(table[:, 4].max(initial=0.0) for table in tables)
    return [_sample(*pair, lowest, highest) for pair in zip(series, tables, strict=True)]


def _sample(series: Series, table: np.ndarray, lowest: float, highest: float) -> Sample:
    outcomes, (total, size, mean) = series.outcomes, table.T[:3]
    tail = np.nan_to_num([each.tail for each in outcomes], posinf=0.0)
    is_exact = series.is_exact and not series.doubt
    slack = np.zeros(len(total))
    if is_exact:
        # Three rollouts may agree by chance, so rounding counts for at least its own size.
        relative = _SUMMING_ERROR + ROUNDING * series.is_rounded
        slack = relative * size * (total % 1 != 0) + _ROUNDING_SPREADS * np.ptp(total)
    return Sample(
        returns=total + tail * mean,
        below=tail * (mean - lowest) + slack,
        above=tail * (highest - mean) + slack,
        values=np.array([each.value for each in outcomes]),
        is_exact=is_exact,
        has_varied=len({(each.path, each.earned.total) for each in outcomes}) > 1,
        terminated=np.array([each.terminated for each in outcomes], bool),
        planned=series.planned or len(outcomes),
        doubt=series.doubt,
    )
