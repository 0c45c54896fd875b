"""What is printed of an interval holds all of it, and shows no digit that is not known."""

from decimal import Decimal

import numpy as np
import pytest

from dolfinx_equilibrated.results import digits


@pytest.mark.parametrize(
    ("value", "half_width", "text"),
    [
        (9.4914481, 4.2e-4, "9.4914 ± 0.0005"),
        (-15.70612, 0.0123, "-15.706 ± 0.013"),
        (2.917043e-8, 2.2e-12, "2.91704e-08 ± 2.3e-12"),
        (10287.949, 52.0, "1.029e+04 ± 6e+01"),
        (1e-17, 4e-15, "0 ± 5e-15"),
        (1.5, 3e-15, "1.500000000 ± 1e-09"),
        (-0.0, 0.0, "0 ± 0"),
    ],
)
def test_examples(value, half_width, text):
    assert digits.interval(value, value - half_width, value + half_width) == text


def test_the_text_holds_the_interval_and_little_more():
    rng = np.random.default_rng(0)
    for _ in range(2000):
        value = rng.normal() * 10.0 ** rng.uniform(-200, 200)
        below, above = abs(value) * 10.0 ** rng.uniform(-17, 3) * rng.random(2)
        centre, reach = map(
            Decimal, digits.interval(value, value - below, value + above).split("±")
        )
        if reach:
            assert centre - reach <= Decimal(value - below)
            assert Decimal(value + above) <= centre + reach
        assert reach <= 1.5 * max(below, above) + 2e-9 * abs(value)
        assert len(reach.as_tuple().digits) <= 2
