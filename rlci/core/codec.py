"""Encoding values as JSON and plain arrays, and rebuilding objects from them."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rlci.core.notes import Note
from rlci.core.stateful import (
    CLASSES,
    NotSaved,
    SavedObject,
    Stateful,
    field_defaults,
    map_objects,
    saved_names,
)

#: Far deeper than rlci's own objects nest, and far short of Python's recursion limit.
MAX_DEPTH = 64
#: NumPy reads no `.npy` header above 10,000 bytes, and the rest of one takes under 1,000.
MAX_DTYPE_TEXT = 9_000

_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


class Encoder:
    """Turns values into trees of JSON values, and collects their `arrays` separately."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        # Holding each object keeps its id from being reused while we write.
        self._seen: dict[int, tuple[int, Stateful]] = {}

    def encode(self, value: Any, depth: int = 0) -> Any:
        """The JSON tree for `value`, which is nested inside `depth` other values."""
        if depth > MAX_DEPTH:
            raise ValueError(
                f"cannot save a value that holds itself or nests over {MAX_DEPTH} deep; flatten it"
            )
        depth += 1
        if isinstance(value, Stateful) and hasattr(value, "_kind"):
            return self._encode_object(value, depth)
        if isinstance(value, Note):
            return {"note": [value.finding, value.kind, value.remedy]}
        if hasattr(value, "to_numpy"):
            value = value.to_numpy()
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | tuple):
            items = [self.encode(item, depth) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict):
            return {"dict": [[self.encode(each, depth) for each in item] for item in value.items()]}
        if isinstance(value, np.ndarray) and not np.ma.is_masked(value):
            return self._encode_array(value, depth)
        if isinstance(value, np.random.Generator):
            return self._encode_generator(value.bit_generator)
        raise TypeError(
            f"cannot save a {type(value).__name__}: a file holds rlci objects, arrays, numbers, "
            "text, and lists and dicts of them; pickle can keep other objects"
        )

    def _encode_array(self, array: np.ndarray, depth: int) -> dict[str, Any]:
        dtype = array.dtype
        if dtype.kind in "OT":
            return {"items": self.encode(list(array.flat), depth), "shape": array.shape}
        if dtype.hasobject or (dtype.names and len(repr(dtype.descr).encode()) > MAX_DTYPE_TEXT):
            raise TypeError(
                "cannot save a structured array with objects or with hundreds of fields; "
                "save a dict of its columns"
            )
        self.arrays.append(np.asarray(array))
        return {"array": len(self.arrays) - 1}

    def _encode_generator(self, bits: np.random.BitGenerator) -> dict[str, Any]:
        if bits.state["bit_generator"] not in _BIT_GENERATORS:
            raise TypeError(
                f"cannot save a {type(bits).__name__} generator; use one of NumPy's: "
                + ", ".join(_BIT_GENERATORS)
            )
        node, seeds = {"generator": self.encode(dict(bits.state))}, bits.seed_seq
        if isinstance(seeds, np.random.SeedSequence):  # what `spawn` goes on from
            node["seeds"] = self.encode([seeds.entropy, seeds.spawn_key, seeds.n_children_spawned])
        return node

    def _encode_object(self, value: Stateful, depth: int) -> dict[str, Any]:
        if id(value) in self._seen:
            return {"same_as": self._seen[id(value)][0]}
        self._seen[id(value)] = (len(self._seen), value)
        names = saved_names(type(value))
        fields = {name: self.encode(getattr(value, name), depth) for name in names}
        code = [name for name in value._supplied if getattr(value, name) is not None]
        return {"kind": value._kind, "fields": fields, "not_saved": code}


class Decoder:
    """Turns what an `Encoder` made back into values, with a `SavedObject` for each object."""

    def __init__(self, read_array: Callable[[int], np.ndarray]) -> None:
        self._read_array = read_array
        self._objects: list[SavedObject] = []

    def decode(self, node: Any) -> Any:
        """The value that `node` stands for."""
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"float": text}:
                return float(text)
            case {"note": [str(finding), str(kind), str(remedy)]}:
                return Note(finding, kind, remedy)
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": items}:
                return dict(self.decode(items))
            case {"items": items, "shape": shape}:
                return np.fromiter(self.decode(items), dtype=object).reshape(shape)
            case {"array": int(number)}:
                return self._read_array(number)
            case {"generator": state}:
                return _generator(self.decode(state), *self.decode(node.get("seeds", [0, (), 0])))
            case {"same_as": number}:
                return self._objects[number]
            case dict():
                return self._decode_object(node)
        return node

    def _decode_object(self, node: dict[str, Any]) -> SavedObject:
        saved = SavedObject(node["kind"], {}, tuple(node["not_saved"]))
        self._objects.append(saved)
        saved.fields = {name: self.decode(field) for name, field in node["fields"].items()}
        return saved


class Builder:
    """Makes today's objects from `SavedObject`s. The caller then calls their `_after_load`.

    Args:
        supplied: Users' code, by the name under which objects take it.

    Attributes:
        finished: The objects made, each after its parts.
        supplied_names: The names under which they take users' code.
    """

    def __init__(self, supplied: Mapping[str, Any]) -> None:
        self._supplied = supplied
        self._built: dict[SavedObject, Stateful] = {}
        self.finished: list[Stateful] = []
        self.supplied_names: set[str] = set()

    def build(self, value: Any) -> Any:
        """`value`, with an object in place of each `SavedObject`."""
        return map_objects(value, self._build_object)

    def _build_object(self, saved: SavedObject) -> Stateful:
        if saved in self._built:
            return self._built[saved]
        cls = CLASSES[saved.kind]
        self._built[saved] = value = self._blank(saved, cls)
        fields = field_defaults(cls) | saved.fields
        for name in saved_names(cls):
            object.__setattr__(value, name, self.build(fields[name]))
        for name in cls._supplied:
            self.supplied_names.add(name)
            object.__setattr__(value, name, self._users_code(saved, name))
        self.finished.append(value)
        return value

    def _blank(self, saved: SavedObject, cls: type[Stateful]) -> Stateful:
        """An object without attributes, to be filled from `saved`."""
        return cls.__new__(cls)

    def _users_code(self, saved: SavedObject, name: str) -> Any:
        return self._supplied.get(name, NotSaved(name) if name in saved.not_saved else None)


def _generator(
    state: dict[str, Any], entropy: int, spawn_key: tuple[int, ...], children: int
) -> np.random.Generator:
    name = state["bit_generator"]
    # NumPy indexes its buffers by these positions without checking them.
    is_inside = 0 <= state["state"].get("pos", 0) <= 624 and 0 <= state.get("buffer_pos", 0) <= 4
    if name not in _BIT_GENERATORS or not is_inside:
        raise ValueError("no generator has this state")
    seeds = np.random.SeedSequence(entropy, spawn_key=spawn_key, n_children_spawned=children)
    bits = getattr(np.random, name)(seeds)
    bits.state = state
    return np.random.Generator(bits)
