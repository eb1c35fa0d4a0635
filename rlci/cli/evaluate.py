"""The flags of `rlci evaluate`."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from rlci.cli import options
from rlci.cli.options import SharedFlags, with_shared_flags


@with_shared_flags
def evaluate(
    model: Annotated[
        list[Path],
        Argument(
            metavar="MODEL.zip...",
            help="A Stable-Baselines3 model, or one for each training seed of an algorithm.",
        ),
    ],
    env_id: Annotated[
        str, Option("--env", metavar="ENV", help="A Gymnasium id, or module:EnvId for your own.")
    ],
    against: Annotated[
        list[Path] | None,
        Option(
            metavar="OTHER.zip",
            help="A model to compare with: the result is MODEL.zip's return minus its. Repeat it "
            "for each seed of a second algorithm.",
        ),
    ] = None,
    env_kwarg: options.EnvKwargs = None,
    wrapper: Annotated[
        list[str] | None,
        Option(
            metavar="MODULE.CLASS",
            help="A Gymnasium wrapper that training used, with any keywords in parentheses; "
            "repeatable, the innermost first.",
        ),
    ] = None,
    gamma: Annotated[
        float | None,
        Option(
            metavar="FLOAT",
            help="The discount, for the discounted value and the critic's error. [default: none, "
            "for the episode return alone; with --probes, the model's]",
        ),
    ] = None,
    greedy: Annotated[
        bool | None,
        Option(
            "--greedy/--sampled",
            help="How to act. [default: greedy for DQN, QR-DQN, TD3, DDPG and ARS; else sampled]",
            show_default=False,
        ),
    ] = None,
    rollouts: Annotated[
        str, Option(metavar="COUNT|auto", help="The number of episodes for each interval.")
    ] = "auto",
    probes: Annotated[
        int | None,
        Option(
            min=0,
            metavar="COUNT",
            help="At how many visited states to estimate Q by further rollouts; 0 for none. "
            "[default: up to 8 with --gamma]",
        ),
    ] = None,
    until_half_width: Annotated[
        float | None, Option(metavar="FLOAT", help="Add rollouts until intervals are this narrow.")
    ] = None,
    statistic: Annotated[
        Literal["mean", "win_rate"],
        Option(help="With --against: the difference of the means, or how often MODEL.zip wins."),
    ] = "mean",
    until_decided: Annotated[
        bool,
        Option("--until-decided", help="With --against: stop once one model is clearly better."),
    ] = False,
    frame_stack: Annotated[
        int, Option(min=1, metavar="COUNT", help="The frames that VecFrameStack held in training.")
    ] = 1,
    vec_normalize: Annotated[
        list[str] | None,
        Option(
            metavar="FILE|none",
            help="The statistics that VecNormalize.save wrote. With several models give it once "
            "for each, in their order, and 'none' for a model without.",
        ),
    ] = None,
    seed: Annotated[int, Option(min=0, help="The random seed of the episodes.")] = 0,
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
    """Evaluate saved Stable-Baselines3 models: one, two against each other, or several seeds.

    Opening an SB3 file, or VecNormalize statistics, can run code: give only files that you trust.
    """
    from rlci.cli.evaluate_models import TrainingSetup, run_evaluation
    from rlci.cli.output import Display

    setup = TrainingSetup(env_id, env_kwarg or (), wrapper or (), frame_stack, vec_normalize or ())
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
    if statistic != "mean" or until_decided:
        if len(model) > 1 or len(against or ()) != 1:
            raise ValueError("--statistic and --until-decided need one model and one --against")
        keywords |= {"statistic": statistic, "until_decided": until_decided}
    display = Display(level, simultaneous, output_format, rows, plot, report)
    run_evaluation(model, against or [], setup, keywords, shared, display)
