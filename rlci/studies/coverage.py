"""Does this interval cover on my problem?"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rlci.agents.callback import CICallback
from rlci.agents.factory import make_agent
from rlci.core.arguments import DivergenceError, TheoryWarning, check_count, check_level
from rlci.core.atomic import FilePath
from rlci.core.results import OK, UNVISITED
from rlci.core.targets import Targets
from rlci.core.types import TargetList
from rlci.envs.recipe import make_env, recipe
from rlci.envs.solving import true_values
from rlci.envs.table import NoTableError, known_masks
from rlci.monitor.statistics import check_method
from rlci.reports.tables import write_csv
from rlci.studies.ledger import Ledger
from rlci.studies.runner import Progress, check_run, replicate

_COUNTS = ("entries", "held", "ok", "ok_held", "finite", "length", "error", "diverged")


@dataclass(frozen=True)
class _Plan:
    env_id: str
    env_kwargs: dict[str, Any]
    agent: str
    agent_options: dict[str, Any]
    methods: list[str]
    checkpoints: list[int]
    targets: TargetList
    warmup: int | str
    level: float
    truth: list[float]


def study(
    env_id: str,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    agent: str = "tabular",
    steps: int = 100_000,
    checkpoints: Sequence[int] | None = None,
    methods: str | Sequence[str] = ("plugin", "P5"),
    targets: TargetList = None,
    warmup: int | str = "auto",
    level: float = 0.95,
    truth: ArrayLike | None = None,
    replications: int = 100,
    seed: int = 0,
    jobs: int = -1,
    scheduler: str | None = None,
    output: FilePath | None = None,
    progress: Progress | None = None,
    **agent_options: Any,
) -> pd.DataFrame:
    """Train many times, and score each method's intervals against the true values.

    Args:
        env_id, env_kwargs: As for `gym.make`; "module:EnvId" reaches your own on any worker.
        agent: "tabular", "soft" or "linear". Further keywords, such as `gamma`, go to it.
        steps: The length of a run.
        checkpoints: The steps at which to score; by default an eighth, a quarter, half and all.
        methods: The methods, which share each run.
        targets, warmup: As for `CICallback`. Of a whole table, the visited entries count.
        level: The confidence level.
        truth: The true table, where `true_values` cannot give it.
        replications: The number of runs.
        seed: Fixes all runs.
        jobs: Worker processes; -1 for all cores.
        scheduler: The address of a Dask scheduler to run on instead.
        output: A folder for results.csv and coverage.png. An interrupted study resumes from it.
        progress: Called with the finished and the total number of runs.

    Returns:
        One row per method and checkpoint: `coverage`, the mean `length` and `bias` of the finite
        intervals, `ok_share`, `ok_coverage`, and the runs that `diverged` and were left out. The
        `_se` columns are standard errors that treat runs, not entries, as independent.
    """
    check_run(replications, seed, jobs)
    steps = check_count("steps", steps, 1)
    stops = (
        [max(1, steps // share) for share in (8, 4, 2, 1)] if checkpoints is None else checkpoints
    )
    env = make_env(env_id, env_kwargs or {})
    learner = make_agent(agent, env, seed=0, **agent_options)
    if truth is None:
        try:
            legal = known_masks(env) if learner.obey_masks else None
            if learner.obey_masks and legal is None:
                raise NoTableError("the action masks of its states are not known beforehand")
            truth = true_values(env, learner.gamma, learner.temperature, legal=legal)
        except NoTableError as error:
            raise NoTableError(f"a study needs true values (truth= in Python): {error}") from None
    layout = learner.profile().layout
    if np.size(truth) != layout.size:
        raise ValueError(f"truth must have shape {layout.shape}, got {np.shape(truth)}")
    names = [methods] if isinstance(methods, str) else methods
    # The recipe pins what the id leaves to chance, such as a random map.
    arguments = recipe(env) or {}
    plan = _Plan(
        env_id,
        dict(env_kwargs or {}) | {k: v for k, v in arguments.items() if k == "desc"},
        agent,
        agent_options,
        list(dict.fromkeys(map(check_method, names))),
        sorted({check_count("a checkpoint", stop, 1) for stop in stops}),
        targets,
        warmup,
        check_level(level),
        Targets.parse(targets, layout).evaluate(np.ravel(truth)).tolist(),
    )
    callbacks = _callbacks(plan)
    learner.learn(0, callbacks)  # settings that cannot work fail here, not on a worker

    ledger = Ledger(output, {"seed": seed, **_describe(plan), "trial": _trial(plan, env)})
    task = {"study": partial(_one_run, plan)}
    runs = replicate(task, replications, seed, ledger, jobs, scheduler, progress)["study"]
    rows = pd.DataFrame(
        {"design": env_id, "method": callback.monitor.method, "steps": stop}
        | _summarize(dict(zip(_COUNTS, runs[:, m, c].T, strict=True)))
        for m, callback in enumerate(callbacks)
        for c, stop in enumerate(plan.checkpoints)
    )
    if output is not None:
        _write(rows, Path(output), level)
    return rows


def pooled_share(hits: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """`sum(hits) / sum(totals)` and its standard error, with runs as the independent units."""
    if not totals.sum():
        return np.nan, np.nan
    share = hits.sum() / totals.sum()
    return float(share), float(np.sqrt(((hits - share * totals) ** 2).sum()) / totals.sum())


def _callbacks(plan: _Plan) -> list[CICallback]:
    return [CICallback(plan.targets, method, plan.warmup, history=0) for method in plan.methods]


def _describe(plan: _Plan) -> dict[str, Any]:
    """The plan's settings. Functions go by name, as their addresses change between runs."""

    def plain(value: object) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return getattr(value, "__qualname__", value)

    return plain(asdict(plan) | {"truth": [float(f"{value:.9g}") for value in plan.truth[:100]]})


