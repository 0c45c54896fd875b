"""Where the exact value of a quantity lies."""

from dataclasses import dataclass, field

from dolfinx import fem

from dolfinx_equilibrated.core.aliases import Basis


@dataclass(frozen=True)
class Interval:
    """Where the exact value of a quantity lies. `quantity_bounds` makes it.

    Attributes:
        value: The best value, which is the middle of the interval.
        lower: The lower end.
        upper: The upper end.
        guaranteed: Whether the exact value is certain to lie between the ends, for the problem as
            it was stated on the mesh's domain. Otherwise the ends are estimates.
        reason: Why they are only estimates, or `None`.
        indicators: A DG0 function whose squares are the cells' parts of the half-width.
        finite: False if the exact value is infinite, as a flow across a jump of the Dirichlet
            values is. The other numbers then only describe this mesh.
        basis: "proved" if all data were enclosed, "sampled" if the ends hold provided that
            quadrature saw the data, and "estimated" if they are not guaranteed.
    """

    value: float
    lower: float
    upper: float
    guaranteed: bool
    reason: str | None
    indicators: fem.Function = field(repr=False, compare=False)
    finite: bool = field(default=True, kw_only=True, repr=False)
    basis: Basis = field(default="estimated", kw_only=True)
