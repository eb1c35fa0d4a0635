"""Bringing saved objects of an earlier format version up to today's."""

from typing import Any

from rlci.compat.version1 import TO_VERSION_2
from rlci.compat.version2 import TO_VERSION_3
from rlci.compat.version3 import TO_VERSION_4

MIGRATIONS = (TO_VERSION_2, TO_VERSION_3, TO_VERSION_4)


def upgrade(content: Any, version: int) -> Any:
    """`content`, decoded from format `version`, after migrating it to the present version."""
    for migration in MIGRATIONS:
        if migration.version > version:
            migration.apply(content)
    return content