def _trial(plan: _Plan, env: gym.Env) -> str:
    """The outcome of a short run, which tells apart users' functions that share a name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TheoryWarning)
        agent = make_agent(plan.agent, env, seed=0, **plan.agent_options)
        with suppress(DivergenceError):
            agent.learn(200)
    return f"{np.abs(agent.flat_values()).sum():.9g}"


def _one_run(plan: _Plan, seed: np.random.SeedSequence) -> np.ndarray:
    scores = np.zeros((len(plan.methods), len(plan.checkpoints), len(_COUNTS)))
    truth, callbacks = np.array(plan.truth), _callbacks(plan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TheoryWarning)  # given once already, before the runs
        env = make_env(plan.env_id, plan.env_kwargs)
        agent = make_agent(plan.agent, env, seed=seed, **plan.agent_options)
        for c, stop in enumerate(plan.checkpoints):
            try:
                agent.learn(stop - agent.steps, callbacks)
                results = [callback.interval(plan.level).reshape((-1,)) for callback in callbacks]
            except DivergenceError:
                scores[:, c, -1] = 1
                continue
            for m, result in enumerate(results):
                counted = (result.status != UNVISITED) | (plan.targets is not None)
                held, ok = result.covers(truth) & counted, result.status == OK
                finite = np.isfinite(result.half_width)
                sums = (counted, held, ok, held & ok, finite, 2 * result.half_width[finite])
                scores[m, c, :-1] = *map(np.sum, sums), (result.estimate - truth)[finite].sum()
    env.close()
    return scores


def _summarize(counts: dict[str, np.ndarray]) -> dict[str, float]:
    coverage, coverage_se = pooled_share(counts["held"], counts["entries"])
    bias, bias_se = pooled_share(counts["error"], counts["finite"])
    ok_coverage, ok_coverage_se = pooled_share(counts["ok_held"], counts["ok"])
    return {
        "coverage": coverage,
        "length": pooled_share(counts["length"], counts["finite"])[0],
        "coverage_se": coverage_se,
        "bias": bias,
        "bias_se": bias_se,
        "ok_share": pooled_share(counts["ok"], counts["entries"])[0],
        "ok_coverage": ok_coverage,
        "ok_coverage_se": ok_coverage_se,
        "replications": len(counts["held"]),
        "diverged": int(counts["diverged"].sum()),
    }


def _write(rows: pd.DataFrame, folder: Path, level: float) -> None:
    from rlci.plots.studies import coverage_figure
    from rlci.plots.style import save_figure

    write_csv(rows, folder / "results.csv")
    save_figure(
        coverage_figure(rows, rows.method.unique(), level, "steps"), folder / "coverage.png"
    )
