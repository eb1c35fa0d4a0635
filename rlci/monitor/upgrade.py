"""Unused: format version 1 is migrated in `rlci.compat.version1`."""

snapshot_fields = monitor_fields = dict  # TEMPORARY
