"""Intervals from the path of any recursion. Nothing here knows about reinforcement learning."""
