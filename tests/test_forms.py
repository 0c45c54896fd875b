"""The UFL forms and the fast assembly state the same equations."""

import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import GhostMode
from support import COMM, box_mesh, name, rough_problem, side_tags, tag
from tensor_meshes import flat, grid, ring, triangles

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming
from dolfinx_equilibrated.solvers import discretise
from scripts import solver

pytestmark = pytest.mark.parallel


def opaque(function):
    """A callable that cannot be traced, so that the forms must project it."""
    return lambda x: function(np.asarray(x, dtype=float))


def with_every_term(dim):
    """Data of every kind. They are polynomials, so that both quadratures are exact."""
    mesh = box_mesh(dim, 6 - dim - dim // 3)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    K = 40 * np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 1.5]])[:dim, :dim]
    thirds = {-3: lambda x: x[0] < 2, 1: lambda x: x[0] < 0.6, 5: lambda x: x[0] < 0.3}
    return deq.Problem(
        mesh,
        A={-3: 700.0, 1: lambda x: np.multiply.outer(K, 1 + x[1]), 5: 3 + x[0] * x[1]},
        c={-3: opaque(lambda x: 9 * x[1]), 1: 50.0, 5: 20 * x[0]},
        f={-3: lambda x: 900 * x[0] * x[1], 5: fem.Constant(mesh, -30.0)},
        dirichlet={1: lambda x: 300 + x[1] ** 2},
        neumann={2: 70 * n[0] * x[1], 3: opaque(lambda x: 90 * x[0])},
        robin={3: (25.0, 280.0), 4: (opaque(lambda x: 8 + 5 * x[0]), 310 + x[0])},
        cell_tags=shifted(tag(mesh, dim, {key + 3: where for key, where in thirds.items()}), mesh),
        facet_tags=side_tags(mesh),
    )


def shifted(tags, mesh):
    return dolfinx.mesh.meshtags(mesh, tags.dim, tags.indices, tags.values - 3)


def distance(first, second):
    return COMM.allreduce(np.sum((first - second) ** 2)) ** 0.5


@pytest.mark.parametrize(
    ("dim", "method"),
    [
        (2, Nonconforming(1)),
        (2, Nonconforming(3)),
        (2, Lagrange(3)),
        (2, SIPG(2)),
        (2, SIPG(1, 30.0, boundary_penalty=90.0, weighted=False, symmetry="nonsymmetric")),
        (3, Lagrange(2)),
        (3, SIPG(1)),
    ],
    ids=name,
)
def test_the_fast_assembly_gives_the_forms(dim, method):
    problem = with_every_term(dim)
    a, L, bcs = deq.forms(problem, method)
    discrete, load = discretise(problem, method)
    system = discrete.solver(load).system

    w = fem.Function(a.arguments()[1].ufl_function_space())
    random = np.random.default_rng(COMM.rank).normal(size=system.size) * system.is_free
    w.x.array[: system.size] = random
    w.x.scatter_forward()
    linear = solver(a, L, bcs)
    uh = linear.solve()
    image = linear.A.createVecLeft()
    linear.A.mult(w.x.petsc_vec, image)
    assert distance(image.array, system.multiply(random)) < 1e-11 * distance(image.array, 0)

    assert np.allclose(uh.x.array, deq.solve(problem, method).x.array, rtol=0, atol=1e-8)
    assert deq.estimate(problem, uh, method).defect < 1e-6


@pytest.mark.parametrize("method", [Nonconforming(1), SIPG(1)], ids=name)
@pytest.mark.parametrize("kind", ["rough", "jumps", "floating", "curved", "cut", "plane"])
def test_estimate_accepts_their_solution(kind, method):
    square = box_mesh(2, 4, distortion=0.0)
    problem = {
        "rough": lambda: rough_problem(2),
        # On the facets themselves, these formulas give the value of one side only.
        "jumps": lambda: deq.Problem(
            square,
            A=lambda x: np.where(x[0] < 0.5, 1e3, 1.0),
            c=1.0,
            neumann=lambda x: 1.0 * (x[0] >= 1),
            dirichlet=None,
        ),
        "floating": lambda: deq.Problem(square, f=lambda x: x[0] - 0.5, dirichlet=None),
        "curved": lambda: deq.Problem(ring(4), f=1.0),
        "cut": lambda: deq.Problem(grid(2, 4, 0.2), f=1.0),
        "plane": lambda: deq.Problem(triangles(4, flat), f=1.0),
    }[kind]()
    if COMM.size > 1 and isinstance(method, SIPG) and kind in ("curved", "cut", "plane"):
        pytest.skip("these meshes have no ghost cells")
    theirs = deq.estimate(problem, solver(*deq.forms(problem, method)).solve(), method)
    ours = deq.estimate(problem, deq.solve(problem, method), method)
    assert theirs.defect < 0.05
    assert theirs.eta == pytest.approx(ours.eta, rel=0.02 if kind == "curved" else 1e-3)


def test_the_forms_read_back_as_the_problem():
    mesh = box_mesh(2, 4)
    problem = deq.Problem(
        mesh, A=7.0, dirichlet={1: 20.0}, robin={2: (7.0, 0.0)}, facet_tags=side_tags(mesh)
    )
    read = deq.Problem.from_forms(*deq.forms(problem, Lagrange(1)))
    assert deq.estimate(read, deq.solve(read, Lagrange(1))).net_flux(2) == pytest.approx(70.0)


@pytest.mark.skipif(COMM.size == 1, reason="one rank needs no ghosts")
def test_interior_facets_need_ghost_cells():
    with pytest.raises(ValueError, match="ghost"):
        deq.forms(deq.Problem(box_mesh(2, 4, ghost_mode=GhostMode.none)), SIPG(1))
