"""Users' functions, modules and models as policies that an evaluation can run."""
