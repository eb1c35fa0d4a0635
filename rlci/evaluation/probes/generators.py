"""Telling hidden draws from exact rollouts: where generators may hide, and what one has given."""

import pickle
import random
import sys
from importlib.machinery import EXTENSION_SUFFIXES

import numpy as np

from rlci.evaluation.generator_search import KNOWN_PACKAGES, SearchResult, package_of
from rlci.evaluation.seeding import Generator, fingerprints, state_of

_TWISTER_WORDS = 624
#: An object of these packages stands for compiled code or a process, which cannot be searched.
_FOREIGN_CODE_PACKAGES = {"_ctypes", "_socket", "multiprocessing", "numba", "subprocess"}


def unsearchable_parts(found: SearchResult) -> set[str]:
    """The names of what may draw from a generator that the search could not find."""
    kinds = {type(value) for value, _ in found.searched if not issubclass(type(value), type)}
    return found.unseedable_sources | {kind.__name__ for kind in kinds if _is_opaque(kind)}


def _is_opaque(kind: type) -> bool:
    def is_compiled(base: type) -> bool:
        module = getattr(base, "__module__", "builtins")
        file = getattr(sys.modules.get(module), "__file__", None) or ""
        return file.endswith(tuple(EXTENSION_SUFFIXES)) or module == "pybind11_builtins"

    if any(package_of(base) in _FOREIGN_CODE_PACKAGES for base in kind.__mro__):
        return True
    return package_of(kind) not in KNOWN_PACKAGES and any(
        is_compiled(base) and package_of(base) not in KNOWN_PACKAGES for base in kind.__mro__
    )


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
