"""Statistics on plain arrays of returns, scores and successes."""
