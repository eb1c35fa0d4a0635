"""The shared core behind callbacks and wrappers: transitions and values in, intervals out."""
