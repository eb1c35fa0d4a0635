"""`analyze(across_runs=True)`: the table of scores of one algorithm on one task."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from rlci.core.options import AUTO
from rlci.logs.reading import LogReader
from rlci.logs.request import LogRequest, Names, as_names
from rlci.logs.results import RunScores
from rlci.logs.scores.parts import ScoreRequest
from rlci.logs.scores.reading import read_request
from rlci.logs.scores.table import ScoreTable
from rlci.logs.tables import LogError

#: The mean learning curve has an interval at each point, and so is thinned to this many.
_MAX_CURVE_POINTS = 200


def scores_across_runs(
    source: object,
    request: LogRequest,
    roles: Mapping[str, Names | None],
    last: float,
    reader: LogReader,
    to_warn: list[str],
) -> RunScores:
    """The score of each run in `source`. `roles` are those that the user gave."""
    warmup = None if request.options.warmup == AUTO else int(request.options.warmup)
    if warmup is not None and last != 1:
        raise LogError("warmup= and last= both choose the values of a run's score; give only one")
    if request.options.method != AUTO:
        to_warn.append("method= is for a series, and has no effect on an interval across runs.")
    given = {role: as_names(names) for role, names in roles.items() if names is not None}
    shared = {each.name: getattr(request, each.name) for each in fields(request)}
    own = ScoreRequest(**shared, given=given, is_one_experiment=True)
    table = read_request(source, own, reader, to_warn)
    found, runs = table.describe(last), table.run_scores(last)
    _check_one_experiment(table, found, len(runs))
    if warmup is not None and len(table.frame) > len(runs):
        if len(kept := table.run_scores(skip=warmup)) < len(runs):
            short = next(run for run in runs["run"] if run not in set(kept["run"]))
            raise LogError(f"{short} has no value after the warm-up; lower warmup=")
        rest = f"the mean of `{table.label}` after its first {warmup:,} values"
        found, runs = f"{found.partition('score: ')[0]}score: {rest}", kept
    scores = dict(zip(runs["run"], runs["score"].tolist(), strict=True))
    is_rate = table.label == "success rate" and table.is_binary
    score_range = (0.0, 1.0) if is_rate else request.options.return_range
    return RunScores(scores, table.label, table.notes, score_range, _shared_curve(table), found)


def _check_one_experiment(table: ScoreTable, found: str, runs: int) -> None:
    for role in ("algorithm", "task"):
        if len(names := sorted(table.frame[role].cat.categories)) > 1:
            raise LogError(
                f"found {found.partition(';')[0]}: the {role}s include both {names[0]!r} and "
                f"{names[1]!r}, but an interval across runs is for one algorithm on one task. Use "
                "rlci benchmark, or choose the logs or the column of one; if each file is one run, "
                'give run="file"'
            )
    if runs < 2:
        raise LogError(
            "across_runs=True needs several runs, but this is the log of one; give a file or "
            "folder for each seed, or say with run= which column names the run"
        )


def _shared_curve(table: ScoreTable) -> tuple[np.ndarray, np.ndarray] | None:
    """The steps that all runs have, and the runs' scores there."""
    points = table.points().dropna()
    runs = len(table.frame["run"].cat.categories)
    is_shared = points.groupby("step")["step"].transform("size") == runs
    curve = points[is_shared].pivot(index="step", columns="run", values="score")
    if len(curve) < 2:
        return None
    kept = np.unique(np.linspace(0, len(curve) - 1, _MAX_CURVE_POINTS).round().astype(int))
    steps = curve.index.to_numpy()[kept]
    return steps if (steps % 1).any() else steps.astype(np.int64), curve.to_numpy()[kept]
