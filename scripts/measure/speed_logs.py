"""Time `analyze` and `off_policy_value` beside `pandas.read_csv`, for docs/validation/speed.md.

python scripts/measure/speed_logs.py [ROWS] [--repeats N] [--memory]
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from off_policy_coverage import bandit, control
from printing import print_header, print_row
from pyarrow import csv

import rlci

STATES, ACTIONS = 500, 6
CORE = ["state", "action", "reward", "next_state", "terminated"]
SERIES, TRANSITIONS = {"columns": "q"}, {"gamma": 0.9}
#: Each log's columns, and the keywords that read it.
LOGS = {
    "a series": (["step", "q"], SERIES),
    "transitions": (CORE, TRANSITIONS),
    "transitions with text labels": ([f"{name}_name" for name in CORE], TRANSITIONS),
    "episodes without next states": (["episode", "step", *CORE[:3]], TRANSITIONS),
    "continuous states": (["episode", "obs", *CORE[1:3], "terminated"], TRANSITIONS),
}


def walk(rows):
    """Episodes of about 50 steps on a ring of 500 states, with real-valued rewards."""
    generator = np.random.default_rng(0)
    action, ended = generator.integers(ACTIONS, size=rows), generator.random(rows) < 0.02
    begins = np.append(True, ended[:-1])
    move = action - 3 + generator.integers(2, size=rows)
    episode, firsts = begins.cumsum() - 1, np.flatnonzero(begins)
    travelled = move.cumsum() - move
    state = (travelled - travelled[firsts][episode] + 25 * (episode % 20)) % STATES
    columns = {
        "episode": episode,
        "step": np.arange(rows) - firsts[episode],
        "q": generator.normal(10, 1, rows).round(4),
        "state": state,
        "action": action,
        "reward": generator.normal(size=rows).round(3),
        "next_state": (state + move) % STATES,
        "terminated": ended,
        "obs": generator.normal(size=rows).round(6),
    }
    names = pa.array([f"room{number}" for number in range(STATES)])
    for name in CORE:
        is_label = columns[name].dtype.kind == "i"
        columns[f"{name}_name"] = names.take(columns[name]) if is_label else columns[name]
    return pa.table(columns)


def write(table, columns, path):
    with open(path, "wb") as file:
        file.write((",".join(columns).replace("_name", "") + "\n").encode())
        options = csv.WriteOptions(include_header=False, quoting_style="none")
        csv.write_csv(table.select(columns), file, options)


def least_seconds(work, repeats):
    """The processor time of the quickest of several runs of `work`."""
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=repeats))


def peak_megabytes(path, keywords):
    code = (
        f"import rlci; rlci.analyze({str(path)!r}, **{keywords}).interval(); "
        "print(open('/proc/self/status').read())"
    )
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    return int(re.search(r"VmHWM:\s*(\d+)", output)[1]) / 1_024


def time_log(path, keywords, repeats):
    """The cells of one row of the table."""
    pandas = least_seconds(lambda: pd.read_csv(path), repeats)
    reading = least_seconds(lambda: rlci.analyze(path, **keywords), repeats)
    total = least_seconds(lambda: rlci.analyze(path, **keywords).interval(), repeats)
    return [f"{pandas:.2f} s", f"{reading / pandas:.1f}x", f"{total / pandas:.1f}x"]


def propensity_logs(rows, generator):
    decisions = bandit(0.1, rows, generator).drop(columns="episode")
    yield "bandit", decisions
    yield "the same, without contexts and actions", decisions.drop(columns=["context", "action"])
    episodes = control(20, False, rows // 20, generator).assign(step=np.arange(rows) % 20)
    episodes = episodes.assign(obs=generator.random(rows), action=generator.integers(2, size=rows))
    yield "episodes of 20 steps", episodes
    yield "the same, interleaved", episodes.sort_values(["step", "episode"])


def time_off_policy(rows, repeats, path):
    print_header("`off_policy_value`", "pandas", "from a frame", "from the file")
    for name, log in propensity_logs(rows, np.random.default_rng(0)):
        csv.write_csv(pa.Table.from_pandas(log, preserve_index=False), path)
        pandas = least_seconds(partial(pd.read_csv, path), repeats)
        ours = (
            least_seconds(partial(rlci.off_policy_value, x, "new"), repeats) for x in (log, path)
        )
        print_row(name, f"{pandas:.2f} s", *(f"{each / pandas:.1f}x" for each in ours))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="?", type=lambda text: int(float(text)), default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--memory", action="store_true", help="also measure peak memory (Linux)")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", rlci.LogWarning)
    header = [f"log of {flags.rows:,} rows", "pandas", "analyze", "with the first interval()"]
    header += ["peak memory at a fifth, and whole"] * flags.memory
    print_header(*header)
    table = walk(flags.rows)
    with tempfile.TemporaryDirectory() as folder:
        whole, part = Path(folder, "whole.csv"), Path(folder, "part.csv")
        for name, (columns, keywords) in LOGS.items():
            write(table, columns, whole)
            write(table[: flags.rows // 5], columns, part)
            rlci.analyze(part, **keywords).interval()  # This loads the compiled code.
            cells = [name, *time_log(whole, keywords, flags.repeats)]
            if flags.memory:
                peaks = (f"{peak_megabytes(path, keywords):.0f} MB" for path in (part, whole))
                cells.append(", ".join(peaks))
            print_row(*cells)
        time_off_policy(flags.rows, flags.repeats, whole)


if __name__ == "__main__":
    main()
