"""Output from the first rank: lines, and below them on a terminal a live progress bar."""

import os
import sys
from typing import Self, TextIO

from mpi4py import MPI

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from dolfinx_equilibrated.core.names import printable


def complain(message: str) -> None:
    """Write a line to standard error."""
    _write(sys.stderr, message)


def _write(stream: TextIO, line: str) -> None:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        line = line.replace("±", "+/-")
    try:
        stream.write(printable(line).encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except BrokenPipeError:
        # Nobody reads any more, as after `| head`, but the files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


class Terminal:
    """Shows lines and progress while it is entered."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._speaks = comm.rank == 0
        self._live = self._speaks and sys.stdout.isatty()
        self._progress = Progress(
            SpinnerColumn("line"),
            TextColumn("{task.description}"),
            BarColumn(),
            TimeElapsedColumn(),
            console=Console(soft_wrap=True),
            transient=True,
            refresh_per_second=4,
            redirect_stderr=sys.stderr.isatty(),
        )
        self._task = self._progress.add_task("Reading", total=1.0)

    def __enter__(self) -> Self:
        if self._live:
            # From here on, rich puts what is written to the standard streams above the bar.
            self._progress.start()
        return self

    def __exit__(self, *failure: object) -> None:
        if self._live:
            self._progress.stop()

    def say(self, *lines: str) -> None:
        """Show lines as they are: no markup in them is read, and no control character obeyed."""
        if self._speaks:
            for line in lines:
                _write(sys.stdout, line)

    def show_progress(self, activity: str, fraction: float) -> None:
        """Say what is going on, and how much of the way is done."""
        # A full bar would stop the spinner and the clock.
        done = min(fraction, 0.99)
        self._progress.update(self._task, description=activity, completed=done, refresh=self._live)

    def warn(self, line: str) -> None:
        """Show a line on standard error."""
        if self._speaks:
            complain(line)
