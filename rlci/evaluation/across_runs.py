"""`across_runs`: what an algorithm scores over several training runs."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np

from rlci.core.copies import refuse_copies
from rlci.core.notes import WARNING, Note, notes_of_kind
from rlci.core.protocol import Subject
from rlci.core.results import UNVERIFIED, Interval
from rlci.core.types import Range
from rlci.methods.returns.runs import interval_over_runs
from rlci.monitor.readout import BaseReadout

#: A training run: its score, an interval for its score, or its evaluation, callback or wrapper.
TrainedRun = float | Interval | BaseReadout

_SUBJECTS = {
    "episode_return": Subject.EPISODE_RETURN,
    "success_rate": Subject.SUCCESS_RATE,
    "policy_value": Subject.POLICY_VALUE,
}
#: A 95% interval that leaves out this share of its variance still holds 93% of the time.
_MAX_HIDDEN_VARIANCE = 0.16


def across_runs(
    runs: Iterable[TrainedRun],
    others: Iterable[TrainedRun] | None = None,
    level: float = 0.95,
    *,
    quantity: str | None = None,
    score_range: Range | None = None,
) -> Interval:
    """Estimate an algorithm's mean score over training runs, or the difference between two.

    An interval over one agent's episodes says nothing about what another seed would learn. Here
    each run counts once, with its own estimate as its score. The status is `ok` with at least 14
    runs of each algorithm, because a smaller sample can easily miss the occasional run that fails
    to learn. With fewer the status is `sparse` (too little data), and the bounds hold only if the
    scores are roughly normal. For two algorithms, a note gives the win rate beside the mean.

    Args:
        runs: One item for each independent training run: a score, an `Interval`, the result of
            `evaluate`, or a callback or wrapper, whose latest evaluation counts.
        others: The runs of another algorithm, which are not paired with `runs`.
        level: The confidence level.
        quantity: The score of an evaluation or callback: "episode_return", "success_rate" or
            "policy_value". By default it is the episode return, or the policy's value for runs
            that recorded no whole episodes. The policy is the one that was evaluated; for a table
            without evaluations, it is the greedy one.
        score_range: The lowest and highest possible score. The bounds then allow for any score in
            that range, so any number of runs is `ok`. A success rate has the range 0 to 1.

    Returns:
        A single `Interval` for the mean score of `runs`, minus that of `others` if they are given.
        Its `n` counts the runs. It is `unverified` if any run's own score is.

    Raises:
        TypeError: If an item is not a run.
        ValueError: If there are no runs, a score is missing or not finite, one run is given twice,
            or discounted values have different gammas.

    Example:
        >>> import rlci
        >>> result = rlci.across_runs([410, 455, 380, 470, 432], [310, 355, 290, 340, 325])
        >>> round(result.estimate), result.low > 0, result.status
        (105, True, 'sparse')
    """
    groups = [_listed("runs", runs), *([] if others is None else [_listed("others", others)])]
    sources = [run for group in groups for run in group if isinstance(run, BaseReadout)]
    refuse_same_objects([run for group in groups for run in group])
    name = _choose_quantity(quantity, sources)
    scored = [[_score(run, name, level) for run in group] for group in groups]
    scores = [np.array([getattr(each, "estimate", each) for each in group]) for group in scored]
    label = name.replace("_", " ") if sources or quantity else "score"
    if sources and name == "policy_value":
        label = f"policy value (gamma {sources[0].monitor.run.gamma:g})"
    if name == "success_rate" and score_range is None:
        score_range = (0.0, 1.0)
    return interval_over_runs(
        scores[0],
        None if others is None else scores[1],
        level,
        quantity=label,
        score_range=score_range,
        shared_error=_shared_error(groups, name),
        warnings=unverified_scores([each for group in scored for each in group]),
    )


def refuse_same_objects(runs: Sequence[object], error: type[ValueError] = ValueError) -> None:
    """Raise `error` if an evaluation, callback or wrapper occurs twice among `runs`."""
    is_score = [np.isscalar(run) or isinstance(run, Interval | np.ndarray) for run in runs]
    identities = ([] if bare else [id(run)] for run, bare in zip(runs, is_score, strict=True))
    refuse_copies(identities, [f"run {number + 1}" for number in range(len(runs))], error)


def unverified_scores(scores: Sequence[float | Interval]) -> list[Note]:
    """Which runs' own scores are `unverified`, and why."""
    flagged = [each for each in scores if isinstance(each, Interval) and each.status == UNVERIFIED]
    if not flagged:
        return []
    causes = notes_of_kind((note for each in flagged for note in each.notes), WARNING, UNVERIFIED)
    finding = f"The scores of {len(flagged)} of {len(scores)} runs are unverified."
    return [Note(finding if len(scores) > 1 else "A run's score is unverified.", WARNING), *causes]


