"""Tests of the assumptions behind intervals from transitions: Markov states, and no drift."""
