"""Each term of the upper bound is needed: without it, the bound fails on some problem."""

from types import SimpleNamespace

import numpy as np
import pytest
from dolfinx import fem
from random_cases import Case, WideCase
from support import box_mesh, side_tags

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.certify import energy
from dolfinx_equilibrated.certify.flux import CheckedFlux
from dolfinx_equilibrated.problem.diffusion import Diffusion
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.recovery import fields


def dropping(name, exchange=None):
    """Drop a named term, or only its share that is measured with c or with α."""
    complete = CheckedFlux.__init__

    def check(self, load, candidate):
        complete(self, load, candidate)
        rows = self.distances if name == "flux" else self.remainders[name]
        terms = self.operator.terms
        rows[[exchange is None or term is getattr(self.operator, exchange) for term in terms]] = 0.0

    return CheckedFlux, "__init__", check


def without(name, change):
    """Change what a function gives the energy certificate."""
    complete = getattr(energy, name)
    return energy, name, lambda *arguments: change(complete(*arguments))


def energy_with_the_mean_of_A(self, table, x, is_flux, u=None):
    return fields.energy(table, x, self.metric, is_flux)


def known(squared_error, **data):
    """A problem on the unit square, whose solution has this energy, and the function zero."""
    mesh = box_mesh(2, 4)
    problem = deq.Problem(mesh, facet_tags=side_tags(mesh), **data)
    uh = fem.Function(fem.functionspace(mesh, ("P", 1)))
    return SimpleNamespace(problem=problem, uh=uh, true_error=lambda: np.sqrt(squared_error))


def ripple(x):
    return np.exp(2 * np.sin(8 * np.pi * x[0]))


OMISSIONS = {
    "flux": (lambda: Case(2), dropping("flux")),
    "nonconformity": (
        lambda: Case(0),
        without("energy_range", lambda norms: (norms[0], 0 * norms[1])),
    ),
    "algebraic": (lambda: Case(332), dropping("algebraic")),
    "source": (lambda: Case(95), dropping("source")),
    "neumann": (lambda: Case(89), dropping("neumann")),
    "dirichlet": (
        lambda: Case(104),
        without("lift", lambda found: found._replace(norms=0 * found.norms)),
    ),
    "reaction": (lambda: WideCase(11), dropping("flux", "reaction")),
    "robin": (lambda: WideCase(18), dropping("flux", "robin")),
    "source taken up by c": (lambda: WideCase(29), dropping("source", "reaction")),
    "inflow taken up by α": (lambda: WideCase(135), dropping("neumann", "robin")),
    "imbalance taken up by c": (
        lambda: known(1e-3, c=1e-3, f=1e-3, dirichlet=None),
        dropping("algebraic", "reaction"),
    ),
    "imbalance taken up by α": (
        lambda: known(4e-3, robin=(1e-3, 1.0)),
        dropping("algebraic", "robin"),
    ),
    "c and α in the nonconformity": (
        lambda: WideCase(11),
        (Operator, "energy", lambda self, u: self.A.energy(u)),
    ),
    "variation of A": (
        lambda: known(np.i0(2), A=ripple, dirichlet={1: 0.0}, neumann={2: 1.0}),
        (Diffusion, "field_energy", energy_with_the_mean_of_A),
    ),
}


@pytest.mark.parametrize(("make", "omission"), OMISSIONS.values(), ids=list(OMISSIONS))
def test_the_upper_bound_fails_without_each_term(make, omission, monkeypatch):
    case = make()

    def upper():
        both = (deq.error_bounds(case.problem, case.uh, sharp=sharp) for sharp in (True, False))
        return min(bounds.upper for bounds in both)

    assert upper() >= (error := case.true_error())
    monkeypatch.setattr(*omission)
    assert upper() < error
