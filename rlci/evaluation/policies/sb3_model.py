"""Earlier names, until their last callers have moved."""

from rlci.evaluation.prepare_sb3 import adapt, env_for_comparison  # noqa: F401
