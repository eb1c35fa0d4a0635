"""The two entry points for data that already exist: `analyze` and `merge`."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from numbers import Real
from typing import Any

import numpy as np

from rlci.core.arguments import check_count
from rlci.core.atomic import FilePath
from rlci.core.options import documents_options
from rlci.core.types import Legal, Range, TablePolicy
from rlci.loading import load
from rlci.logs.evaluations import join_evaluations, read_evaluations
from rlci.logs.reading import LogReader, skip_other_files
from rlci.logs.request import ROLES, LogRequest, Names, as_names
from rlci.logs.results import EvaluationLog, SeriesLog
from rlci.logs.scores.across_runs import scores_across_runs
from rlci.logs.series import join_series, read_series
from rlci.logs.sources import LogSource, SavedFile, find_sources, shorten_names
from rlci.logs.tables import EmptyLog, LogError, LogWarning, NotALog, ReportProgress, Table
from rlci.logs.transitions.reading import TransitionContent, pool_transitions, read_transitions
from rlci.monitor.core import Monitor
from rlci.monitor.pooling import merged
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import gather_options

#: The keywords of `analyze` that a `LogRequest` takes as they are.
_PASSED_ON = (
    *("gamma", "temperature", "across_runs", "dead_ends", "last_row", "label_case", "skip_nan"),
    *("encoding", "delimiter", "decimal", "sheet"),
)


@documents_options
def analyze(
    source: object,
    *,
    columns: Names = (),
    across_runs: bool = False,
    method: str = "auto",
    warmup: int | str = "auto",
    gamma: float | None = None,
    temperature: float = 0.0,
    reward_range: Range | None = None,
    state: Names | None = None,
    action: Names | None = None,
    reward: str | None = None,
    next_state: Names | None = None,
    terminated: str | None = None,
    truncated: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    label_case: str | None = None,
    skip_nan: bool = False,
    episode: Names | None = None,
    step: str | None = None,
    episode_start: str | None = None,
    dead_ends: str | None = None,
    last_row: str | None = None,
    sheet: str | None = None,
    return_range: Range | None = None,
    legal: Legal = "auto",
    deterministic: bool = False,
    policy: TablePolicy | None = None,
    planned_steps: int | None = None,
    action_names: Sequence[str] | None = None,
    propensity: str | None = None,
    run: Names | None = None,
    last: float = 1,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Any:
    """Give intervals for a log, a data set or a saved run. Logs are read in blocks, at any size.

    Each keyword stands for the flag of `rlci analyze` with the same name, and `columns` for
    `--column`.

    Args:
        source: A file, a folder, "-" for standard input, a data frame, a dict of arrays, a replay
            buffer or its model, a local Minari data set (its folder, its id or itself), or a file
            that rlci saved. It may also be a list of those, whose transitions are then pooled.
        columns: The series to read. In a file without a header, columns are numbered from 0.
        across_runs: Give one interval for the mean over the training runs of one algorithm on one
            task. The runs are found as `rlci.benchmark` finds them.
        method: The method for a series: "P<K>", "L<m>" or "OBM". "auto" is P5.
        warmup: How many first values of a series to drop. "auto" drops an eighth to a quarter,
            but none of returns or successes that do not drift. With `across_runs`, a number makes
            a run's score the mean of the rest.
        gamma: The discount, for a log of transitions. At 0 (a bandit) no next state is needed.
        temperature: The entropy temperature, for soft Q*; 0 gives Q*.
        state, action, reward, next_state, terminated, truncated, episode, step, episode_start:
            The column with that role, if its name is unusual, or "none" if there is none. A state,
            an action or an episode's id may be made of several columns.
        encoding, delimiter, decimal, sheet: These are detected unless they are given.
        label_case: "ignore" or "keep" the difference between labels such as "Left" and "left".
        skip_nan: Skip NaN and the like in a series, instead of refusing it.
        dead_ends: "terminal" ends an episode at any state that is never left, and "unknown" leaves
            such states without a value and without a warning.
        last_row: "terminal" or "truncated": how episodes end in a log that has neither next states
            nor a terminated column.
        return_range: The lowest and highest possible return: at `gamma` for transitions, and
            otherwise of an evaluation's episode or of a run's score.
        planned_steps: The number of transitions at which anytime intervals are tightest.
        propensity: The column with the logging policy's probability of each action, if its name
            is unusual, or "none". It shows whether that policy saw more than the state.
        run: With `across_runs`, the column that names the run. "file", "folder", "columns" and
            "rows" make each of those a run.
        last: With `across_runs`, a run's score is the mean of this many last values, or of this
            share of them if it is below 1.
        jobs: For several logs, the number of worker processes, or -1 for all cores.
        scheduler: The address of a Dask scheduler, whose workers must see the same paths.
        progress: A function that is called with the percentage read so far, and 100.

    Returns:
        An object with `interval(level)` and `summary(level)`. It is a `Monitor` for transitions
        with finite states and actions, and an `EpisodeLog` for other transitions. It is a
        `SeriesLog` for columns, an `EvaluationLog` for the `evaluations.npz` of Stable-Baselines3,
        and a `RunScores` with `across_runs`. A saved run gives the object that was saved.

    Raises:
        LogError: A log is malformed or ambiguous. The message names the row, column and keyword.
        FileNotFoundError: A path does not exist, or is a folder without logs.
        ImportError: The format needs an optional package, which the message names.

    Example:
        >>> import rlci
        >>> clicks = {"item": ["a", "b"] * 200, "click": [1, 0, 0, 0] * 100}
        >>> log = rlci.analyze(clicks, gamma=0, state="none", action="item", reward="click")
        >>> log.interval().estimate.tolist()
        [[0.5, 0.0]]
    """
    keywords = dict(locals())
    # These say which run a score is from. Without `across_runs`, two of them describe transitions.
    of_runs = {role: keywords.pop(role) for role in ("run", "step", "episode") if across_runs}
    if not across_runs and (run is not None or last != 1):
        raise LogError("run= and last= are about the scores of runs; give across_runs=True too")
    request = LogRequest(
        options=gather_options(keywords),
        columns=as_names(columns),
        roles={role: names for role in ROLES if (names := as_names(keywords.get(role)))},
        **{name: keywords[name] for name in _PASSED_ON},
    )
    if jobs != -1:
        check_count("jobs (or -1 for all cores)", jobs, 1)

    def report(share: float) -> None:
        if progress:
            progress(int(100 * share), 100)

    reader, to_warn = LogReader(int(jobs), scheduler, report), list[str]()
    if isinstance(source, list | tuple) and source and isinstance(source[0], Real | np.bool_):
        source = {"score": source}
    if across_runs:
        result: object = scores_across_runs(source, request, of_runs, last, reader, to_warn)
    else:
        result = _analyze_sources(source, request, reader, to_warn)
    for message in dict.fromkeys(to_warn):
        warnings.warn(str(message), LogWarning, stacklevel=2)
    if action_names is not None:
        _name_actions(result, request)
    return result


def _analyze_sources(
    source: object, request: LogRequest, reader: LogReader, to_warn: list[str]
) -> object:
    with ExitStack() as stack:
        sources = find_sources(source, request, stack)
        saved = {each.name: each.content for each in sources if isinstance(each.content, SavedFile)}
        logs = [each for each in sources if not isinstance(each.content, SavedFile)]
        if not logs and not request.is_default:
            raise LogError(
                f"{sources[0].name} is a saved run with its own settings, so leave out the options "
                "that describe a log or its task. To change a setting such as deterministic, pass "
                "it to a new wrapper or SB3Callback, with resume=rlci.load(...)"
            )
        results = [(logs[0].name, _analyze_logs(logs, request, reader, to_warn))] if logs else []
        results += [(name, _with_intervals(file.load(), name)) for name, file in saved.items()]
    if len(results) == 1:
        return results[0][1]
    return merged(
        [_monitor_of(each, name) for name, each in results], [name for name, _ in results]
    )


def _analyze_logs(
    sources: list[LogSource], request: LogRequest, reader: LogReader, to_warn: list[str]
) -> object:
    """Read `sources` into one result. Warnings for the user are added to `to_warn`."""
    notes: list[str] = []
    logs = skip_other_files(reader.read(sources, request, _read_table), notes, _rank)
    for log in logs:
        if _rank(log.content) != _rank(logs[0].content):
            raise LogError(f"{log.source.name} is another kind of log than the rest; read it apart")
    if isinstance(first := logs[0].content, TransitionContent):
        return pool_transitions(logs, request, reader, notes, to_warn)
    to_warn += [*(warning for log in logs for warning in log.warnings), *notes]
    names = shorten_names([log.source.name for log in logs])
    join = join_series if isinstance(first, SeriesLog) else join_evaluations
    return join({name: log.content for name, log in zip(names, logs, strict=True)}, notes)


def _rank(content: object) -> int:
    """With no keywords, a folder's files can be of different kinds. Evaluations come first."""
    return 2 if isinstance(content, EvaluationLog) else int(isinstance(content, SeriesLog))


