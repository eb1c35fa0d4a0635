"""Declaring what of an object is saved, and encoding it as JSON and plain arrays.

The `kind` and the saved field names of every `Stateful` class are part of the file format:
changing one needs a new format version and a migration (`rlci.compat.migrations`).
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn

import numpy as np

from rlci.core.notes import Note

#: An object's saved attributes, by name.
Fields = dict[str, Any]

#: The classes imported so far, by kind.
CLASSES: dict[str, type["Stateful"]] = {}


class Stateful:
    """An object that can be saved, declared as `class Name(Stateful, kind="name")`.

    `_saved` names the attributes that are written (by default a dataclass's fields). `_supplied`
    names those that hold users' code, which `load` takes again as keywords of the same name.
    `_after_load` rebuilds everything else.
    """

    _kind: ClassVar[str]
    _saved: ClassVar[tuple[str, ...]] = ()
    _supplied: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls._kind = kind
            CLASSES[kind] = cls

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


@dataclasses.dataclass(eq=False)
class SavedObject:
    """A `Stateful` object as a file holds it: plain data that needs no class.

    Attributes:
        kind: The name under which its class is registered.
        fields: Its saved attributes. The objects among them are `SavedObject`s too.
        not_saved: The names under which it held users' code, which a file leaves out.
    """

    kind: str
    fields: Fields
    not_saved: tuple[str, ...] = ()


def map_objects(value: Any, change: Callable[[SavedObject], Any]) -> Any:
    """A copy of the containers in `value`, with `change` applied to each `SavedObject`."""
    if isinstance(value, SavedObject):
        return change(value)
    if type(value) in (list, tuple):
        return type(value)(map_objects(item, change) for item in value)
    if type(value) is dict:
        return dict(map_objects(item, change) for item in value.items())
    if isinstance(value, np.ndarray) and value.dtype == object:
        items = (map_objects(item, change) for item in value.flat)
        return np.fromiter(items, dtype=object).reshape(value.shape)
    return value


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
    """Makes today's objects from `SavedObject`s, short of calling their `_after_load`.

    Args:
        supplied: Users' code, by the name under which objects take it.

    Attributes:
        finished: The objects made, parts before their owners.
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
        value = cls.__new__(cls)
        self._built[saved] = value
        fields = _defaults(cls) | saved.fields
        for name in saved_names(cls):
            object.__setattr__(value, name, self.build(fields[name]))
        for name in cls._supplied:
            self.supplied_names.add(name)
            missing = NotSaved(name) if name in saved.not_saved else None
            object.__setattr__(value, name, self._supplied.get(name, missing))
        self.finished.append(value)
        return value


def _defaults(cls: type[Stateful]) -> Fields:
    """The defaults of a dataclass, which stand for the fields that an older file lacks."""
    defaults: Fields = {}
    for field in dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ():
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults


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
