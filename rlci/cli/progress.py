"""Progress on stderr."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from rlci.core.code_cache import on_compile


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
