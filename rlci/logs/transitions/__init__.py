"""From the rows of a log to counted transitions."""
