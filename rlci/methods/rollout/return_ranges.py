"""`predict_interval`: from users' observations and values to an `Interval` of return ranges."""

import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rlci.core.arrays import on_host
from rlci.core.display import percent
from rlci.core.notes import SCOPE, Note, notes_of_kind
from rlci.core.results import (
    OK,
    SPARSE,
    STATUS_DTYPE,
    STATUS_LEVEL,
    UNVERIFIED,
    UNVISITED,
    Interval,
)
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Observation
from rlci.methods.rollout.prediction import Prediction, ReturnPredictor
from rlci.methods.rollout.visited import (
    Critic,
    EpisodeTrace,
    VisitedStates,
    parse_observations,
    unflatten,
)

#: The learner's value of each observation, or a function that gives it.
GivenValues: TypeAlias = ArrayLike | Callable[..., object]
_Valuer: TypeAlias = Callable[[Sequence[Observation]], np.ndarray]

QUANTITY = "the single return that follows each state"

_REMOTE = Note(
    "Some observations are unlike any that the policy visited, so they have no range.",
    UNVISITED,
    "Give observations as the environment gives them, before any VecNormalize, and run more "
    "episodes for rare states. For a state that the policy never visits, evaluate it as a probe.",
)
_NO_OBSERVATIONS = (
    "The observations were not kept, as they are too wide or from an earlier evaluation, so "
)
_PASS_NUMBERS = "Pass values=, the learner's value of each observation, as an array of numbers."


@dataclass(frozen=True, eq=False)
class ReturnRanges:
    """Answers `Calibration.predict_interval`, and keeps what it has fitted for the next call.

    Attributes:
        states: The visited states, with their weights. States that share a number in `episodes`
            are taken to depend on each other.
        notes: What every result should say. One of the kind `unverified` gives it that status.
        actions: The numbering of the actions, if they are finite.
        critic: The learner, if it is at hand.
    """

    states: VisitedStates
    notes: tuple[str, ...]
    actions: FiniteSpace | None
    critic: Critic | None
    _fitted: dict[object, ReturnPredictor] = field(default_factory=dict)

    def at(self, observations: Any, level: float, values: GivenValues | None) -> Interval:
        """The ranges at one observation or at several."""
        example, known, rows, is_single = self.states.example, self.states.observations, None, False
        function: _Valuer | None = self.critic if values is None and example is not None else None
        if callable(values):
            function = partial(_call_each, values, self.actions, known is None)
        # Without observations to value again, given values are set against those recorded.
        if values is not None and self.states.predicted is None and (known is None or not function):
            raise ValueError(
                "this evaluation recorded no values of a learner to set values= against; leave "
                "it out, or pass the learner's values to the evaluation"
            )
        if known is None and values is not None and function is None:
            # Only the values count, so the observations may have any form, such as stacked frames.
            is_single = not np.ndim(_as_array(values))
        elif example is not None:
            rows, is_single = parse_observations(_as_array(observations), example)
        count = 1 if is_single else len(observations if rows is None else rows)
        usable = np.ones(count, bool) if rows is None else np.isfinite(rows).all(axis=1)

        learner = None
        if function is not None:
            given = list(observations) if rows is None else unflatten(rows[usable], example)
            learner = np.full(count, np.nan)
            learner[usable] = function(given) if given else []
        elif values is not None:
            learner = _as_values(values, count)
        if learner is not None:
            usable &= np.isfinite(learner)
        change = self.critic.largest_change() if function is self.critic is not None else 0.0
        predictor = self._predictor(
            learner is not None, None if known is None else function, change
        )

        notes = [self._basis(learner is not None)]
        seen = None if rows is None or known is None else rows[usable]
        valued = None if learner is None else learner[usable]
        found = predictor.predict(seen, valued, int(usable.sum()), level)
        if seen is not None and known is not None and isinstance(example, int):
            # States that are only numbered are not alike for having adjacent numbers.
            found = found._replace(is_visited=found.is_visited & np.isin(seen[:, 0], known))
        if known is None and valued is not None and change > predictor.rounding:
            found = _widened(found, predictor, valued, change, level)
            notes.append(
                f"The ranges allow for values that are off by {change:.3g}, as the learner's now "
                "differ so from those recorded: it has learned since, or it acts at random."
            )
        whole = Prediction(np.full(count, np.nan), np.full(count, np.inf), np.zeros(count, bool))
        for column, part in zip(whole, found, strict=True):
            column[usable] = part
        result = self._interval(whole, learner, predictor.units, level, notes)
        return result[0] if is_single else result

    def along_first_episode(self, level: float) -> Interval:
        """The ranges at the steps of `states.first_episode`, as if it had been a fresh one."""
        assert self.states.first_episode is not None
        return self._at_recorded(self.states.first_episode, level)

    def at_visited(self, level: float) -> Interval:
        """The ranges at the visited states themselves, with the values that were recorded."""
        return self._at_recorded(self.states, level)

    def _at_recorded(self, states: VisitedStates | EpisodeTrace, level: float) -> Interval:
        values, is_first = states.predicted, isinstance(states, EpisodeTrace)
        predictor = self._predictor(values is not None)
        found = predictor.predict(
            states.observations, values, len(states.returns), level, without_first=is_first
        )
        return self._interval(found, values, predictor.units, level, [])

    def _predictor(
        self, has_values: bool, function: _Valuer | None = None, change: float = 0.0
    ) -> ReturnPredictor:
        """The predictor for states whose values come from `function`, or else are as recorded."""
        states, key = self.states, (has_values, None if function is None else change)
        can_keep = function is None or function is self.critic
        if can_keep and key in self._fitted:
            return self._fitted[key]
        values = states.predicted if has_values else None
        if function is not None and states.observations is not None:
            # The ranges hold only if old and new states are valued alike. The learner may have
            # changed, and a recorded Q knew the action that a random policy really took.
            values = function(unflatten(states.observations, states.example))
            if not np.isfinite(values).all():
                raise ValueError("the learner's values are not all finite; it may have diverged")
        assert states.weights is not None
        predictor = ReturnPredictor(
            states.observations, values, states.returns, states.weights, states.episodes
        )
        if can_keep:
            self._fitted.clear()
            self._fitted[key] = predictor
        return predictor

    def _basis(self, has_values: bool) -> str:
        """A sentence on what the ranges go by, where that is not both observation and value."""
        remedy = "" if has_values or self.states.predicted is None else _PASS_NUMBERS
        if self.states.observations is not None:
            return remedy and Note("The ranges go by the observation alone.", remedy=remedy)
        rest = "the ranges go by the learner's value alone."
        if not has_values:
            rest = "all states get the same range, and none is known to be unvisited."
        return Note(_NO_OBSERVATIONS + rest, SCOPE, remedy)

    def _interval(
        self,
        prediction: Prediction,
        learner: np.ndarray | None,
        episodes: int,
        level: float,
        notes: list[str],
    ) -> Interval:
        estimate, half_width, is_visited = prediction
        status, needed = OK, _episodes_needed(max(level, STATUS_LEVEL))
        if episodes < needed:
            status, finding = SPARSE, f"{episodes:,} episodes are too few for such a range."
            notes.append(Note(finding, SPARSE, f"Run at least {needed:,} episodes."))
        if notes_of_kind(self.notes, UNVERIFIED):
            status = UNVERIFIED
        if not is_visited.all():
            notes.append(_REMOTE)
        promise = Note(
            f"The range holds the return that follows under the evaluated policy at "
            f"{percent(level)} of the states that it visits, and not at each one. It is no "
            "interval for a mean: that return is Q only if the task and the policy are "
            "deterministic.",
            SCOPE,
        )
        half_width = np.where(is_visited, half_width, np.inf)
        middle = np.where(is_visited, estimate, 0.0)
        return Interval(
            np.where(is_visited, estimate, np.nan),
            middle - half_width,
            middle + half_width,
            np.where(is_visited, status, UNVISITED).astype(STATUS_DTYPE),
            level,
            "conformal",
            episodes,
            learner=learner,
            notes=tuple(dict.fromkeys(filter(None, (promise, *notes, *self.notes)))),
            half_width=half_width,
            quantity=QUANTITY,
        )


