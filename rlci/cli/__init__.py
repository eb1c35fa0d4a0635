"""The command line. Commands import their work when they run, so that help comes at once."""

import errno
import os
import sys
import warnings
from collections import Counter
from collections.abc import Sequence
from contextvars import copy_context
from typing import Any

import typer
import typer.main

from rlci.cli.analyze import analyze
from rlci.cli.benchmark import benchmark
from rlci.cli.evaluate import evaluate
from rlci.cli.study import reproduce, study
from rlci.cli.train import train
from rlci.cli.wording import ARGUMENTS, FLAGS, with_flags
from rlci.core.display import printable
from rlci.version import VERSION

MISTAKE, DIVERGED, INTERRUPTED = 2, 1, 130

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (train, evaluate, analyze, benchmark, study, reproduce):
    # Without a short help of its own, the list of commands cuts each description to one line.
    app.command(short_help=(command.__doc__ or "").partition("\n")[0])(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rlci {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", is_eager=True, callback=_print_version, help="Show the version."
    ),
) -> None:
    """Confidence intervals for Q-values: how far can you trust what your agent has learned?"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status; a mistake gives one line and status 2."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    return copy_context().run(_run, arguments)  # The copy keeps `FLAGS` from outliving the command.


def _run(arguments: list[str]) -> int:
    command = getattr(typer.main.get_command(app), "commands", {}).get(arguments[0])
    parameters = command.params if command else []
    FLAGS.set({flag for each in parameters for flag in (*each.opts, *each.secondary_opts)})
    ARGUMENTS.set(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            # A file or a pipe gets UTF-8 whatever the locale; a terminal, what it can show.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.filterwarnings("ignore", message=r"(?s).*is out of date")
        try:
            _warn_of_repeats(arguments, parameters)
            status = app(arguments, prog_name="rlci", standalone_mode=False) or 0
            sys.stdout.flush()  # A failure to write must show here, and not at exit.
            return status
        except (KeyboardInterrupt, typer.Abort) as stop:
            if isinstance(cause := stop.__cause__, EOFError):  # Typer takes it for Ctrl-D.
                return _fail(f"the input ended too early ({cause}); check the file", MISTAKE)
            return INTERRUPTED
        except MemoryError:
            return _fail("out of memory; name fewer intervals with --target, or free some", MISTAKE)
        except BrokenPipeError:  # The reader, such as `head`, has seen enough.
            _discard_output()
            return 0
        except SystemExit as stop:
            # Typer and Rich turn a closed pipe into status 1, which here means divergence.
            if not isinstance(stop.__context__, BrokenPipeError):
                raise
            _discard_output()
            return 0
        except (ValueError, OSError, ImportError) as error:
            if getattr(error, "errno", None) == errno.ENOSPC and not getattr(error, "filename", ""):
                _discard_output()
                return _fail("cannot write to standard output: its disk is full", MISTAKE)
            return _fail(error, MISTAKE)
        except ArithmeticError as error:
            return _fail(error, DIVERGED)
        except Exception as error:
            # Typer's usage errors have a different class from one release to the next.
            if not hasattr(error, "format_message"):
                raise
            return _fail(f"{error.format_message()} (see --help)", MISTAKE)


def _warn_of_repeats(arguments: list[str], parameters: list[Any]) -> None:
    """Warn of a repeated single-valued flag, since Typer silently keeps only its last value."""
    given = Counter(argument.partition("=")[0] for argument in arguments)
    for each in parameters:
        takes_one = not each.multiple and not getattr(each, "is_flag", True)
        if takes_one and (times := sum(given[flag] for flag in each.opts)) > 1:
            _say("warning", f"{each.opts[0]} was given {times} times; only the last one counts")


def _discard_output() -> None:
    """Redirect standard output, so that Python's own flush at exit does not fail once more."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _fail(problem: object, status: int) -> int:
    _say("error", problem)
    return status


def _show_warning(message: object, *_: object, **__: object) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    line = with_flags(printable(" ".join(str(message).split())))
    print(f"rlci: {kind}: {line}", file=sys.stderr)
