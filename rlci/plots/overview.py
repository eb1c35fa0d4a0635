"""One figure with the pictures that suit a result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from rlci.core.protocol import Subject
from rlci.core.targets import Targets
from rlci.core.types import TargetList
from rlci.monitor.history import History
from rlci.monitor.presenting import Presentation, Source
from rlci.plots.intervals import MAX_ROWS, plot_actions, plot_history, plot_intervals
from rlci.plots.maps import GreedyActions, coordinates_of, draw_policy, draw_states, plot_grid
from rlci.plots.style import add_fonts, as_label, axes_or_new

_MAX_HISTORIES = 4
_MAX_FOREST = 16
_WIDTH, _ROW_HEIGHT = 11.0, 3.4


def overview(
    source: Source,
    level: float = 0.95,
    *,
    truth: ArrayLike | None = None,
    targets: TargetList = None,
    anytime: bool = False,
    action_names: Sequence[str] | None = None,
) -> Figure:
    """Bands over training and a forest plot; for a whole table, a picture of all its states too.

    Of a whole table, the first two show the most visited state.

    Args:
        source: A callback, wrapper, tracker or estimator, or the result of `analyze` or `evaluate`.
        level: The confidence level.
        truth: True values, shaped like the intervals.
        targets, anytime: As for `interval`.
        action_names: One for each action, in place of those that the run has.
    """
    shown = Presentation.of(source, level, targets, anytime=anytime, action_names=action_names)
    return draw_overview(shown, truth)


def draw_overview(shown: Presentation, truth: ArrayLike | None) -> Figure:
    """`overview` for what has been read already."""
    size = np.size(shown.result.estimate)
    exact = np.full(size, None) if truth is None or np.size(truth) != size else np.ravel(truth)
    figure = (_table_overview if shown.is_whole_table else _list_overview)(shown, exact)
    add_fonts(figure)
    return figure


def _list_overview(shown: Presentation, truth: np.ndarray) -> Figure:
    source, flat = shown.source, shown.result.reshape((-1,))
    is_series = hasattr(source, "histories")
    marked = truth
    histories: list[tuple[History, tuple[int, ...], str]] = []
    if hasattr(source, "histories"):
        histories = [(each, (), name) for name, each in source.histories(flat.level).items()]
    elif shown.monitor is not None and shown.question is not None:
        history = shown.monitor.ask_history(replace(shown.question, simultaneous=False))
        places = zip(np.ndindex(shown.result.shape), flat[:_MAX_HISTORIES].names(), strict=False)
        histories = [(history, index, name) for index, name in places]
        if not shown.monitor.layout.is_table and shown.summary.value is not None:
            start = replace(shown.question, subject=Subject.START, policy="greedy")
            course = shown.monitor.ask_history(replace(start, simultaneous=False))
            histories = [(course, (), "the policy's value from the start"), *histories[:2]]
            truth = np.array([None, *truth])
    histories = histories[:_MAX_HISTORIES]
    # Series in different units share no axis.
    with_forest = not is_series and (len(flat) > 1 or not histories)
    panels = len(histories) + with_forest
    columns, rows = min(panels, 2), (panels + 1) // 2
    height = _ROW_HEIGHT * rows
    figure = Figure((_WIDTH * (0.7 if panels == 1 else 1), height), layout="constrained")
    for number, (history, index, name) in enumerate(histories):
        ax = figure.add_subplot(rows, columns, number + 1)
        raw, unit = getattr(source, "samples", {}).get(name), getattr(source, "unit", "steps")
        plot_history(history, index, truth=truth[number], ax=ax, raw=raw, unit=unit)
        ax.set_title(f"{as_label(name)}, {flat.method}")
    if with_forest:
        ax = figure.add_subplot(rows, columns, panels)
        plot_intervals(flat[:_MAX_FOREST], truth=_known(marked[:_MAX_FOREST]), ax=ax)
    return figure


def _table_overview(shown: Presentation, truth: np.ndarray) -> Figure:
    monitor, question, flat = shown.monitor, shown.question, shown.result.reshape((-1,))
    assert monitor is not None and question is not None
    states, actions = monitor.layout.spaces()
    visits = np.isfinite(flat.half_width) if flat.visits is None else flat.visits
    state = int(visits.reshape(-1, actions.size).sum(axis=1).argmax())
    row = slice(state * actions.size, (state + 1) * actions.size)
    leader = row.start + int(np.nan_to_num(flat.estimate[row], nan=-np.inf).argmax())

    grid = monitor.run.grid
    is_walk = grid is not None and grid.moves is not None
    is_map = coordinates_of(shown, GreedyActions.of(shown).states) is not None
    heights = [_ROW_HEIGHT, 4.3 if is_walk else 5.2 if is_map else _ROW_HEIGHT]
    figure = Figure((_WIDTH, sum(heights)), layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    left, right = upper.subplots(1, 2)
    one = Targets.of_entries(monitor.layout, np.array([leader]))
    history = monitor.ask_history(replace(question, targets=one, simultaneous=False))
    plot_history(history, truth=truth[leader], ax=left, action_names=shown.action_names)
    if actions.size <= MAX_ROWS:
        plot_actions(
            monitor,
            states.value(state),
            flat.level,
            truth=_known(truth[row]),
            ax=right,  # type: ignore[arg-type]
            anytime=question.progress is not None,
            action_names=shown.action_names,
        )
    else:
        plot_intervals(flat[row][:_MAX_FOREST], ax=right)
    if is_walk:
        _draw_maps(shown, lower)
    else:
        (draw_policy if is_map else draw_states)(shown, axes_or_new(lower.subplots()))
    return figure


def _draw_maps(shown: Presentation, part: SubFigure) -> None:
    assert shown.monitor is not None and shown.monitor.run.grid is not None
    rows, columns = shown.monitor.run.grid.shape
    maps = ["value", "width", "actions"][: 2 + (shown.summary.possible is not None)]
    for number, show in enumerate(maps, 1):
        place = (2, 2, number) if columns > 1.5 * rows else (1, len(maps), number)
        plot_grid(shown.monitor, show, shown.result.level, ax=part.add_subplot(*place))  # type: ignore[arg-type]


def _known(truth: np.ndarray) -> np.ndarray | None:
    return None if truth[0] is None else truth
