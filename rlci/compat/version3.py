"""The migration from format version 3 to version 4. New fields of dataclasses need none."""

from rlci.compat.migration import Migration

TO_VERSION_4 = Migration(4)

TO_VERSION_4.rename("run", probes="inputs")
