"""The normalizers P_K, L_m and OBM, and their critical values.

For iterates Y_1, ..., Y_T, each method gives the interval `mean Y +- c D / sqrt(T)`. The normalizer
D measures how much the path fluctuates, and the critical value c depends on the method and level.
"""

import json
import math
import re
from abc import ABC, abstractmethod
from functools import cache, lru_cache
from importlib.resources import files
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.special import bernoulli

from rlci.core.archive import Stateful
from rlci.core.arguments import check_level
from rlci.core.compiled import compiled
from rlci.core.quantiles import normal_quantile, student_quantile
from rlci.methods.path.chunks import Chunk, ConstantSpans, Moments
from rlci.methods.path.legendre import restriction

MAX_SERIES_TERMS = 50
MAX_BRIDGE_POWER = 12
BOOTSTRAP = "bootstrap"
#: What `Normalizer.summarize` returns: `Moments` for P_K, `ConstantSpans` for L_m, None for OBM.
ChunkSums: TypeAlias = Any


class Spread(NamedTuple):
    """A normalizer's result for each entry.

    Attributes:
        mean: The mean of the path.
        scale: `D / sqrt(T)`, which times the critical value is the half-width.
        components: If the method has them, one row per entry whose root mean square is its scale.
            They are linear in the path, so they also give intervals for combinations of entries.
    """

    mean: np.ndarray
    scale: np.ndarray
    components: np.ndarray | None = None


class Normalizer(Stateful, ABC):
    """The running sums of one method over a window: the last `n` steps of a path."""

    n: int

    def summarize(self, chunk: Chunk) -> ChunkSums:
        """Do the part of the work on `chunk` that is the same for every window."""
        return None

    @abstractmethod
    def absorb(self, chunk: Chunk, summary: ChunkSums) -> None:
        """Extend the window by `chunk`, given `summarize(chunk)`."""

    @abstractmethod
    def spread(self) -> Spread:
        """Return the result over the window, which must not be empty."""


class PathMethod(NamedTuple):
    """A path method: its family ("P", "L", "OBM" or "bootstrap") and its K or m."""

    family: str
    order: int = 0

    def __str__(self) -> str:
        return f"{self.family}{self.order or ''}"


def parse_method(name: object, others: str = "") -> PathMethod:
    """Read a method's name in any letter case; `others` lists further choices for the error."""
    text = name.strip().upper() if isinstance(name, str) else ""
    if text == "AUTO":
        return PathMethod("P", 5)
    if text == "OBM":
        return PathMethod("OBM")
    if text == BOOTSTRAP.upper():
        return PathMethod(BOOTSTRAP)
    if match := re.fullmatch(r"([PL])(\d{1,3})", text):
        family, order = match[1], int(match[2])
        if family == "P" and 1 <= order <= MAX_SERIES_TERMS:
            return PathMethod(family, order)
        if family == "L" and 2 <= order <= MAX_BRIDGE_POWER and order % 2 == 0:
            return PathMethod(family, order)
    raise ValueError(
        f"unknown method {name!r}; choose {others}P1 to P{MAX_SERIES_TERMS} (such as P5), "
        f"an even L2 to L{MAX_BRIDGE_POWER}, or OBM"
    )


class LegendreSeries(Normalizer, kind="series"):
    """P_K: `D^2 = mean over k = 1..K of (T^-1/2 sum_t (Y_t - mean Y) f_k(t / T))^2`.

    The f_k are the orthonormal shifted Legendre polynomials (Li, Liang and Zhang, "Online P_K
    Implementation"). Moments are kept in that basis and re-expanded as the window grows, because
    the paper's monomial sums cancel badly.
    """

    _saved = ("n", "origin", "of_path", "of_one")

    def __init__(self, order: int, origin: np.ndarray) -> None:
        self.n = 0
        self.origin = origin.copy()
        self.of_path = np.zeros((len(origin), order + 1))
        self.of_one = np.zeros(order + 1)

    def summarize(self, chunk: Chunk) -> Moments:
        """Return the chunk's moments, in the polynomials that span the chunk alone."""
        return chunk.moments(len(self.of_one) - 1)

    def absorb(self, chunk: Chunk, summary: Moments) -> None:
        """Re-expand the window's and the chunk's moments in the polynomials that span both."""
        self.n += chunk.length
        shift, share = chunk.origin - self.origin, chunk.length / self.n
        _merge(self.of_path, self.of_one, *summary, shift, share, (0,) * len(self.of_one))

    def spread(self) -> Spread:
        """Return the mean, and the K projections as components."""
        mean = self.of_path[:, 0] / self.n
        norms = np.sqrt(2 * np.arange(1, len(self.of_one)) + 1) / self.n
        components = (self.of_path[:, 1:] - mean[:, None] * self.of_one[1:]) * norms
        return Spread(self.origin + mean, np.sqrt((components**2).mean(axis=1)), components)


