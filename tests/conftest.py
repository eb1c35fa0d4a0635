import hashlib
import os
import signal

import pytest

# Tests run side by side, so each keeps to one thread.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# A shell starts background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
pytest.register_assert_rewrite("support")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command line in a scratch folder, and gives (status, stdout, stderr)."""
    from rlci.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.fixture
def repeatable_entropy(monkeypatch):
    """Makes the system's entropy the same in every run, while no seed of rlci's reaches it."""
    digests = (hashlib.sha256(str(number).encode()).digest() for number in range(10**9))
    monkeypatch.setattr(os, "urandom", lambda size: next(digests)[:size])
