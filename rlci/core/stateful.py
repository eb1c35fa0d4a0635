"""Declaring which attributes of an object are saved, in files and in pickles alike.

The `kind` and the saved field names of every `Stateful` class are part of the format. Changing one
needs a new format version and a migration (`rlci.compat.migrations`); the names of classes and
modules are free to change.
"""

import dataclasses
import pickle
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np

#: The version of the format that this release writes.
VERSION = 4

#: An object's saved attributes, by name.
Fields = dict[str, Any]

#: The classes imported so far, by kind.
CLASSES: dict[str, type["Stateful"]] = {}


class UnpicklingHooks:
    """What unpickling needs from the packages above this one. Importing `rlci` registers them.

    Attributes:
        import_kinds: Imports the modules that define saved classes, until the given kind is known.
        upgrade: Migrates a `SavedObject` from the given format version to the present one.
        set_attributes: Fills an object from the attributes that the first two releases pickled.
        wrapper_state: Converts such attributes of a wrapper or a callback to today's state.
    """

    import_kinds: ClassVar[Callable[[str], None]]
    upgrade: ClassVar[Callable[["SavedObject", int], "SavedObject"]]
    set_attributes: ClassVar[Callable[[object, Fields], None]]
    wrapper_state: ClassVar[Callable[[object, Fields], tuple]]


class Stateful:
    """An object that can be saved and pickled, declared as `class Name(Stateful, kind="name")`.

    Attributes:
        _saved: The attributes that files and pickles hold. By default, a dataclass's fields.
        _supplied: The attributes that hold users' code. A pickle holds them, but a file does not,
            so `load` takes them again as keywords of the same name.
        _pickled: Attributes that make sense only beside the user's code, such as the position in a
            live environment's episode. A pickle holds them, and sets them after `_after_load`.
        _derived: The other attributes that this class sets, such as caches, beyond those of its
            bases. Any attribute that is not declared is the user's, and a pickle keeps it.
    """

    _kind: ClassVar[str]
    _saved: ClassVar[tuple[str, ...]] = ()
    _supplied: ClassVar[tuple[str, ...]] = ()
    _pickled: ClassVar[tuple[str, ...]] = ()
    _derived: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, kind: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if kind is not None:
            cls._kind = kind
            CLASSES[kind] = cls

    def _after_load(self) -> None:
        """Rebuild every attribute that is not saved."""

    def __copy__(self) -> Any:
        """A shallow copy shares the attributes as they are, so nothing needs rebuilding."""
        duplicate = object.__new__(type(self))
        vars(duplicate).update(default_reduction(self)[2] or {})
        return duplicate

    def __reduce_ex__(self, protocol: Any) -> Any:
        cls, default = type(self), default_reduction(self)
        if not hasattr(cls, "_kind") or cls.__setstate__ is not Stateful.__setstate__:
            return default  # A user's subclass may do its own pickling.
        names = (*saved_names(cls), *cls._supplied, *cls._pickled)
        fields = {name: _without_named_tuples(getattr(self, name)) for name in names}
        state = (VERSION, cls._kind, fields, added_attributes(default[2] or {}, rlci_class(self)))
        if cls is rlci_class(self):
            return blank, (VERSION, cls._kind), state
        return *default[:2], state

    def __setstate__(self, state: tuple | Fields) -> None:
        if isinstance(state, dict):
            return UnpicklingHooks.set_attributes(self, state)
        cls, (version, kind, fields, added) = type(self), state
        if check_pickle_version(version) < VERSION:
            fields = UnpicklingHooks.upgrade(SavedObject(kind, fields), version).fields
        fields = field_defaults(cls) | fields
        for name in (*saved_names(cls), *cls._supplied):
            object.__setattr__(self, name, fields[name])
        self._after_load()
        vars(self).update({name: fields[name] for name in cls._pickled if name in fields} | added)


def blank(version: int, kind: str) -> object:
    """An object of `kind` without attributes. Pickles call this function, so its name must stay."""
    check_pickle_version(version)
    if kind not in CLASSES:
        UnpicklingHooks.import_kinds(kind)
    return object.__new__(CLASSES[kind])


def default_reduction(value: object) -> Any:
    """How Python would pickle `value`: a constructor, its arguments, and the attributes."""
    return object.__reduce_ex__(value, 2)


def check_pickle_version(version: int) -> int:
    """`version`, unless it is that of a later release."""
    if version > VERSION:
        raise pickle.UnpicklingError(
            f"this pickle has rlci's format version {version}, newer than the version {VERSION} "
            "that this release reads; upgrade rlci"
        )
    return version


def rlci_class(value: object) -> type:
    """The class of `value`, or the nearest of rlci's classes if it is a user's subclass."""
    return next(cls for cls in type(value).__mro__ if cls.__module__.startswith("rlci."))


def added_attributes(attributes: Fields, cls: type) -> Fields:
    """Those of an object's `attributes` that a user added: `cls` and its bases declare none."""
    own = {name for base in cls.__mro__ for name in vars(base).get("_derived", ())}
    if issubclass(cls, Stateful):
        own.update(saved_names(cls), cls._supplied, cls._pickled)
    others = (name for name in attributes if name not in own and not hasattr(cls, name))
    return {name: attributes[name] for name in others}


def _without_named_tuples(value: Any) -> Any:
    """`value` with plain tuples in place of rlci's named ones, as a file would give it back."""
    if isinstance(value, tuple) and type(value).__module__.startswith("rlci."):
        value = tuple(value)
    if type(value) not in (list, tuple) or not any(isinstance(x, list | tuple) for x in value):
        return value
    items = [_without_named_tuples(item) for item in value]
    is_same = all(new is old for new, old in zip(items, value, strict=True))
    return value if is_same else type(value)(items)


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


def field_defaults(cls: type[Stateful]) -> Fields:
    """The defaults of a dataclass, which stand for the fields that an older file lacks."""
    defaults: Fields = {}
    if not dataclasses.is_dataclass(cls):
        return defaults
    for field in dataclasses.fields(cls):
        if field.default is not dataclasses.MISSING:
            defaults[field.name] = field.default
        elif field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return defaults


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
