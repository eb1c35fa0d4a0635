"""Modules that have moved still import, and unpickle, under their released names."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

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


class _Forwarder:
    """An import finder and loader that hands out the module at its new place."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_moved = name.startswith("rlci.") and name.removeprefix("rlci.") in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        name = module.__name__
        sys.modules[name] = import_module("rlci." + MOVED[name.removeprefix("rlci.")])


def forward_moved_modules() -> None:
    """Make the old names importable, without loading any of them yet."""
    sys.meta_path.append(_Forwarder())  # type: ignore[arg-type]
