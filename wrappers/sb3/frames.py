from rlci.wrappers.sb3.vec_env import *  # noqa  # TEMPORARY
