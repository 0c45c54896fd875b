"""The owned cells of a mesh, with their vertices sorted by coordinates.

Two sorted cells that share an edge or a face give it the same orientation, on any rank. So the
kernels need no transformations of degrees of freedom. Arrays have one column per owned cell.
"""

from functools import cache, cached_property, reduce
from itertools import combinations
from math import factorial
from weakref import WeakValueDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import CellType, Mesh

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.jit import kernel
from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.geometry.curvature import Curvature, adjugate
from dolfinx_equilibrated.geometry.entities import MeshEntities
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.recovery import fields

MAX_ORDER = 5  # Of curved cells.
_FLAT = 16 * np.finfo(float).eps  # A volume that is round-off beside the diameter's.
_BATCH = 8192


class Geometry(MeshEntities):
    """Shapes and connections of the owned cells.

    Attributes:
        axes: The coordinates of the nodes, a row for each axis.
        orders: Each cell's row in `simplex.vertex_orders`, which sorts DOLFINx's vertices.
        nodes: The sorted vertices, as rows of `mesh.geometry.x`.
        scale: The absolute determinant of the map from the reference cell.
        sides: For each facet of a cell, 1 or -1. The neighbour has the opposite.
        exterior: The facets on the boundary.
        is_revolved: Whether the cells stand for the rings that they sweep about the y axis.
        slits: For each local facet, whether functions may jump across it, if any may.
        curvature: How the curved cells differ from the straight ones through their vertices, which
            all else here describes. It is `None` if no rank has a curved cell.
    """

    is_revolved = False
    slits: np.ndarray | None = None

    def __init__(self, mesh: Mesh) -> None:
        super().__init__(mesh)
        cell_map = mesh.topology.index_map(self.dim)
        self.num_cells, self.num_global_cells = cell_map.size_local, cell_map.size_global
        self._entities: dict[int, np.ndarray] = {}
        self._x = mesh.geometry.x.copy()
        self.axes = np.ascontiguousarray(mesh.geometry.x[:, : self.dim].T)
        refuse(self.comm, not np.isfinite(self.axes).all(), "Mesh coordinates must be finite.")

        unsorted = compat.geometry_dofmap(mesh)[:, : self.dim + 1]
        self.orders = np.empty(self.num_cells, dtype=np.uint8)
        for cells in self.batches():
            self.orders[cells] = _sorting_orders(self.axes.take(unsorted[cells].T, axis=1))
        self.nodes = self.sort(unsorted, simplex.vertex_orders(self.dim))
        self.diameter, determinant = np.empty(self.num_cells), np.empty(self.num_cells)
        for cells in self.batches():
            self.diameter[cells], determinant[cells] = _measure(self.corners(cells))
        self.scale = np.abs(determinant)
        refuse(
            self.comm,
            np.any(self.scale <= _FLAT * self.diameter**self.dim),
            "The mesh has degenerate cells, with no area or volume. Remove them or mesh again.",
        )
        self.sides = np.outer((-1.0) ** np.arange(self.dim + 1), np.sign(determinant))
        self.curvature = Curvature.find(
            mesh, self.orders, self.scale / self.diameter ** (self.dim - 1)
        )
        self.exterior = self._find_exterior()

    def _find_exterior(self) -> Facets:
        halo = self.halo(self.dim - 1)
        counts = fields.count(np.ones(self.num_cells), self.slots(), 2 * halo.size)
        counts = halo.combine(counts.reshape(-1, 2))
        refuse(
            self.comm,
            counts.max(initial=0) > 1,
            "The mesh has cells that overlap or are turned inside out. Mesh again, or move its "
            "vertices less.",
        )
        outer = np.flatnonzero((counts[:, 0] != counts[:, 1]).take(self.facets))
        return Facets(*np.unravel_index(outer, self.facets.shape))

    def batches(self) -> list[slice]:
        """The cells in ranges on which NumPy's temporary arrays stay in the cache."""
        starts = range(0, self.num_cells, _BATCH)
        return [slice(start, min(start + _BATCH, self.num_cells)) for start in starts]

    def has_moved(self) -> bool:
        """Whether this rank's coordinates have changed since they were measured."""
        return not np.array_equal(self._x, self.mesh.geometry.x)

    def corners(self, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Coordinates, indexed by axis, sorted vertex and cell."""
        return self.axes.take(self.nodes[:, cells], axis=1)

    def sort(self, per_cell: np.ndarray, orders: np.ndarray) -> np.ndarray:
        """Turn DOLFINx's row per cell into a column, arranged by the cell's row of `orders`."""
        result = np.empty((orders.shape[1], self.num_cells), dtype=np.int32)
        _arrange(_read_only(per_cell), orders.astype(np.uint16), self.orders, result)
        return result

    def entities(self, dim: int) -> np.ndarray:
        """The local indices of each cell's vertices, edges or faces. Collective at first."""
        if dim not in self._entities:
            self.mesh.topology.create_connectivity(self.dim, dim)
            orders = simplex.entity_orders(self.dim, dim)
            links = self.mesh.topology.connectivity(self.dim, dim).array
            self._entities[dim] = self.sort(links.reshape(-1, orders.shape[1]), orders)
        return self._entities[dim]

    @property
    def facets(self) -> np.ndarray:
        """The local indices of each cell's facets."""
        return self.entities(self.dim - 1)

    def slots(self) -> np.ndarray:
        """A number for each facet of each cell. The neighbour's differs in the last bit."""
        return 2 * self.facets + (self.sides > 0)

    def across(self, values: np.ndarray) -> np.ndarray:
        """The neighbour's entry at each facet of each cell, or 0 on the boundary. Collective."""
        halo = self.halo(self.dim - 1)
        slots = self.slots()
        pairs = np.zeros((2 * halo.size, *values.shape[2:]), dtype=values.dtype)
        pairs[slots] = values
        halo.combine(pairs.reshape(-1, 2, *values.shape[2:]))
        return pairs.take(slots ^ 1, axis=0)

    def facet_corners(self, facets: Facets) -> np.ndarray:
        """Coordinates, indexed by axis, sorted vertex and facet."""
        vertices = simplex.entities(self.dim, self.dim - 1)[facets.local].T
        return self.axes.take(self.nodes[vertices, facets.cells], axis=1)

    def corners_of(self, where: Entities) -> np.ndarray:
        """Those of cells or of facets."""
        return self.facet_corners(where) if isinstance(where, Facets) else self.corners(where)

    def place(self, where: Entities, column: int) -> str:
        """The middle of one of these cells or facets, for a message."""
        return coordinates(self.corners_of(where[column : column + 1]).mean(axis=(1, 2)))

    def facet_scale(self, facets: Facets) -> np.ndarray:
        """The measure of each facet over the reference facet's."""
        normals = simplex.normals(self.dim)[facets.local]
        scaled = np.einsum("na,ain->in", normals, cofactors(self.corners(facets.cells)))
        return np.linalg.norm(scaled, axis=0)

    @cached_property
    def is_ghosted(self) -> bool:
        """Whether every cell's neighbours are on its rank. Collective at first."""
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        num_cells = np.diff(self.mesh.topology.connectivity(self.dim - 1, self.dim).offsets)
        alone = np.count_nonzero(num_cells[self.facets] == 1)
        return self.comm.allreduce(alone == len(self.exterior), op=MPI.LAND)

    @cached_property
    def bounding_box(self) -> np.ndarray:
        """The lowest and the highest coordinates of the whole mesh. Collective at first."""
        extremes = [
            -self.axes.min(axis=1, initial=np.inf),
            self.axes.max(axis=1, initial=-np.inf),
        ]
        return total(self.comm, extremes, MPI.MAX) * [[-1], [1]]

    @cached_property
    def _cell_space(self) -> tuple[fem.FunctionSpace, np.ndarray | slice]:
        """DG0, and the owned cells' entries in it."""
        space = fem.functionspace(self.mesh, ("DG", 0))
        dofs = space.dofmap.list[: self.num_cells, 0]
        in_order = np.array_equal(dofs, np.arange(self.num_cells, dtype=dofs.dtype))
        return space, slice(self.num_cells) if in_order else dofs

    def cell_function(self, values: np.ndarray, name: str) -> fem.Function:
        """A DG0 function with these values on the owned cells. Collective."""
        space, dofs = self._cell_space
        function = fem.Function(space, name=name)
        function.x.array[dofs] = values
        function.x.scatter_forward()
        return function


_GEOMETRIES: WeakValueDictionary[int, Geometry] = WeakValueDictionary()


def geometry_of(mesh: Mesh) -> Geometry:
    """The mesh's geometry, shared by all problems on it until it moves. Collective."""
    _check_kind(mesh)
    known = _GEOMETRIES.get(id(mesh))
    if mesh.comm.allreduce(known is None or known.has_moved(), op=MPI.LOR) or known is None:
        known = _GEOMETRIES[id(mesh)] = Geometry(mesh)
    return known


def cofactors(corners: np.ndarray) -> np.ndarray:
    """The determinant times the inverse Jacobian, indexed by reference axis, axis and cell."""
    return adjugate(corners[:, 1:] - corners[:, :1])


def _measure(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diameters and the determinants."""
    edges = (corners[:, b] - corners[:, a] for a, b in simplex.entities(len(corners), 1))
    diameter = np.sqrt(reduce(np.maximum, (np.einsum("in,in->n", e, e) for e in edges)))
    return diameter, np.einsum("in,in->n", corners[:, 1] - corners[:, 0], cofactors(corners)[0])


def _read_only(array: np.ndarray) -> np.ndarray:
    """One type for numba, whatever DOLFINx allows."""
    view = np.ascontiguousarray(array, dtype=np.int32).view()
    view.flags.writeable = False
    return view


@kernel
def _arrange(rows: np.ndarray, orders: np.ndarray, choices: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(choices), 1024):
        for place in range(len(out)):
            for cell in range(np.uintp(start), np.uintp(min(start + 1024, len(choices)))):
                out[place, cell] = rows[cell, orders[choices[cell], place]]


def _sorting_orders(corners: np.ndarray) -> np.ndarray:
    dim = len(corners)
    pairs = list(combinations(range(dim + 1), 2))
    inversions = np.zeros(corners.shape[2], dtype=np.uint8)
    for bit, (a, b) in enumerate(pairs):
        later = corners[-1, a] > corners[-1, b]
        for axis in corners[-2::-1]:
            later = (axis[a] > axis[b]) | ((axis[a] == axis[b]) & later)
        inversions |= later.view(np.uint8) << bit
    return _orders_by_inversions(dim).take(inversions)


@cache
def _orders_by_inversions(dim: int) -> np.ndarray:
    pairs = list(combinations(range(dim + 1), 2))
    places = np.argsort(simplex.vertex_orders(dim), axis=1)
    codes = sum((places[:, a] > places[:, b]) << bit for bit, (a, b) in enumerate(pairs))
    lookup = np.zeros(2 ** len(pairs), dtype=np.uint8)
    lookup[codes] = np.arange(factorial(dim + 1))
    return lookup


def _check_kind(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}. "
            "From read_mesh, pass the result's .mesh."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise TypeError("The mesh is in single precision. Create it with dtype=numpy.float64.")
    if mesh.topology.cell_type not in (CellType.triangle, CellType.tetrahedron):
        raise ValueError(
            f"The mesh has {mesh.topology.cell_name()} cells. Use triangles or tetrahedra, or "
            "for a Problem also quadrilaterals or hexahedra."
        )
    if (order := compat.coordinate_element(mesh).degree) > MAX_ORDER:
        raise ValueError(f"The mesh has curved cells of order {order}. Use at most {MAX_ORDER}.")
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            "The mesh is a surface: its triangles have three coordinates. If it is planar, "
            "create it with two (gdim=2), or load it with read_mesh."
        )
    if np.dtype(default_scalar_type) != np.float64:
        raise TypeError("This DOLFINx is complex or single precision. Use its real float64 build.")
    if mesh.topology.index_map(mesh.topology.dim).size_global == 0:
        raise ValueError("The mesh has no cells.")
