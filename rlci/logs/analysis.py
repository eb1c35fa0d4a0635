"""The two entry points for data that already exist: `analyze` and `merge`."""

import dataclasses
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import takewhile
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np

from rlci.core.arguments import check_count
from rlci.core.atomic import FilePath
from rlci.core.notes import WARNING
from rlci.core.options import documents_options
from rlci.core.types import Legal, Range, TablePolicy
from rlci.loading import load
from rlci.logs import series
from rlci.logs.reading import LogReader, ReadLog
from rlci.logs.request import AS_TERMINAL, ROLES, LogRequest
from rlci.logs.results import EvaluationLog, SeriesLog
from rlci.logs.sources import LogSource, SavedFile, find_sources
from rlci.logs.tables import EmptyLog, LogError, LogWarning, NotALog
from rlci.logs.transitions.counting import LogCounts, PooledCounts
from rlci.logs.transitions.episodes import LogFragments, episode_log
from rlci.monitor.core import Monitor
from rlci.monitor.pooling import merged
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import gather_options

#: The name of a column, or the names of several that belong together.
Names = str | int | Sequence[str | int]

_MAX_LISTED_FILES = 5
#: Two independent runs do not log the same sequence if it has this many distinct values.
_MIN_IDENTIFYING_VALUES = 8
#: A log of episodes is identified by the returns of this many first ones.
_IDENTIFYING_EPISODES = 20

Content = TypeVar("Content")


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
        across_runs: Give one interval for the mean over training runs. Each log is a run. In a
            single log, each value of a `seed` or `run` column is one, or else each row.
        method: The method for a series: "P<K>", "L<m>" or "OBM". "auto" is P5.
        warmup: How many first values of a series to drop. "auto" drops an eighth to a quarter.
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
        jobs: For several logs, the number of worker processes, or -1 for all cores.
        scheduler: The address of a Dask scheduler, whose workers must see the same paths.
        progress: A function that is called with the percentage read so far, and 100.

    Returns:
        An object with `interval(level)` and `summary(level)`. It is a `Monitor` for transitions
        with finite states and actions, and an `EpisodeLog` for other transitions. It is a
        `SeriesLog` for series, an `EvaluationLog` for the `evaluations.npz` of Stable-Baselines3,
        and a `RunScores` with `across_runs`. A saved run gives the object that was saved.

    Raises:
        LogError: A log is malformed or ambiguous. The message names the row, column and flag.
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
    request = LogRequest(
        options=gather_options(keywords),
        columns=_as_names(columns),
        roles={role: names for role in ROLES if (names := _as_names(keywords[role]))},
        gamma=gamma,
        temperature=temperature,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
        label_case=label_case,
        skip_nan=skip_nan,
        dead_ends=dead_ends,
        last_row=last_row,
        across_runs=across_runs,
    )
    if jobs != -1:
        check_count("jobs (or -1 for all cores)", jobs, 1)

    def report(share: float) -> None:
        if progress:
            progress(int(100 * share), 100)

    to_warn: list[str] = []
    with ExitStack() as stack:
        sources = find_sources(source, request, stack)
        saved = {each.name: each.content for each in sources if isinstance(each.content, SavedFile)}
        logs = [each for each in sources if not isinstance(each.content, SavedFile)]
        if saved and across_runs:
            raise LogError("--across-runs reads logs; pass saved runs to rlci.across_runs")
        if not logs and not request.is_default:
            raise LogError(
                f"{sources[0].name} is a saved run with its own settings, so leave out the flags "
                "that describe a log or its task. To change a setting such as deterministic, pass "
                "it to a new wrapper or SB3Callback, with resume=rlci.load(...)"
            )
        reader = LogReader(int(jobs), scheduler, report)
        results = _analyze_logs(logs, request, reader, to_warn) if logs else []
        results += [(name, _with_intervals(file.load(), name)) for name, file in saved.items()]
    for message in dict.fromkeys(to_warn):
        warnings.warn(str(message), LogWarning, stacklevel=2)
    result = results[0][1]
    if len(results) > 1:
        monitors = [_monitor_of(each, name) for name, each in results]
        result = merged(monitors, [name for name, _ in results])
    if action_names is not None:
        _name_actions(result, request)
    return result


