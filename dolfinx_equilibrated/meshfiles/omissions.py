"""What a reader says of the parts of a file that it does not use.

Each part of a file is used, or is on its format's list of those that leave the mesh alone, or is
named in one of these messages.
"""

import logging
from collections.abc import Collection

from dolfinx_equilibrated.core.names import listed, quoted

logger = logging.getLogger(__name__)


def unread(kind: str, name: str) -> ValueError:
    """The error for a card, keyword or section that might change the mesh."""
    return ValueError(
        f"it has the {kind} {quoted(name)}, which is not read and may change the mesh. Save the "
        "mesh as plain nodes and elements, or delete that part if it does not describe them"
    )


def warn_of_links(names: Collection[str]) -> None:
    """Name the constraints, contacts and lumped elements of a deck, if it has any."""
    if names:
        logger.warning(
            "The mesh file links or loads its nodes with %s, which is left out. Only cells that "
            "share a side conduct to each other.",
            listed(sorted(names)),
        )


def warn_of_periodic_pairs(name: str) -> None:
    """Say that the part of a file that has this name makes nothing periodic."""
    logger.warning(
        "The mesh file pairs periodic boundaries (%s), which is ignored. They are ordinary "
        "boundaries here, and nothing makes the solution periodic.",
        name,
    )


def warn_of_revolution() -> None:
    """Say that axisymmetric elements do not make a problem axisymmetric."""
    logger.warning(
        "The mesh has axisymmetric elements, but is read as a plane. For a body of "
        "revolution, make the problem axisymmetric."
    )


def warn_of_later_meshes() -> None:
    """Say which mesh of a series is read."""
    logger.warning("The file's mesh may change in time. That of the first time step is read.")
