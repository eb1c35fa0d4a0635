"""The processor time of `off_policy_value` on a million rows, over that of reading them."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from off_policy_coverage import bandit, control
from pyarrow import csv
from speed_logs import least_seconds

import rlci

from suite import print_header, print_row

ROWS, REPEATS = 1_000_000, 5


def logs(generator):
    rows = bandit(0.1, ROWS, generator).drop(columns="episode")
    yield "bandit", rows
    yield "the same, without contexts and actions", rows.drop(columns=["context", "action"])
    episodes = control(20, False, ROWS // 20, generator).assign(step=np.arange(ROWS) % 20)
    episodes = episodes.assign(obs=generator.random(ROWS), action=generator.integers(2, size=ROWS))
    yield "episodes of 20 steps", episodes
    yield "the same, interleaved", episodes.sort_values(["step", "episode"])


def time_log(log, path):
    csv.write_csv(pa.Table.from_pandas(log, preserve_index=False), path)
    reading = least_seconds(lambda: pd.read_csv(path), REPEATS)
    from_file = least_seconds(lambda: rlci.off_policy_value(path, "new"), REPEATS)
    from_frame = least_seconds(lambda: rlci.off_policy_value(log, "new"), REPEATS)
    ratios = from_frame / reading, from_file / reading, from_file / (from_file - from_frame)
    return f"{reading:.2f} s", *(f"{ratio:.1f}x" for ratio in ratios)


def main():
    own = "from the file, over rlci's parsing of it"  # That is the time which a frame saves.
    print_header("log", "`pandas.read_csv`", "from a frame", "from the file", own)
    with tempfile.TemporaryDirectory() as folder:
        for name, log in logs(np.random.default_rng(0)):
            print_row(name, *time_log(log, Path(folder, "log.csv")))


if __name__ == "__main__":
    main()
