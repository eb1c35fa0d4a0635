"""Declaring what of an object is saved, and encoding it as JSON and plain arrays.

The `kind` and the saved field names of every `Stateful` class are part of the file format:
changing one needs a new format version and a migration.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn

import numpy as np

#: An object's saved attributes, by name.
Fields = dict[str, Any]

#: The classes imported so far, by kind.
CLASSES: dict[str, type["Stateful"]] = {}


class Stateful:
    """An object that can stand in an archive, declared as `class Name(Stateful, kind="name")`.

    `_saved` names the attributes that are written (by default a dataclass's fields). `_supplied`
    names those that hold users' code, which `load` takes again as keywords of the same name.
    `_after_load` rebuilds everything else. `_upgrade` turns the fields of format version 1 into
    today's; a dataclass's added fields take their defaults by themselves.
    """

    _kind: ClassVar[str]
    _saved: ClassVar[tuple[str, ...]] = ()
    _supplied: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls._kind = kind
            CLASSES[kind] = cls

    @classmethod
    def _upgrade(cls, fields: Fields) -> Fields:
        return fields

    def _after_load(self) -> None:
        pass


class NotSaved:
    """Stands in for a user's function or environment until it is passed to `load`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *_: Any) -> NoReturn:
        """Raise the error that says how to supply the missing object."""
        raise ValueError(
            f"a saved file holds no code, so {self.name} is missing; "
            f"pass it again with rlci.load(path, {self.name}=...)"
        )


def saved_names(cls: type[Stateful]) -> tuple[str, ...]:
    """The attributes of `cls` that are written."""
    if dataclasses.is_dataclass(cls) and not cls._saved:
        return tuple(f.name for f in dataclasses.fields(cls) if f.name not in cls._supplied)
    return cls._saved


def upgraded(cls: type[Stateful], old: Fields) -> Fields:
    """Today's fields of `cls`, from those of format version 1."""
    defaults: Fields = {}
    if not dataclasses.is_dataclass(cls):
        return cls._upgrade(old)
    for field in dataclasses.fields(cls):
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults | cls._upgrade(old)


#: Far deeper than rlci's own objects nest, and far short of Python's recursion limit.
MAX_DEPTH = 64
#: NumPy reads no `.npy` header above 10,000 bytes, and the rest of one takes under 1,000.
MAX_DTYPE_TEXT = 9_000

_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


class Encoder:
    """Gathers the `arrays` of what it encodes."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        # Holding each object keeps its id from being reused while we write.
        self._seen: dict[int, tuple[int, Stateful]] = {}

    def encode(self, value: Any, depth: int = 0) -> Any:
        """The tree for `value`, which lies inside `depth` other values."""
        if depth > MAX_DEPTH:
            raise ValueError(
                f"cannot save a value that holds itself or nests over {MAX_DEPTH} deep; flatten it"
            )
        depth += 1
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
        if isinstance(value, Stateful) and hasattr(value, "_kind"):
            return self._encode_object(value, depth)
        raise TypeError(
            f"cannot save a {type(value).__name__}: a file holds rlci objects, arrays, numbers, "
            "text, and lists and dicts of them"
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
    """Rebuilds values, short of calling their `_after_load`.

    Attributes:
        finished: The objects made, parts before their owners.
        supplied_names: The names under which they take users' code.
    """

    def __init__(
        self, read_array: Callable[[int], np.ndarray], supplied: Mapping[str, Any], is_old: bool
    ) -> None:
        self._read_array, self._supplied, self._is_old = read_array, supplied, is_old
        self._objects: list[Stateful] = []
        self.finished: list[Stateful] = []
        self.supplied_names: set[str] = set()

    def decode(self, node: Any) -> Any:
        """The value that `node` stands for."""
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"float": text}:
                return float(text)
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

    def _decode_object(self, node: dict[str, Any]) -> Stateful:
        cls = CLASSES[node["kind"]]
        value = cls.__new__(cls)
        self._objects.append(value)
        fields = {name: self.decode(field) for name, field in node["fields"].items()}
        if self._is_old:
            fields = upgraded(cls, fields)
        for name in saved_names(cls):
            object.__setattr__(value, name, fields[name])
        for name in cls._supplied:
            self.supplied_names.add(name)
            missing = NotSaved(name) if name in node["not_saved"] else None
            object.__setattr__(value, name, self._supplied.get(name, missing))
        self.finished.append(value)
        return value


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
