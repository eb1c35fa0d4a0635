"""`rlci train`: its flags."""

from pathlib import Path
from typing import Annotated, get_args

from typer import Option

from rlci.cli import options
from rlci.cli.options import SharedFlags, with_shared_flags


@with_shared_flags
def train(
    env_id: options.EnvId,
    agent: Annotated[
        options.LearnerName | None,
        Option(help="The learner; dqn, ppo and sac need the sb3 extra. [default: tabular]"),
    ] = None,
    gamma: Annotated[
        float | None, Option(help="The discount. [default: 0.95, or 0.99 for dqn, ppo and sac]")
    ] = None,
    steps: Annotated[
        str | None,
        Option(metavar="COUNT", help="Steps in all. [default: what suits the agent]"),
    ] = None,
    seed: Annotated[int | None, Option(help="Fixes the run. [default: 0]")] = None,
    method: Annotated[
        str | None,
        Option(
            help="plugin, rollout, P<K> as in P5, L<m>, OBM or bootstrap. "
            "With the last four and no --step-size, the next action comes from the averaged table, "
            "which suits uniform behavior best. [default: auto]"
        ),
    ] = None,
    level: options.Level = 0.95,
    target: options.Targets = None,
    env_kwarg: options.EnvKwargs = None,
    behavior: options.Behavior = None,
    step_size: options.StepSize = None,
    temperature: options.Temperature = None,
    radius: options.Radius = None,
    obey_masks: Annotated[
        bool,
        Option("--obey-masks", help="Take only the actions that the environment's masks allow."),
    ] = False,
    checkpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Save the run here as it goes, and on Ctrl-C.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from --checkpoint.")] = False,
    save: Annotated[
        Path | None,
        Option(metavar="MODEL.zip", help="Save a deep model here, also on Ctrl-C."),
    ] = None,
    simultaneous: options.Simultaneous = False,
    anytime: options.Anytime = False,
    output_format: options.OutputFormat = options.Format.table,
    rows: options.Rows = options.DEFAULT_ROWS,
    plot: options.Plot = None,
    report: options.Report = None,
    *,
    shared: SharedFlags,
) -> None:
    """Train an agent, and print intervals for its values."""
    from rlci.cli.output import Display

    flags = {
        "env_id": env_id,
        "env_kwarg": env_kwarg or None,
        "agent": agent,
        "gamma": gamma,
        "temperature": temperature,
        "radius": radius,
        "step_size": step_size,
        "behavior": behavior,
        "seed": seed,
        "method": method,
        "target": target or None,
        "obey_masks": obey_masks or None,
    }
    given = {name: value for name, value in flags.items() if value is not None} | shared
    display = Display(level, simultaneous, output_format, rows, plot, report, anytime)
    if agent is None or agent in get_args(options.AgentName):
        from rlci.cli.training import run_training

        if save:
            raise ValueError("--save is for dqn, ppo and sac; --checkpoint keeps a built-in agent")
        run_training(given, steps, checkpoint, resume, display)
    else:
        from rlci.cli.sb3_training import run_deep_training

        if checkpoint or resume:
            raise ValueError("--checkpoint is for the built-in agents; --save keeps a deep one")
        run_deep_training(given, steps, save, display)
