"""Each operation on discs and ranges, against python-flint's ball arithmetic."""

import numpy as np
import pytest
from flint import acb, arb, ctx

from dolfinx_equilibrated.data.discs import REACHES, Discs, on_intervals, operate
from dolfinx_equilibrated.data.expression import PRIMITIVES, variable
from dolfinx_equilibrated.data.table import Table
from dolfinx_equilibrated.problemfiles.formulas import Formula

ctx.prec = 200
COUNT = 150


def analytic(name):
    return lambda a, _: getattr(a, name)()


def atan2(y, x, y0, x0):
    turned = ((x + 1j * y) / acb(x0, y0)).log() - ((x - 1j * y) / acb(x0, -y0)).log()
    return arb.atan2(arb(y0), arb(x0)) + turned / 2j


# The analytic continuation from the centres, which come last. On the real line it is the function.
EXACT = {
    "add": lambda a, b, *_: a + b,
    "subtract": lambda a, b, *_: a - b,
    "multiply": lambda a, b, *_: a * b,
    "scale": lambda a, b, *_: a * b,
    "divide": lambda a, b, *_: a / b,
    "power": lambda a, b, *_: a**b,
    "atan2": atan2,
    "minimum": lambda a, b, a0, b0: a if a0 < b0 else b,
    "maximum": lambda a, b, a0, b0: b if a0 < b0 else a,
    "less": lambda a, b, a0, b0: acb(int(a0 < b0)),
    "less_equal": lambda a, b, a0, b0: acb(int(a0 <= b0)),
    "abs": lambda a, a0: a if a0 > 0 else -a,
    "floor": lambda a, a0: acb(arb(a0).floor()),
    "where": lambda c, a, b, c0, *_: a if c0 else b,
    **{name: analytic(name) for name in ("sin", "cos", "sinh", "tanh", "exp", "log")},
}


def random_discs(rng, is_positive):
    centre = 10 ** rng.uniform(-3, 2.5, COUNT) * (1 if is_positive else rng.choice([-1, 1], COUNT))
    radius = np.abs(centre) * 10 ** rng.uniform(-5, -0.01 if is_positive else 0.7, COUNT)
    return Discs(centre, REACHES * radius, centre - radius, centre + radius)


def check(exact, operands, result, rng):
    operands = [Discs(*(np.broadcast_to(x, (*x.shape[:-1], COUNT)) for x in a)) for a in operands]
    assert np.isfinite(result.radii).mean() > 0.3
    for i in range(COUNT):
        for shares in rng.choice([0, 1, rng.random()], (4, len(operands))):
            ends = [(a.lower[i], a.upper[i]) for a in operands]
            x = [np.clip(a + t * (b - a), a, b) for t, (a, b) in zip(shares, ends, strict=True)]
            value = exact(*map(acb, x), *x).real
            assert not (value < result.lower[i] or value > result.upper[i] + 1e-300)
        for row in np.flatnonzero(np.isfinite(result.radii[:, i])):
            for turns in rng.choice([0, 1, 0.5, rng.uniform(0, 2)], (4, len(operands))):
                z = [
                    a.centre[i] + acb(turn).exp_pi_i() * a.radii[row, i]
                    for turn, a in zip(turns, operands, strict=True)
                ]
                distance = abs(exact(*z, *(a.centre[i] for a in operands)) - result.centre[i])
                assert distance * (1 - arb(1e-40)) <= result.radii[row, i] + 1e-300


@pytest.mark.parametrize("operation", PRIMITIVES)
def test_an_operation_encloses_its_exact_values(operation):
    rng = np.random.default_rng(1)
    count = 3 if operation == "where" else 2 if operation in list(EXACT)[:11] else 1
    operands = [random_discs(rng, operation in ("log", "power")) for _ in range(count)]
    if operation == "where":
        operands[0] = operate("less", operands[:2])
        operands[0] = Discs.constant(operands[0].centre)
    check(EXACT[operation], operands, operate(operation, operands), rng)


@pytest.mark.parametrize("exponent", [2, 3, 7, 40, -1, -2, 0.5, 2 / 3, 2.5, -0.5])
def test_a_fixed_power_encloses_its_exact_values(exponent):
    rng = np.random.default_rng(2)
    operands = [random_discs(rng, exponent % 1 != 0), Discs.constant(float(exponent))]
    check(lambda a, *_: a**exponent, operands, operate("power", operands), rng)


FORMULAS = [
    "exp(-(t-0.3)^2/0.01) / (1.1 + sin(9*t))",
    "sqrt(t) * tanh(40*(t-0.5)) + acos(t)",
    "where(t < 0.5, abs(t-0.2), mod(t, 0.13)) + law(t^2)",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_no_polynomial_comes_closer_than_a_rest_allows(text):
    """Divided differences at alternating points bound the best error from below."""
    t = variable("t")
    law = Table([0, 0.2, 0.21, 0.6, 1], [1, -3, 5, 0, 2])
    expression = Formula(text, {"t": t, "law": law}).expression
    rng = np.random.default_rng(3)
    width = 10 ** rng.uniform(-3, -0.5, 2000)
    start = rng.uniform(0, 1 - width)
    discs = on_intervals(expression, {t: (start, start + width)})
    assert np.isfinite(discs.rests(0)).all()
    for degree, rest in enumerate(discs.rests(6)):
        steps = np.arange(degree + 2)
        times = start + np.outer(1 - np.cos(np.pi * steps / steps[-1]), width) / 2
        values = expression(np.zeros((3, *times.shape)), t=times)
        weights = (-1.0) ** steps * np.where(steps % steps[-1], 1, 0.5)
        assert np.all(np.abs(weights @ values) / np.abs(weights).sum() <= rest + 1e-13)
        assert np.all((discs.lower <= values) & (values <= discs.upper))
    assert np.median(rest) < 1e-5


@pytest.mark.parametrize("text", ["1/t", "log(t)", "t^-0.5", "1/(t-0.3)^2", "tan(2*t)", "law(2*t)"])
def test_what_has_no_bound_is_infinite(text):
    t = variable("t")
    expression = Formula(text, {"t": t, "law": Table([0, 1], [0, 1])}).expression
    assert np.isinf(on_intervals(expression, {t: (np.zeros(1), np.ones(1))}).rests(8)).all()
