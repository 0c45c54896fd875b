"""Polynomials on the reference simplex, as coefficients in Basix's orthonormal basis.

The basis is ordered by degree, so the L² projection onto a lower degree drops trailing
coefficients. A vector field stacks the coefficients of its components. Points are barycentric,
one to a row, so that those on a facet lie on it exactly.
"""

from functools import cache
from itertools import permutations, product
from math import comb, factorial, sqrt

import basix
import numpy as np

CELLS = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}


def size(dim: int, degree: int) -> int:
    """The dimension of the polynomials of this degree."""
    return comb(degree + dim, dim) if degree >= 0 else 0


@cache
def degree_of(dim: int, num_coefficients: int) -> int:
    """The degree of a polynomial with this many coefficients."""
    return next(k for k in range(num_coefficients) if size(dim, k) == num_coefficients)


def constant(dim: int) -> float:
    """The value of the first basis function."""
    return sqrt(factorial(dim))


def barycentric(points: np.ndarray) -> np.ndarray:
    """Convert Basix's reference coordinates."""
    return cleaned(np.column_stack([1 - points.sum(axis=1), points]))


def cleaned(table: np.ndarray) -> np.ndarray:
    """Turn round-off into exact zeros, which kernels skip."""
    noise = 4e-15 * np.abs(table).max(initial=0.0)
    return np.ascontiguousarray(np.where(np.abs(table) > noise, table, 0.0))


def basis(degree: int, points: np.ndarray) -> np.ndarray:
    """The basis functions' values, a row for each."""
    return _tabulate(degree, points, 0)[0]


