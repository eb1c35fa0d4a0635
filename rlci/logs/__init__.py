"""Intervals from the files that training and other libraries leave behind.

`analysis.analyze` goes through these stages:

1. `sources` finds the logs in what the user gave, and opens each with a reader from `formats`.
2. Every reader gives a `tables.Table`, whose cells `cells` turns into numbers, flags and labels.
3. `series` or `transitions` reduces the rows to statistics, one block of rows at a time.
4. The statistics of all logs are combined into a `Monitor`, or into one of the `results`.
"""
