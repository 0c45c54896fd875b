"""Arrays from HDF5 files, within the limit on size."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from dolfinx_equilibrated.core.dependencies import import_h5py
from dolfinx_equilibrated.meshfiles.arrays import require_bytes

#: A file, group or dataset of h5py, which is imported only when it is needed.
Node: TypeAlias = Any


@contextmanager
def opened(path: Path) -> Iterator[Node]:
    """Open a file to read, and turn the errors that a damaged one gives into a ValueError."""
    try:
        with import_h5py().File(path, "r") as file:
            yield file
    except (OSError, KeyError, AttributeError, RuntimeError, TypeError) as error:
        raise ValueError(f"{str(path)!r} is truncated, damaged or in use ({error})") from None


def values(dataset: Node) -> np.ndarray:
    """A dataset's values. Its size is checked first, since it may be compressed."""
    require_bytes(dataset.nbytes, f"its array {dataset.name!r}")
    return dataset[...]
