"""The work of `rlci train` for the built-in agents: starting or resuming a run."""

import dataclasses
import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from rlci.agents.callback import Callback, CICallback
from rlci.agents.factory import make_agent
from rlci.agents.learner import Learner, check_spaces
from rlci.cli import parsing
from rlci.cli.options import read_shared
from rlci.cli.output import Display
from rlci.cli.progress import announcing_compilation, progress_bar
from rlci.core.archive import save
from rlci.core.atomic import check_writable
from rlci.core.options import AUTO
from rlci.envs.recipe import make_env
from rlci.envs.solving import true_values
from rlci.loading import load
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.core import Monitor
from rlci.monitor.statistics import check_method

_DEFAULTS = {"agent": "tabular", "seed": 0, "method": "auto", "warmup": "auto"}
#: Default steps, by whether the agent is linear and whether it runs compiled.
_STEPS = {
    (False, True): 4_000_000,
    (False, False): 100_000,
    (True, True): 500_000,
    (True, False): 50_000,
}
#: With --until-half-width, the default limit on steps is this many times the usual default.
_STOPPING_HEADROOM = 100
#: A step of planned exploration takes up to a hundred times as long as a compiled uniform one.
_MOST_EXPLORING_STEPS = 20_000_000
_MIN_SECONDS_BETWEEN_SAVES = 1.0
_MAX_SHARE_SPENT_SAVING = 0.02


class _AfterEachChunk(Callback):
    """Shows the agent's steps, and saves every second or so, or less often if saving is slow."""

    def __init__(self, show: Callable[[int], None], keep: Callable[[], object]) -> None:
        self._show, self._keep, self._due = show, keep, 0.0

    def on_steps(self, agent: Learner, steps: int) -> None:
        self._show(agent.steps)
        if (start := time.monotonic()) >= self._due:
            self._keep()
            pause = (time.monotonic() - start) / _MAX_SHARE_SPENT_SAVING
            self._due = start + max(pause, _MIN_SECONDS_BETWEEN_SAVES)


@announcing_compilation()
def run_training(
    flags: dict[str, Any],
    steps: str | None,
    checkpoint: Path | None,
    resume: bool,
    display: Display,
) -> None:
    """Train as the given `flags` say, and show the result; also after Ctrl-C."""
    display.check(checkpoint)
    total = None if steps is None else parsing.count("--steps", steps, 1)
    if resume and checkpoint is None:
        raise ValueError("--resume needs --checkpoint FILE, the run to go on from")
    if checkpoint is not None:
        check_writable(checkpoint)
        if not resume and checkpoint.exists() and checkpoint.stat().st_size:
            raise ValueError(
                f"{checkpoint} exists; add --resume to go on from it, or name another file"
            )
    run = _resume(flags, checkpoint) if checkpoint and resume else _start(flags, display.level)
    agent, callback, flags = run["agent"], run["callback"], run["flags"]
    run["steps"] = total = total or run["steps"]
    if total < agent.steps:
        raise ValueError(
            f"the checkpoint already has {agent.steps:,} steps; raise --steps, the total"
        )

    interrupted, keep = False, partial(save, run, checkpoint) if checkpoint else lambda: None
    with progress_bar("training") as update:
        progress = _AfterEachChunk(lambda done: update(done, total), keep)
        try:
            agent.learn(0 if callback.reached else total - agent.steps, [callback, progress])
        except KeyboardInterrupt:
            interrupted = True
    keep()
    if interrupted:
        hint = "; --resume goes on from there" if checkpoint else ""
        print(f"rlci: interrupted after {agent.steps:,} steps{hint}", file=sys.stderr)

    truth = None if agent.obey_masks else truth_of(callback.monitor, agent.env)
    settings = callback.monitor.settings | {"steps": agent.steps}
    display.show(callback, title_of(flags, agent.gamma, agent.steps), settings, truth)
    if "until_half_width" in flags:
        _report_stop(callback, float(flags["until_half_width"]), display.level)
    if interrupted:
        raise KeyboardInterrupt


