"""Pooling the transitions of several runs into one monitor.

The runs are checked to be of one task and not to share data. Logs, whose spaces are only the labels
that occur in them, are first renumbered to a common table.
"""

import dataclasses
import hashlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from rlci.core.copies import refuse_copies
from rlci.core.layout import Layout
from rlci.core.options import AUTO, Facts
from rlci.core.protocol import Evidence, View
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.methods.checks.evidence import PooledRuns
from rlci.methods.tabular.counts import COUNT, HIGHEST, LOWEST, SUM, TransitionCounts
from rlci.methods.tabular.evidence import ModelView
from rlci.monitor.core import Monitor
from rlci.monitor.statistics import first_of

#: Marks, in a run's settings, that its spaces are only the labels that occurred, as a log's are.
AS_SEEN = {"labels": "as seen"}

_MAX_WITH_GAPS = 1_000_000


def space_of(labels: Sequence[Hashable], *, gaps: bool) -> FiniteSpace:
    """The space of `labels`: a range of integers if they fill one, or else the sorted labels.

    With `gaps`, integers that start from 0 may also miss some of the range, as an environment's
    states do when not all were seen. Actions are read without gaps, since a missing one would count
    as an action that exists and was never tried.
    """
    if all(isinstance(label, int) for label in labels):
        numbers = np.array(labels)
        first, size = int(numbers.min()), int(numbers.max() - numbers.min()) + 1
        max_size = min(10 * len(labels) + 1_000, _MAX_WITH_GAPS)
        if size <= (max_size if gaps and 0 in numbers else len(labels)):
            return FiniteSpace((size,), (first,))
    return FiniteSpace.named(sorted(labels, key=_sort_key))


def numbers_in(space: FiniteSpace, labels: Sequence[Hashable]) -> np.ndarray:
    """The index in `space` of each of `labels`. A tuple lists all of a value's coordinates."""
    if space.names is not None:
        return np.array([space.index(label) for label in labels], np.int64)
    form = "int" if len(space.shape) == 1 else ("array", None)
    return FiniteSpace(space.shape, space.start, form).indices(labels)


def renumbered(monitor: Monitor, run: Run, states: np.ndarray, actions: np.ndarray) -> Monitor:
    """The data of `monitor` as `run`, where state s is `states[s]` and action a `actions[a]`."""
    # Evidence infers the number of actions from this mapping, so new actions are appended to it.
    every = np.arange(run.layout.spaces()[1].size)
    actions = np.append(actions, np.setdiff1d(every, actions))
    evidence = [each.renumbered(states, actions) for each in monitor.evidence]
    result = Monitor.of(run, *filter(None, evidence))
    result.steps, result.snapshots.spacing = monitor.steps, monitor.snapshots.spacing
    for kept in monitor.snapshots.kept:
        views = [view.renumbered(states, actions) for view in kept.views]
        result.snapshots.kept.append(dataclasses.replace(kept, views=list(filter(None, views))))
    return result


def _sort_key(label: Hashable) -> tuple:
    """A sort key for labels of mixed types: numbers, then text, then tuples."""
    if isinstance(label, tuple) and not all(isinstance(part, int) for part in label):
        return "tuple", 1, tuple(map(_sort_key, label))
    return type(label).__name__, 0, label


#: A table of counts identifies its run if an independent run is less likely than this to match it.
_IDENTIFYING = 1e-9


@dataclass(frozen=True, eq=False)
class _EmptyView(View):
    @property
    def nbytes(self) -> int:
        return 0


class Origins(Evidence, kind="origins"):
    """Hashes of the runs in a pool, kept so that a later pooling can refuse to add one again."""

    _saved = ("fingerprints",)

    def __init__(self, fingerprints: np.ndarray) -> None:
        self.fingerprints = fingerprints

    def add(self, data: object, step: int) -> None:
        """New data have no origin to record."""

    def view(self) -> View:
        """A view that answers nothing."""
        return _EmptyView()


