"""`rlci train --agent dqn|ppo|sac`: training a Stable-Baselines3 model under `SB3Callback`."""

import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import gymnasium as gym

from rlci.cli import parsing
from rlci.cli.options import read_shared
from rlci.cli.output import Display
from rlci.cli.progress import progress_bar
from rlci.cli.sb3_models import AGENTS, env_maker, limiting_threads, new_model
from rlci.cli.training import title_of, truth_of
from rlci.core.arguments import check_count, check_gamma
from rlci.core.atomic import atomic_write, check_writable
from rlci.core.layout import Layout
from rlci.core.targets import MAX_WHOLE_TABLE
from rlci.monitor.statistics import check_method

# isort: split
from stable_baselines3.common.callbacks import BaseCallback

from rlci.wrappers.sb3.callback import SB3Callback

_DEFAULTS: dict[str, Any] = {"gamma": 0.99, "seed": 0, "method": "auto"}
#: Evaluation steps for each training step. An agent whose training step is slower can afford more
#: of them for the same few percent of the total time.
_EVAL_SHARES = {"dqn": 4.0, "ppo": 1.0, "sac": 20.0}
_OWN_FLAGS = {"env_id", "env_kwarg", "agent", "target", *_DEFAULTS}


class _ShowModelProgress(BaseCallback):
    def __init__(self, update: Callable[[int, int], None], total: int) -> None:
        super().__init__()
        self._update, self._total = update, total

    def _on_step(self) -> bool:
        if self.n_calls % 32 == 0:
            self._update(min(self.num_timesteps, self._total), self._total)
        return True


def run_deep_training(
    given: dict[str, Any], steps: str | None, save: Path | None, display: Display
) -> None:
    """Train as the `given` flags say, `save` the model and show the result; also after Ctrl-C."""
    flags, shared = _DEFAULTS | given, read_shared(given)
    agent, gamma = flags["agent"], check_gamma(flags["gamma"])
    if extra := sorted(set(flags) - _OWN_FLAGS - set(shared)):
        raise ValueError(f"--{extra[0].replace('_', '-')} is not for --agent {agent}; leave it out")
    display.check(save)
    if save:
        check_writable(save)
    total = AGENTS[agent][0] if steps is None else parsing.count("--steps", steps, 1)
    make = env_maker(flags["env_id"], flags.get("env_kwarg"))
    model = new_model(agent, make, gamma, check_count("--seed", flags["seed"]))
    callback = SB3Callback(
        **_method_keywords(flags, make),
        **shared,
        seed=flags["seed"],
        level=display.level,
        anytime=display.anytime,
        log_every=None,
        progress=False,
    )

    interrupted = False
    with limiting_threads(model), progress_bar("training") as update:
        try:
            model.learn(total, [callback, _ShowModelProgress(update, total)])
        except KeyboardInterrupt:
            interrupted = True
        if not (interrupted or callback.reached):
            update(total, total)
        if save:
            with atomic_write(save) as file:
                model.save(file)  # type: ignore[arg-type]
        if interrupted:
            print(f"rlci: interrupted after {model.num_timesteps:,} steps", file=sys.stderr)
            if not model.num_timesteps:
                raise KeyboardInterrupt
            callback.on_training_end()

    with closing(make()) as env:
        truth = truth_of(callback.monitor, env)
    title = title_of(flags, gamma, model.num_timesteps)
    display.show(callback, title, flags | {"steps": model.num_timesteps}, truth)
    if "until_half_width" in flags:
        outcome = "was reached" if callback.reached else "was not reached"
        print(f"rlci: half-width {flags['until_half_width']} {outcome}", file=sys.stderr)
    if interrupted:
        raise KeyboardInterrupt


def _method_keywords(flags: dict[str, Any], make: Callable[[], gym.Env]) -> dict[str, Any]:
    """The callback's keywords that choose its method: `plugin` on finite spaces, else rollouts."""
    with closing(make()) as env:
        table = Layout.of_spaces(env.observation_space, env.action_space)
    method, texts = check_method(flags["method"]), flags.get("target")
    is_table = table is not None and (bool(texts) or table.size <= MAX_WHOLE_TABLE)
    if table and is_table and method != "rollout":
        targets = parsing.targets(texts, table, table.spaces()[1])
        is_plugin = method == "auto" and flags["agent"] != "sac"
        return {"targets": targets, "method": "plugin" if is_plugin else method}
    if texts:
        raise ValueError(
            "--target needs finite spaces and no rollouts; leave it out, and probes are chosen "
            "among the states that the policy visits"
        )
    if method not in ("auto", "rollout"):
        return {"method": method}
    return {"eval_env": make, "eval_share": _EVAL_SHARES[flags["agent"]]}
