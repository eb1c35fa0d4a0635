"""The paper's computation table, for this implementation on this machine."""

import statistics
import time

import gymnasium as gym
import numpy as np
import pandas as pd

from rlci.agents.callback import CICallback
from rlci.core.archive import Stateful
from rlci.methods.path.chunks import changes_per_chunk
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.studies.designs import DESIGNS, AgentDesign
from rlci.studies.scores import REPLICATES

STEPS, REPEATS = 50_000, 7
_POINT = "point estimate only"


def computation_table() -> pd.DataFrame:
    """Median seconds, update evaluations and stored numbers for 50,000 steps of RiverSwim."""
    rows = pd.DataFrame(_measure(method) for method in (_POINT, "P5", "L2", "OBM", BOOTSTRAP))
    rows.insert(2, "relative", rows.seconds / rows.seconds[0])
    return rows


def _measure(method: str) -> dict[str, object]:
    design = DESIGNS["riverswim"]
    assert isinstance(design, AgentDesign)
    seconds = []
    for seed in range(REPEATS + 1):
        agent = design.agent(gym.make(design.env_id), seed=seed, **design.options)
        callback = None if method == _POINT else CICallback([design.target], method, 0, history=0)
        start = time.perf_counter()
        agent.learn(STEPS, callback)
        if callback:
            callback.monitor.read_path()
        seconds.append(time.perf_counter() - start)
    recursions = 1 + REPLICATES * (method == BOOTSTRAP)
    stored = recursions * agent.iterate.size
    if callback:
        # At the end of a chunk no step is buffered.
        agent.learn(changes_per_chunk(1) - STEPS, callback)
        stored += _numbers(callback.monitor.tracker)
    return {
        "method": method,
        "seconds": statistics.median(seconds[1:]),  # the first run may compile
        "evaluations": recursions * STEPS,
        "floats": stored,
    }


def _numbers(value: object) -> int:
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, Stateful):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(_numbers, value)) if isinstance(value, list) else 0
