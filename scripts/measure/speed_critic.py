"""Time `predict_interval` on 10,000 observations, beside the evaluation that it comes from."""

import argparse
import time
from pathlib import Path

import numpy as np
import scipy.spatial  # noqa: F401  Its import is no part of the timing.
from critic_agents import agents

import rlci

from suite import print_header, print_row

OBSERVATIONS = 10_000


def timed(function, *arguments, **keywords):
    start = time.process_time()
    result = function(*arguments, **keywords)
    return time.process_time() - start, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--zoo", type=Path, help="a copy of DLR-RM/rl-trained-agents")
    columns = ("10,000 observations, s", "with `values=`, s", "over 150 episodes")
    print_header("agent", *columns, "over the default evaluation")
    for name, setup in agents(parser.parse_args().zoo):
        setup |= {"progress": lambda *_: None}
        episodes, check = timed(rlci.evaluate, **setup, probes=0, rollouts=150)
        default, _ = timed(rlci.evaluate, **setup)
        visited, generator = check.calibration().ranges.states, np.random.default_rng(0)
        seen = generator.choice(visited.observations, OBSERVATIONS)
        seen += 1e-3 * seen.std(axis=0) * generator.standard_normal(seen.shape, np.float32)
        whole, result = timed(check.calibration().predict_interval, seen)
        given, _ = timed(check.calibration().predict_interval, seen, values=result.learner)
        print_row(name, *(f"{x:.2f}" for x in (whole, given, whole / episodes, whole / default)))


if __name__ == "__main__":
    main()
