"""A built-in agent as its callbacks see it: its settings, its values, and its calls of `env.step`.

The iterate is the array that the updates change: a Q-table, or linear weights. The targets are the
values for which the user wants intervals. Their path is the sequence of numbers that they take
during training, not a trajectory in the environment.
"""

import math
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, SupportsFloat, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rlci.agents.behavior import (
    BehaviorChoice,
    CompiledBehavior,
    EpsilonGreedy,
    Explore,
    check_behavior,
    sample_one_action,
)
from rlci.agents.experience import Experience
from rlci.agents.sampling import BETWEEN_EPISODES, TableSimulator, seed_stream
from rlci.core.archive import NotSaved, Saveable
from rlci.core.arguments import TheoryWarning, check_count, check_gamma, check_switch
from rlci.core.data import TERMINAL, Masks
from rlci.core.gym_wrappers import gym_wrappers
from rlci.core.layout import Layout
from rlci.core.masks import as_mask, mask_method, read_mask
from rlci.core.notes import Note
from rlci.core.options import AUTO, Options
from rlci.core.results import UNSETTLED, UNVERIFIED
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace, has_box
from rlci.core.step_size import StepSize
from rlci.core.targets import Targets
from rlci.core.types import Action, Observation, TargetList
from rlci.envs.grids import grid_of
from rlci.envs.recipe import rebuild, recipe
from rlci.envs.table import TransitionTable, hidden_state, simulation_table
from rlci.methods.path.chunks import Chunk
from rlci.methods.path.evidence import TargetPath
from rlci.methods.tabular.exploration import Explorer
from rlci.methods.tabular.intervals import PLUGIN

Seed: TypeAlias = int | np.random.SeedSequence | None
#: An observation as the update rule takes it. On finite spaces that is the state's index (an int).
#: Otherwise it is an array of features, with one row for each action.
EncodedState: TypeAlias = Any

#: The purposes for which independent random streams are derived from the agent's seed.
ACTION_SEED, TRANSITION_SEED, BOOTSTRAP_SEED, RESET_SEED, EXPLORER_SEED = range(5)
#: Larger arrays and lists are left out of an environment's fingerprint, to keep it cheap.
_MAX_FINGERPRINT_ITEMS = 1_000
#: The choices for `next_action`.
CURRENT, AVERAGE = "current", "average"

_EXPLORING = Note(
    "With behavior 'explore', each action depends on the whole past. The theory of path intervals "
    "does not cover that.",
    UNVERIFIED,
    "Use method='plugin'.",
)
_UNSETTLED_ADVICE = {
    CURRENT: Note(
        "Q-learning takes the maximum of noisy values, which often biases its path upward.",
        UNSETTLED,
        "Use method 'plugin', or train with next_action='average' and a behavior that keeps trying "
        "every action.",
    ),
    AVERAGE: Note(
        "Some values still drift, or disagree with the transitions.",
        UNSETTLED,
        "Train for longer, or use method 'plugin'.",
    ),
}


