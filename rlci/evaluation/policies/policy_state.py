"""Earlier names, until their last callers have moved."""

from contextlib import nullcontext
from functools import partial

from rlci.evaluation.simulators.wrapper_chain import wrappers_borrowed

wrappers_restored = partial(wrappers_borrowed, user_code=None)


def state_restored(*_: object) -> nullcontext:
    """Nothing needs restoring."""
    return nullcontext()