def _fingerprints(monitor: Monitor) -> list[int]:
    """A hash of the counts now and at each snapshot, and those of the runs pooled into it.

    The snapshots reveal an earlier checkpoint of a run, and a shorter run with the same seed.
    """
    models = (first_of(ModelView, kept.views) for kept in monitor.snapshots.kept)
    tables = [monitor.counts, *(model.counts for model in models if model)]
    spaces = hashlib.blake2b(repr(monitor.layout).encode(), digest_size=8)
    origins = first_of(Origins, monitor.evidence)
    marks = origins.fingerprints.tolist() if origins else []
    for counts in filter(_is_identifying, filter(None, tables)):
        keys, rows = counts.seen()
        order, digest = np.lexsort(keys.T), spaces.copy()
        digest.update(keys[order].tobytes() + rows[order][:, [COUNT, LOWEST, HIGHEST]].tobytes())
        marks.append(int.from_bytes(digest.digest(), "big", signed=True))
    return marks


def _is_identifying(counts: TransitionCounts) -> bool:
    """Whether an independent run would practically never give the same `counts`."""
    rows = counts.seen()[1]
    # Continuous rewards never coincide by chance. Rounded ones can, and so can rewards with two
    # values, whose sum is a multiple of the distance between those values.
    spread = np.where(rows[:, HIGHEST] > rows[:, LOWEST], rows[:, HIGHEST] - rows[:, LOWEST], 1.0)
    ends = rows[:, [LOWEST, HIGHEST]]
    is_continuous = (abs(np.round(ends, 4) - ends) > 1e-7).any(axis=1) & (
        abs(np.round(rows[:, SUM] / spread) - rows[:, SUM] / spread) > 1e-6
    )
    # Two independent counts near n are equal with probability about 1 / sqrt(4 pi n). The largest
    # count is left out, as the number of steps determines it.
    log_chance = -0.5 * np.log(4 * np.pi * np.sort(rows[:, COUNT])[:-1]).sum()
    return bool(is_continuous.any() or log_chance < math.log(_IDENTIFYING))


_MAX_NOTES = 12


def merged(monitors: Sequence[Monitor], names: Sequence[str]) -> Monitor:
    """The data of `monitors` together, in one table with all their states and actions."""
    if not monitors:
        raise ValueError("there is nothing to merge; give at least one run")
    for monitor, name in zip(monitors, names, strict=True):
        if monitor.counts is None:
            raise ValueError(
                f"{name} has no transitions to pool; only those add up over runs, and they need "
                "finite spaces and a gamma"
            )
    hashes = list(map(_fingerprints, monitors))
    refuse_copies(([id(each), *own] for each, own in zip(monitors, hashes, strict=True)), names)
    origins = Origins(np.unique(np.array([each for own in hashes for each in own], np.int64)))
    layout = _shared_layout(monitors, names)
    monitors = [_in_layout(*each, layout) for each in zip(monitors, names, strict=True)]
    runs = [monitor.run for monitor in monitors]
    _check_alike(runs, names)
    by_kind: dict[type, list[Evidence]] = {}
    for each in (evidence for monitor in monitors for evidence in monitor.evidence):
        by_kind.setdefault(type(each), []).append(each)
    evidence = [first.pooled(others) for first, *others in by_kind.values()]
    result = Monitor.of(_shared_run(runs), *filter(None, evidence), origins)
    result.add(PooledRuns([monitor.counts for monitor in monitors if monitor.counts]))
    result.steps = sum(monitor.steps for monitor in monitors)
    result.planned = sum(monitor.planned or 0 for monitor in monitors) or None
    return result


def _has_seen_labels_only(monitor: Monitor) -> bool:
    return AS_SEEN.items() <= monitor.run.settings.items()


def _shared_layout(monitors: Sequence[Monitor], names: Sequence[str]) -> Layout:
    """The spaces that the runs declare, or else spaces of all the labels that occur in them."""
    declared = [
        (m.layout, n) for m, n in zip(monitors, names, strict=True) if not _has_seen_labels_only(m)
    ]
    for layout, name in declared:
        if layout != declared[0][0]:
            first, other = (" by ".join(map(str, e.spaces())) for e in (declared[0][0], layout))
            raise ValueError(
                f"{declared[0][1]} and {name} have different spaces ({first}, and {other}); "
                "only runs on one task can be pooled"
            )
    if declared:
        return declared[0][0]
    states, actions = zip(*(monitor.layout.spaces() for monitor in monitors), strict=True)
    return Layout.table(_union(states, gaps=True), _union(actions, gaps=False))


