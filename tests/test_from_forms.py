"""Forms are read by their meaning, and whatever else they hold is refused by name."""

from types import SimpleNamespace

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, box_mesh, side_tags, tag
from ufl import dot, dS, ds, dx, grad, inner

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.problem.forms import reading
from dolfinx_equilibrated.quantities import Flow, Integral, Mean
from scripts import arguments, at, fixed, interpolated, outline

K = np.array([[3.0, 0.5], [0.5, 1.5]])


@pytest.fixture(scope="module")
def s():
    """A square with tagged sides and halves, and the parts of a Poisson problem on it."""
    mesh = box_mesh(2, 4, distortion=0.0)
    V, u, v = arguments(mesh)
    cells, facets = (
        tag(mesh, 2, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5}),
        side_tags(mesh),
    )
    return SimpleNamespace(
        **dict(mesh=mesh, V=V, u=u, v=v, cells=cells, facets=facets),
        **dict(a=inner(grad(u), grad(v)) * dx, L=v * dx, bcs=[fixed(V, 0.0, at(0, 0))]),
        **dict(x=ufl.SpatialCoordinate(mesh), n=ufl.FacetNormal(mesh)),
    )


def spelled(rng, s, form):
    """One problem with every kind of term, in words that are drawn at random."""
    u, v, (i, j), A = s.u, s.v, ufl.indices(2), ufl.as_matrix(K)
    dx, ds = ufl.dx(s.mesh, subdomain_data=s.cells), ufl.ds(s.mesh, subdomain_data=s.facets)

    def pick(*options):
        return options[rng.integers(len(options))]

    def term(factor, first, second):
        return pick(
            factor * first * second,
            inner(first, factor * second),
            dot(second, first) / (1 / factor),
            (factor + 1) * second * first - first * second,
            ufl.variable(first * factor) * ufl.conj(second),
        )

    def diffusion(k):
        return pick(
            k * inner(A * grad(u), grad(v)),
            dot(grad(v), dot(k * A, ufl.nabla_grad(u))),
            A[i, j] * (k * u).dx(j) * v.dx(i),
            inner(A, ufl.outer(grad(u), grad(v))) / (1 / k),
            ufl.tr(ufl.outer(A * grad(u), grad(k * v))),
            sum(k * K[m, n] * u.dx(m) * v.dx(n) for m in (0, 1) for n in (0, 1)),
        )

    def on_cells(integrand):
        return pick(integrand * dx, integrand * dx((1, 2)), integrand * dx(1) + integrand * dx(2))

    one = ufl.as_ufl(1.0)
    left = pick(
        diffusion(2.0) * dx(1) + diffusion(40.0) * dx(2),
        on_cells(diffusion(2.0)) + diffusion(38.0) * dx(2),
    )
    left += on_cells(term(5.0, u, v))
    right = term(7.0, one, v) * dx(1) + term(-3.0, one, v) * ds(3)
    # The test functions vanish on side 1, so terms there mean nothing.
    robin = pick(ds(2), ds((1, 2)))
    if form == "two sides":
        a, L = left + term(4.0, u, v) * robin, right + term(24.0, one, v) * robin
    else:
        F = left - right + term(4.0, u - 6.0, v) * robin
        a, L = ufl.system(F if form == "residual" else -F)
    value = pick(2.0, fem.Constant(s.mesh, 2.0), interpolated(s.V, lambda x: 2 + x[0]))
    return a, L, [fixed(s.V, value, pick(at(0, 0), s.facets.find(1)))]


@pytest.fixture(scope="module")
def stated(s):
    problem = deq.Problem(
        s.mesh,
        A={1: 2 * K, 2: 40 * K},
        c=5.0,
        f={1: 7.0},
        dirichlet={1: 2.0},
        robin={2: (4.0, 6.0)},
        neumann={3: 3.0},
        cell_tags=s.cells,
        facet_tags=s.facets,
    )
    uh = deq.solve(problem, deq.Lagrange(1))
    return uh, deq.estimate(problem, uh)


