"""Refinement keeps curved domains, and the loop finds the layers of a strong reaction."""

import basix.ufl
import numpy as np
import pytest
import ufl
from support import COMM, box_mesh, integrate, name, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated import SIPG, Lagrange, Nonconforming
from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.geometry.building import with_nodes
from dolfinx_equilibrated.quantities import Flow


def sector(dim, order):
    """Radii from 1 to 2 and one radian, of height 1 in 3D, with the tags of a box."""
    box = box_mesh(dim, 2)
    variant = basix.LagrangeVariant.equispaced
    element = basix.ufl.element("P", box.basix_cell(), order, variant, shape=(dim,))
    owned = compat.geometry_dofmap(box)[: box.topology.index_map(dim).size_local]
    x = simplex.barycentric(element.basix_element.points) @ box.geometry.x[owned, :dim]
    radii, angles = 1 + x[..., 0], x[..., 1].copy()
    x[..., 0], x[..., 1] = radii * np.cos(angles), radii * np.sin(angles)
    return deq.Problem(
        with_nodes(box, element, x), A=40.0, dirichlet={1: 1.0, 2: 0.0}, facet_tags=side_tags(box)
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "order"), [(2, 2), (2, 5), (3, 3)])
def test_refinement_stays_on_the_curved_domain(dim, order):
    def moments(problem):
        mesh, quadrature = problem.mesh, {"quadrature_degree": (dim + 1) * order + 4}
        ds = ufl.ds(mesh, subdomain_data=problem.facet_tags, metadata=quadrature)
        return [
            integrate(1 * ufl.dx(mesh, metadata=quadrature)),
            integrate(ufl.dot(ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)) * ds(2)),
        ]

    problem, rng = sector(dim, order), np.random.default_rng(COMM.rank)
    before = moments(problem)
    for _ in range(3):
        count = problem.mesh.topology.index_map(dim).size_local
        problem = deq.refine(problem, np.flatnonzero(rng.random(count) < 0.4))
    assert moments(problem) == pytest.approx(before, rel=1e-12)
    assert before == pytest.approx([1.5, 4], rel=1e-3)


@pytest.mark.parametrize("method", [Lagrange(2), Nonconforming(1), SIPG(2)], ids=name)
def test_the_flow_of_a_round_conductor_is_certified(method):
    *_, last = deq.adapt(sector(2, 5), method, quantities={"flow": Flow(2)}, rtol=2e-7)
    assert last.certified and last.index > 0
    assert last.intervals["flow"].value == pytest.approx(40 / np.log(2), rel=1e-6)


def test_rates_stay_optimal_on_curved_cells():
    # The values are given all round, since the slight kinks between the arcs are singular points.
    problem = deq.Problem(sector(2, 3).mesh, dirichlet=lambda x: np.log(np.hypot(x[0], x[1])))
    errors = []
    for _ in range(3):
        problem = deq.refine(problem)
        errors.append(deq.error_bounds(problem, deq.solve(problem, Lagrange(3))).upper)
    assert np.log2(errors[1] / errors[2]) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("method", [Lagrange(2), Nonconforming(1), SIPG(2)], ids=name)
def test_the_loop_resolves_a_reaction_layer(method):
    width, rtol, mesh = 1e-3, 0.3 if method.degree == 1 else 0.1, box_mesh(2, 4, size=0.25)
    tags = side_tags(mesh, 0.25)
    problem = deq.Problem(mesh, A=7.0, c=7 / width**2, dirichlet={1: 1.0}, facet_tags=tags)
    *_, last = deq.adapt(problem, method, rtol=rtol, max_dofs=30_000)
    error = ufl.exp(-ufl.SpatialCoordinate(last.problem.mesh)[0] / width) - last.solution
    energy = 7 * (ufl.grad(error) ** 2 + (error / width) ** 2)
    true = np.sqrt(integrate(energy * ufl.dx(degree=16)))
    assert last.certified
    assert (
        last.bounds.lower
        <= true
        <= last.bounds.upper
        <= min(1.5 * true, rtol * np.sqrt(7 * 0.25 / width))
    )
