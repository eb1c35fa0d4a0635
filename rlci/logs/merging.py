"""TEMPORARY."""

from rlci.logs.analysis import merge as merge  # TEMPORARY
