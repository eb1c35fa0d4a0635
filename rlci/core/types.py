"""Names for what users pass in."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

#: A value of an observation space, or of an action space: a number, a label, an array, or a tuple
#: or dict of those. Only the space says which, so no narrower type holds.
Observation: TypeAlias = Any
Action: TypeAlias = Any

#: `(observation, action)` in a table; in other values, an index or a name.
Entry: TypeAlias = Sequence[Observation | Action] | int | str
TableFunction: TypeAlias = Callable[[np.ndarray], float]
#: An entry, a linear combination (entries to weights, or an array of weights) or a smooth function.
Target: TypeAlias = Entry | Mapping[Any, float] | np.ndarray | TableFunction
#: A list of targets, a dict of names to targets, or None for every entry.
TargetList: TypeAlias = Iterable[Target] | Mapping[str, Target] | None

#: Action probabilities: one row, or one per state.
Probabilities: TypeAlias = ArrayLike
#: "greedy", "optimal", "behavior" or action probabilities.
TablePolicy: TypeAlias = str | Probabilities
#: The lowest and the highest value.
Range: TypeAlias = tuple[float, float]
#: "auto", "seen", "all", or booleans shaped like the table.
Legal: TypeAlias = str | ArrayLike
