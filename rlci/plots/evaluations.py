"""Which pictures suit evaluation episodes, and the learning curve of a training run."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from rlci.monitor.history import History
from rlci.monitor.presenting import Presentation
from rlci.plots.critic import plot_calibration, plot_episode
from rlci.plots.intervals import plot_history
from rlci.plots.returns import draw_distribution
from rlci.plots.style import Panel

_RETURN, SUCCESS_RATE, _BIAS = "episode return", "success rate", "learner's value minus return"


class BestEvaluation(NamedTuple):
    """The step of a run's best evaluation, and whether the run kept its checkpoint."""

    step: int
    is_kept: bool

    @property
    def name(self) -> str:
        """What to call it."""
        return "best checkpoint" if self.is_kept else "best evaluation"


@dataclass(frozen=True)
class EvaluationPanels:
    """The pictures of one evaluation, or of the evaluations during a training run.

    Attributes:
        histories: What a training run measured at each evaluation, by name, the return first.
        best: The best of those evaluations.
        curve: The first of the histories as a curve. A single evaluation has none.
        returns: The pictures of what the policy achieves.
        critic: Those of the learner's values, if they are known.
    """

    histories: dict[str, History]
    best: BestEvaluation | None
    curve: Panel | None
    returns: list[Panel]
    critic: list[Panel]

    @classmethod
    def of(cls, shown: Presentation) -> "EvaluationPanels | None":
        """The pictures of `shown`, or None if it does not come from evaluation episodes."""
        monitor, summary, level = shown.monitor, shown.summary, shown.result.level
        if monitor is None or (latest := monitor.latest_evaluation) is None:
            return None
        returns, critic, histories = list[Panel](), list[Panel](), dict[str, History]()
        if summary.episode_return is not None:
            episodes = latest.episodes.returns, summary.episode_return
            returns.append(partial(draw_distribution, *episodes, _RETURN, "episodes"))
        elif summary.value is not None:
            episodes = latest.episodes.value_sample().returns, summary.value
            returns.append(partial(draw_distribution, *episodes, "discounted value", "episodes"))
        if summary.calibration_bias is not None:
            calibration = monitor.calibration(level)
            if calibration.ranges.states.first_episode is not None:
                critic.append(partial(plot_episode, calibration))
            critic.append(partial(plot_calibration, calibration))
        if not latest.number:
            return cls({}, None, None, returns, critic)

        anytime = bool(shown.question and shown.question.progress is not None)
        if summary.episode_return is not None:
            histories[_RETURN] = monitor.return_history(level, anytime=anytime)
        if summary.success_rate is not None:
            histories[SUCCESS_RATE] = monitor.success_history(level, anytime=anytime)
            returns.append(partial(_draw_curve, histories[SUCCESS_RATE], SUCCESS_RATE, None))
        if summary.gamma not in (None, 1) or not histories:
            name = f"discounted value (gamma {summary.gamma:g})"
            histories[name] = values = monitor.value_history(level, anytime=anytime)
            if critic and latest.number > 1:
                critic.append(partial(_draw_curve, values, "value of the start", None))
        if critic:
            histories[_BIAS] = monitor.calibration_history(level, anytime=anytime)
            critic += [partial(_draw_bias, histories[_BIAS])] if latest.number > 1 else []
        name, first = next(iter(histories.items()))
        best = _best(first, monitor.run.settings.get("best_step"))
        return cls(histories, best, partial(_draw_curve, first, name, best), returns, critic)


def _best(history: History, kept_step: object) -> BestEvaluation | None:
    if isinstance(kept_step, int | np.integer):
        return BestEvaluation(int(kept_step), True)
    means = np.array([each.estimate for each in history.intervals])
    if np.isfinite(means).sum() < 2:
        return None
    return BestEvaluation(int(history.steps[np.nanargmax(means)]), False)


def _draw_curve(history: History, name: str, best: BestEvaluation | None, ax: Axes) -> Axes:
    plot_history(history, ax=ax, unit="training steps", band=len(history) > 1)
    ax.set(title=f"{name} over training", ylabel=name)
    if best is None:
        return ax
    label = f"{best.name}, step {best.step:,}"
    if len(found := np.flatnonzero(history.steps == best.step)):
        height = history.intervals[found[0]].estimate
        ax.plot(best.step, height, "*", color="#F0E442", mec="black", ms=16, label=label)
    else:  # A long history keeps only some of its evaluations.
        ax.axvline(best.step, color="black", ls="--", lw=1, label=label)
    ax.legend(fontsize="small", ncols=5, loc="upper left", borderaxespad=0.2, borderpad=0.6)
    return ax


def _draw_bias(history: History, ax: Axes) -> Axes:
    _draw_curve(history, "predicted minus real", None, ax)
    bottom, top = ax.get_ylim()
    margin = 0.05 * (top - bottom)
    ax.axhline(0, color="black", lw=1)
    ax.set_title("the learner's overestimate, over visited states")
    ax.set_ylim(min(bottom, -margin), max(top, 3 * margin))
    return ax
