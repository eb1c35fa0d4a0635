"""The online bootstrap: perturbed copies of a recursion, run on the same data."""

import math

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_count, check_warmup
from rlci.methods.path.normalizers import BOOTSTRAP, Spread
from rlci.methods.path.reading import Reading
from rlci.methods.path.tracker import MeanTracker, Tracker

#: The copies branch off this many steps before a fixed warm-up ends, as in the paper.
LEAD = 1_000
MAX_REPLICATES = 1_000


class Bootstrap(Stateful, kind="bootstrap"):
    """The schedule, the weights and the running means of B perturbed recursions.

    Copy b follows `x <- x - step * W * H(x, data)` with W uniform on 1 +- sqrt(3) (Ramprasad et
    al., as used by Li, Liang and Zhang). The interval is the main path's mean, plus or minus
    Student's t with B - 1 degrees of freedom times the standard deviation of the copies' means;
    the paper's normal quantile covers only 92% at B = 10.

    The owner of the update rule feeds `main` every step. After `start` steps it clones its
    iterate B times, and from then on advances clone b with row b of `weights` and feeds
    `copies[b]`.
    """

    _saved = ("start", "main", "copies", "_generator")

    def __init__(
        self,
        shape: int | tuple[int, ...],
        warmup: int | str,
        replicates: int,
        seed: int | np.random.SeedSequence | None,
    ) -> None:
        if check_count("replicates", replicates, 2) > MAX_REPLICATES:
            raise ValueError(f"replicates must be at most {MAX_REPLICATES}, got {replicates}")
        warmup = check_warmup(warmup)
        self.start = max(0, warmup - LEAD) if isinstance(warmup, int) else 0
        own_warmup = warmup - self.start if isinstance(warmup, int) else warmup
        # Only its mean and its mixing check are used, and P1 is the cheapest way to them.
        self.main = Tracker("P1", shape, warmup)
        self.copies = [MeanTracker(shape, own_warmup) for _ in range(int(replicates))]
        self._generator = np.random.default_rng(seed)

    def weights(self, steps: int) -> np.ndarray:
        """The next multipliers, with shape (replicates, steps), however the run is batched."""
        reach = math.sqrt(3)
        return self._generator.uniform(1 - reach, 1 + reach, (steps, len(self.copies))).T.copy()

    def read(self) -> Reading:
        """The result for every level at once, over flat entries."""
        main = self.main.read()
        if main.block_means is None:
            return Reading.empty(BOOTSTRAP, len(main.estimate), warming_up=self.main.steps > 0)
        spread = self.spread(main.estimate)
        return Reading.judged(BOOTSTRAP, main.n, spread, main.block_means, len(self.copies))

    def spread(self, mean: np.ndarray | None = None) -> Spread:
        """The copies' spread about the main path's `mean`, once the warm-up is over."""
        means = np.stack([copy.mean() for copy in self.copies], axis=1)
        count = len(self.copies)
        components = (means - means.mean(axis=1, keepdims=True)) * math.sqrt(count / (count - 1))
        scale = np.where(np.ptp(means, axis=1) > 0, np.sqrt((components**2).mean(axis=1)), 0.0)
        return Spread(self.main.mean() if mean is None else mean, scale, components)
