"""The learner's values against real returns, over the states that its policy visits.

Every step of an episode has the same weight. Giving every episode the same weight would show a bias
in a perfect critic, since how long an episode lasts depends on how it turns out. The states of one
episode share their future, so whole episodes are the independent units.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rlci.core.archive import Saveable
from rlci.core.arguments import check_level
from rlci.core.display import format_rows, percent, printable, round_to_width
from rlci.core.notes import SCOPE, Note
from rlci.core.results import UNVERIFIED, UNVISITED, Interval
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Range
from rlci.methods.returns.bounds import covering
from rlci.methods.rollout.intervals import ROLLOUT, IntervalRule, MeanInterval
from rlci.methods.rollout.non_iid import member_weights
from rlci.methods.rollout.prediction import conformal_quantile, weighted_quantiles
from rlci.methods.rollout.records import EpisodeRecord
from rlci.methods.rollout.return_ranges import GivenValues, ReturnRanges
from rlci.methods.rollout.visited import Critic, VisitedStates

if TYPE_CHECKING:
    import pandas as pd

#: States are split by predicted value into at most this many groups, of about equal weight.
_GROUPS = 5
#: An episode that is twice as long as the longest is allowed for in full while this few episodes
#: carry the weight. With more, the longest seen comes ever nearer to the longest that matters.
_FEW_EPISODES = 20
#: Before that, the summed errors get a margin of this many times their spread, over their number.
_MARGIN = 5

_QUANTITY = "the learner's bias over visited states"
_MEANING = (
    "The bias is the learner's value minus the return that followed, averaged over the steps of "
    "the policy's episodes. A positive bias is an overestimate."
)
_NO_LEARNER = Note(
    "The learner's values are not known, so it has no bias to show.",
    UNVISITED,
    "Pass them to the evaluation as values=; predict_interval works without them.",
)
_LONGER_EPISODE = (
    "The bounds allow for an unseen episode with larger errors than any seen, and up to twice the "
    "length of the longest. Rare episodes that are far longer still could change the bias."
)
_DEPENDENT = Note(
    "An episode may depend on those before it, so these may not stand for fresh ones.",
    UNVERIFIED,
    "Make reset(seed=...) choose the whole episode.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Saveable, kind="calibration"):
    """How a learner's values compare with real returns, over the states that its policy visits.

    `predict_interval` gives a range for the return from any state. It also works without a
    learner, whose `bias` is then `unvisited`.

    Attributes:
        bias: The interval for the mean of the learner's value minus the return that followed.
        by_value: The same within each of up to five groups of states, from the lowest predicted
            values to the highest.
        groups: What `to_frame` says about each group besides its interval, by column.
        error_bound: At the share `bias.level` of visited states, the return lies within this
            distance of the learner's value. The returns' own randomness is part of it. It is a
            statement over states, and promises nothing for any one of them. It is infinite if
            there are too few episodes.
        predicted: The learner's value at each of a random selection of visited states.
        returns: The return that followed each of them.
    """

    _saved = (
        *("bias", "by_value", "groups", "error_bound", "predicted", "returns"),
        *("_states", "_notes", "_actions"),
    )

    bias: Interval
    by_value: Interval
    groups: dict[str, np.ndarray]
    error_bound: float
    predicted: np.ndarray
    returns: np.ndarray
    _states: VisitedStates | None = None
    _notes: tuple[str, ...] = ()
    _actions: FiniteSpace | None = None
    _critic: Critic | None = None

    def predict_interval(
        self, observations: Any, level: float | None = None, *, values: GivenValues | None = None
    ) -> Interval:
        """Give a range for the return that follows each observation, under the evaluated policy.

        The range holds that return at the share `level` of the states that the policy visits, and
        not at each one. It is for a single return, and not for a mean, so more episodes do not
        shrink it to nothing. Where the task and the policy are deterministic, the return is Q. It
        takes no environment step.

        Args:
            observations: One or several, as the environment gives them, before any `VecNormalize`.
            level: The share of visited states. By default it is that of the calibration.
            values: The learner's value of each observation and of the policy's action there, if
                the learner is no longer at hand, as in a saved file. A function of an observation,
                or of an observation and one of finitely many actions, will also do. Without any
                values, the ranges go by the observations alone.

        Returns:
            An `Interval` with one entry for each observation, and the learner's values as
            `learner`. An observation unlike any visited is `unvisited`, and with under 19 episodes
            all are `sparse`.

        Raises:
            ValueError: If the observations are not shaped like the environment's, or `values` does
                not fit them.

        Example:
            >>> import rlci
            >>> check = rlci.evaluate(lambda obs: int(obs[2] > 0), "CartPole-v1", 0.99, probes=0,
            ...                       rollouts=50)
            >>> result = check.calibration().predict_interval([[0, 0, 0.02, 0], [2, 0, 0, 0]])
            >>> result.status.tolist()
            ['ok', 'unvisited']
        """
        level = self.bias.level if level is None else check_level(level)
        return self.ranges.at(observations, level, values)

    @cached_property
    def ranges(self) -> ReturnRanges:
        """What `predict_interval` and the plots of its ranges work from.

        :meta private:
        """
        if self._states is None:
            raise ValueError(
                "this calibration was saved without its visited states; call calibration() on "
                "the evaluation again"
            )
        return ReturnRanges(self._states, self._notes, self._actions, self._critic)

    def to_frame(self) -> "pd.DataFrame":
        """Tabulate the bias by predicted value.

        Returns:
            A data frame with one row for each group of states. `predicted` and `return` are the
            group's means, and its predictions run from `predicted_low` to `predicted_high`. `bias`
            is the first minus the second, with its bounds `low` and `high` and their `status`.
            `states` and `episodes` count what the row rests on.
        """
        import pandas as pd

        columns = dict(self.groups)
        counts = {"states": columns.pop("states"), "episodes": self.by_value.visits}
        bounds = {name: getattr(self.by_value, name) for name in ("low", "high", "status")}
        return pd.DataFrame(columns | {"bias": self.by_value.estimate} | bounds | counts)

    def __repr__(self) -> str:
        bias, level = self.bias, percent(self.bias.level)
        if bias.status == UNVISITED:
            return f"The states visited in {bias.n:,} episodes. {_NO_LEARNER}"
        estimate, low, high = (
            round_to_width(each, bias.half_width) for each in (bias.estimate, bias.low, bias.high)
        )
        lines = [
            f"Bias (learner minus return): {estimate} ({level} CI {low} to {high}, {bias.status}), "
            f"over the states visited in {bias.n:,} episodes."
        ]
        if math.isfinite(self.error_bound):
            lines.append(
                f"At {level} of those states, the return lies within {self.error_bound:.3g} of the "
                "learner's value. That promises nothing for any one state. predict_interval() "
                "gives a range that adapts to the state."
            )
        means = {name: np.char.mod("%.4g", self.groups[name]) for name in ("predicted", "return")}
        names = ("estimate", "low", "high", "status", "half_width")
        columns = means | {name: getattr(self.by_value, name) for name in names}
        rows = format_rows(columns, range(len(self.by_value)))
        rows[0][rows[0].index("estimate")] = "bias"
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines += ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join([*lines, *(printable(note) for note in bias.remarks())])


def calibration_bias(record: EpisodeRecord, level: float, is_anytime: bool = False) -> Interval:
    """The interval for the learner's mean value minus return, over the states of `record`."""
    rule, mean = _bias(_weighted(record), record, level, is_anytime)
    notes = [_MEANING, record.learner_note, _window_note(record), mean.limits and _LONGER_EPISODE]
    # The range of a linearized episode would tell the user nothing, so it gets no note.
    mean = mean._replace(limits=None)
    return rule.single(mean, _QUANTITY, [note for note in notes if note], record.findings)


