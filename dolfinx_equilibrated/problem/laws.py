"""A conductivity that depends on u, frozen at a given function."""

from dataclasses import replace

import numpy as np

from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.data.expression import nodes
from dolfinx_equilibrated.data.law import U
from dolfinx_equilibrated.geometry.supports import Support
from dolfinx_equilibrated.problem.diffusion import Diffusion
from dolfinx_equilibrated.problem.evidence import Evidence
from dolfinx_equilibrated.problem.leaves import Computed
from dolfinx_equilibrated.problem.pieces import ByTag, Piece, split
from dolfinx_equilibrated.problem.sites import Sites, leaves_of

# A polynomial may pass the end of a table by this share of the table's length, where u does not.
_OVERSHOOT = 0.05


def has_laws(table: ByTag) -> bool:
    """Whether any of these data depends on u."""
    return any(U in entry.leaves for datum in table.values() for entry in datum.symbols or ())


def frozen_diffusion(cells: Support, table: ByTag, degree: int, u: Polynomial) -> Diffusion:
    """The term with A = k(u) for this u. Collective."""
    pieces = [_frozen(p, u) if U in p.roots[0].leaves else p for p in split(cells, table)]
    term = Diffusion(cells, pieces, degree)
    term.evidence = Evidence.estimated(
        "A depends on u, which allows a proof only for flows and point values, with one law for "
        "all materials, and with no term but diffusion"
    )
    return term


def _frozen(piece: Piece, u: Polynomial) -> Piece:
    law = piece.roots[0]
    tables = [n.value.knots for n in nodes([law]) if n.operation == "table" and n.operands[0] is U]
    low = max((knots[0] for knots in tables), default=-np.inf)
    high = min((knots[-1] for knots in tables), default=np.inf)
    margin = _OVERSHOOT * (high - low)

    def at(sites: Sites) -> np.ndarray:
        values = sites.polynomials(u[:, sites.cells])
        is_near = (low - margin <= values) & (values <= high + margin)
        k = law(sites.x, u=np.where(is_near, values.clip(low, high), values))
        if (is_bad := ~((k > 0) & (k < np.inf))).any():
            fault = "is outside its table" if not is_near[is_bad][0] else "gives no positive value"
            raise ValueError(
                f"{piece.name} is a law of u, and u = {values[is_bad][0]:.6g} at "
                f"{sites.first_place(is_bad)} {fault}. Extend the law, or check the data."
            )
        return k

    entries = leaves_of(Computed(np.inf, at))
    origins = dict.fromkeys(piece.origins, entries)
    return replace(piece, entries=entries, origins=origins, is_provisional=True)
