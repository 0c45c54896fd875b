"""Solutions from users' own forms and solvers: ordinary differences pass, and wrong ones do not."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, box_mesh, integrate, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
KRYLOV = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8, "ksp_max_it": 10_000}
VARIANTS = basix.LagrangeVariant
ELEMENTS = {
    "CR": basix.ufl.element("CR", "triangle", 1),
    "NC3": deq.nonconforming_element(3),
    "P1": basix.ufl.element("P", "triangle", 1),
    "P3": basix.ufl.element("P", "triangle", 3, VARIANTS.equispaced),
    "DG1": basix.ufl.element("DG", "triangle", 1),
    "DG2": basix.ufl.element("DG", "triangle", 2, VARIANTS.gl_centroid),
    "DG2-legendre": basix.ufl.element("DG", "triangle", 2, VARIANTS.legendre),
}


class Script:
    """What a user writes, with UFL's default quadrature and interpolated Dirichlet values."""

    def __init__(self, element, n=8, symmetry="symmetric"):
        self.mesh = mesh = box_mesh(2, n)
        self.space = fem.functionspace(mesh, ELEMENTS[element])
        x, normal, h = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), ufl.CellDiameter(mesh)
        self.exact = ufl.exp(x[0]) * ufl.sin(3 * x[1] + x[0])
        f, g = -ufl.div(ufl.grad(self.exact)), -ufl.dot(ufl.grad(self.exact), normal)
        tags = side_tags(mesh)
        self.problem = deq.Problem(mesh, f=f, dirichlet=self.exact, neumann={2: g}, facet_tags=tags)
        self.u_D = fem.Function(self.space)
        self.u_D.interpolate(lambda x: np.exp(x[0]) * np.sin(3 * x[1] + x[0]))
        self.source, self.outflow = fem.Constant(mesh, 1.0), fem.Constant(mesh, 1.0)

        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        ds = ufl.Measure("ds", subdomain_data=tags)
        self.a = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.L = self.source * f * v * ufl.dx - self.outflow * g * v * ds(2)
        self.bcs, self.method = [], None
        if not element.startswith("DG"):
            facets = np.sort(np.concatenate([tags.find(side) for side in (1, 3, 4)]))
            self.bcs = [
                fem.dirichletbc(self.u_D, fem.locate_dofs_topological(self.space, 1, facets))
            ]
            return
        degree = self.space.ufl_element().degree
        self.alpha = fem.Constant(mesh, 15.0 * degree**2)
        sign = fem.Constant(
            mesh, {"symmetric": 1.0, "incomplete": 0.0, "nonsymmetric": -1.0}[symmetry]
        )
        jump_u, jump_v = ufl.jump(u, normal), ufl.jump(v, normal)
        self.a += (
            self.alpha / ufl.avg(h) * ufl.dot(jump_u, jump_v)
            - ufl.dot(ufl.avg(ufl.grad(u)), jump_v)
            - sign * ufl.dot(ufl.avg(ufl.grad(v)), jump_u)
        ) * ufl.dS
        nitsche = self.alpha / h * v - sign * ufl.dot(ufl.grad(v), normal)
        self.a += (u * nitsche - ufl.dot(ufl.grad(u), normal) * v) * ds((1, 3, 4))
        self.L += self.u_D * nitsche * ds((1, 3, 4))
        penalty = 15.0 * degree**2 / ufl.avg(h)
        self.method = deq.SIPG(degree, penalty, weighted=False, symmetry=symmetry)

    def solve(self, options=DIRECT):
        prefix = {"petsc_options_prefix": "user_"} if compat.DOLFINX >= (0, 10) else {}
        return LinearProblem(self.a, self.L, bcs=self.bcs, petsc_options=options, **prefix).solve()

    def check(self, uh):
        estimate = deq.estimate(self.problem, uh, self.method)
        error = np.sqrt(integrate(ufl.grad(uh - self.exact) ** 2 * ufl.dx(degree=12)))
        assert 0.9 < estimate.eta / error < 2
        return estimate


