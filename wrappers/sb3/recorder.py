"""`SB3Callback` without an `eval_env`: recording a model's own training steps.

`TableRecorder` serves finite spaces. The other kind, for any spaces, is in `network_path`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from gymnasium import spaces

from rlci.core.data import TERMINAL, FlatValues, SparseValues
from rlci.core.notes import Note
from rlci.core.results import UNVERIFIED
from rlci.core.run import Run
from rlci.core.targets import MAX_WHOLE_TABLE, Targets
from rlci.evaluation.policies.actions import stack
from rlci.evaluation.policies.sb3_network import STATE, Network
from rlci.monitor.core import Monitor
from rlci.wrappers.arguments import Arguments
from rlci.wrappers.recorder import Recorder, describe_task, open_monitor
from rlci.wrappers.samplers import RowSampler
from rlci.wrappers.sb3.steps import StepTracker, VecStep
from rlci.wrappers.values import MAX_STATES

#: The local variables of a model's `collect_rollouts`, which Stable-Baselines3 gives a callback.
Locals: TypeAlias = dict[str, Any]

NOT_NESTED = "pass SB3Callback to learn itself, not inside another such as EveryNTimesteps"


class ModelRecorder(Recorder):
    """The `Recorder` of a model's steps and values. The callback calls the `on_` methods."""

    def __init__(self, network: Network, arguments: Arguments) -> None:
        super().__init__(arguments)
        self._network, self._model, self._is_training = network, network.model, False

    def on_training_start(self) -> None:
        """Prepare for a call of `learn`."""
        self._network.refresh_normalization()
        self._is_training = True
        if self.stop_rule:
            self.stop_rule.reached = False

    def on_step(self, step: Locals, steps: int) -> None:
        """Record one step of all the environments. The model has taken `steps` since the last."""
        # With steps missing, the start of an episode could not be told from its other states.
        if steps > self._model.n_envs:
            raise ValueError(f"it was not called at every step; {NOT_NESTED}")
        self.take(self._record, step)
        self.count(len(step["dones"]))

    def on_new_weights(self) -> None:
        """Take one sample of the network, for a path method."""
        if self.sampler:
            self.sampler.add(())

    def remove_hooks(self) -> None:
        """Take off whatever has been put on the model's environment."""

    def end_training(self) -> None:
        """Read the network for the last time, and log the result."""
        self.remove_hooks()
        self.statistics()
        self._is_training = False
        super().end_training()

    @abstractmethod
    def _record(self, step: Locals) -> None:
        """Keep what is wanted of one step of all the environments."""

    @abstractmethod
    def _all_values(self) -> FlatValues:
        """All of the network's values that a read may need."""

    def _read(self) -> Monitor:
        """After `learn` has ended, the values stay as they were, whatever happens to the model."""
        if self._is_training:
            self.take(lambda: self.monitor.add_learner(self._all_values()))
        return self.monitor

    def _follow(self, monitor: Monitor, read: Callable[[], FlatValues]) -> None:
        """Begin to pass the steps on to `monitor`; `read` gives the values of its targets."""
        path = monitor.path
        sampler = RowSampler(path, lambda at: np.asarray(read()).take(at)) if path else None
        self._open(monitor, sampler, read)


