"""`rlci analyze`."""

import inspect
import os
import sys
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rlci.cli import options
from rlci.cli.options import SharedFlags, read_shared, with_shared_flags

if TYPE_CHECKING:
    from rlci.core.results import Interval

Column = Annotated[
    str | None,
    Option(metavar="NAME", help="The column with this role, if it is not found by its name."),
]
Columns = Annotated[
    list[str] | None,
    Option(
        metavar="NAME",
        help="The column with this role, or none. Repeat the flag for several columns.",
    ),
]
Encoding = Annotated[str | None, Option(help="Such as cp1252, if detection fails.")]
Delimiter = Annotated[str | None, Option(help="One character, or 'tab'.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet.")]

#: The flags that say what to print and write.
DISPLAY_FLAGS = ("level", "simultaneous", "anytime", "output_format", "rows", "plot", "report")
#: All other flags of `analyze` are passed on as keywords of the same names.
_OWN_FLAGS = (*DISPLAY_FLAGS, "file", "column", "target", "off_policy", "jobs", "scheduler")


@with_shared_flags
def analyze(
    file: Annotated[
        list[Path],
        Argument(
            help="A log (CSV, JSON, Parquet, xlsx, npy, npz, HDF5 or TensorBoard, compressed or "
            "not), a folder of logs, a Minari data set, a saved run, or - for standard input. "
            "The transitions of several are pooled."
        ),
    ],
    column: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A series to read; repeatable. With no header: 0, 1, ..."),
    ] = None,
    across_runs: Annotated[
        bool,
        Option(
            "--across-runs",
            help="One interval over the training runs of one algorithm on one task.",
        ),
    ] = False,
    run: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="With --across-runs, the run's column; or file, folder, columns or rows.",
        ),
    ] = None,
    last: Annotated[
        str | None,
        Option(metavar="N|N%", help="With --across-runs, the last points that make a run's score."),
    ] = None,
    method: Annotated[str, Option(help="For a series: P<K>, L<m> or OBM.")] = "auto",
    skip_nan: Annotated[bool, Option("--skip-nan", help="Read NaN in a series as a gap.")] = False,
    gamma: Annotated[
        float | None, Option(help="The discount, for transitions; 0 for a bandit.")
    ] = None,
    temperature: Annotated[float, Option(help="Above 0 for soft Q*.")] = 0.0,
    target: Annotated[
        list[str] | None,
        Option(
            metavar="STATE,ACTION",
            help="An entry, or 'mean' of all; repeatable. With --off-policy, the column with the "
            "new policy's probability of each logged action.",
        ),
    ] = None,
    off_policy: Annotated[
        bool, Option("--off-policy", help="Give a new policy's value, from logged propensities.")
    ] = False,
    minus_behavior: Annotated[
        bool,
        Option("--minus-behavior", help="With --off-policy, its gain over the logging policy."),
    ] = False,
    logarithms: Annotated[
        bool | None,
        Option(help="With --off-policy, whether both policies' columns hold logarithms."),
    ] = None,
    horizon: Annotated[
        int | None, Option(help="With --off-policy, the most steps that an episode can have.")
    ] = None,
    propensity: Column = None,
    state: Columns = None,
    action: Columns = None,
    reward: Column = None,
    next_state: Columns = None,
    terminated: Column = None,
    truncated: Column = None,
    episode: Columns = None,
    step: Column = None,
    episode_start: Column = None,
    dead_ends: Annotated[
        str | None,
        Option(metavar="terminal|unknown", help="How to read states that are never left."),
    ] = None,
    last_row: Annotated[
        str | None,
        Option(
            metavar="terminal|truncated",
            help="How episodes end in a log with neither next states nor a terminated column.",
        ),
    ] = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    label_case: Annotated[
        str | None, Option(help="ignore or keep, for labels that differ only in letter case.")
    ] = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    level: options.Level = 0.95,
    simultaneous: options.Simultaneous = False,
    anytime: options.Anytime = False,
    output_format: options.OutputFormat = options.Format.table,
    rows: options.Rows = options.DEFAULT_ROWS,
    plot: options.Plot = None,
    report: options.Report = None,
    *,
    shared: SharedFlags,
) -> None:
    """Give intervals for logged returns, evaluations or transitions, or for a saved run."""
    settings = given_flags(analyze, locals(), _OWN_FLAGS)
    # pyarrow's allocator would reserve a gigabyte at once, which counts against a memory limit.
    os.environ.setdefault("MIMALLOC_ARENA_RESERVE", "64MiB")
    from rlci.cli import parsing
    from rlci.cli.output import Display
    from rlci.cli.progress import progress_bar
    from rlci.logs.analysis import analyze as read

    display = Display(level, simultaneous, output_format, rows, plot, report, anytime)
    for each in file:
        display.check(each)
    settings |= {"method": method, **read_shared(shared)}
    settings |= {"columns": column} if column else {}
    settings |= {"last": options.read_last(last)} if last is not None else {}
    if off_policy:
        others = {"jobs": jobs != 1, "scheduler": scheduler, "anytime": anytime}
        others["method"] = settings.pop("method") != "auto"
        given = [*settings, *(name for name, is_given in others.items() if is_given)]
        value = _off_policy_value(file, target or [], level, settings, given)
        display.show(value, _title(file), {"file": _title(file), "target": target, **settings})
        return
    if flags := _flags_not_taken(read, list(settings)):
        raise ValueError(f"only --off-policy takes {flags}; give that too")
    with progress_bar("reading") as update:
        progress = _skip_if_instant(update) if sys.stderr.isatty() else None
        source = read(file, **settings, jobs=jobs, scheduler=scheduler, progress=progress)
    monitor, targets = getattr(source, "monitor", None), None
    if target:
        if monitor is None:
            raise ValueError("--target needs a log with finite states and actions; leave it out")
        targets = parsing.targets(target, monitor.layout, monitor.layout.spaces()[1])
    title = _title(file)
    own = monitor.settings if monitor else {}
    is_saved = own and gamma is None
    settings = {"file": title, **(own if is_saved else settings | own)}
    display.show(source, title, settings, targets=targets)


