"""An agent's dealings with its environment: spaces, behaviour, masks, seeds and real steps."""

import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeAlias

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rlci.agents.behavior import (
    BehaviorChoice,
    Chooser,
    EpsilonGreedy,
    Explore,
    check_behavior,
    choose_once,
)
from rlci.agents.inputs import check_reward, check_spaces, has_box
from rlci.agents.learner import Experience
from rlci.agents.sampling import seed_stream
from rlci.agents.simulator import BETWEEN_EPISODES, Simulator
from rlci.core.archive import Fields, NotSaved, Saveable
from rlci.core.arguments import TheoryWarning, check_count, check_switch
from rlci.core.data import TERMINAL, Masks
from rlci.core.spaces import FiniteSpace
from rlci.core.types import Action, Observation
from rlci.envs.fingerprint import fingerprint
from rlci.envs.masks import as_mask, mask_method, read_mask
from rlci.envs.recipe import rebuild, recipe
from rlci.envs.trust import simulation_table
from rlci.methods.tabular.exploration import Explorer

Seed: TypeAlias = int | np.random.SeedSequence | None
#: A state as an agent reads it: its number, or where there is no table its actions' features.
Encoded: TypeAlias = Any


class Actor(Saveable, ABC):
    """The half of an agent that acts. What is learned from each step is left to a subclass.

    Attributes:
        steps: The steps learned so far.
        obey_masks: Whether it keeps to the environment's action masks.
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
        "_blocked",
        "_explorer",
    )
    _supplied: ClassVar[tuple[str, ...]] = ("env",)

    def __init__(
        self,
        env: gym.Env,
        states: FiniteSpace | None,
        behavior: BehaviorChoice,
        seed: Seed,
        compiled: bool,
        obey_masks: bool,
    ) -> None:
        self.env = env
        self._states, self._actions = states, check_spaces(env)[1]
        rows = states.size if states else 1
        self.behavior = check_behavior(behavior, rows, self._actions.size)
        if isinstance(self.behavior, Explore) and states is None:
            raise ValueError(
                "exploring plans on counts of states, so it needs a table of them; use 'uniform' "
                "or EpsilonGreedy, or discretize the observations"
            )
        self._explorer: Explorer | None = None
        self._given_seed = None if isinstance(seed, np.random.SeedSequence) else seed
        if not isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(None if seed is None else check_count("seed", seed))
        self._entropy = seed.generate_state(4).tolist()
        self._streams = np.array([seed_stream(self._seed(stream)) for stream in (0, 1)])
        self.steps = 0
        self._episode = np.array([BETWEEN_EPISODES, 0])
        obey_masks = check_switch("obey_masks", obey_masks)
        self._table = simulation_table(env, with_masks=obey_masks) if compiled else None
        self._recipe = recipe(env)
        # Each state's illegal actions, as last seen. Without finite states the one row is the
        # present state's.
        self._blocked: np.ndarray | None = None
        if self._table and self._table.allowed is not None:
            self._blocked = ~self._table.allowed
        elif obey_masks:
            self._blocked = np.zeros((rows, self._actions.size), bool)
        if not self._tries_everything():
            warnings.warn(
                "the behavior never tries some actions, so their values and all that depend on "
                "them cannot be learned; give every action a positive probability",
                TheoryWarning,
                stacklevel=4,
            )
        self._prepare()

    @classmethod
    def _upgrade(cls, fields: Fields) -> Fields:
        return fields | {"_blocked": None, "_explorer": None}

    def _after_load(self) -> None:
        if isinstance(self.env, NotSaved):
            self.env = rebuild(self._recipe) or self.env
        else:
            states, actions = check_spaces(self.env)
            is_same = states == self._states or (not self._states and has_box(self.env))
            if not is_same or actions != self._actions:
                raise ValueError("env has other spaces than the saved agent's; pass the same one")
        self._prepare()

    def _prepare(self) -> None:
        self._chooser = Chooser.of(self.behavior, self._actions.size)
        self._simulator = Simulator.of(self._table) if self._table else None
        self._observation: Encoded = None
        self._elapsed = 0
        self._is_seeded = False
        self._left_as: list[object] = []
        self._masks_seen: dict[tuple[int, bytes], np.ndarray] = {}

    @property
    def is_compiled(self) -> bool:
        """Whether training samples the table in a compiled loop, not `env.step`."""
        return self._table is not None

    @property
    def obey_masks(self) -> bool:
        """Whether it keeps to the environment's action masks."""
        return self._blocked is not None

    def q_values(self, observation: Observation) -> np.ndarray:
        """The value of each action at `observation`."""
        values, first = self._action_values(self._encode(observation))
        return values[first : first + self._actions.size].copy()

    def predict(self, observation: Observation, action_mask: ArrayLike | None = None) -> Action:
        """The greedy action at `observation`, in the environment's own values.

        Only actions that `action_mask` allows are chosen. By default an agent that obeys masks
        takes the one that it knows for this state.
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
        elif self._blocked is not None and self._states is None:
            raise ValueError("masks cannot be remembered without finite states; pass action_mask")
        elif self._blocked is not None:
            allowed = ~self._blocked[state]
        assert allowed is not None
        legal = np.flatnonzero(allowed)
        return self._actions.value(int(legal[np.argmax(values[first + legal])]))

    @abstractmethod
    def _action_values(self, state: Encoded) -> tuple[np.ndarray, int]:
        """An array, and the position in it from which it holds the action values of `state`."""

    @abstractmethod
    def _learn_from(
        self, state: Encoded, action: int, next_state: Encoded, record: Experience, t: int
    ) -> None:
        """Learn the transition at `record[t]`, and complete that record."""

    def _encode(self, observation: Observation) -> Encoded:
        assert self._states is not None
        try:
            return self._states.index(observation)
        except ValueError as error:
            raise ValueError(f"the observation {error}; check the observation space") from None

    @contextmanager
    def _holding_environment(self) -> Iterator[None]:
        """Go on with the episode, unless the user has since used the environment, say to test."""
        if isinstance(self.env, NotSaved):
            self.env()
        if fingerprint(self.env) != self._left_as:
            self._observation = None
        self._mask_method = mask_method(self.env) if self.obey_masks else None
        try:
            yield
        finally:
            self._left_as = fingerprint(self.env)

    def _step_environment(self, record: Experience, interrupted: threading.Event) -> None:
        actions, numbered, blocked = self._actions, self._states is not None, self._blocked
        count, explorer = actions.size, self._explorer
        for t in range(len(record.pairs)):
            if interrupted.is_set():
                return
            # Taken first, so that a step that fails is followed by a reset.
            state, self._observation = self._observation, None
            if state is None:
                state, self._elapsed = self._arrive(*self._reset_environment()), 0
            number = state if numbered else 0
            if explorer:
                action = explorer.suggest(number, None if blocked is None else ~blocked[number])
            else:
                values, first = self._action_values(state)
                action = choose_once(
                    self._chooser, number, values, first, self.steps, blocked, self._streams[0]
                )
            observation, paid, terminated, truncated, info = self.env.step(actions.value(action))
            reward = check_reward(paid, self.steps + 1)
            reached = None if terminated else self._arrive(observation, info, truncated)
            record.pairs[t], record.rewards[t] = number * count + action, reward
            record.next_states[t] = TERMINAL if terminated else reached if numbered else 0
            record.elapsed[t] = self._elapsed
            self._learn_from(state, action, reached, record, t)
            self.steps += 1
            if explorer:
                onward = TERMINAL if reached is None else reached
                explorer.observe(number, action, reward, onward, self._elapsed == 0)
            self._elapsed += 1
            self._observation = None if truncated else reached

    def _arrive(self, observation: Observation, info: dict, is_last: bool = False) -> Encoded:
        """Encode `observation`, and take note of its mask."""
        state = self._encode(observation)
        if self._blocked is None:
            return state
        allowed = read_mask(info, self._mask_method, self._actions)
        if allowed is not None and allowed.any():
            number = state if self._states else 0
            self._blocked[number] = ~allowed
            self._masks_seen[number, allowed.tobytes()] = allowed
        elif not is_last:  # nothing is chosen after a time limit, so no mask is needed there
            problem = "gave no action mask" if allowed is None else "allows no action"
            raise ValueError(
                f"step {self.steps + 1}: the environment {problem} at {observation!r:.60}; with "
                "obey_masks=True, info['action_mask'] or action_masks() must allow at least one "
                "until the episode ends"
            )
        return state

    def _take_masks(self) -> Masks | None:
        """The masks seen since the last call, if states are finite."""
        seen, self._masks_seen = self._masks_seen, {}
        if not seen or self._states is None:
            return None
        return Masks(np.array([state for state, _ in seen]), np.array(list(seen.values())))

    def _reset_environment(self) -> tuple[Observation, dict]:
        # The step count enters the seed so that a resumed run does not repeat its first episodes.
        seed = None if self._is_seeded else int(self._seed(3, self.steps).generate_state(1)[0])
        self._is_seeded = True
        return self.env.reset(seed=seed)

    def _tries_everything(self) -> bool:
        if isinstance(self.behavior, EpsilonGreedy):
            return self.behavior.epsilon > 0
        # Masks may rule out just the actions that have no chance.
        return isinstance(self.behavior, Explore) or self.obey_masks or bool(self.behavior.all())

    def _seed(self, *purpose: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._entropy, spawn_key=purpose)
