"""The folder of a run's results: which files are ours, and when they may go."""

import fcntl
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.reports.drawings import CAPTIONS
from dolfinx_equilibrated.results.checkpoint import STATE_FILE
from dolfinx_equilibrated.results.files import DRAFT_PREFIX, Record
from dolfinx_equilibrated.results.series import FIELD_FILES

_STATE = f"checkpoint/{STATE_FILE}"
# The summary is written after the other numbers and removed before them, so it vouches for them.
_ANSWER = (
    "report.html",
    "summary.json",
    "solution.vtu",
    "fluxes.csv",
    "couplings.csv",
    "sweep.csv",
    "series.csv",
    "fields.pvd",
    *FIELD_FILES,
)
_ALL = (_STATE, *_ANSWER, *CAPTIONS, "history.csv", "history.json")


class ResultsFolder:
    """A folder that one run at a time may write to. Files of other names are never touched."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self._comm = path, comm
        self.checkpoint = (path / _STATE).parent

    @contextmanager
    def claimed(self, resume: bool, overwrite: bool) -> Iterator[None]:
        """Hold the folder, unless another run does or it has results that must be kept."""
        with ExitStack() as stack:
            with together(self._comm):
                if self._comm.rank == 0:
                    stack.enter_context(self._locked())
                    self._protect_results(resume, overwrite)
                    for folder in (self.path, self.checkpoint, self.path / "fields"):
                        for draft in folder.glob(f"{DRAFT_PREFIX}*"):
                            draft.unlink()
            yield

    def has_checkpoint(self) -> bool:
        """Whether there is a step to resume from. Collective."""
        return self._comm.bcast(os.path.exists(self.path / _STATE))

    def remove_run(self) -> None:
        """Remove what an earlier run left, so that none of it passes for this run's."""
        self._remove(_ALL)

    def shows_the_same(self, summary: Record) -> bool:
        """Whether the folder's results are of this summary's step and quantities. Collective."""

        def subject(results: Record) -> list:
            wanted = {name: q["description"] for name, q in results.get("quantities", {}).items()}
            return [results["step"], results["num_cells"], wanted]

        is_same = False
        if self._comm.rank == 0:
            with suppress(OSError, ValueError, KeyError, AttributeError, TypeError):
                stored = json.loads((self.path / "summary.json").read_bytes())
                is_same = subject(stored) == subject(summary)
        return self._comm.bcast(is_same)

    def remove_answer(self, keep_pictures: bool) -> None:
        """Remove what was written at the end of the run that this one continues."""
        self._remove(_ANSWER if keep_pictures else (*_ANSWER, *CAPTIONS))

    def _remove(self, names: Iterable[str]) -> None:
        with together(self._comm):
            if self._comm.rank == 0:
                for name in names:
                    (self.path / name).unlink(missing_ok=True)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path, os.O_RDONLY)
        except OSError as error:
            raise OSError(
                f"Cannot make the folder {self.path} ({error.strerror}). Choose another --output."
            ) from None
        try:
            if not os.access(self.path, os.W_OK):
                raise OSError(f"Cannot write in {self.path}. Choose another --output.")
            # The system drops the lock when the process dies, so a killed run leaves none.
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OSError(
                    f"Another run is writing to {self.path}. Wait, or choose another --output."
                ) from None
            except OSError:
                pass  # Some cluster file systems have no locks.
            yield
        finally:
            os.close(descriptor)

    def _protect_results(self, resume: bool, overwrite: bool) -> None:
        found = [name for name in _ALL if os.path.lexists(self.path / name)]
        if not found or overwrite or (resume and _STATE in found):
            return
        if _STATE in found:
            raise FileExistsError(
                f"{self.path} holds an earlier run. Continue it with --resume, replace it with "
                "--overwrite, or choose another --output."
            )
        raise FileExistsError(
            f"{self.path} holds {found[0]}, and no checkpoint to resume from. Replace it with "
            "--overwrite, or choose another --output."
        )
