"""Reading the scores of evaluations, callbacks and wrappers, by the rules of `across_runs`."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.notes import WARNING, Note
from rlci.core.results import Interval
from rlci.evaluation.across_runs import refuse_same_objects, share_episodes, unverified_scores
from rlci.evaluation.result import Evaluation
from rlci.logs.results import EPISODE_RETURN
from rlci.logs.scores.parts import Part, Priority, ScoreRequest, count_within
from rlci.logs.tables import LogError, plain_name

_SAME_EPISODES = Note(
    "The runs were evaluated on the same episode seeds, so they were lucky or unlucky together, "
    "which the spread between them does not show.",
    WARNING,
    "Evaluate each run with a seed= of its own, or use rlci.across_runs, which allows for this.",
)


def evaluations_part(timesteps: ArrayLike, episodes: Collection[np.ndarray], label: str) -> Part:
    """The part for a run with some `episodes` at each of its `timesteps`."""
    sizes = list(map(len, episodes))
    rows = {
        "step": np.repeat(np.asarray(timesteps, float), sizes),
        "episode": count_within(sizes),
        "score": np.concatenate(list(episodes)).astype(float),
    }
    return Part(rows, label=label, priority=Priority.EVALUATIONS)


def is_trained_run(item: object) -> bool:
    """Whether `item` is the result of one training run, and not a log."""
    has_results = hasattr(item, "return_history") or hasattr(item, "evaluations_results")
    return has_results or isinstance(item, Interval | Real | np.bool_)


def trained_run_parts(runs: Sequence[object], request: ScoreRequest) -> list[Part]:
    """A part for each score, interval, evaluation, callback or wrapper in `runs`."""
    if not all(map(is_trained_run, runs)):
        raise LogError("a saved file has scores only if it is an evaluation, callback or wrapper")
    parts = [_trained_run_part(run, request) for run in runs]
    for part, run in zip(parts, runs, strict=True):
        part.source = run
    for number, part in enumerate(parts if len(parts) > 1 else (), 1):
        part.set_role("run", f"run {number}", "the items of the list")
    return parts


def check_trained_runs(parts: Sequence[Part]) -> None:
    """Refuse a run that is in two of the named `parts`, and warn of runs that shared episodes."""
    groups = defaultdict(list)
    for part in (part for part in parts if part.source is not None):
        groups[part.names("algorithm")[0], part.names("task")[0]].append(part)
    for group in groups.values():
        runs = [part.source for part in group]
        refuse_same_objects(runs, LogError)
        is_success = group[0].label == "success"
        if share_episodes(runs, "success_rate" if is_success else "episode_return"):
            group[0].notes.append(_SAME_EPISODES)


def _trained_run_part(run: Any, request: ScoreRequest) -> Part:
    if not hasattr(run, "return_history") and not hasattr(run, "evaluations_results"):
        if np.ndim(score := getattr(run, "estimate", run)):
            raise LogError("an interval with several entries is not one run's score; choose one")
        return Part({"score": np.array([score], float)}, notes=[*unverified_scores([run])])
    wanted = plain_name(request.columns[0]) if request.columns else "return"
    is_success = "success" in wanted
    if not (is_success or "return" in wanted or "reward" in wanted):
        raise LogError(f'for an evaluation, score= must be "return" or "success"; got {wanted!r}')
    label = "success" if is_success else EPISODE_RETURN
    episodes = getattr(run, "evaluations_successes" if is_success else "evaluations_results", None)
    if episodes:
        return evaluations_part(run.evaluations_timesteps, episodes, label)
    if not hasattr(run, "return_history"):
        needs = "a log_path" + ", and 'is_success' in the environment's info" * is_success
        raise LogError(f"an EvalCallback has recorded no {label}; for that it needs {needs}")
    if isinstance(run, Evaluation):
        result = run.success_rate() if is_success else run.episode_return()
        values = run.episodes()["success"].fillna(0) if is_success else run.episodes()["return"]
        rows = {"episode": values.index.to_numpy(float), "score": values.to_numpy(float)}
        return Part(rows, label=label, notes=[*unverified_scores([result])])
    history = run.success_history() if is_success else run.return_history()
    means = [interval.estimate for interval in history.intervals]
    rows = {"step": np.array(history.steps, float), "score": np.array(means, float)}
    return Part(rows, label=label, notes=[*unverified_scores(history.intervals[-1:])])
