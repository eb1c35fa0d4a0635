"""A self-contained HTML page about one result."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from rlci.core.atomic import FilePath
from rlci.core.results import OK, OUT_OF_PLAY, UNVISITED
from rlci.core.types import TargetList
from rlci.monitor.presenting import IntervalSource, Presentation
from rlci.plots.evaluations import EvaluationPanels
from rlci.plots.overview import draw_overview, draw_targets
from rlci.reports import evaluations
from rlci.reports.markup import (
    html_figure,
    html_heading,
    html_paragraphs,
    html_table,
    html_text,
    write_html,
)
from rlci.reports.tables import shown_table

MAX_ROWS = 5_000
_INTERVALS = "Estimates with their intervals; flagged entries are orange, hollow or hatched"
_OK_MEANING = "There is enough data, and nothing contradicts the interval: use it."
_FILTERS = """<div class="filters" {shown}>
<label>Find <input id="find" type="search"></label>
<label>Status <select id="status"><option value="">any</option>{choices}</select></label>
<label {best}><input id="best" type="checkbox"> only actions that may be best</label>
<output id="count"></output>
</div>"""


def write_report(
    source: IntervalSource,
    path: FilePath,
    level: float = 0.95,
    *,
    title: str | None = None,
    settings: Mapping[str, object] | None = None,
    truth: np.ndarray | None = None,
    targets: TargetList = None,
    simultaneous: bool = False,
    anytime: bool = False,
    action_names: Sequence[str] | None = None,
) -> None:
    """Write one offline page with the conclusion, figures, table, checks and settings of `source`.

    The page of a training run opens with its return as a curve, and tables its evaluations.

    Args:
        source: A callback, wrapper, tracker or estimator, or the result of `analyze` or `evaluate`.
        path: The HTML file, which is replaced atomically.
        level: The confidence level.
        title: The page's heading. By default it names the task and gamma.
        settings: Facts about the run, such as its seed.
        truth: True values to show beside the intervals.
        targets, simultaneous, anytime: As for `interval`.
        action_names: One for each action, in place of those that the run has.

    Returns:
        None.

    Raises:
        ValueError: The source cannot give these intervals.
        OSError: The file cannot be written. An existing one is then left as it was.
    """
    if own := getattr(source, "write_report", None):  # A benchmark has a page of its own.
        if anytime or any(each is not None for each in (truth, targets, action_names)):
            raise ValueError("this report takes no truth, targets, anytime or action_names")
        own(path, level, title=title, settings=settings, simultaneous=simultaneous)
        return
    shown = Presentation.of(source, level, targets, simultaneous, anytime, action_names)
    write_page(shown, path, title or _default_title(shown), settings or {}, truth)


def _default_title(shown: Presentation) -> str:
    summary, latest = shown.summary, shown.monitor and shown.monitor.latest_evaluation
    subject, joint = "Confidence intervals", "for"
    if latest:
        subject, joint = "Training run" if latest.number else "Evaluation", "on"
    task = f" {joint} {summary.task}" if summary.task else ""
    has_gamma = summary.gamma is not None and (not latest or latest.episodes.has_gamma)
    return f"{subject}{task}" + (f", gamma {summary.gamma:g}" if has_gamma else "")


def write_page(
    shown: Presentation,
    path: FilePath,
    title: str,
    settings: Mapping[str, object],
    truth: np.ndarray | None,
) -> None:
    """Write the page of `write_report` from intervals that have been computed already."""
    opening = ""
    if not shown.is_whole_table and (episodes := EvaluationPanels.of(shown)):
        opening = evaluations.opening(shown, episodes)
        sections = evaluations.sections(shown, episodes)
        if shown.has_probes:
            picture = html_figure(draw_targets(shown, truth), _INTERVALS)
            sections += _interval_sections(shown, truth, picture)
    else:
        sections = [html_heading("Figures"), html_figure(draw_overview(shown, truth), _INTERVALS)]
        sections += _interval_sections(shown, truth)
    if shown.monitor and shown.question and (checks := shown.monitor.checks_of(shown.question)):
        rows = [(each.check, each.result, each.detail) for each in checks]
        sections.append(html_heading("Checks of the assumptions"))
        sections.append(html_table(["check", "result", "detail"], rows))
    write_html(path, title, shown.summary, sections, settings, opening=opening)


def _interval_sections(
    shown: Presentation, truth: np.ndarray | None, picture: str = ""
) -> list[str]:
    """The table of the intervals, below any `picture` of them, and what their statuses mean."""
    result = shown.result
    counts = Counter(np.asarray(result.status)[result.in_play].tolist())
    statuses = [
        [status, f"{counts[status]:,}", text]
        for status, text in {OK: _OK_MEANING, **result.advice}.items()
        if counts[status]
    ]
    total, (table, legend) = np.size(result.status), _intervals(shown, truth)
    irrelevant = total - counts.total()
    choices = "".join(f"<option>{each}</option>" for each in counts if each != UNVISITED)
    filters = _FILTERS.format(
        shown="hidden" if total == 1 else "",
        choices=choices,
        best="hidden" if shown.summary.possible is None else "",
    )
    return [
        html_heading(shown.heading),
        html_paragraphs(note for note in result.notes if note not in shown.summary.lines),
        picture,
        f'{filters}<div class="intervals">{table}</div>',
        html_paragraphs(legend),
        html_heading("Statuses"),
        html_table(["status", "entries", "meaning"], statuses),
        html_paragraphs(
            [f"Of all {total:,} entries, {irrelevant:,} {OUT_OF_PLAY}."] * bool(irrelevant)
        ),
    ]


def _intervals(shown: Presentation, truth: np.ndarray | None) -> tuple[str, list[str]]:
    """The table that can be sorted and filtered, and the sentences that explain it."""
    result = shown.result
    status = np.ravel(result.status)
    chosen = np.flatnonzero(status != UNVISITED)
    if result.visits is not None and len(chosen) > MAX_ROWS:
        chosen = chosen[np.argsort(-np.ravel(result.visits)[chosen], kind="stable")]
    chosen = np.sort(chosen[:MAX_ROWS])
    table = shown_table(shown, truth, chosen)
    header, *rows = table.rows
    ranks = np.array([_ranks(column[chosen]) for column in table.columns.values()]).T
    named = [n for n, name in enumerate(table.columns) if n < header.index("estimate")]
    possible = shown.summary.possible
    body = []
    for entry, row, places in zip(chosen, rows, ranks, strict=True):
        marks = "" if status[entry] == OK else ' class="flagged"'
        marks += " data-best" if possible is not None and possible.flat[entry] else ""
        name = html_text(" ".join(row[n] for n in named))
        cells = "".join(
            f'<td data-rank="{rank}">{html_text(cell)}</td>'
            for cell, rank in zip(row, places, strict=True)
        )
        body.append(f'<tr data-name="{name}" data-status="{status[entry]}"{marks}>{cells}</tr>')
    head = "".join(f"<th><button>{html_text(name)}</button></th>" for name in header)
    legend = ["Click a heading to sort by it.", *table.legend]
    if left_out := len(status) - len(chosen):
        legend.append(f"{left_out:,} further or unvisited entries are in the CSV output.")
    return f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(body)}</tbody></table>", legend


def _ranks(column: np.ndarray) -> np.ndarray:
    """Each value's position in sorted order, by which the page sorts its rounded cells."""
    try:
        return np.unique(column, return_inverse=True)[1].ravel()
    except TypeError:  # Labels of several types cannot be compared, but their texts can.
        return np.unique(np.array(list(map(str, column))), return_inverse=True)[1]