class Learner(Saveable, ABC):
    """An agent without its training loop, which `Agent` adds. Subclasses give the update rule.

    Attributes:
        env: The environment.
        gamma: The discount.
        temperature: The entropy temperature of soft Q-learning, or 0.
        step_size: The schedule of step sizes.
        behavior: How actions are chosen during training.
        iterate: The flat array that each update moves: a table's entries, or linear weights.
        steps: The number of steps learned so far.
    """

    _saved: ClassVar[tuple[str, ...]] = (
        "behavior",
        "steps",
        "_states",
        "_actions",
        "_entropy",
        "_streams",
        "_episode",
        "_table",
        "_recipe",
        "_given_seed",
        "_illegal",
        "_explorer",
        "gamma",
        "temperature",
        "step_size",
        "iterate",
        "_average",
        "_data_warning",
        "_grid",
    )
    # A pickle holds the environment too, so it can also keep the agent's place in the episode.
    _pickled = ("_observation", "_elapsed", "_is_seeded", "_env_fingerprint")
    _supplied: ClassVar[tuple[str, ...]] = ("env",)
    _derived: ClassVar[tuple[str, ...]] = (
        "_compiled_behavior",
        "_mask_method",
        "_masks_seen",
        "_simulator",
    )
    iterate: np.ndarray
    #: The running average of `iterate`, if the next action is taken from it.
    _average: np.ndarray | None

    def __init__(
        self,
        env: gym.Env,
        states: FiniteSpace | None,
        gamma: float,
        step_size: StepSize,
        behavior: BehaviorChoice,
        seed: Seed,
        compiled: bool,
        obey_masks: bool,
    ) -> None:
        self.env, self.step_size = env, step_size
        self.gamma, self.temperature = check_gamma(gamma), 0.0
        self._states, self._actions = states, check_spaces(env)[1]
        rows = states.size if states else 1
        self.behavior = check_behavior(behavior, rows, self._actions.size)
        if isinstance(self.behavior, Explore) and states is None:
            raise ValueError(
                "behavior 'explore' counts visits to each state, so it needs finite observations; "
                "use 'uniform' or EpsilonGreedy, or discretize the observations"
            )
        self._explorer: Explorer | None = None
        self._given_seed = None if isinstance(seed, np.random.SeedSequence) else seed
        if not isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(None if seed is None else check_count("seed", seed))
        self._entropy = seed.generate_state(4).tolist()
        purposes = ACTION_SEED, TRANSITION_SEED
        self._streams = np.array([seed_stream(self._seed(stream)) for stream in purposes])
        self.steps = 0
        # The compiled loop's place in its episode: the current state, and the steps taken so far.
        self._episode = np.array([BETWEEN_EPISODES, 0])
        obey_masks = check_switch("obey_masks", obey_masks)
        self._table = simulation_table(env, with_masks=obey_masks) if compiled else None
        self._recipe = recipe(env)
        # Each state's illegal actions, as last seen. Without finite states there is a single row,
        # which belongs to the current state.
        self._illegal: np.ndarray | None = None
        if self._table and self._table.allowed is not None:
            self._illegal = ~self._table.allowed
        elif obey_masks:
            self._illegal = np.zeros((rows, self._actions.size), bool)
        if not self._tries_everything():
            warnings.warn(
                "the behavior never tries some actions, so their values and all that depend on "
                "them cannot be learned; give every action a positive probability",
                TheoryWarning,
                stacklevel=3,
            )
        table = self._table or simulation_table(env) if self.gamma == 1 else None
        if table and TERMINAL not in table.next_state:
            raise ValueError(
                "gamma 1 needs a task that ends, and no step of this one terminates; use a "
                "discount such as 0.999"
            )
        self._data_warning = hidden_state(env)
        self._grid = grid_of(env)
        self._prepare()

    def _after_load(self) -> None:
        if isinstance(self.env, NotSaved):
            self.env = rebuild(self._recipe) or self.env
        else:
            states, actions = check_spaces(self.env)
            is_same = states == self._states or (
                not self._states and has_box(self.env.observation_space)
            )
            if not is_same or actions != self._actions:
                raise ValueError("env has other spaces than the saved agent's; pass the same one")
        self._prepare()

    def _prepare(self) -> None:
        """Build the attributes that are not saved."""
        self._compiled_behavior = CompiledBehavior.of(self.behavior, self._actions.size)
        self._simulator = TableSimulator.of(self._table) if self._table else None
        self._observation: EncodedState = None
        self._elapsed = 0
        self._is_seeded = False
        self._env_fingerprint: list[object] = []
        self._masks_seen: dict[tuple[int, bytes], np.ndarray] = {}

    @property
    def is_compiled(self) -> bool:
        """Whether training samples the transition table in a compiled loop, without `env.step`."""
        return self._table is not None

    @property
    def obey_masks(self) -> bool:
        """Whether it keeps to the environment's action masks."""
        return self._illegal is not None

    @property
    def next_action(self) -> str:
        """Where the update takes its next action from: "current" or "average"."""
        return CURRENT if self._average is None else AVERAGE

    def q_values(self, observation: Observation) -> np.ndarray:
        """Return the learned value of each action at `observation`.

        Returns:
            An array with one value for each action.

        Raises:
            ValueError: The observation is not in the observation space.
        """
        values, first = self._action_values(self._encode(observation))
        return values[first : first + self._actions.size].copy()

    def predict(self, observation: Observation, action_mask: ArrayLike | None = None) -> Action:
        """Choose the greedy action at `observation`.

        Args:
            observation: An observation of the environment.
            action_mask: Which actions may be chosen. By default, an agent that obeys masks uses
                the mask that it last saw in this state.

        Returns:
            The action, ready to pass to `env.step`.

        Raises:
            ValueError: The observation is not in the observation space, or the mask is malformed.
        """
        state, count = self._encode(observation), self._actions.size
        values, first = self._action_values(state)
        allowed: np.ndarray | None = np.ones(count, bool)
        if action_mask is not None:
            allowed = as_mask(action_mask, self._actions)
            if allowed is None or not allowed.any():
                raise ValueError(
                    f"action_mask needs {count} entries, at least one of them true; "
                    f"got {action_mask!r:.60}"
                )
        elif self._illegal is not None and self._states is None:
            raise ValueError("masks cannot be remembered without finite states; pass action_mask")
        elif self._illegal is not None:
            allowed = ~self._illegal[state]
        assert allowed is not None
        legal = np.flatnonzero(allowed)
        return self._actions.value(int(legal[np.argmax(values[first + legal])]))

    def run_identity(self) -> str:
        """Return a text that differs between runs, so that a callback never mixes two."""
        text = f"{self._kind} {self.gamma} {self.temperature} {self._entropy} {self._recipe}"
        return text + " masked" * self.obey_masks + " averaged" * (self._average is not None)

    def profile(self, targets: TargetList = None, options: Options | None = None) -> Run:
        """Describe a run of this agent, for a callback with these `targets` and `options`."""
        options, spec = options or Options(), getattr(self.env, "spec", None)
        settings = {"agent": type(self).__name__, "gamma": self.gamma, "seed": self._given_seed}
        is_path_on_table = self._states and options.method not in (AUTO, PLUGIN)
        takes_maximum = is_path_on_table and not self.temperature
        is_exploring = isinstance(self.behavior, Explore)
        return Run(
            Targets.parse(self.translate_targets(targets), self._layout()),
            options,
            self.gamma if self._states else None,
            self.temperature,
            notes=(_UNSETTLED_ADVICE[self.next_action],) if takes_maximum else (),
            path_warning=self.step_size.warning or (_EXPLORING if is_exploring else None),
            data_warning=self._data_warning,
            grid=self._grid,
            settings=settings | ({} if self._average is None else {"next_action": AVERAGE}),
            task=spec.id if spec else None,
        )

    @abstractmethod
    def flat_values(self) -> np.ndarray:
        """Return the learned values in the agent's layout. The array may be the learner's own."""

    @abstractmethod
    def replay(
        self, iterate: np.ndarray, experience: Experience, weights: np.ndarray, path: TargetPath
    ) -> Chunk:
        """Apply the updates in `experience` to `iterate`, and return how tracked values changed.

        The step size of update t is multiplied by `weights[t]`, as the bootstrap requires.
        """

    def path_origin(self, path: TargetPath) -> np.ndarray:
        """Copy as much of the iterate as `recorded_path` will need after the coming steps."""
        return self.iterate.copy()

    def recorded_path(self, origin: np.ndarray, experience: Experience, path: TargetPath) -> Chunk:
        """Return how tracked values changed as `experience` moved the iterate from `origin`."""
        return self.replay(origin, experience, np.ones(len(experience.pairs)), path)

    def translate_targets(self, targets: TargetList) -> TargetList:
        """Return the user's targets in terms of the agent's layout."""
        return targets

    def bootstrap_seed(self) -> np.random.SeedSequence:
        """Return the seed for the bootstrap's weights."""
        return self._seed(BOOTSTRAP_SEED)

    def sampled_table(self) -> TransitionTable | None:
        """Return the table that the compiled loop samples, or None if `env.step` is used."""
        return self._table

    def __repr__(self) -> str:
        rule = "" if self._average is None else f", next_action={AVERAGE!r}"
        return f"{type(self).__name__}(gamma={self.gamma}{rule}) after {self.steps:,} steps"

    @property
    def _learned(self) -> np.ndarray:
        """The parameters that the agent acts on and reports.

        These are the running average where there is one. The iterate then takes large steps, and
        is too noisy to act on.
        """
        return self.iterate if self._average is None else self._average

    def _layout(self) -> Layout:
        assert self._states is not None
        return Layout.table(self._states, self._actions)

    @abstractmethod
    def _action_values(self, state: EncodedState) -> tuple[np.ndarray, int]:
        """Return an array that holds the action values of `state`, and where in it they start."""

    @abstractmethod
    def _learn_from(
        self, state: EncodedState, action: int, next_state: EncodedState, record: Experience, t: int
    ) -> None:
        """Learn from transition `t` of `record`, and write the update's details there."""

    def _encode(self, observation: Observation) -> EncodedState:
        assert self._states is not None
        try:
            return self._states.index(observation)
        except ValueError as error:
            raise ValueError(f"the observation {error}; check the observation space") from None

    @contextmanager
    def _using_environment(self) -> Iterator[None]:
        """Continue the episode, or start a new one if the user has used the environment since."""
        if isinstance(self.env, NotSaved):
            self.env()  # This raises an error that says how to supply the environment.
        if _fingerprint(self.env) != self._env_fingerprint:
            self._observation = None
        self._mask_method = mask_method(self.env) if self.obey_masks else None
        try:
            yield
        finally:
            self._env_fingerprint = _fingerprint(self.env)

    def _step_environment(self, record: Experience, interrupted: threading.Event) -> None:
        """Act and learn through `env.step` until `record` is full or Ctrl-C is pressed."""
        actions, is_finite, illegal = self._actions, self._states is not None, self._illegal
        count, explorer = actions.size, self._explorer
        for t in range(len(record.pairs)):
            if interrupted.is_set():
                return
            # It is cleared first, so that a step that raises is followed by a reset.
            state, self._observation = self._observation, None
            if state is None:
                state, self._elapsed = self._observe(*self._reset_environment()), 0
            index = state if is_finite else 0
            if explorer:
                action = explorer.suggest(index, None if illegal is None else ~illegal[index])
            else:
                values, first = self._action_values(state)
                action = sample_one_action(
                    self._compiled_behavior,
                    index,
                    values,
                    first,
                    self.steps,
                    illegal,
                    self._streams[0],
                )
            step = self.env.step(actions.value(action))
            observation, raw_reward, terminated, truncated, info = step
            reward = _check_reward(raw_reward, self.steps + 1)
            reached = None if terminated else self._observe(observation, info, truncated)
            record.pairs[t], record.rewards[t] = index * count + action, reward
            record.next_states[t] = TERMINAL if terminated else reached if is_finite else 0
            record.elapsed[t] = self._elapsed
            self._learn_from(state, action, reached, record, t)
            self.steps += 1
            if explorer:
                next_index = TERMINAL if reached is None else reached
                explorer.observe(index, action, reward, next_index, self._elapsed == 0)
            self._elapsed += 1
            self._observation = None if truncated else reached

    def _observe(self, observation: Observation, info: dict, is_last: bool = False) -> EncodedState:
        """Encode `observation` and store its mask. `is_last` says that the episode was cut off."""
        state = self._encode(observation)
        if self._illegal is None:
            return state
        allowed = read_mask(info, self._mask_method, self._actions, observation)
        if allowed is not None and allowed.any():
            index = state if self._states else 0
            self._illegal[index] = ~allowed
            self._masks_seen[index, allowed.tobytes()] = allowed
        elif not is_last:  # No action follows a time limit, so no mask is needed there.
            problem = "gave no action mask" if allowed is None else "allows no action"
            raise ValueError(
                f"step {self.steps + 1}: the environment {problem} at {observation!r:.60}; with "
                "obey_masks=True, info['action_mask'] or action_masks() must allow at least one "
                "until the episode ends"
            )
        return state

    def _take_masks(self) -> Masks | None:
        """Return the masks seen since the last call, or None if the states are not finite."""
        seen, self._masks_seen = self._masks_seen, {}
        if not seen or self._states is None:
            return None
        return Masks(np.array([state for state, _ in seen]), np.array(list(seen.values())))

    def _reset_environment(self) -> tuple[Observation, dict]:
        # The step count enters the seed so that a resumed run does not repeat its first episodes.
        seed = None
        if not self._is_seeded:
            seed = int(self._seed(RESET_SEED, self.steps).generate_state(1)[0])
        self._is_seeded = True
        return self.env.reset(seed=seed)

    def _tries_everything(self) -> bool:
        if isinstance(self.behavior, EpsilonGreedy):
            return self.behavior.epsilon > 0
        # With masks, the actions of probability 0 may be exactly the illegal ones.
        return isinstance(self.behavior, Explore) or self.obey_masks or bool(self.behavior.all())

    def _seed(self, *purpose: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=purpose)


