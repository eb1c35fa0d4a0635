"""Watching the path of a network's values at some probes."""

import dataclasses

from rlci.core.layout import Layout
from rlci.core.options import Facts
from rlci.core.run import Inputs, Run
from rlci.core.targets import Targets
from rlci.monitor.core import Monitor
from rlci.wrappers.recorder import Recorder, open_monitor
from rlci.wrappers.samplers import RowSampler
from rlci.wrappers.sb3.network import Network
from rlci.wrappers.sb3.probes import EarlySteps, Probes
from rlci.wrappers.sb3.watcher import Locals, RecordingWatcher, Request, actions_taken

DEFAULT_PROBES = 16


def network_doubt(network: Network) -> str:
    """Why a network's path is `unverified`, with the line that gives valid intervals."""
    members = getattr(network.model.env.unwrapped, "envs", None)
    spec = members[0].spec if members else None
    is_plain = spec and all(each.name == "Monitor" for each in spec.additional_wrappers)
    env = f'gym.make("{spec.id}")' if spec and is_plain else "make_env()"
    return (
        "A network's path shows where it is settling, which may be far from the true value. For "
        f"valid intervals from rollouts, add a second environment: SB3Callback(eval_env={env})."
    )


class PathWatcher(RecordingWatcher):
    """Samples the network after each change of its weights, at `probes` or at early steps."""

    def __init__(self, network: Network, request: Request, probes: Inputs | None) -> None:
        super().__init__(network, request)
        if request.options.anytime or request.options.policy is not None:
            raise ValueError(
                "a network's path gives neither anytime intervals nor another policy's Q; "
                "add an eval_env, or leave `anytime` and `policy` out"
            )
        if probes is None and request.resume is not None:
            raise ValueError(
                "resume takes statistics with probes, from rlci.load(path), for these spaces; "
                "pass the model and the settings that they were gathered with"
            )
        self._doubt = network_doubt(network)
        self._count = request.probes or DEFAULT_PROBES
        self._early, self._early_steps = EarlySteps(network, self._count), 0
        if probes:
            self._open(probes)

    def on_weights(self) -> None:
        """Take one sample, once there are probes."""
        self._open_early(self._count)
        if self._recorder:
            self._sampler.add(self._probes.read())

    def on_end(self) -> None:
        """Make do with the observations of a short run."""
        if self._open_early(1) and self._network.model._n_updates:
            self.on_weights()
        super().on_end()

    def _take(self, step: Locals) -> None:
        if self._recorder:
            self._recorder.count(len(step["dones"]))
        else:
            self._early_steps += len(step["dones"])
            self._early.add(actions_taken(step), step["new_obs"], step["dones"])

    def _read_learner(self, monitor: Monitor) -> None:
        monitor.add_learner(self._probes.read())

    def _open_early(self, fewest: int) -> bool:
        if is_due := not (self._recorder or self._error) and len(self._early) >= fewest:
            self._open(self._early.probes())
        return is_due

    def _open(self, probes: Inputs) -> None:
        network, names = self._network, probes["names"]
        # What users state about the task has no bearing on where a path settles.
        unstated = {name: getattr(Facts, name) for name, _ in Facts.declarations()}
        options = dataclasses.replace(self._request.options, **unstated)
        run = Run(
            Targets(Layout((len(names),), names=names)),
            options,
            notes=network.notes(),
            path_doubt=self._doubt,
            probes=probes,
        )
        monitor = open_monitor(run, self._request.resume)
        assert monitor.path is not None
        self._probes = Probes(network, probes["observations"], probes["actions"])
        self._sampler = RowSampler(monitor.path)
        self._recorder = Recorder(monitor, self._sampler, self._probes.read)
        self._recorder.count(self._early_steps)
