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
    "rlci.methods.returns.off_policy",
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
    """Read what `save` wrote, with this or any earlier release, ready to read or to continue.

    A file holds no code, and loading runs none from it.

    Args:
        path: The file.
        **supplied: Your own code that the saved object used, under the name that its error gives
            when it is missing, such as `env=`, `features=` or `functions=`.

    Returns:
        The saved object, or the dict or list of them. A wrapper or an `SB3Callback` comes back as
        a `Monitor`, which a new one takes as `resume=`.

    Raises:
        ArchiveError: If the file is damaged, not rlci's, too large or from a newer release.
        TypeError: If nothing in the file takes one of the keywords.
        OSError: If the file cannot be opened.
    """
    import_kinds()
    return archive.read(path, supplied, upgrade)
