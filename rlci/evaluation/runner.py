"""The former home of `Progress`."""

from rlci.evaluation.progress import Progress

__all__ = ["Progress"]
