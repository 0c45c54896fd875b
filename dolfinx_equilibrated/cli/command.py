"""From arguments to an exit code, with no traceback for bad input and no rank left waiting."""

import signal
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import ExitStack
from enum import IntEnum

from mpi4py import MPI

from dolfinx_equilibrated import ConvergenceError, EquilibrationError
from dolfinx_equilibrated.cli import examples
from dolfinx_equilibrated.cli.arguments import parse
from dolfinx_equilibrated.cli.folder import ResultsFolder
from dolfinx_equilibrated.cli.journal import Journal
from dolfinx_equilibrated.cli.run import Run
from dolfinx_equilibrated.cli.terminal import Terminal, complain
from dolfinx_equilibrated.cli.time_run import TimeRun
from dolfinx_equilibrated.core import interrupts
from dolfinx_equilibrated.results import jobs

_PATIENCE_SECONDS = 30


class Exit(IntEnum):
    """The exit codes."""

    CERTIFIED = 0
    FAILED = 1
    BAD_INPUT = 2
    NOT_REACHED = 3
    INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on all ranks, and return its exit code."""
    comm = MPI.COMM_WORLD
    try:
        arguments = parse(argv, silent=comm.rank > 0)
    except SystemExit as stop:
        return Exit.BAD_INPUT if stop.code else 0
    _restore_signals(comm)
    on_errors = comm.Dup()
    run = None
    try:
        interrupts.raise_as_usual()
        terminal = Terminal(comm)
        if arguments.command == "example":
            terminal.say(
                *examples.copy(arguments.source, arguments.output, arguments.overwrite, comm)
            )
            return 0
        with terminal, Journal(terminal) as journal, ExitStack() as cleanup:
            if arguments.command == "run":
                job = jobs.from_file(arguments.source, comm, dict(arguments.set))
            else:
                job = jobs.from_benchmark(arguments.source, comm)
            folder = ResultsFolder(arguments.output or job.default_output, comm)
            cleanup.enter_context(folder.claimed(arguments.resume, arguments.overwrite))
            kind = TimeRun if job.timing else Run
            run = kind(job, folder, arguments.options, arguments.resume, terminal, journal)
            converged = run.execute(arguments.pictures)
        return Exit.CERTIFIED if converged else Exit.NOT_REACHED
    except KeyboardInterrupt:
        complain("Interrupted. Add --resume to continue from the last complete step.")
        return Exit.INTERRUPTED
    except Exception as error:
        return _fail(error, started=run is not None, comm=on_errors)
    finally:
        on_errors.Free()


def _fail(error: Exception, started: bool, comm: MPI.Comm) -> Exit:
    """Report an error once if all ranks have it, and otherwise stop those that do not."""
    explained = isinstance(error, ValueError | OSError | ImportError | ConvergenceError)
    shared = explained and _all_arrive(comm)
    if not explained:
        traceback.print_exception(error)
    elif comm.rank == 0 or not shared:
        complain(f"Error: {error}")
    if not shared and comm.size > 1:
        sys.stderr.flush()
        comm.Abort(Exit.FAILED)
    is_input = isinstance(error, ValueError if started else ValueError | OSError)
    return Exit.BAD_INPUT if is_input and not isinstance(error, EquilibrationError) else Exit.FAILED


def _all_arrive(comm: MPI.Comm) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _restore_signals(comm: MPI.Comm) -> None:
    """Take back the signals on which PETSc would abort: those of `| head`, `nohup` and `kill`."""
    for number in (signal.SIGPIPE, signal.SIGHUP, signal.SIGTERM):
        signal.signal(number, signal.getsignal(number) or signal.SIG_DFL)
    if comm.size > 1:
        # A rank that waits for another never sees KeyboardInterrupt, and dying is always safe.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