def _read_table(table: Table, request: LogRequest, report: ReportProgress) -> object:
    """Decide what kind of log `table` is, and read it."""
    if request.gamma is not None or request.roles:
        return read_transitions(table, request, report)
    if (evaluations := read_evaluations(table, request)) is not None:
        return evaluations
    if request.columns:
        return read_series(table, request.columns, request, report)
    if not table.names:
        raise EmptyLog("the log holds no values yet")
    if request.is_header([*table.names, *table.unreadable]):
        return read_transitions(table, request, report)
    if len(table.names) > 1 and table.main_column is None:
        hint = " ('r' is a Monitor's episode return)" if table.is_monitor_file else ""
        raise NotALog(
            f"choose a series with columns=, one of {table.list_names()}{hint}; "
            "or give across_runs=True for the scores of several runs, or gamma= for transitions"
        )
    try:
        return read_series(table, [table.main_column or table.names[0]], request, report)
    except NotALog:
        raise
    except LogError as error:  # Any text file has one column, so this may well not be a log.
        raise NotALog(str(error)) from None


def _name_actions(result: object, request: LogRequest) -> None:
    if not isinstance(monitor := getattr(result, "monitor", None), Monitor):
        raise LogError("action_names= needs transitions with finite actions; leave it out")
    names = request.options.action_names
    options = dataclasses.replace(monitor.run.options, action_names=names)
    monitor.describe(dataclasses.replace(monitor.run, options=options))


