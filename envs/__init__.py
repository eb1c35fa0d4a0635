"""The paper's environments, test beds for coverage, and exact values to score intervals with."""

from rlci.envs.chains import ReflectingChain, RiverSwim
from rlci.envs.solving import solve, true_values
from rlci.envs.synthetic import RandomMDP, Tie
from rlci.envs.table import NoTableError, TableEnv

__all__ = [
    "NoTableError",
    "RandomMDP",
    "ReflectingChain",
    "RiverSwim",
    "TableEnv",
    "Tie",
    "solve",
    "true_values",
]
