"""A learning-rate schedule for Stable-Baselines3 that decays as the theory asks."""

from rlci.core.arguments import check_number, check_positive
from rlci.core.stateful import Stateful

# One `train` queries the schedule once for its log, and once for each of up to three optimizers.
_FEWEST_QUERIES, _MOST_QUERIES = 2, 4


class DecayingLearningRate(Stateful, kind="decaying_learning_rate"):
    """`initial * (1 + k / delay) ** -exponent` at the k-th call of a model's `train`.

    It stays positive, never rises and is square-summable, as the theory of the path methods asks
    (Li, Liang and Zhang, "Slowly Decreasing Step Size").

    Stable-Baselines3 passes only the remaining progress, which restarts with each
    `learn` and can turn negative, so the schedule counts for itself: give each model its own.

    Args:
        initial: The first rate.
        exponent: Strictly between 0.5 and 1.
        delay: The number of calls over which the rate stays near `initial`.

    Raises:
        ValueError: If an argument is out of its range.

    Example:
        >>> DecayingLearningRate(0.01)(1.0)
        0.01
    """

    _saved = ("initial", "exponent", "delay", "_calls", "_asked", "_progress")

    def __init__(self, initial: float = 1e-3, exponent: float = 0.55, delay: float = 1_000) -> None:
        if not 0.5 < check_number("exponent", exponent) < 1:
            raise ValueError(f"exponent must be strictly between 0.5 and 1, got {exponent}")
        self.initial, self.exponent = check_positive("initial", initial), float(exponent)
        self.delay = check_positive("delay", delay)
        self._calls = self._asked = 0
        self._progress = 1.0

    def __call__(self, progress_remaining: float) -> float:
        """Give the learning rate; one `train` queries it several times.

        Returns:
            The rate for the present call of `train`.
        """
        # A progress of exactly 1 comes from building an optimizer, not from training.
        if progress_remaining != 1.0:
            if self._begins_train(progress_remaining):
                self._calls, self._progress, self._asked = self._calls + 1, progress_remaining, 0
            self._asked += 1
        return self.initial * (1 + max(self._calls - 1, 0) / self.delay) ** -self.exponent

    def _begins_train(self, progress: float) -> bool:
        """Whether this query is the first of a new call of `train`."""
        # Usually the progress has changed. It has not when each call of `learn` is one rollout
        # long. Each rollout still computes a new float object, whereas all the queries of one
        # `train` pass the same object.
        enough = _MOST_QUERIES if progress is self._progress else _FEWEST_QUERIES
        return progress != self._progress or self._asked >= enough

    def __repr__(self) -> str:
        return f"DecayingLearningRate({self.initial}, {self.exponent}, {self.delay})"
