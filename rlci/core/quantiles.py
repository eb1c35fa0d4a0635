"""Critical values of the normal distribution and its relatives."""

import math

from scipy.special import ndtri, stdtrit

from rlci.core.arguments import check_level, check_switch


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


def level_of_each(level: float, count: int, simultaneous: bool) -> float:
    """The level of each of `count` intervals, with Bonferroni's correction if `simultaneous`."""
    level = check_level(level)
    return 1 - (1 - level) / count if check_switch("simultaneous", simultaneous) else level
