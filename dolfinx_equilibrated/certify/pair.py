"""A continuous function and a flux for one load, with bounds on all that they leave."""

import numpy as np

from dolfinx_equilibrated.certify.conformity import continuous, finite
from dolfinx_equilibrated.certify.flux import CheckedFlux
from dolfinx_equilibrated.certify.lifting import lift
from dolfinx_equilibrated.certify.misfit import Misfit, round_off
from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence
from dolfinx_equilibrated.problem.load import Load, with_transport_of


class Pair:
    """The checked fields s and σ, of one degree more than the method's.

    Attributes:
        s: The function, less the load's offset.
        balanced: The load that the flux balances, which holds any convection of s.
        norms: Its energy norm on each cell.
        flux: The flux beside it.
        distances: A bound on the misfit's norm on each cell.
        remainders: On each cell, bounds on the rests of the sources and of the Dirichlet values.
        round_off: On each cell, the norm of an error in the last digits of s.
        has_finite_energy: False if the Dirichlet values jump or A tends to zero.
        evidence: What all this rests on.
    """

    def __init__(self, load: Load, candidate: Misfit) -> None:
        operator = candidate.operator
        self.load = load
        self.s = continuous(operator, candidate.w, load.u_D.at_nodes(operator.degree + 1))
        self.norms = np.sqrt(operator.energy(self.s))
        given = Misfit(operator, finite(candidate.w), candidate.field, candidate.levels)
        self.balanced = with_transport_of(operator, load, self.s)
        self.flux = CheckedFlux(self.balanced, given.to(self.s))
        lifting = lift(operator, load.u_D, operator.degree + 1)
        self.distances = np.linalg.norm(self.flux.distances, axis=0)
        self.remainders = [self.flux.sizes(), lifting.norms]
        self.round_off = round_off(operator, self.s)
        jump = continuity(load, self.s)
        self.has_finite_energy = jump == PROVED and not operator.A.zero
        self.evidence = max(self.flux.evidence, lifting.evidence, jump)
        if load.transport and load.u_D.degree > operator.degree + 1:
            cause = "the problem has a velocity, and Dirichlet values that are no polynomial"
            self.evidence = max(self.evidence, Evidence.estimated(f"{cause} of a low degree"))


def continuity(load: Load, s: Polynomial) -> Evidence:
    """No bound holds if the Dirichlet values jump, by more than the round-off of a solution."""
    if jump := load.u_D.find_jump(s):
        return Evidence.estimated(f"the Dirichlet values jump at {coordinates(jump[1])}")
    return PROVED


def add_dirichlet_gap(tally: Tally, load: Load, s: Polynomial, flux: CheckedFlux) -> None:
    """Add <u_D - s, σ·n> on the Dirichlet boundary."""
    dirichlet = flux.operator.dirichlet
    outflows = flux.outflows(dirichlet.facets)
    gap = load.u_D.projection.scaled(1.0)
    trace = dirichlet.restrict(s)
    tally.add_tested(dirichlet, gap, outflows / dirichlet.scale)
    tally.add(-trace * outflows[: len(trace)])
    gap.coefficients[: len(trace)] -= trace
    sizes = simplex.constant(dirichlet.dim) * gap.norm_beyond(0)
    tally.errors += dirichlet.to_cells(flux.leaks * sizes)