def _as_names(given: Names | None) -> tuple[str, ...]:
    if given is None:
        return ()
    return (str(given),) if isinstance(given, str | int) else tuple(map(str, given))


def _analyze_logs(
    sources: list[LogSource], request: LogRequest, reader: LogReader, to_warn: list[str]
) -> list[tuple[str, object]]:
    """Read `sources`, and combine them into as few named results as possible.

    Only transitions can leave several results, which the caller then merges. Warnings for the
    user are added to `to_warn`.
    """
    logs, notes = _drop_other_files(reader.read(sources, request))
    if 0 < len(fragments := _of_kind(logs, LogFragments)) < len(logs):
        # A very short file of a continuous task looks finite, but must be read like the others.
        again = dataclasses.replace(request, not_finite=next(iter(fragments.values())).reason)
        logs = reader.read([log.source for log in logs], again)
    logs = _drop_copies(logs, request, notes)
    to_warn += [*(warning for log in logs for warning in log.warnings), *notes]
    name = logs[0].source.name
    if request.across_runs and len(logs) > 1:
        _check_one_log_per_run(logs)
        names = _list_files(list(_shorten_names({log.source.name: log for log in logs})))
        notes.insert(0, f"These logs were taken for runs of one algorithm on one task: {names}.")
    if evaluations := _of_kind(logs, EvaluationLog):
        joined = series.join_evaluations(_shorten_names(evaluations), notes)
        return [(name, series.scores_of_evaluations(joined) if request.across_runs else joined)]
    if scores := _of_kind(logs, series.LogScores):
        return [(name, series.scores_of_series(_shorten_names(scores), request, notes))]
    if columns := _of_kind(logs, SeriesLog):
        return [(name, series.join_series(_shorten_names(columns), notes))]
    if fragments := _of_kind(logs, LogFragments):
        return [(name, episode_log(list(fragments.values()), request, notes))]
    results: list[tuple[str, object]] = list(_of_kind(logs, Monitor).items())
    if counted := [log for log in logs if isinstance(log.content, LogCounts)]:
        results.insert(0, (name, _pool_counts(counted, request, reader, notes, to_warn)))
    return results


def _pool_counts(
    logs: list[ReadLog],
    request: LogRequest,
    reader: LogReader,
    notes: list[str],
    to_warn: list[str],
) -> Monitor:
    counts = _of_kind(logs, LogCounts)
    pool = PooledCounts(list(counts.values()), request)
    if note := pool.dead_end_note():
        notes = [*notes, note]
        to_warn += [note] if note.kind == WARNING else []
    if request.dead_ends == AS_TERMINAL and (dead_ends := pool.dead_ends()):
        # The dead ends are known only now that every log has been read, so all are read again.
        again = dataclasses.replace(request, terminal_states=dead_ends)
        counts = _of_kind(reader.read([log.source for log in logs], again), LogCounts)
        pool = PooledCounts(list(counts.values()), request)
    return pool.monitor(list(counts), notes)


def _of_kind(logs: list[ReadLog], kind: type[Content]) -> dict[str, Content]:
    """The contents of those `logs` that are of `kind`, by their names."""
    return {log.source.name: log.content for log in logs if isinstance(log.content, kind)}