def merge(runs: Iterable[Readout | FilePath]) -> Monitor:
    """Pool the transitions of several runs, as if one run had seen them all.

    The runs are left as they are. To compare algorithms over seeds, use `across_runs` instead.

    Args:
        runs: Callbacks, wrappers, results of `analyze` or `merge`, or the paths of saved ones.
            Logs may each have labels of their own; other runs must have the same spaces.

    Returns:
        A monitor with plug-in intervals, whatever the methods of the runs were. It has no learner,
        so its greedy policy is the best one in the data.

    Raises:
        ValueError: The runs differ in a setting such as gamma, or share some of their data.
        TypeError: `runs` is not a list.

    Example:
        >>> import gymnasium as gym, rlci
        >>> callbacks = [rlci.CICallback(), rlci.CICallback()]
        >>> for seed, callback in enumerate(callbacks):
        ...     _ = rlci.agents.TabularQ(gym.make("FrozenLake-v1"), seed=seed).learn(1000, callback)
        >>> merge(callbacks).interval().n
        2000
    """
    if isinstance(runs, str | os.PathLike) or not isinstance(runs, Iterable):
        raise TypeError("merge takes a list of runs, such as merge([first, second])")
    monitors, names = [], []
    for number, run in enumerate(runs, 1):
        is_path = isinstance(run, str | os.PathLike)
        names.append(str(run) if is_path else f"run {number}")
        monitors.append(_monitor_of(load(run) if is_path else run, names[-1]))  # type: ignore[arg-type]
    return merged(monitors, names)


def _monitor_of(run: object, name: str) -> Monitor:
    """The monitor of a run, of a wrapper inside it, or of the callback saved with an agent."""
    while not hasattr(run, "interval") and hasattr(run, "unwrapped") and hasattr(run, "env"):
        run = run.env
    if not isinstance(monitor := getattr(_with_intervals(run, name), "monitor", None), Monitor):
        raise LogError(f"{name} has no transitions to pool; only those add up over runs")
    return monitor


def _with_intervals(saved: object, name: str) -> object:
    """The one object that gives intervals, among the objects that were `saved` together."""
    parts = list(saved.values()) if isinstance(saved, dict) else saved
    candidates = parts if isinstance(parts, list | tuple) else [parts]
    if len(found := [part for part in candidates if hasattr(part, "interval")]) != 1:
        raise LogError(
            f"{name} holds {len(found)} objects with intervals, not one; give a callback, wrapper, "
            "tracker or estimator, or open a saved file with rlci.load"
        )
    try:
        getattr(found[0], "monitor", None)
    except RuntimeError as error:
        raise LogError(f"{name} was saved before it had any data ({error})") from None
    return found[0]
