"""What the single and the vector wrapper share."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from gymnasium.utils import RecordConstructorArgs

from rlci.core.arguments import check_count, check_gamma
from rlci.core.atomic import FilePath
from rlci.core.layout import Grid, Layout
from rlci.core.options import AUTO, DEFAULT_POINTS
from rlci.core.results import OK
from rlci.core.run import Run
from rlci.core.spaces import FiniteSpace
from rlci.core.targets import Targets
from rlci.core.types import Legal, Observation, Range, TablePolicy, TargetList
from rlci.methods.path.normalizers import BOOTSTRAP
from rlci.methods.path.tracker import refuse_method
from rlci.methods.tabular.intervals import PLUGIN
from rlci.monitor.core import Monitor
from rlci.monitor.readout import Readout
from rlci.monitor.statistics import gather_options
from rlci.wrappers.adviser import Adviser
from rlci.wrappers.binning import Bins, OpenBins
from rlci.wrappers.handle import Handle, for_spec, from_spec, hold_functions
from rlci.wrappers.recorder import Recorder, open_monitor
from rlci.wrappers.samplers import MAX_COPIED, ChangeSampler, RowSampler
from rlci.wrappers.values import ValueSource, array_shape

_DECLARED = "The learner was declared to be outside the theory."
_VECTOR_REWARD = (
    "the reward must be one number, not a vector; weigh the objectives into one with a reward "
    "wrapper beneath this one"
)


class Watcher(Readout, RecordConstructorArgs):
    """The options and the statistics of `CIWrapper` and `VectorCIWrapper`."""

    def __init__(
        self,
        env: Any,
        gamma: float | None = None,
        values: object = None,
        *,
        targets: TargetList = None,
        method: str = "auto",
        warmup: int | str = "auto",
        temperature: float = 0.0,
        policy: TablePolicy | None = None,
        reward_range: Range | None = None,
        unverified: bool = False,
        info_every: int | None = None,
        level: float = 0.95,
        history: int = DEFAULT_POINTS,
        resume: Monitor | None = None,
        state: Callable[[Observation], object] | None = None,
        legal: Legal = "auto",
        deterministic: bool = False,
        return_range: Range | None = None,
        anytime: bool = False,
        planned_steps: int | None = None,
        action_names: Sequence[str] | None = None,
        seed: int | None = 0,
    ) -> None:
        # A wrapper made from the spec starts afresh, so `resume` is not recorded.
        given = {
            k: from_spec(k, v) for k, v in locals().items() if k not in ("self", "env", "resume")
        }
        self._options = gather_options(given)
        self._gamma = gamma if gamma is None else check_gamma(gamma)
        self._values, self._state_of = (
            None if given[name] is None else Handle(given[name]) for name in ("values", "state")
        )
        self._targets = hold_functions(given["targets"])
        arrays = {
            k: v.tolist() for k, v in vars(self._options).items() if isinstance(v, np.ndarray)
        }
        held = {"values": self._values, "state": self._state_of, "targets": self._targets}
        RecordConstructorArgs.__init__(
            self, **{k: for_spec(v) for k, v in (given | arrays | held).items()}
        )
        self._temperature, self._unverified, self._resume = temperature, unverified, resume
        self._info_every = info_every and check_count("info_every", info_every, 1)
        self._seed = seed and check_count("seed", seed)
        self._recorder: Recorder | None = None
        self._adviser: Adviser | None = None
        self._spaces = self._wrap(env)
        self._check_options()
        # A function may refer to an agent that is yet to be made from this environment.
        if not callable(self._values and self._values.target):
            self._open()

    @property
    def monitor(self) -> Monitor:
        """The statistics so far."""
        return self._present((self._recorder or self._open()).read())

    def save(self, path: FilePath) -> None:
        """Write the statistics to `path`; pass `resume=rlci.load(path)` to go on from them."""
        self._present((self._recorder or self._open()).report()).save(path)

    def _wrap(self, env: Any) -> tuple[Space, Space]:
        """Become a wrapper of `env`, and return one environment's two spaces."""
        raise NotImplementedError

    def _inspect(self) -> tuple[str | None, Grid | None]:
        """Why the environment's observations are not Markov, and its grid, where known."""
        raise NotImplementedError

    def _check_options(self) -> None:
        observations, actions = self._spaces
        method, is_binned = self._options.method, self._state_of is not None
        is_finite = FiniteSpace.of(actions) and (is_binned or Layout.of_spaces(*self._spaces))
        if method == BOOTSTRAP:
            refuse_method(BOOTSTRAP)
        if self._state_of is not None and not (callable(self._state_of.target) and is_finite):
            raise ValueError("state must be a function of an observation, and actions finite")
        if self._values is None and self._gamma is None:
            raise ValueError(
                "pass gamma= for intervals from the transitions, values= for intervals from the "
                "learner's own values, or both"
            )
        if self._gamma is not None and not is_finite:
            reason = (
                f"intervals from transitions need finite spaces, not {type(observations).__name__} "
                f"and {type(actions).__name__}; if the agent bins its observations, pass that "
                "function as state="
            )
            if self._values is None:
                raise ValueError(f"{reason}; else pass values=, or use rlci.evaluate")
            warnings.warn(f"gamma is not used: {reason}", stacklevel=3)
        if self._values is None and method not in (AUTO, PLUGIN):
            raise ValueError(f"method {method} reads the learner's path; pass values=")

    def _open(self) -> Recorder:
        table = self._find_table()
        source, layout = None, table
        if self._values is not None and not isinstance(self._numbering, OpenBins):
            # Values over integer boxes need not be a table, just as those over other boxes.
            must_fit = self._gamma is not None and table is not None and not self._is_boxed
            source = ValueSource(self._values, table, must_fit=must_fit)
            layout = source.layout
        assert layout is not None
        if table is not None and self._gamma is not None and not layout.is_table:
            warnings.warn(
                f"gamma is not used, as values has not the shape {table.shape}", stacklevel=3
            )
        self._table = layout if layout.is_table else None
        data_doubt, grid = self._inspect()
        is_open = isinstance(self._numbering, OpenBins)
        run = Run(
            Targets.parse(None if is_open else self._targets, layout),
            self._options,
            self._gamma if self._table else None,
            self._temperature,
            path_doubt=_DECLARED if self._unverified or (source and source.is_network) else None,
            data_doubt=data_doubt,
            grid=None if self._state_of else grid,
        )
        if isinstance(self._numbering, OpenBins):
            monitor = self._numbering.draft(run, self._resume)
        else:
            monitor = open_monitor(run, self._resume)

        sampler: RowSampler | ChangeSampler | None = None
        if source and monitor.path:
            large = len(monitor.path.watched) > MAX_COPIED
            by_changes = large and source.is_in_place and layout.is_table
            sampler = (
                ChangeSampler(monitor.path, source) if by_changes else RowSampler(monitor.path)
            )
        if self._info_every:
            monitor.targets.check_size()
        self._source = source
        self._reads_masks = run.problem is not None and str(self._options.legal) == AUTO
        self._visited: Sequence[int] = ()
        self._recorder = Recorder(monitor, sampler, source.all if source else None)
        return self._recorder

    def _find_table(self) -> Layout | None:
        """The table over the agent's states, and in `_numbering` how observations become them."""
        self._numbering: FiniteSpace | Bins | OpenBins | None
        actions = FiniteSpace.of(self._spaces[1])
        if self._state_of is None or actions is None:
            table = Layout.of_spaces(*self._spaces)
            self._numbering = table.states if table else None
            return table
        shape = array_shape(self._values) if self._values else None
        if shape is not None:
            axes = len(actions.shape) if shape[-len(actions.shape) :] == actions.shape else 1
            if len(shape) <= axes:
                raise ValueError(f"with state=, values must be the Q-table; got shape {shape}")
            self._numbering = Bins(self._state_of, shape[:-axes])
        elif self._gamma is None or self._options.method not in (AUTO, PLUGIN):
            raise ValueError(
                "a path over state= needs values as an array, which says what states there are; "
                "or pass gamma= and use method 'plugin'"
            )
        else:
            self._numbering = OpenBins(self._state_of, actions, self._targets)
        return Layout.table(self._numbering.space, actions)

    @property
    def _is_boxed(self) -> bool:
        return self._state_of is None and any(map(_has_box, self._spaces))

    def _present(self, monitor: Monitor) -> Monitor:
        if not isinstance(self._numbering, OpenBins):
            return monitor
        monitor = self._numbering.present(monitor)
        if self._values is not None and monitor.steps:
            source = ValueSource(self._values, monitor.layout, must_fit=True, skips_unknown=True)
            monitor.add_learner(source.all())
        return monitor

    def _advice(self) -> Adviser:
        """The adviser, which is made on first use so that other loops pay nothing for it."""
        if self._adviser is None:
            recorder = self._recorder or self._open()
            self._adviser = Adviser(recorder, self._seed, not isinstance(self._numbering, OpenBins))
        return self._adviser

    def _sample(self, recorder: Recorder) -> None:
        """Sample the learner's values, which by now reflect the step before."""
        assert self._source is not None
        if isinstance(recorder.sampler, ChangeSampler):
            recorder.sampler.add(self._visited)
        elif recorder.sampler is not None:
            recorder.sampler.add_from(self._source)

    def _fail(self, recorder: Recorder, error: Exception) -> None:
        """Refuse a run whose first step cannot be recorded; later, wait for the next read."""
        if not recorder.steps:
            raise error
        recorder.hold(error)

    def _interval_info(self, before: int, after: int) -> dict[str, np.ndarray] | None:
        """The intervals as floats, if the steps from `before` to `after` pass an `info_every`."""
        if not self._info_every or before // self._info_every == after // self._info_every:
            return None
        try:
            result = self.interval(self._options.level, anytime=self._options.anytime)
        except Exception:  # reading it oneself raises the same, without stopping the training
            return None
        columns = {"estimate": result.estimate, "low": result.low, "high": result.high}
        return {k: np.array(v, float) for k, v in (columns | {"ok": result.status == OK}).items()}


def scalar_rewards(rewards: object, count: int) -> np.ndarray:
    """`count` rewards as floats."""
    flat = np.asarray(rewards, dtype=float).ravel()
    if len(flat) != count:
        raise ValueError(_VECTOR_REWARD)
    return flat


def _has_box(space: Space) -> bool:
    members = getattr(space, "spaces", ())
    members = members.values() if isinstance(members, dict) else members
    return isinstance(space, Box) or any(map(_has_box, members))
