"""Opening what `save` wrote."""

from importlib import import_module
from typing import Any

from rlci.compat.migrations import upgrade
from rlci.core import archive
from rlci.core.atomic import FilePath

# Importing a module registers its kinds. A file never chooses what is imported.
_MODULES_WITH_KINDS = (
    "rlci.agents",
    "rlci.auxiliary",
    "rlci.evaluation.result",
    "rlci.monitor.pooling",
)


def load(path: FilePath, **supplied: Any) -> Any:
    """Read a saved tracker, callback, monitor, agent or estimator, ready to read or continue.

    A file holds no code. To continue an object that used your own, pass it again under the name
    that the error gives, such as `env=`, `features=` or `functions=`.

    Raises:
        ArchiveError: The file is cut short, foreign, too large or from a newer release.
    """
    for module in _MODULES_WITH_KINDS:
        import_module(module)
    return archive.read(path, supplied, upgrade)
