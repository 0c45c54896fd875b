"""From fixed degrees of freedom to the boundary facets that a script means by them.

A `DirichletBC` knows only its degrees of freedom. At degree 1 these do not settle the facets: in
the corner of an insulated face, a triangle has all its vertices on the two fixed faces beside it.
So such a facet follows the rest of its face, which ends at a crease or where the tag changes.
"""

import dolfinx.mesh
import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.core.parallel import Halo, total
from dolfinx_equilibrated.geometry.entities import MeshEntities

# Facets that meet at a larger angle lie in different faces. A circle of 13 segments has no crease.
_CREASE_ANGLE = np.radians(29.0)


def boundary_mask(entities: MeshEntities) -> np.ndarray:
    """Whether each local facet is on the boundary. Collective."""
    topology, halo = entities.mesh.topology, entities.halo(entities.dim - 1)
    topology.create_connectivity(entities.dim - 1, entities.dim)
    mask = np.zeros(halo.size, dtype=bool)
    mask[dolfinx.mesh.exterior_facet_indices(topology)] = True
    return halo.update(mask)


class Faces:
    """The owned boundary facets, with their degrees of freedom and neighbours. All is collective.

    Attributes:
        facets: Their local indices. Masks over facets have one entry for each of these.
        dofs: For each, a row with the degrees of freedom on it and on its rim.
        dof_halo: The exchange for arrays over the local degrees of freedom.
    """

    def __init__(
        self, entities: MeshEntities, space: fem.FunctionSpace, markers: np.ndarray
    ) -> None:
        self._entities, self._space, self.comm = entities, space, entities.comm
        dim, topology = entities.dim, entities.mesh.topology
        self.facets = dolfinx.mesh.exterior_facet_indices(topology)
        to_cells = topology.connectivity(dim - 1, dim)
        cells = to_cells.array[to_cells.offsets[self.facets]]
        local = np.argmax(entities.links(dim, dim - 1)[cells] == self.facets[:, None], axis=1)
        closures = np.array(space.ufl_element().entity_closure_dofs[dim - 1], dtype=int)
        self.dofs = space.dofmap.list[cells[:, None], closures[local]]
        self.dof_halo = Halo(self.comm, space.dofmap.index_map)

        # Ridges are the edges of facets in 3D, and their end points in 2D.
        self._ridges = entities.links(dim - 1, dim - 2)[self.facets]
        topology.create_connectivity(dim - 2, dim)
        topology.create_connectivity(dim, dim - 2)
        directions, tags = self._directions(), markers[self.facets]
        cosines = np.einsum("ni,nri->nr", directions, self._across(directions))
        self._is_smooth = (
            (np.abs(cosines) > np.cos(_CREASE_ANGLE))
            & (self._across(tags) == tags[:, None])
            & (self._across(np.ones(len(tags), dtype=int)) == 1)
        )

    def dofs_of(self, chosen: np.ndarray) -> np.ndarray:
        """Whether each local degree of freedom lies on one of the chosen facets."""
        return self.dof_mask(self.dofs[chosen])

    def dof_mask(self, dofs: np.ndarray) -> np.ndarray:
        """Whether each local degree of freedom is among those that any rank gives."""
        mask = np.zeros(self.dof_halo.size, dtype=bool)
        mask[dofs] = True
        return self.dof_halo.combine(mask, np.logical_or)

    def on_all_facets(self, chosen: np.ndarray) -> np.ndarray:
        """The same mask over all local facets."""
        halo = self._entities.halo(self._entities.dim - 1)
        mask = np.zeros(halo.size, dtype=bool)
        mask[self.facets] = chosen
        return halo.update(mask)

    def continuing(self, seeds: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """The candidates that a face leads to from the seeds, through candidates alone."""
        reached = np.zeros_like(candidates)
        while True:
            beside = self._is_smooth & (self._across((seeds | reached).astype(int)) > 0)
            new = candidates & ~reached & beside.any(axis=1)
            if not total(self.comm, new.any()):
                return reached
            reached |= new

    def meant_by(self, is_fixed: np.ndarray, natural: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The facets of one condition, and those among them that are a guess.

        Args:
            is_fixed: Whether the condition fixes each local degree of freedom.
            natural: The facets for whose tag the forms have a term.
        """
        covered = is_fixed[self.dofs].all(axis=1)
        creases = covered[:, None] & (self._across(covered.astype(int)) > 0) & ~self._is_smooth
        on_creases = fem.locate_dofs_topological(
            self._space, self._entities.dim - 2, np.unique(self._ridges[creases])
        )
        open_ = covered & self.dof_mask(on_creases)[self.dofs].all(axis=1)
        meant = covered & ~open_
        meant |= self.continuing(meant, open_)
        open_ &= ~meant
        open_ &= ~self.continuing(~covered, open_) & ~natural
        left_over = is_fixed & ~self.dofs_of(meant | open_)
        return meant | open_ | (covered & left_over[self.dofs].any(axis=1)), open_

    def _across(self, values: np.ndarray) -> np.ndarray:
        """The values of the other facet at each ridge of each facet."""
        halo = self._entities.halo(self._entities.dim - 2)
        sums = np.zeros((halo.size, *values.shape[1:]), dtype=values.dtype)
        np.add.at(sums, self._ridges, values[:, None])
        return halo.combine(sums)[self._ridges] - values[:, None]

    def _directions(self) -> np.ndarray:
        """Each facet's unit tangent in 2D, or its unit normal in 3D, with either sign."""
        mesh, dim = self._entities.mesh, self._entities.dim
        nodes = compat.entity_nodes(mesh, dim - 1, self.facets)
        edges = mesh.geometry.x[nodes[:, 1:dim]] - mesh.geometry.x[nodes[:, :1]]
        directions = edges[:, 0] if dim == 2 else np.cross(edges[:, 0], edges[:, 1])
        lengths = np.linalg.norm(directions, axis=1, keepdims=True)
        return directions / np.maximum(lengths, np.finfo(float).tiny)
