"""A problem's data as UFL expressions, with the measures that they hold on."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import TypeAlias

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, ReferenceNormal

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.data.expression import nodes
from dolfinx_equilibrated.data.symbolic import to_ufl
from dolfinx_equilibrated.data.tracing import trace
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.problem.datum import Datum
from dolfinx_equilibrated.problem.expressions import is_cellwise_constant
from dolfinx_equilibrated.problem.pieces import Piece, with_normals

#: The integrals that one term adds to the bilinear and the linear form.
Contribution: TypeAlias = Iterator[ufl.Form]

_SPARE_DEGREES = 8  # Of the rule that projects a callable, beyond what a polynomial needs.
_STEPS = ("less", "less_equal", "where", "floor", "atan2")
_RANK = 1e-10  # A smaller singular value belongs to a polynomial that vanishes on the facet.


class UflData:
    """The data of a problem on simplices, for a method of one degree. All is collective."""

    def __init__(self, problem: Problem, degree: int) -> None:
        sampler = sampler_of(problem)
        self._problem = problem
        self._degree = degree
        self._geometry = sampler.geometry
        self._cells = sampler.cells
        self._boundary = sampler.boundary
        self.mesh = problem.mesh
        self.dx = ufl.dx(domain=self.mesh)
        exterior = self._boundary.exterior
        assert exterior.parts is not None
        tags = np.unique(np.concatenate(self.mesh.comm.allgather(np.unique(exterior.parts))))
        # DOLFINx takes no negative number for a measure. The others are kept.
        numbers = np.where(tags >= 0, tags, tags.max(initial=0) + 1 + np.arange(len(tags)))
        self._numbers = dict(zip(tags.tolist(), numbers.tolist(), strict=True))
        order = np.argsort(exterior.indices)
        values = numbers[np.searchsorted(tags, exterior.parts[order])].astype(np.int32)
        marked = dolfinx.mesh.meshtags(self.mesh, exterior.dim, exterior.indices[order], values)
        self._ds = ufl.ds(domain=self.mesh, subdomain_data=marked)

    def is_zero(self, name: str) -> bool:
        """Whether an argument of the problem is the number zero."""
        given = getattr(self._problem, name)
        return isinstance(given, Real) and not given

    def on_cells(self, name: str, trace_degree: int | None = None) -> Expr:
        """An argument of the problem that lives on the cells, as one expression.

        With `trace_degree`, whatever varies within a cell is projected onto that degree. Then it
        has each cell's own values on a facet, even if its formula jumps there.
        """
        given = getattr(self._problem, name)
        cells = self._cells.where
        if not isinstance(given, Mapping):
            return self._expression(given, name, cells, trace_degree)
        # A table of numbers is one Function, so that the form does not grow with the materials.
        numbers, labels = np.zeros((2, len(cells)))
        others = []
        for tag in sorted(given):
            chosen = self._cells.parts == tag
            if isinstance(given[tag], Real):
                numbers[chosen] = given[tag]
            else:
                others.append(self._expression(given[tag], name, cells[chosen], trace_degree))
                labels[chosen] = len(others)
        result: Expr = self._geometry.cell_function(numbers, name)
        label = self._geometry.cell_function(labels, "material")
        for number, value in enumerate(others, 1):
            if value.ufl_shape != result.ufl_shape:
                value, result = map(self._as_matrix, (value, result))
            result = ufl.conditional(abs(label - number) < 0.5, value, result)
        return result

    def on_boundary(self, name: str) -> Iterator[tuple[tuple[Expr, ...], ufl.Measure]]:
        """Each entry of a boundary condition: its one or two data, and its measure."""
        given = getattr(self._problem, name)
        exterior = self._boundary.exterior
        assert exterior.parts is not None
        if isinstance(given, Mapping):
            entries = [([tag], given[tag]) for tag in sorted(given)]
        else:
            rest = [tag for tag in self._numbers if tag not in self._boundary.named]
            entries = [(rest, given)] if rest and given is not None else []
        for tags, entry in entries:
            facets = exterior.facets[np.isin(exterior.parts, tags)]
            members = entry if isinstance(entry, tuple) else (entry,)
            values = tuple(self._expression(member, name, facets) for member in members)
            yield values, self._ds(tuple(self._numbers[tag] for tag in tags))

    def by_facet(self, values: np.ndarray, name: str) -> Expr:
        """A number for each facet of each sorted cell, as seen from that cell."""
        dim = self._geometry.dim
        function = self._function(0, (dim + 1,), name)
        rows = function.function_space.dofmap.list[: len(self._cells), 0]
        numbers = simplex.vertex_orders(dim)[self._geometry.orders].T
        function.x.array.reshape(-1, dim + 1)[rows, numbers] = values
        function.x.scatter_forward()
        return self._of_this_facet(function)

    def _expression(
        self, value: Argument, name: str, where: Entities, trace_degree: int | None = None
    ) -> Expr:
        if isinstance(value, Real | np.ndarray):
            return fem.Constant(self.mesh, np.array(value, dtype=float))
        if trace_degree is None and not isinstance(value, Expr):
            value = self._symbolic(value)
        if isinstance(value, Expr) and (trace_degree is None or is_cellwise_constant(value)):
            # UFL would drop a term that is zero, and with it the form's arguments.
            return fem.Constant(self.mesh, 0.0) if isinstance(value, ufl.classes.Zero) else value
        # The matrix sees a coefficient only through its projection onto twice the degree.
        return self._projected(value, name, where, trace_degree or 2 * self._degree)

    def _symbolic(self, function: Argument) -> Argument:
        """A callable in UFL, if it is a scalar formula that has no steps.

        Round-off in DOLFINx's points could take them to the wrong side of a step such as x >= 1.
        """
        entries = trace(function)
        if entries is None or entries.shape or not entries.item().leaves:
            return function
        if any(node.operation in _STEPS for node in nodes([entries.item()])):
            return function
        return to_ufl(entries.item(), self.mesh)

    def _projected(self, value: Argument, name: str, where: Entities, degree: int) -> Expr:
        """A polynomial on each cell or facet. The datum is evaluated on those alone."""
        geometry = self._geometry
        dim = geometry.dim
        on_facets = isinstance(where, Facets)
        points, weights = simplex.quadrature(dim - on_facets, 2 * degree + _SPARE_DEGREES)
        datum = Datum(value, geometry, name, on_boundary=on_facets, may_be_tensor=name == "A")
        entries = datum.entries(where)
        order = geometry.curvature.degree if geometry.curvature else 1
        columns = np.arange(len(where))
        piece = with_normals(Piece(geometry, entries, where, columns, {datum: entries}, order))
        piece.prepare(points)
        with together(geometry.comm):
            values = piece.values(points)
        is_matrix = bool(entries.shape)
        shape = (dim + 1,) if on_facets else (dim, dim) * is_matrix
        function = self._function(degree, shape, name)
        space = function.function_space
        rows = function.x.array.reshape(-1, space.dofmap.bs)
        shape_functions = simplex.shape_functions(space.ufl_element().basix_element)

        def fit(points: np.ndarray) -> np.ndarray:
            table = np.sqrt(weights)[:, None] * (simplex.basis(degree, points).T @ shape_functions)
            return (np.linalg.pinv(table, _RANK) * np.sqrt(weights)).T

        cells = where.cells if isinstance(where, Facets) else where
        kinds = np.array(
            [geometry.orders[cells], where.local if isinstance(where, Facets) else 0 * cells]
        )
        for order, local in np.unique(kinds, axis=1).T:
            chosen = (kinds[0] == order) & (kinds[1] == local)
            vertices = simplex.vertex_orders(dim)[order]
            dofs = space.dofmap.list[cells[chosen]]
            if on_facets:
                inside = simplex.embed(dim, vertices[simplex.entities(dim, dim - 1)[local]], points)
                rows[dofs, vertices[local]] = values[chosen] @ fit(inside)
            else:
                fitted = values[..., chosen, :] @ fit(simplex.embed(dim, vertices, points))
                rows[dofs.ravel()] = fitted.reshape(-1, dofs.size).T
        function.x.scatter_forward()
        return self._of_this_facet(function) if on_facets else function

    def _function(self, degree: int, shape: tuple[int, ...], name: str) -> fem.Function:
        space = fem.functionspace(self.mesh, ("DG", degree, shape) if shape else ("DG", degree))
        return fem.Function(space, name=name)

    def _of_this_facet(self, function: fem.Function) -> Expr:
        """The component for the facet at hand. Facet i > 0 has the reference normal -e_i."""
        normal = ReferenceNormal(self.mesh)
        result = function[0]
        for axis in range(self._geometry.dim):
            result = ufl.conditional(normal[axis] < -0.5, function[axis + 1], result)
        return result

    def _as_matrix(self, value: Expr) -> Expr:
        return value if value.ufl_shape else value * ufl.Identity(self._geometry.dim)
