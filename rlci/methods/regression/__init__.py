"""Regression evidence: the batch fit of a GLM and its robust errors, from one pass."""