def _widened(
    found: Prediction, predictor: ReturnPredictor, values: np.ndarray, change: float, level: float
) -> Prediction:
    """`found`, widened to hold the ranges of values that lie up to `change` from `values`."""
    half_width = found.half_width
    for shift in change * np.array([-1, -0.5, 0.5, 1]):
        other = predictor.predict(None, values + shift, len(values), level)
        half_width = np.maximum(half_width, abs(other.estimate - found.estimate) + other.half_width)
    return found._replace(half_width=half_width)


def _episodes_needed(level: float) -> int:
    """The fewest episodes at which `conformal_quantile` is finite."""
    return math.ceil(level / (1 - level) - 1e-9)


def _as_array(value: Any) -> Any:
    """`value`, with an array in place of a torch tensor or a data frame."""
    return value.to_numpy() if hasattr(value, "to_numpy") else on_host(value)


def _as_values(values: GivenValues, count: int) -> np.ndarray:
    try:
        numbers = np.array(_as_array(values), float)
    except (TypeError, ValueError):
        raise TypeError(f"values must be numbers or a function, got {values!r:.60}") from None
    if numbers.size != count:
        raise ValueError(
            f"values has the shape {numbers.shape}, for {count:,} observations; give one number "
            "for each: the value of the action that the policy takes there"
        )
    return numbers.ravel()


def _call_each(
    function: Callable[..., object],
    actions: FiniteSpace | None,
    needs_own_action: bool,
    observations: Sequence[Observation],
) -> np.ndarray:
    """The user's value of each observation. The policy is not at hand, so the best action counts.

    That will not do if the values are set against those of the policy's own actions, which masks
    or exploration may have made others. Where actions are not finite, a function that takes one
    gets None, which a V ignores.
    """
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        choices: list[tuple[object, ...]] = [()]
    else:
        choices = [(actions.value(n),) for n in range(actions.size)] if actions else [(None,)]
    try:
        rows = [[_as_array(function(each, *x)) for x in choices] for each in observations]
        table = np.array(rows, float).reshape(len(rows), -1)
    except Exception as error:  # The user's function can raise anything.
        raise ValueError(
            f"values raised {error!r:.100}. A function gets one observation, and an action only if "
            f"there are finitely many. {_PASS_NUMBERS}"
        ) from error
    if needs_own_action and np.any(table.min(axis=1) < table.max(axis=1)):
        raise ValueError(
            "these values depend on the action, and the ranges need that of the action which the "
            "policy takes; give values= one number for each observation, or a function that does"
        )
    return table.max(axis=1)
