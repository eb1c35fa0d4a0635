"""All of the paper's path methods on one path, sharing what work they can."""

import numpy as np

from rlci.methods.path.chunks import Changes, Chunk, Values
from rlci.methods.path.normalizers import BatchMeans, BridgeNorm, Series, critical_value

SERIES_TERMS, BRIDGE_POWERS = (5, 10, 20), (2, 4, 6)
PATH_METHODS = (*(f"P{k}" for k in SERIES_TERMS), *(f"L{m}" for m in BRIDGE_POWERS), "OBM")


class Panel:
    """The normalizers of `PATH_METHODS` for one target, with no warm-up and no statuses."""

    def __init__(self, level: float) -> None:
        self._critical_values = np.array([critical_value(name, level) for name in PATH_METHODS])
        self._waiting: list[Chunk] = []
        self._series: Series | None = None

    def add_chunk(self, chunk: Chunk) -> None:
        """Extend the path."""
        self._waiting.append(chunk.copy())

    def bounds(self) -> np.ndarray:
        """Each method's estimate, low and high; there must be new steps since the last call."""
        chunk = self._take_waiting()
        if self._series is None:
            self._series = Series(max(SERIES_TERMS), chunk.origin)
            self._bridges = [BridgeNorm(power, chunk.origin) for power in BRIDGE_POWERS]
            self._batches = BatchMeans(chunk.origin)
        self._series.absorb(chunk, self._series.summarize(chunk))
        runs = chunk.runs()
        for bridge in self._bridges:
            bridge.absorb(chunk, runs)
        self._batches.absorb(chunk, None)

        mean, _, components = self._series.spread()
        assert components is not None
        # A shorter series has the first of a longer one's components.
        scales = [np.sqrt(np.mean(components[0, :terms] ** 2)) for terms in SERIES_TERMS]
        scales += [each.spread().scale[0] for each in (*self._bridges, self._batches)]
        half_widths = self._critical_values * scales
        return mean[0] + np.outer(half_widths, [0, -1, 1])

    def _take_waiting(self) -> Chunk:
        parts, self._waiting = self._waiting, []
        if changes := [part for part in parts if isinstance(part, Changes)]:
            return Changes.join(changes)
        return Values(np.concatenate([part.values for part in parts if isinstance(part, Values)]))
