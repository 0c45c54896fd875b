"""The terms of an integral, by what multiplies which derivative of the test and trial functions."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import IndexExpander
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import Conditional, Division, Expr, Grad, Indexed, Product, Sum, Variable, Zero
from ufl.corealg.traversal import unique_post_traversal

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.problem.expressions import substituted, terminals

# The axes along which a function is differentiated, or None if the function is absent.
Derivative = tuple[int, ...] | None


class Monomial(NamedTuple):
    """A product of derivatives of the test function v and the trial function u."""

    test: Derivative = None
    trial: Derivative = None


class Explicit(NamedTuple):
    """Names the factor of grad w · grad v in the linear form, for a known Function w."""

    function: fem.Function


Polynomial = dict[Monomial, Expr]
#: The factors of some terms, by the names in `_DATA`.
Data = dict[str | Explicit, Expr]

# The datum that a term states, by its integral's type and the orders of v's and u's derivatives.
_DATA = {
    ("cell", 1, 1): "A",
    ("cell", 0, 0): "c",
    ("cell", 0, None): "f",
    ("exterior_facet", 0, 0): "alpha",
    ("exterior_facet", 0, None): "inflow",
    ("exterior_facet", 0, 1): "conormal",
    ("exterior_facet", 1, 0): "adjoint",
    ("exterior_facet", 1, None): "adjoint_load",
}
_GRADIENT_LOAD = (
    "a load on grad v, as from a magnetisation or gravity, other than that of a Crank-Nicolson "
    "step. If its vector q has a continuous normal component, write it as -div(q) v dx + q·n v ds"
)
_OUR_CLASS = "Only -div(A grad u) + c u = f is supported, with Dirichlet, Neumann and Robin data"


def read_integral(integral: ufl.Integral, form_name: str, dim: int) -> Data:
    """The data that an integral states. The factor of one gradient is a vector.

    Args:
        integral: An integral of a bilinear or a linear form.
        form_name: That form's name, "a" or "L".
        dim: The number of coordinates.

    Raises:
        ValueError: If it has any other term.
    """
    kind = integral.integral_type()

    def refusal(reason: str) -> ValueError:
        term = quoted(str(integral.integrand()))
        return ValueError(f"The {kind} integral of {term} in {form_name} holds {reason}.")

    if kind not in ("cell", "exterior_facet"):
        raise refusal(_name_of_integral(kind, form_name))
    try:
        polynomial = _factorise(integral.integrand())
    except _NotLinear:
        raise refusal("a term that is not linear in the test or trial function") from None
    terms: dict[str | Explicit, Polynomial] = {}
    for monomial, factor in polynomial.items():
        test, trial = (None if axes is None else len(axes) for axes in monomial)
        if test is None or (trial is None) != (form_name == "L"):
            raise refusal("a term of the other side. Split the form with ufl.lhs and ufl.rhs")
        if (kind, test, trial) == ("cell", 1, None):
            try:
                for w, axes, entry in _gradients_in(factor):
                    terms.setdefault(Explicit(w), {})[Monomial(monomial.test, axes)] = entry
            except _NotLinear:
                raise refusal(_GRADIENT_LOAD) from None
        elif name := _DATA.get((kind, test, trial)):
            terms.setdefault(name, {})[monomial] = factor
        else:
            raise refusal(_name_of_term(kind, test, trial))
    return {name: _tensor(polynomial, dim) for name, polynomial in terms.items()}


def _gradients_in(load: Expr) -> Iterator[tuple[fem.Function, Derivative, Expr]]:
    """A sum of multiples of scalar Functions' first derivatives, term by term."""
    for w in terminals(load, fem.Function):
        if w.ufl_shape:
            continue
        gradient = {Grad(w): Grad(ufl.TrialFunction(w.function_space))}
        polynomial = _factorise(substituted(load, gradient))
        load = polynomial.pop(Monomial(), Zero())
        for monomial, factor in polynomial.items():
            if len(monomial.trial or ()) != 1:
                raise _NotLinear
            yield w, monomial.trial, factor
    if not isinstance(load, Zero):
        raise _NotLinear


def _tensor(polynomial: Polynomial, dim: int) -> Expr:
    """The factors of one kind of term, with an index for each gradient."""
    factors = {(*(m.test or ()), *(m.trial or ())): factor for m, factor in polynomial.items()}
    axes = range(dim)
    match len(next(iter(factors))):
        case 0:
            return factors[()]
        case 1:
            return ufl.as_vector([factors.get((i,), Zero()) for i in axes])
    return _simplest([[factors.get((i, j), Zero()) for j in axes] for i in axes])


