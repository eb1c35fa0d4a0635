"""Measure what inference costs, as ratios within one run, for docs/validation/speed.md.

The two sides of a ratio take turns, and the figure is the median over the turns.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np

import rlci
from rlci.agents import TabularQ
from rlci.auxiliary import GLM
from rlci.wrappers import CIWrapper

from suite import print_header, print_row

PAPER = {"gamma": 0.8, "step_size": rlci.StepSize(10, 0.55), "behavior": [0.3, 0.7]}
LONG_RUN = 20_000_000
CHECKOUT = Path(__file__).resolve().parents[2]


def timed(work, per=1):
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) / per


def report(name, first, second, turns=7, warm_up=True):
    """Print the ratio of two functions that each return their seconds."""
    if warm_up:
        first(), second()  # compiles, and fills the caches
    pairs = [(first(), second()) for _ in range(turns)]
    ratio = statistics.median(a / b for a, b in pairs)
    sides = (duration(statistics.median(side)) for side in zip(*pairs, strict=True))
    print_row(name, f"{ratio:.0f}x" if ratio > 20 else f"{ratio:.2f}x", " / ".join(sides))


def duration(seconds):
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)):
        if seconds >= size or unit == "ns":
            return f"{seconds / size:.3g} {unit}"


def learn(env_id, steps, method=None, targets=None, **options):
    """Seconds per step, reading the interval included."""
    agent = TabularQ(gym.make(env_id), seed=0, **options)
    callback = method and rlci.CICallback(targets, method)
    return timed(lambda: (agent.learn(steps, callback), callback and callback.interval()), steps)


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

    return timed(work, steps)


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


def frozen_lake(wrapped):
    env = gym.make("FrozenLake-v1")
    return CIWrapper(env, gamma=0.95) if wrapped else env


def step(env, steps=20_000):
    actions = np.random.default_rng(0).integers(4, size=steps).tolist()
    env.reset(seed=0)

    def work():
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()
        if isinstance(env, CIWrapper):
            assert env.monitor.steps  # This counts the steps that are still in its buffer.

    return timed(work, steps)


def wrapper():
    name, sides = "`CIWrapper` on FrozenLake / bare step", (True, False)
    going_on = (partial(step, frozen_lake(wrapped)) for wrapped in sides)
    report(f"{name}, over 1e6 steps", *going_on, 49)
    afresh = (lambda wrapped=wrapped: step(frozen_lake(wrapped)) for wrapped in sides)
    report(f"{name}, first 20,000 steps", *afresh, 15)


def dqn():
    import torch
    from stable_baselines3 import DQN
    from stable_baselines3.common.callbacks import BaseCallback

    from rlci.wrappers import SB3Callback

    class ForwardOnly(BaseCallback):
        """The least that any sampler of the network must do."""

        inputs = torch.zeros(16, 4)

        def _on_rollout_start(self):
            with torch.no_grad():
                self.model.q_net(self.inputs).numpy()

        def _on_step(self):
            return True

    def train(make_callback, steps=2_500):
        model, callback = DQN("MlpPolicy", "CartPole-v1", seed=0), make_callback()
        return timed(lambda: model.learn(steps, callback=callback), steps)

    torch.set_num_threads(1)
    for name, make in (
        ("`SB3Callback`, 16 inputs", partial(SB3Callback, probes=16)),
        ("the forward passes alone", ForwardOnly),
    ):
        runs = partial(train, make), partial(train, lambda: None)
        report(f"DQN on CartPole: {name} / no callback", *runs, 5)


def tracker():
    from river import stats

    values = np.random.default_rng(0).standard_normal(300_000).tolist()

    def feed(make):
        update = make().update

        def work():
            for value in values:
                update(value)

        return timed(work, len(values))

    runs = (partial(feed, make) for make in (rlci.Tracker, stats.Var))
    report("scalar `Tracker.update` / river's `stats.Var.update`", *runs)


def glm():
    from sklearn.linear_model import SGDClassifier

    generator = np.random.default_rng(0)
    X = generator.standard_normal((1_000_000, 20))
    y = (generator.logistic(size=len(X)) < X @ np.linspace(-0.5, 0.5, 20)) * 1.0
    for method, shuffle in (("auto", True), ("P5", True), ("P5", False)):
        ours = partial(timed, lambda m=method: GLM("logistic", method=m).fit(X, y).interval())
        model = SGDClassifier("log_loss", average=True, max_iter=1, tol=None, shuffle=shuffle)
        name = (
            f"logistic GLM, {method}, 1e6 x 20 / one pass of `SGDClassifier`, `shuffle={shuffle}`"
        )
        report(name, ours, partial(timed, partial(model.fit, X, y)), 3)


def peak_memory(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report_memory(name, larger, smaller):
    smaller()
    peaks = peak_memory(larger), peak_memory(smaller)
    sides = " / ".join(f"{peak / 2**20:.1f} MiB" for peak in peaks)
    print_row(name, f"{peaks[0] / peaks[1]:.2f}x", sides)


def scaling():
    long, short = (lambda n=n: n * river(n, "P5") for n in (100_000_000, 10_000_000))
    report("time, 1e8 / 1e7 steps with a P5 target", long, short, 3)
    report_memory("peak memory, 1e8 / 1e7 steps", long, short)


def plug_in():
    taxi = rlci.CICallback(history=0)
    TabularQ(gym.make("Taxi-v4", is_rainy=True), 0.99, seed=0).learn(4_000_000, taxi)
    seconds = statistics.median(timed(taxi.interval) for _ in range(3))
    print_row("plug-in, whole rainy Taxi table", duration(seconds), "")


def python(*arguments, checkout=CHECKOUT, **variables):
    """Run Python with the rlci of `checkout`, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(checkout)} | variables
    options = {"check": True, "capture_output": True, "cwd": checkout, "env": environment}
    return subprocess.run([sys.executable, *map(str, arguments)], **options).stdout