def calibrate(
    record: EpisodeRecord,
    level: float,
    is_anytime: bool = False,
    *,
    notes: Sequence[str] = (),
    doubt: str | None = None,
    actions: FiniteSpace | None = None,
    critic: Critic | None = None,
) -> Calibration:
    """The whole `Calibration` of `record`, which has visited states.

    The keywords are for `predict_interval`. Its results repeat the run's `notes`, and a `doubt`
    makes them `unverified`. `actions` and `critic` are as for `ReturnRanges`.
    """
    states = _weighted(record)
    for_ranges = states, (*_range_notes(record, doubt), *notes), actions, critic
    predicted, returns, weights = states.predicted, states.returns.copy(), states.weights
    assert weights is not None
    count = len(np.unique(states.episodes))
    names = ("predicted", "predicted_low", "predicted_high", "return", "states")
    if predicted is None:
        bias = Interval(math.nan, -math.inf, math.inf, UNVISITED, level, ROLLOUT, count)
        bias = replace(bias, notes=(_NO_LEARNER,), quantity=_QUANTITY)
        by_value = replace(bias.reshape((1,))[:0], visits=np.zeros(0, int))
        empty, unknown = {name: np.zeros(0) for name in names}, np.full(len(returns), np.nan)
        return Calibration(bias, by_value, empty, math.inf, unknown, returns, *for_ranges)

    bias = calibration_bias(record, level, is_anytime)
    # Equal predictions stay in one group.
    edges = weighted_quantiles(predicted, weights, np.arange(1, _GROUPS) / _GROUPS)
    group, means, rows = np.searchsorted(edges, predicted), [], []
    for own in (group == each for each in np.unique(group)):
        rule, mean = _bias(states.select(own), record, level, is_anytime)
        means.append(mean._replace(limits=None))
        value, result = (np.average(x[own], weights=weights[own]) for x in (predicted, returns))
        rows.append((value, predicted[own].min(), predicted[own].max(), result, own.sum()))
    return Calibration(
        bias,
        rule.gather(means, _QUANTITY, (), record.findings),
        dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)),
        conformal_quantile(np.abs(predicted - returns), weights, count, level),
        predicted.copy(),
        returns,
        *for_ranges,
    )


