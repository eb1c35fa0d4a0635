"""Rollouts: fresh episodes of a frozen policy, and the intervals that follow from them."""
