"""`rlci benchmark`."""

import sys
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from typer import Argument, Option

from rlci.cli import options
from rlci.cli.analyze import DISPLAY_FLAGS, Column, Decimal, Delimiter, Encoding, Sheet, given_flags
from rlci.core.options import read_numbers

if TYPE_CHECKING:
    from rlci.benchmarks.result import Benchmark


class BenchmarkFormat(str, Enum):
    """What `rlci benchmark` prints."""

    table = "table"
    csv = "csv"
    json = "json"
    latex = "latex"


class BenchmarkPart(str, Enum):
    """What a table or a picture shows."""

    aggregates = "aggregates"
    differences = "differences"
    win_rates = "win_rates"
    tasks = "tasks"
    profile = "profile"
    curve = "curve"


Role = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="The column with this role, if its name does not tell; or file, folder or none. "
        "Repeat the flag to join columns.",
    ),
]
#: All other flags are passed on as keywords of the same names.
_OWN_FLAGS = (*DISPLAY_FLAGS, "files", "show", "statistic", "half_width")


def benchmark(
    files: Annotated[
        list[Path], Argument(help="Files or folders of scores; - for standard input.")
    ],
    score: Role = None,
    algorithm: Role = None,
    task: Role = None,
    run: Role = None,
    step: Column = None,
    episode: Column = None,
    trials: Annotated[
        str | None,
        Option(metavar="NAME", help="If the score counts successes, the number of episodes."),
    ] = None,
    pattern: Annotated[
        str | None, Option(help="Take roles from the paths, as in {algorithm}/{task}_{run}.")
    ] = None,
    last: Annotated[
        str, Option(metavar="N|N%", help="A run's score is the mean of this many last points.")
    ] = "1",
    reference: Annotated[
        list[str] | None,
        Option(
            metavar="FILE|LOW,HIGH",
            help="The scores that become 0 and 1: a table of task, low and high, or two numbers. "
            "Or repeat the flag for two files of scores, such as random and human ones.",
        ),
    ] = None,
    score_range: Annotated[
        str | None,
        Option(metavar="LOW,HIGH", help="The lowest and highest possible normalized score."),
    ] = None,
    multitask: Annotated[
        bool, Option("--multitask", help="Each run is one agent, scored on all tasks.")
    ] = False,
    show: Annotated[
        BenchmarkPart, Option(help="What the table and the picture show.")
    ] = BenchmarkPart.aggregates,
    statistic: Annotated[
        str | None,
        Option(
            metavar="iqm|mean|median|optimality_gap",
            help="For the ranking, differences and curve. [default: iqm; on few tasks, mean]",
        ),
    ] = None,
    half_width: Annotated[
        float | None, Option(help="Also say how many runs this half-width needs.")
    ] = None,
    skip_nan: Annotated[bool, Option("--skip-nan", help="Read NaN in a curve as a gap.")] = False,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    level: options.Level = 0.95,
    simultaneous: options.Simultaneous = False,
    output_format: Annotated[
        BenchmarkFormat, Option("--format", help="What to print.")
    ] = BenchmarkFormat.table,
    plot: options.Plot = None,
    report: options.Report = None,
) -> None:
    """Compare algorithms over several tasks and seeds: aggregates, profiles and curves."""
    settings = given_flags(benchmark, locals(), _OWN_FLAGS)
    from rlci.benchmarks.api import benchmark as read
    from rlci.cli import parsing
    from rlci.cli.output import Display, print_wrapped

    display = Display(level, simultaneous, options.Format.table, 0, plot, report)
    for each in (*files, *map(Path, reference or ())):
        display.check(each)
    settings["last"] = options.read_last(last)
    if reference:
        settings["reference"] = _reference(reference)
    if score_range is not None:
        settings["score_range"] = parsing.numbers("--score-range", score_range)
    results = read(files, **settings)
    how: dict[str, Any] = {"level": level, "simultaneous": simultaneous, "statistic": statistic}

    planned = [] if half_width is None else [_plan(results, half_width, statistic, level)]
    if output_format == BenchmarkFormat.table:
        _print_table(results, show.value, planned, **how)
    elif output_format == BenchmarkFormat.json:
        sys.stdout.write(results.to_json(**how))
        print_wrapped(planned, sys.stderr)
    else:
        write = results.to_csv if output_format == BenchmarkFormat.csv else results.to_latex
        sys.stdout.write(write(show.value, **how))
        print_wrapped([*results.summary(level, statistic=statistic).lines, *planned], sys.stderr)
    if plot:
        results.plot(show.value, plot, **how)
    if report:
        settings = {"files": ", ".join(each.absolute().name for each in files), **settings}
        results.write_report(report, settings=settings, **how)


def _reference(texts: list[str]) -> Any:
    if len(texts) > 2:
        raise ValueError("--reference takes one table, or two files of scores: low, then high")
    try:
        return tuple(read_numbers(",".join(texts)))
    except ValueError:
        return texts[0] if len(texts) == 1 else tuple(texts)


def _plan(results: "Benchmark", half_width: float, statistic: str | None, level: float) -> str:
    statistic = statistic or results.statistic
    needed = results.runs_needed(half_width, statistic, level)
    counts = ", ".join(f"{name} {count or 'unknown'}".strip() for name, count in needed.items())
    goal = f"{statistic} ± {half_width:g}"
    return f"{results.unit.capitalize()} needed on each task, in all, for {goal}: {counts}."


def _print_table(
    results: "Benchmark",
    show: str,
    planned: list[str],
    level: float,
    simultaneous: bool,
    statistic: str | None,
) -> None:
    from rlci.benchmarks.result import intervals_title
    from rlci.cli.output import print_rows, print_wrapped
    from rlci.core.display import format_rows

    lines = results.summary(level, statistic=statistic).lines
    result = results.interval(level, simultaneous=simultaneous, show=show, statistic=statistic)
    heading = f"{intervals_title(level, simultaneous)} for {result.quantity}"
    print_wrapped([*lines, *planned, "", heading, ""], sys.stdout)
    columns = result.columns()
    for name in {"step", "threshold"} & set(columns):
        columns[name] = np.char.mod("%.12g", columns[name])
    if results.algorithms == [""]:
        del columns["algorithm"]
    print_rows(format_rows(columns, range(len(columns["status"]))))
    print_wrapped(["", *result.remarks(lines)], sys.stdout)
