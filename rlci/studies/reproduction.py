"""The paper's experiments, reproduced."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from rlci.core.atomic import FilePath
from rlci.core.quantiles import normal_quantile
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.reports.tables import write_csv
from rlci.studies.coverage import pooled_share
from rlci.studies.designs import DESIGNS, run_design
from rlci.studies.ledger import Ledger
from rlci.studies.panel import PATH_METHODS
from rlci.studies.runner import Progress, check_run, replicate
from rlci.studies.scores import BUDGET_DIVISOR, CHECKPOINTS, LEVEL, METHODS, REPLICATES

_FIGURE_METHODS = ("P5", "L2", "L4", "OBM", BOOTSTRAP, "plugin", "oracle")


def reproduce(
    replications: int = 250,
    *,
    designs: Sequence[str] | None = None,
    seed: int = 0,
    jobs: int = -1,
    scheduler: str | None = None,
    output: FilePath | None = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Run Li, Liang and Zhang's five designs with all their methods, and `plugin` where it applies.

    Args:
        replications: Runs per design. All path methods share each run's trajectory.
        designs: Some of "riverswim", "linear", "cliffwalking", "logistic" and "lora".
        seed, jobs, scheduler, progress: As for `study`.
        output: A folder for the results, the figures and the computation table. An interrupted
            reproduction resumes from it.

    Returns:
        One row per design, method and checkpoint. `steps` counts the observations after the
        warm-up, and `evaluations` the updates on them, which are matched for the bootstrap.
    """
    check_run(replications, seed, jobs)
    names = list(dict.fromkeys(designs or DESIGNS))
    if unknown := [name for name in names if name not in DESIGNS]:
        raise ValueError(f"unknown design {unknown[0]!r}; choose from {', '.join(DESIGNS)}")
    ledger = Ledger(output, {"study": "paper", "seed": seed, "checkpoints": CHECKPOINTS})
    tasks = {name: partial(run_design, name) for name in names}
    results = replicate(tasks, replications, seed, ledger, jobs, scheduler, progress)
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
            held = (low <= truth) & (truth <= high)
            coverage, coverage_se = pooled_share(held, np.ones(len(held)))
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
                "replications": len(held),
            }


def _write(rows: pd.DataFrame, folder: Path) -> None:
    from rlci.plots.studies import ablation_figure, coverage_figure
    from rlci.plots.style import save_figure
    from rlci.studies.computation import computation_table

    write_csv(rows, folder / "results.csv")
    write_csv(computation_table(), folder / "computation.csv")
    coverage = coverage_figure(rows, _FIGURE_METHODS, LEVEL, "evaluations")
    save_figure(coverage, folder / "coverage_and_length.png")
    save_figure(ablation_figure(rows, PATH_METHODS[:-1], "L2", LEVEL), folder / "ablation.png")
