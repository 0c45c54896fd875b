"""The weights and penalties of interior penalty methods."""

from functools import cached_property
from numbers import Real

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.classes import Expr

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.compiler import compile_form
from dolfinx_equilibrated.core.parallel import refuse
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.problem import expressions
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields


class Penalty:
    """The options of `SIPG`, as arrays on one mesh."""

    def __init__(
        self, operator: Operator, interior: Argument, boundary: Argument, weighted: bool
    ) -> None:
        self._operator, self._geometry, self._weighted = operator, operator.geometry, weighted
        self._interior, self._boundary = interior, interior if boundary is None else boundary

    @cached_property
    def _harmonic_weights(self) -> np.ndarray:
        A = self._operator.A
        return self._one_on_boundary(A.smallest_across / (A.smallest + A.smallest_across))

    @cached_property
    def weights(self) -> np.ndarray:
        """Each cell's weight in the average on each of its facets. Collective at first."""
        if self._weighted:
            return self._harmonic_weights
        return self._one_on_boundary(np.full(self._geometry.facets.shape, 0.5))

    def _one_on_boundary(self, weights: np.ndarray) -> np.ndarray:
        exterior = self._geometry.exterior
        weights[exterior.local, exterior.cells] = 1.0
        return weights

    def on_facets(self) -> np.ndarray:
        """The penalty times the scale of each local facet. Collective."""
        result = self._evaluate(self._interior, on_boundary=False)
        if self._boundary is not self._interior or isinstance(self._boundary, Expr):
            indices = self._operator.dirichlet.indices
            result[indices] = self._evaluate(self._boundary, on_boundary=True)[indices]
        return result

    def _evaluate(self, penalty: Argument, on_boundary: bool) -> np.ndarray:
        geometry = self._geometry
        if isinstance(penalty, Expr):
            return _integrate(geometry, _on_mesh(penalty, geometry.mesh), on_boundary)
        halo = geometry.halo(geometry.dim - 1)
        result = np.zeros((halo.size, 1))
        if penalty is None:
            identity = np.eye(geometry.dim + 1)
            fields.deposit(
                identity, self._safe_shares(), fields.UNWEIGHTED, geometry.facets, result
            )
            return halo.combine(result[:, 0])
        alpha = self._operator.A.smallest * self._harmonic_weights
        result[geometry.facets, 0] = penalty * alpha * _scale_over_diameter(geometry)
        return result[:, 0]

    def _safe_shares(self) -> np.ndarray:
        """Each cell's share of the default penalty.

        It is twice what Warburton and Hesthaven's inverse trace inequality asks.
        """
        dim, degree, A = self._operator.dim, self._operator.degree, self._operator.A
        shares = (
            2 * (dim + 1) * degree * (degree + dim - 1) * self.weights**2 * A.facet_conductance()
        )
        for block in A.variations:
            # A constant gradient has exactly the energy that the mean of A gives it.
            least, greatest = block.seen
            shares[:, block.cells] *= greatest**2 / (least if degree > 1 else 1.0)
        return shares


def check(penalty: Argument, name: str) -> None:
    """Refuse what is not None, a positive number or a scalar UFL expression."""
    if isinstance(penalty, Expr):
        expressions.check_scalar(penalty, name)
    elif isinstance(penalty, Real) and not isinstance(penalty, bool):
        if not 0 < float(penalty) < np.inf:
            raise ValueError(f"{name} must be positive and finite, not {penalty}.")
    elif penalty is not None:
        raise TypeError(f"{name} must be None, a number or a UFL expression, not {penalty!r}.")


def require_ghosts(geometry: Geometry, subject: str) -> None:
    """Refuse a mesh on which DOLFINx cannot integrate over interior facets. Collective."""
    if not geometry.is_ghosted:
        raise ValueError(
            f"{subject} needs ghost cells in parallel. Create the mesh with "
            "ghost_mode=dolfinx.mesh.GhostMode.shared_facet."
        )


def _on_mesh(penalty: Expr, mesh: Mesh) -> Expr:
    """A user's penalty on this mesh, which may be a refinement of its own."""

    def keep(function: fem.Function) -> fem.Function:
        expressions.check_terminal(function, mesh, "A Function in the penalty")
        return function

    return expressions.moved(penalty, mesh, keep)


def _two_sided(penalty: Expr) -> Expr:
    """A penalty that names no side, such as alpha/h, is averaged."""
    return penalty if expressions.restrictions(penalty) else ufl.avg(penalty)


def _one_sided(penalty: Expr) -> Expr:
    """The penalty with both sides of the facet taken from one cell: alpha/avg(h) gives alpha/h."""
    sides = {side: side.ufl_operands[0] for side in expressions.restrictions(penalty)}
    return expressions.substituted(penalty, sides)


def _integrate(geometry: Geometry, penalty: Expr, on_boundary: bool) -> np.ndarray:
    """A user's penalty times the facet scale, on the interior or the boundary facets."""
    dim = geometry.dim
    require_ghosts(geometry, "A penalty in UFL")
    space = fem.functionspace(geometry.mesh, ("CR", 1))
    # At a facet's midpoint its own basis function is one and the others vanish.
    v, midpoint = ufl.TestFunction(space), {"quadrature_degree": 1}
    if on_boundary:
        form = _one_sided(penalty) * v * ufl.ds(metadata=midpoint)
    else:
        form = _two_sided(penalty) * ufl.avg(v) * ufl.dS(metadata=midpoint)
    vector = fem.assemble_vector(compile_form(form))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    result = np.zeros(geometry.halo(dim - 1).size)
    dofs = geometry.sort(space.dofmap.list, simplex.entity_orders(dim, dim - 1))
    result[geometry.facets] = vector.array[dofs] * simplex.constant(dim - 1) ** 2
    refuse(
        geometry.comm,
        not np.all((result >= 0) & np.isfinite(result)),
        "The penalty is negative or not finite on some facet. Make it positive.",
    )
    return result


def _scale_over_diameter(geometry: Geometry) -> np.ndarray | float:
    """For each facet of each cell."""
    if geometry.dim == 2:
        return 1.0
    corners = geometry.corners()
    edges = [corners[:, b] - corners[:, a] for a, b in simplex.entities(3, 1)]
    squares = np.array([np.einsum("in,in->n", edge, edge) for edge in edges])
    sides = simplex.facet_entities(3, 1)
    normals = (np.cross(edges[a], edges[b], axis=0) for a, b, _ in sides)
    return np.sqrt([np.einsum("in,in->n", n, n) for n in normals] / squares[sides].max(axis=1))
