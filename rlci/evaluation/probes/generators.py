"""Finding out whether a rollout used random numbers, since one that did not is exact.

This counts the draws from a known random generator, and names the compiled objects that may hold
an unknown one.
"""

import pickle
import random
import sys
from importlib.machinery import EXTENSION_SUFFIXES

import numpy as np

from rlci.evaluation.generator_search import KNOWN_PACKAGES, SearchResult, package_of
from rlci.evaluation.seeding import Generator, pickled_states, state_of

_MT19937_STATE_WORDS = 624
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


def count_draws(generator: Generator, limit: int, start: bytes | None = None) -> int:
    """The 64-bit draws since `generator` was made or had the pickled state `start`, up to `limit`.

    A Mersenne twister shows only its position in a block of 312 draws, so the count starts again
    there. Other kinds than it and PCG64 count as 1 once their state has changed.
    """
    if pickled_states({"": generator})[""] == start:
        return 0
    state = state_of(generator)
    if isinstance(generator, random.Random):
        return min((state[1][-1] % _MT19937_STATE_WORDS + 1) // 2, limit)
    kind = state.get("bit_generator") if isinstance(state, dict) else None
    if kind == "MT19937":
        return min((state["state"]["pos"] % _MT19937_STATE_WORDS + 1) // 2, limit)
    if kind != "PCG64" or not isinstance(generator, np.random.Generator):
        return 1
    stream = np.random.PCG64(generator.bit_generator.seed_seq)  # type: ignore[arg-type]
    origins = [stream.state, *([pickle.loads(start)] if start else [])]
    stream.state = state
    upcoming = stream.random_raw()
    for origin in origins:
        stream.state = origin
        if len(found := np.flatnonzero(stream.random_raw(limit) == upcoming)):
            return int(found[0])
    return limit


def has_advanced_by(start: bytes, generator: np.random.Generator, count: int) -> bool:
    """Whether exactly `count` 64-bit draws led from the pickled state `start` to `generator`."""
    origin, stream = pickle.loads(start), np.random.PCG64(0)
    if origin["bit_generator"] != "PCG64":
        return False
    stream.state = origin
    return stream.advance(count).state == generator.bit_generator.state
