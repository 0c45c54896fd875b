"""From a problem and a method to the discrete solution."""

import numpy as np
from dolfinx import fem
from ufl.classes import Expr

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import PetscOptions, Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.numbering import facet_nodes
from dolfinx_equilibrated.methods import Method, polynomials
from dolfinx_equilibrated.methods.method import options_of, with_options
from dolfinx_equilibrated.methods.upwinding import UpwindScheme
from dolfinx_equilibrated.problem import Problem, companion_of, sampler_of
from dolfinx_equilibrated.problem.load import Load, plus_constant, unit_density
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.problem import without_shift
from dolfinx_equilibrated.problem.sampler import Sampler
from dolfinx_equilibrated.recovery import fields
from dolfinx_equilibrated.solvers import custom
from dolfinx_equilibrated.solvers.floating import changes_of_level
from dolfinx_equilibrated.solvers.linear import LinearSolver
from dolfinx_equilibrated.solvers.nonlinear import iterate_on_state
from dolfinx_equilibrated.solvers.system import System


def solve(
    problem: Problem, method: Method, *, petsc_options: PetscOptions | None = None
) -> fem.Function:
    """Solve the problem by a finite element method.

    Where nothing fixes the level of u on a connected part of the mesh, the solution has mean zero.
    Solving the same problem again, after its sources or boundary values have changed in place,
    uses the same matrix and preconditioner. For quadrilaterals and hexahedra, the solution is on
    the simplices that they are split into.

    Args:
        problem: The problem.
        method: `Nonconforming(k)`, `SIPG(k)` or `Lagrange(k)`.
        petsc_options: Options for PETSc's KSP, without a prefix, in place of the default solver.

    Raises:
        ConvergenceError: If the linear solver does not converge.
        ValueError: If the data do not balance on a part where u floats, or a penalty is too small.
    """
    problem, shift = without_shift(problem)
    if shift:
        return shift.added_to(solve(problem, method, petsc_options=petsc_options), -1.0)
    if companion := companion_of(problem):
        method = with_options(methods.checked(method, companion.split.dim), companion.carry)
        return companion.split.restored(
            solve(companion.problem, method, petsc_options=petsc_options)
        )
    discrete, load = discretise(problem, method)
    return discrete.solve(load, None, petsc_options)


class DiscreteProblem:
    """An operator and a method, ready for any load. All methods are collective.

    It keeps the matrix and the preconditioner from its first solve until it is released or dropped.

    Attributes:
        scheme: The method's equations and flux.
    """

    def __init__(self, operator: Operator, method: Method) -> None:
        self.operator, self.method = operator, method
        self.scheme = methods.scheme_of(method)(method, operator)
        self._solvers: dict[int, LinearSolver] = {}
        if operator.contact and not self.scheme.may_jump:
            raise ValueError("A contact resistance needs SIPG, in which u can jump. Choose that.")
        if operator.convection and not self.scheme.is_conforming:
            raise ValueError(
                "A velocity needs Lagrange elements, on a mesh whose cells are joined by sides. "
                "Choose that method."
            )

    def release(self) -> None:
        """Free the matrix and the preconditioner now. A later solve makes them again."""
        while self._solvers:
            self._solvers.popitem()[1].close()

    def solver(self, load: Load) -> LinearSolver:
        """The linear solver, with this load."""
        if (direction := load.transport) in self._solvers:
            self._solvers[direction].system.set_load(load)
        else:
            scheme = (
                UpwindScheme(self.method, self.operator, direction) if direction else self.scheme
            )
            self._solvers[direction] = LinearSolver(scheme, load)
        return self._solvers[direction]

    def solve(
        self, load: Load, guess: Polynomial | None = None, options: PetscOptions | None = None
    ) -> fem.Function:
        """The discrete solution. An iteration starts from the guess at it."""
        if guess is not None:
            guess = plus_constant(self.operator, guess, -load.offset)
        uh = self._solve(load, guess, options)
        is_anchored: np.ndarray | bool = True
        if load.offset and self.operator.has_floating_parts:
            nodes = polynomials.Nodes(self.operator.geometry, uh.function_space)
            is_anchored = nodes.average(
                nodes.dofs, np.broadcast_to(self.operator.is_anchored, nodes.dofs.shape)
            )[0].x.array
        uh.x.array[:] += load.offset * is_anchored
        if load.singular:
            uh.x.array[:] += self.singular_part(load).x.array
        return uh

    def singular_part(self, load: Load) -> fem.Function:
        """The point sources' G in the method's space, as the nodal means of their projections."""
        nodes = self.scheme.nodes()
        G = sum(
            rate * green.kernel(self.operator.cells).coefficients
            for _, rate, green in load.singular
        )
        values = simplex.values(np.asarray(G)[: len(nodes.dofs)], nodes.points).T
        function = nodes.average(nodes.dofs, values)[0]
        trace = np.zeros((1, len(self.operator.dirichlet)))
        fixed = facet_nodes(nodes.points, nodes.dofs, self.operator.dirichlet.facets, trace, 0)
        function.x.array[nodes.average(*fixed)[1]] = 0.0
        return function

    def solve_shifted(
        self, load: Load, guess: Polynomial | None = None, options: PetscOptions | None = None
    ) -> Polynomial:
        """The same with the load's offset taken off both, which keeps more digits."""
        uh = self._solve(load, guess, options)
        return polynomials.coefficients(self.operator.geometry, uh, self.method.degree)

    def relative_residual(self, load: Load, w: Polynomial) -> float:
        """What an iterative solver tests of w plus the offset, with Jacobi's preconditioner."""
        system = self.solver(load).system
        residual = system.rhs - system.multiply(_start(system, w))
        rhs = system.rhs + system.multiply(system.is_free * load.offset / system.unit)
        squares = [np.sum((vector / system.diagonal) ** 2) for vector in (residual, rhs)]
        left, whole = np.sqrt(total(system.comm, squares))
        return float(left / whole) if whole else np.inf

    def _solve(
        self, load: Load, guess: Polynomial | None, options: PetscOptions | None
    ) -> fem.Function:
        options = custom.checked(self.operator.comm, options)
        solver = self.solver(load)
        system = solver.system
        x = np.zeros(system.size) if guess is None else _start(system, guess)
        try:
            solver.solve(x, options)
        except (RuntimeError, ValueError):
            self.release()
            raise
        uh = system.function(x)
        if self.operator.has_floating_parts:
            _remove_means(system, uh)
        return uh