@compiled
def _merge(
    old: np.ndarray,
    old_one: np.ndarray,
    new: np.ndarray,
    new_one: np.ndarray,
    shift: np.ndarray,
    new_share: float,
    terms: tuple[int, ...],
) -> None:
    """Add a chunk's moments (`new`, `new_one`) to a window's (`old`, `old_one`), in place.

    `shift` is the chunk's origin minus the window's, and `new_share` is the chunk's share of all
    steps. Only the length of `terms` matters: it is the number of moments, as a compiled constant.
    """
    from_old = restriction(len(terms) - 1, 1.0 - new_share, -new_share)
    from_new = restriction(len(terms) - 1, new_share, 1.0 - new_share)
    chunk_one = np.zeros(len(terms))
    for k in range(len(terms) - 1, -1, -1):
        total = 0.0
        for j in range(k + 1):
            total += old_one[j] * from_old[j, k]
            chunk_one[k] += new_one[j] * from_new[j, k]
        old_one[k] = total + chunk_one[k]
    for entry in range(len(old)):
        for k in range(len(terms) - 1, -1, -1):
            total = shift[entry] * chunk_one[k]
            for j in range(k + 1):
                total += old[entry, j] * from_old[j, k] + new[entry, j] * from_new[j, k]
            old[entry, k] = total


#: The paper's block growth, 2 / (1 - kappa) at its step-size exponent kappa = 0.55.
OBM_GROWTH = 2 / (1 - 0.55)


class _PowerSums(Normalizer):
    """The sum over steps of B^m, where B is a partial sum of the path's deviations from its mean.

    B covers the last p steps (`position`), and `partial` is its present value. When the mean
    moves by d, each past B moves by -d p. So that the total can follow, `sums[:, l]` keeps the sum
    of `B^l * p^(m - l)` for every l up to m, and the binomial theorem gives the new totals.

    The paper takes these sums about zero, where they cancel badly. Here they are moved to the new
    mean before each chunk, so that no term is much larger than the result.
    """

    _saved = ("n", "origin", "mean", "position", "partial", "sums")

    def __init__(self, power: int, origin: np.ndarray) -> None:
        self.n = 0
        self.origin = origin.copy()
        self.mean = np.zeros(len(origin))
        self.position = 0
        self.partial = np.zeros(len(origin))
        self.sums = np.zeros((len(origin), power + 1))

    def _extend(self, chunk: Chunk, spans: ConstantSpans) -> None:
        self.n += chunk.length
        total = chunk.piece_sums(np.array([0, chunk.length]))[0]
        shift = (total + chunk.length * (chunk.origin - self.origin - self.mean)) / self.n
        self.mean += shift
        self.partial -= shift * self.position
        binomials, power_sums = _constants(self.sums.shape[1] - 1)
        _recentre(self.sums, shift, binomials)
        _add_spans(
            self.sums,
            self.partial,
            self.position,
            self.origin,
            self.mean,
            *spans,
            binomials,
            power_sums,
            (0,) * (self.sums.shape[1] - 1),
        )
        self.position += chunk.length


