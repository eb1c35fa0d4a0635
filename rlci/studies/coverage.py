"""A coverage study: train many times on one task, and count how often intervals hold the truth."""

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
from rlci.studies.runner import ProgressHook, check_run, replicate

#: What a run sums over its entries, for each method and checkpoint: the entries scored, those that
#: held the truth, those `ok`, those both, the finite ones, their lengths and errors, divergence.
_COUNTS = ("entries", "held", "ok", "ok_held", "finite", "length", "error", "diverged")


@dataclass(frozen=True)
class _StudySettings:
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
    progress: ProgressHook | None = None,
    **agent_options: Any,
) -> pd.DataFrame:
    """Train many times, and score each method's intervals against the true values.

    Args:
        env_id: As for `gym.make`. Write "module:EnvId" so that workers can import your own.
        env_kwargs: Keywords for `gym.make`.
        agent: "tabular", "soft" or "linear".
        steps: The length of a run.
        checkpoints: The steps at which to score; by default an eighth, a quarter, half and all.
        methods: The methods, which share each run.
        targets: As for `CICallback`. Of a whole table, only the visited entries are scored.
        warmup: As for `CICallback`.
        level: The confidence level.
        truth: The true table, where `true_values` cannot give it.
        replications: The number of runs.
        seed: Fixes all runs.
        jobs: Worker processes; -1 for all cores.
        scheduler: The address of a Dask scheduler to run on instead.
        output: A folder for results.csv and coverage.png. An interrupted study resumes from it.
        progress: Called with the finished and the total number of runs.
        **agent_options: Keywords for the agent, such as `gamma` or `next_action`.

    Returns:
        One row per method and checkpoint: `coverage`, the mean `length` and `bias` of the finite
        intervals, `ok_share`, `ok_coverage`, and the runs that `diverged` and were left out. The
        `_se` columns are standard errors that treat runs, not entries, as independent.

    Raises:
        NoTableError: The true values cannot be computed, and `truth` was not given.
        ValueError: A setting is invalid, or `output` holds a study with other settings.

    Example:
        >>> rows = study("rlci/RiverSwim-v0", gamma=0.8, steps=2_000, replications=3, jobs=1)
        >>> rows.method.unique().tolist()
        ['plugin', 'P5']
    """
    check_run(replications, seed, jobs)
    steps = check_count("steps", steps, 1)
    if checkpoints is None:
        checkpoints = [max(1, steps // share) for share in (8, 4, 2, 1)]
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
    # FrozenLake may draw a random map, and every run must get the one whose truth was computed.
    arguments = recipe(env) or {}
    settings = _StudySettings(
        env_id,
        dict(env_kwargs or {}) | {k: v for k, v in arguments.items() if k == "desc"},
        agent,
        agent_options,
        list(dict.fromkeys(map(check_method, names))),
        sorted({check_count("a checkpoint", stop, 1) for stop in checkpoints}),
        targets,
        warmup,
        check_level(level),
        Targets.parse(targets, layout).evaluate(np.ravel(truth)).tolist(),
    )
    callbacks = _callbacks(settings)
    learner.learn(0, callbacks)  # Settings that cannot work fail here, and not on a worker.

    saved = {"seed": seed, **_describe(settings), "trial": _short_run_checksum(settings, env)}
    task = {"study": partial(_one_run, settings)}
    runs = replicate(task, replications, seed, saved, output, jobs, scheduler, progress)["study"]
    rows = pd.DataFrame(
        {"design": env_id, "method": callback.monitor.method, "steps": stop}
        | _summarize(dict(zip(_COUNTS, runs[:, m, c].T, strict=True)))
        for m, callback in enumerate(callbacks)
        for c, stop in enumerate(settings.checkpoints)
    )
    if output is not None:
        _write(rows, Path(output), level)
    return rows


def pooled_share(hits: np.ndarray, totals: np.ndarray) -> tuple[float, float]:
    """Return `sum(hits) / sum(totals)` and its standard error, with runs as independent units."""
    if not totals.sum():
        return np.nan, np.nan
    share = hits.sum() / totals.sum()
    return float(share), float(np.sqrt(((hits - share * totals) ** 2).sum()) / totals.sum())


def _callbacks(settings: _StudySettings) -> list[CICallback]:
    return [
        CICallback(settings.targets, method, settings.warmup, history=0)
        for method in settings.methods
    ]


def _describe(settings: _StudySettings) -> dict[str, Any]:
    """Return the settings as plain data. Functions go by name, as their addresses change."""

    def plain(value: object) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return getattr(value, "__qualname__", value)

    rounded = [float(f"{value:.9g}") for value in settings.truth[:100]]
    return plain(asdict(settings) | {"truth": rounded})


def _short_run_checksum(settings: _StudySettings, env: gym.Env) -> str:
    """Return a checksum of a short run, which tells apart user functions that share a name."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TheoryWarning)
        agent = make_agent(settings.agent, env, seed=0, **settings.agent_options)
        with suppress(DivergenceError):
            agent.learn(200)
    return f"{np.abs(agent.flat_values()).sum():.9g}"


def _one_run(settings: _StudySettings, seed: np.random.SeedSequence) -> np.ndarray:
    scores = np.zeros((len(settings.methods), len(settings.checkpoints), len(_COUNTS)))
    truth, callbacks = np.array(settings.truth), _callbacks(settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TheoryWarning)  # It was given once, before the runs.
        env = make_env(settings.env_id, settings.env_kwargs)
        agent = make_agent(settings.agent, env, seed=seed, **settings.agent_options)
        for c, stop in enumerate(settings.checkpoints):
            try:
                agent.learn(stop - agent.steps, callbacks)
                results = [each.interval(settings.level).reshape((-1,)) for each in callbacks]
            except DivergenceError:
                scores[:, c, -1] = 1
                continue
            for m, result in enumerate(results):
                counted = (result.status != UNVISITED) | (settings.targets is not None)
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
    figure = coverage_figure(rows, rows.method.unique(), level, "steps")
    save_figure(figure, folder / "coverage.png")
