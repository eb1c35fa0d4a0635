"""Counting the transitions of logs with finite states and actions, and pooling the counts.

A log's labels are not known until it has been read. So each log is first counted in a table with
room for any log, where labels are numbered as they appear. `PooledCounts` then moves the counts
of all logs to one table of their sorted labels.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from rlci.core.data import TERMINAL, Starts, Transitions
from rlci.core.layout import Layout
from rlci.core.notes import SCOPE, WARNING, Note
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.logs.cells import EMPTY, LabelIndex
from rlci.logs.request import AS_TERMINAL, LogRequest
from rlci.logs.spelling import Label
from rlci.logs.tables import LogError
from rlci.logs.transitions.columns import RoleBlock, TransitionLog
from rlci.logs.transitions.order import ExplicitTransitions
from rlci.logs.transitions.propensities import PropensitySpread, confounding
from rlci.logs.transitions.rows import LogRows, RowReader, label_limits
from rlci.logs.transitions.successors import ImpliedTransitions
from rlci.monitor.core import Monitor
from rlci.monitor.history import Snapshots
from rlci.monitor.pooling import AS_SEEN, merged, numbers_in, renumbered, space_of

#: A shorter log may well have few repeated states even if its task is small.
_MIN_STEPS_TO_JUDGE_STATES = 500
_MAX_NAMED_STATES = 6
#: In a log whose episodes do terminate, a state that is never left is suspicious only if it was
#: entered this often. Otherwise recording may simply have stopped there.
_MIN_SUSPICIOUS_ARRIVALS = 10

_RARELY_REPEATED = Note(
    "Few states occur twice, as if they were continuous, so most Q-values have no interval.",
    WARNING,
    'Put the states in bins, or give state="none" for the returns of the logged episodes.',
)
_BANDIT = (
    "Each row was read as a separate decision, as in a bandit, so a Q-value is an action's mean "
    "reward. This assumes that whatever else affects the reward did not affect the choice of "
    "action; if something did, give it as state=."
)
_CHOICE_BY_STATE = Note(
    "The best policy picks an action for each state separately, and is compared with the log's own "
    "mix of actions. To compare two policies or algorithms over several tasks, use rlci benchmark.",
    SCOPE,
)


@dataclass(frozen=True, eq=False)
class LogCounts:
    """The transitions of one log, with its labels numbered in the order of their appearance.

    Attributes:
        monitor: Their statistics.
        states, actions: The label of each number.
        was_left: For each state, whether an action was ever taken in it.
        arrivals: For each state, how many transitions led to it without terminating.
        has_terminals: Whether any transition terminated, or the format would say so if one had.
        layout: The spaces that the log declares, if it does.
        propensities: The `extremes` of a `PropensitySpread`.
    """

    monitor: Monitor
    states: list[Label]
    actions: list[Label]
    was_left: np.ndarray
    arrivals: np.ndarray
    has_terminals: bool
    layout: Layout | None
    propensities: pd.DataFrame


def count_transitions(log: TransitionLog, blocks: Iterable[RoleBlock]) -> LogCounts:
    """Count the transitions in the `blocks` of `log`."""
    table, monitor = log.table, _monitor_for_any_labels(log)
    source = _transition_source(log)
    reader, spread = RowReader(log), PropensitySpread(log)
    dead_ends = _DeadEnds(log.request.terminal_states)
    was_left, has_terminals = np.zeros(0, bool), False
    arrivals = np.zeros(1, np.int64)  # The first entry counts `TERMINAL`.

    def read(block: RoleBlock) -> LogRows:
        nonlocal has_terminals, was_left, arrivals
        rows = reader.read(block)
        if new := len(reader.states.labels) - len(was_left):
            was_left, arrivals = np.pad(was_left, (0, new)), np.pad(arrivals, (0, new))
        if table.progress:
            # A long log's history is thinned out, so snapshots that it would drop are not taken.
            # The log's length is only an estimate, which is lowered to be on the safe side.
            monitor.snapshots.expect(int(0.8 * rows.positions[-1] / table.progress))
        if (masks := reader.read_masks(block, rows.states)) is not None:
            monitor.add(masks)
        spread.add(block, rows)
        was_left[rows.states[rows.actions != EMPTY]] = True
        has_terminals |= bool(rows.terminated.any())
        return dead_ends.terminate_rows(rows, reader.states)

    rows = map(read, blocks)
    for data in source.read(rows) if source else map(_bandit_transitions, rows):
        if isinstance(data, Starts):
            monitor.add(data)
            continue
        monitor.feed(transitions := dead_ends.terminate_transitions(data))
        counted = np.bincount(transitions.next_states - TERMINAL)
        arrivals[: len(counted)] += counted
    if not monitor.steps:
        raise LogError("no row is followed by another of its episode, so there is no transition")

    states, warnings = reader.states.labels, _warnings_about_ends(log)
    if 2 * len(states) > monitor.steps > _MIN_STEPS_TO_JUDGE_STATES and "." in str(states[-1]):
        warnings.append(_RARELY_REPEATED)
    data_warning = source.data_warning if isinstance(source, ImpliedTransitions) else None
    table.warnings += warnings
    notes = (*table.notes, *warnings)
    monitor.describe(dataclasses.replace(monitor.run, notes=notes, data_warning=data_warning))
    return LogCounts(
        monitor,
        states,
        reader.actions.labels,
        was_left,
        arrivals[1:],
        has_terminals or bool(arrivals[0]) or table.has_whole_episodes,
        table.layout if log.has("state") else None,
        spread.extremes,
    )


def _bandit_transitions(block: LogRows) -> Transitions:
    """Each row as an episode of one step, which is all that matters at gamma 0."""
    rows = block.part(block.actions != EMPTY)
    next_states, elapsed = np.full(rows.size, TERMINAL), np.zeros(rows.size, np.int64)
    return Transitions(rows.pairs, next_states, rows.rewards, elapsed)


def _transition_source(log: TransitionLog) -> ExplicitTransitions | ImpliedTransitions | None:
    """What finds the next states of `log`, or None if it is a bandit's and needs none."""
    if log.request.last_row is not None and log.has("next_state", "terminated"):
        raise LogError(
            "last_row= is for a log with neither a next state nor a terminated column; leave it "
            'out, or for states that end episodes give dead_ends="terminal"'
        )
    if log.has("next_state"):
        return ExplicitTransitions(log)
    if log.request.gamma == 0:
        log.table.notes += [_BANDIT, _CHOICE_BY_STATE] if log.has("state") else [_BANDIT]
        return None
    log.check_next_row_is_next_state()
    return ImpliedTransitions(log)


