"""Reading the pickles of the first two releases.

Releases 460c166 and d96b863 pickled each object's attributes as they were. Those include the fields
that a file of the same release held, so a pickle is turned into `SavedObject`s and takes the same
migrations as a file. Unpickling fills objects from the inside out, and never says which one is the
outermost. Each object therefore keeps its old fields in `_OLD_STATES`, and every object that a user
may hold is rebuilt in place, with all its parts, as soon as it has been filled.
"""

import sys
import weakref
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from rlci.compat.migrations import upgrade
from rlci.compat.modules import RELEASED_KINDS, RELEASED_NAMES, Placeholder
from rlci.core.codec import Builder
from rlci.core.stateful import (
    VERSION,
    Fields,
    SavedObject,
    Stateful,
    added_attributes,
    rlci_class,
)
from rlci.loading import import_kinds

#: The kinds that a user can hold: those listed, and those of the released public classes. All
#: others are only ever parts of these.
_HELD_BY_USERS = {
    "explorer",
    "finite_space",
    "history",
    "layout",
    "series_log",
    "targets",
} | {
    entry["kind"]
    for names in RELEASED_NAMES.values()
    for entry in names.values()
    if "public" in entry and "kind" in entry
}
_POSITION_IN_EPISODE = ("_observation", "_elapsed", "_is_seeded", "_left_as")
#: What the pickles of the first two releases held, and their files did not.
_ONLY_IN_PICKLES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("tabular_q", "soft_q", "linear_q"), _POSITION_IN_EPISODE),
    **dict.fromkeys(("glm", "lora", "recursion"), ("targets",)),
}


@dataclass
class _OldState:
    """One object's part of an old pickle. The objects among its fields have their own."""

    version: int
    kind: str
    fields: Fields
    added: Fields


#: By the id of each unpickled object, for as long as it lives. None once it has moved on.
_OLD_STATES: dict[int, _OldState | None] = {}


def set_attributes(value: object, attributes: Fields) -> None:
    """Give `value` its `attributes` from an old pickle, and rebuild it if a user may hold it."""
    vars(value).update(attributes)
    old = _old_state(value)
    if old is not None and old.kind in _HELD_BY_USERS:
        rebuilt(value)


def rebuilt(value: Any) -> Any:
    """`value`, once every old object in it has become one of today's, in place."""
    tree = _SavedTree()
    return tree.rebuild(tree.convert(value))


def old_fields(value: object) -> Fields:
    """The saved fields of `value` as its release named them, even if it has since been rebuilt."""
    old = _old_state(value)
    assert old is not None
    return old.fields


def keep_as_it_is(value: object) -> None:
    """Never rebuild `value` again, not even as a part of another object: it has taken new data."""
    if id(value) in _OLD_STATES:
        _OLD_STATES[id(value)] = None


def _remember(value: object, old: _OldState) -> _OldState:
    _OLD_STATES[id(value)] = old
    weakref.finalize(value, _OLD_STATES.pop, id(value), None)
    return old


def _old_state(value: object) -> _OldState | None:
    """The old state of `value`, or None if it is of no released kind."""
    if id(value) in _OLD_STATES:
        return _OLD_STATES[id(value)]
    kind = _released_kind(value)
    if kind is None:
        return None
    attributes, released = _attributes(value, kind), RELEASED_KINDS[kind]
    version, saved = 2, released["saved"]
    if not attributes.keys() >= set(saved):
        version, saved = 1, released.get("saved_in_version_1", saved)
    names = (*saved, *released.get("supplied", ()), *_ONLY_IN_PICKLES.get(kind, ()))
    fields = {name: attributes[name] for name in names if name in attributes}
    others = {name: attributes[name] for name in attributes if name not in names}
    added = users_part(value, others) if kind in _HELD_BY_USERS else {}
    return _remember(value, _OldState(version, kind, fields, added))


def _attributes(value: object, kind: str) -> Fields:
    """The pickled attributes, with the saved fields that the released class computed on demand."""
    attributes = dict(vars(value))
    if kind == "model_evidence":
        attributes |= {name: attributes[f"_{name}"]._parts[0] for name in ("starts", "masks")}
    elif kind in ("glm", "lora", "recursion"):
        # `targets` is restored as it was, functions included, so a file's copy can be empty.
        attributes = {"_scaling": None, "_excitation": None, "_plain_targets": None} | attributes
    elif kind == "monitor" and "evidence" in attributes:
        _read_postponed_snapshots(attributes)
    return attributes


def users_part(value: object, attributes: Fields) -> Fields:
    """Those old `attributes` of `value` that a user may have added, and rlci does not set."""
    cls = rlci_class(value)
    is_subclass = type(value) is not cls
    return {
        name: item
        for name, item in added_attributes(attributes, cls).items()
        if (is_subclass or not name.startswith("_")) and not _is_internal(item)
    }