def _start(given: dict[str, Any], level: float) -> dict[str, Any]:
    flags = {"env_id": given["env_id"], **_DEFAULTS, **given}
    env = _make_env(flags)
    asks_for_path = check_method(flags["method"]) not in (AUTO, PLUGIN)
    is_plugin = flags["agent"] != "linear" and not asks_for_path
    if "until_half_width" in flags and is_plugin and flags.get("policy") != "behavior":
        flags.setdefault("behavior", "explore")
    options = parsing.agent_options(flags)
    # The maximum over a noisy table biases the path. A given step size asks for plain Q-learning,
    # as in the paper, and the soft agent takes no maximum.
    if asks_for_path and "step_size" not in options and flags["agent"] != "soft":
        options["next_action"] = "average"
    agent = make_agent(flags["agent"], env, seed=flags["seed"], **options)
    callback = CICallback(
        parsing.targets(flags.get("target"), agent.profile().layout, check_spaces(env)[1]),
        flags["method"],
        **read_shared(flags),
        level=level,
    )
    agent.learn(0, callback)
    run = callback.monitor.run
    settings = run.settings | flags | {"step_size": repr(agent.step_size)}
    settings |= {"next_action": "average"} if "next_action" in options else {}
    callback.monitor.describe(dataclasses.replace(run, settings=settings))
    steps = _STEPS[flags["agent"] == "linear", agent.is_compiled]
    steps *= _STOPPING_HEADROOM if "until_half_width" in flags else 1
    if flags.get("behavior", "").startswith("explore"):
        steps = min(steps, _MOST_EXPLORING_STEPS)
    return {"flags": flags, "steps": steps, "agent": agent, "callback": callback}


def _resume(given: dict[str, Any], checkpoint: Path) -> dict[str, Any]:
    if not checkpoint.exists():
        raise FileNotFoundError(f"{checkpoint} does not exist; leave --resume out to start a run")
    run = load(checkpoint)
    if not isinstance(run, dict) or set(run) != {"flags", "steps", "agent", "callback"}:
        raise ValueError(f"{checkpoint} was not written by rlci train; open it with rlci.load")
    saved = {"gamma": run["agent"].gamma} | run["flags"]
    saved |= read_shared(saved)
    for name, value in (given | read_shared(given)).items():
        if saved.get(name) != value:
            flag = "environment" if name == "env_id" else "--" + name.replace("_", "-")
            raise ValueError(
                f"{checkpoint} was made with another {flag}, {saved.get(name, 'the default')!r}; "
                "repeat that setting or leave it out"
            )
    if not hasattr(run["agent"].env, "step"):  # `load` does not import the user's own environment.
        run["agent"].env = _make_env(saved)
    return run


def _make_env(flags: dict[str, Any]) -> Any:
    return make_env(flags["env_id"], parsing.environment(flags["env_id"], flags.get("env_kwarg")))


def title_of(flags: dict[str, Any], gamma: float, steps: int) -> str:
    """The first line of a training run's results."""
    agent = f"{flags['agent']} agent, gamma {gamma:g}"
    return f"{flags['env_id']}: {agent}, {steps:,} steps, seed {flags['seed']}"


def truth_of(monitor: Monitor, env: gym.Env) -> np.ndarray | None:
    """Q* at the targets, where it is known and is what the intervals are for."""
    problem, options = monitor.problem, monitor.run.options
    if problem is None or options.policy not in (None, "optimal") or options.legal == "seen":
        return None
    try:
        exact = true_values(env, problem.gamma, problem.temperature)
    except (ValueError, ArithmeticError):  # no table, or values without bound at gamma 1
        return None
    return monitor.targets.evaluate(exact.ravel())


def _report_stop(callback: CICallback, half_width: float, level: float) -> None:
    steps = callback.monitor.steps
    message = f"reached half-width {half_width:g} after {steps:,} steps"
    if not callback.reached:
        needed = callback.steps_needed(half_width, level)
        outlook = (
            f"about {needed:,} more are needed" if 0 < needed < math.inf else "see the statuses"
        )
        message = f"half-width {half_width:g} was not reached in {steps:,} steps; {outlook}"
    print(f"rlci: {message}", file=sys.stderr)
