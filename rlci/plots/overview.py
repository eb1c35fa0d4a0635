"""One figure with the pictures that suit a result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from rlci.core.protocol import Question
from rlci.core.results import Interval
from rlci.core.targets import Targets
from rlci.core.types import TargetList
from rlci.monitor.core import Monitor
from rlci.monitor.history import History
from rlci.monitor.presenting import IntervalSource, Presentation
from rlci.plots.evaluations import EvaluationPanels
from rlci.plots.intervals import MAX_ROWS, plot_actions, plot_history, plot_intervals
from rlci.plots.maps import GreedyActions, coordinates_of, draw_policy, draw_states, plot_grid
from rlci.plots.returns import draw_difference, draw_distribution
from rlci.plots.style import ROW_HEIGHT, WIDTH, Panel, add_fonts, arrange, as_label, axes_or_new

_MAX_HISTORIES = 4
_MAX_FOREST_ROWS = 16


def overview(
    source: IntervalSource,
    level: float = 0.95,
    *,
    truth: ArrayLike | None = None,
    targets: TargetList = None,
    anytime: bool = False,
    action_names: Sequence[str] | None = None,
) -> Figure:
    """The pictures that suit `source`, in one figure.

    Evaluation episodes give their returns, over training if there was any, and then the learner's
    values against the real returns. A whole table gives its most visited state, and a picture of
    all states. Anything else gives its intervals over training, and side by side.

    Args:
        source: A callback, wrapper, tracker or estimator, or the result of `analyze` or `evaluate`.
        level: The confidence level.
        truth: True values, shaped like the intervals.
        targets: As for `interval`.
        anytime: As for `interval`.
        action_names: One for each action, in place of those that the run has.

    Returns:
        A matplotlib figure that pyplot does not manage; write it with `savefig`.

    Raises:
        ValueError: The source cannot give these intervals.

    Example:
        >>> import rlci
        >>> check = rlci.evaluate(lambda obs: 0, "CartPole-v1", 0.99, probes=0, rollouts=20)
        >>> rlci.plots.overview(check).axes[0].get_xlabel()
        'episode return'
    """
    shown = Presentation.of(source, level, targets, anytime=anytime, action_names=action_names)
    return draw_overview(shown, truth)


def draw_overview(shown: Presentation, truth: ArrayLike | None) -> Figure:
    """Draw the figure of `overview` from intervals that have been computed already."""
    flat_truth = _flat_truth(shown, truth)
    if shown.monitor is None or shown.question is None:
        return arrange(_log_panels(shown, flat_truth))
    if shown.is_whole_table:
        return _table_figure(shown, shown.monitor, shown.question, flat_truth)
    if episodes := EvaluationPanels.of(shown):
        probes = [_forest_panel(shown, flat_truth)] if shown.has_probes else []
        # One figure has room for only the first pictures of the learner; the report has them all.
        panels = [*episodes.returns, *episodes.critic[: 1 if episodes.curve else 2], *probes]
        return arrange(panels, episodes.curve)
    return arrange(_target_panels(shown, shown.monitor, shown.question, flat_truth))


def draw_targets(shown: Presentation, truth: ArrayLike | None) -> Figure:
    """Draw the first intervals of `shown` side by side."""
    return arrange([_forest_panel(shown, _flat_truth(shown, truth))])


def _flat_truth(shown: Presentation, truth: ArrayLike | None) -> np.ndarray | None:
    is_usable = truth is not None and np.size(truth) == np.size(shown.result.estimate)
    return np.ravel(truth) if truth is not None and is_usable else None


def _history_panel(
    history: History, title: str, y_label: str = "value", **options: object
) -> Panel:
    def draw(ax: Axes) -> Axes:
        plot_history(history, ax=ax, **options)  # type: ignore[arg-type]
        ax.set(title=as_label(title), ylabel=y_label)
        return ax

    return draw


def _forest_panel(shown: Presentation, truth: np.ndarray | None) -> Panel:
    return partial(_draw_first_rows, shown.result.reshape((-1,)), truth)


def _draw_first_rows(flat: Interval, truth: np.ndarray | None, ax: Axes) -> Axes:
    rows = slice(_MAX_FOREST_ROWS)
    plot_intervals(flat[rows], truth=None if truth is None else truth[rows], ax=ax)
    if len(flat) > _MAX_FOREST_ROWS:
        ax.set_title(f"{ax.get_title()} (the first {_MAX_FOREST_ROWS} of {len(flat):,})")
    return ax


def _target_panels(
    shown: Presentation, monitor: Monitor, question: Question, truth: np.ndarray | None
) -> list[Panel]:
    """The first targets over training, and all of them side by side."""
    flat = shown.result.reshape((-1,))
    history = monitor.ask_history(replace(question, simultaneous=False))
    first = zip(np.ndindex(shown.result.shape), flat[:_MAX_HISTORIES].names(), strict=False)
    panels = [
        _history_panel(
            history,
            f"{name}, {flat.method}",
            index=index,
            truth=None if truth is None else truth[number],
        )
        for number, (index, name) in enumerate(first)
    ]
    if len(flat) != 1:
        panels.append(_forest_panel(shown, truth))
    return panels


def _log_panels(shown: Presentation, truth: np.ndarray | None) -> list[Panel]:
    """The pictures of a source without a monitor, from whichever of its raw data it offers."""
    source, flat = shown.source, shown.result.reshape((-1,))
    panels: list[Panel] = []
    if hasattr(source, "histories"):
        histories = list(source.histories(flat.level).items())[:_MAX_HISTORIES]
        panels += [
            _history_panel(
                history,
                f"{name}, {flat.method}",
                getattr(source, "y_label", "value"),
                truth=None if truth is None else truth[number],
                raw=getattr(source, "samples", {}).get(name),
                unit=getattr(source, "unit", "steps"),
            )
            for number, (name, history) in enumerate(histories)
        ]
    if compared := getattr(source, "compared", None):
        panels += [partial(draw_difference, flat[0], *compared)]
    if hasattr(source, "scores"):
        scores = list(source.scores.values())
        panels += [partial(draw_distribution, scores, flat[0], "score", "runs")]
    if hasattr(source, "returns"):
        means = zip(source.returns.items(), flat, strict=True)
        panels += [
            partial(draw_distribution, returns, mean, name, "episodes")
            for (name, returns), mean in means
        ]
    return panels or [_forest_panel(shown, truth)]


def _table_figure(
    shown: Presentation, monitor: Monitor, question: Question, truth: np.ndarray | None
) -> Figure:
    """Above, the most visited state's greedy action and all its actions; below, every state."""
    flat = shown.result.reshape((-1,))
    states, actions = monitor.layout.spaces()
    visits = np.isfinite(flat.half_width) if flat.visits is None else flat.visits
    state = int(np.reshape(visits, (-1, actions.size)).sum(axis=1).argmax())
    row = slice(state * actions.size, (state + 1) * actions.size)
    greedy = row.start + int(np.nan_to_num(flat.estimate[row], nan=-np.inf).argmax())

    grid = monitor.run.grid
    is_grid_world = grid is not None and grid.moves is not None
    has_coordinates = coordinates_of(shown, GreedyActions.of(shown).states) is not None
    heights = [ROW_HEIGHT, 4.3 if is_grid_world else 5.2 if has_coordinates else ROW_HEIGHT]
    if states.size == 1:  # A bandit needs no picture of its states, and often has many actions.
        heights = [1.5 * ROW_HEIGHT]
    figure = Figure((WIDTH, sum(heights)), layout="constrained")
    upper, *lower = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    left, right = upper.subplots(1, 2)
    entry = Targets.of_entries(monitor.layout, np.array([greedy]))
    plot_history(
        monitor.ask_history(replace(question, targets=entry, simultaneous=False)),
        truth=None if truth is None else truth[greedy],
        ax=left,
        action_names=shown.action_names,
    )
    if actions.size <= MAX_ROWS:
        plot_actions(
            monitor,
            states.value(state),
            flat.level,
            truth=None if truth is None else truth[row],
            ax=right,
            anytime=question.progress is not None,
            action_names=shown.action_names,
        )
    else:
        _draw_first_rows(flat[row], None, right)
    if lower and is_grid_world:
        _draw_maps(shown, monitor, lower[0])
    elif lower:
        (draw_policy if has_coordinates else draw_states)(shown, axes_or_new(lower[0].subplots()))
    add_fonts(figure)
    return figure


def _draw_maps(shown: Presentation, monitor: Monitor, part: SubFigure) -> None:
    assert monitor.run.grid is not None
    rows, columns = monitor.run.grid.shape
    maps = ["value", "width"] if shown.summary.possible is None else ["value", "width", "actions"]
    for number, show in enumerate(maps, 1):
        # Maps of a wide grid would be too small side by side.
        place = (2, 2, number) if columns > 1.5 * rows else (1, len(maps), number)
        plot_grid(monitor, show, shown.result.level, ax=part.add_subplot(*place))
