"""Argument checks and the errors shared by the whole package."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np


class DivergenceError(ArithmeticError):
    """A recursion left the range of sensible numbers, so it has no interval."""


class TheoryWarning(UserWarning):
    """A setting lies outside the conditions under which path intervals are valid."""


def check_number(name: str, value: Any) -> float:
    """Return `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return `value` as a positive float."""
    number = check_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise ValueError(f"{name} must be {'0 or more' if or_zero else 'above 0'}, got {value!r}")
    return number


def check_count(name: str, value: Any, minimum: int = 0) -> int:
    """Return `value` as an int; whole floats such as 1e6 are accepted."""
    whole = isinstance(value, Real) and math.isfinite(value) and value == math.floor(value)
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number, {minimum} or more, got {value!r}")
    return int(value)


def check_level(level: Any) -> float:
    """Return a confidence level strictly between 0 and 1."""
    if not 0 < check_number("level", level) < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95 for 95%, got {level!r}")
    return float(level)


def check_gamma(gamma: Any) -> float:
    """Return a discount factor from 0 to 1."""
    if not 0 <= check_number("gamma", gamma) <= 1:
        raise ValueError(
            f"gamma must be from 0 to 1, got {gamma!r}; 1 is for tasks whose episodes end"
        )
    return float(gamma)


def check_warmup(warmup: Any) -> int | str:
    """Return a warm-up setting: a number of steps or "auto"."""
    if not isinstance(warmup, str):
        return check_count("warmup", warmup)
    if warmup != "auto":
        raise ValueError(f"warmup must be a number of steps or 'auto', got {warmup!r}")
    return warmup


def check_switch(name: str, value: Any) -> bool:
    """Return `value`, which is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r:.60}")
    return bool(value)


def check_range(name: str, value: Any) -> tuple[float, float]:
    """Return `value` as (lowest, highest)."""
    ends = [check_number(name, end) for end in np.ravel(value)]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"{name} must be (lowest, highest), got {value}")
    return ends[0], ends[1]


def check_names(name: str, value: Any) -> tuple[str, ...]:
    """Return a list of names as a tuple of text."""
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list of names, got {value!r:.60}")
    return tuple(map(str, value))


def check_legal(name: str, value: Any) -> str | np.ndarray:
    """Return "auto", "seen", "all", or an array of booleans."""
    if isinstance(value, str) and value in ("auto", "seen", "all"):
        return value
    array = np.array(value)
    if array.ndim == 0 or array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise ValueError(
            f"{name} must be 'auto', 'seen', 'all', or booleans shaped like the table; "
            f"got {value!r:.60}"
        )
    return array.astype(bool)


def check_probabilities(name: str, value: Any, states: int, actions: int) -> np.ndarray:
    """Return action probabilities of shape (1, actions), or (states, actions) if given by state."""
    try:
        table = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of probabilities, got {value!r}") from None
    if table.shape[-1:] != (actions,) or table.size not in (actions, states * actions):
        raise ValueError(
            f"{name} must hold {actions} probabilities, one per action, or one such row per "
            f"state; got shape {table.shape}"
        )
    table = table.reshape(-1, actions)
    totals = table.sum(axis=1, keepdims=True)
    if not ((table >= 0).all() and np.allclose(totals, 1)):
        raise ValueError(f"{name} probabilities must not be negative and must sum to 1 in a state")
    return table / totals