def _drop_other_files(logs: list[ReadLog]) -> tuple[list[ReadLog], list[str]]:
    """The logs that are of the kind asked for, and notes that name the files that are skipped."""
    errors = _of_kind(logs, NotALog)
    if not (kept := [log for log in logs if not isinstance(log.content, NotALog)]):
        # No file could be read, so raise the most helpful of their errors: one that suggests a
        # column, then one that suggests a flag, then one that does not reject the file by name.
        texts = {name: str(error) for name, error in errors.items()}
        name = max(
            texts,
            key=lambda n: ("did you mean" in texts[n], "--" in texts[n], n not in texts[n]),
        )
        raise LogError(texts[name] if name in texts[name] else f"{name}: {texts[name]}")
    empty = list(_of_kind(logs, EmptyLog))
    others = [name for name in errors if name not in empty]
    # With no flags, the files of a folder can be of different kinds. Evaluations come first.
    families = [EvaluationLog, SeriesLog | series.LogScores, LogCounts | LogFragments | Monitor]
    family = next(each for each in families if any(isinstance(log.content, each) for log in kept))
    for log in (log for log in kept if not isinstance(log.content, family)):
        if not log.source.was_found:
            raise LogError(f"{log.source.name} is another kind of log than the rest; read it apart")
        others.append(log.source.name)
    notes = [f"Skipped as they are empty: {_list_files(empty)}."] if empty else []
    notes += [f"Skipped as they lack the log's columns: {_list_files(others)}."] if others else []
    return [log for log in kept if isinstance(log.content, family)], notes


def _drop_copies(logs: list[ReadLog], request: LogRequest, notes: list[str]) -> list[ReadLog]:
    """The `logs` without those that repeat an earlier one, which are named in `notes`.

    Loggers often write one run in several formats, and counting it twice would make the intervals
    too narrow. For finite transitions, pooling has a test of its own.
    """
    originals: dict[object, ReadLog] = {}
    copies = []
    for log in logs:
        values = np.asarray(_identifying_values(log.content, request), np.float32)
        is_distinctive = len(np.unique(values)) >= _MIN_IDENTIFYING_VALUES
        original = originals.setdefault(values.tobytes() if is_distinctive else id(log), log)
        if original is not log:
            copies.append(f"{log.source.name} (as {original.source.name})")
    if copies:
        notes.append(f"Skipped as they hold the same values as another log: {_list_files(copies)}.")
    return list(originals.values())


def _identifying_values(content: object, request: LogRequest) -> Sequence[float] | np.ndarray:
    """Some values of a log that is to be combined with others, the same in any file format."""
    if isinstance(content, LogFragments):
        first, last = content.fragments[:_IDENTIFYING_EPISODES], content.fragments[-1:]
        return [*(each.total for each in first), *(each.last_row for each in last)]
    if isinstance(content, series.LogScores):
        return np.concatenate([each.sample[1] for each in content.series.values()])
    if isinstance(content, EvaluationLog) and request.across_runs:
        return content.episodes[content.y_label]
    return ()


def _list_files(names: list[str]) -> str:
    more = len(names) - _MAX_LISTED_FILES
    return ", ".join(names[:_MAX_LISTED_FILES]) + (f" and {more:,} more" if more > 0 else "")


def _check_one_log_per_run(logs: list[ReadLog]) -> None:
    """Refuse folders that each hold the same several logs, such as a score and a loss."""
    paths = (PurePath(log.source.name) for log in logs if log.source.was_found)
    counts = Counter(path.name for path in paths if not series.is_monitor_file(path.name))
    if len(repeated := [name for name, count in counts.items() if count > 1]) > 1:
        raise LogError(
            f"several folders have both {repeated[0]} and {repeated[1]}, which may not be runs of "
            f"the same kind; name the files to read, as in */{repeated[0]}"
        )


def _shorten_names(logs: dict[str, Content]) -> dict[str, Content]:
    """The same `logs`, without the folders that all their names begin with."""
    parts = [PurePath(name).parts for name in logs]
    levels = zip(*parts, strict=False)
    shared = sum(1 for _ in takewhile(lambda level: len(set(level)) == 1, levels))
    names = ["/".join(each[min(shared, len(each) - 1) :]) for each in parts]
    return dict(zip(names, logs.values(), strict=True))


def _name_actions(result: object, request: LogRequest) -> None:
    if not isinstance(monitor := getattr(result, "monitor", None), Monitor):
        raise LogError("--action-names needs transitions with finite actions; leave it out")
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
