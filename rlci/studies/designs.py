"""The five experiments of Li, Liang and Zhang, and one replication of each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import gymnasium as gym
import numpy as np

from rlci.agents import LinearQ, SoftQ, TabularQ, paper_features
from rlci.agents.callback import CICallback
from rlci.auxiliary import GLM, LoRA, markov_logistic_data, markov_lora_data
from rlci.auxiliary.generators import LORA_LEFT, LORA_RIGHT, Data
from rlci.core.quantiles import normal_quantile
from rlci.core.step_size import StepSize
from rlci.core.targets import Targets
from rlci.core.types import Target
from rlci.envs import solve
from rlci.methods.path.bootstrap import LEAD
from rlci.methods.path.chunks import Changes, Chunk, Values
from rlci.methods.path.evidence import PathFollower
from rlci.methods.path.normalizers import (
    BOOTSTRAP,
    BatchMeans,
    BridgeNorm,
    LegendreSeries,
    critical_value,
)
from rlci.methods.tabular.bounds import Confidence
from rlci.methods.tabular.intervals import PLUGIN, PlugIn
from rlci.monitor.core import Monitor

LEVEL = 0.95
#: Steps after the warm-up. The paper gives only their number and both ends.
CHECKPOINTS = (5_000, 10_000, 20_000, 30_000, 40_000, 60_000, 80_000, 100_000)
#: The bootstrap updates 11 estimates at each step, so it gets a tenth of the steps. That makes its
#: work about equal to the other methods'.
REPLICATES = BUDGET_DIVISOR = 10
BOOTSTRAP_CHECKPOINTS = tuple(steps // BUDGET_DIVISOR for steps in CHECKPOINTS)
SERIES_TERMS, BRIDGE_POWERS = (5, 10, 20), (2, 4, 6)
PATH_METHODS = (*(f"P{k}" for k in SERIES_TERMS), *(f"L{m}" for m in BRIDGE_POWERS), "OBM")
METHODS = (*PATH_METHODS, BOOTSTRAP, PLUGIN)


class AllPathMethods(PathFollower):
    """All of `PATH_METHODS` on one target's path, sharing work, without warm-up or statuses."""

    def __init__(self, level: float) -> None:
        self._critical_values = np.array([critical_value(name, level) for name in PATH_METHODS])
        self._pending: list[Chunk] = []
        self._series: LegendreSeries | None = None

    def add_chunk(self, chunk: Chunk) -> None:
        """Extend the path."""
        self._pending.append(chunk.copy())

    def bounds(self) -> np.ndarray:
        """Return each method's estimate, low and high. It needs new steps since the last call."""
        chunk = self._take_pending()
        if self._series is None:
            self._series = LegendreSeries(max(SERIES_TERMS), chunk.origin)
            self._bridges = [BridgeNorm(power, chunk.origin) for power in BRIDGE_POWERS]
            self._batches = BatchMeans(chunk.origin)
        self._series.absorb(chunk, self._series.summarize(chunk))
        spans = chunk.spans()
        for bridge in self._bridges:
            bridge.absorb(chunk, spans)
        self._batches.absorb(chunk, None)

        mean, _, components = self._series.spread()
        assert components is not None
        # P5 and P10 use the first 5 and 10 of P20's projections.
        scales = [np.sqrt(np.mean(components[0, :terms] ** 2)) for terms in SERIES_TERMS]
        scales += [each.spread().scale[0] for each in (*self._bridges, self._batches)]
        half_widths = self._critical_values * scales
        return mean[0] + np.outer(half_widths, [0, -1, 1])

    def _take_pending(self) -> Chunk:
        parts, self._pending = self._pending, []
        if changes := [part for part in parts if isinstance(part, Changes)]:
            return Changes.join(changes)
        return Values(np.concatenate([part.values for part in parts if isinstance(part, Values)]))


class ReplicationBounds:
    """The intervals of one replication. As in the paper, statuses are ignored.

    Attributes:
        bounds: The estimate, low and high of each of `METHODS` at each checkpoint, or NaN.
    """

    def __init__(self) -> None:
        self.bounds = np.full((len(METHODS), len(CHECKPOINTS), 3), np.nan)
        self._path_methods = AllPathMethods(LEVEL)

    def follow(self, monitor: Monitor) -> None:
        """Take the path of `monitor` from here on, which is the end of the warm-up."""
        # The path's evidence takes this as a follower, and passes each later chunk on to it.
        monitor.add(self._path_methods)

    def add_checkpoint(self, monitor: Monitor, number: int) -> None:
        """Read the path methods, and the plug-in method where there are transitions."""
        self.bounds[: len(PATH_METHODS), number] = self._path_methods.bounds()
        if monitor.counts is not None and monitor.problem is not None:
            plug_in = PlugIn(monitor.counts, monitor.problem)
            result = plug_in.interval(monitor.targets.matrix, Confidence(LEVEL))
            bounds = result.estimate[0], result.low[0], result.high[0]
            self.bounds[METHODS.index(PLUGIN), number] = bounds

    def add_bootstrap(self, monitor: Monitor, number: int) -> None:
        """Read the bootstrap with the normal quantile, as in the paper, and not with Student's."""
        assert monitor.tracker is not None
        reading = monitor.tracker.read()
        offsets = normal_quantile(LEVEL) * reading.scale * np.array([0, -1, 1])
        self.bounds[METHODS.index(BOOTSTRAP), number] = reading.estimate + offsets


