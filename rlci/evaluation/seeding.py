"""Random generators of every common kind: seeding them, and handing them back as they were."""

import hashlib
import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

#: A generator of NumPy (new or old), of `random` or of torch. They share no base class.
Generator: TypeAlias = Any
#: Generators under names that are the same in every copy of their owner.
Generators: TypeAlias = dict[str, Generator]
#: Names a stream of random numbers, as in `(seed, "start", 7)`. Equal keys give equal streams.
Key: TypeAlias = tuple[int | str, ...]


def is_random_generator(value: object) -> bool:
    """Whether `value` is a generator that can be seeded."""
    kinds = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
    torch = sys.modules.get("torch")
    is_known = issubclass(type(value), kinds) or bool(torch and type(value) is torch.Generator)
    return is_known and not issubclass(type(value), random.SystemRandom)


def global_generators() -> Generators:
    """Those behind `np.random`, `random` and, if it is in use, torch."""
    found = {"np.random": np.random.random.__self__, "random": random.random.__self__}  # type: ignore[attr-defined]
    if torch := sys.modules.get("torch"):
        found["torch"] = torch.default_generator
        for device in ("cuda", "xpu"):
            # A forked process inherits its parent's generators, but any use of them raises there.
            # torch reports the device as not initialized in such a process, so they are skipped.
            if (backend := getattr(torch, device, None)) and backend.is_initialized():
                generators = enumerate(backend.default_generators)
                found |= {f"{device} {n}": each for n, each in generators}
        if torch.backends.mps.is_available():  # It offers functions in place of a generator.
            found["mps"] = SimpleNamespace(
                get_state=torch.mps.get_rng_state,
                set_state=torch.mps.set_rng_state,
                manual_seed=torch.mps.manual_seed,
            )
    return found


def seed_of(key: Key) -> int:
    """A seed that any environment takes."""
    return _entropy(key) % 2**31


def reseed(generators: Generators, key: Key) -> None:
    """Start a new stream in each generator. It is done in place, so every reference follows."""
    for name, generator in generators.items():
        _reseed(generator, _entropy((*key, name)))


def pickled_states(generators: Generators) -> dict[str, bytes]:
    """Each generator's state as bytes, which change whenever it is drawn from."""
    states = {name: state_of(generator) for name, generator in generators.items()}
    return {
        name: pickle.dumps(state.numpy() if hasattr(state, "numpy") else state)
        for name, state in states.items()
    }


@contextmanager
def preserved(generators: Generators) -> Iterator[None]:
    """Leave `generators` as they were found."""
    states = [(generator, state_of(generator)) for generator in generators.values()]
    try:
        yield
    finally:
        for generator, state in states:
            _set_state(generator, state)


def _entropy(key: Key) -> int:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=32).digest(), "little")


def _reseed(generator: Generator, entropy: int) -> None:
    generator = getattr(generator, "bit_generator", generator)
    if type(generator) is np.random.PCG64:  # much quicker than making another to copy from
        state: Any = {"state": entropy >> 128, "inc": entropy % 2**128 | 1}
        generator.state = {"bit_generator": "PCG64", "state": state, "has_uint32": 0, "uinteger": 0}
    elif isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(entropy).state
    elif isinstance(generator, np.random.RandomState):
        if type(bits := generator._bit_generator) is np.random.MT19937:
            generator.seed(entropy % 2**32)
        else:
            generator.set_state(np.random.RandomState(type(bits)(entropy)).get_state(legacy=False))
    elif isinstance(generator, random.Random):
        generator.seed(entropy)
    else:
        generator.manual_seed(entropy % 2**63)


def state_of(generator: Generator) -> Any:
    """The state of `generator`, in the form of its own library."""
    generator = getattr(generator, "bit_generator", generator)
    if isinstance(generator, np.random.BitGenerator):
        return generator.state
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.getstate() if isinstance(generator, random.Random) else generator.get_state()


def _set_state(generator: Generator, state: Any) -> None:
    generator = getattr(generator, "bit_generator", generator)
    if isinstance(generator, np.random.BitGenerator):
        generator.state = state
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    else:
        generator.set_state(state)
