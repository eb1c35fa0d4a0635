"""The processor time of feeding a `Tracker`, with its check for freezing and without."""

import time

import numpy as np

import rlci

from suite import print_header, print_row

REPEATS = 7
#: The shape of an iterate, the steps, and whether they are fed all at once.
CASES = [
    ((), 200_000, False),
    ((12,), 10_000, False),
    ((3_000,), 1_000, False),
    ((), 2_000_000, True),
    ((12,), 200_000, True),
    ((3_000,), 1_000, True),
]


def seconds(path, at_once, is_checked):
    tracker = rlci.Tracker(shape=np.shape(path[0]), warmup="auto")
    if not is_checked:
        tracker.skip_freezing_check()
    start = time.process_time()
    if at_once:
        tracker.update_many(path)
    else:
        for iterate in path:
            tracker.update(iterate)
    return time.process_time() - start


def main():
    print_header("call", "shape", "ns per step", "with the check over without")
    for shape, steps, at_once in CASES:
        path = np.random.default_rng(0).standard_normal((steps, *shape))
        path = path if shape or at_once else path.tolist()
        times = [[seconds(path, at_once, on) for on in (True, False)] for _ in range(REPEATS)]
        checked, unchecked = np.min(times, axis=0)
        call = "update_many" if at_once else "update"
        print_row(call, shape, f"{1e9 * checked / steps:,.1f}", f"{checked / unchecked:.2f}")


if __name__ == "__main__":
    main()