@dataclass(frozen=True)
class AgentDesign:
    """A Q-learning experiment."""

    env_id: str
    agent: type
    options: dict[str, object]
    target: Target
    warmup: int = 5_000

    def truth(self) -> float:
        """Return the target's exact value."""
        agent = self.agent(_shared_env(self.env_id), **self.options)
        exact = solve(agent.env, agent.gamma, agent.temperature).ravel()
        return float(Targets.parse([self.target], agent.profile().layout).evaluate(exact)[0])

    def run(self, seed: np.random.SeedSequence, result: ReplicationBounds) -> None:
        """Fill `result` from one trajectory, of which the bootstrap gets the first tenth."""
        agent = self.agent(_shared_env(self.env_id), seed=seed, **self.options)
        main = CICallback([self.target], "P5", self.warmup, history=0)
        # Training is quicker with one callback, so the bootstrap joins only when its copies start.
        agent.learn(self.warmup - LEAD, main)
        perturbed = CICallback([self.target], BOOTSTRAP, LEAD, replicates=REPLICATES, history=0)
        agent.learn(LEAD, [main, perturbed])
        result.follow(main.monitor)
        for stop in sorted({*CHECKPOINTS, *BOOTSTRAP_CHECKPOINTS}):
            callbacks = [main, perturbed] if stop <= BOOTSTRAP_CHECKPOINTS[-1] else [main]
            agent.learn(self.warmup + stop - agent.steps, callbacks)
            if stop in CHECKPOINTS:
                result.add_checkpoint(main.monitor, CHECKPOINTS.index(stop))
            if stop in BOOTSTRAP_CHECKPOINTS:
                result.add_bootstrap(perturbed.monitor, BOOTSTRAP_CHECKPOINTS.index(stop))


@dataclass(frozen=True)
class DataDesign:
    """An experiment on generated rows; the target is the first entry of the parameter."""

    generate: Callable[..., Data]
    estimator: type
    options: dict[str, object]
    warmup: int = 5_000

    def truth(self) -> float:
        """Return the target's exact value."""
        return float(self.generate(1, 0).truth.flat[0])

    def run(self, seed: np.random.SeedSequence, result: ReplicationBounds) -> None:
        """Fill `result` from one set of rows, of which the bootstrap gets the first tenth."""
        data_seed, weight_seed = seed.generate_state(2).tolist()
        data = self.generate(self.warmup + CHECKPOINTS[-1], data_seed)
        options = self.options | {"warmup": self.warmup, "seed": weight_seed, "history": 0}
        for method, stops, add in (
            ("P5", CHECKPOINTS, result.add_checkpoint),
            (BOOTSTRAP, BOOTSTRAP_CHECKPOINTS, result.add_bootstrap),
        ):
            estimator = self.estimator(**options, method=method, replicates=REPLICATES)
            monitor = estimator.fit(data.X[: self.warmup], data.y[: self.warmup]).monitor
            if method != BOOTSTRAP:
                result.follow(monitor)
            for number, stop in enumerate(stops):
                rows = slice(monitor.steps, self.warmup + stop)
                estimator.partial_fit(data.X[rows], data.y[rows])
                add(monitor, number)


def _lora_start() -> tuple[np.ndarray, np.ndarray]:
    left = LORA_LEFT + np.array([0.25, 0.15, -0.10])
    right = LORA_RIGHT + np.array([-0.15, 0.20, 0.10, 0.05])
    return 0.45 * left[:, None] / np.linalg.norm(left), 0.45 * right[None] / np.linalg.norm(right)


DESIGNS: dict[str, AgentDesign | DataDesign] = {
    "riverswim": AgentDesign(
        "rlci/RiverSwim-v0",
        TabularQ,
        {"gamma": 0.8, "step_size": StepSize(10, 0.55), "behavior": [0.3, 0.7]},
        (2, 1),
    ),
    "linear": AgentDesign(
        "rlci/ReflectingChain-v0",
        LinearQ,
        {
            "features": paper_features(),
            "gamma": 0.7,
            "radius": 10,
            "step_size": StepSize(0.7, 0.55),
        },
        np.full((10, 2), 1 / 20),
    ),
    "cliffwalking": AgentDesign(
        "CliffWalkingSlippery-v1",
        SoftQ,
        {
            "gamma": 0.9,
            "temperature": 0.05,
            "step_size": StepSize(20, 0.55),
            "behavior": [0.35, 0.35, 0.15, 0.15],
        },
        (36, 0),
        warmup=500_000,
    ),
    "logistic": DataDesign(
        markov_logistic_data,
        GLM,
        {
            "family": "logistic",
            "fit_intercept": False,
            "scale": False,
            "radius": 5,
            "step_size": StepSize(1.2, 0.55),
            "targets": [0],
        },
    ),
    "lora": DataDesign(
        markov_lora_data,
        LoRA,
        {"initial": _lora_start(), "step_size": StepSize(0.75, 0.55, cap=0.4), "targets": [(0, 0)]},
    ),
}


def run_design(name: str, seed: np.random.SeedSequence) -> np.ndarray:
    """Run one replication of a design, and return its `ReplicationBounds.bounds`."""
    result = ReplicationBounds()
    DESIGNS[name].run(seed, result)
    return result.bounds


@cache
def _shared_env(env_id: str) -> gym.Env:
    """The compiled loop only reads an environment's table, so replications can share one."""
    if env_id == "CliffWalkingSlippery-v1" and env_id not in gym.registry:  # before Gymnasium 1.2
        return gym.make("CliffWalking-v0", is_slippery=True)
    return gym.make(env_id)
