"""Formulas mean what mathematics says, and are never run as Python."""

import math

import numpy as np
import pytest

from dolfinx_equilibrated.problemfiles.formulas import MAX_DEPTH, MAX_LENGTH, Formula

POINTS = np.random.default_rng(0).uniform(0.05, 0.95, (3, 30))
UNARY = "sin cos tan asin acos atan sinh cosh tanh exp log log10 sqrt floor ceil"

MEANINGS = {
    "2": lambda x, y, z: 2,
    "1/2 + .5e1 + 1E-1": lambda x, y, z: 5.6,
    "x - y - z": lambda x, y, z: (x - y) - z,
    "x / y / z": lambda x, y, z: (x / y) / z,
    "-x^2 + 2*y**3": lambda x, y, z: -(x * x) + 2 * y * y * y,
    "2^3^2 * 2^-x": lambda x, y, z: 512 / 2**x,
    " SIN(Pi * X)\n\t+ e": lambda x, y, z: math.sin(math.pi * x) + math.e,
    "atan2(y, -x) + hypot(x, z)": lambda x, y, z: math.atan2(y, -x) + math.hypot(x, z),
    "min(x, y) - max(y, z)": lambda x, y, z: min(x, y) - max(y, z),
    "mod(-x, 0.3) + abs(-y) * sign(-z)": lambda x, y, z: (-x) % 0.3 - y,
    "(x < 0.5) + (y >= 0.5) - (z <= x)": lambda x, y, z: (x < 0.5) + (y >= 0.5) - (z <= x),
    "0.2 < x < 0.6": lambda x, y, z: 0.2 < x < 0.6,
    "where(x > 0.5, sqrt(x - 0.5), y)": lambda x, y, z: math.sqrt(x - 0.5) if x > 0.5 else y,
    **{f"{f}(x)": lambda x, y, z, f=f: getattr(math, f)(x) for f in UNARY.split()},
}


@pytest.mark.parametrize("text", MEANINGS)
def test_values(text):
    expected = [MEANINGS[text](*point) for point in POINTS.T.tolist()]
    np.testing.assert_allclose(Formula(text)(POINTS), np.array(expected, float), 1e-13, strict=True)


def test_no_points_give_no_values():
    assert Formula("x^y + 1")(POINTS[:, :0]).shape == (0,)


REFUSALS = [
    ("", "not well formed"),
    ("2x", "products with"),
    ("0x10", "products with"),
    ("2(x + 1)", "products with"),
    ("x(y + 1)", "products with"),
    ("(x + 1", "brackets"),
    ("0,5", "decimals with a point"),
    ("sine(x)", "Did you mean 'sin'"),
    ("ln(x)", "Did you mean 'log'"),
    ("t + 1", "unknown name 't'"),
    ("nan", "unknown name"),
    ("True", "unknown name"),
    ("sin", "without an argument"),
    ("min(x, y, z)", "takes 2"),
    ("sin(x=1)", "not allowed"),
    ("x²", r"U\+00B2"),
    ("1 − x", r"U\+2212"),
    ("x # + y", "character '#'"),
    ("x == 1", "not allowed"),
    ("x // 2", "not allowed"),
    ("1j", "not allowed"),
    ("x.real", "not allowed"),
    ("np.sin(x)", "not allowed"),
    ("x if y else z", "not allowed"),
    ("(x for x in y)", "not allowed"),
    ("exit(1)", "unknown function"),
    ("__import__('math')", "not allowed"),
    ("1" * (MAX_LENGTH + 1), f"limit of {MAX_LENGTH} characters"),
    ("-" * (MAX_DEPTH + 1) + "x", f"limit of {MAX_DEPTH} operations"),
    ("-" * (MAX_LENGTH - 1) + "x", f"limit of {MAX_DEPTH} operations"),
    ("(" * 900 + "x" + ")" * 900, f"limit of {MAX_DEPTH} operations"),
    ("9^9^9^9", "exponent is outside"),
    ("x^-101", "exponent is outside"),
    ("9" * 400, "no finite value"),
    ("1 / (x - x)", "no finite value at x = 0"),
    ("sqrt(-x) > 1", "no finite value"),
    ("where(sqrt(-x) > 1, 1, 0)", "no finite value"),
]


@pytest.mark.parametrize(("text", "message"), REFUSALS, ids=lambda text: text[:20])
def test_refusals_name_the_cause(text, message):
    with pytest.raises(ValueError, match=message) as caught:
        Formula(text)(POINTS)
    assert len(str(caught.value)) < 300


def test_the_limits_themselves_are_allowed():
    assert np.array_equal(Formula("-" * MAX_DEPTH + "x")(POINTS), POINTS[0])
    assert np.array_equal(Formula("x".rjust(MAX_LENGTH))(POINTS), POINTS[0])
    assert np.allclose(Formula("x^100 * x^-100")(POINTS), 1)
