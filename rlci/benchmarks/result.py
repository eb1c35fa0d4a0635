"""`Benchmark`, and the tables, pictures and page that it writes."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from rlci.benchmarks.intervals import NAMES, WIN_RATE, Entries, labels_of, student_band
from rlci.benchmarks.latex import latex_table
from rlci.benchmarks.readout import BenchmarkReadout
from rlci.core.atomic import FilePath
from rlci.core.display import format_rows, percent
from rlci.core.results import OK, Interval
from rlci.methods.returns.aggregates import STATISTICS
from rlci.reports.tables import to_csv, to_json

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: What a table or a picture can show.
PARTS = ("aggregates", "differences", "win_rates", "tasks", "profile", "curve")


class Benchmark(BenchmarkReadout):
    """The scores of several algorithms on several tasks, as `rlci.benchmark` returns them.

    Printing it gives its `summary`. The calls that write a table or a picture take these arguments:

    - `show`: "aggregates", "differences", "win_rates", "tasks", "profile" or "curve".
    - `statistic`: that of the differences or the curve; by default, as for `summary`.
    - `level` and `simultaneous`, which makes all intervals of one table or picture hold together.
    """

    def interval(
        self,
        level: float | None = None,
        *,
        simultaneous: bool = False,
        show: str = "aggregates",
        statistic: str | None = None,
    ) -> Interval:
        """Give the intervals behind one table or picture."""
        statistic = statistic or self.statistic
        reads: dict[str, Callable[..., Interval]] = {
            "aggregates": self.aggregates,
            "differences": partial(self.pairs, statistic),
            "win_rates": partial(self.pairs, WIN_RATE),
            "tasks": self.per_task,
            "profile": self.profile,
            "curve": partial(self.curve, statistic),
        }
        if show not in reads:
            raise ValueError(f"show must be one of {', '.join(reads)}; got {show!r}")
        return reads[show](level=level, simultaneous=simultaneous)

    def to_latex(
        self,
        show: str = "aggregates",
        level: float | None = None,
        *,
        simultaneous: bool = False,
        statistic: str | None = None,
    ) -> str:
        """Give a LaTeX table with its caption. It needs no package, and is split to fit a page."""
        cells = self.interval(level, simultaneous=simultaneous, show=show, statistic=statistic)
        labels = cells.labels
        if show == "aggregates":
            corner, rows, columns = "Algorithm", self.algorithms, [*map(_title, STATISTICS)]
        elif "against" in labels:
            corner, cells = "Algorithms", cells[:, None]
            rows = [f"{a} vs. {b}" for a, b in zip(*labels.values(), strict=True)]
            columns = ["Win rate" if show == "win_rates" else "Difference"]
        else:
            across = list(labels)[1]
            corner, columns = _title(across), self.algorithms
            rows = [each if across == "task" else f"{each:.10g}" for each in labels[across][0]]
            cells = cells[tuple(np.indices(cells.shape).transpose(0, 2, 1))]
        caption = (
            f"{_title(cells.quantity)}, from {self._suite.describe_runs()}. "
            f"Brackets give {intervals_title(cells.level, simultaneous)}."
        )
        by_row = show == "tasks" and not self._suite.reference
        return latex_table(cells, [corner, *columns], rows, caption, by_row)

    def to_csv(
        self,
        show: str = "aggregates",
        level: float | None = None,
        *,
        simultaneous: bool = False,
        statistic: str | None = None,
    ) -> str:
        """Give CSV text, with a row for each interval and all digits."""
        result = self.interval(level, simultaneous=simultaneous, show=show, statistic=statistic)
        return to_csv(result.columns() | {"level": np.full(np.size(result.status), result.level)})

    def to_json(
        self,
        level: float | None = None,
        *,
        simultaneous: bool = False,
        statistic: str | None = None,
    ) -> str:
        """Give JSON text with the summary, and the rows of all that `show` can name."""
        level = self._level(level)
        parts = self._parts(level, simultaneous, statistic)
        rows = {show: part.to_frame().to_dict("records") for show, part in parts.items()}
        del rows["aggregates"]
        return to_json(
            parts["aggregates"].columns(),
            "aggregates",
            summary=self.summary(level, statistic=statistic).lines,
            level=level,
            simultaneous=simultaneous,
            quantities={show: part.quantity for show, part in parts.items()},
            notes=list(dict.fromkeys(note for part in parts.values() for note in part.notes)),
            **rows,
        )

    def plot(
        self,
        show: str = "aggregates",
        path: FilePath | None = None,
        level: float | None = None,
        *,
        simultaneous: bool = False,
        statistic: str | None = None,
    ) -> "Figure":
        """Draw a picture that is sized for a paper.

        For "tasks" it is a grid of learning curves, or of final scores if there are no steps.

        Args:
            path: A .pdf, .svg or .png file to write. Without one, the figure is pyplot's.

        Returns:
            The matplotlib figure.
        """
        from rlci.benchmarks import pictures

        result = self.interval(level, simultaneous=simultaneous, show=show, statistic=statistic)
        figure = pictures.new_figure(is_shown=path is None)
        self._draw(figure, show, result, statistic or self.statistic)
        if path is not None:
            pictures.save_picture(figure, path)
        return figure

    def write_report(
        self,
        path: FilePath,
        level: float | None = None,
        *,
        title: str | None = None,
        settings: Mapping[str, object] | None = None,
        simultaneous: bool = False,
        statistic: str | None = None,
    ) -> None:
        """Write one offline page with the summary, pictures and tables, as `rlci.write_report`."""
        from rlci.benchmarks.pictures import new_figure
        from rlci.reports import markup

        summary = self.summary(level, statistic=statistic)
        sections, said = [], list(summary.lines)
        for show, part in self._parts(level, simultaneous, statistic).items():
            figure = new_figure(is_shown=False)
            self._draw(figure, show, part, statistic or self.statistic)
            kind = intervals_title(part.level, simultaneous)
            sections += [
                markup.html_heading(_title(show)),
                markup.html_paragraphs([f"{kind} for {part.quantity}."]),
                markup.html_figure(figure, f"{kind} for {part.quantity}"),
            ]
            if show not in ("profile", "curve"):
                status = np.ravel(part.status)
                header, *rows = format_rows(part.columns(), range(len(status)))
                sections.append(markup.html_table(header, rows, list(status != OK)))
            remarks = part.remarks(said)
            said += remarks
            sections.append(markup.html_paragraphs(remarks))
        markup.write_html(path, title or "Benchmark", summary, sections, settings or {})

    def _parts(
        self, level: float | None, simultaneous: bool, statistic: str | None
    ) -> dict[str, Interval]:
        """The intervals of all that these scores can show."""
        has_pairs = len(self.algorithms) > 1
        lacking = {"differences": not has_pairs, "win_rates": not has_pairs}
        lacking["curve"] = not self._suite.has_curves
        return {
            show: self.interval(level, simultaneous=simultaneous, show=show, statistic=statistic)
            for show in PARTS
            if not lacking.get(show)
        }

    def _draw(self, figure: "Figure", show: str, result: Interval, statistic: str) -> None:
        from rlci.benchmarks import pictures

        suite, score = self._suite, _title(self._suite.label)
        if show == "aggregates":
            panels = {_title(name): result[:, column] for column, name in enumerate(STATISTICS)}
            if not np.any(panels["Optimality gap"].estimate):
                del panels["Optimality gap"]  # All scores are above 1, as raw ones often are.
            pictures.draw_bars(figure, panels, score)
        elif show == "differences":
            label = f"Difference in {NAMES[statistic]} {suite.label}"
            pictures.draw_bars(figure, {"": result}, label, even=0.0)
        elif show == "win_rates":
            pictures.draw_bars(figure, {"": result}, "Probability of improvement", even=0.5)
        elif show == "profile":
            label = f"Share of {suite.unit} above the threshold"
            pictures.draw_lines(figure, result, "threshold", score, label)
        elif show == "curve":
            pictures.draw_lines(
                figure, result, "step", "Step", _title(f"{NAMES[statistic]} {suite.label}")
            )
        elif suite.has_curves:
            curves = {task: self._task_curves(task, result.level) for task in suite.all_tasks}
            pictures.draw_task_curves(figure, curves, f"Mean {suite.label}")
        else:
            dots = [[suite.scores(a, task) for task in suite.all_tasks] for a in self.algorithms]
            pictures.draw_task_scores(figure, result, dots if suite.unit == "runs" else [], score)

    def _task_curves(self, task: str, level: float) -> Interval:
        """Student's bands on one task, where a grid of many has no time for the slower bound."""
        steps = self._suite.steps([task])
        entries = Entries.stack(
            student_band(self._suite.curves(name, [task], steps)[:, 0], level)
            if (name, task) in self._suite.raw
            else Entries.missing(len(steps))
            for name in self.algorithms
        )
        return entries.interval(level, 0, labels_of(self.algorithms, step=steps))


def intervals_title(level: float, simultaneous: bool) -> str:
    """What kind of intervals a table holds."""
    return f"{percent(level)} {'simultaneous ' * simultaneous}confidence intervals"


def _title(name: str) -> str:
    text = NAMES.get(name, name.replace("win_rates", "win rates"))
    return text[:1].upper() + text[1:]
