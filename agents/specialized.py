"""Constants that a loop is compiled for, by way of their types.

A step takes some ten nanoseconds, so tests of settings and loops of unknown length count.
"""

from typing import NamedTuple

from rlci.core.compiled import inlined

#: Each number of actions up to this gets a loop of its own; all larger ones share one.
_MAX_UNROLLED = 6


class Count(NamedTuple):
    """A number that, if it is small, is also the length of a tuple and so part of the type."""

    number: int
    marks: tuple[bool, ...]

    @classmethod
    def of(cls, number: int) -> "Count":
        """The form of `number` that `counted` reads."""
        return cls(number, (True,) * number if number <= _MAX_UNROLLED else ())


@inlined
def counted(count: Count) -> int:
    """The number, as a constant where it is small."""
    return len(count.marks) if len(count.marks) else count.number


@inlined
def or_zero(number: float | None) -> float:
    """`number`, or for None a constant zero, which lets the compiler drop what depends on it."""
    if number is None:
        return 0.0
    return number