def _off_policy_value(
    files: list[Path], targets: list[str], level: float, settings: dict[str, Any], given: list[str]
) -> "Interval":
    from rlci.logs.off_policy import off_policy_value

    if flags := _flags_not_taken(off_policy_value, given):
        raise ValueError(f"--off-policy takes no {flags}; leave that out")
    if len(targets) != 1:
        raise ValueError(
            "--off-policy needs one --target: the column with the new policy's probability of "
            "each logged action"
        )
    return off_policy_value(files, targets[0], level=level, **settings)


def _flags_not_taken(function: Callable[..., object], keywords: list[str]) -> str:
    """The flags for those of `keywords` that `function` lacks, as text."""
    taken = inspect.signature(function).parameters
    names = ("column" if name == "columns" else name for name in keywords if name not in taken)
    return " or ".join("--" + name.replace("_", "-") for name in names)


def _skip_if_instant(update: Callable[[int, int], None]) -> Callable[[int, int], None]:
    """Wrap `update`, so that a log which is read in one block shows no progress bar."""
    has_bar = False

    def progress(done: int, total: int) -> None:
        nonlocal has_bar
        if has_bar := has_bar or done < total:
            update(done, total)

    return progress


def given_flags(
    command: Callable[..., None], values: Mapping[str, Any], left_out: Collection[str]
) -> dict[str, Any]:
    """Those `values` of a command's flags that are not defaults. A list of one gives its item."""
    return {
        name: value[0] if isinstance(value, list) and len(value) == 1 else value
        for name, flag in inspect.signature(command).parameters.items()
        if name not in left_out and (value := values.get(name, [])) not in (flag.default, [])
    }


def _title(paths: list[Path]) -> str:
    first = "standard input" if str(paths[0]) == "-" else paths[0].absolute().name
    return first if len(paths) == 1 else f"{first} and {len(paths) - 1:,} more"