def command(*arguments, **options):
    """The seconds that `rlci` takes."""
    return timed(partial(python, "-m", "rlci", *arguments, **options))


def report_against(name, run, earlier, turns):
    """`run` takes a checkout; without an `earlier` one only its time is given."""
    if earlier is None:
        print_row(name, duration(run(CHECKOUT)), "")
    else:
        sides = partial(run, CHECKOUT), partial(run, earlier)
        report(f"{name}, now / in {earlier.name}", *sides, turns, warm_up=False)


def command_line(earlier):
    for arguments in (["--help"], ["train", "FrozenLake-v1"]):

        def run(checkout, arguments=arguments):
            return min(command(*arguments, checkout=checkout) for _ in range(2))

        report_against(f"`rlci {' '.join(arguments)}`", run, earlier, 3)


def first_run(earlier):
    def run(checkout):
        with tempfile.TemporaryDirectory() as empty:
            return command("train", "FrozenLake-v1", checkout=checkout, NUMBA_CACHE_DIR=empty)

    report_against("the first `rlci train FrozenLake-v1`, which compiles", run, earlier, 2)


def large_model(earlier):
    code = """
import time, gymnasium as gym, rlci
from rlci.agents import TabularQ
callback = rlci.CICallback([(0, 0), (1, 1), (2, 2)], history=0)
TabularQ(gym.make("rlci/RandomMDP-v0", size=100_000), 0.95, seed=0).learn(30_000_000, callback)
seconds = []
for _ in range(2):  # The first reading compiles.
    start = time.perf_counter()
    callback.interval()
    seconds.append(time.perf_counter() - start)
print(seconds[-1])
"""

    def run(checkout):
        return float(python("-c", code, checkout=checkout))

    report_against("plug-in, 3 targets on 100,000 random states", run, earlier, 3)


def reproduce(earlier, replications):
    def run(checkout, count=replications):
        with tempfile.TemporaryDirectory() as folder:
            flags = ["--replications", count, "--jobs", 2, "--output", folder]
            return command("reproduce", *flags, checkout=checkout)

    for checkout in filter(None, (CHECKOUT, earlier)):
        run(checkout, 2)  # compiles
    report_against(f"`rlci reproduce`, {replications} replications", run, earlier, 1)


def main():
    plain = [agents, exploring, wrapper, dqn, tracker, glm, scaling, plug_in]
    parts = {part.__name__: part for part in plain}
    for part in (command_line, first_run, large_model):
        parts[part.__name__] = lambda part=part: part(given.against)
    parts["reproduce"] = lambda: reproduce(given.against, given.replications)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=parts)
    parser.add_argument(
        "--against",
        type=lambda text: Path(text).resolve(),
        help="a checkout of an earlier release, for the commands and the large model",
    )
    parser.add_argument("--replications", type=int, default=250)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("work", "measured", "the two sides")
    for name, part in parts.items():
        if given.only is None or name in given.only:
            part()


if __name__ == "__main__":
    main()
