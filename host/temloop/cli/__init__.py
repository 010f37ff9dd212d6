"""The command line. Each command is a function in the module of its name, and imports what it needs late."""

import atexit
import errno
import gc
import os
import signal
import sys
import threading
from importlib import import_module
from typing import Annotated

from typer import Exit, Option, Typer

from temloop.cli.options import Command
from temloop.model.errors import InputError, TemloopError

COMMANDS = (
    *("run", "example", "design", "encode", "stimulus", "calibrate", "decode"),
    *("emulate", "listen", "convert", "netlist", "sweep", "paper"),
)
BAD_INPUT, FAILED = 2, 1
YOUNG_OBJECTS = 50_000
FULL = errno.ENOSPC, errno.EFBIG, errno.EDQUOT, errno.EAGAIN


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"temloop {version('temloop')}")
        raise Exit


def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A hardware-in-the-loop bench for time encoding machines.

    Start with: temloop run rc-espline --out demo
    """


def build_app() -> Typer:
    app = Typer(
        callback=_options,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        app.command(cls=Command)(getattr(import_module(f"temloop.cli.{name}"), name))
    return app


def main(arguments: list[str] | None = None) -> None:
    """Run a command and exit: with 0 on success, 2 on bad input, and 1 on other failures."""
    # Python would search Numba's and SciPy's objects for garbage again and again as they load, and at exit.
    atexit.register(gc.freeze)
    gc.set_threshold(YOUNG_OBJECTS)
    sys.unraisablehook = _repeat_lost_interrupt
    try:
        try:
            build_app()(arguments, prog_name="temloop")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        _discard_output()
        sys.exit(FAILED)
    except (TemloopError, OSError, MemoryError) as error:
        message = str(error) or "out of memory"
        # Every file of our own is named where it is written.
        if isinstance(error, OSError) and error.errno in FULL and not error.filename:
            message = f"standard output is full, so the result is cut short: {error.strerror}"
        print(f"temloop: {message}", file=sys.stderr)
        if isinstance(error, OSError):
            _discard_output()
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that falls in a finaliser, and Numba runs thousands of them as it loads."""
    if issubclass(lost.exc_type, KeyboardInterrupt):
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT)).start()
    else:
        sys.__unraisablehook__(lost)


def _discard_output() -> None:
    """Python flushes standard output once more as it exits, and would complain again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
