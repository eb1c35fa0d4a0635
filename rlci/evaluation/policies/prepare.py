"""Earlier names, until their last callers have moved."""

from typing import Any

from rlci.evaluation import prepare as moved
from rlci.evaluation.policies.base import AnyPolicy, PolicyWrapper  # noqa: F401


class Normalized(PolicyWrapper):
    """Turns new statistics into a refresh."""

    statistics = property(None, PolicyWrapper.refresh)
    missing = property(lambda self: {"return_rms"} if self.scales_rewards else set())


def prepare(*arguments: Any, **keywords: Any) -> Any:
    """As it was."""
    policy, source = moved.prepare(*arguments, **keywords)
    return (policy if keywords.get("training_env") is None else Normalized(policy)), source
