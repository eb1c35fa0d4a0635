"""Measure how often the tests of the assumptions flag a run, for docs/validation/checks.md."""

import argparse
from collections import Counter

import numpy as np
from assumption_tasks import FAULTY, SOUND, Case, cartpole
from counted import monitor_of
from hidden_worlds import LEARNERS, World, simulate
from printing import print_header, print_row

import rlci
from rlci.core.protocol import FAILED, MINOR, Check
from rlci.methods.checks.evidence import NAMES

#: Runs longer than this are made a quarter as often.
FULL_STEPS = 300_000


def run(case: Case, world: World | None, learner: str, seed: int) -> rlci.Monitor:
    if world is None:
        return monitor_of(
            cartpole(case.steps, seed), 324, 2, case.gamma, policy=np.full((1, 2), 0.5)
        )
    shape = (world.observations.max() + 1, world.tables[0].actions)
    seeds = range(seed * case.workers, (seed + 1) * case.workers)
    parts = (simulate(world, learner, case.gamma, case.steps, each) for each in seeds)
    monitors = [monitor_of(steps, *shape, case.gamma) for steps in parts]
    return rlci.merge(monitors) if case.workers > 1 else monitors[0]


def verdicts(monitor: rlci.Monitor) -> list[Check]:
    checks = map(Check._make, monitor.checks().to_numpy())
    return [check for check in checks if check.check in NAMES.values()]


def has(checks: list[Check], result: str) -> bool:
    return any(check.result == result for check in checks)


def largest_z(checks: list[Check]) -> float:
    return np.fmax.reduce([check.z for check in checks])


def _fewer(runs: int, case: Case) -> int:
    return runs if case.steps <= FULL_STEPS else max(runs // 4, 1)


def faulty(cases: list[Case], runs: int, seed: int) -> None:
    print_header("task", "learner", "steps", "runs", "flagged", "median z", "cause named")
    for case in cases:
        world = case.world and case.world()
        seeds = range(seed, seed + _fewer(runs, case))
        found = [verdicts(run(case, world, case.learner, each)) for each in seeds]
        causes = Counter(
            check.detail.split("likely cause is ")[1].split(":")[0].split(",")[0].split(".")[0]
            for checks in found
            for check in checks
            if "likely cause" in check.detail
        )
        print_row(
            case.name,
            case.learner,
            f"{case.steps:,}",
            len(found),
            sum(has(checks, FAILED) for checks in found),
            f"{np.nanmedian([largest_z(checks) for checks in found]):.0f}",
            "; ".join(f"{cause} ({count})" for cause, count in causes.most_common()),
        )


def sound(cases: list[Case], runs: int, seed: int) -> None:
    print_header("task", "steps", "runs", "flagged", "minor", "largest z")
    for case in cases:
        world = case.world()
        each = max(_fewer(runs, case) // len(LEARNERS), 1)
        found = [
            verdicts(run(case, world, learner, seed + number))
            for number, learner in enumerate(LEARNERS * each)
        ]
        z = np.fmax.reduce([largest_z(checks) for checks in found])
        print_row(
            case.name,
            f"{case.steps:,}",
            len(found),
            *(sum(has(checks, result) for checks in found) for result in (FAILED, MINOR)),
            "-" if np.isnan(z) else f"{z:.1f}",
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="runs of each short task")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--only", default="", help="only the tasks whose name holds this")
    parser.add_argument("--tables", nargs="+", default=["faulty", "sound"])
    options = parser.parse_args()
    for name, table, cases in (("faulty", faulty, FAULTY), ("sound", sound, SOUND)):
        if name in options.tables:
            table([case for case in cases if options.only in case.name], options.runs, options.seed)


if __name__ == "__main__":
    main()
