"""Watching a model on finite spaces: its transitions, and its network as a table."""

import math

import numpy as np
from gymnasium import spaces

from rlci.core.data import TERMINAL, FlatValues, SparseValues
from rlci.core.layout import Layout
from rlci.core.run import Run
from rlci.core.targets import MAX_WHOLE_TABLE, Targets
from rlci.envs.grids import grid_of
from rlci.envs.trust import FICKLE_TAXI
from rlci.monitor.core import Monitor
from rlci.wrappers.recorder import Recorder, open_monitor
from rlci.wrappers.samplers import RowSampler
from rlci.wrappers.sb3.frames import stack
from rlci.wrappers.sb3.network import STATE, Network
from rlci.wrappers.sb3.path import network_doubt
from rlci.wrappers.sb3.steps import Step, StepWatch
from rlci.wrappers.sb3.watcher import Locals, RecordingWatcher, Request, actions_taken

#: The most states that are read as training goes; their one-hot codes grow with its square.
MAX_STATES = 4_096


def watched_states(targets: Targets) -> np.ndarray | None:
    """The states that `targets` involve, or None if they are too many to read all the time."""
    states, actions = targets.layout.spaces()
    if targets.is_whole or targets.function_rows or states.size <= 64:
        needed = np.arange(min(states.size, MAX_STATES + 1))
    else:
        needed = np.unique(targets.matrix.indices // actions.size)
    return needed if len(needed) <= MAX_STATES else None


class NetworkTable:
    """A network's values as a table.

    A network of state values has no Q, so its V stands at the policy's most likely action.

    Attributes:
        masks: For MaskablePPO, its own mask in each state seen.
    """

    def __init__(self, network: Network, layout: Layout) -> None:
        self._network, self._layout = network, layout
        self.masks: dict[int, np.ndarray] = {}
        width = spaces.flatdim(network.model.observation_space)
        self._batch_size = max(1, min(MAX_STATES, MAX_STATES**2 // width))

    def read(self, states: np.ndarray) -> FlatValues:
        """The flat table, known at the sorted `states` only."""
        count = self._layout.spaces()[1].size
        batches = np.array_split(states, max(1, math.ceil(len(states) / self._batch_size)))
        rows = np.concatenate([self._rows(batch) for batch in batches])
        positions = (states[:, None] * count + np.arange(count)).ravel()
        if self._layout.size > MAX_WHOLE_TABLE:
            return SparseValues(positions, rows.ravel())
        table = np.full(self._layout.size, np.nan)
        table[positions] = rows.ravel()
        return table

    def _rows(self, batch: np.ndarray) -> np.ndarray:
        network, (states, actions) = self._network, self._layout.spaces()
        rows = np.full((len(batch), actions.size), np.nan)
        if not len(batch):
            return rows
        inputs = network.to_tensor(stack([states.value(state) for state in batch]))
        if network.output != STATE:
            return network.values(inputs)
        masks = None
        if self.masks:
            everything = np.ones_like(next(iter(self.masks.values())))
            masks = np.array([self.masks.get(state, everything) for state in batch.tolist()])
        preferred = actions.batch_indices(network.preferred_actions(inputs, masks))
        rows[np.arange(len(batch)), preferred] = network.values(inputs)
        return rows


class TableWatcher(RecordingWatcher):
    """Counts a model's transitions, and reads its network over the table."""

    _recorder: Recorder

    def __init__(self, network: Network, request: Request, targets: Targets) -> None:
        super().__init__(network, request)
        targets.check_size()
        model, notes = network.model, network.notes()
        env = model.env
        is_fickle = env.has_attr("fickle_passenger") and any(env.get_attr("fickle_passenger"))
        members = getattr(env.unwrapped, "envs", None)
        if network.output == STATE:
            notes += ("'learner' is the network's V, at its policy's likeliest action.",)
        if network.is_recurrent:
            notes += ("The network and its greedy policy are read with an empty memory.",)
        run = Run(
            targets,
            request.options,
            model.gamma,
            notes=notes,
            path_doubt=network_doubt(network),
            data_doubt=FICKLE_TAXI if is_fickle else None,
            grid=grid_of(members[0]) if members else None,
        )
        monitor, watched = open_monitor(run, request.resume), watched_states(targets)
        if monitor.path and (watched is None or targets.layout.size > MAX_WHOLE_TABLE):
            raise ValueError(f"a path covers at most {MAX_STATES:,} states; choose some `targets`")
        self._model, self._table = model, NetworkTable(network, targets.layout)
        self._watched = np.zeros(0, np.int64) if watched is None else watched
        self._sampler = RowSampler(monitor.path) if monitor.path else None
        self._recorder = Recorder(monitor, self._sampler, self._read_watched)

    def on_start(self) -> None:
        """Follow the model's present environment."""
        super().on_start()
        self._watch = StepWatch.of(self._model, self._model.env)

    def on_weights(self) -> None:
        """Take one sample, for a path method."""
        if self._sampler:
            self._sampler.add(np.asarray(self._read_watched()))

    def _take(self, step: Locals) -> None:
        """Record the transitions, unless the states that they left are not known."""
        count = len(step["dones"])
        own = self._watch.own_step(self._model.num_timesteps - count, step["infos"])
        try:
            if own is None:  # a callback has given the model another environment
                self._watch = StepWatch.of(self._model, step["env"])
            elif own.origins is not None:
                self._record(own, actions_taken(step), step.get("action_masks"))
        finally:
            self._recorder.count(count)

    def _read_learner(self, monitor: Monitor) -> None:
        """Read the network wherever its greedy policy can matter."""
        states, actions = monitor.layout.spaces()
        if states.size <= MAX_STATES:
            wanted = np.arange(states.size)
        else:
            assert monitor.counts is not None
            left = monitor.counts.keys[: monitor.counts.size, 0] // actions.size
            wanted = np.union1d(self._watched, left)
        monitor.add_learner(self._table.read(wanted))

    def _read_watched(self) -> FlatValues:
        return self._table.read(self._watched)

    def _record(self, step: Step, taken: np.ndarray, own_masks: np.ndarray | None) -> None:
        recorder = self._recorder
        states, actions = recorder.monitor.layout.spaces()
        origins, reached = states.batch_indices(step.origins), states.batch_indices(step.reached)
        pairs = origins * actions.size + actions.batch_indices(taken)
        for row in np.flatnonzero(step.dones).tolist():
            info = step.infos[row]
            is_cut = info.get("TimeLimit.truncated", False)
            reached[row] = states.index(info["terminal_observation"]) if is_cut else TERMINAL
        for row, state in enumerate(origins.tolist()):
            recorder.add_mask(state, step.masks[row] if own_masks is None else own_masks[row])
            if own_masks is not None:
                self._table.masks[state] = own_masks[row]
            recorder.add_transition(
                pairs.item(row), reached.item(row), step.rewards[row], step.elapsed[row], row
            )
        if self._first_state is None:
            self._first_state = origins.item(0)
