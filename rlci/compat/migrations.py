"""Bringing saved objects of an earlier format version up to today's."""

from typing import Any

from rlci.compat.version1 import TO_VERSION_2
from rlci.compat.version2 import TO_VERSION_3

#: Version 4 only added kinds, and fields with defaults, so it needs no migration.
MIGRATIONS = (TO_VERSION_2, TO_VERSION_3)


def upgrade(content: Any, version: int) -> Any:
    """`content`, decoded from format `version`, after migrating it to the present version."""
    for migration in MIGRATIONS:
        if migration.version > version:
            migration.apply(content)
    return content
