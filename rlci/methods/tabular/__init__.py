"""Intervals from the empirical model of the transitions, on finite spaces.

A *pair* is a state with an action. A *target* is a Q or V value, or a weighted sum or function of
them, for which an interval is wanted. A question passes through these modules, in this order:

- `evidence` takes it from the monitor, and holds the run's `counts` of transitions.
- `model` makes the empirical MDP from the counts, and `mdp` solves it. `chain`, `sparse_lu`,
  `sweeps` and `graphs` do the algebra for that.
- `solved_model` gives each pair its errors. `unseen` adds what the data may have missed,
  `selection` the effect of picking the best action, and `facts` what the user has stated.
- `influence` carries those errors to the targets, and `bounds` turns them into bounds.
- `intervals` and `policy_value` make the results, with their statuses and notes.

`exploration` and `steering` choose the actions that narrow these intervals fastest.
"""
