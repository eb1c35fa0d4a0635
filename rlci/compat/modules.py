"""Modules and classes still import, and so unpickle, under the names that they were released with.

`released.json` lists, module by module, the classes and public functions of 460c166 and d96b863. It
never changes. Where one of those names no longer exists, a public one leads to today's object, and
a private one to a `Placeholder` that only takes an old pickle's data.
"""

import json
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar, NoReturn

from rlci.core.stateful import UnpicklingHooks

#: Released modules that programs may import, and the modules that now hold their contents.
MOVED = {
    "archive": "core.archive",
    "atomic": "core.atomic",
    "callback": "agents.callback",
    "checks": "core.arguments",
    "compiled": "core.compiled",
    "display": "core.display",
    "exploration": "methods.tabular.exploration",
    "interrupts": "core.interrupts",
    "learner": "agents.learner",
    "monitor.layout": "core.layout",
    "monitor.targets": "core.targets",
    "plugin.problem": "core.options",
    "results": "core.results",
    "spaces": "core.spaces",
    "step_size": "core.step_size",
    "wrappers.monte_carlo": "wrappers.sb3.overestimate",
    "wrappers.sb3_callback": "wrappers.sb3.callback",
}

_RELEASED = json.loads(Path(__file__).with_name("released.json").read_text(encoding="utf-8"))
#: By module and name: the package that exports it if it is "public", and its "kind" if any.
RELEASED_NAMES: dict[str, dict[str, dict[str, str]]] = _RELEASED["modules"]
#: By kind: the fields that were "saved" (or "saved_in_version_1"), and those that users "supplied".
RELEASED_KINDS: dict[str, dict[str, list[str]]] = _RELEASED["kinds"]
_PACKAGES = {module.rpartition(".")[0] for module in RELEASED_NAMES}


class Placeholder:
    """Takes the place of a private class of an earlier release while its pickle is read.

    Attributes:
        released_as: The module and name of that class.
        tuple_items: The items, if it was a named tuple.
    """

    released_as: ClassVar[tuple[str, str] | None] = None
    tuple_items: tuple = ()

    def __new__(cls, *items: object) -> "Placeholder":
        """Unpickling passes a named tuple's items here, and never calls `__init__`."""
        placeholder = super().__new__(cls)
        if items:
            placeholder.tuple_items = items
        return placeholder

    def __init__(self, *_: object, **__: object) -> None:
        self._refuse()

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(
            f"{type(self).__module__}.{type(self).__name__} was private to an earlier release of "
            "rlci and no longer exists; use the names that rlci's packages export"
        )

    # Wrappers and callbacks kept these as bound methods, which unpickling looks up by name.
    all = _observe = read = _refuse

    def __setstate__(self, state: Any) -> None:
        UnpicklingHooks.set_attributes(self, state)


@cache
def _placeholder(module: str, name: str) -> type[Placeholder]:
    members = {"__module__": f"rlci.{module}", "released_as": (module, name)}
    return type(name, (Placeholder,), members)


def _released_attribute(module: str, name: str) -> Any:
    """What `rlci.<module>.<name>` stands for, given that today's code does not define it."""
    entry = RELEASED_NAMES.get(module, {}).get(name)
    if entry is not None and "public" in entry:
        # A package that is still importing this module must see the ordinary error.
        package = import_module(entry["public"])
        if name in getattr(package, "__all__", ()):
            return getattr(package, name)
    elif entry is not None:
        return _placeholder(module, name)
    elif module in MOVED and module in _PACKAGES and not name.startswith("__"):
        return getattr(import_module(f"rlci.{MOVED[module]}"), name)
    raise AttributeError(f"module 'rlci.{module}' has no attribute {name!r}")


def _add_released_names(target: ModuleType, module: str) -> None:
    """Make `target` answer to the released names of `module`, where it lacks them."""
    own = vars(target).get("__getattr__")

    def look_up(name: str) -> Any:
        if own is not None and name not in RELEASED_NAMES.get(module, ()):
            return own(name)
        return _released_attribute(module, name)

    vars(target)["__getattr__"] = look_up


class _ReleasedLoader(Loader):
    """Loads a released module, whether it still exists (`present`), has moved or is gone."""

    def __init__(self, module: str, present: ModuleSpec | None) -> None:
        self._module, self._present = module, present

    def exec_module(self, target: ModuleType) -> None:
        if self._present is not None and self._present.loader is not None:
            target.__spec__, target.__loader__ = self._present, self._present.loader
            self._present.loader.exec_module(target)
        elif self._module in MOVED and self._module not in _PACKAGES:
            name = target.__name__
            target = sys.modules[name] = import_module(f"rlci.{MOVED[self._module]}")
        _add_released_names(target, self._module)


class _ReleasedFinder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "rlci" or not (
            module in RELEASED_NAMES or module in MOVED or module in _PACKAGES
        ):
            return None
        others = (each for each in sys.meta_path if not isinstance(each, _ReleasedFinder))
        found = (
            each.find_spec(name, path, target) for each in others if hasattr(each, "find_spec")
        )
        # A spec without an origin is a folder that an upgrade left behind, with only caches in it.
        present = next((spec for spec in found if spec and spec.origin), None)
        if present is not None and module in _PACKAGES:
            return present
        spec = ModuleSpec(name, _ReleasedLoader(module, present), is_package=module in _PACKAGES)
        if present is not None:
            spec.origin, spec.has_location, spec.cached = present.origin, True, present.cached
            spec.submodule_search_locations = present.submodule_search_locations
        return spec


def forward_moved_modules() -> None:
    """Make the released names importable, without loading any of them yet."""
    sys.meta_path.insert(0, _ReleasedFinder())
