"""Repeated runs that measure coverage: on your own problem, and on the paper's designs."""

from rlci.studies.coverage import study
from rlci.studies.reproduction import reproduce

__all__ = ["reproduce", "study"]
