"""A self-contained HTML page about one result."""

import base64
import io
import platform
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from importlib.metadata import version
from importlib.resources import files
from string import Template

import numpy as np

from rlci.core.atomic import FilePath, atomic_write
from rlci.core.display import printable
from rlci.core.results import OK, OUT_OF_PLAY, UNVISITED
from rlci.core.types import TargetList
from rlci.monitor.presenting import IntervalSource, Presentation
from rlci.monitor.summary import Summary
from rlci.plots.overview import draw_overview
from rlci.reports.tables import shown_table
from rlci.version import VERSION

MAX_ROWS = 5_000
_OK_MEANING = "There is enough data, and nothing contradicts the interval: use it."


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
    shown = Presentation.of(source, level, targets, simultaneous, anytime, action_names)
    write_page(shown, path, title or _default_title(shown.summary), settings or {}, truth)


def _default_title(summary: Summary) -> str:
    task = f" for {summary.task}" if summary.task else ""
    gamma = "" if summary.gamma is None else f", gamma {summary.gamma:g}"
    return f"Confidence intervals{task}{gamma}"


def write_page(
    shown: Presentation,
    path: FilePath,
    title: str,
    settings: Mapping[str, object],
    truth: np.ndarray | None,
) -> None:
    """Write the page of `write_report` from intervals that have been computed already."""
    result, picture, folder = shown.result, io.BytesIO(), files("rlci.reports")
    draw_overview(shown, truth).savefig(picture, format="png", dpi=130)
    versions = {"rlci": VERSION, "Python": platform.python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "numba", "gymnasium")}
    counts = Counter(np.asarray(result.status)[result.in_play].tolist())
    statuses = [
        [status, f"{counts[status]:,}", text]
        for status, text in {OK: _OK_MEANING, **result.advice}.items()
        if counts[status]
    ]
    irrelevant = np.size(result.status) - counts.total()
    checks = shown.monitor.checks_of(shown.question) if shown.monitor and shown.question else []
    intervals, legend = _intervals(shown, truth)
    page = Template(folder.joinpath("report.html").read_text("utf-8")).substitute(
        title=_text(title),
        summary=shown.summary._repr_html_(),
        picture=base64.b64encode(picture.getvalue()).decode(),
        heading=_text(shown.heading),
        notes=_paragraphs(note for note in result.notes if note not in shown.summary.lines),
        choices="".join(f"<option>{s}</option>" for s in counts if s != UNVISITED),
        best_filter="hidden" if shown.summary.possible is None else "",
        intervals=intervals,
        legend=_paragraphs(legend),
        statuses=_table(["status", "entries", "meaning"], statuses)
        + _paragraphs(
            [f"Of all {np.size(result.status):,} entries, {irrelevant:,} {OUT_OF_PLAY}."]
            if irrelevant
            else []
        ),
        checks=("<h2>Checks of the assumptions</h2>" if checks else "")
        + _table(["check", "result", "detail"], [(c.check, c.result, c.detail) for c in checks]),
        settings=_table(["setting", "value"], list(settings.items())),
        versions=_table(["package", "version"], list(versions.items())),
        script=folder.joinpath("report.js").read_text("utf-8"),
    )
    with atomic_write(path) as file:
        file.write(page.encode())


def _text(value: object) -> str:
    return escape(printable(value))


def _paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{_text(line)}</p>" for line in lines)


def _table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    head = "".join(f"<th>{_text(name)}</th>" for name in header)
    cells = ("".join(f"<td>{_text(cell)}</td>" for cell in row) for row in rows)
    body = "".join(f"<tr>{row}</tr>" for row in cells)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>" if rows else ""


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
        name = _text(" ".join(row[n] for n in named))
        cells = "".join(
            f'<td data-rank="{rank}">{_text(cell)}</td>'
            for cell, rank in zip(row, places, strict=True)
        )
        body.append(f'<tr data-name="{name}" data-status="{status[entry]}"{marks}>{cells}</tr>')
    head = "".join(f"<th><button>{_text(name)}</button></th>" for name in header)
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