def _is_internal(value: object) -> bool:
    """Whether `value` is, or is a method of, a private object of the earlier release."""
    value = getattr(value, "__self__", value)
    kind = _released_kind(value)
    return kind not in _HELD_BY_USERS and (kind is not None or isinstance(value, Placeholder))


def _released_kind(value: object) -> str | None:
    """The kind that an old pickle meant, where it led to the class of `value` or a base."""
    cls: type = type(value)
    return _released_kind_of_class(cls)


@cache
def _released_kind_of_class(cls: type) -> str | None:
    for base in (each for each in cls.__mro__ if each.__module__.startswith("rlci.")):
        for module, names in RELEASED_NAMES.items():
            for name, entry in names.items():
                if "kind" in entry and _is_released_as(base, module, name):
                    return entry["kind"]
    return None


def _is_released_as(cls: type, module: str, name: str) -> bool:
    """Whether the released name leads to `cls`."""
    if issubclass(cls, Placeholder):
        return cls.released_as == (module, name)
    if (package := RELEASED_NAMES[module][name].get("public")) and cls.__name__ == name:
        return getattr(import_module(package), name) is cls
    return vars(sys.modules.get(f"rlci.{module}", object)).get(name) is cls


def _read_postponed_snapshots(monitor: Fields) -> None:
    """Version 2 put off reading a path's snapshots, and kept a copy of the tracker's sums instead.

    Each such copy is put in a tracker of its own, of which today's code takes the snapshot.
    """
    paths = [each for each in monitor["evidence"] if _released_kind(each) == "path_evidence"]
    for snapshot in vars(monitor["snapshots"])["kept"] if paths else ():
        views = vars(snapshot)["views"]
        for number, view in enumerate(views):
            if "_later" not in vars(view):
                continue
            tree = _SavedTree()
            evidence, (windows, waiting) = tree.convert([paths[0], vars(view)["_later"]])
            tracker = evidence.fields["tracker"]
            buffer = tracker.fields["_buffer"].fields | {
                "parts": waiting,
                "steps": sum(part.fields["length"] for part in waiting),
            }
            parts = {"_windows": windows, "_buffer": SavedObject("change_buffer", buffer)}
            fields = evidence.fields | {
                "tracker": SavedObject(tracker.kind, tracker.fields | parts | {"_scalars": []}),
                "caveat": tree.convert(vars(view)["_caveat"]),
                "visited": None,
            }
            views[number] = tree.rebuild(SavedObject("path_evidence", fields)).snapshot()


class _SavedTree(Builder):
    """Turns unpickled objects into `SavedObject`s, and builds today's objects in their place."""

    def __init__(self) -> None:
        super().__init__({})
        self._versions: set[int] = set()
        self._converted: dict[int, SavedObject] = {}
        self._originals: dict[SavedObject, object] = {}

    def convert(self, value: Any) -> Any:
        """`value` as a file of its release would hold it, but with the user's code."""
        if isinstance(value, Placeholder) and value.tuple_items:
            value = value.tuple_items
        if isinstance(value, tuple) and type(value).__module__.startswith("rlci."):
            value = tuple(value)
        if type(value) in (list, tuple):
            return type(value)(map(self.convert, value))
        if type(value) is dict:
            return {key: self.convert(item) for key, item in value.items()}
        if id(value) in self._converted:
            return self._converted[id(value)]
        if isinstance(value, np.ndarray) or (old := _old_state(value)) is None:
            return value
        saved = self._converted[id(value)] = SavedObject(old.kind, {})
        self._originals[saved] = value
        self._versions.add(old.version)
        saved.fields = {name: self.convert(item) for name, item in old.fields.items()}
        return saved

    def rebuild(self, content: Any) -> Any:
        """Migrate the `content` that `convert` gave, and build today's objects from it.

        An object that no migration touched looks the same in several versions, so the oldest
        version among the parts is that of the whole.
        """
        import_kinds()
        result = self.build(upgrade(content, min(self._versions, default=VERSION)))
        saved_as = {id(value): saved for saved, value in self._built.items()}
        for value in self.finished:
            value._after_load()
            fields = saved_as[id(value)].fields
            vars(value).update({name: fields[name] for name in value._pickled if name in fields})
            if old := _OLD_STATES.get(id(value)):
                vars(value).update(old.added)
        return result

    def _blank(self, saved: SavedObject, cls: type[Stateful]) -> Stateful:
        original: Any = self._originals.get(saved)
        if original is None:
            return super()._blank(saved, cls)
        vars(original).clear()
        if type(original).__module__.startswith("rlci."):  # A user's subclass stays what it is.
            object.__setattr__(original, "__class__", cls)
        return original

    def _users_code(self, saved: SavedObject, name: str) -> Any:
        return self.build(saved.fields.get(name))
