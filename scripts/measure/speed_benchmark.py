"""`rlci.benchmark` beside rliable: whether the estimates agree, and the ratio of CPU times.

    python scripts/measure/speed_benchmark.py [PYTHON]

rliable needs older libraries, so PYTHON is that of an environment of its own, made with
`pip install rliable==1.2.0 "arch<8" "pandas<3"`. This script runs itself there. rliable would take
hours at its default of 50,000 resamples, so it is timed on fewer, for one algorithm, and scaled.
"""

import json
import subprocess
import sys
import time

import numpy as np

ALGORITHMS, TASKS, RUNS, STEPS = 5, 57, 5, 200
DEFAULT_RESAMPLES, TIMED_RESAMPLES = 50_000, 100
THRESHOLDS = [0.0, 0.5, 1.0, 2.0]
STATISTICS = ("iqm", "mean", "median", "optimality_gap")


def make_scores(tasks: int = TASKS, runs: int = RUNS, steps: int = STEPS) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    learning = rng.lognormal(0, 1, (tasks, 1)) * np.linspace(0.05, 1, steps)
    return {
        f"algorithm {number}": learning * rng.lognormal(number / 20, 0.4, (runs, tasks, steps))
        for number in range(ALGORITHMS)
    }


def rliable_side() -> None:
    from rliable import library, metrics

    def aggregates(scores):
        return np.array([getattr(metrics, f"aggregate_{name}")(scores) for name in STATISTICS])

    def curves(scores):
        return np.array([aggregates(scores[..., step]) for step in range(STEPS)]).ravel()

    def seconds(function, scores, resamples):
        start = time.process_time()
        library.get_interval_estimates({"": scores}, function, reps=resamples)
        return (time.process_time() - start) * ALGORITHMS * DEFAULT_RESAMPLES / resamples

    first, second, *_ = make_scores().values()
    finals = first[..., -1]
    estimates = [
        *curves(first),
        metrics.probability_of_improvement(finals, second[..., -1]),
        *library.score_distributions(finals, THRESHOLDS),
    ]
    times = [
        seconds(aggregates, finals, 20 * TIMED_RESAMPLES),
        seconds(curves, first, TIMED_RESAMPLES),
    ]
    print(json.dumps([estimates, times]))


def our_side(**size: int) -> tuple[list[float], list[float]]:
    import rlci

    data = make_scores(**size)
    start = time.process_time()
    results = rlci.benchmark(data)
    results.aggregates()
    middle = time.process_time()
    curves = np.array([results.curve(name).estimate[0] for name in STATISTICS])
    times = [middle - start, time.process_time() - middle]
    first, second, *_ = data
    win_rate, profile = results.win_rate(first, second), results.profile(THRESHOLDS, first)
    return [*curves.T.ravel(), win_rate.estimate, *profile.estimate], times


def main(python: str | None = None) -> None:
    our_side(steps=2)  # Imports are not timed, on either side.
    estimates, times = our_side()
    print(f"rlci: {times[0]:.2f} s to read and aggregate, {times[1]:.2f} s for four curves")
    for axis, size in {"tasks": TASKS, "runs": RUNS, "steps": STEPS}.items():
        print(f"ten times the {axis}: {sum(our_side(**{axis: 10 * size})[1]) / sum(times):.1f}x")
    if python:
        output = subprocess.check_output([python, __file__, "rliable"])
        their_estimates, their_times = json.loads(output)
        gap = np.abs(np.subtract(estimates, their_estimates)).max()
        print(f"largest difference of {len(estimates)} estimates from rliable's: {gap:.1e}")
        print("rliable, scaled: {:,.0f} s to aggregate, {:,.0f} s for curves".format(*their_times))
        print(f"aggregates: {their_times[0] / times[0]:,.0f} times quicker")
        print(f"aggregates and curves: {sum(their_times) / sum(times):,.0f} times quicker")


if __name__ == "__main__":
    rliable_side() if sys.argv[1:] == ["rliable"] else main(*sys.argv[1:])
