"""Numbers as text, with no more digits than are known, and rounded so that bounds stay bounds."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

_MOST_DIGITS = 10  # of a value, however narrow its interval
_BOUND_DIGITS = 4
_PLAIN_EXPONENTS = range(-3, 7)  # Numbers of other sizes are written with a power of ten.
_LEAST_PLAIN = Decimal("1e-5")  # Of a half-width: more zeros are hard to count.
_EXACT = Context(prec=800)  # This holds every digit of a float.


def interval(value: float, lower: float, upper: float) -> str:
    """Return "value ± half-width", which holds the whole interval.

    Both end at the half-width's first digit, or at its second if the first is 1 or 2.
    """
    centre, low, high = map(Decimal, (value, lower, upper))
    if not (reach := max(high - centre, centre - low)):
        return f"{value + 0.0:.{_MOST_DIGITS}g} ± 0"
    place = (reach / 3).adjusted()
    if centre:
        place = max(place, centre.adjusted() + 1 - _MOST_DIGITS)
    unit = Decimal(1).scaleb(place)
    shown = centre.quantize(unit)
    reach = max(_EXACT.subtract(high, shown), _EXACT.subtract(shown, low))
    reach = reach.quantize(unit, ROUND_CEILING)
    is_plain = max(abs(shown), reach).adjusted() in _PLAIN_EXPONENTS and place <= 0
    return f"{_written(shown, is_plain)} ± {_written(reach, is_plain and reach >= _LEAST_PLAIN)}"


def within(value: float, spread: float, error: float = 0.0) -> str:
    """Return a value to about a thousandth of the range `spread` that such values have.

    It has no digit whose unit is below `error`.
    """
    if not spread:
        return f"{value + 0.0:.{_MOST_DIGITS}g}"
    exact = Decimal(value)
    place = max(Decimal(spread).adjusted() - 3, exact.adjusted() + 1 - _MOST_DIGITS)
    if error:
        place = max(place, Decimal(error).adjusted() + 1)
    shown = exact.quantize(Decimal(1).scaleb(place))
    return _written(shown, Decimal(spread).adjusted() in _PLAIN_EXPONENTS or place > -_MOST_DIGITS)


def below(bound: float) -> float:
    """Round a lower bound down to four digits."""
    return float(Context(_BOUND_DIGITS, ROUND_FLOOR).create_decimal_from_float(bound))


def above(bound: float) -> float:
    """Round an upper bound up to four digits."""
    return float(Context(_BOUND_DIGITS, ROUND_CEILING).create_decimal_from_float(bound))


def _written(number: Decimal, is_plain: bool) -> str:
    if not number:
        return "0"
    if is_plain:
        return f"{number:f}"
    digits, exponent = f"{number:e}".split("e")
    return f"{digits}e{int(exponent):+03d}"


def outward(lower: float, upper: float) -> list[str]:
    """Round the ends of a range away from each other, to about a thousandth of its width."""
    width = upper - lower or abs(upper) * 1e-12 or 1.0
    step = Decimal(1).scaleb(Decimal(width).adjusted() - 2)
    pairs = (lower, ROUND_FLOOR), (upper, ROUND_CEILING)
    return [f"{Decimal(end).quantize(step, rounding):g}" for end, rounding in pairs]
