"""The experiments of Li, Liang and Zhang's paper, which `CITATION.cff` cites.

A design is one of its five experiments. `docs/methods/path.md` defines the methods P5, L2 and OBM.
"""

import statistics
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

from rlci.agents.callback import CICallback
from rlci.core.archive import Stateful
from rlci.core.atomic import FilePath
from rlci.core.quantiles import normal_quantile
from rlci.methods.path.chunks import changes_per_chunk
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.reports.tables import write_csv
from rlci.studies.coverage import pooled_share
from rlci.studies.designs import (
    BUDGET_DIVISOR,
    CHECKPOINTS,
    DESIGNS,
    LEVEL,
    METHODS,
    PATH_METHODS,
    REPLICATES,
    AgentDesign,
    run_design,
)
from rlci.studies.runner import ProgressHook, check_run, replicate

#: The length and the number of the runs that are timed for the computation table.
_TIMED_STEPS, _TIMED_RUNS = 50_000, 7
_POINT = "point estimate only"
_FIGURE_METHODS = ("P5", "L2", "L4", "OBM", BOOTSTRAP, "plugin", "oracle")


def reproduce(
    replications: int = 250,
    *,
    designs: Sequence[str] | None = None,
    seed: int = 0,
    jobs: int = -1,
    scheduler: str | None = None,
    output: FilePath | None = None,
    progress: ProgressHook | None = None,
) -> pd.DataFrame:
    """Run Li, Liang and Zhang's five designs with all their methods, and `plugin` where it applies.

    Args:
        replications: Runs per design. All methods that read the iterates share each run.
        designs: Some of "riverswim", "linear", "cliffwalking", "logistic" and "lora".
        seed: The seed from which those of all runs are derived.
        jobs: Worker processes; -1 for all cores.
        scheduler: The address of a Dask scheduler to run on instead.
        output: A folder for the results, the figures and the computation table. An interrupted
            reproduction resumes from it.
        progress: Called with the finished and the total number of runs.

    Returns:
        One row per design, method and checkpoint. `steps` counts the observations after the
        warm-up, and `evaluations` the updates made on them. The bootstrap updates several copies of
        the learner, so it gets fewer observations, for about the same number of updates.

    Raises:
        ValueError: A design is unknown, or `output` holds a run with other settings.
    """
    check_run(replications, seed, jobs)
    names = list(dict.fromkeys(designs or DESIGNS))
    if unknown := [name for name in names if name not in DESIGNS]:
        raise ValueError(f"unknown design {unknown[0]!r}; choose from {', '.join(DESIGNS)}")
    settings = {"study": "paper", "seed": seed, "checkpoints": CHECKPOINTS}
    tasks = {name: partial(run_design, name) for name in names}
    results = replicate(tasks, replications, seed, settings, output, jobs, scheduler, progress)
    rows = pd.DataFrame(row for name in names for row in _score(name, results[name]))
    if output is not None:
        _write(rows, Path(output))
    return rows


def _score(design: str, results: np.ndarray) -> Iterator[dict[str, object]]:
    truth = DESIGNS[design].truth()
    by_method = dict(zip(METHODS, results.transpose(1, 2, 3, 0), strict=True))
    # The oracle knows the spread over replications, which no single run can.
    estimates = by_method["P5"][:, :1]
    half_widths = normal_quantile(LEVEL) * estimates.std(axis=2, ddof=1, keepdims=True)
    by_method["oracle"] = estimates + half_widths * np.array([[0], [-1], [1]])
    for method, checkpoints in by_method.items():
        for steps, (estimate, low, high) in zip(CHECKPOINTS, checkpoints, strict=True):
            if np.isnan(low).all():
                continue
            covered = (low <= truth) & (truth <= high)
            coverage, coverage_se = pooled_share(covered, np.ones(len(covered)))
            observations = steps // BUDGET_DIVISOR if method == BOOTSTRAP else steps
            yield {
                "design": design,
                "method": method,
                "steps": observations,
                "coverage": coverage,
                "length": np.mean(high - low),
                "coverage_se": coverage_se,
                "bias": np.mean(estimate) - truth,
                "evaluations": observations * (1 + REPLICATES * (method == BOOTSTRAP)),
                "replications": len(covered),
            }


def _write(rows: pd.DataFrame, folder: Path) -> None:
    from rlci.plots.studies import ablation_figure, coverage_figure
    from rlci.plots.style import save_figure

    write_csv(rows, folder / "results.csv")
    write_csv(computation_table(), folder / "computation.csv")
    coverage = coverage_figure(rows, _FIGURE_METHODS, LEVEL, "evaluations")
    save_figure(coverage, folder / "coverage_and_length.png")
    save_figure(ablation_figure(rows, PATH_METHODS[:-1], "L2", LEVEL), folder / "ablation.png")


def computation_table() -> pd.DataFrame:
    """Measure the paper's table of time, updates and memory, on 50,000 steps of RiverSwim."""
    rows = pd.DataFrame(_time_method(method) for method in (_POINT, "P5", "L2", "OBM", BOOTSTRAP))
    rows.insert(2, "relative", rows.seconds / rows.seconds[0])
    return rows


def _time_method(method: str) -> dict[str, object]:
    design = DESIGNS["riverswim"]
    assert isinstance(design, AgentDesign)
    seconds = []
    for seed in range(_TIMED_RUNS + 1):
        agent = design.agent(gym.make(design.env_id), seed=seed, **design.options)
        callback = None if method == _POINT else CICallback([design.target], method, 0, history=0)
        start = time.perf_counter()
        agent.learn(_TIMED_STEPS, callback)
        if callback:
            callback.monitor.read_path()
        seconds.append(time.perf_counter() - start)
    recursions = 1 + REPLICATES * (method == BOOTSTRAP)
    stored = recursions * agent.iterate.size
    if callback:
        # Running on to the end of a chunk empties the buffer of steps, so that it is not counted.
        agent.learn(changes_per_chunk(1) - _TIMED_STEPS, callback)
        stored += _count_floats(callback.monitor.tracker)
    return {
        "method": method,
        "seconds": statistics.median(seconds[1:]),  # The first run may compile.
        "evaluations": recursions * _TIMED_STEPS,
        "floats": stored,
    }


def _count_floats(value: object) -> int:
    if isinstance(value, np.ndarray):
        return value.size
    if isinstance(value, Stateful):
        value = vars(value)
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(_count_floats, value)) if isinstance(value, list) else 0
