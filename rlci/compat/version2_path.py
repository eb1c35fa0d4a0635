"""What format version 3 changed in the built-in agents and the path methods."""

from rlci.compat.migrations import TO_VERSION_3

_AGENTS = ("tabular_q", "soft_q", "linear_q")

TO_VERSION_3.rename(
    *_AGENTS, _blocked="_illegal", _data_doubt="_data_warning", _left_as="_env_fingerprint"
)
TO_VERSION_3.add(*_AGENTS, _average=None)
