"""What the tests of the assumptions add to taking in transitions, and to reading intervals."""

import time
from collections.abc import Callable

from assumption_checks import monitor_of
from assumption_tasks import TAXI, plain
from hidden_worlds import UNIFORM, simulate

from rlci.methods.checks.evidence import AssumptionEvidence
from rlci.monitor.core import Monitor

from suite import print_header, print_row

BATCH, REPEATS = 4_096, 3
TASKS = {"FrozenLake": plain("FrozenLake-v1"), "rainy Taxi": plain(TAXI, is_rainy=True)}


def seconds(work: Callable[..., object], *arguments: object) -> float:
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def times(monitor: Monitor, batches: list, with_checks: bool) -> tuple[float, ...]:
    """The times of feeding a copy of an empty `monitor`, of its first read and of its second."""
    fresh = Monitor.of(monitor.run)
    if not with_checks:
        fresh.evidence = [e for e in fresh.evidence if not isinstance(e, AssumptionEvidence)]
    feeding = sum(seconds(fresh.feed, batch) for batch in batches)
    return feeding, seconds(fresh.interval), seconds(fresh.interval)


def main() -> None:
    print_header("task", "steps", "feeding, with checks over without", "first read", "next read")
    for name, world in TASKS.items():
        for count in (100_000, 4_000_000):
            steps, table = simulate(world, UNIFORM, 0.9, count, 0), world.tables[0]
            empty = monitor_of(steps.part(slice(0)), len(table.start), table.actions, 0.9)
            batches = [steps.part(slice(at, at + BATCH)) for at in range(0, count, BATCH)]
            checked, bare = (
                map(min, zip(*(times(empty, batches, on) for _ in range(REPEATS)), strict=True))
                for on in (True, False)
            )
            ratios = (f"{a / b:.1f}" for a, b in zip(checked, bare, strict=True))
            print_row(name, f"{count:,}", *ratios)


if __name__ == "__main__":
    main()
