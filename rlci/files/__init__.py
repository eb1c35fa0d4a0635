"""Reading and writing files: saved objects, logs and result tables."""
