"""The parts of a report that are about evaluation episodes."""

from rlci.core.display import percent, round_to_width
from rlci.core.results import OK, Interval
from rlci.monitor.presenting import Presentation
from rlci.plots.evaluations import SUCCESS_RATE, EvaluationPanels
from rlci.plots.style import arrange
from rlci.reports.markup import html_figure, html_heading, html_paragraphs, html_table

_PICKED = "It was picked for having the highest mean, which flatters that mean"
_CRITIC = (
    "These are the learner's values beside the returns that really followed. The range holds a "
    "single return at {level} of the states that the policy visits, and not at each one. Judge the "
    "policy by its return: a biased learner does not make it bad."
)


def opening(shown: Presentation, panels: EvaluationPanels) -> str:
    """What stands above the summary: a training run's warnings and its learning curve."""
    if panels.curve is None:
        return ""
    picture = html_figure(arrange([], panels.curve), "The return over training, with its interval")
    warnings = html_paragraphs(shown.summary.warnings)
    return (warnings and f'<div class="flagged warnings">{warnings}</div>') + picture


def sections(shown: Presentation, panels: EvaluationPanels) -> list[str]:
    """The table of a run's evaluations, and the pictures of the returns and of the critic."""
    parts, summary = [], shown.summary
    if panels.curve is not None:
        parts += [html_heading("Evaluations"), _evaluations(panels)]
    parts.append(html_heading("The episodes" if panels.curve is None else "The latest evaluation"))
    if panels.returns:
        parts.append(html_figure(arrange(panels.returns), "The returns of single episodes"))
    headline = summary.episode_return or summary.value or shown.result
    parts.append(html_paragraphs(headline.remarks(summary.lines)))
    if panels.critic:
        parts += [
            html_heading("The learner's values"),
            html_paragraphs([_CRITIC.format(level=percent(shown.result.level))]),
            html_figure(arrange(panels.critic), "The learner's values against real returns"),
        ]
    return parts


def _evaluations(panels: EvaluationPanels) -> str:
    """A row for each evaluation in the history, and a column for each thing that it measured."""
    (name, first), *others = panels.histories.items()
    columns = {name: dict(zip(x.steps.tolist(), x.intervals, strict=True)) for name, x in others}
    best, rows = panels.best, []
    for step, result in zip(first.steps.tolist(), first.intervals, strict=True):
        cells = [_cell(result, name, result.status)]
        cells += [_cell(column.get(step), key, result.status) for key, column in columns.items()]
        mark = "best" if best and step == best.step else ""
        rows.append([f"{step:,}", f"{result.n:,}", *cells, result.status, mark])
    marked = next((number for number, row in enumerate(rows) if row[-1]), None)
    legend = [
        f"Each mean has its {percent(first.intervals[-1].level)} interval, which is for the policy "
        "as it was at that step. Another seed of training can give quite another curve."
    ]
    if best and best.is_kept:
        legend.append(
            f"The best checkpoint is that of step {best.step:,}. {_PICKED}: evaluate it on fresh "
            "episodes, as EvalCallback's best() does, for a fair number."
        )
    elif best:
        legend.append(f"The best evaluation is that of step {best.step:,}. {_PICKED}.")
    header = ["step", "episodes", name, *columns, "status", ""]
    flagged = [result.status != OK for result in first.intervals]
    table = html_table(header, rows, flagged, bold=marked)
    return f'<div class="numbers">{table}</div>{html_paragraphs(legend)}'


def _cell(result: Interval | None, column: str, row_status: str) -> str:
    if result is None:
        return ""
    factor, unit = (100, "%") if column == SUCCESS_RATE else (1, "")
    estimate, low, high = (
        round_to_width(factor * each, factor * result.half_width) + unit
        for each in (result.estimate, result.low, result.high)
    )
    bounds = f" ({low} to {high})" if result.half_width < float("inf") else ""
    return estimate + bounds + ("" if result.status == row_status else f", {result.status}")
