"""Results written out: CSV, JSON and an HTML page."""