class BridgeNorm(_PowerSums, kind="bridge_norm"):
    """L_m: `D^m = T^(-1 - m/2) sum_n (S_n - n mean Y)^m` with S_n the partial sums.

    From Li, Liang and Zhang, "Online L_m Implementation".
    """

    def summarize(self, chunk: Chunk) -> ConstantSpans:
        """Return the chunk as spans of constant value."""
        return chunk.spans()

    def absorb(self, chunk: Chunk, summary: ConstantSpans) -> None:
        """Extend the partial sums by the chunk."""
        self._extend(chunk, summary)

    def spread(self) -> Spread:
        """Return the mean, and `D / sqrt(T)`."""
        power = self.sums.shape[1] - 1
        norm = (np.maximum(self.sums[:, -1], 0) / self.n) ** (1 / power)
        return Spread(self.origin + self.mean, norm / self.n)


class BatchMeans(_PowerSums, kind="batch_means"):
    """Overlapping batch means (OBM): `D^2 = sum_i (S_i - l_i mean Y)^2 / sum_i l_i`.

    S_i sums the l_i steps from the start of step i's block to step i. Block j > 1 starts at step
    `floor(2 j^OBM_GROWTH)` (Li, Liang and Zhang, "Two Baselines").
    """

    def __init__(self, origin: np.ndarray) -> None:
        super().__init__(2, origin)

    def absorb(self, chunk: Chunk, summary: None) -> None:
        """Extend the current block, and start those that begin inside the chunk."""
        starts = {start - self.n for start in _block_starts(self.n + chunk.length)}
        cuts = sorted({0, chunk.length} | {start for start in starts if start > 0})
        for start, stop in pairwise(cuts):
            if start in starts:
                self.position = 0
                self.partial[:] = 0
            part = chunk.part(start, stop)
            self._extend(part, part.spans())

    def spread(self) -> Spread:
        """Return the mean, and `sqrt(long-run variance / T)`."""
        lengths = np.diff([*_block_starts(self.n), self.n]).astype(float)
        variance = np.maximum(self.sums[:, 2], 0) / np.sum(lengths * (lengths + 1) / 2)
        return Spread(self.origin + self.mean, np.sqrt(variance / self.n))


def _block_starts(n: int) -> list[int]:
    """Return the first step, counted from 0, of each block that begins within `n` steps."""
    starts = [0]
    while (start := math.floor(2 * (len(starts) + 1) ** OBM_GROWTH) - 1) < n:
        starts.append(start)
    return starts