@pytest.mark.parallel
@pytest.mark.parametrize("n", [2, 24])
@pytest.mark.parametrize("element", ELEMENTS)
def test_ordinary_differences_pass(element, n):
    script = Script(element, n)
    assert script.check(script.solve(KRYLOV)).defect < 0.1


@pytest.mark.parallel
@pytest.mark.parametrize("symmetry", ["incomplete", "nonsymmetric"])
def test_other_interior_penalty_schemes(symmetry):
    script = Script("DG2", symmetry=symmetry)
    uh = script.solve()
    script.check(uh)
    ours = deq.solve(script.problem, script.method)
    assert deq.estimate(script.problem, ours, script.method).defect < 1e-8
    symmetric = deq.SIPG(2, script.method.penalty, weighted=False)
    assert deq.estimate(script.problem, ours, symmetric).defect > 1e-2


@pytest.mark.parallel
@pytest.mark.parametrize("element", ["CR", "NC3", "P1", "DG1", "DG2"])
@pytest.mark.parametrize("mistake", ["source", "neumann sign", "dirichlet offset", "unconverged"])
def test_mistakes_are_caught(element, mistake):
    script, options = Script(element), DIRECT
    if mistake == "source":
        script.source.value = 1.5
    elif mistake == "neumann sign":
        script.outflow.value = -1.0
    elif mistake == "dirichlet offset":
        script.u_D.x.array[:] += 0.5
    else:
        options = KRYLOV | {"ksp_max_it": 4}
    with pytest.raises(deq.EquilibrationError, match="Likely causes"):
        deq.estimate(script.problem, script.solve(options), script.method)


@pytest.mark.parametrize("element", ["DG1", "DG2"])
def test_another_penalty_is_caught(element):
    script = Script(element)
    too_large = deq.SIPG(script.method.degree, 5 * script.method.penalty, weighted=False)
    with pytest.raises(deq.EquilibrationError, match="another penalty"):
        deq.estimate(script.problem, script.solve(), too_large)
    script.alpha.value *= 30
    for method in (script.method, None):
        with pytest.raises(deq.EquilibrationError, match="another penalty"):
            deq.estimate(script.problem, script.solve(), method)


@pytest.mark.parametrize("method", [deq.Nonconforming(1), deq.Lagrange(1)])
def test_a_slightly_wrong_source_is_caught_once_it_outweighs_the_error(method):
    mesh = dmesh.create_unit_square(COMM, 128, 128)
    uh = deq.solve(deq.Problem(mesh, f=1.03), method)
    with pytest.raises(deq.EquilibrationError):
        deq.estimate(deq.Problem(mesh, f=1.0), uh)


def test_a_krylov_solve_passes_where_the_space_holds_the_solution():
    script = Script("P3")
    script.source.value = script.outflow.value = 0.0
    script.u_D.interpolate(lambda x: 2 + x[1])
    problem = deq.Problem(
        script.mesh, dirichlet=lambda x: 2 + x[1], neumann={2: 0}, facet_tags=side_tags(script.mesh)
    )
    assert deq.estimate(problem, script.solve(KRYLOV)).eta < 1e-5


@pytest.mark.parallel
def test_unsuitable_functions_are_refused():
    mesh = box_mesh(2, 3)
    problem = deq.Problem(mesh)

    def blank(element, mesh=mesh):
        return fem.Function(fem.functionspace(mesh, element))

    broken = blank(("CR", 1))
    broken.x.array[: COMM.rank == 0] = np.nan
    for uh, method, message in [
        (np.zeros(3), None, "must be a dolfinx"),
        (broken, None, "not finite"),
        (blank(("P", 1, (2,))), None, "scalar"),
        (blank(("DG", 0)), None, "error_bounds takes any"),
        (blank(("P", 1), box_mesh(2, 3)), None, "another mesh"),
        (blank(("P", 1)), deq.SIPG(1), r"space of Lagrange\(1\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            deq.estimate(problem, uh, method)
    assert deq.estimate(problem, blank(("CR", 1))).defect == 0
