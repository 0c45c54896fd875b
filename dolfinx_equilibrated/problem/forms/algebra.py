"""Scalar UFL expressions as sums of products, to compare them and to cancel common factors."""

from collections import Counter
from collections.abc import Iterator
from functools import reduce
from operator import add, mul
from typing import TypeAlias

import ufl
from dolfinx import fem
from ufl.classes import Division, Expr, GeometricQuantity, Product, ScalarValue, Sum, Zero

from dolfinx_equilibrated.problem.expressions import terminals

#: Factors with their exponents.
Powers: TypeAlias = frozenset[tuple[Expr, int]]


def entries(value: Expr) -> list[Expr]:
    """A scalar, or the components of a vector."""
    return [value[i] for i in range(len(value))] if value.ufl_shape else [value]


def quotient(numerator: Expr, denominator: Expr) -> Expr:
    """Their ratio, term by term, without the factors that they share."""

    def divided(term: Expr) -> Expr:
        powers: Counter[Expr] = Counter()
        number = _collect(term, 1, powers) * _collect(denominator, -1, powers)
        above = reduce(mul, powers.elements(), ufl.as_ufl(number))
        return above / reduce(mul, (-powers).elements(), ufl.as_ufl(1.0))

    return reduce(add, map(divided, _summands(numerator)))


def _summands(expression: Expr) -> Iterator[Expr]:
    if isinstance(expression, Sum):
        for operand in expression.ufl_operands:
            yield from _summands(operand)
    else:
        yield expression


def _collect(expression: Expr, exponent: int, powers: Counter[Expr]) -> float:
    """Count the factors of a product that is raised to 1 or -1, and return its numbers' product."""
    if isinstance(expression, ScalarValue | Zero):
        return float(expression) ** exponent
    if isinstance(expression, Product | Division):
        first, second = expression.ufl_operands
        of_second = -exponent if isinstance(expression, Division) else exponent
        return _collect(first, exponent, powers) * _collect(second, of_second, powers)
    powers[expression] += exponent
    return 1.0


def separated(expression: Expr) -> dict[Powers, Expr]:
    """The products of factors that vary in space, each with its factor of numbers and Constants."""
    if isinstance(expression, Zero):
        return {}
    if not terminals(expression, fem.Function | GeometricQuantity):
        return {frozenset(): expression}
    operands = expression.ufl_operands
    if isinstance(expression, Sum):
        terms = [term for operand in operands for term in separated(operand).items()]
    elif isinstance(expression, Product | Division):
        left, right = map(separated, operands)
        if isinstance(expression, Division):
            right = _reciprocal(right, operands[1])
        terms = [(_times(a, b), left[a] * right[b]) for a in left for b in right]
    else:
        terms = [(frozenset([(expression, 1)]), ufl.as_ufl(1.0))]
    result: dict[Powers, Expr] = {}
    for powers, factor in terms:
        result[powers] = result.get(powers, Zero()) + factor
    return result


def _reciprocal(terms: dict[Powers, Expr], whole: Expr) -> dict[Powers, Expr]:
    if len(terms) != 1:
        return {frozenset([(whole, -1)]): ufl.as_ufl(1.0)}
    ((powers, factor),) = terms.items()
    return {frozenset((base, -exponent) for base, exponent in powers): 1 / factor}


def _times(first: Powers, second: Powers) -> Powers:
    powers = Counter(dict(first))
    powers.update(dict(second))
    return frozenset(pair for pair in powers.items() if pair[1])
