"""Intervals for anyone's training: Gymnasium wrappers and Stable-Baselines3 callbacks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any, NoReturn

from rlci.wrappers.learning_rate import DecayingLearningRate
from rlci.wrappers.single import CIWrapper
from rlci.wrappers.vector import VectorCIWrapper

if TYPE_CHECKING:
    from rlci.wrappers.sb3.callback import SB3Callback
    from rlci.wrappers.sb3.eval_callback import EvalCallback
    from rlci.wrappers.sb3.overestimate import measure_overestimate

__all__ = [
    "CIWrapper",
    "DecayingLearningRate",
    "EvalCallback",
    "SB3Callback",
    "VectorCIWrapper",
    "measure_overestimate",
]

# Importing these loads torch, so it is put off until one of them is asked for.
_SB3_HOMES = {
    "EvalCallback": "sb3.eval_callback",
    "SB3Callback": "sb3.callback",
    "measure_overestimate": "sb3.overestimate",
}


def __getattr__(name: str) -> Any:
    if name not in _SB3_HOMES:
        raise AttributeError(f"module 'rlci.wrappers' has no attribute {name!r}")
    try:
        return getattr(import_module(f"rlci.wrappers.{_SB3_HOMES[name]}"), name)
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] not in ("torch", "stable_baselines3"):
            raise

    # The error comes on use, so that `from rlci.wrappers import *` works without the extra.
    def needs_extra(*_: Any, **__: Any) -> NoReturn:
        """Say how to install the missing extra."""
        raise ImportError(
            f"{name} needs Stable-Baselines3: install rlci's sb3 extra, with "
            "pip install '.[sb3]' in its checkout"
        )

    return needs_extra
