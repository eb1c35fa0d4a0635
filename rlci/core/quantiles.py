"""Critical values of the normal distribution and its relatives."""

import math

from scipy.special import ndtri, stdtrit


def normal_quantile(level: float) -> float:
    """The two-sided critical value of the standard normal distribution."""
    return float(-ndtri((1 - level) / 2))


def student_quantile(degrees: int, level: float) -> float:
    """The two-sided critical value of Student's t."""
    return float(-stdtrit(degrees, (1 - level) / 2))


def anytime_quantile(level: float, progress: float) -> float:
    """The critical value, in standard errors, of an interval that holds at all steps at once.

    It is the boundary of the normal-mixture confidence sequence (Waudby-Smith and others,
    arXiv:2103.06476), tuned to be smallest at the planned length of the run.

    Args:
        level: The confidence level.
        progress: The steps so far, divided by the planned steps.
    """
    log_term = -2 * math.log(1 - level)
    scaled_time = (log_term + math.log1p(log_term)) * progress
    return math.sqrt((1 + 1 / scaled_time) * (math.log1p(scaled_time) + log_term))
