"""Critical values of the normal law and its relatives."""

import math

from scipy.special import ndtri, stdtrit


def normal_quantile(level: float) -> float:
    """The two-sided critical value of the standard normal law."""
    return float(-ndtri((1 - level) / 2))


def student_quantile(degrees: int, level: float) -> float:
    """The two-sided critical value of Student's t."""
    return float(-stdtrit(degrees, (1 - level) / 2))


def anytime_quantile(level: float, progress: float) -> float:
    """The critical value that holds over all looks, and is smallest where `progress` is 1.

    It is the normal mixture's boundary (Waudby-Smith and others, arXiv:2103.06476).
    """
    surprise = -2 * math.log(1 - level)
    time = (surprise + math.log1p(surprise)) * progress
    return math.sqrt((1 + 1 / time) * (math.log1p(time) + surprise))
