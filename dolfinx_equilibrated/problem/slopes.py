"""How far the slopes of the Dirichlet values are from those of an interpolant."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.data.calculus import derivative
from dolfinx_equilibrated.data.expression import ZERO, Expression
from dolfinx_equilibrated.geometry.supports import FacetSupport
from dolfinx_equilibrated.problem import sampling
from dolfinx_equilibrated.problem.dirichlet import DirichletValues
from dolfinx_equilibrated.problem.evidence import PROVED, Evidence
from dolfinx_equilibrated.problem.leaves import Computed
from dolfinx_equilibrated.problem.pieces import Piece, sample
from dolfinx_equilibrated.problem.projection import Rule
from dolfinx_equilibrated.problem.sites import Sites, leaves_of

_KNOWN: WeakKeyDictionary[DirichletValues, tuple[list[np.ndarray], Evidence]] = WeakKeyDictionary()


def slope_errors(
    support: FacetSupport, u_D: DirichletValues, degree: int
) -> tuple[list[np.ndarray], Evidence]:
    """Bounds on root mean squares of the slopes of u_D less its interpolant. Collective.

    Returns:
        A row for each edge of the facets, with the slope along it; in 3D then a row with the sum
        of those three slopes over the whole facet; and the evidence.
    """
    if u_D not in _KNOWN:
        edges = np.eye(support.dim + 1)[simplex.entities(support.dim, 1)]
        errors = [np.zeros((rows, len(support))) for rows in (len(edges), 1)[: support.dim]]
        evidence = PROVED
        for piece in (piece for piece in u_D.pieces if piece.degree() > degree):
            doubt = _doubt(piece, u_D)
            if doubt == PROVED:
                doubt = _prove(support, piece, u_D.at_nodes(degree), edges, errors)
            if doubt != PROVED:
                for rows in errors:
                    rows[:, piece.columns] = 0.0
                errors[-1][:, piece.columns] = _guess(support, piece, u_D, degree)
            evidence = max(evidence, doubt)
        _KNOWN[u_D] = errors, evidence
    return _KNOWN[u_D]


def _doubt(piece: Piece, u_D: DirichletValues) -> Evidence:
    rows = np.flatnonzero(u_D.may_jump_inside[piece.columns])
    doubt = PROVED
    if piece.is_opaque:
        doubt = sampling.of_opaque(piece)
    elif len(rows):
        doubt = Evidence.sampled(
            f"{piece.name} changes its branch within the facet at "
            f"{piece.geometry.place(piece.where, rows[0])}, so it is not proved to be continuous. "
            "For a proof, write a kink with min, max or abs, or put a vertex there"
        )
    return doubt.on_all_ranks(piece.geometry.comm)


def _prove(
    support: FacetSupport,
    piece: Piece,
    interpolant: np.ndarray,
    edges: np.ndarray,
    errors: list[np.ndarray],
) -> Evidence:
    degree = simplex.degree_of(support.dim, len(interpolant))
    tolerance = np.sqrt(sampling.tolerance(support.geometry, degree))
    for number, edge in enumerate(edges):
        slope = _along(piece, edge[1] - edge[0])
        known = simplex.derivative(degree, edge[1] - edge[0]) @ interpolant
        frames = [(edge, errors[0][number]), (np.eye(support.dim + 1), errors[-1][0])]
        for frame, row in frames[: support.dim]:
            rest = Rule(frame, 2 * degree, degree - 1).enclose(support, [slope], tolerance)
            if rest.evidence != PROVED:
                return Evidence.sampled(
                    f"the slope of {rest.evidence.cause}, so it is only sampled there"
                )
            rest.coefficients -= simplex.restriction(degree - 1, frame) @ known
            row[piece.columns] += (
                simplex.constant(len(frame) - 1) * rest.norm_beyond(0)[piece.columns]
            )
    return PROVED


def _along(piece: Piece, direction: np.ndarray) -> Piece:
    """The derivative along a difference of two barycentric points."""

    def of_leaf(leaf: Expression) -> Expression:
        if not (degree := int(piece.leaf_degree(leaf))):
            return ZERO
        nodes, from_nodes = simplex.nodal(len(direction) - 1, degree)
        table = simplex.derivative(degree, direction) @ from_nodes

        def at(sites: Sites) -> np.ndarray:
            values = Sites(piece.geometry, sites.where, nodes).values([leaf])[0].T
            return simplex.values(table @ (values - values[direction.argmin()]), sites.points)

        return leaves_of(Computed(degree - 1, at)).item()

    slope = piece.with_entries(derivative(piece.roots[0], of_leaf))
    return replace(slope, may_be_unbounded=True)


def _guess(support: FacetSupport, piece: Piece, u_D: DirichletValues, degree: int) -> np.ndarray:
    """From the interpolant's error at a rule's points, and from what the projection saw beside."""
    points, weights = simplex.quadrature(support.dim, 2 * degree + 4)
    misses = sample(support, [piece], points) - simplex.values(u_D.at_nodes(degree), points).T
    projection = u_D.projection
    followed = np.linalg.norm(u_D.at_nodes(degree)[len(projection.coefficients) :], axis=0)
    unfollowed = np.maximum(np.sqrt(projection.tail) - 2 * followed, 0.0)
    return degree * (np.sqrt(weights @ misses**2) + unfollowed)[piece.columns]
