"""The environments that episodes run in, single and vector ones."""