def _weighted(record: EpisodeRecord) -> VisitedStates:
    """The states of `record`, with their weights, and with independent units as their episodes."""
    visited = record.visited
    assert visited is not None
    episodes, weights = visited.episodes, visited.weights
    if weights is None:
        weights = record.lengths[episodes] / np.bincount(episodes)[episodes]
    if record.members is not None:
        weights = weights * member_weights(record.members)[episodes]
    units = episodes if record.groups is None else record.groups[episodes]
    predicted = None if visited.predicted is None else np.asarray(visited.predicted, float)
    return replace(visited, episodes=units, predicted=predicted, weights=weights)


def _window_note(record: EpisodeRecord) -> str:
    if not (record.visited and record.visited.window):
        return ""
    return (
        f"Only the first {record.visited.window:,} steps of each episode count, since the "
        "returns of later states were cut off."
    )


def _range_notes(record: EpisodeRecord, doubt: str | None) -> tuple[str, ...]:
    """What a range for the return should say about the episodes that it comes from."""
    problems = [each.problem for each in (record.learner_returns, record.discounted) if each]
    doubts = (*record.findings, *problems, doubt, _DEPENDENT if record.is_dependent else None)
    notes = (
        *(
            Note(each.finding, UNVERIFIED, each.remedy)
            for each in map(Note.of, filter(None, doubts))
        ),
        *record.notes,
        record.learner_note,
        record.discounted_note,
        _window_note(record) and Note(_window_note(record), SCOPE),
    )
    return tuple(filter(None, notes))


def _bias(
    states: VisitedStates, record: EpisodeRecord, level: float, is_anytime: bool
) -> tuple[IntervalRule, MeanInterval]:
    """The interval for the mean of predicted minus return, and the rule that gave it.

    That mean is a ratio of two sums over independent units, the episodes or their groups: the
    errors and the steps. By the delta method it behaves like the plain mean of one value for each
    unit, namely the overall mean plus the unit's summed deviations from it, divided by the mean
    number of steps.
    """
    assert states.predicted is not None
    if not np.isfinite(states.predicted).all():
        raise ValueError(
            "the learner's values are not all finite, so they cannot be compared with returns; "
            "the learner may have diverged"
        )
    unit = np.unique(states.episodes, return_inverse=True)[1]
    steps = np.bincount(unit, states.weights)

    def by_unit(values: np.ndarray) -> np.ndarray:
        mean = np.average(values, weights=states.weights)
        return mean + np.bincount(unit, states.weights * (values - mean)) / steps.mean()

    predicted, returns = by_unit(states.predicted), by_unit(states.returns)
    # The weights already make the members of a vector environment equal.
    sample = replace(record.sample_of(returns), members=None, groups=None)
    lowest, highest = _range_of_errors(predicted - returns, steps)
    seen: Range = (predicted.mean() - highest, predicted.mean() - lowest)
    start = record.learner_returns
    if start is not None:
        sample = replace(sample, problem=start.problem)
    if start and start.seen:  # What was seen from the start counts by its distance from the mean.
        shift = float(returns.mean() - start.returns.mean())
        seen = covering(seen, (start.seen[0] + shift, start.seen[1] + shift))
    # Returns that are all 0 must stay the mark of a task whose rewards were never seen.
    sample = replace(sample, seen=seen if returns.any() or (start and start.seen) else None)
    rule = IntervalRule([sample], level, None, is_anytime, range_advice="")
    return rule, rule.interval([(-1.0, sample)], predicted)


def _range_of_errors(errors: np.ndarray, steps: np.ndarray) -> Range:
    """The range to allow for one episode's linearized error, given those seen and their `steps`.

    Where lengths vary, a few long episodes decide the bias, and a small sample often lacks them.
    An episode that is longer by some factor has that many times the states, and each of their
    returns sums that many times the rewards. So its summed error grows with the factor's square.
    The factor is 1 if most episodes are as long as the longest, and 2 if most are far shorter.
    """
    effective = steps.sum() ** 2 / (steps @ steps)
    factor = 1 + (1 - np.median(steps) / steps.max()) * min(_FEW_EPISODES / effective, 1)
    mean, margin = errors.mean(), np.ptp(errors) * min(_MARGIN / len(errors), 1)
    lowest, highest = errors.min() - margin - mean, errors.max() + margin - mean
    return float(mean + factor**2 * lowest), float(mean + factor**2 * highest)
