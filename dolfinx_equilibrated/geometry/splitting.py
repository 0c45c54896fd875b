"""A mesh of simplices that stands in for quadrilaterals, hexahedra, or a plane in space.

Cells are cut in their own reference coordinates, and the simplices take their nodes from the
cell's map. So the domain is the same, and a polynomial of degree k in each of d reference
coordinates is one of degree d k on each simplex. Where a cell is distorted, its simplices are
curved.
"""

from collections.abc import Iterator

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import CellType, GhostMode, Mesh, MeshTags

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.compiler import compile_expression
from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.geometry import simplices, tags
from dolfinx_equilibrated.geometry.building import at_nodes, keep_owners, with_nodes
from dolfinx_equilibrated.geometry.cells import MAX_ORDER
from dolfinx_equilibrated.geometry.entities import MeshEntities
from dolfinx_equilibrated.geometry.parts import as_meshtags
from dolfinx_equilibrated.geometry.planes import Plane

_ROUND_OFF = 32 * np.finfo(float).eps  # Of the coordinates.


def needs_split(mesh: Mesh) -> bool:
    """Whether this is a mesh that `Split` is for."""
    if not isinstance(mesh, Mesh) or mesh.geometry.x.dtype != np.float64:
        return False
    kind = mesh.topology.cell_type
    is_embedded = kind == CellType.triangle and mesh.geometry.dim == 3
    return is_embedded or kind in (CellType.quadrilateral, CellType.hexahedron)


