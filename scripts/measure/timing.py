"""Time two pieces of work in turns, so that a busy machine slows both alike."""

import argparse
import statistics
import time
import tracemalloc
import warnings
from functools import partial
from importlib.util import find_spec

from printing import print_header, print_row


def seconds(work, per=1):
    """The processor time that `work()` takes, for each of its `per` steps."""
    start = time.process_time()
    work()
    return (time.process_time() - start) / per


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= size or unit == "ns":
            return f"{seconds / size:.3g} {unit}"


def report(name, first, second, turns=7):
    """Print the median ratio of two functions that each return their own seconds."""
    first(), second()  # This compiles, and fills the caches.
    pairs = [(first(), second()) for _ in range(turns)]
    ratio = statistics.median(a / b for a, b in pairs)
    sides = (duration(statistics.median(side)) for side in zip(*pairs, strict=True))
    print_row(name, f"{ratio:.0f}" if ratio > 20 else f"{ratio:.2f}", " / ".join(sides))


def report_calls(name, first, second, turns=7):
    """Print the median ratio of the times that two functions take."""
    report(name, partial(seconds, first), partial(seconds, second), turns)


def peak_bytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report_memory(name, larger, smaller):
    smaller()  # This loads the modules.
    peaks = peak_bytes(larger), peak_bytes(smaller)
    sides = " / ".join(f"{peak / 2**20:.1f} MiB" for peak in peaks)
    print_row(name, f"{peaks[0] / peaks[1]:.2f}", sides)


def run_parts(description, parts):
    """Run the functions that the command line names, or all of them.

    `parts` maps each function to the packages without which it is skipped.
    """
    names = [part.__name__ for part in parts]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    chosen = parser.parse_args().only
    warnings.simplefilter("ignore")
    print_header("work", "ratio", "the two sides")
    for part, packages in parts.items():
        if part.__name__ not in chosen:
            continue
        if all(map(find_spec, packages)):
            part()
        else:
            print_row(part.__name__, "skipped", f"needs {' and '.join(packages)}")
