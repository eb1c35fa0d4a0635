"""Every source of training runs' scores, read as one long table.

`reading` finds the sources. `columns` reads each table, and `objects` each array, dict or callback,
into `parts`. `names` gives those the roles that only their names tell, and `joining` makes the
`table` of them.
"""

from rlci.logs.scores.reading import read_scores
from rlci.logs.scores.table import ScoreTable

__all__ = ["ScoreTable", "read_scores"]
