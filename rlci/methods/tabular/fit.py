"""TEMPORARY."""

from rlci.methods.tabular.solved_model import SolvedModel as Fit  # noqa: F401  # TEMPORARY
from rlci.methods.tabular.solved_model import solve_counts  # noqa: F401  # TEMPORARY
