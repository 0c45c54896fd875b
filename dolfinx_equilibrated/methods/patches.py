"""Solving every vertex patch once. A patch that crosses ranks goes to its vertex's owner."""

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import Route, refuse
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields, patch_tables, patches
from dolfinx_equilibrated.recovery.blocks import FLUX
from dolfinx_equilibrated.recovery.patch_graph import DIRICHLET, NEUMANN

PINCHED = (
    "Some cells touch only at a vertex or an edge. Lagrange elements tie them together, but no "
    "flux can pass there. Give each side its own vertices, or use Nonconforming or SIPG."
)
_MAX_PATCH_SIZE = 10_000  # Cells times moments on a facet; a patch's matrix is stored in full.


class Patches:
    """The vertex patches of an operator, for fluxes of one degree. All methods are collective.

    Attributes:
        open_facets: The boundary facets through which the flux is free.
    """

    def __init__(self, operator: Operator, flux_degree: int) -> None:
        geometry, dim = operator.geometry, operator.dim
        self._comm, size = geometry.comm, simplex.size(dim - 1, flux_degree - 1)
        self._tables = patch_tables.tables(dim, flux_degree).mass, size
        vertices, halo = geometry.entities(0), geometry.halo(0)
        here = fields.count(np.ones(geometry.num_cells), vertices, halo.size)
        everywhere = halo.combine(here.copy())
        refuse(
            self._comm,
            everywhere.max(initial=0) * size > _MAX_PATCH_SIZE,
            f"More than {_MAX_PATCH_SIZE // size} cells meet at one vertex, which is the limit at "
            "this degree. Mesh again, or use Nonconforming or SIPG.",
        )
        neumann = operator.neumann.indices
        self.open_facets = np.append(
            operator.dirichlet.indices, neumann[operator.is_stiff[operator.robin]]
        )
        kinds = np.zeros(geometry.halo(dim - 1).size, dtype=np.int8)
        kinds[neumann], kinds[self.open_facets] = NEUMANN, DIRICHLET
        resistance = fields.metric_entries(operator.A.metric, FLUX)
        grouped = patches.group(vertices, here == everywhere)
        self._local = (*grouped, resistance, geometry.facets, geometry.sides, kinds)
        self._shared = None
        if self._comm.size > 1:
            _, members = patches.group(vertices, here < everywhere)
            self._shared = _SharedPatches(geometry, members, resistance, kinds)

    def solve(self, work: np.ndarray) -> None:
        """Replace the right-hand sides in `work` by the solutions."""
        solved = patches.solve(*self._tables, *self._local, work)
        if self._shared is not None:
            solved &= self._shared.solve(*self._tables, work)
        refuse(self._comm, not solved, PINCHED)


class _SharedPatches:
    """Each (cell, vertex) pair goes to the vertex's owner, where it stands as a cell of its own."""

    def __init__(
        self, geometry: Geometry, members: np.ndarray, resistance: np.ndarray, kinds: np.ndarray
    ) -> None:
        topology, (cells, local) = geometry.mesh.topology, members.T
        vertex_map, vertices = topology.index_map(0), geometry.entities(0)[local, cells]
        owners = np.append(np.full(vertex_map.size_local, geometry.comm.rank), vertex_map.owners)
        self._route = Route(geometry.comm, owners[vertices])

        def send(columns: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(self._route.send(columns.T).T)

        facets, facet_map = geometry.facets[:, cells], topology.index_map(geometry.dim - 1)
        names = send(facet_map.local_to_global(facets.ravel()).reshape(facets.shape))
        _, first, their_facets = np.unique(names, return_index=True, return_inverse=True)
        their_vertices, their_local = send(vertex_map.local_to_global(vertices)), send(local)
        order = np.argsort(their_vertices, kind="stable")
        self._theirs = (
            np.append(np.unique(their_vertices[order], return_index=True)[1], len(order)),
            np.column_stack([order, their_local[order]]).astype(np.int32),
            send(resistance[:, cells]),
            their_facets.reshape(names.shape).astype(np.int32),
            send(geometry.sides[:, cells]),
            send(kinds[facets]).ravel()[first],
        )
        self._here = local, slice(None), cells
        self._there = their_local, slice(None), np.arange(len(order))

    def solve(self, mass: np.ndarray, size: int, work: np.ndarray) -> bool:
        their_work = np.empty((*work.shape[:2], len(self._there[0])))
        their_work[self._there] = self._route.send(work[self._here])
        solved = patches.solve(mass, size, *self._theirs, their_work)
        work[self._here] = self._route.reply(their_work[self._there])
        return solved