def values(coefficients: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Polynomials, a column each, at one list of points or at a list for each column."""
    degree = degree_of(points.shape[-1] - 1, coefficients.shape[-2])
    table = basis(degree, points.reshape(-1, points.shape[-1]))
    if points.ndim == 2:
        return coefficients.mT @ table
    return np.einsum("...in,inq->...nq", coefficients, table.reshape(len(table), *points.shape[:2]))


def sizes_by_degree(dim: int, coefficients: np.ndarray) -> np.ndarray:
    """The norm of each degree's terms, a row for each. Leading axes are a vector's components."""
    squares = np.square(coefficients).sum(axis=tuple(range(coefficients.ndim - 2)))
    starts = [size(dim, degree - 1) for degree in range(degree_of(dim, len(squares)) + 1)]
    return np.sqrt([part.sum(axis=0) for part in np.split(squares, starts[1:])])


def _tabulate(degree: int, points: np.ndarray, derivatives: int) -> np.ndarray:
    if degree < 0:
        return np.zeros((1, 0, len(points)))
    cell, reference = CELLS[points.shape[1] - 1], np.ascontiguousarray(points[:, 1:])
    return basix.polynomials.tabulate_polynomial_set(
        cell, basix.PolysetType.standard, degree, derivatives, reference
    )


@cache
def quadrature(dim: int, degree: int, splits: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Interior points and positive weights, on a simplex whose edges are cut into `splits`."""
    tabulated = dim > 1 and degree <= {2: 30, 3: 15}[dim]
    kind = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = map(np.asarray, basix.make_quadrature(CELLS[dim], max(degree, 1), kind))
    pieces = subdivision(dim, splits)
    points = np.concatenate([barycentric(points) @ piece for piece in pieces])
    return points, np.tile(weights / len(pieces), len(pieces))


@cache
def subdivision(dim: int, splits: int) -> list[np.ndarray]:
    """The barycentric vertices of splits**dim pieces of equal volume."""
    pieces = []
    for corner, axes in product(product(range(splits), repeat=dim), permutations(range(dim))):
        path = np.cumsum([corner, *np.eye(dim)[list(axes)]], axis=0) / splits
        piece = -np.diff(path, prepend=1.0, append=0.0, axis=1)
        if piece.min() >= 0:
            pieces.append(piece)
    return pieces


def projector(degree: int, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The matrix from values at quadrature points to coefficients."""
    return basis(degree, points) * weights


@cache
def entities(dim: int, entity_dim: int) -> np.ndarray:
    """The vertices of each vertex, edge or face, in rising order. Facet i faces vertex i."""
    if dim == 1 and entity_dim == 0:
        return np.array([[0], [1]])
    return np.array(basix.topology(CELLS[dim])[entity_dim])


@cache
def facet_entities(dim: int, entity_dim: int) -> np.ndarray:
    """The cell's numbers for the entities of each facet, in the facet's own order."""
    numbers = {tuple(vertices): i for i, vertices in enumerate(entities(dim, entity_dim))}
    within = entities(dim - 1, entity_dim)
    return np.array(
        [[numbers[tuple(v)] for v in facet[within]] for facet in entities(dim, dim - 1)]
    )


def embed(dim: int, vertices: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Place the points of an entity with these vertices in the simplex."""
    return points @ np.eye(dim + 1)[vertices]


@cache
def normals(dim: int) -> np.ndarray:
    """Outward normals, scaled by their facet's measure over the reference facet's."""
    return np.vstack([np.ones(dim), -np.eye(dim)])


@cache
def gradient(dim: int, degree: int) -> np.ndarray:
    """The matrix from a polynomial to its gradient, of one degree less."""
    points, weights = quadrature(dim, 2 * degree)
    derivatives = _tabulate(degree, points, 1)[1:]
    return cleaned(np.vstack([projector(degree - 1, points, weights) @ d.T for d in derivatives]))


def derivative(degree: int, direction: np.ndarray) -> np.ndarray:
    """The matrix from a polynomial to its derivative along a difference of barycentric points."""
    dim = len(direction) - 1
    return np.tensordot(direction[1:], np.split(gradient(dim, degree), dim), 1)


@cache
def divergence(dim: int, degree: int) -> np.ndarray:
    """The matrix from a vector field to its divergence, of one degree less."""
    return np.hstack(np.split(gradient(dim, degree), dim))


def restriction(degree: int, vertices: np.ndarray) -> np.ndarray:
    """The matrix from a polynomial to its restriction to a simplex with barycentric `vertices`."""
    points, weights = quadrature(len(vertices) - 1, 2 * degree)
    return cleaned(projector(degree, points, weights) @ basis(degree, points @ vertices).T)


@cache
def traces(dim: int, degree: int, entity_dim: int | None = None) -> np.ndarray:
    """The restriction to each facet, or to each entity of another dimension."""
    all_vertices = entities(dim, dim - 1 if entity_dim is None else entity_dim)
    return np.array([restriction(degree, np.eye(dim + 1)[vertices]) for vertices in all_vertices])


@cache
def normal_traces(dim: int, degree: int) -> np.ndarray:
    """The matrix from a vector field to its outward flux through each facet."""
    pairs = zip(normals(dim), traces(dim, degree), strict=True)
    return np.array([np.kron(normal, trace) for normal, trace in pairs])


@cache
def resize(dim: int, old_degree: int, new_degree: int) -> np.ndarray:
    """The matrix that pads or truncates a vector field to another degree."""
    return np.kron(np.eye(dim), np.eye(size(dim, new_degree), size(dim, old_degree)))


@cache
def hat_products(dim: int, degree: int) -> np.ndarray:
    """For each vertex, multiplication by its hat function and projection onto one degree less."""
    points, weights = quadrature(dim, 2 * degree)
    values = basis(degree, points).T
    return cleaned(
        np.array([projector(degree - 1, points, weights * hat) @ values for hat in points.T])
    )


@cache
def triple_products(dim: int, first: int, second: int, third: int) -> np.ndarray:
    """The integrals of the products of three basis functions, each up to its degree."""
    points, weights = quadrature(dim, first + second + third)
    factors = [basis(degree, points) for degree in (first, second, third)]
    return cleaned(np.einsum("aq,bq,cq->abc", factors[0] * weights, *factors[1:], optimize=True))


@cache
def vertex_orders(dim: int) -> np.ndarray:
    """All orders of the vertices, lexicographically."""
    return np.array(list(permutations(range(dim + 1))))


@cache
def reorderings(dim: int, degree: int) -> np.ndarray:
    """For each order, the matrix to the coefficients on a cell whose vertex i is `order[i]`."""
    return np.array([restriction(degree, np.eye(dim + 1)[order]) for order in vertex_orders(dim)])


@cache
def entity_orders(dim: int, entity_dim: int) -> np.ndarray:
    """For each order of the vertices, the old number of each entity."""
    all_vertices = entities(dim, entity_dim)
    numbers = {frozenset(vertices): i for i, vertices in enumerate(all_vertices)}
    return np.array([[numbers[frozenset(v)] for v in o[all_vertices]] for o in vertex_orders(dim)])


@cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Lagrange element whose nodes DOLFINx uses by default."""
    return basix.create_element(
        basix.ElementFamily.P, CELLS[dim], degree, basix.LagrangeVariant.gll_warped
    )


@cache
def nedelec(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """The Nédélec element of the first kind, with moments against orthonormal polynomials."""
    return basix.create_element(
        basix.ElementFamily.N1E, CELLS[dim], degree, basix.LagrangeVariant.legendre
    )


@cache
def nodal(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Points whose values fix a polynomial, and the matrix from those to its coefficients."""
    if degree == 0:
        return np.full((1, dim + 1), 1 / (dim + 1)), np.full((1, 1), 1 / constant(dim))
    element = lagrange(dim, degree)
    return barycentric(np.asarray(element.points)), shape_functions(element)


@cache
def controls(dim: int, degree: int) -> np.ndarray:
    """The matrix to a polynomial's Bernstein coefficients, in whose convex hull it lies."""
    if degree == 0:
        return np.full((1, 1), constant(dim))
    variant = basix.LagrangeVariant.bernstein
    element = basix.create_element(basix.ElementFamily.P, CELLS[dim], degree, variant)
    return np.linalg.inv(shape_functions(element))


def shape_functions(element: basix.finite_element.FiniteElement) -> np.ndarray:
    """The matrix from an element's degrees of freedom to coefficients."""
    return cleaned(np.asarray(element.coefficient_matrix).T)
