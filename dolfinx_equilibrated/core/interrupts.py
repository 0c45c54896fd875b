"""Ctrl-C for the command, during the imports that come before its own code can catch it."""

import os
import signal
import sys

_NAMES = ("dolfinx-equilibrated", "dolfinx_equilibrated", "-mdolfinx_equilibrated")
_INTERRUPTED = 128 + signal.SIGINT


def exit_quietly_if_command() -> None:
    """Make Ctrl-C end the process without a traceback. Users' own programs are left alone."""
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still looking for the module to run.
        program = sys.orig_argv[-len(sys.argv)]
    is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_default and os.path.basename(program) in _NAMES:
        signal.signal(signal.SIGINT, _exit)


def raise_as_usual() -> None:
    """Undo `exit_quietly_if_command`."""
    if signal.getsignal(signal.SIGINT) is _exit:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit(*_: object) -> None:
    # An exception could be swallowed, or turned into an ImportError, by the module being imported.
    os._exit(_INTERRUPTED)
