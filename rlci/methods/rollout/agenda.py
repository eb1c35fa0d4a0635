"""TEMPORARY: the old name, for the engine that is being replaced."""

from rlci.methods.rollout.records import ProbeTargets

Agenda = ProbeTargets