def share_episodes(runs: Sequence[object], quantity: str) -> bool:
    """Whether `runs` played the same episodes, and their spread hides too much of that noise."""
    evaluated = [run for run in runs if len(_episodes_of(run, quantity)[1]) > 1]
    if len(evaluated) < 2:
        return False
    scores = [_episodes_of(run, quantity)[1] for run in evaluated]
    # Each run's own noise is part of the shared error, but the spread between runs shows that.
    own = sum(np.nanvar(each, ddof=1) / len(each) for each in scores) / len(scores) ** 2
    spread = np.var([np.nanmean(each) for each in scores], ddof=1) / len(scores)
    return bool(_shared_error([evaluated], quantity) ** 2 - own > _MAX_HIDDEN_VARIANCE * spread)


def _listed(name: str, runs: Iterable[TrainedRun]) -> list[TrainedRun]:
    is_single = isinstance(runs, Interval) and not runs.shape
    if is_single or isinstance(runs, str | Mapping) or not isinstance(runs, Iterable):
        hint = "; a confidence level is given as level=" if isinstance(runs, Real) else ""
        raise TypeError(
            f"{name} must be a list with one score, evaluation or callback for each training run, "
            f"got a {type(runs).__name__}{hint}"
        )
    if len(getattr(runs, "columns", ())) > 1:
        raise TypeError(
            f"{name} is a data frame with several columns; pass the column that has one score for "
            "each run, or average each run's episodes"
        )
    # Iterating over a data frame would give its column names, which may be numbers.
    runs = runs.to_numpy() if hasattr(runs, "to_numpy") else runs
    return list(runs[:, 0] if isinstance(runs, np.ndarray) and runs.shape[1:] == (1,) else runs)


def _choose_quantity(quantity: str | None, sources: list[BaseReadout]) -> str:
    if quantity is None:
        has_episodes = any(each.monitor.can_answer(Subject.EPISODE_RETURN) for each in sources)
        quantity = "episode_return" if has_episodes else "policy_value"
    if quantity not in _SUBJECTS:
        raise ValueError(f"quantity must be one of {', '.join(_SUBJECTS)}; got {quantity!r}")
    gammas = {each.monitor.run.gamma for each in sources}
    if quantity == "policy_value" and len(gammas) > 1:
        raise ValueError(
            "the runs have different gammas, so their discounted values cannot be compared; "
            "evaluate them at one gamma, or use quantity='episode_return'"
        )
    return quantity


def _score(run: TrainedRun, quantity: str, level: float) -> float | Interval:
    if isinstance(run, BaseReadout):
        asked = run.monitor.question(level=level, subject=_SUBJECTS[quantity], policy="greedy")
        return run.monitor.ask(asked)
    if isinstance(run, Interval) and not run.shape:
        return run
    if isinstance(run, Real | np.bool_) or getattr(run, "shape", None) == ():
        return float(run)  # type: ignore[arg-type]
    raise TypeError(
        f"a run must be one score, an evaluation or a callback, got a {type(run).__name__}; "
        "average each run's episodes, or evaluate each model with rlci.evaluate"
    )


def _shared_error(groups: Sequence[Sequence[object]], quantity: str) -> float:
    """The standard error that comes from evaluating several runs on the same episode seeds.

    An easy set of starts raises all scores together, so the spread between runs does not show it.
    This is a standard error clustered by episode seed. An episode contributes its deviation from
    its run's mean, times 1 / (R sqrt(n (n - 1))) for R runs in its group and n episodes in its run,
    with a minus sign in the second group. The contributions are summed for each shared seed, and
    the squares of those sums add up to the variance.
    """
    seeds, effects = [np.zeros(0, np.int64)], [np.zeros(0)]
    for sign, group in zip((1, -1), groups, strict=False):
        for run in group:
            own_seeds, values = _episodes_of(run, quantity)
            if len(values) > 1:
                weight = sign / len(group) / math.sqrt(len(values) * (len(values) - 1))
                seeds.append(own_seeds.astype(np.int64))
                effects.append(weight * np.nan_to_num(values - np.nanmean(values)))
    distinct, index, uses = np.unique(
        np.concatenate(seeds), return_inverse=True, return_counts=True
    )
    totals = np.bincount(index, np.concatenate(effects))
    # Episodes that were not seeded have the seed -1, and share nothing.
    return float(np.linalg.norm(totals[(uses > 1) & (distinct >= 0)]))


def _episodes_of(run: object, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """The seed and the score of each episode of a run's latest evaluation, if it has one."""
    record = run.monitor.latest_evaluation if isinstance(run, BaseReadout) else None
    if record is None:
        return np.zeros(0), np.zeros(0)
    episodes = record.episodes
    if quantity == "success_rate":  # No report of success counts as a failure.
        return episodes.seeds, np.nan_to_num(episodes.successes)
    is_discounted = quantity == "policy_value"
    return episodes.seeds, episodes.value_sample().returns if is_discounted else episodes.returns
