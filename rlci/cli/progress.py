"""Progress on stderr, and saving as training goes."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from rlci.agents.callback import Callback
from rlci.core.code_cache import on_compile

_MIN_SECONDS_BETWEEN_SAVES = 1.0
_MAX_SHARE_SPENT_SAVING = 0.02


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the work done and the total. The bar appears at its first call."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    task = bar.add_task(label, total=None)

    def update(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        bar.start()

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say once, if loops have to be compiled, why the command is slow."""
    told: list[str] = []

    def tell(name: str) -> None:
        if not told:
            print("rlci: compiling; later runs start at once", file=sys.stderr, flush=True)
        told.append(name)

    with on_compile(tell):
        yield


class ShowProgress(Callback):
    """Reports an agent's steps out of `total`."""

    def __init__(self, update: Callable[[int, int], None], total: int) -> None:
        self._update, self._total = update, total

    def on_steps(self, agent: Any, steps: int) -> None:
        """Move the bar."""
        self._update(agent.steps, self._total)


class SaveOften(Callback):
    """Calls `save` every second or so, and less often if saving is slow."""

    def __init__(self, save: Callable[[], None]) -> None:
        self._save, self._due = save, 0.0

    def on_steps(self, agent: Any, steps: int) -> None:
        """Save if it is time."""
        if (start := time.monotonic()) >= self._due:
            self._save()
            pause = (time.monotonic() - start) / _MAX_SHARE_SPENT_SAVING
            self._due = start + max(pause, _MIN_SECONDS_BETWEEN_SAVES)