def _monitor_for_any_labels(log: TransitionLog) -> Monitor:
    """A monitor for the largest table allowed, without the options that depend on its shape."""
    request, options = log.request, log.request.options
    legal = options.legal if isinstance(options.legal, str) else "all"
    options = dataclasses.replace(options, legal=legal, policy=None, action_names=None)
    layout = Layout.table(*(FiniteSpace((size,), (0,)) for size in label_limits(log.table.layout)))
    run = Run(Targets(layout), options, request.require_gamma(), request.temperature)
    monitor = Monitor.of(run)
    monitor.snapshots = Snapshots(options.history, 1)
    return monitor


def _warnings_about_ends(log: TransitionLog) -> list[Note]:
    request = log.request
    if request.gamma == 0:
        return [
            Note(f"At gamma 0 a Q-value is the immediate reward, so {name}= has no effect on it.")
            for name in ("last_row", "dead_ends")
            if getattr(request, name)
        ]
    if log.has_done and not log.has("truncated"):
        finding = (
            f"Column {log.name('terminated')!r} may mix truncation by a time limit with "
            "termination, which would bias the values."
        )
        remedy = "If the task has a time limit, log 'terminated' itself, or give truncated=."
        return [Note(finding, WARNING, remedy)]
    is_settled = "terminated" in request.roles or request.dead_ends == AS_TERMINAL
    if log.has("terminated") or not log.has("next_state") or is_settled:
        return []
    finding = "No column says where episodes terminate, so the task was read as never ending."
    remedy = 'Name that column with terminated=, or confirm this with terminated="none".'
    return [Note(finding, remedy=remedy)]


class _DeadEnds:
    """Makes the steps that lead to the states with these `labels` terminal."""

    def __init__(self, labels: frozenset[Label]) -> None:
        self._labels = labels
        # `EMPTY` and `TERMINAL` are -1, so they index the extra last entry, which stays false.
        self._is_dead_end = np.zeros(1, bool)

    def terminate_rows(self, rows: LogRows, states: LabelIndex) -> LogRows:
        """`rows`, with those whose next state is a dead end marked as terminated."""
        if not self._labels:
            return rows
        known = self._is_dead_end[:-1]
        new = [label in self._labels for label in states.labels[len(known) :]]
        self._is_dead_end = np.append(known, [*new, False])
        return rows._replace(terminated=rows.terminated | self._is_dead_end[rows.next_states])

    def terminate_transitions(self, transitions: Transitions) -> Transitions:
        """The same for transitions whose next states came from the following rows."""
        if not self._labels:
            return transitions
        ends = self._is_dead_end[transitions.next_states]
        return transitions._replace(next_states=np.where(ends, TERMINAL, transitions.next_states))


def _layout_of(states: list[Label], actions: list[Label]) -> Layout:
    return Layout.table(space_of(states, gaps=True), space_of(actions, gaps=False))


