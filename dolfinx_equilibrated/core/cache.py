"""Folders for compiled code, which later runs load."""

import atexit
import logging
import os
import shutil
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

logger = logging.getLogger(__name__)


def cache_folder(name: str, preferred: str | Path | None) -> Path:
    """Return a folder that can be written, under `preferred` or else in the user's cache.

    If neither can be written, the folder is a temporary one that lasts as long as the process.
    """
    for root in (preferred, os.environ.get("XDG_CACHE_HOME"), os.path.expanduser("~/.cache")):
        # Without a home folder, "~" stays as it is.
        if root and not str(root).startswith("~"):
            with suppress(OSError):
                return _writable(Path(root, "dolfinx-equilibrated", name).absolute())
    return _writable(_temporary_folder() / name)


def _writable(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()
    return folder


@cache
def _temporary_folder() -> Path:
    logger.warning(
        "No cache folder can be written, so every run compiles. Set XDG_CACHE_HOME to a folder "
        "of your own."
    )
    folder = tempfile.mkdtemp(prefix="dolfinx-equilibrated-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
