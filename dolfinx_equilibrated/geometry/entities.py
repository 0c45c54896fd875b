"""The entities of a mesh with cells of any type, and their exchange between ranks."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_equilibrated.core.parallel import Halo


class MeshEntities:
    """The cells, facets, edges and vertices that a rank holds, ghosts included."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self._halos: dict[int, Halo] = {}

    def halo(self, dim: int) -> Halo:
        """The exchange between ranks for entities of this dimension. Collective at first."""
        if dim not in self._halos:
            self.mesh.topology.create_entities(dim)
            self._halos[dim] = Halo(self.comm, self.mesh.topology.index_map(dim))
        return self._halos[dim]

    def links(self, dim: int, lower_dim: int) -> np.ndarray:
        """A row for each local entity, with its entities of a lower dimension. Collective."""
        topology = self.mesh.topology
        topology.create_connectivity(dim, lower_dim)
        width = len(basix.cell.sub_entity_connectivity(self.mesh.basix_cell())[dim][0][lower_dim])
        return topology.connectivity(dim, lower_dim).array.reshape(-1, width)
