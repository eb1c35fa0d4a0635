"""Online confidence intervals for Q-values and other stochastic approximation.

Importing rlci registers its environments with Gymnasium. Everything else loads on first use, so
that the import stays quick.
"""

from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium

from rlci.compat.modules import MOVED, forward_moved_modules
from rlci.core.stateful import UnpicklingHooks
from rlci.version import VERSION

__version__ = VERSION

# In a checkout, agents/, envs/ and wrappers/ sit beside this package, not inside it.
if not (Path(__file__).parent / "agents").is_dir():
    __path__.append(str(Path(__file__).parents[1]))


def _imported_on_call(module: str, name: str) -> Callable[..., Any]:
    return lambda *arguments: getattr(import_module(module), name)(*arguments)


UnpicklingHooks.import_kinds = _imported_on_call("rlci.loading", "import_kinds")
UnpicklingHooks.upgrade = _imported_on_call("rlci.compat.migrations", "upgrade")
UnpicklingHooks.set_attributes = _imported_on_call("rlci.compat.pickles", "set_attributes")
UnpicklingHooks.wrapper_state = _imported_on_call("rlci.compat.wrappers", "current_state")
forward_moved_modules()
gymnasium.register("rlci/RiverSwim-v0", "rlci.envs.chains:RiverSwim")
gymnasium.register("rlci/ReflectingChain-v0", "rlci.envs.chains:ReflectingChain")
gymnasium.register("rlci/RandomMDP-v0", "rlci.envs.synthetic:RandomMDP")
gymnasium.register("rlci/Tie-v0", "rlci.envs.synthetic:Tie")

if TYPE_CHECKING:
    from rlci.agents.callback import Callback as Callback
    from rlci.agents.callback import CICallback as CICallback
    from rlci.benchmarks.api import benchmark as benchmark
    from rlci.benchmarks.result import Benchmark as Benchmark
    from rlci.core.archive import ArchiveError as ArchiveError
    from rlci.core.archive import save as save
    from rlci.core.arguments import DivergenceError as DivergenceError
    from rlci.core.arguments import TheoryWarning as TheoryWarning
    from rlci.core.results import Interval as Interval
    from rlci.core.results import JointTest as JointTest
    from rlci.core.step_size import StepSize as StepSize
    from rlci.evaluation.across_runs import across_runs as across_runs
    from rlci.evaluation.api import evaluate as evaluate
    from rlci.evaluation.comparison import compare as compare
    from rlci.evaluation.result import Evaluation as Evaluation
    from rlci.loading import load as load
    from rlci.logs.analysis import analyze as analyze
    from rlci.logs.analysis import merge as merge
    from rlci.logs.off_policy import off_policy_value as off_policy_value
    from rlci.logs.scores import ScoreTable as ScoreTable
    from rlci.logs.scores import read_scores as read_scores
    from rlci.logs.tables import LogError as LogError
    from rlci.logs.tables import LogWarning as LogWarning
    from rlci.methods.path.normalizers import critical_value as critical_value
    from rlci.methods.path.tracker import Tracker as Tracker
    from rlci.methods.returns.means import difference_interval as difference_interval
    from rlci.methods.returns.means import mean_interval as mean_interval
    from rlci.methods.returns.off_policy import OffPolicyInterval as OffPolicyInterval
    from rlci.methods.returns.win_rates import win_rate as win_rate
    from rlci.methods.rollout.calibration import Calibration as Calibration
    from rlci.methods.rollout.probe import Probe as Probe
    from rlci.monitor.core import Monitor as Monitor
    from rlci.monitor.summary import Summary as Summary
    from rlci.reports.page import write_report as write_report
    from rlci.studies.coverage import study as study
    from rlci.studies.reproduction import reproduce as reproduce

#: The module that defines each public name.
_HOMES = {
    "ArchiveError": "core.archive",
    "Benchmark": "benchmarks.result",
    "CICallback": "agents.callback",
    "Calibration": "methods.rollout.calibration",
    "Callback": "agents.callback",
    "DivergenceError": "core.arguments",
    "Evaluation": "evaluation.result",
    "Interval": "core.results",
    "JointTest": "core.results",
    "LogError": "logs.tables",
    "LogWarning": "logs.tables",
    "Monitor": "monitor.core",
    "OffPolicyInterval": "methods.returns.off_policy",
    "Probe": "methods.rollout.probe",
    "ScoreTable": "logs.scores",
    "StepSize": "core.step_size",
    "Summary": "monitor.summary",
    "TheoryWarning": "core.arguments",
    "Tracker": "methods.path.tracker",
    "across_runs": "evaluation.across_runs",
    "analyze": "logs.analysis",
    "benchmark": "benchmarks.api",
    "compare": "evaluation.comparison",
    "critical_value": "methods.path.normalizers",
    "difference_interval": "methods.returns.means",
    "evaluate": "evaluation.api",
    "load": "loading",
    "mean_interval": "methods.returns.means",
    "merge": "logs.analysis",
    "off_policy_value": "logs.off_policy",
    "read_scores": "logs.scores",
    "reproduce": "studies.reproduction",
    "save": "core.archive",
    "study": "studies.coverage",
    "win_rate": "methods.returns.win_rates",
    "write_report": "reports.page",
}
_SUBPACKAGES = ("agents", "auxiliary", "envs", "plots", "studies", "wrappers")
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES or name in MOVED:
        return import_module(f"rlci.{name}")
    if name in _HOMES:
        return getattr(import_module(f"rlci.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'rlci' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
