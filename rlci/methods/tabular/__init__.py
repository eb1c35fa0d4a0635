"""Intervals from the empirical model of the transitions, on finite spaces."""
