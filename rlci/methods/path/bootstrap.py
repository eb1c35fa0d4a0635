"""The online bootstrap: perturbed copies of a recursion, run on the same data."""

import math

import numpy as np

from rlci.core.archive import Stateful
from rlci.core.arguments import check_count, check_warmup
from rlci.methods.path.chunks import Chunk
from rlci.methods.path.normalizers import BOOTSTRAP, Spread
from rlci.methods.path.reading import PathEstimate
from rlci.methods.path.tracker import Tracker, warmup_length, window_starts

#: The copies branch off this many steps before a fixed warm-up ends, as in the paper.
LEAD = 1_000
MAX_REPLICATES = 1_000


class RunningMean(Stateful, kind="running_mean"):
    """The mean of a path after its warm-up.

    Attributes:
        steps: The steps so far, warm-up included.
        windows: For each step at which the warm-up may end, the path's value there and the sum
            of its deviations from that value since.
    """

    _saved = ("warmup", "steps", "windows")

    def __init__(self, warmup: int | str) -> None:
        self.warmup, self.steps = warmup, 0
        self.windows: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def add_chunk(self, chunk: Chunk) -> None:
        """Extend the path by `chunk`."""
        windows = {}
        for start in window_starts(self.warmup, self.steps + chunk.length):
            part = chunk.part(max(0, start - self.steps), chunk.length)
            total = part.piece_sums(np.array([0, part.length]))[0]
            origin, earlier = self.windows.get(start) or (part.origin.copy(), 0.0)
            windows[start] = origin, earlier + total + part.length * (part.origin - origin)
        self.windows, self.steps = windows, self.steps + chunk.length

    def mean(self) -> np.ndarray:
        """Return the flat mean. There must be a step past the warm-up."""
        start = warmup_length(self.warmup, self.steps)
        origin, total = self.windows[start]
        return origin + total / (self.steps - start)


class Bootstrap(Stateful, kind="bootstrap"):
    """The schedule, the weights and the running means of B perturbed recursions.

    Each copy repeats the main recursion's updates with every step size multiplied by a random
    weight, which is uniform on 1 +- sqrt(3) and so has mean and variance 1 (Ramprasad et al., as
    used by Li, Liang and Zhang). The interval is the main path's mean, plus or minus Student's t
    with B - 1 degrees of freedom times the standard deviation of the copies' means. The paper's
    normal quantile covers only 92% at B = 10.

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
        self.main.skip_freezing_check()  # The owner of the update rule checks its own step size.
        self.copies = [RunningMean(own_warmup) for _ in range(int(replicates))]
        self._generator = np.random.default_rng(seed)

    def weights(self, steps: int) -> np.ndarray:
        """Draw the next (replicates, steps) weights. They do not depend on the chunks' lengths."""
        radius = math.sqrt(3)
        return self._generator.uniform(1 - radius, 1 + radius, (steps, len(self.copies))).T.copy()

    def read(self) -> PathEstimate:
        """Return the result for flat entries, from which intervals at any level follow."""
        main = self.main.read()
        if main.block_means is None:
            return PathEstimate.empty(BOOTSTRAP, len(main.estimate), warming_up=self.main.steps > 0)
        means = np.stack([copy.mean() for copy in self.copies], axis=1)
        count = len(self.copies)
        components = (means - means.mean(axis=1, keepdims=True)) * math.sqrt(count / (count - 1))
        scale = np.where(np.ptp(means, axis=1) > 0, np.sqrt((components**2).mean(axis=1)), 0.0)
        spread = Spread(main.estimate, scale, components)
        return PathEstimate.of_path(BOOTSTRAP, main.n, spread, main.block_means, count)
