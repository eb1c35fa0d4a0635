from rlci.cli.options import SharedFlags, read_shared, with_shared_flags  # noqa: F401  # TEMPORARY