def check_spaces(env: gym.Env) -> tuple[FiniteSpace | None, FiniteSpace]:
    """Return the indexing of the observations (None unless they are finite) and of the actions."""
    if not isinstance(env, gym.Env):
        raise TypeError(f"env must be one Gymnasium environment, from gym.make; got {env!r:.60}")
    if (actions := FiniteSpace.of(env.action_space)) is None:
        raise ValueError(
            f"Q-learning needs a finite set of actions, not {env.action_space}; discretize them, "
            "or use a Stable-Baselines3 model with SB3Callback"
        )
    return FiniteSpace.of(env.observation_space), actions


def _check_reward(reward: SupportsFloat, step: int) -> float:
    try:
        number = float(reward.item() if isinstance(reward, np.ndarray) else reward)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"step {step}: the reward is {reward!r:.60}, not one number; combine the parts of a "
            "vector reward into one, for example with gymnasium.wrappers.TransformReward"
        ) from None
    if not math.isfinite(number):
        raise ValueError(f"step {step}: the reward is {number}; it must be finite")
    return number


def _fingerprint(env: gym.Env) -> list[object]:
    """List the random state and the small attributes of `env` and its wrappers.

    The list changes when someone steps or resets the environment.
    """

    def comparable(value: object) -> object:
        if isinstance(value, np.random.Generator):
            return repr(value.bit_generator.state)
        if isinstance(value, np.ndarray) and value.size <= _MAX_FINGERPRINT_ITEMS:
            return value.tobytes()
        if isinstance(value, tuple | list) and len(value) <= _MAX_FINGERPRINT_ITEMS:
            return [repr(item) for item in value if np.isscalar(item)]
        return repr(value) if np.isscalar(value) else None

    # A wrapper that only watches, such as CIWrapper, has no bearing on the episode, and some of its
    # attributes differ after unpickling.
    wrappers = [
        wrapper
        for wrapper in gym_wrappers(env)
        if not getattr(type(wrapper), "only_watches", False)
    ]
    parts = (*wrappers, env.unwrapped)
    return [comparable(value) for part in parts for value in vars(part).values()]
