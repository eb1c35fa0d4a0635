"""Choosing between a table of transitions and a network's path at some probes."""

from gymnasium import spaces
from stable_baselines3.common.vec_env import VecFrameStack

from rlci.core.layout import Layout
from rlci.core.options import AUTO
from rlci.core.targets import MAX_WHOLE_TABLE, Targets
from rlci.core.types import TargetList
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.core import Monitor
from rlci.wrappers.sb3.frames import vec_layers
from rlci.wrappers.sb3.network import STATE, Network
from rlci.wrappers.sb3.path import PathWatcher
from rlci.wrappers.sb3.probes import parse_probes
from rlci.wrappers.sb3.table import MAX_STATES, TableWatcher
from rlci.wrappers.sb3.watcher import Request, Watcher


def choose_watcher(network: Network, request: Request) -> Watcher:
    """The best that the training steps alone allow."""
    wanted, options, probes, _, resume = request
    table, method = _table_of(network), options.method
    if method == PLUGIN and table is None:
        raise ValueError(
            "method 'plugin' needs finite observations and actions, neither stacked nor "
            "normalized; use an eval_env, or method 'P5'"
        )
    saved_probes = resume.probes if isinstance(resume, Monitor) else None
    if table and method != PLUGIN and _has_box(network.model.observation_space):
        # Whole numbers in a Box are as often measurements as states, so asking for probes decides.
        is_asked = wanted is not None or probes is not None or method != AUTO
        table = None if is_asked and (resume is None or saved_probes) else table
    if table and (method == PLUGIN or (not saved_probes and _fits(network, table, method, wanted))):
        return TableWatcher(network, request, _parse(network, table, wanted))
    if saved_probes:
        return PathWatcher(network, request, saved_probes)
    if wanted is None and table and network.output == STATE and method != AUTO:
        states = table.spaces()[0]
        if states.size <= MAX_STATES:
            wanted = {f"state {states.value(s)}": states.value(s) for s in range(states.size)}
    chosen = None if wanted is None else parse_probes(network, wanted)
    return PathWatcher(network, request, chosen)


def _table_of(network: Network) -> Layout | None:
    model = network.model
    is_stacked = any(isinstance(layer, VecFrameStack) for layer in vec_layers(model.env))
    is_normalized = network.normalizer and network.normalizer.norm_obs
    # A model takes any Box of actions for a continuous one.
    if is_stacked or is_normalized or isinstance(model.action_space, spaces.Box):
        return None
    return Layout.of_spaces(model.observation_space, model.action_space)


def _has_box(space: spaces.Space) -> bool:
    members = space.spaces.values() if isinstance(space, spaces.Dict) else [space]
    return any(isinstance(member, spaces.Box) for member in members)


def _fits(network: Network, table: Layout, method: str, wanted: TargetList) -> bool:
    """Whether `method` can give the targets as entries of `table`."""
    is_small = table.size <= MAX_WHOLE_TABLE
    if method == AUTO:
        return is_small or wanted is not None
    is_readable = wanted is not None or table.spaces()[0].size <= MAX_STATES
    return network.output != STATE and is_small and is_readable


def _parse(network: Network, table: Layout, wanted: TargetList) -> Targets:
    try:
        return Targets.parse(wanted, table)
    except ValueError as error:
        if network.output != STATE:
            raise
        raise ValueError(
            f"{error}; for state values read state_values() or use method='P5'"
        ) from None
