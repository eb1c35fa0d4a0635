"""Every source of training runs' scores, read as one long table.

1. `reading` finds the sources, and reads each into `parts`: a table through `columns`, which has
   its cells `loaded` and finds their `roles`; an array, a dict or a callback through `objects`.
2. `names` gives their runs the roles that only their paths, keys or headers tell.
3. `joining` makes one `table` of them, and says what is missing from it.
"""

from rlci.logs.scores.reading import read_scores
from rlci.logs.scores.table import ScoreTable

__all__ = ["ScoreTable", "read_scores"]
