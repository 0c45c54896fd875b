"""Expression trees: against NumPy, finite differences and UFL's compiled values."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import box_mesh, integrate

from dolfinx_equilibrated.data.calculus import derivative
from dolfinx_equilibrated.data.expression import coordinate, variable
from dolfinx_equilibrated.data.symbolic import from_ufl, to_ufl
from dolfinx_equilibrated.data.table import Table
from dolfinx_equilibrated.data.tracing import trace
from dolfinx_equilibrated.problemfiles.formulas import Formula

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (3, 200))
LAW = Table([0, 0.3, 0.5, 2], [1, 4, -2, 0])
EVERYTHING = (
    "sin(x)*cos(y) + tan(x)/cosh(y) + sinh(x)^y + tanh(3*x)*exp(-y) + log10(1+x) + asin(x*y)"
    " + acos(x/2) + atan2(y-0.5, x-2) + hypot(x, y) + abs(x-0.4)*max(x, y)*min(x, 0.3)"
    " + where(0.2 < x <= 0.7, x^2, sign(y-0.5)) + mod(3*x, 0.7) + ceil(2*y) + law(x*y)"
)


def masked(x):
    values = np.ones_like(x[0])
    values[(x[0] > 0.5) & ~(x[1] > 0.3)] = 7.0
    values *= x[1]
    return values


def accumulated(x):
    values = np.zeros(x.shape[1])
    for mode in range(1, 400):
        values += np.sin(mode * x[0]) / mode
    return values


TRACEABLE = {
    "ufuncs": lambda x: np.exp(-x[0] * x[1]) + np.arctan2(x[1], x[0]) % 0.3 + 2 ** x[2],
    "truth": lambda x: (
        ((x[0] > 0.5) + (x[1] > 0.5)).astype(float) + np.isclose(x[0], 0.3, atol=0.1)
    ),
    "rows": lambda x: np.linalg.norm(x[:2].T - [0.3, 0.4], axis=1) + x.max(axis=0),
    "matrix": lambda x: np.array([[1 + x[0], 0 * x[0]], [0 * x[0], np.full(x.shape[1], 2.0)]]),
    "products": lambda x: np.array([1, 7, 3]) @ np.floor(4 * x) + np.prod(np.sin(x), axis=0),
    "tables": lambda x: np.interp(x[0], [0.2, 0.5, 0.6], [1, 3, 0]) + LAW(x[1]),
    "number": lambda x: 3.0,
    "formula": lambda x: 2 * Formula(EVERYTHING, {"law": LAW})(x[[1, 0, 2]]),
    "masked": masked,
    "accumulated": accumulated,
}
OPAQUE = {
    "mean": lambda x: x[0] - x[0].sum(),
    "first": lambda x: x[0] * x[0][0],
    "random": lambda x: x[0] + np.random.default_rng(0).random(x.shape[1]),
    "branch": lambda x: x[0] if (x[0] > 0).all() else x[1],
    "numbers": lambda x: np.asarray(x, dtype=float)[0],
    "integers": lambda x: (3 * x[0]).astype(int),
    "complex": lambda x: (1j * x[0]).imag,
}


@pytest.mark.parametrize("name", TRACEABLE)
def test_a_trace_has_the_values_of_its_callable(name):
    entries = trace(TRACEABLE[name])
    values = np.reshape([entry(POINTS) for entry in entries.flat], (*entries.shape, -1))
    np.testing.assert_allclose(values, TRACEABLE[name](POINTS), rtol=1e-12)


@pytest.mark.parametrize("name", OPAQUE)
def test_a_callable_that_is_no_formula_of_each_point_has_no_trace(name):
    assert trace(OPAQUE[name]) is None


@pytest.mark.parametrize("axis", [0, 1])
def test_derivatives_match_finite_differences(axis):
    expression = Formula(EVERYTHING, {"law": LAW}).expression
    step = 1e-7 * np.eye(3)[:, [axis]]
    differences = (expression(POINTS + step) - expression(POINTS - step)) / 2e-7
    np.testing.assert_allclose(
        derivative(expression, coordinate(axis))(POINTS), differences, atol=1e-6
    )


def test_an_expression_in_ufl_has_the_same_values():
    mesh = box_mesh(2, 3)
    expression = Formula(EVERYTHING, {"law": LAW}).expression
    space = fem.functionspace(mesh, ("DG", 0))
    function = fem.Function(space)
    function.interpolate(fem.Expression(to_ufl(expression, mesh), np.array([[1 / 3, 1 / 3]])))
    np.testing.assert_allclose(
        function.x.array, expression(space.tabulate_dof_coordinates().T), 1e-11
    )


def test_tensor_algebra_and_derivatives_of_ufl_are_followed():
    mesh = box_mesh(2, 2)
    x = ufl.SpatialCoordinate(mesh)
    k = fem.Constant(mesh, np.array([[2.0, 0.5], [0.5, 3.0]]))
    A = ufl.inv(k + ufl.outer(x, x)) * ufl.conditional(ufl.And(x[0] < 0.4, x[1] > 0.2), 2, 1)
    f = ufl.div(A * ufl.grad(ufl.sin(x[0] * x[1]))) + ufl.tr(A)
    again = to_ufl(from_ufl(f).item(), mesh)
    assert integrate((f - again) ** 2 * ufl.dx(degree=3)) < 1e-28
    assert from_ufl(ufl.bessel_J(0, x[0])) is None


def test_a_formula_follows_its_parameters_and_variables():
    k = fem.Constant(box_mesh(2, 1), 2.0)
    formula = Formula("K_1 * x + law(t)", {"k_1": k, "law": LAW, "t": variable("t"), "idle": 1.0})
    k.value = 5.0
    np.testing.assert_allclose(formula(POINTS, t=0.4), 5 * POINTS[0] + 1)
    assert formula.used == {"k_1", "law", "t"}
    with pytest.raises(ValueError, match="3 is outside the table"):
        formula(POINTS, t=3.0)
