"""`rlci evaluate`: its flags."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from rlci.cli import options
from rlci.cli.options import SharedFlags, with_shared_flags


@with_shared_flags
def evaluate(
    model: Annotated[Path, Argument(metavar="MODEL.zip", help="A Stable-Baselines3 model.")],
    env_id: Annotated[
        str, Option("--env", metavar="ENV", help="A Gymnasium id, or module:EnvId for your own.")
    ],
    against: Annotated[
        Path | None,
        Option(metavar="OTHER.zip", help="Give how much more MODEL.zip earns than this model."),
    ] = None,
    env_kwarg: options.EnvKwargs = None,
    gamma: Annotated[
        float | None,
        Option(metavar="FLOAT", help="The discount; 1 for episode returns. [default: the model's]"),
    ] = None,
    greedy: Annotated[
        bool | None,
        Option(
            "--greedy/--sampled",
            help="How to act. [default: as the network's values assume]",
            show_default=False,
        ),
    ] = None,
    rollouts: Annotated[
        str, Option(metavar="COUNT|auto", help="The episodes behind each interval.")
    ] = "auto",
    probes: Annotated[int, Option(min=1, help="How many visited states get intervals.")] = 8,
    until_half_width: Annotated[
        float | None, Option(metavar="FLOAT", help="Add rollouts until intervals are this narrow.")
    ] = None,
    frame_stack: Annotated[
        int, Option(min=1, metavar="COUNT", help="The frames that VecFrameStack held in training.")
    ] = 1,
    vec_normalize: Annotated[
        Path | None, Option(metavar="FILE", help="The statistics that VecNormalize.save wrote.")
    ] = None,
    seed: Annotated[int, Option(min=0, help="Fixes the rollouts.")] = 0,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    level: options.Level = 0.95,
    simultaneous: options.Simultaneous = False,
    output_format: options.OutputFormat = options.Format.table,
    rows: options.Rows = options.DEFAULT_ROWS,
    plot: options.Plot = None,
    report: options.Report = None,
    *,
    shared: SharedFlags,
) -> None:
    """Measure a Stable-Baselines3 model's true values by rollouts, or compare two models.

    Opening an SB3 file, or VecNormalize statistics, can run code: give only files that you trust.
    """
    from rlci.cli.evaluate_models import Setting, run_evaluation
    from rlci.cli.output import Display

    setting = Setting(env_id, env_kwarg, frame_stack, vec_normalize)
    keywords = {
        "gamma": gamma,
        "greedy": greedy,
        "rollouts": rollouts,
        "probes": probes,
        "seed": seed,
        "until_half_width": until_half_width,
        "jobs": jobs,
        "scheduler": scheduler,
    }
    display = Display(level, simultaneous, output_format, rows, plot, report)
    run_evaluation(model, against, setting, keywords, shared, display)
