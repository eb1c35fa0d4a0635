"""`rlci study` and `rlci reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from rlci.cli import options
from rlci.cli.options import SharedFlags, read_shared, with_shared_flags

_SHOWN = {"steps": ",", "coverage": ".3f", "coverage_se": ".3f", "length": ".4g", "bias": ".2g"}


@with_shared_flags
def study(
    env_id: options.EnvId,
    agent: options.Agent = None,
    gamma: options.Gamma = None,
    steps: Annotated[str, Option(metavar="COUNT", help="The length of a run.")] = "100000",
    method: Annotated[
        list[str] | None, Option(help="A method; repeatable. [default: plugin and P5]")
    ] = None,
    level: options.Level = 0.95,
    target: options.Targets = None,
    env_kwarg: options.EnvKwargs = None,
    behavior: options.Behavior = None,
    step_size: options.StepSize = None,
    temperature: options.Temperature = None,
    radius: options.Radius = None,
    replications: options.Replications = 100,
    seed: options.Seed = 0,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    output: options.Output = None,
    output_format: options.OutputFormat = options.Format.table,
    *,
    shared: SharedFlags,
) -> None:
    """Measure whether the intervals cover on an environment."""
    from rlci.agents.learner import check_spaces
    from rlci.cli import parsing
    from rlci.cli.output import print_frame
    from rlci.cli.progress import progress_bar
    from rlci.core.layout import Layout
    from rlci.envs.recipe import make_env
    from rlci.studies import study as run

    agent_options = parsing.agent_options(locals())
    env_kwargs = parsing.environment(env_id, env_kwarg)
    states, actions = check_spaces(make_env(env_id, env_kwargs))
    if states is None:
        raise ValueError(f"a study needs true values, so finite states; {env_id} has none")
    with progress_bar("replications") as update:
        rows = run(
            env_id,
            env_kwargs=env_kwargs,
            agent=agent or "tabular",
            steps=parsing.count("--steps", steps, 1),
            methods=method or ("plugin", "P5"),
            targets=parsing.targets(target, Layout.table(states, actions), actions),
            **read_shared(shared),
            level=level,
            replications=replications,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            output=output,
            progress=update,
            **agent_options,
        )
    shown = {"method": "", **_SHOWN, "ok_share": ".2f", "ok_coverage": ".3f", "replications": ","}
    print_frame(rows, output_format, shown | ({"diverged": ","} if rows.diverged.any() else {}))


def reproduce(
    replications: options.Replications = 250,
    design: Annotated[
        list[str] | None,
        Option(
            help="riverswim, linear, cliffwalking, logistic or lora; repeatable. [default: all]"
        ),
    ] = None,
    seed: options.Seed = 0,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    output: options.Output = None,
    output_format: options.OutputFormat = options.Format.table,
) -> None:
    """Run the paper's five experiments with all its methods."""
    from rlci.cli.output import print_frame
    from rlci.cli.progress import progress_bar
    from rlci.studies import reproduce as run

    folder = output or Path(f"reproduction-seed-{seed}")
    with progress_bar("replications") as update:
        rows = run(
            replications,
            designs=design,
            seed=seed,
            jobs=jobs,
            scheduler=scheduler,
            output=folder,
            progress=update,
        )
    if output_format == options.Format.table:
        rows = rows[rows.steps == rows.groupby("method").steps.transform("max")]
    print_frame(rows, output_format, {"design": "", "method": "", **_SHOWN, "replications": ","})
    print(f"rlci: all checkpoints, the figures and the timings are in {folder}", file=sys.stderr)
