"""Probes: states that rollouts return to, by replaying a seed and actions."""