class Split:
    """A mesh's cells as simplices with as many coordinates as dimensions. All is collective.

    Attributes:
        original: The mesh that was split.
        mesh: The simplices. Each is on the rank of its parent cell.
        plane: The plane whose coordinates they have, if the original has three in 2D.
        is_cut: Whether the original cells are no simplices themselves.
        is_affine: Whether all of those are triangles, parallelograms or parallelepipeds.
        parents: For each owned simplex, the cell that it lies in.
        entities: Those of the original mesh.
    """

    def __init__(self, original: Mesh, straight: bool = False) -> None:
        """With `straight`, the simplices are the straight ones through the same vertices."""
        self.original, self._x = original, original.geometry.x.copy()
        self.entities, self.dim = MeshEntities(original), original.topology.dim
        refuse(original.comm, not np.isfinite(self._x).all(), "Mesh coordinates must be finite.")
        if original.topology.index_map(self.dim).size_global == 0:
            raise ValueError("The mesh has no cells.")
        self.plane = Plane.of(original) if original.geometry.dim > self.dim else None
        self.is_cut = original.topology.cell_type != CellType.triangle
        self._num_cells = original.topology.index_map(self.dim).size_local
        self._vertices = np.asarray(basix.geometry(original.basix_cell()))
        rows = compat.geometry_dofmap(original)[: self._num_cells]
        x = self._x[:, : self.dim] if self.plane is None else self._x @ self.plane.axes
        self.parents = np.arange(self._num_cells)
        self._corners = np.tile(np.arange(self.dim + 1), (self._num_cells, 1))
        connected = self._cut(x, rows[:, : len(self._vertices)]) if self.is_cut else original
        self.mesh = self._shape(connected, x[rows], straight)
        self._own_entities = MeshEntities(self.mesh)

    def _cut(self, x: np.ndarray, rows: np.ndarray) -> Mesh:
        """Create the straight simplices, and note each one's vertices in its parent."""
        comm, node_map = self.original.comm, self.original.geometry.index_map()
        cuts = simplices.cut(self._x[rows])
        corners, parents = cuts.reshape(-1, self.dim + 1), self.parents.repeat(cuts.shape[1])
        numbers = np.concatenate([np.arange(*node_map.local_range), node_map.ghosts])
        mesh = compat.create_mesh(
            comm,
            numbers[rows[parents[:, None], corners]],
            np.ascontiguousarray(x[: node_map.size_local]),
            self._coordinate_element(1),
            compat.cell_partitioner(GhostMode.shared_facet, keep_owners) if comm.size > 1 else None,
        )
        inputs = mesh.topology.original_cell_index[: len(parents)] - (
            comm.exscan(len(parents)) or 0
        )
        self.parents, self._corners = parents[inputs], corners[inputs]
        return mesh

    def _coordinate_element(self, order: int) -> compat.Element:
        cell, variant = simplex.CELLS[self.dim], basix.LagrangeVariant.equispaced
        return basix.ufl.element("P", cell, order, lagrange_variant=variant, shape=(self.dim,))

    def _shape(self, connected: Mesh, nodes: np.ndarray, straight: bool) -> Mesh:
        """Give the simplices their parents' maps, from the nodes of each parent."""
        cmap, cell = compat.coordinate_element(self.original), self.original.basix_cell()
        variant = basix.LagrangeVariant(cmap.variant)
        cell_map = basix.create_element(basix.ElementFamily.P, cell, cmap.degree, variant)
        edges = nodes[:, 2 ** np.arange(self.dim)] - nodes[:, :1]
        bulges = np.abs(nodes - nodes[:, :1] - np.asarray(cell_map.points) @ edges)
        noise = _ROUND_OFF * np.abs(nodes).max(axis=1, keepdims=True)
        self.is_affine = not total(self.original.comm, np.any(bulges > noise))
        order = 1 if straight or self.is_affine else self.exact_degree(cmap.degree)
        if order > MAX_ORDER:
            raise ValueError(
                f"The mesh has curved {cell.name} cells of order {cmap.degree}. Use at most "
                f"{MAX_ORDER // self.exact_degree(1)}."
            )
        if order == 1 and self.is_cut:
            return connected
        element = self._coordinate_element(order)
        return with_nodes(connected, element, self._evaluate(cell_map, nodes, element))

    def exact_degree(self, degree: int) -> int:
        """The degree on the simplices of a polynomial that has this one on the original cells."""
        return degree * self.dim if self.is_cut else degree

    def check_unmoved(self) -> None:
        """Refuse an original whose coordinates have changed."""
        moved = not np.array_equal(self._x, self.original.geometry.x)
        refuse(self.original.comm, moved, "The mesh has moved. Create a new Problem on it.")

    def _kinds(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Simplices that lie alike in their parents, and their vertices' reference coordinates."""
        codes = self._corners @ len(self._vertices) ** np.arange(self.dim + 1)
        for code in np.unique(codes):
            alike = np.flatnonzero(codes == code)
            yield alike, self._vertices[self._corners[alike[0]]]

    def _evaluate(
        self, source: basix.finite_element.FiniteElement, dofs: np.ndarray, target: compat.Element
    ) -> np.ndarray:
        """Values by simplex, node of the target and component, from each parent's dofs."""
        points = simplex.barycentric(np.asarray(target.basix_element.points))
        values = np.empty((len(self.parents), len(points), dofs.shape[2]))
        for alike, vertices in self._kinds():
            table = simplex.cleaned(np.asarray(source.tabulate(0, points @ vertices))[0, :, :, 0])
            own = dofs[self.parents[alike]]
            if not np.allclose(table.sum(axis=1), 1.0, rtol=0, atol=_ROUND_OFF * len(table.T)):
                values[alike] = table @ own
                continue
            # Measured from the nearest node, a value that is constant on a facet stays exactly so.
            for node in np.unique(nearest := table.argmax(axis=1)):
                base, near = own[:, node, None], np.flatnonzero(nearest == node)
                values[alike[:, None], near] = base + table[near] @ (own - base)
        return values

    def check_function(self, function: fem.Function, name: str) -> None:
        """Refuse a function that is not one polynomial on each simplex."""
        element = function.ufl_element()
        is_mapped = not (element.pullback.is_identity or element.is_symmetric)
        if element.polyset_type != basix.PolysetType.standard or (is_mapped and not self.is_affine):
            raise ValueError(
                f"{name} is a Function that is not one polynomial in each cell's reference "
                "coordinates. Interpolate it into a Lagrange or DG space."
            )

    def _keeps_dofs(self, function: fem.Function) -> bool:
        """Whether its degrees of freedom mean the same on both meshes."""
        element = function.ufl_element()
        return not (self.is_cut or element.is_mixed) and element.pullback.is_identity

    def space_for(self, function: fem.Function, degree: int | None = None) -> fem.FunctionSpace:
        """A space on the simplices that holds the function, or else has this degree."""
        element = function.ufl_element()
        if self._keeps_dofs(function):
            return fem.functionspace(self.mesh, element)
        if degree is None:
            degree = self.exact_degree(element.embedded_superdegree)
        family = "Lagrange" if degree and is_continuous(function) else "DG"
        return fem.functionspace(self.mesh, (family, degree, function.ufl_shape))

    def transfer(self, function: fem.Function, twin: fem.Function) -> fem.Function:
        """Set a function of `space_for` to one on the original mesh, and return it."""
        element, space = function.ufl_element(), twin.function_space
        function.x.scatter_forward()
        if not (self._keeps_dofs(function) or _has_plain_dofs(function)):
            kind = ("DG", element.embedded_superdegree, function.ufl_shape)
            broken = fem.Function(fem.functionspace(self.original, kind))
            points = compat.interpolation_points(broken.function_space)
            broken.interpolate(compile_expression(function, points, self.original.comm))
            function = broken
        values = _by_cell(function, self._num_cells)
        if self.is_cut or function.ufl_element() != twin.ufl_element():
            values = self._evaluate(
                function.ufl_element().basix_element, values, twin.ufl_element()
            )
        twin.x.array[:] = at_nodes(space, values).ravel()
        return twin

    def restored(self, twin: fem.Function) -> fem.Function:
        """A scalar function on the original mesh, unless that was cut and so cannot hold it."""
        if self.is_cut:
            return twin
        space = fem.functionspace(self.original, twin.ufl_element())
        function = fem.Function(space, name=twin.name)
        function.x.array[:] = at_nodes(space, _by_cell(twin, len(self.parents))).ravel()
        return function

    def within(self, cells: np.ndarray) -> np.ndarray:
        """The owned simplices that lie in these cells of the original mesh."""
        return np.flatnonzero(np.isin(self.parents, cells))

    def root_sum_squares(self, indicators: fem.Function) -> fem.Function:
        """Indicators on the original cells, from those on the simplices."""
        squares = _by_cell(indicators, len(self.parents)).ravel() ** 2
        space = fem.functionspace(self.original, ("DG", 0))
        result = fem.Function(space, name=indicators.name)
        sums = np.bincount(self.parents, squares, self._num_cells)
        result.x.array[space.dofmap.list[: self._num_cells, 0]] = np.sqrt(sums)
        result.x.scatter_forward()
        return result

    def cell_tags(self, given: MeshTags) -> MeshTags:
        """Each simplex with its parent's tag."""
        markers = tags.markers(self.entities, given, self.dim, "cell_tags")
        halo = self._own_entities.halo(self.dim)
        values = np.full(halo.size, tags.UNTAGGED)
        values[: len(self.parents)] = markers[self.parents]
        return as_meshtags(self.mesh, self.dim, halo.update(values), given)

    def facet_tags(self, given: MeshTags) -> MeshTags:
        """Each facet with the tag of the original facet that it lies in."""
        dim = self.dim
        markers = tags.markers(self.entities, given, dim - 1, "facet_tags")
        # A set of vertices is a number with a bit for each.
        mine = (1 << self._corners[:, simplex.entities(dim, dim - 1)]).sum(axis=2)
        theirs = (1 << np.array(basix.topology(self.original.basix_cell())[dim - 1])).sum(axis=1)
        cells, local, outer = np.nonzero(mine[:, :, None] & ~theirs == 0)
        halo = self._own_entities.halo(dim - 1)
        values = np.full(halo.size, tags.UNTAGGED)
        inherited = markers[self.entities.links(dim, dim - 1)[self.parents[cells], outer]]
        values[self._own_entities.links(dim, dim - 1)[cells, local]] = inherited
        return as_meshtags(self.mesh, dim - 1, halo.combine(values, np.maximum), given)


def is_continuous(function: fem.Function) -> bool:
    """Whether its element makes it continuous."""
    element = function.ufl_element()
    return not element.is_mixed and element.basix_element.sobolev_space == basix.SobolevSpace.H1


def _has_plain_dofs(function: fem.Function) -> bool:
    """Whether each component is a sum of the reference cell's shape functions, as they stand."""
    element = function.ufl_element()
    return (
        not element.is_mixed
        and element.pullback.is_identity
        and element.basix_element.value_size == 1
        and not function.function_space.element.needs_dof_transformations
    )


def _by_cell(function: fem.Function, num_cells: int) -> np.ndarray:
    """The degrees of freedom, indexed by owned cell, node and component."""
    dofmap = function.function_space.dofmap
    return function.x.array.reshape(-1, dofmap.bs)[dofmap.list[:num_cells]]
