"""The five experiments of Li, Liang and Zhang, and one replication of each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import gymnasium as gym
import numpy as np

from rlci.agents import LinearQ, SoftQ, TabularQ, paper_features
from rlci.agents.callback import Callback, CICallback
from rlci.agents.learner import Learner
from rlci.auxiliary import GLM, LoRA, markov_logistic_data, markov_lora_data
from rlci.auxiliary.generators import LORA_LEFT, LORA_RIGHT, Data
from rlci.core.step_size import StepSize
from rlci.core.targets import Targets
from rlci.core.types import Target
from rlci.envs import solve
from rlci.methods.path.bootstrap import LEAD
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.studies.scores import BOOTSTRAP_STOPS, CHECKPOINTS, REPLICATES, Scores

Seed = np.random.SeedSequence


@dataclass(frozen=True)
class AgentDesign:
    """A Q-learning experiment."""

    env_id: str
    agent: type
    options: dict[str, object]
    target: Target
    warmup: int = 5_000

    def truth(self) -> float:
        """The target's exact value."""
        agent = self.agent(_shared_env(self.env_id), **self.options)
        exact = solve(agent.env, agent.gamma, agent.temperature).ravel()
        return float(Targets.parse([self.target], agent.profile().layout).evaluate(exact)[0])

    def run(self, seed: Seed, scores: Scores) -> None:
        """Score one trajectory, which the bootstrap follows for a while."""
        agent = self.agent(_shared_env(self.env_id), seed=seed, **self.options)
        main = CICallback([self.target], "P5", self.warmup, history=0)
        # The bootstrap joins where its copies branch off, as a lone callback trains quicker.
        agent.learn(self.warmup - LEAD, main)
        perturbed = CICallback([self.target], BOOTSTRAP, LEAD, replicates=REPLICATES, history=0)
        agent.learn(LEAD, [main, perturbed])
        scores.follow(main.monitor)
        at_checkpoints = _Stops(CHECKPOINTS, partial(scores.add_checkpoint, main.monitor))
        at_stops = _Stops(BOOTSTRAP_STOPS, partial(scores.add_bootstrap, perturbed.monitor))
        agent.learn(BOOTSTRAP_STOPS[-1], [main, perturbed, at_checkpoints, at_stops])
        agent.learn(CHECKPOINTS[-1] - BOOTSTRAP_STOPS[-1], [main, at_checkpoints])


class _Stops(Callback):
    """Calls `visit` with the number of each of `stops`, which count from its first step."""

    def __init__(self, stops: tuple[int, ...], visit: Callable[[int], None]) -> None:
        self._stops, self._visit, self._steps = stops, visit, 0

    def steps_until_due(self) -> int:
        return min(stop - self._steps for stop in self._stops if stop > self._steps)

    def on_steps(self, agent: Learner, steps: int) -> None:
        self._steps += steps
        if steps and self._steps in self._stops:
            self._visit(self._stops.index(self._steps))


@dataclass(frozen=True)
class DataDesign:
    """An experiment on generated rows; the target is the first entry of the parameter."""

    generate: Callable[..., Data]
    estimator: type
    options: dict[str, object]
    warmup: int = 5_000

    def truth(self) -> float:
        """The target's exact value."""
        return float(self.generate(1, 0).truth.flat[0])

    def run(self, seed: Seed, scores: Scores) -> None:
        """Score one set of rows, which the bootstrap follows for a while."""
        data_seed, weight_seed = seed.generate_state(2).tolist()
        data = self.generate(self.warmup + CHECKPOINTS[-1], data_seed)
        options = self.options | {"warmup": self.warmup, "seed": weight_seed, "history": 0}
        for method, stops, add in (
            ("P5", CHECKPOINTS, scores.add_checkpoint),
            (BOOTSTRAP, BOOTSTRAP_STOPS, scores.add_bootstrap),
        ):
            estimator = self.estimator(**options, method=method, replicates=REPLICATES)
            monitor = estimator.fit(data.X[: self.warmup], data.y[: self.warmup]).monitor
            if method != BOOTSTRAP:
                scores.follow(monitor)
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


def run_design(name: str, seed: Seed) -> np.ndarray:
    """The estimate, low and high of each of `METHODS` at each checkpoint; NaN where it has none."""
    scores = Scores()
    DESIGNS[name].run(seed, scores)
    return scores.bounds


@cache
def _shared_env(env_id: str) -> gym.Env:
    """The compiled loop only reads an environment's table, so replications can share one."""
    if env_id == "CliffWalkingSlippery-v1" and env_id not in gym.registry:  # before Gymnasium 1.2
        return gym.make("CliffWalking-v0", is_slippery=True)
    return gym.make(env_id)
