"""TEMPORARY: the old names, for the engine that is being replaced."""

from rlci.methods.rollout.records import MIN_ROLLOUTS as MIN_ROLLOUTS
from rlci.methods.rollout.records import ReturnSample

Pool = list


def Sample(returns, below, above, values, terminated, is_exact, has_varied, planned, doubt):
    """TEMPORARY."""
    return ReturnSample(returns, below, above, values, is_exact, planned, doubt)
