"""Decreasing step sizes, and their fast evaluation inside compiled loops."""

import warnings
from dataclasses import KW_ONLY, dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.archive import Stateful
from rlci.core.arguments import TheoryWarning, check_positive
from rlci.core.compiled import inlined
from rlci.core.notes import Note
from rlci.core.results import UNVERIFIED

# `StepSize.table` holds, from these offsets: the cap, four coefficients of a binomial series, the
# step at each power of two, and the powers and inverses of 1,024 evenly spaced knots in [1, 2).
_BITS = 10
_KNOTS = 1 << _BITS
_CAP, _SERIES, _OCTAVES = 0, 1, 5
_POWERS = _OCTAVES + 64
_INVERSES = _POWERS + _KNOTS
_REST_BITS = 52 - _BITS


@dataclass(frozen=True)
class StepSize(Stateful, kind="step_size"):
    """The schedule `min(cap, scale * (t + 1) ** -exponent)` for t = 0, 1, ...

    Path intervals need an exponent strictly between 1/2 and 1 (Li, Liang and Zhang, "Slowly
    Decreasing Step Size"). Any other gives a `TheoryWarning`, and `unverified` path intervals.

    Args:
        scale: The first step, before the cap.
        exponent: How fast the steps shrink; 0 keeps them constant.
        cap: The largest step.
        per_visit: Let t count the updates of the state and action at hand, not all steps.

    Raises:
        ValueError: The scale or the cap is not positive, or the exponent is outside [0, 2].

    Example:
        >>> StepSize(2.0, 0.75)([0, 15]).tolist()
        [1.0, 0.25]
    """

    scale: float = 1.0
    exponent: float = 0.55
    _: KW_ONLY
    cap: float = 1.0
    per_visit: bool = False

    def __post_init__(self) -> None:
        check_positive("the step size's scale", self.scale)
        check_positive("the step size's cap", self.cap)
        if check_positive("the step size's exponent", self.exponent, or_zero=True) > 2:
            raise ValueError(f"the step size's exponent must be at most 2, got {self.exponent}")
        if not self.within_theory:
            warnings.warn(
                f"a step size with exponent {self.exponent:g} is outside the theory, so path "
                "intervals will be 'unverified'; use an exponent strictly between 0.5 and 1",
                TheoryWarning,
                stacklevel=3,
            )

    @property
    def within_theory(self) -> bool:
        """Whether the schedule meets the conditions for path intervals."""
        return 0.5 < self.exponent < 1

    @property
    def warning(self) -> Note | None:
        """The note for results made with a schedule outside the theory, and otherwise None."""
        if self.within_theory:
            return None
        return Note(
            f"A step size with exponent {self.exponent:g} is outside the theory.",
            UNVERIFIED,
            "Use a StepSize with an exponent strictly between 0.5 and 1.",
        )

    #: The name that `warning` had in earlier releases.
    doubt = warning

    def __call__(self, t: ArrayLike) -> np.ndarray:
        """Return the step size after `t` earlier updates; `t` may be an array."""
        return np.minimum(self.cap, self.scale * (np.asarray(t) + 1.0) ** -self.exponent)

    @cached_property
    def table(self) -> np.ndarray:
        """The constants that `step_at` reads."""
        knots = 1 + np.arange(_KNOTS) / _KNOTS
        order = np.arange(1, 5)
        binomial_series = np.cumprod((1 - self.exponent - order) / order)
        octaves = self.scale * (2.0 ** np.arange(64)) ** -self.exponent
        return np.concatenate(
            [[self.cap], binomial_series, octaves, knots**-self.exponent, 2.0**-52 / knots]
        )


def as_step_size(value: StepSize | float) -> StepSize:
    """Return `value` as a schedule; a number is a constant step."""
    if isinstance(value, StepSize):
        return value
    step = check_positive("step_size (a StepSize or a constant)", value)
    return StepSize(step, 0.0, cap=step)


@inlined
def step_at(table: np.ndarray, t: int) -> float:
    """`StepSize.__call__` for compiled loops, to within rounding, at a fraction of `pow`'s cost.

    Write t + 1 = 2^e * knot * (1 + x), where e is the floating-point exponent and the knot is given
    by the first ten bits of the mantissa, so that x is below 1/1024. The powers of 2^e and of the
    knot are looked up in `table`, and the power of 1 + x is a short binomial series.
    """
    bits = np.float64(t + 1).view(np.uint64)
    octave = (bits >> np.uint64(52)) - np.uint64(1023 - _OCTAVES)
    knot = (bits >> np.uint64(_REST_BITS)) & np.uint64(_KNOTS - 1)
    x = np.int64(bits & np.uint64((1 << _REST_BITS) - 1)) * table[np.uint64(_INVERSES) + knot]
    series = table[_SERIES + 2] + x * table[_SERIES + 3]
    series = 1.0 + x * (table[_SERIES] + x * (table[_SERIES + 1] + x * series))
    return min(table[_CAP], table[octave] * table[np.uint64(_POWERS) + knot] * series)
