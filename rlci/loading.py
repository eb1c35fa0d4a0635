"""Opening what `save` wrote."""

from importlib import import_module
from typing import Any

from rlci.compat.migrations import upgrade
from rlci.core import archive
from rlci.core.atomic import FilePath
from rlci.core.stateful import CLASSES

# Importing a module registers its kinds. A file never chooses what is imported.
_MODULES_WITH_KINDS = (
    "rlci.core.results",
    "rlci.agents",
    "rlci.auxiliary",
    "rlci.evaluation.result",
    "rlci.logs.results",
    "rlci.monitor.pooling",
    "rlci.wrappers",
    "rlci.wrappers.progress",
)


def import_kinds(until: str | None = None) -> None:
    """Import the modules that define saved classes, and stop once the kind `until` is known."""
    for module in _MODULES_WITH_KINDS:
        if until not in CLASSES:
            import_module(module)


def load(path: FilePath, **supplied: Any) -> Any:
    """Read a saved tracker, callback, monitor, agent or estimator, ready to read or continue.

    A file holds no code. To continue an object that used your own, pass it again under the name
    that the error gives, such as `env=`, `features=` or `functions=`.

    Raises:
        ArchiveError: The file is cut short, foreign, too large or from a newer release.
    """
    import_kinds()
    return archive.read(path, supplied, upgrade)