def discretise(
    problem: Problem, method: Method, guess: Polynomial | None = None
) -> tuple[DiscreteProblem, Load]:
    """The problem as it is now. While its operator stays, so does the set-up. Collective.

    A nonlinear problem is solved, from a guess at u if there is one, and is linearised there.
    """
    sampler = sampler_of(problem)
    methods.checked(method, sampler.geometry.dim)
    discrete, load = _linear(sampler, method)
    if not discrete.operator.is_linear and sampler.attached.get(Load) is not load:

        def solve_for(state: Polynomial) -> Polynomial:
            sampler.linearise(state)
            discrete, load = _linear(sampler, method)
            w = discrete.solve_shifted(load, plus_constant(discrete.operator, state, -load.offset))
            sampler.attached[Load] = load
            return plus_constant(discrete.operator, w, load.offset)

        iterate_on_state(
            discrete.operator, solve_for, sampler.first_state() if guess is None else guess
        )
        discrete, load = _linear(sampler, method)
    if discrete.operator.boundary.conductors and sampler.attached.get(Load) is not load:
        sampler.raise_conductors(changes_of_level(discrete.operator, load, discrete.solve_shifted))
        discrete, load = _linear(sampler, method)
        sampler.attached[Load] = load
    return discrete, load


def _linear(sampler: Sampler, method: Method) -> tuple[DiscreteProblem, Load]:
    operator, load = sampler.current(method.degree)
    if any(isinstance(option, Expr) for option in options_of(method).values()):
        return DiscreteProblem(operator, method), load  # Its values may have changed.
    known = sampler.attached.get(DiscreteProblem)
    if known is None or known.method != method:
        known = sampler.attached[DiscreteProblem] = DiscreteProblem(operator, method)
    return known, load


def _start(system: System, guess: Polynomial) -> np.ndarray:
    """The free values of a piecewise polynomial, shifted to vanish where a part is pinned."""
    operator, nodes = system.operator, system.nodes
    values = fields.transform(np.linalg.inv(nodes.shape_functions), guess)
    if operator.has_floating_parts:
        is_anchor = np.zeros(operator.geometry.num_cells)
        is_anchor[operator.forest.anchors] = 1.0
        values -= operator.on_floating_parts(values[0] * is_anchor, is_anchor)
    return (
        nodes.average(nodes.dofs, values)[0].x.array[: system.size] * system.is_free / system.unit
    )


def _remove_means(system: System, uh: fem.Function) -> None:
    operator, nodes, cells = system.operator, system.nodes, system.operator.cells
    u, density = nodes.read(uh), unit_density(operator, cells).coefficients
    integrals = cells.scale * np.einsum("in,in->n", density[: len(u)], u)
    means = operator.on_floating_parts(integrals, cells.integrals(density))
    uh.x.array[:] -= nodes.average(nodes.dofs, np.broadcast_to(means, nodes.dofs.shape))[0].x.array
