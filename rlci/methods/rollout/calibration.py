"""The learner's values against real returns, over the states that its policy visits.

Every step of an episode has the same weight. Giving every episode the same weight would show a bias
in a perfect critic, since how long an episode lasts depends on how it turns out. The states of one
episode share their future, so whole episodes are the independent units.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rlci.core.archive import Saveable
from rlci.core.display import format_rows, percent, printable, round_to_width
from rlci.core.results import Interval
from rlci.core.types import Range
from rlci.methods.rollout.intervals import IntervalRule, MeanInterval
from rlci.methods.rollout.non_iid import member_weights
from rlci.methods.rollout.records import EpisodeRecord, ReturnSample

if TYPE_CHECKING:
    import pandas as pd

#: States are split by predicted value into at most this many groups, of about equal weight.
_GROUPS = 5

_QUANTITY = "the learner's bias over visited states"
_MEANING = (
    "The bias is the learner's value minus the return that followed, averaged over the steps of "
    "the policy's episodes. A positive bias is an overestimate."
)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Saveable, kind="calibration"):
    """How a learner's values compare with real returns, over the states that its policy visits.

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

    bias: Interval
    by_value: Interval
    groups: dict[str, np.ndarray]
    error_bound: float
    predicted: np.ndarray
    returns: np.ndarray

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
                "learner's value. That promises nothing for any one state."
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
    states = _WeightedStates.of(record)
    rule, mean = states.bias(record, level, is_anytime)
    notes = [_MEANING, record.learner_note]
    if record.visited and record.visited.window:
        notes.append(
            f"Only the first {record.visited.window:,} steps of each episode count, since the "
            "returns of later states were cut off."
        )
    return rule.single(mean, _QUANTITY, notes, record.findings, "a whole episode's mean error")


def calibrate(record: EpisodeRecord, level: float, is_anytime: bool = False) -> Calibration:
    """The whole `Calibration` of `record`, which has visited states."""
    states = _WeightedStates.of(record)
    groups = states.split(_GROUPS)
    rules, means = zip(*(group.bias(record, level, is_anytime) for group in groups), strict=True)
    by_value = rules[0].gather(means, _QUANTITY, (), record.findings, "an episode's mean error")
    columns = {
        "predicted": [np.average(each.predicted, weights=each.weights) for each in groups],
        "predicted_low": [each.predicted.min() for each in groups],
        "predicted_high": [each.predicted.max() for each in groups],
        "return": [np.average(each.returns, weights=each.weights) for each in groups],
        "states": [len(each.returns) for each in groups],
    }
    return Calibration(
        calibration_bias(record, level, is_anytime),
        by_value,
        {name: np.array(column) for name, column in columns.items()},
        states.error_bound(level),
        states.predicted.copy(),
        states.returns.copy(),
    )


@dataclass(frozen=True)
class _WeightedStates:
    """Some `VisitedStates`, each with the number of steps that it stands for."""

    episodes: np.ndarray
    predicted: np.ndarray
    returns: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, record: EpisodeRecord) -> "_WeightedStates":
        visited = record.visited
        assert visited is not None
        if not np.isfinite(visited.predicted).all():
            raise ValueError(
                "the learner's values are not all finite, so they cannot be compared with "
                "returns; the learner may have diverged"
            )
        episodes, weights = visited.episodes, visited.weights
        if weights is None:
            weights = record.lengths[episodes] / np.bincount(episodes)[episodes]
        if record.members is not None:
            weights = weights * member_weights(record.members)[episodes]
        predicted, returns = (np.asarray(x, float) for x in (visited.predicted, visited.returns))
        return cls(episodes, predicted, returns, weights)

    def split(self, count: int) -> list["_WeightedStates"]:
        """Up to `count` groups by predicted value. Equal predictions stay in one group."""
        shares = np.arange(1, count) / count
        edges = _weighted_quantiles(self.predicted, self.weights, shares)
        group = np.searchsorted(edges, self.predicted)
        return [self._select(group == each) for each in np.unique(group)]

    def _select(self, rows: np.ndarray) -> "_WeightedStates":
        episodes, weights = self.episodes[rows], self.weights[rows]
        predicted, returns = self.predicted[rows], self.returns[rows]
        return _WeightedStates(episodes, predicted, returns, weights)

    def bias(
        self, record: EpisodeRecord, level: float, is_anytime: bool = False
    ) -> tuple[IntervalRule, MeanInterval]:
        """The interval for the mean of predicted minus return, and the rule that gave it.

        That mean is a ratio of two sums over episodes: the errors and the steps. By the delta
        method it behaves like the plain mean of one value for each episode, namely the overall
        mean plus the episode's summed deviations from it, divided by the mean number of steps.
        """
        episode = np.unique(self.episodes, return_inverse=True)[1]
        mean_steps = self.weights.sum() / (episode.max() + 1)

        def by_episode(values: np.ndarray) -> np.ndarray:
            mean = np.average(values, weights=self.weights)
            return mean + np.bincount(episode, self.weights * (values - mean)) / mean_steps

        # The weights already make the members of a vector environment equal.
        sample = replace(record.sample_of(by_episode(self.returns)), members=None)
        if (start := record.learner_returns) is not None:
            sample = replace(sample, problem=start.problem, seen=_shifted_seen(start, sample))
        rule = IntervalRule([sample], level, None, is_anytime, range_advice="")
        return rule, rule.interval([(-1.0, sample)], by_episode(self.predicted))

    def error_bound(self, level: float) -> float:
        """How far from the prediction the return lies at the share `level` of states.

        It is a conformal quantile with episodes as the units: one more episode of the mean length
        is added, whose errors are all taken to be infinite.
        """
        count = len(np.unique(self.episodes))
        share = level * (count + 1) / count
        if share > 1:
            return math.inf
        errors = np.abs(self.predicted - self.returns)
        return float(_weighted_quantiles(errors, self.weights, np.array([share]))[0])


def _shifted_seen(start: ReturnSample, sample: ReturnSample) -> Range | None:
    """The range `seen` of returns from the start, as deviations from the mean of `sample`."""
    if start.seen is None or not len(start):
        return None
    shift = float(sample.returns.mean() - start.returns.mean())
    return start.seen[0] + shift, start.seen[1] + shift


def _weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each share, the smallest of `values` at or below which that share of the weight lies."""
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return values[order[np.searchsorted(totals, shares * totals[-1])]]
