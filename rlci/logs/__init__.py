"""Intervals from the files that training and other libraries leave behind.

`analysis.analyze` goes through these stages:

1. `sources` finds the logs in what the user gave, and `reading` opens each as one of `formats`.
2. Every reader gives a `tables.Table`, whose cells `cells` turns into numbers, flags and labels.
3. `series`, `evaluations` or `transitions` reduces the rows to statistics, a block at a time. The
   scores of several runs go to `scores` instead, which keeps them as one long table. `runs` has
   the rule for where another run begins, and `reading` the one for which logs are copies.
4. The statistics of all logs are combined into a `Monitor`, or into one of the `results`.
"""