@cache
def _constants(power: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the binomial coefficients, and those of Faulhaber's formula for a centred sum.

    The second array c has `sum_j j^k = sum_i c[k, i] h^i`, where j runs in unit steps over 2h
    points that are symmetric about zero.
    """
    size = power + 2
    binomials = np.array([[math.comb(n, k) for k in range(size)] for n in range(size)], float)
    at_half = bernoulli(size)[:size] * (2.0 ** (1 - np.arange(size)) - 1)
    power_sums = np.zeros((power + 1, size))
    for k in range(0, power + 1, 2):
        for i in range(1, k + 2, 2):
            power_sums[k, i] = 2 * binomials[k + 1, i] * at_half[k + 1 - i] / (k + 1)
    return binomials, power_sums


@compiled
def _recentre(sums: np.ndarray, shift: np.ndarray, binomials: np.ndarray) -> None:
    """Update the `sums` of `_PowerSums` for a mean that has moved by `shift`."""
    for entry in range(len(sums)):
        for power in range(sums.shape[1] - 1, 0, -1):
            factor = 1.0
            for lower in range(power - 1, -1, -1):
                factor *= -shift[entry]
                sums[entry, power] += binomials[power, lower] * factor * sums[entry, lower]


@compiled
def _add_spans(
    sums: np.ndarray,
    partial: np.ndarray,
    start: int,
    origin: np.ndarray,
    mean: np.ndarray,
    entries: np.ndarray,
    lengths: np.ndarray,
    values: np.ndarray,
    binomials: np.ndarray,
    power_sums: np.ndarray,
    unrolled: tuple[int, ...],
) -> None:
    """Add spans of constant value to the `sums` of `_PowerSums`.

    A short span is added step by step, and a long one in closed form. Along a span, B and p are
    both linear in the step. Each product of their powers is expanded about the span's middle, and
    `centred[k]` sums the k-th power of the distance from it. Only the length of `unrolled` matters:
    it is the power m, as a compiled constant.
    """
    m = len(unrolled)
    position = np.full(len(sums), float(start))
    of_time, of_bridge, of_slope = np.ones(m + 1), np.ones(m + 1), np.ones(m + 1)
    centred = np.zeros(m + 1)
    for span in range(len(entries)):
        entry, length = np.uint64(entries[span]), lengths[span]
        slope = values[span] - origin[entry] - mean[entry]
        time, bridge = position[entry], partial[entry]
        position[entry] += length
        partial[entry] += slope * length
        if length <= m * m:
            for step in range(1, length + 1):
                term, ratio = 1.0, (bridge + slope * step) / (time + step)
                for _ in range(m):
                    term *= time + step
                for power in range(m + 1):
                    sums[entry, power] += term
                    term *= ratio
            continue
        for k in range(m):
            of_time[k + 1] = of_time[k] * (time + (length + 1) / 2)
            of_bridge[k + 1] = of_bridge[k] * (bridge + slope * (length + 1) / 2)
            of_slope[k + 1] = of_slope[k] * slope
        for k in range(0, m + 1, 2):
            centred[k] = 0.0
            for i in range(k + 1, -1, -1):
                centred[k] = centred[k] * length / 2 + power_sums[k, i]
        for power in range(m + 1):
            rest, total = m - power, 0.0
            for i in range(power + 1):
                left = binomials[power, i] * of_bridge[power - i] * of_slope[i]
                for j in range(i % 2, rest + 1, 2):
                    total += left * binomials[rest, j] * of_time[rest - j] * centred[i + j]
            sums[entry, power] += total


def critical_value(method: str, level: float = 0.95) -> float:
    """Return the c for which `estimate +- c D / sqrt(T)` covers at `level` as T grows.

    P_K has Student's t with K degrees of freedom and OBM the normal law, as does the bootstrap
    in the limit of many replicates. L2 is computed exactly; other L_m are read from a simulated
    table, made by scripts/measure/critical_values.py.

    Args:
        method: "P<K>", "L<m>" with m even, "OBM" or "bootstrap".
        level: The confidence level.

    Returns:
        The two-sided critical value.

    Raises:
        ValueError: The method is unknown, or the level is not between 0 and 1.

    Example:
        >>> round(critical_value("P5"), 3), round(critical_value("L2"), 3)
        (2.571, 6.747)
    """
    family, order = parse_method(method)
    alpha = 1 - check_level(level)
    if family == "P":
        return student_quantile(order, level)
    if family in ("OBM", BOOTSTRAP):
        return normal_quantile(level)
    return _exact_l2(alpha) if order == 2 else _tabulated(order, normal_quantile(level))


@lru_cache(maxsize=64)
def _exact_l2(alpha: float) -> float:
    """Solve P(|W(1)| > c D) = alpha, where D^2 is the integral of a squared Brownian bridge.

    Craig's form of the normal tail turns this into an integral of the Laplace transform of D^2,
    `E exp(-x^2 D^2 / 2) = sqrt(x / sinh x)`, at x = c / sin(angle).
    """
    from scipy.integrate import quad
    from scipy.optimize import brentq

    def tail(c: float) -> float:
        def transform(angle: float) -> float:
            x = c / math.sin(angle)
            return math.sqrt(2 * x / -math.expm1(-2 * x)) * math.exp(-x / 2)

        return 2 / math.pi * quad(transform, 0, math.pi / 2, epsabs=0, epsrel=1e-8, limit=200)[0]

    return float(brentq(lambda c: tail(c) - alpha, 1e-20, 100.0, xtol=1e-13))


@cache
def _table() -> dict[str, list[float]]:
    return json.loads(
        files("rlci.methods.path").joinpath("bridge_critical_values.json").read_text()
    )


def _tabulated(power: int, z: float) -> float:
    """Interpolate the simulated critical value of L_power at the level with normal quantile z."""
    grid, values = np.array(_table()["normal_quantiles"]), np.array(_table()[f"L{power}"])
    if z <= grid[-1]:
        return float(z * np.interp(z, grid, values / grid))
    # The pivot's tail is exponential, so far out c grows with the square of z.
    slope = (values[-1] - values[-2]) / (grid[-1] ** 2 - grid[-2] ** 2)
    return float(values[-1] + slope * (z**2 - grid[-1] ** 2))
