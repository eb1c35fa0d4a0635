"""Q-learning with linear function approximation: the agent, its update rule and its loops."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rlci.agents.base import Agent, averaging_weight, check_next_action
from rlci.agents.behavior import BehaviorChoice, CompiledBehavior, or_zero, sample_action
from rlci.agents.callback import Callback, Reporter
from rlci.agents.experience import MAXIMIZE, Experience, LoopStatistics
from rlci.agents.features import (
    Features,
    FourierBasis,
    action_features,
    effective_rank,
    tabulate_features,
)
from rlci.agents.learner import CURRENT, EncodedState, Seed, check_spaces
from rlci.agents.sampling import (
    BETWEEN_EPISODES,
    TableSimulator,
    advance_episode,
    load_state,
    sample_start,
    sample_step,
    store_state,
)
from rlci.agents.stability import Stability, measure_stability
from rlci.core.arguments import TheoryWarning, check_positive
from rlci.core.compiled import compiled_in_place, inlined
from rlci.core.data import TERMINAL
from rlci.core.layout import Layout
from rlci.core.notes import Note
from rlci.core.options import AUTO, Options
from rlci.core.results import UNVERIFIED
from rlci.core.run import Run
from rlci.core.spaces import has_box
from rlci.core.step_size import StepSize, as_step_size, step_at
from rlci.core.targets import split_names
from rlci.core.types import Target, TargetList
from rlci.envs.solving import known_table
from rlci.methods.path.chunks import Values
from rlci.methods.path.evidence import TargetPath
from rlci.methods.tabular.exploration import PlannerInput
from rlci.methods.tabular.steering import choose_action, record_step

#: The scales of the default schedules over their cap, for `next_action` "current" and "average".
#: docs/validation/path.md says how they were chosen.
DEFAULT_SCALE = 32.0
AVERAGE_SCALE = 30.0
#: A chunk's path is an array of steps by weights, which is kept to about this many numbers.
_NUMBERS_PER_CHUNK = 1 << 19

_LIMIT_NOTE = "The learner's limit is Q* only if the features can represent Q*."
_UNCHECKED = Note(
    "The observations are not finite, so nothing checks that the learner converges or that the "
    "features can represent Q*.",
    UNVERIFIED,
    "For the value of the learned policy, use rlci.evaluate.",
)


class LinearQ(Agent, kind="linear_q"):
    """Semi-gradient Q-learning on `Q(s, a) = phi(s, a) . w`, for features phi and weights w.

    Each step applies `w += step * phi(s, a) * (r + gamma * Q(s', a') - Q(s, a))`, where a' is a
    greedy action in the next state s', and then clips every weight to the radius (Li, Liang and
    Zhang). The limit is Q* only if the features can represent Q*. With Box observations, a
    callback's `targets=None` means the weights.

    Args:
        env: A Gymnasium environment with finite actions.
        features: An array of shape (states, actions, features), or a function of an observation
            and an action that returns a vector. By default, a `FourierBasis`.
        gamma: The discount, from 0 to 1. A discount of 1 needs a task that ends.
        radius: Every weight is kept within plus or minus this. A weight that is still clipped in
            the second half of a run counts as divergence.
        step_size: A `StepSize` that counts the agent's steps, or a constant. The default is scaled
            to the features, and depends on `next_action`.
        behavior: As for `TabularQ`.
        seed: Fixes the whole run.
        compiled: As for `TabularQ`.
        obey_masks: As for `TabularQ`.
        next_action: With "current", a' is greedy under w itself. With "average", it is greedy
            under a running average of w, which avoids most of the overestimation. The agent then
            also acts on the average, and `weights`, `q`, `q_values` and `predict` read it.

    Raises:
        ValueError: The actions are not finite, the features have the wrong shape or are not
            finite, or an option is out of range.
        TypeError: `env` is not one Gymnasium environment.

    Example:
        >>> from rlci.agents import paper_features
        >>> env = gym.make("rlci/ReflectingChain-v0")
        >>> LinearQ(env, paper_features(), gamma=0.7, seed=0).learn(10_000).weights.shape
        (6,)
    """

    _saved = (*Agent._saved, "radius", "_basis", "_fourier", "_last_clipped")
    _supplied = ("env", "features")
    _derived = ("_rule",)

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
        next_action: str = CURRENT,
    ) -> None:
        is_averaged = check_next_action(next_action)
        schedule = StepSize() if step_size is None else as_step_size(step_size)
        if schedule.per_visit:
            raise ValueError("LinearQ shares weights between states, so use per_visit=False")
        states = check_spaces(env)[0]
        if has_box(env.observation_space) and (features is None or callable(features)):
            states = None  # A Box of integers is finite, but usually too large to list.
        super().__init__(env, states, gamma, schedule, behavior, seed, compiled, obey_masks)
        self.radius = check_positive("radius", radius)
        self._last_clipped = 0
        given = FourierBasis(env) if features is None else features
        # A Fourier basis can be saved, and the user's own function cannot, so they are kept apart.
        self._fourier = given if isinstance(given, FourierBasis) else None
        self.features = given if callable(given) and not (self._fourier or states) else None
        #: On finite spaces, the features of every pair, with shape (pairs, features).
        self._basis: np.ndarray | None = None
        if states is not None:
            self._basis = sample = tabulate_features(given, states, self._actions)
        elif callable(given):
            sample = action_features(given, self._reset_environment()[0], self._actions)
            self._is_seeded = False
        else:
            raise ValueError(
                "features must be a function of (observation, action) when observations are not "
                "finite; try FourierBasis(env)"
            )
        self.iterate = np.zeros(sample.shape[1])
        self._average = self.iterate.copy() if is_averaged else None
        if step_size is None:
            self.step_size = self._default_step_size(sample)

    @property
    def weights(self) -> np.ndarray:
        """The learned weights w."""
        return self._learned

    @property
    def q(self) -> np.ndarray:
        """The values on finite spaces, shaped like the observation space and then the action."""
        if self._basis is None:
            raise AttributeError("there is no table over these observations; use q_values()")
        return self.flat_values().reshape(self._layout().shape)

    def stability(self) -> Stability:
        """Check a sufficient condition for the convergence of linear Q-learning.

        Returns:
            Bounds on the ratio that must be below 1. Its `holds` gives the verdict.

        Raises:
            ValueError: The states are not finite, the behavior is not fixed, or masks are obeyed.
            NoTableError: The environment has no transition table that can be trusted.
        """
        if self._basis is None or not isinstance(self.behavior, np.ndarray) or self.obey_masks:
            raise ValueError(
                "the stability condition needs finite states and a fixed behavior, without masks"
            )
        features = self._basis.reshape(-1, self._actions.size, len(self.iterate))
        table = self._table or known_table(self.env)
        return measure_stability(features, table, self.behavior, self.gamma)

    def learn(self, steps: int, callback: Callback | Sequence[Callback] | None = None) -> "LinearQ":
        """Train for `steps` more steps, as `TabularQ.learn` does.

        A `TheoryWarning` is given if weights were still clipped in the second half of the run.

        Returns:
            The agent itself.

        Raises:
            DivergenceError: The weights are no longer numbers.
        """
        super().learn(steps, callback)
        if message := self._clipping_warning():
            warnings.warn(message, TheoryWarning, stacklevel=2)
        return self

    def profile(self, targets: TargetList = None, options: Options | None = None) -> Run:
        """Describe a run of this agent, whose default method reads its path."""
        if options and options.method == AUTO:
            options = dataclasses.replace(options, method="P5")
        run = super().profile(targets, options)
        warning = _UNCHECKED if self._basis is None else run.path_warning
        return dataclasses.replace(run, notes=(_LIMIT_NOTE, *run.notes), path_warning=warning)

    def flat_values(self) -> np.ndarray:
        """Return the flat table of values on finite spaces, and otherwise the weights."""
        return self._learned if self._basis is None else self._basis @ self._learned

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Without finite states, turn each `(observation, action)` into its feature vector."""
        if self._basis is not None or targets is None:
            return targets
        items, names = split_names(targets)
        translated = [self._translate(item) for item in items]
        default = [f"target {number}" for number in range(len(items))]
        return dict(zip(names or default, translated, strict=True))

    def replay(
        self, iterate: np.ndarray, experience: Experience, weights: np.ndarray, path: TargetPath
    ) -> Values:
        """Apply the updates in `experience` to `iterate`, and return how tracked values changed."""
        actions, illegal = self._actions.size, self._illegal
        features, rows = self._basis, experience.pairs.astype(np.int64)
        next_rows = experience.next_states * actions
        if experience.features is not None:
            features, illegal = experience.features.reshape(-1, len(iterate)), None
            rows = np.arange(len(weights)) * (1 + actions)
            next_rows = np.where(experience.next_states == TERMINAL, -1, rows + 1)
        assert features is not None
        iterates = np.empty((len(weights), len(iterate)))
        steps = experience.step_sizes * weights
        updates = rows, next_rows, experience.next_actions, experience.rewards, steps
        _replay(self._rule, iterate, features, illegal, updates, iterates)
        if self._basis is None:
            return path.from_values(iterates[:, path.watched])
        return path.from_parameters(iterates, self._basis)

    def _prepare_rule(self) -> None:
        self._rule = LinearRule(self._actions.size, float(self.gamma), self.radius)

    def _layout(self) -> Layout:
        return Layout(self.iterate.shape) if self._basis is None else super()._layout()

    def _chunk_length(self, reporters: list[Reporter]) -> int:
        widths = [len(self.iterate), *(len(each.path.watched) for each in reporters if each.path)]
        return max(16, _NUMBERS_PER_CHUNK >> max(widths).bit_length())

    def _simulate(
        self,
        steps: int,
        planner: PlannerInput | None,
        record: Experience | None,
        statistics: LoopStatistics | None,
    ) -> int:
        assert self._basis is not None and self._simulator is not None
        clipped = _learn_simulated(
            self._rule,
            self.iterate,
            self._average,
            self._basis,
            self._illegal,
            self.step_size.table,
            self.steps,
            self._simulator,
            self._compiled_behavior,
            planner,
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

    def _encode(self, observation: object) -> EncodedState:
        if self._basis is not None:
            return super()._encode(observation)
        function = self._fourier or self.features
        assert function is not None
        features = action_features(function, observation, self._actions)
        if features.shape[1] != len(self.iterate):
            raise ValueError(f"features must always return {len(self.iterate)} numbers")
        return features

    def _action_values(self, state: EncodedState) -> tuple[np.ndarray, int]:
        actions = self._actions.size
        rows = state if self._basis is None else self._basis[state * actions :][:actions]
        return rows @ self._learned, 0

    def _learn_from(
        self, state: EncodedState, action: int, next_state: EncodedState, record: Experience, t: int
    ) -> None:
        features, illegal, row = self._basis, self._illegal, int(record.pairs[t])
        next_row = int(record.next_states[t]) * self._actions.size
        if record.features is not None:
            features, row, next_row = record.features[t], 0, -1
            features[0] = state[action]
            if next_state is not None:
                features[1:], next_row = next_state, 1
                if illegal is not None:
                    # Giving illegal actions the features of a legal one leaves the maximum right,
                    # and spares storing each step's mask for a replay.
                    features[1:][illegal[0]] = next_state[illegal[0].argmin()]
            illegal = None
        assert features is not None
        record.step_sizes[t] = step = float(self.step_size(self.steps))
        transition = row, next_row, record.rewards[t]
        record.next_actions[t], was_clipped = _learn_once(
            self._rule, self.iterate, self._average, features, illegal, self.steps, transition, step
        )
        if was_clipped:
            self._last_clipped = self.steps + 1

    def _check_divergence(self, reporters: list[Reporter], record: Experience | None) -> None:
        for each in reporters:
            each.monitor.add_failure(self._clipping_warning())
        super()._check_divergence(reporters, record)

    def _clipping_warning(self) -> str | None:
        if self._last_clipped <= self.steps / 2:
            return None
        return (
            f"the weights were still held at the radius {self.radius:g} at step "
            f"{self._last_clipped:,}, so they diverge or the radius is too small; check "
            "stability(), then lower gamma or the step size, or raise the radius"
        )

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
        """Return a schedule scaled to the feature vectors in `sample`.

        A step of `1 / |phi|^2` moves Q(s, a) exactly to its TD target, so that is the cap.
        """
        largest = (sample**2).sum(axis=1).max()
        if self._basis is None and self._fourier is not None:
            largest = sample.shape[1] / self._actions.size  # Every cosine is at most 1.
        cap = 1 / largest if largest else 1.0
        if self._average is None:
            return StepSize(DEFAULT_SCALE * cap, 0.55, cap=cap)
        # A table's schedule counts the visits of each entry. The analogue here is the agent's steps
        # divided by the number of independent values that the features can express.
        rank = len(self.iterate) if self._basis is None else effective_rank(self._basis)
        return StepSize(AVERAGE_SCALE * cap * rank**0.75, 0.75, cap=cap)


class LinearRule(NamedTuple):
    """The constants of the update.

    The functions below take the features as a 2-D array. `features[row]` is phi(s, a), and the
    rows of the next state's actions start at `next_row`, which is negative after termination.
    `illegal` holds booleans of shape (states, actions), or is None if masks are not obeyed.
    """

    actions: int
    gamma: float
    radius: float


@inlined
def _dot(features: np.ndarray, row: int, weights: np.ndarray) -> float:
    total = 0.0
    for k in range(len(weights)):
        total += features[row, k] * weights[k]
    return total


@inlined
def _best_action(
    rule: LinearRule,
    weights: np.ndarray,
    features: np.ndarray,
    illegal: np.ndarray | None,
    next_row: int,
) -> tuple[int, float]:
    """Return the next state's first legal action with the highest value, and that value."""
    chosen, best = 0, -np.inf
    for action in range(rule.actions):
        if illegal is not None and illegal[next_row // rule.actions, action]:
            continue
        value = _dot(features, next_row + action, weights)
        if value > best:
            chosen, best = action, value
    return chosen, best


@inlined
def _update(
    rule: LinearRule,
    weights: np.ndarray,
    features: np.ndarray,
    illegal: np.ndarray | None,
    transition: tuple[int, int, float],
    next_action: int,
    step: float,
) -> bool:
    """Apply `w += step * phi * (r + gamma * V(s') - phi . w)`, and return whether w was clipped.

    `transition` is `(row, next_row, reward)`. V(s') is 0 after termination, and otherwise
    `Q(s', next_action)`, or the maximum over legal actions if that action is `MAXIMIZE`.
    """
    row, next_row, td_target = transition
    if next_row >= 0:
        if next_action == MAXIMIZE:
            td_target += rule.gamma * _best_action(rule, weights, features, illegal, next_row)[1]
        else:
            td_target += rule.gamma * _dot(features, next_row + next_action, weights)
    move = step * (td_target - _dot(features, row, weights))
    was_clipped = False
    for k in range(len(weights)):
        moved = weights[k] + move * features[row, k]
        was_clipped |= not abs(moved) <= rule.radius
        weights[k] = min(max(moved, -rule.radius), rule.radius)
    return was_clipped


@inlined
def _learn(
    rule: LinearRule,
    weights: np.ndarray,
    average: np.ndarray | None,
    features: np.ndarray,
    illegal: np.ndarray | None,
    total_steps: int,
    transition: tuple[int, int, float],
    step: float,
) -> tuple[int, bool]:
    """Learn from one transition, after `total_steps` earlier ones.

    Returns:
        The next action that the TD target used, and whether a weight was clipped.
    """
    next_action, next_row = MAXIMIZE, transition[1]
    if average is not None and next_row >= 0:
        next_action = _best_action(rule, average, features, illegal, next_row)[0]
    was_clipped = _update(rule, weights, features, illegal, transition, next_action, step)
    if average is not None:
        share = averaging_weight(total_steps + 1)
        for k in range(len(weights)):
            average[k] += share * (weights[k] - average[k])
    return next_action, was_clipped


#: `_learn` for a caller in Python.
_learn_once = compiled_in_place(_learn)


@compiled_in_place
def _learn_simulated(
    rule: LinearRule,
    weights: np.ndarray,
    average: np.ndarray | None,
    features: np.ndarray,
    illegal: np.ndarray | None,
    step_table: np.ndarray,
    total_steps: int,
    simulator: TableSimulator,
    behavior: CompiledBehavior,
    planner: PlannerInput | None,
    rng_states: np.ndarray,
    episode: np.ndarray,
    action_values: np.ndarray,
    record: Experience,
) -> int:
    """Act, sample and learn until `record` is full. Return the last step that clipped, or 0.

    `rng_states` holds the two random generators, and `episode` the current state and the steps
    taken in its episode. Both are left ready for the next call. With behavior "explore", `planner`
    chooses the actions in place of `behavior`.
    `action_values` is working memory.
    """
    action_rng, env_rng = load_state(rng_states[0]), load_state(rng_states[1])
    state, elapsed = episode[0], episode[1]
    learned = weights if average is None else average
    last_clipped = 0
    for t in range(len(record.pairs)):
        if state == BETWEEN_EPISODES:
            env_rng, state = sample_start(simulator, env_rng)
        first = state * rule.actions
        if or_zero(behavior.greedy_last) > 0.0:
            for candidate in range(rule.actions):
                action_values[candidate] = _dot(features, first + candidate, learned)
        if planner is not None:
            # The state is passed twice, because it is also the row of `illegal` to use.
            uniform = planner.uniforms[t]
            action = np.uint64(choose_action(planner.model, state, illegal, state, uniform))
        else:
            action_rng, action = sample_action(
                behavior, state, action_values, 0, total_steps + t, illegal, action_rng
            )
        pair = first + np.int64(action)
        env_rng, outcome, next_state, reward = sample_step(simulator, pair, env_rng)
        step = step_at(step_table, total_steps + t)
        transition = pair, next_state * rule.actions, reward
        next_action, was_clipped = _learn(
            rule, weights, average, features, illegal, total_steps + t, transition, step
        )
        if was_clipped:
            last_clipped = total_steps + t + 1
        record.pairs[t], record.outcomes[t], record.elapsed[t] = pair, outcome, elapsed
        record.next_states[t], record.rewards[t] = next_state, reward
        record.step_sizes[t], record.next_actions[t] = step, next_action
        if planner is not None:
            record_step(planner.model, state, np.int64(action), reward, next_state, elapsed == 0)
        state, elapsed = advance_episode(simulator, next_state, elapsed)
    store_state(rng_states[0], action_rng)
    store_state(rng_states[1], env_rng)
    episode[0], episode[1] = state, elapsed
    return last_clipped


@compiled_in_place
def _replay(
    rule: LinearRule,
    weights: np.ndarray,
    features: np.ndarray,
    illegal: np.ndarray | None,
    updates: tuple[np.ndarray, ...],
    path: np.ndarray,
) -> None:
    """Repeat past updates, and write the weights after each to a row of `path`."""
    rows, next_rows, next_actions, rewards, steps = updates
    for t in range(len(rows)):
        transition = rows[t], next_rows[t], rewards[t]
        _update(rule, weights, features, illegal, transition, next_actions[t], steps[t])
        for k in range(len(weights)):
            path[t, k] = weights[k]
