"""Between DOLFINx functions and coefficients on the sorted cells."""

from collections.abc import Callable
from functools import cache

import numpy as np
from dolfinx import fem, la

from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.core.parallel import refuse
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.entities import MeshEntities
from dolfinx_equilibrated.problem.datum import LARGEST
from dolfinx_equilibrated.problem.expressions import check_terminal
from dolfinx_equilibrated.recovery import fields

_SAME_FUNCTION = 1e-9  # Round-off in the tables of an element of high degree.


class Nodes:
    """A scalar space whose degrees of freedom only change places when a cell is sorted.

    Attributes:
        dofs: The local degrees of freedom of each sorted cell.
        shape_functions: The matrix from those to the cell's coefficients.
    """

    def __init__(self, geometry: Geometry, space: fem.FunctionSpace) -> None:
        self.space = space
        self.shape_functions, orders = _tables(space.ufl_element())
        assert orders is not None
        self.dofs = geometry.sort(space.dofmap.list, orders)

    @property
    def points(self) -> np.ndarray:
        """The barycentric points at which the degrees of freedom are values."""
        return simplex.barycentric(compat.interpolation_points(self.space))

    def global_dofs(self) -> np.ndarray:
        """The degrees of freedom of each sorted cell, as all ranks number them."""
        if self.space.mesh.comm.size == 1:
            return self.dofs
        dof_map = self.space.dofmap.index_map
        return np.append(np.arange(*dof_map.local_range), dof_map.ghosts)[self.dofs]

    def read(self, function: fem.Function, offset: float = 0.0) -> np.ndarray:
        """The coefficients of a function of the space, less a constant."""
        values = function.x.array - offset if offset else function.x.array
        return fields.collect(self.shape_functions, values[:, None], self.dofs)

    def average(self, dofs: np.ndarray, values: np.ndarray) -> tuple[fem.Function, np.ndarray]:
        """The mean of the values that all ranks give each dof, and which got any. Collective."""
        function = fem.Function(self.space)
        size = len(function.x.array)
        function.x.array[:] = np.bincount(dofs.ravel(), values.ravel(), size)
        return function, _mean_over_ranks(function, np.bincount(dofs.ravel(), minlength=size))

    def add_load(self, load: np.ndarray, vector: np.ndarray) -> None:
        """Add a load on each cell's polynomials to the local entries of a vector."""
        table = np.ascontiguousarray(self.shape_functions.T)
        fields.deposit(table, load, fields.UNWEIGHTED, self.dofs, vector[:, None])


@cache
def _tables(element: compat.Element) -> tuple[np.ndarray, np.ndarray | None]:
    """The shape functions, and how they change places with the vertices, if they do only that."""
    dim, degree = compat.topological_dimension(element.cell), element.embedded_superdegree
    shape_functions = simplex.shape_functions(element.basix_element)
    if element.dim != simplex.size(dim, degree):
        return shape_functions, None
    changes = np.linalg.solve(shape_functions, simplex.reorderings(dim, degree) @ shape_functions)
    orders = changes.argmax(axis=2)
    only_places = np.allclose(changes, np.eye(element.dim)[orders], rtol=0, atol=_SAME_FUNCTION)
    return shape_functions, orders if only_places else None


def check_solution(geometry: MeshEntities, uh: fem.Function) -> None:
    """Refuse what is not a finite scalar piecewise polynomial on the mesh. Collective."""
    if not isinstance(uh, fem.Function):
        raise TypeError(f"uh must be a dolfinx.fem.Function, not {type(uh).__name__}.")
    check_terminal(uh, geometry.mesh, "uh")
    if uh.ufl_shape != () or len(uh.function_space.component()):
        raise ValueError(
            "uh must be a scalar Function. Of a vector or mixed one, pass .sub(i).collapse()."
        )
    refuse_macro_element(uh, "uh")
    uh.x.scatter_forward()
    values = uh.x.array
    refuse(
        geometry.comm,
        not -LARGEST <= values.min(initial=0.0) <= values.max(initial=0.0) <= LARGEST,
        f"uh is not finite (or exceeds {LARGEST:g}). Check that its solver converged.",
    )


def refuse_macro_element(function: fem.Function, name: str) -> None:
    """Refuse a function that is not one polynomial on each cell."""
    if function.ufl_element().polyset_type.name != "standard":
        raise ValueError(
            f"{name} is in a macro element, but must be one polynomial on each cell. Interpolate "
            "it into a Lagrange or DG space."
        )


def owned_values(function: fem.Function) -> np.ndarray:
    """The values of a DG0 function, in the order of the owned cells."""
    topology, dofs = function.function_space.mesh.topology, function.function_space.dofmap.list
    return function.x.array[dofs[: topology.index_map(topology.dim).size_local, 0]]


def coefficients(
    geometry: Geometry, function: fem.Function, degree: int, offset: float = 0.0
) -> np.ndarray:
    """A scalar function less a constant, in a degree that is at least its own. Collective."""
    space, element = function.function_space, function.ufl_element()
    direct = element.embedded_superdegree == degree and not space.element.needs_dof_transformations
    if not direct or _tables(element)[1] is None:
        space = fem.functionspace(geometry.mesh, ("DG", degree))
        original, function = function, fem.Function(space)
        function.interpolate(original)
    return Nodes(geometry, space).read(function, offset)


def interpolate(
    geometry: Geometry,
    components: np.ndarray,
    degree: int,
    function: fem.Function,
    adjust: Callable[[np.ndarray, np.ndarray], None] | None = None,
) -> fem.Function:
    """Set a new function to a piecewise polynomial, indexed by component, coefficient and cell.

    `adjust` may change the values, by component, cell and point, and is given the points too.
    """
    points = simplex.barycentric(compat.interpolation_points(function.function_space))
    values = np.empty((len(components), geometry.num_cells, len(points)))
    for number, order in enumerate(simplex.vertex_orders(geometry.dim)):
        cells = np.flatnonzero(geometry.orders == number)
        values[:, cells] = components.take(cells, axis=2).mT @ simplex.basis(
            degree, points[:, order]
        )
    if adjust:
        adjust(values, points)
    # DOLFINx asks for the points cell by cell, so their coordinates need not be read.
    owned = np.arange(geometry.num_cells, dtype=np.int32)
    function.interpolate(lambda x: values.reshape(len(values), -1), owned)
    dofmap = function.function_space.dofmap
    was_set = np.zeros(len(function.x.array) // dofmap.bs)
    was_set[dofmap.list[: geometry.num_cells]] = 1.0
    _mean_over_ranks(function, was_set)
    return function


def _mean_over_ranks(function: fem.Function, counts: np.ndarray) -> np.ndarray:
    """Turn each rank's sums of `counts` terms into means; a dof's owner need not have a term."""
    dofmap = function.function_space.dofmap
    total = la.vector(dofmap.index_map)
    total.array[:] = counts
    for vector in (function.x, total):
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    function.x.array.reshape(-1, dofmap.bs)[:] /= np.maximum(total.array, 1.0)[:, None]
    return total.array > 0
