"""Faster routes give what the general ones do."""

from math import comb

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import box_mesh, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.estimation.spaces import curls
from dolfinx_equilibrated.problem import sampler_of


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_a_polynomial_source_gives_what_its_callable_does(dim):
    mesh, method = box_mesh(dim, 3), deq.Lagrange(1)
    height = fem.Constant(mesh, 1.0)
    x = ufl.SpatialCoordinate(mesh)
    exact = deq.Problem(mesh, f=1 + height * x[0] * x[dim - 1])
    sampled = deq.Problem(mesh, f=lambda x: 1 + height.value * x[0] * x[dim - 1])
    for value in (1.0, -7.0):
        height.value = value
        found = []
        for problem in (exact, sampled):
            uh = deq.solve(problem, method)
            result, bounds = deq.estimate(problem, uh), deq.error_bounds(problem, uh)
            found.append([result.eta, result.oscillation, bounds.lower, bounds.upper])
        assert found[0] == pytest.approx(found[1], rel=1e-8)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 4), (3, 1), (3, 3)])
def test_the_curls_span_the_fields_without_divergence(dim, degree):
    mesh = box_mesh(dim, 2)
    problem = deq.Problem(mesh, neumann={1: 0.0}, facet_tags=side_tags(mesh))
    table = curls(sampler_of(problem).operator(degree)).table
    assert np.abs(simplex.divergence(dim, degree) @ table).max() < 1e-11 * np.abs(table).max()
    expected = dim * comb(degree + dim, dim) - comb(degree - 1 + dim, dim)
    assert np.linalg.matrix_rank(table) == expected


def test_bounds_in_3d_do_not_depend_on_an_earlier_estimate():
    problem, method = deq.Problem(box_mesh(3, 3), f=1.0), deq.Lagrange(2)
    *_, step = deq.adapt(problem, method, max_steps=1)
    bounds = deq.error_bounds(step.problem, step.solution)
    assert (step.bounds.lower, step.bounds.upper) == pytest.approx((bounds.lower, bounds.upper))
    assert bounds.upper < 1.3 * bounds.lower
