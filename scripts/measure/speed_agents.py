"""Time the built-in agents, the tracker, the GLM and the commands, for docs/validation/speed.md."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

import gymnasium as gym
import numpy as np
from printing import print_row
from timing import duration, report, report_memory, run_parts, seconds

import rlci
from rlci.agents import TabularQ
from rlci.auxiliary import GLM

PAPER = {"gamma": 0.8, "step_size": rlci.StepSize(10, 0.55), "behavior": [0.3, 0.7]}
LONG_RUN = 20_000_000


def learn(env_id, steps, method=None, targets=None, **options):
    """Seconds per step, reading the interval included."""
    agent = TabularQ(gym.make(env_id), seed=0, **options)
    callback = method and rlci.CICallback(targets, method)
    return seconds(lambda: (agent.learn(steps, callback), callback and callback.interval()), steps)


river = partial(learn, "rlci/RiverSwim-v0", targets=[(2, 1)], **PAPER)


def numpy_loop(steps=50_000):
    """The paper's baseline: plain NumPy Q-learning on stored transitions."""
    generator, q = np.random.default_rng(0), np.zeros((6, 2))
    states, reached = generator.integers(6, size=(2, steps))
    actions, rewards = generator.integers(2, size=steps), generator.random(steps)

    def work():
        for t in range(steps):
            state, action = states[t], actions[t]
            error = rewards[t] + 0.8 * np.max(q[reached[t]]) - q[state, action]
            q[state, action] += min(1.0, 10 * (t + 1) ** -0.55) * error

    return seconds(work, steps)


def agents():
    name = f"plain NumPy loop / `TabularQ.learn` on RiverSwim, {LONG_RUN:.0e} steps, one P5 target"
    report(name, numpy_loop, partial(river, LONG_RUN, "P5"))
    for steps, turns in ((LONG_RUN, 7), (1_000_000, 25)):
        name = f"RiverSwim, {steps:.0e} steps: one P5 target / no callback"
        sides = partial(river, steps, "P5"), partial(river, steps)
        report(name, *sides, turns)
    taxi = partial(learn, "Taxi-v4", 5 * LONG_RUN)
    for method in ("P5", "plugin"):
        name = f"Taxi, {5 * LONG_RUN:.0e} steps: whole table, {method} / no callback"
        report(name, partial(taxi, method), taxi, 3)


def exploring():
    for env_id, steps in (("FrozenLake8x8-v1", 20_000), ("Taxi-v4", 20_000)):
        run = partial(learn, env_id, steps, "plugin", gamma=0.99, compiled=False)
        name = f'{env_id} through `env.step`, {steps:,} steps: `"explore"` / uniform'
        report(name, partial(run, behavior="explore"), run, 3)


def tracker():
    from river import stats

    values = np.random.default_rng(0).standard_normal(300_000).tolist()

    def feed(make):
        update = make().update

        def work():
            for value in values:
                update(value)

        return seconds(work, len(values))

    runs = (partial(feed, make) for make in (rlci.Tracker, stats.Var))
    report("scalar `Tracker.update` / river's `stats.Var.update`", *runs)


def glm():
    from sklearn.linear_model import SGDClassifier

    generator = np.random.default_rng(0)
    X = generator.standard_normal((1_000_000, 20))
    y = (generator.logistic(size=len(X)) < X @ np.linspace(-0.5, 0.5, 20)) * 1.0
    for method, shuffle in (("auto", True), ("P5", True), ("P5", False)):
        ours = partial(seconds, lambda m=method: GLM("logistic", method=m).fit(X, y).interval())
        model = SGDClassifier("log_loss", average=True, max_iter=1, tol=None, shuffle=shuffle)
        name = (
            f"logistic GLM, {method}, 1e6 x 20 / one pass of `SGDClassifier`, `shuffle={shuffle}`"
        )
        report(name, ours, partial(seconds, partial(model.fit, X, y)), 3)


def scaling():
    long, short = (lambda n=n: n * river(n, "P5") for n in (100_000_000, 10_000_000))
    report("time, 1e8 / 1e7 steps with a P5 target", long, short, 3)
    report_memory("peak memory, 1e8 / 1e7 steps", long, short)


def plug_in():
    taxi = rlci.CICallback(history=0)
    TabularQ(gym.make("Taxi-v4", is_rainy=True), 0.99, seed=0).learn(4_000_000, taxi)
    median = statistics.median(seconds(taxi.interval) for _ in range(3))
    print_row("plug-in, whole rainy Taxi table", "", duration(median))


def command(*arguments, **variables):
    """The time that `rlci` takes by the clock, since it runs in another process."""
    start = time.perf_counter()
    line = [sys.executable, "-m", "rlci", *arguments]
    subprocess.run(line, check=True, capture_output=True, env=os.environ | variables)
    return time.perf_counter() - start


def commands():
    for arguments in (["--help"], ["train", "FrozenLake-v1"]):
        least = min(command(*arguments) for _ in range(2))
        print_row(f"`rlci {' '.join(arguments)}`", "", duration(least))
    with tempfile.TemporaryDirectory() as empty:
        first = command("train", "FrozenLake-v1", NUMBA_CACHE_DIR=empty)
    print_row("the first `rlci train FrozenLake-v1`, which compiles", "", duration(first))


if __name__ == "__main__":
    parts = dict.fromkeys([agents, exploring, scaling, plug_in, commands], ())
    run_parts(__doc__, parts | {tracker: ["river"], glm: ["sklearn"]})