def assert_same(read, uh, theirs):
    np.testing.assert_allclose(deq.solve(read, deq.Lagrange(1)).x.array, uh.x.array, rtol=1e-8)
    mine = deq.estimate(read, uh)
    assert mine.eta == pytest.approx(theirs.eta, rel=1e-8)
    assert mine.net_flux(2) == pytest.approx(theirs.net_flux(2), rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("form", ["two sides", "negative"])
def test_forms_give_the_problem_that_they_state(s, stated, form):
    assert_same(deq.Problem.from_forms(*spelled(np.random.default_rng(1), s, form)), *stated)


def test_one_problem_in_many_spellings(s, stated, monkeypatch):
    """The check would compile each spelling, and the stated problem is a stricter one."""
    monkeypatch.setattr(reading, "check_reading", lambda *_: 1.0)
    for seed in range(16):
        forms = spelled(np.random.default_rng(seed), s, ["two sides", "residual"][seed % 2])
        assert_same(deq.Problem.from_forms(*forms), *stated)


def on_space(s, element):
    W = fem.functionspace(s.mesh, element)
    u, v = ufl.TrialFunction(W), ufl.TestFunction(W)
    return inner(grad(u), grad(v)) * dx, 0, []


def explicit_step(s, element, has_nitsche=False):
    a, *_ = on_space(s, element)
    v, u = a.arguments()
    L = -ufl.replace(a, {u: fem.Function(u.ufl_function_space())})
    if has_nitsche:
        a += (9 * u - dot(grad(u), s.n)) * v * ds
    return a + u * v * dx, L, []


P1 = basix.ufl.element("P", "triangle", 1)
SKEW = ufl.as_matrix([[1, 0.5], [-0.5, 1]])
OUTSIDE_THE_CLASS = {
    "convection": lambda s: (s.a + s.u.dx(0) * s.v * dx, s.L, s.bcs),
    "advection": lambda s: (inner(grad(s.u) - s.x * s.u, grad(s.v)) * dx, s.L, s.bcs),
    "not symmetric": lambda s: (inner(SKEW * grad(s.u), grad(s.v)) * dx, s.L, s.bcs),
    "negative": lambda s: (s.a - 30 * s.u * s.v * dx, s.L, s.bcs),
    "vector or mixed": lambda s: on_space(s, ("Lagrange", 1, (2,))),
    "mixed space": lambda s: on_space(s, basix.ufl.mixed_element([P1, P1])),
    "discontinuous .DG. space": lambda s: on_space(s, ("DG", 1)),
    "DG. scheme": lambda s: (s.a + ufl.jump(s.u) * ufl.jump(s.v) * dS, s.L, s.bcs),
    "Nitsche": lambda s: (s.a - dot(grad(s.u), s.n) * s.v * ds, s.L, s.bcs),
    "Wentzell": lambda s: (s.a + inner(grad(s.u), grad(s.v)) * ds, s.L, s.bcs),
    "second derivatives": lambda s: (s.a + ufl.div(grad(s.u)) * s.v.dx(0) * dx, s.L, s.bcs),
    "load on grad v": lambda s: (s.a, dot(s.x, grad(s.v)) * dx, s.bcs),
    "must be continuous": lambda s: explicit_step(s, ("CR", 1)),
    "both Nitsche's terms and": lambda s: explicit_step(s, ("P", 1), has_nitsche=True),
    "source on interior facets": lambda s: (s.a, ufl.avg(s.v) * dS, s.bcs),
    "point source": lambda s: (s.a, s.v * ufl.dP, s.bcs),
    "not linear": lambda s: (s.a + s.u**2 * s.v * dx, s.L, s.bcs),
    "Nonlinear": lambda s: (inner(grad(fem.Function(s.V)), grad(s.v)) * dx, s.L, s.bcs),
    "ufl.lhs": lambda s: (s.a - s.L, 0, s.bcs),
    "no diffusion": lambda s: (s.u * s.v * dx, s.L, s.bcs),
    "has no tags": lambda s: (s.a, s.v * ds(2), s.bcs),
    r"single points.*\(0, 0\)": lambda s: (s.a, s.L, [fixed(s.V, 0.0, lambda x: sum(x) < 1e-9)]),
    "inside the domain": lambda s: (s.a, s.L, [fixed(s.V, 0.0, at(0, 0, 0.5))]),
    "another function space": lambda s: (s.a, s.L, [fixed(arguments(s.mesh)[0], 0.0, at(0, 0))]),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", OUTSIDE_THE_CLASS)
def test_other_problems_are_refused_by_name(s, name):
    with pytest.raises(ValueError, match=name):
        deq.Problem.from_forms(*OUTSIDE_THE_CLASS[name](s))


def test_arguments_of_the_wrong_kind(s):
    with pytest.raises(TypeError, match="compiled"):
        deq.Problem.from_forms(fem.form(s.a), s.L, s.bcs)
    with pytest.raises(TypeError, match=r"bcs\[1\] must be"):
        deq.Problem.from_forms(s.a, s.L, [*s.bcs, 0.0])
    with pytest.raises(ValueError, match="not in the forms"):
        deq.Problem.from_forms(s.a, s.L, s.bcs, formulas={fem.Function(s.V): 1.0})


@pytest.mark.parallel
@pytest.mark.parametrize(("lost", "form"), [("c", "a"), ("inflow", "L")])
def test_a_lost_term_fails_the_check(s, monkeypatch, lost, form):
    read = reading.read_integral
    monkeypatch.setattr(
        reading,
        "read_integral",
        lambda *given: {k: v for k, v in read(*given).items() if k != lost},
    )
    with pytest.raises(ValueError, match=f"does not give {form} back"):
        deq.Problem.from_forms(s.a + 0.01 * s.u * s.v * dx, s.L + 0.01 * s.v * ds, s.bcs)


def dirichlet_area(problem):
    tags = problem.facet_tags.parts
    mesh, dim = problem.mesh, tags.dim
    facets = tags.indices[np.isin(tags.values, list(problem.dirichlet))]
    facets = facets[facets < mesh.topology.index_map(dim).size_local]
    corners = mesh.geometry.x[compat.entity_nodes(mesh, dim, facets)]
    edges = corners[:, 1:] - corners[:, :1]
    return COMM.allreduce(np.sqrt(np.linalg.det(edges @ edges.mT)).sum() / dim)


@pytest.mark.parallel
@pytest.mark.parametrize("separately", [False, True])
def test_the_corner_of_an_insulated_face_stays_insulated(separately, caplog):
    """All vertices of a triangle there lie on the two fixed faces."""
    V, u, v = arguments(box_mesh(3, 3))
    places = [at(0, 0), at(1, 1)] if separately else [lambda x: at(0, 0)(x) | at(1, 1)(x)]
    bcs = [fixed(V, 0.0, where) for where in places]
    problem = deq.Problem.from_forms(inner(grad(u), grad(v)) * dx, v * dx, bcs)
    assert dirichlet_area(problem) == pytest.approx(2.0)
    assert "strip" not in caplog.text


def test_a_side_of_one_facet_is_a_guess_unless_it_has_a_term(caplog):
    mesh = dolfinx.mesh.create_unit_square(COMM, 1, 4)
    (V, u, v), facets = arguments(mesh), side_tags(mesh)
    a, bcs = inner(grad(u), grad(v)) * dx, [fixed(V, 0.0, at(0, 0, 1))]
    L = v * ufl.ds(subdomain_data=facets)((3, 4))
    assert sorted(deq.Problem.from_forms(a, L, bcs).dirichlet) == [1, 2]
    assert "strip" not in caplog.text
    deq.Problem.from_forms(a, v * dx, bcs)
    assert COMM.bcast("strip of boundary" in caplog.text)


@pytest.mark.parallel
def test_a_later_condition_overrides_an_earlier_one(s):
    bcs = [fixed(s.V, 5.0, at(0, 0)), fixed(s.V, 1.0, outline(s.mesh))]
    problem = deq.Problem.from_forms(s.a, 0, bcs)
    np.testing.assert_allclose(deq.solve(problem, deq.Lagrange(1)).x.array, 1.0)


@pytest.mark.parallel
def test_a_tag_with_two_conditions_still_names_one_flow(s):
    """u = x on the square, with half of the right side fixed and a flux on the other half."""
    bcs = [*s.bcs, fixed(s.V, 1.0, lambda x: at(0, 1)(x) & (x[1] < 0.51))]
    problem = deq.Problem.from_forms(s.a, s.v * ufl.ds(subdomain_data=s.facets)(2), bcs)
    for stated in (problem, deq.refine(problem)):
        uh = deq.solve(stated, deq.Lagrange(1))
        assert deq.estimate(stated, uh).net_flux(2) == pytest.approx(-1.0)
        flow = deq.quantity_bounds(stated, uh, Flow(2))
        assert (flow.lower, flow.upper) == pytest.approx((-1.0, -1.0))


def test_tags_that_the_forms_lack_can_be_given(s):
    problem = deq.Problem.from_forms(s.a, s.L, s.bcs, facet_tags=s.facets)
    uh = deq.solve(problem, deq.Lagrange(1))
    assert deq.estimate(problem, uh).net_flux(1) == pytest.approx(1.0)


def test_quantities_name_the_users_tags_and_not_the_parts(s):
    """u = 1, and the forms' tags divide the square otherwise than those that name the integral."""
    upper = tag(s.mesh, 2, {1: lambda x: x[1] > 0.75})
    a = s.a + inner(grad(s.u), grad(s.v)) * ufl.dx(subdomain_data=s.cells)(1)
    problem = deq.Problem.from_forms(a, 0, [fixed(s.V, 1.0, at(0, 0))], cell_tags=upper)
    for stated in (problem, deq.refine(problem)):
        uh = deq.solve(stated, deq.Lagrange(1))
        assert deq.quantity_bounds(stated, uh, Integral({1: 1.0})).value == pytest.approx(0.25)
        with pytest.raises(ValueError, match="unknown tag 1"):
            deq.quantity_bounds(stated, uh, Flow(1))


@pytest.mark.parallel
@pytest.mark.parametrize("filler", [-1, -5])
def test_negative_tags(s, filler):
    """Two layers in series, with A = 1 and 4, between u = 0 and an inflow of 1."""

    def relabelled(tags, old):
        values = np.where(tags.values == old, filler, tags.values).astype(np.int32)
        return dolfinx.mesh.meshtags(s.mesh, tags.dim, tags.indices, values)

    dx = ufl.dx(subdomain_data=relabelled(s.cells, 1))
    L = s.v * ufl.ds(subdomain_data=relabelled(s.facets, 1))(2)
    problem = deq.Problem.from_forms(s.a + 3 * inner(grad(s.u), grad(s.v)) * dx(2), L, s.bcs)
    uh = deq.solve(problem, deq.Lagrange(1))
    assert deq.quantity_bounds(problem, uh, Mean(cells=filler)).value == pytest.approx(0.25)
    assert deq.quantity_bounds(problem, uh, Mean(facets=2)).value == pytest.approx(0.625)
    assert deq.quantity_bounds(problem, uh, Flow(filler)).value == pytest.approx(1.0)


def test_a_function_on_a_submesh_is_named(s):
    submesh = dolfinx.mesh.create_submesh(s.mesh, 2, s.cells.find(1))[0]
    heater = fem.Function(fem.functionspace(submesh, ("Lagrange", 1)), name="heater")
    L = heater * s.v * ufl.dx(s.mesh, subdomain_data=s.cells)(1)
    with pytest.raises(ValueError, match="'heater', which lives on another mesh"):
        deq.Problem.from_forms(s.a, L, s.bcs)
