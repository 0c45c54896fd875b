"""Which cell of a coarser mesh, on which rank, each owned cell of a finer mesh lies in."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_equilibrated.core.parallel import Route


@dataclass(frozen=True)
class Lineage:
    """The ancestors of the owned cells.

    Attributes:
        ancestors: The ancestor of each cell that this rank has made.
        route: From the owned cells to the ranks that made them, or `None` if no cell has moved.
    """

    ancestors: np.ndarray
    route: Route | None = None

    @classmethod
    def of(cls, mesh: Mesh, parents: np.ndarray, may_have_moved: bool) -> "Lineage":
        """From DOLFINx's `parents`, which are in the order of input. Collective."""
        topology, comm = mesh.topology, mesh.comm
        starts = np.cumsum([0, *comm.allgather(len(parents))])
        inputs = topology.original_cell_index[: topology.index_map(topology.dim).size_local]
        if not may_have_moved:
            return cls(parents[inputs - starts[comm.rank]])
        sources = np.searchsorted(starts, inputs, side="right") - 1
        route = Route(comm, sources)
        return cls(parents[route.send(inputs - starts[sources])], route)

    def inherit(self, rows: np.ndarray) -> np.ndarray:
        """Each cell's row from its ancestor's. Collective."""
        rows = rows.take(self.ancestors, axis=0)
        return rows if self.route is None else self.route.reply(rows)

    def after(self, earlier: "Lineage") -> "Lineage":
        """The lineage through an earlier refinement, in which no cell moved."""
        assert earlier.route is None
        return Lineage(earlier.ancestors[self.ancestors], self.route)
