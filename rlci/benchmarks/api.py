"""`benchmark`: from files, frames or arrays of scores to a `Benchmark`."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rlci.benchmarks.intervals import Sampling
from rlci.benchmarks.reference import read_reference
from rlci.benchmarks.result import Benchmark
from rlci.benchmarks.suite import Suite
from rlci.core.arguments import check_range, check_switch
from rlci.core.notes import SCOPE, WARNING, Note, notes_of_kind
from rlci.core.types import Range
from rlci.logs.scores import read_scores
from rlci.logs.tables import LogWarning, list_some
from rlci.monitor.summary import counted

#: Training that ends before this share of another algorithm's steps counts as shorter.
_SAME_LENGTH = 0.9

Role = str | Sequence[str] | None


def benchmark(
    data: Any,
    score: Role = None,
    algorithm: Role = None,
    task: Role = None,
    run: Role = None,
    step: str | None = None,
    last: float = 1,
    reference: Any = None,
    *,
    episode: str | None = None,
    trials: str | None = None,
    score_range: Range | None = None,
    multitask: bool = False,
    level: float = 0.95,
    **reading: Any,
) -> Benchmark:
    """Compare algorithms over several tasks, from a few training runs on each.

    The tasks are fixed and the runs are random: an interval says what further seeds would give on
    these tasks, and nothing about other tasks. Each task counts equally, however many runs it has.

    Args:
        data: A long data frame, files, folders, `{algorithm: {task: scores}}`, or rliable's
            `{algorithm: array of runs x tasks}`, whose arrays may have a third axis of steps.
        score, algorithm, task, run, step, episode: The column with that role, if its name does not
            tell; several columns; "file" or "folder" for their names; or "none".
        trials: If the score counts successes, the column with the number of episodes.
        last: A run's score is the mean of this many last points, or of this share if below 1.
        reference: The scores that become 0 and 1, such as a random policy's and a human's:
            `{task: (low, high)}`; a frame or file of task, low and high; or a pair `(low, high)` of
            numbers, of `{task: score}`, or of files of scores. If lower is better, give the worse
            score first.
        score_range: The lowest and highest possible score, after normalizing. With it, a single
            task is `ok` from any number of runs. Successes have the range 0 to 1.
        multitask: Whether each run is one agent that was scored on all tasks. By default every
            task has runs of its own, even if their seeds have the same numbers.
        level: The confidence level of the result's intervals, unless a call gives its own.
        **reading: How to read files: `pattern`, `skip_nan`, `encoding`, `delimiter`, `decimal`
            and `sheet`.

    Returns:
        The `Benchmark`. Its aggregates cover the tasks that all algorithms share.

    Raises:
        ValueError: If the scores cannot be read, no task is shared, or `reference` lacks one.

    Example:
        >>> import rlci
        >>> scores = {"new": {"a": [7, 8, 9], "b": [4, 6]}, "old": {"a": [5, 7], "b": [1, 2, 3]}}
        >>> rlci.benchmark(scores).difference("new", "old", "mean").estimate
        2.5
    """
    reading |= {"algorithm": algorithm, "task": task, "run": run, "step": step, "episode": episode}
    table = read_scores(data, score=score, trials=trials, **reading)
    suite = Suite(table, table.run_scores(last), {})
    if not suite.tasks:
        raise ValueError(
            f"no task is shared by all of {list_some(suite.algorithms)}; spell each task alike for "
            "all, or check algorithm= and task="
        )
    if reference is not None:
        suite = replace(suite, reference=read_reference(reference, suite.all_tasks))
    if check_switch("multitask", multitask):
        _check_whole_runs(suite)
    sampling = Sampling(suite.unit, _range_of(suite, score_range), multitask, _dominant(suite))
    own = list(_notes(suite, multitask))
    for note in notes_of_kind(own, WARNING):
        warnings.warn(note, LogWarning, stacklevel=2)
    return Benchmark(suite, sampling, table.describe(last), [*table.notes, *own], level)


def _range_of(suite: Suite, score_range: Range | None) -> Range | None:
    if score_range is None:
        return (0.0, 1.0) if suite.table.is_binary and not suite.reference else None
    lowest, highest = check_range("score_range", score_range)
    scores = np.concatenate([suite.scores(*cell) for cell in suite.raw])
    if scores.min() < lowest or scores.max() > highest:
        raise ValueError(
            f"the {'normalized ' * bool(suite.reference)}scores run from {scores.min():g} to "
            f"{scores.max():g}; widen score_range="
        )
    return lowest, highest


def _check_whole_runs(suite: Suite) -> None:
    runs = suite.runs[suite.runs["task"].isin(suite.tasks)]
    tasks = runs.groupby(["algorithm", "run"], observed=True).size()
    if suite.unit != "runs":
        raise ValueError("multitask=True needs several training runs; name their column by run=")
    if len(partial := tasks[tasks < len(suite.tasks)]):
        (algorithm, run), count = next(iter(partial.items()))
        raise ValueError(
            f"with multitask=True every run needs all {len(suite.tasks)} tasks under one name, but "
            f"run {run} of {algorithm} has {count}; check run="
        )


def _dominant(suite: Suite) -> str | None:
    """The task whose raw scores are larger than those of all others together, if there is one."""
    if suite.reference or len(suite.tasks) < 3:
        return None
    sizes = np.mean([np.nanmean(np.abs(suite.finals(a)), axis=1) for a in suite.algorithms], axis=0)
    return suite.tasks[sizes.argmax()] if sizes.max() > max(sizes.sum() / 2, 1) else None


def _notes(suite: Suite, multitask: bool) -> Iterator[Note]:
    if left_out := [task for task in suite.all_tasks if task not in suite.tasks]:
        lacking = [a for a in suite.algorithms if any((a, t) not in suite.raw for t in left_out)]
        yield Note(
            f"The algorithms are compared on the {counted(len(suite.tasks), 'task')} that they "
            f"share, without {list_some(left_out)}, for which {list_some(lacking)} had no runs.",
            WARNING,
            "Add those runs, or say which tasks are left out.",
        )
    ends = suite.runs.groupby(["task", "algorithm"], observed=True)["step"].max().unstack()
    if (shares := ends.min(axis=1) / ends.max(axis=1)).min() < _SAME_LENGTH:
        steps = ends.loc[shares.idxmin()]
        yield Note(
            f"The final scores come from different steps, such as {steps.min():,.0f} for "
            f"{steps.idxmin()} and {steps.max():,.0f} for {steps.idxmax()}; the learning curves "
            "compare equal ones.",
            SCOPE,
        )
    if suite.unit == "episodes":
        yield Note(
            "No runs are named, so the episodes are random, and the agents and tasks are fixed: "
            "the intervals do not say what another training seed would give.",
            SCOPE,
        )
    else:
        apart = len(suite.tasks) > 1 and not multitask
        yield Note(
            "The tasks are fixed and the seeds are random: the intervals say nothing about other "
            "tasks." + " If one agent was scored on all tasks, pass multitask=True." * apart,
            SCOPE,
        )
    if len(suite.tasks) > 1 and not suite.reference and not suite.table.is_binary:
        yield Note(
            "Tasks with larger scores weigh more, and the optimality gap measures from a score of "
            "1. If the scores are not yet normalized, pass reference=."
        )