def _union(spaces: Sequence[FiniteSpace], *, gaps: bool) -> FiniteSpace:
    first = spaces[0]
    if all(space == first for space in spaces):
        return first
    if len(first.shape) > 1 and all(space.form == first.form for space in spaces):
        start = np.min([space.start for space in spaces], axis=0)
        end = np.max([np.add(space.start, space.shape) for space in spaces], axis=0)
        return FiniteSpace(tuple((end - start).tolist()), tuple(start.tolist()), first.form)
    return space_of(list({label for space in spaces for label in _labels(space)}), gaps=gaps)


def _labels(space: FiniteSpace) -> list:
    return space.labels(np.arange(space.size)).tolist()


def _in_layout(monitor: Monitor, name: str, layout: Layout) -> Monitor:
    if monitor.layout == layout:
        return monitor
    options = monitor.run.options
    if any(not isinstance(each, str | None) for each in (options.legal, options.policy)):
        raise ValueError(
            f"{name} has other labels than the pool, so its array for legal or policy does not "
            "fit; give all the logs to one call of analyze"
        )
    try:
        maps = list(map(numbers_in, layout.spaces(), map(_labels, monitor.layout.spaces())))
    except ValueError as error:
        raise ValueError(f"{name} is from another task: {error}") from None
    options = dataclasses.replace(options, action_names=None)
    run = dataclasses.replace(monitor.run, targets=Targets(layout), options=options)
    return renumbered(monitor, run, *maps)


def _check_alike(runs: Sequence[Run], names: Sequence[str]) -> None:
    firsts: dict[str, tuple[object, str]] = {}
    for run, name in zip(runs, names, strict=True):
        stated = {each: getattr(run.options, each) for each, _ in Facts.declarations()}
        problem = run.problem
        assert problem is not None
        policy = run.options.policy if problem.policy is None else problem.policy
        stated = {"gamma": run.gamma, "temperature": run.temperature, "policy": policy, **stated}
        if "env_id" in run.settings:  # as `rlci train` records it
            stated |= {key: run.settings.get(key) for key in ("env_id", "env_kwarg")}
        for setting, value in (stated | ({"map": run.grid} if run.grid else {})).items():
            first, owner = firsts.setdefault(setting, (value, name))
            if not _are_equal(first, value):
                shown = [f"{each!r:.60}" for each in (first, value)]
                values = f" ({', and '.join(shown)})" if shown[0] != shown[1] else ""
                raise ValueError(
                    f"{owner} and {name} differ in {setting}{values}; "
                    "only runs with the same settings can be pooled"
                )


def _are_equal(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)  # type: ignore[arg-type]
    return first == second


def _shared_run(runs: Sequence[Run]) -> Run:
    """The description of the pool. Paths cannot be pooled, so path options are reset."""
    first = runs[0]
    is_shared = all(
        _are_equal(getattr(run.targets, part), getattr(first.targets, part))
        for run in runs
        for part in ("starts", "positions", "weights", "names")
    )
    notes = list(dict.fromkeys(note for run in runs for note in run.notes))
    if len(notes) > _MAX_NOTES:
        notes[_MAX_NOTES:] = [f"The runs have {len(notes) - _MAX_NOTES:,} more notes of their own."]
    settings = {
        key: value
        for key, value in first.settings.items()
        if all(_are_equal(run.settings.get(key), value) for run in runs)
    }
    count = sum(int(str(run.settings.get("runs", 1))) for run in runs)
    return Run(
        first.targets if is_shared else Targets(first.layout),
        dataclasses.replace(first.options, method=AUTO, warmup=AUTO, until_half_width=None),
        first.gamma,
        first.temperature,
        tuple(notes),
        data_warning=next((run.data_warning for run in runs if run.data_warning), None),
        grid=next((run.grid for run in runs if run.grid), None),
        task=first.task if all(run.task == first.task for run in runs) else None,
        settings=settings | {"runs": count},
    )
