"""Reaction, Robin conditions and coefficients that vary within cells."""

import logging
import re
from contextlib import suppress

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import COMM, box_mesh, integrate, name, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.problem import sampler_of

METHODS = [deq.Nonconforming(1), deq.SIPG(2), deq.Lagrange(1), deq.Lagrange(2)]


class EveryTerm:
    """A smooth solution, with a varying tensor A, a varying c and a varying α."""

    def __init__(self, dim, n, reaction=1.0, transfer=1.0):
        self.mesh = mesh = box_mesh(dim, n)
        x, tags = ufl.SpatialCoordinate(mesh), side_tags(mesh)
        base = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.2], [0.1, -0.2, 1.5]])[:dim, :dim]
        self.A = 40 * (ufl.as_matrix(base) + ufl.outer(x, x))
        self.c = fem.Constant(mesh, 100 * reaction) * (1 + x[0])
        self.alpha = fem.Constant(mesh, 100 * transfer) * (1 + x[1])
        self.u = ufl.sin(2 * x[0] + 1) * ufl.exp(x[1]) * ufl.cos(x[dim - 1])
        flux, self.ds = -self.A * ufl.grad(self.u), ufl.ds(domain=mesh, subdomain_data=tags)
        self.u_R = self.u - flux[0] / self.alpha
        self.problem = deq.Problem(
            mesh,
            A=self.A,
            c=self.c,
            f=ufl.div(flux) + self.c * self.u,
            dirichlet=self.u,
            robin={2: (self.alpha, self.u_R)},
            facet_tags=tags,
        )

    def error(self, uh):
        e = self.u - uh
        density = ufl.dot(self.A * ufl.grad(e), ufl.grad(e)) + self.c * e**2
        return np.sqrt(
            integrate(density * ufl.dx(degree=8) + self.alpha * e**2 * self.ds(2, degree=8))
        )


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS, ids=name)
@pytest.mark.parametrize(("reaction", "transfer"), [(1.0, 1.0), (1e8, 1e8)])
def test_bounds_are_sharp_with_every_term(method, reaction, transfer):
    case = EveryTerm(2, 12, reaction, transfer)
    uh = deq.solve(case.problem, method)
    bounds, error = deq.error_bounds(case.problem, uh), case.error(uh)
    least, most = (0.85, 1.15) if reaction == 1 else (0.6, 1.4)
    assert least * error < bounds.lower <= error <= bounds.upper < most * error
    result = deq.estimate(case.problem, uh)
    assert result.defect < 1e-4
    assert 0.3 * error < np.hypot(result.eta, result.oscillation / np.pi) < 4 * error


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS, ids=name)
def test_the_flows_balance_the_source_less_the_reaction(method):
    mesh = box_mesh(2, 5)
    problem = deq.Problem(
        mesh,
        A=7.0,
        c=30.0,
        f=2.0,
        dirichlet={1: 1.0},
        robin={(2, 3): (5.0, -1.0)},
        facet_tags=side_tags(mesh),
    )
    uh = deq.solve(problem, method)
    result = deq.estimate(problem, uh)
    assert result.net_flux([1, 2, 3, 4]) == pytest.approx(integrate((2 - 30 * uh) * ufl.dx))
    ds = ufl.ds(domain=mesh, subdomain_data=problem.facet_tags)
    assert result.net_flux(2) == pytest.approx(integrate(5 * (uh + 1) * ds(2)))


@pytest.mark.parallel
@pytest.mark.parametrize("method", [deq.Nonconforming(1), deq.Lagrange(2)], ids=name)
def test_iterations_stay_bounded_over_all_strengths(method, caplog, monkeypatch):
    monkeypatch.setattr("dolfinx_equilibrated.solvers.linear._DIRECT_LIMIT", {2: 0})
    mesh = box_mesh(2, 32)
    for c, alpha in [(1e-8, 0), (0, 1e-8), (1, 1), (1e8, 0), (0, 1e8)]:
        problem = deq.Problem(mesh, c=c * 32**2, f=lambda x: x[0], robin=(alpha * 32, 1.0))
        with caplog.at_level(logging.INFO):
            assert deq.estimate(problem, deq.solve(problem, method)).defect < 1e-2
    counts = re.findall(r"multigrid in (\d+) iterations", caplog.text)
    assert len(counts) == 5 * (COMM.rank == 0)
    assert all(int(count) < 80 for count in counts)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["conditional", "callable", "quotient"])
def test_a_coefficient_that_is_constant_on_each_cell_takes_the_fast_path(kind):
    mesh = box_mesh(2, 6, distortion=0.0)
    mu = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    mu.interpolate(lambda x: np.where(x[0] < 0.5, 0.01, 1.0))
    A = {
        "conditional": ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, 100.0, 1.0),
        "callable": lambda x: np.where(x[0] <= 0.5, 100.0, 1.0),
        "quotient": ufl.Identity(2) / mu,
    }[kind]
    problem = deq.Problem(mesh, A=A, dirichlet={1: 1.0, 2: 0.0}, facet_tags=side_tags(mesh))
    assert not sampler_of(problem).operator(1).varies
    result = deq.estimate(problem, deq.solve(problem, deq.Lagrange(1)))
    assert result.net_flux(2) == pytest.approx(1 / 0.505)


@pytest.mark.parallel
def test_a_coefficient_that_tends_to_zero_is_solved_but_not_bounded():
    problem = deq.Problem(box_mesh(2, 6), A=lambda x: x[0], f=lambda x: x[0])
    uh = deq.solve(problem, deq.Lagrange(1))
    assert 0 < deq.estimate(problem, uh).eta < 1
    with pytest.raises(ValueError, match=r"A tends to zero at \(0,"):
        deq.error_bounds(problem, uh)
    assert "tends to zero" in deq.quantity_bounds(problem, uh, deq.quantities.Mean()).reason


@pytest.mark.parametrize("datum", ["f", "A", "c"])
def test_a_callable_that_changes_on_one_cell_is_noticed(datum):
    height = [0.0]

    def spot(x):
        return 1 + height[0] * (np.hypot(x[0] - 0.37, x[1] - 0.61) < 0.01)

    problem = deq.Problem(box_mesh(2, 40), **{"f": 1.0, datum: spot})
    uh = deq.solve(problem, deq.Lagrange(1))
    before = deq.estimate(problem, uh).eta
    height[0] = 1e6
    with suppress(deq.EquilibrationError):
        assert deq.estimate(problem, uh).eta > 2 * before
    height[0] = 0.0
    assert deq.estimate(problem, uh).eta == pytest.approx(before)
