"""Declaring what one format version changed in the saved objects.

A migration works on plain data, and so is not affected when classes are renamed later. Declare it
in the module that is named after the old version, such as `version2.py`:

    TO_VERSION_3.rename("stop_rule", next_look="next_evaluation")
    TO_VERSION_3.add("tabular_q", next_action="current")

    @TO_VERSION_3.convert("model_evidence")
    def _model(old: Fields) -> Fields:
        return old | {"actions": old["counts"].fields["actions"]}

Two changes need no migration: a field that is no longer saved is ignored, and a new field of a
dataclass takes its default.

From version 3 on, a pickle's objects are migrated one by one, as each is filled. So a later
migration may change only an object's own fields, and neither its kind nor the fields of its parts.
"""

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from rlci.core.stateful import Fields, SavedObject, map_objects

Conversion = Callable[[Fields], Fields]


class Migration:
    """The changes that format `version` made to the version before it.

    Each change names its kind as the earlier version did. The changes to one kind apply in the
    order of their declaration, and an object's parts are migrated before the object is.
    """

    def __init__(self, version: int) -> None:
        self.version = version
        self._conversions: dict[str, list[Conversion]] = defaultdict(list)
        self._new_kinds: dict[str, str] = {}

    def convert(self, *kinds: str) -> Callable[[Conversion], Conversion]:
        """A decorator for a function from the old fields of these `kinds` to their new fields."""

        def register(conversion: Conversion) -> Conversion:
            for kind in kinds:
                self._conversions[kind].append(conversion)
            return conversion

        return register

    def rename(self, *kinds: str, **new_names: str) -> None:
        """Declare renamed fields, as `old_name="new_name"`."""
        self.convert(*kinds)(lambda old: {new_names.get(name, name): old[name] for name in old})

    def add(self, *kinds: str, **values: Any) -> None:
        """Declare new fields, with the values that objects of the earlier version take."""
        self.convert(*kinds)(lambda old: copy.deepcopy(values) | old)

    def rename_kind(self, old: str, new: str) -> None:
        """Declare that the kind `old` is now called `new`."""
        self._new_kinds[old] = new

    def apply(self, content: Any) -> None:
        """Migrate every `SavedObject` in `content`, in place."""
        seen: set[SavedObject] = set()

        def migrate(saved: SavedObject) -> SavedObject:
            if saved not in seen:
                seen.add(saved)
                map_objects(saved.fields, migrate)
                for conversion in self._conversions.get(saved.kind, ()):
                    saved.fields = conversion(saved.fields)
                saved.kind = self._new_kinds.get(saved.kind, saved.kind)
            return saved

        map_objects(content, migrate)
