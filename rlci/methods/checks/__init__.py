"""Tests of what intervals from transitions assume: Markov observations and an unchanging task.

`sample` keeps a bounded part of the steps. `residuals` turns them into standardized outcomes, and
labels each with contexts that must not predict it. `martingale` tests whether they do, `effect`
estimates how far a failure could move the values, and `evidence` reports the verdicts.
"""
