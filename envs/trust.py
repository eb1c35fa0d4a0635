"""TEMPORARY."""

from rlci.envs.table import FICKLE_TAXI, hidden_state  # noqa: F401  # TEMPORARY
