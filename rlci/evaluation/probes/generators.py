"""Counting the numbers that a generator has given, to tell hidden draws from exact rollouts."""

import pickle
import random

import numpy as np

from rlci.evaluation.seeding import Generator, fingerprints, state_of

_TWISTER_WORDS = 624


def count_draws(generator: Generator, most: int, start: bytes | None = None) -> int:
    """The 64-bit draws since `generator` was made or had the fingerprint `start`, up to `most`.

    A Mersenne twister counts from its last seeding. Other kinds count as 1 once they move.
    """
    if fingerprints({"": generator})[""] == start:
        return 0
    state = state_of(generator)
    if isinstance(generator, random.Random):
        return min((state[1][-1] % _TWISTER_WORDS + 1) // 2, most)
    kind = state.get("bit_generator") if isinstance(state, dict) else None
    if kind == "MT19937":
        return min((state["state"]["pos"] % _TWISTER_WORDS + 1) // 2, most)
    if kind != "PCG64" or not isinstance(generator, np.random.Generator):
        return 1
    stream = np.random.PCG64(generator.bit_generator.seed_seq)  # type: ignore[arg-type]
    origins = [stream.state, *([pickle.loads(start)] if start else [])]
    stream.state = state
    upcoming = stream.random_raw()
    for origin in origins:
        stream.state = origin
        if len(found := np.flatnonzero(stream.random_raw(most) == upcoming)):
            return int(found[0])
    return most


def draws_between(start: bytes, generator: np.random.Generator, count: int) -> bool:
    """Whether exactly `count` 64-bit draws led from the fingerprint `start` to `generator`."""
    origin, stream = pickle.loads(start), np.random.PCG64(0)
    if origin["bit_generator"] != "PCG64":
        return False
    stream.state = origin
    return stream.advance(count).state == generator.bit_generator.state