class TableRecorder(ModelRecorder):
    """Counts a model's transitions on finite spaces, and reads its network as a Q-table."""

    def __init__(self, network: Network, arguments: Arguments, targets: Targets) -> None:
        super().__init__(network, arguments)
        targets.check_size()
        notes = network.notes()
        if network.output == STATE:
            notes += (
                "The network gives state values, so 'learner' shows its V at the policy's most "
                "likely action.",
            )
        if network.is_recurrent:
            notes += ("The network and its greedy policy are read with an empty LSTM state.",)
        run = Run(
            targets,
            arguments.options,
            self._model.gamma,
            notes=notes,
            path_warning=path_warning(network),
            **describe_task(self._model.env),
        )
        monitor, tracked = open_monitor(run, arguments.resume), _tracked_states(targets)
        if monitor.path and (tracked is None or targets.layout.size > MAX_WHOLE_TABLE):
            raise ValueError(f"a path covers at most {MAX_STATES:,} states; choose some `targets`")
        self._tracked = np.zeros(0, np.int64) if tracked is None else tracked
        self._tracker: StepTracker | None = None
        #: For MaskablePPO, its own mask in each state seen.
        self._model_masks: dict[int, np.ndarray] = {}
        self._follow(monitor, lambda: self._read_table(self._tracked))

    def on_training_start(self) -> None:
        """Follow the model's present environment."""
        super().on_training_start()
        earlier, self._tracker = self._tracker, StepTracker.of(self._model, self._model.env)
        if earlier:
            self._tracker.go_on_from(earlier)

    def remove_hooks(self) -> None:
        """Leave the environment as it was found."""
        if self._tracker:
            self._tracker.remove()

    def _all_values(self) -> FlatValues:
        """Read every state of a small table, and the visited and tracked states of a large one."""
        monitor = self.monitor
        states, actions = monitor.layout.spaces()
        if states.size <= MAX_STATES:
            return self._read_table(np.arange(states.size))
        visited = monitor.most_visited_pairs(monitor.layout.size) // actions.size
        return self._read_table(np.union1d(self._tracked, visited))

    def _record(self, step: Locals) -> None:
        """Buffer the transitions, unless the states that they began in are not known."""
        assert self._tracker is not None
        own = self._tracker.model_step(
            self._model.num_timesteps - len(step["dones"]), step["infos"]
        )
        if own is None:  # a callback has given the model another environment
            self._tracker.remove()
            self._tracker = StepTracker.of(self._model, step["env"])
        elif own.observations is not None:
            self._buffer(own, actions_taken(step), step.get("action_masks"))

    def _buffer(self, step: VecStep, taken: np.ndarray, model_masks: np.ndarray | None) -> None:
        """Buffer the transitions of `step`. `model_masks` are those that MaskablePPO obeyed."""
        state_space, action_space = self.monitor.layout.spaces()
        states = state_space.batch_indices(step.observations)
        next_states = state_space.batch_indices(step.next_observations)
        for slot in np.flatnonzero(step.dones).tolist():
            if step.infos[slot].get("TimeLimit.truncated", False):
                next_states[slot] = state_space.index(step.infos[slot]["terminal_observation"])
            else:
                next_states[slot] = TERMINAL
        for slot, state in enumerate(states.tolist()):
            self.add_mask(state, step.masks[slot] if model_masks is None else model_masks[slot])
            if model_masks is not None:
                self._model_masks[state] = model_masks[slot]
        actions, streams = action_space.batch_indices(taken), np.arange(len(states))
        elapsed = np.array(step.elapsed)
        self.add_transitions(states, actions, next_states, step.rewards, elapsed, streams)

    def _read_table(self, states: np.ndarray) -> FlatValues:
        """The network's values as a flat Q-table, with entries at the sorted `states` only.

        A network that gives state values has no Q. Its V is put at the policy's most likely action,
        and the other entries are NaN.
        """
        layout, width = self.monitor.layout, spaces.flatdim(self._model.observation_space)
        count, batch_size = layout.spaces()[1].size, max(1, min(MAX_STATES, MAX_STATES**2 // width))
        batches = np.array_split(states, max(1, math.ceil(len(states) / batch_size)))
        rows = np.concatenate([self._table_rows(batch) for batch in batches])
        positions = (states[:, None] * count + np.arange(count)).ravel()
        if layout.size > MAX_WHOLE_TABLE:
            return SparseValues(positions, rows.ravel())
        table = np.full(layout.size, np.nan)
        table[positions] = rows.ravel()
        return table

    def _table_rows(self, batch: np.ndarray) -> np.ndarray:
        network, (states, actions) = self._network, self.monitor.layout.spaces()
        rows = np.full((len(batch), actions.size), np.nan)
        if not len(batch):
            return rows
        inputs = network.to_tensor(stack([states.value(state) for state in batch]))
        if network.output != STATE:
            return network.values(inputs)
        masks = None
        if self._model_masks:
            everything = np.ones_like(next(iter(self._model_masks.values())))
            masks = np.array([self._model_masks.get(state, everything) for state in batch.tolist()])
        preferred = actions.batch_indices(network.greedy_actions(inputs, masks))
        rows[np.arange(len(batch)), preferred] = network.values(inputs)
        return rows


def _tracked_states(targets: Targets) -> np.ndarray | None:
    """The states that `targets` involve, or None if they are too many to read all the time."""
    states, actions = targets.layout.spaces()
    if targets.is_whole or targets.function_rows or states.size <= 64:
        needed = np.arange(min(states.size, MAX_STATES + 1))
    else:
        needed = np.unique(targets.matrix.indices // actions.size)
    return needed if len(needed) <= MAX_STATES else None


def actions_taken(step: Locals) -> np.ndarray:
    """The actions that the environments were given; on-policy models clip theirs first."""
    return step["clipped_actions" if "clipped_actions" in step else "actions"]


def path_warning(network: Network) -> Note:
    """Why intervals from a network's path are `unverified`, with the code that gives valid ones."""
    members = getattr(network.model.env.unwrapped, "envs", None)
    spec = members[0].spec if members else None
    is_plain = spec and all(each.name == "Monitor" for each in spec.additional_wrappers)
    env = f'gym.make("{spec.id}")' if spec and is_plain else "make_env()"
    return Note(
        "These intervals show where the network's values are settling, which may be far from the "
        "true values.",
        UNVERIFIED,
        f"For valid intervals, add a second environment: SB3Callback(eval_env={env}).",
    )
