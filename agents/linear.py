"""Projected Q-learning with linear function approximation."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rlci.agents import linear_loops as loops
from rlci.agents.actor import Encoded, Seed
from rlci.agents.base import Agent
from rlci.agents.behavior import BehaviorChoice
from rlci.agents.callback import Callback
from rlci.agents.features import FourierBasis
from rlci.agents.inputs import check_spaces, has_box
from rlci.agents.learner import Experience, Profile, Tap
from rlci.agents.reporter import Reporter
from rlci.agents.stability import Stability, measure_stability
from rlci.core.arguments import TheoryWarning, check_positive
from rlci.core.data import TERMINAL
from rlci.core.layout import Layout
from rlci.core.step_size import StepSize, as_step_size
from rlci.core.targets import split_names
from rlci.core.types import Action, Observation, Target, TargetList
from rlci.envs.solving import known_table
from rlci.methods.path.chunks import Values
from rlci.methods.path.evidence import TargetPath
from rlci.methods.tabular.exploration import Guide

MAX_FEATURE_TABLE = 50_000_000
#: The default schedule starts this many times above its cap; see docs/coverage.md.
DEFAULT_HEADROOM = 32.0
_NUMBERS_PER_CHUNK = 1 << 19

Features = np.ndarray | Callable[[Observation, Action], ArrayLike]


class LinearQ(Agent, kind="linear_q"):
    """Semi-gradient Q-learning on `Q(s, a) = phi(s, a) . w`, with w projected onto a box.

    The update is `w += step * phi(s, a) * (r + gamma max_a' Q(s', a') - Q(s, a))` (Li, Liang and
    Zhang). Its limit is Q* only if the features can represent Q*. With Box observations, a
    callback's `targets=None` means the weights.

    Args:
        env: A Gymnasium environment with finite actions.
        features: An array of shape (states, actions, features), or a function of an observation
            and an action that returns a vector. By default, a `FourierBasis`.
        gamma: The discount, in [0, 1]; 1 needs a task that ends.
        radius: Every weight is kept within plus or minus this. Weights still held there late in
            a run count as divergence.
        step_size: A `StepSize` on the global clock, or a constant. The default is scaled to the
            features.
        behavior, seed, compiled, obey_masks: As for `TabularQ`.
    """

    _saved = (*Agent._saved, "radius", "_basis", "_fourier", "_last_clipped")
    _supplied = ("env", "features")

    def __init__(
        self,
        env: gym.Env,
        features: Features | None = None,
        gamma: float = 0.95,
        *,
        radius: float = 1e6,
        step_size: StepSize | float | None = None,
        behavior: BehaviorChoice = "uniform",
        seed: Seed = None,
        compiled: bool = True,
        obey_masks: bool = False,
    ) -> None:
        schedule = StepSize() if step_size is None else as_step_size(step_size)
        if schedule.per_visit:
            raise ValueError("LinearQ shares weights between states, so use per_visit=False")
        states = check_spaces(env)[0]
        if has_box(env) and (features is None or callable(features)):
            states = None  # whole numbers in a Box are too many to list, as often as not
        super().__init__(env, states, gamma, schedule, behavior, seed, compiled, obey_masks)
        self.radius = check_positive("radius", radius)
        self._last_clipped = 0
        given = FourierBasis(env) if features is None else features
        self._fourier = given if isinstance(given, FourierBasis) else None
        self.features = given if callable(given) and self._fourier is None else None
        self._basis: np.ndarray | None = None
        if self._states is not None:
            self._basis = sample = self._tabulate(given)
            self.features = None
        elif callable(given):
            sample = self._features_at(self._reset_environment()[0])
            self._is_seeded = False
        else:
            raise ValueError(
                "features must be a function of (observation, action) when observations are not "
                "finite; try FourierBasis(env)"
            )
        self.iterate = np.zeros(sample.shape[1])
        if step_size is None:
            self.step_size = self._default_step_size(sample)

    @property
    def weights(self) -> np.ndarray:
        """The weights w."""
        return self.iterate

    @property
    def q(self) -> np.ndarray:
        """The values on finite spaces, shaped like the observation space and then the action."""
        if self._basis is None:
            raise AttributeError("there is no table over these observations; use q_values()")
        return self.flat_values().reshape(self._layout().shape)

    def stability(self) -> Stability:
        """Check the paper's stability condition; it needs a table and fixed behaviour."""
        if self._basis is None or not isinstance(self.behavior, np.ndarray) or self.obey_masks:
            raise ValueError(
                "the stability condition needs finite states and a fixed behavior, without masks"
            )
        features = self._basis.reshape(-1, self._actions.size, len(self.iterate))
        table = self._table or known_table(self.env)
        return measure_stability(features, table, self.behavior, self.gamma)

    def learn(self, steps: int, callback: Callback | Sequence[Callback] | None = None) -> "LinearQ":
        """As for `TabularQ`; it warns if the weights end up held at the radius."""
        super().learn(steps, callback)
        if message := self._held_at_radius():
            warnings.warn(message, TheoryWarning, stacklevel=2)
        return self

    def profile(self) -> Profile:
        """Describe the values to a callback."""
        profile = super().profile()
        doubt = profile.path_doubt
        if self._basis is None:
            doubt = "Without finite states, neither convergence nor the features' fit is checked."
        note = "The learner's limit is Q* only if the features can represent Q*."
        return dataclasses.replace(profile, is_table=False, notes=(note,), path_doubt=doubt)

    def flat_values(self) -> np.ndarray:
        """The table on finite spaces, else the weights."""
        return self.iterate if self._basis is None else self._basis @ self.iterate

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Without a table, turn each `(observation, action)` into its features."""
        if self._basis is not None or targets is None:
            return targets
        items, names = split_names(targets)
        translated = [self._translate(item) for item in items]
        default = [f"target {number}" for number in range(len(items))]
        return dict(zip(names or default, translated, strict=True))

    def replay(
        self, iterate: np.ndarray, experience: Experience, weights: np.ndarray, path: TargetPath
    ) -> Values:
        """Update `iterate` in place, with steps scaled by `weights`; return the targets' path."""
        actions, blocked = self._actions.size, self._blocked
        features, rows = self._basis, experience.pairs.astype(np.int64)
        next_rows = experience.next_states * actions
        if experience.features is not None:
            features, blocked = experience.features.reshape(-1, len(iterate)), None
            rows = np.arange(len(weights)) * (1 + actions)
            next_rows = np.where(experience.next_states == TERMINAL, -1, rows + 1)
        assert features is not None
        iterates = np.empty((len(weights), len(iterate)))
        steps = experience.step_sizes * weights
        loops.replay(
            self._rule,
            iterate,
            features,
            blocked,
            rows,
            next_rows,
            experience.rewards,
            steps,
            iterates,
        )
        if self._basis is None:
            return path.from_values(iterates[:, path.watched])
        return path.from_parameters(iterates, self._basis)

    def _begin(self) -> None:
        self._rule = loops.Rule(self._actions.size, float(self.gamma), self.radius)

    def _layout(self) -> Layout:
        return Layout(self.iterate.shape) if self._basis is None else super()._layout()

    def _chunk_length(self, reporters: list[Reporter]) -> int:
        widths = [len(self.iterate), *(len(each.path.watched) for each in reporters if each.path)]
        return max(16, _NUMBERS_PER_CHUNK >> max(widths).bit_length())

    def _simulate(
        self, steps: int, guide: Guide | None, record: Experience | None, tap: Tap | None
    ) -> int:
        assert self._basis is not None and self._simulator is not None
        clipped = loops.learn_simulated(
            self._rule,
            self.iterate,
            self._basis,
            self._blocked,
            self.step_size.table,
            self.steps,
            self._simulator,
            self._chooser,
            guide,
            self._streams,
            self._episode,
            np.zeros(self._actions.size),
            record or Experience.empty(steps),
        )
        self._last_clipped = max(self._last_clipped, clipped)
        return 0

    def _empty_record(self, steps: int) -> Experience:
        record = Experience.empty(steps)
        if self._basis is not None:
            return record
        return record._replace(
            features=np.zeros((steps, 1 + self._actions.size, len(self.iterate)))
        )

    def _encode(self, observation: Observation) -> Encoded:
        """A state's number, or without a table the features of its actions."""
        if self._basis is not None:
            return super()._encode(observation)
        features = self._features_at(observation)
        if features.shape[1] != len(self.iterate):
            raise ValueError(f"features must always return {len(self.iterate)} numbers")
        return features

    def _action_values(self, state: Encoded) -> tuple[np.ndarray, int]:
        actions = self._actions.size
        rows = state if self._basis is None else self._basis[state * actions :][:actions]
        return rows @ self.iterate, 0

    def _learn_from(
        self, state: Encoded, action: int, next_state: Encoded, record: Experience, t: int
    ) -> None:
        features, blocked, row = self._basis, self._blocked, int(record.pairs[t])
        next_row = int(record.next_states[t]) * self._actions.size
        if record.features is not None:
            features, row, next_row = record.features[t], 0, -1
            features[0] = state[action]
            if next_state is not None:
                features[1:], next_row = next_state, 1
                if blocked is not None:  # a legal action in their place leaves the maximum right
                    features[1:][blocked[0]] = next_state[blocked[0].argmin()]
            blocked = None
        assert features is not None
        record.step_sizes[t] = step = float(self.step_size(self.steps))
        reward = record.rewards[t]
        if loops.update(self._rule, self.iterate, features, blocked, row, next_row, reward, step):
            self._last_clipped = self.steps + 1

    def _check_divergence(self, reporters: list[Reporter], record: Experience | None) -> None:
        for each in reporters:
            each.monitor.add_failure(self._held_at_radius())
        super()._check_divergence(reporters, record)

    def _held_at_radius(self) -> str | None:
        if self._last_clipped <= self.steps / 2:
            return None
        return (
            f"the weights were still held at the radius {self.radius:g} at step "
            f"{self._last_clipped:,}, so they diverge or the radius is too small; check "
            "stability(), then lower gamma or the step size, or raise the radius"
        )

    def _features_at(self, observation: Observation) -> np.ndarray:
        if self._fourier is not None:
            return _check_features(self._fourier.for_all_actions(observation))
        assert self.features is not None
        actions = map(self._actions.value, range(self._actions.size))
        return _check_features([self.features(observation, action) for action in actions])

    def _tabulate(self, features: Features) -> np.ndarray:
        assert self._states is not None
        states, actions = self._states, self._actions
        if callable(features):
            size = states.size * self._features_at(states.value(0)).size
            if size > MAX_FEATURE_TABLE:
                raise ValueError(
                    f"the features of all states take {size:,} numbers, more than "
                    f"{MAX_FEATURE_TABLE:,}; use fewer, or give the environment Box observations"
                )
            rows = [self._features_at(states.value(state)) for state in range(states.size)]
            return _check_features([row for block in rows for row in block])
        shape = np.shape(features)
        if shape[:-1] not in ((states.size, actions.size), states.shape + actions.shape):
            raise ValueError(
                f"features must have shape ({states.size}, {actions.size}, features), got {shape}"
            )
        return _check_features(np.reshape(features, (-1, shape[-1])))

    def _translate(self, target: Target) -> Target:
        if callable(target) or isinstance(target, np.ndarray):
            return target
        if not isinstance(target, tuple | list) or len(target) != 2:
            raise ValueError(
                "without finite states a target is (observation, action), an array of weights on "
                f"w or a function of w; got {target!r:.60}"
            )
        return self._encode(target[0])[self._actions.index(target[1])]

    def _default_step_size(self, sample: np.ndarray) -> StepSize:
        """Steps that never overshoot the target of a single update."""
        largest = (sample**2).sum(axis=1).max()
        if self._basis is None and self._fourier is not None:
            largest = sample.shape[1] / self._actions.size
        cap = 1 / largest if largest else 1.0
        return StepSize(DEFAULT_HEADROOM * cap, 0.55, cap=cap)


def _check_features(rows: ArrayLike | list[ArrayLike]) -> np.ndarray:
    try:
        features = np.array(rows, dtype=float, order="C")
    except (TypeError, ValueError):
        features = np.empty(0)
    if features.ndim != 2 or not features.size or not np.isfinite(features).all():
        raise ValueError("features must be vectors of finite numbers, all of one length")
    return features
