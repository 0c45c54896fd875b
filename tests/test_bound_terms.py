"""Each term of the upper bound is needed: without it, the bound fails on some problem."""

import numpy as np
import pytest
from random_cases import Case, WideCase

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.estimation.upper import UpperBound
from dolfinx_equilibrated.problem.diffusion import Diffusion
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields


def dropping(name, exchange=None):
    """Drop a named term, or only its share that is measured with c or with α."""
    complete = UpperBound.indicators

    def indicators(self):
        operator = self.equilibrium.misfit.operator
        for terms in (self.conforming, self.nonconforming):
            if name in terms and exchange is None:
                terms[name] = np.zeros_like(terms[name])
            elif name in terms:
                kept = [term is not getattr(operator, exchange) for term in operator.terms]
                terms[name] = terms[name] * np.array(kept)[:, None]
        return complete(self)

    return UpperBound, "indicators", indicators


def energy_with_the_mean_of_A(self, table, x, is_flux, u=None):
    return fields.energy(table, x, self.metric, is_flux), np.zeros(x.shape[1])


OMISSIONS = {
    "flux": (Case, 2, dropping("flux")),
    "nonconformity": (Case, 0, dropping("nonconformity")),
    "algebraic": (Case, 332, dropping("algebraic")),
    "source": (Case, 95, dropping("source")),
    "neumann": (Case, 89, dropping("neumann")),
    "dirichlet": (Case, 104, dropping("dirichlet")),
    "reaction": (WideCase, 0, dropping("flux", "reaction")),
    "robin": (WideCase, 0, dropping("flux", "robin")),
    "source taken up by c": (WideCase, 0, dropping("source", "reaction")),
    "inflow taken up by α": (WideCase, 0, dropping("neumann", "robin")),
    "imbalance taken up by c": (WideCase, 0, dropping("algebraic", "reaction")),
    "imbalance taken up by α": (WideCase, 0, dropping("algebraic", "robin")),
    "c and α in the nonconformity": (
        WideCase,
        0,
        (Operator, "energy", lambda self, u: self.A.energy(u)),
    ),
    "variation of A": (WideCase, 0, (Diffusion, "field_energy", energy_with_the_mean_of_A)),
}


@pytest.mark.parametrize(("kind", "seed", "omission"), OMISSIONS.values(), ids=list(OMISSIONS))
def test_the_upper_bound_fails_without_each_term(kind, seed, omission, monkeypatch):
    case = kind(seed)

    def upper():
        both = (deq.error_bounds(case.problem, case.uh, sharp=sharp) for sharp in (True, False))
        return min(bounds.upper for bounds in both)

    assert upper() >= (error := case.true_error())
    monkeypatch.setattr(*omission)
    assert upper() < error
