"""Builds in a fresh folder. The metadata is in pyproject.toml and setup.cfg."""

import tempfile

from setuptools import setup

# A lasting build/ folder would put modules that have since been deleted into the next wheel.
with tempfile.TemporaryDirectory() as folder:
    setup(options={"build": {"build_base": folder}})