class PooledCounts:
    """The counts of one or more `logs`, with their labels matched up.

    A dead end is a state that is entered without terminating, and is never left in any log.
    """

    def __init__(self, logs: Sequence[LogCounts], request: LogRequest) -> None:
        self._logs, self._request = logs, request
        self._states, self._state_maps = self._unite("state", [log.states for log in logs])
        self._actions, self._action_maps = self._unite("action", [log.actions for log in logs])
        was_left, arrivals = np.zeros(len(self._states), bool), np.zeros(len(self._states))
        for log, indices in zip(logs, self._state_maps, strict=True):
            was_left[indices] |= log.was_left
            arrivals[indices] += log.arrivals
        self._dead_end_arrivals = np.where(was_left, 0, arrivals)

    def dead_ends(self) -> frozenset[Label]:
        """The labels of the dead ends, as each of the logs spells them."""
        return frozenset(
            log.states[own]
            for log, indices in zip(self._logs, self._state_maps, strict=True)
            for own in np.flatnonzero(self._dead_end_arrivals[indices])
        )

    def dead_end_note(self) -> Note | None:
        """What the user should know about the dead ends, if anything."""
        choice, arrivals = self._request.dead_ends, self._dead_end_arrivals
        if choice == AS_TERMINAL and arrivals.any():
            names = self._list_states(arrivals > 0)
            return Note(f"States that are never left were read as terminal: {names}.")
        has_terminals = any(log.has_terminals for log in self._logs)
        is_suspicious = arrivals >= (_MIN_SUSPICIOUS_ARRIVALS if has_terminals else 1)
        if choice is not None or self._request.gamma == 0 or not is_suspicious.any():
            return None
        return Note(
            "These states are entered but never left, so their values are unknown: "
            f"{self._list_states(is_suspicious)}.",
            WARNING,
            'If episodes end there, give dead_ends="terminal".',
        )

    def confounding(self) -> Note | None:
        """The warning that propensities differ among the rows of one state and action, if so."""
        maps = zip(self._logs, self._state_maps, self._action_maps, strict=True)
        extremes = []
        for log, states, actions in maps:
            own = log.propensities.index.to_numpy(np.int64)
            state, action = np.divmod(own, log.monitor.layout.shape[1])
            pairs = states[state] * len(self._actions) + actions[action]
            extremes.append(log.propensities.set_axis(pairs))
        return confounding(extremes, self._states, self._actions)

    def monitor(self, names: Sequence[str], notes: Sequence[str]) -> Monitor:
        """All the transitions in one table. `names` are those of the logs."""
        request, layouts = self._request, [log.layout for log in self._logs]
        declared = next(filter(None, layouts), None)
        for name, own in zip(names, layouts, strict=True):
            if own not in (None, declared):
                raise LogError(
                    f"{names[layouts.index(declared)]} and {name} have different spaces; only runs "
                    "on one task can be pooled"
                )
        labels = self._states, self._actions
        try:
            layout = declared or _layout_of(*labels)
            states, actions = map(numbers_in, layout.spaces(), labels)
        except ValueError:  # Another log has labels beyond the spaces that one declares.
            declared, layout = None, _layout_of(*labels)
            states, actions = map(numbers_in, layout.spaces(), labels)
        settings: dict[str, object] = {"gamma": request.gamma, **({} if declared else AS_SEEN)}
        if len(state_columns := request.roles.get("state", ())) > 1:
            settings["state"] = list(state_columns)
        warning = self.confounding()
        parts = []
        for number, log in enumerate(self._logs):
            run = dataclasses.replace(
                log.monitor.run,
                targets=Targets(layout),
                options=request.options,
                notes=(*notes, *log.monitor.run.notes),
                data_warning=warning or log.monitor.run.data_warning,
                settings=settings,
                task=PurePath(names[number]).name,
            )
            maps = states[self._state_maps[number]], actions[self._action_maps[number]]
            parts.append(renumbered(log.monitor, run, *maps))
        return parts[0] if len(parts) == 1 else merged(parts, names)

    def _unite(self, role: str, each: list[list[Label]]) -> tuple[list[Label], list[np.ndarray]]:
        """The labels of all logs, and for each log the indices of its own labels among them."""
        if len(each) == 1:
            return each[0], [np.arange(len(each[0]))]
        limit = max(log.monitor.layout.shape[role == "action"] for log in self._logs)
        united = LabelIndex(role, limit, self._request.label_case)

        def index(label: Label) -> int:
            try:
                return united.index(label)
            except ValueError as error:
                raise LogError(f"across the logs, the {role} {label!r} {error}") from None

        return united.labels, [np.array(list(map(index, labels)), np.int64) for labels in each]

    def _list_states(self, is_chosen: np.ndarray) -> str:
        """The most often entered of some dead ends, as text."""
        indices = np.flatnonzero(is_chosen)
        order = np.argsort(-self._dead_end_arrivals[indices], kind="stable")[:_MAX_NAMED_STATES]
        names = ", ".join(f"{self._states[index]!r:.40}" for index in indices[order])
        more = len(indices) - len(order)
        return f"{names} and {more:,} more" if more else names
