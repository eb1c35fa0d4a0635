"""Counting the transitions of one log."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rlci.core.data import TERMINAL, Starts, Transitions
from rlci.core.layout import Layout
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.logs.labels import Labels
from rlci.logs.request import TERMINAL_CHOICE, Request
from rlci.logs.spelling import Label
from rlci.logs.tables import LogError, NotALog, Table
from rlci.logs.transitions.order import Order
from rlci.logs.transitions.roles import Roles, find_roles
from rlci.logs.transitions.steps import MAX_ACTIONS, MAX_STATES, StepReader, Steps
from rlci.logs.transitions.successors import Successors
from rlci.methods.tabular.counts import COUNT
from rlci.monitor.core import Monitor
from rlci.monitor.history import Snapshots

_TELLING_ROWS = 500
_CONTINUOUS = (
    "The states look continuous, as few come twice. Transitions then give no intervals: put the "
    "states in bins, or run the policy with rlci evaluate."
)


@dataclass(frozen=True, eq=False)
class Draft:
    """The transitions of one log, with its labels numbered as they came.

    Attributes:
        monitor: Their statistics, in a table with room for any log.
        states, actions: The labels.
        is_left, arrivals: For each state, whether a row begins there, and how often one leads
            there without terminating.
        terminates: Whether any row does.
        layout: The spaces that the log declares.
    """

    monitor: Monitor
    states: list[Label]
    actions: list[Label]
    is_left: np.ndarray
    arrivals: np.ndarray
    terminates: bool
    layout: Layout | None


def count_transitions(table: Table, request: Request, report: Callable[[float], None]) -> Draft:
    """Read `table`, and `report` the share that is done."""
    roles = find_roles(table, request.roles)
    linker = _linker(table, roles, request)
    reader, dead_ends = StepReader(table, roles, request), _DeadEnds(request.terminal_states)
    monitor = _roomy_monitor(request)
    is_left, terminates = np.zeros(MAX_STATES, bool), False

    def take(data: Transitions | Starts) -> None:
        if isinstance(data, Transitions):
            monitor.feed(data)
        else:
            monitor.add(data)

    for steps, masks in reader:
        if table.done:  # half of a rough estimate, to skip snapshots that would surely be dropped
            monitor.snapshots.expect(int(steps.positions[-1] / table.done / 2))
        if masks is not None:
            monitor.add(masks)
        is_left[steps.states[steps.actions >= 0]] = True
        terminates |= bool(steps.ended.any())
        for data in linker.add(dead_ends.ending(steps, reader.states)):
            take(dead_ends.terminating(data))
        report(table.done)
    if not reader.states.labels:
        raise NotALog("the log has a header but no rows")
    for data in linker.finish():
        take(dead_ends.terminating(data))
    if not monitor.steps:
        raise LogError("no row is followed by another of its episode, so there is no transition")

    remarks = [*_remarks_on_ends(table, roles, request), *linker.warnings]
    count = len(reader.states.labels)
    if 2 * count > monitor.steps > _TELLING_ROWS and "." in str(reader.states.labels[-1]):
        remarks.append(_CONTINUOUS)
    table.warnings += [*remarks, *filter(None, [linker.doubt])]
    notes = (*linker.notes, *remarks, *table.notes)
    monitor.describe(dataclasses.replace(monitor.run, notes=notes, data_doubt=linker.doubt))
    assert monitor.counts is not None
    keys, rows = monitor.counts.seen()
    arrivals = np.bincount(keys[:, 1] - TERMINAL, rows[:, COUNT], count + 1)
    return Draft(
        monitor,
        reader.states.labels,
        reader.actions.labels,
        is_left[:count].copy(),
        arrivals[1:],
        terminates or bool(arrivals[0]),
        table.layout,
    )


class _DeadEnds:
    """Makes the steps that lead to some states terminal."""

    def __init__(self, labels: frozenset[Label]) -> None:
        self._labels, self._judged = labels, 0
        self._is_dead = np.zeros(MAX_STATES + 1, bool)

    def ending(self, steps: Steps, states: Labels) -> Steps:
        """`steps`, with those that name a dead end as their next state marked as ended."""
        if not self._labels:
            return steps
        new = slice(self._judged, len(states.labels))
        self._is_dead[new] = [label in self._labels for label in states.labels[new]]
        self._judged = new.stop
        return steps._replace(ended=steps.ended | self._is_dead[steps.reached])

    def terminating(self, data: Transitions | Starts) -> Transitions | Starts:
        """The same for next states that came from the following row."""
        if not self._labels or not isinstance(data, Transitions):
            return data
        reached = data.next_states
        return data._replace(next_states=np.where(self._is_dead[reached], TERMINAL, reached))


def _linker(table: Table, roles: Roles, request: Request) -> Order | Successors:
    if request.last_row is not None and {"next_state", "terminated"} & set(roles.columns):
        raise LogError(
            "--last-row is for a log with neither a next state nor a terminated column; leave it "
            "out, or for states that end episodes give --dead-ends terminal"
        )
    if "next_state" in roles.columns:
        return Order(table, roles)
    return Successors(table, roles, request.last_row)


def _roomy_monitor(request: Request) -> Monitor:
    """Options that are shaped like the table have to wait until its shape is known."""
    options = request.options
    legal = options.legal if isinstance(options.legal, str) else "all"
    options = dataclasses.replace(options, legal=legal, policy=None, action_names=None)
    roomy = Layout.table(FiniteSpace((MAX_STATES,), (0,)), FiniteSpace((MAX_ACTIONS,), (0,)))
    monitor = Monitor.of(Run(Targets(roomy), options, request.needed_gamma(), request.temperature))
    monitor.snapshots = Snapshots(options.history, 1)
    return monitor


def _remarks_on_ends(table: Table, roles: Roles, request: Request) -> list[str]:
    columns = roles.columns
    if roles.is_done and "truncated" not in columns:
        return [
            f"Column {table.names[columns['terminated'][0]]!r} may mix truncation by a time limit "
            "with termination, which biases the values; log 'terminated' itself, or name a "
            "--truncated column."
        ]
    is_settled = "terminated" in request.roles or request.dead_ends == TERMINAL_CHOICE
    if "terminated" in columns or "next_state" not in columns or is_settled:
        return []
    return ["No column says where episodes terminate, so none do; name one with --terminated."]
