"""The term <h [u], [v]> on inner facets, across which u jumps."""

from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core.aliases import Argument, Polynomial
from dolfinx_equilibrated.core.parallel import refuse, total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Facets
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem.datum import LARGEST
from dolfinx_equilibrated.problem.evidence import PROVED
from dolfinx_equilibrated.problem.term import CellMatrices, Term

_SAME_RADIUS = 1e-14


def conductances(given: Argument) -> dict[int, float]:
    """The present h of each facet tag."""
    if not isinstance(given, Mapping):
        raise TypeError(f"contact must be a dict of conductances by facet tag, not {given!r}.")
    for tag, h in given.items():
        is_constant = isinstance(h, fem.Constant) and not h.ufl_shape
        if isinstance(h, bool) or not (is_constant or isinstance(h, Real)):
            raise TypeError(f"contact[{tag}] must be a number or a Constant, not {h!r}.")
        if not 1 / LARGEST < float(h) < LARGEST:
            raise ValueError(
                f"contact[{tag}] must be positive and finite, not {float(h):g}. For an open joint, "
                "cut the mesh; for a perfect one, leave it out."
            )
    return {tag: float(given[tag]) for tag in sorted(given)}


def joint_facets(geometry: Geometry, parts: np.ndarray | None, keys: list[int]) -> np.ndarray:
    """Whether each local facet has one of these tags, all of inner facets. Collective."""
    tags.check_known(geometry.comm, keys, parts, "contact", "facet_tags")
    assert parts is not None
    is_joint = np.isin(parts, keys)
    refuse(
        geometry.comm,
        is_joint[geometry.exterior.pick(geometry.facets)].any(),
        "contact names facets on the boundary, which have no other side. Use robin there.",
    )
    return is_joint


class Contact(Term):
    """A conductance h between the two sides of some facets. All that it does is collective.

    Attributes:
        support: Each of the facets twice, from both sides. Each side has half of the energy.
        conductance: On each, h times its scale.
    """

    absorption = None
    depends_on_degree = False
    evidence = PROVED

    def __init__(self, geometry: Geometry, parts: np.ndarray, given: dict[int, float]) -> None:
        sides = Facets(*np.nonzero(np.isin(parts, list(given))[geometry.facets]))
        self.support = support = FacetSupport(geometry, sides, sides.pick(parts[geometry.facets]))
        h = np.array(list(given.values()))[np.searchsorted(list(given), parts[support.indices])]
        is_uneven = bool(geometry.curvature and geometry.curvature.contains(sides).any())
        if geometry.is_revolved:
            r = geometry.facet_corners(sides)[0]
            is_uneven |= bool(np.any(np.ptp(r, axis=0) > _SAME_RADIUS * r[0]))
            h = h * 2 * np.pi * r[0]
        if total(geometry.comm, is_uneven):
            raise ValueError(
                "contact needs flat facets, and in an axisymmetric problem ones that run along the "
                "axis. Elsewhere, mesh a thin layer with the same resistance."
            )
        self.conductance = h * support.scale

    def jump(self, u: Polynomial) -> Polynomial:
        """Each side's trace less the other's."""
        support = self.support
        halo = support.geometry.halo(support.dim)
        signs = support.facets.pick(support.geometry.sides)
        traces = signs * support.restrict(u)
        sums = np.zeros((halo.size, len(traces)))
        np.add.at(sums, support.indices, traces.T)
        return signs * halo.combine(sums)[support.indices].T

    def weighted(self, first: Polynomial, second: Polynomial) -> np.ndarray:
        """On each cell, its half of the integrals of h times two polynomials on the facets."""
        return self.support.to_cells(self.conductance * np.einsum("in,in->n", first, second) / 2)

    def products(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """Its part of B(u, v)."""
        return self.weighted(self.jump(u), self.jump(v))

    def energy(self, u: Polynomial) -> np.ndarray:
        """Its part of B(u, u)."""
        jump = self.jump(u)
        return self.weighted(jump, jump)

    energy_bound = energy

    def quadrature_error(self, u: Polynomial, v: Polynomial) -> np.ndarray:
        """There is none."""
        return np.zeros(self.support.geometry.num_cells)

    def matrices(self, shape_functions: np.ndarray) -> Iterator[CellMatrices]:
        """It couples cells, so the interior penalty scheme assembles it as a penalty."""
        return iter(())

    def arrays(self) -> list[np.ndarray]:
        """Its conductances."""
        return [self.conductance]