def _simplest(matrix: list[list[Expr]]) -> Expr:
    """The matrix, or the scalar if it is a multiple of the identity."""
    is_scalar = all(
        entry == matrix[0][0] if i == j else isinstance(entry, Zero)
        for i, row in enumerate(matrix)
        for j, entry in enumerate(row)
    )
    return matrix[0][0] if is_scalar else ufl.as_matrix(matrix)


def _name_of_integral(kind: str, form_name: str) -> str:
    if kind == "interior_facet" and form_name == "a":
        return (
            "a facet term of a discontinuous Galerkin (DG) scheme. State the problem with "
            "Problem(...), and pass the scheme to estimate as an SIPG"
        )
    if kind == "interior_facet":
        return f"a source on interior facets. {_OUR_CLASS}"
    return (
        "a term on single points or edges, such as a point source, for which the energy is "
        "infinite. Spread it over some cells or boundary facets"
    )


def _name_of_term(kind: str, test: int, trial: int | None) -> str:
    if max(test, trial or 0) > 1:
        return f"second derivatives, as of a biharmonic or a stabilised (SUPG) scheme. {_OUR_CLASS}"
    if kind == "exterior_facet":
        return f"surface diffusion (a Wentzell condition). {_OUR_CLASS}"
    return "convection (advection), which is not read from forms. Give Problem a velocity instead"


class _NotLinear(Exception):
    """The test or trial function stands in a power, a denominator or a function."""


class _ComponentExpander(IndexExpander):
    """Writes out sums over indices, but leaves the scalar data as they were spelled."""

    def __init__(self, with_arguments: set[Expr]) -> None:
        super().__init__()
        self._with_arguments = with_arguments

    def visit(self, o: Expr) -> Expr:
        is_scalar = not (o._ufl_is_terminal_ or o.ufl_shape or o.ufl_free_indices)
        return o if is_scalar and o not in self._with_arguments else super().visit(o)

    def variable(self, o: Variable) -> Expr:
        return self.visit(o.ufl_operands[0])


def _nodes_with_arguments(expression: Expr) -> set[Expr]:
    found: set[Expr] = set()
    for node in unique_post_traversal(expression):
        if isinstance(node, ufl.Argument) or not found.isdisjoint(node.ufl_operands):
            found.add(node)
    return found


def _factorise(integrand: Expr) -> Polynomial:
    """The factor of each product of derivatives of the test and trial functions."""
    lowered = remove_complex_nodes(expand_derivatives(integrand))
    scalar = ufl.as_ufl(_ComponentExpander(_nodes_with_arguments(lowered)).visit(lowered))
    with_arguments = _nodes_with_arguments(scalar)

    def expand(node: Expr) -> Polynomial:
        if node not in with_arguments:
            return {} if isinstance(node, Zero) else {Monomial(): node}
        if isinstance(node, ufl.Argument | Indexed):
            return {_monomial(node): ufl.as_ufl(1.0)}
        operands = node.ufl_operands
        if isinstance(node, Sum):
            return _merge(Sum, *map(expand, operands))
        if isinstance(node, Product):
            return _multiply(*map(expand, operands))
        if isinstance(node, Division) and operands[1] not in with_arguments:
            return {key: factor / operands[1] for key, factor in expand(operands[0]).items()}
        if isinstance(node, Conditional) and operands[0] not in with_arguments:
            branches = map(expand, operands[1:])
            return _merge(lambda *values: ufl.conditional(operands[0], *values), *branches)
        raise _NotLinear

    return expand(scalar)


def _monomial(node: Expr) -> Monomial:
    axes: tuple[int, ...] = ()
    if isinstance(node, Indexed):
        node, indices = node.ufl_operands
        axes = tuple(int(index) for index in indices)
    while isinstance(node, Grad):
        (node,) = node.ufl_operands
    if not isinstance(node, ufl.Argument):
        raise _NotLinear
    return Monomial(trial=axes) if node.number() else Monomial(test=axes)


def _merge(
    operation: Callable[[Expr, Expr], Expr], first: Polynomial, second: Polynomial
) -> Polynomial:
    merged = {
        key: operation(first.get(key, Zero()), second.get(key, Zero())) for key in first | second
    }
    return {key: factor for key, factor in merged.items() if not isinstance(factor, Zero)}


def _multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for left, left_factor in first.items():
        for right, right_factor in second.items():
            pairs = list(zip(left, right, strict=True))
            if any(None not in pair for pair in pairs):
                raise _NotLinear
            key = Monomial(*(other if one is None else one for one, other in pairs))
            product = _merge(Sum, product, {key: left_factor * right_factor})
    return product
