"""Intervals from the path of any stochastic recursion, after Li, Liang and Zhang.

The path is the sequence of the recursion's iterates. Nothing here is specific to reinforcement
learning.

- `tracker`: the public `Tracker`, which drops the warm-up and feeds the rest to a normalizer.
- `normalizers`: the methods P_K, L_m and OBM, and their critical values.
- `bootstrap`: the online bootstrap, which needs perturbed copies of the recursion.
- `reading`: the estimates and statuses of a path, and the intervals and tests that follow.
- `chunks` and `legendre`: stretches of a path, and the sums over them that normalizers need.
- `evidence`: connects all this to the monitor.
"""
