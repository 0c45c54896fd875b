"""Raviart-Thomas fields by their moments: outward flux on each facet, then the interior ones."""

from functools import cache
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.jit import kernel
from dolfinx_equilibrated.recovery import blocks, fields
from dolfinx_equilibrated.recovery.blocks import FLUX, GRADIENT, WIDTH


class Space(NamedTuple):
    """Tables of the space of one degree, counted as in Basix.

    Attributes:
        moments: From a vector field of this degree to its moments.
        field: From moments to the vector field.
        divergence: From moments to the divergence, of one degree less.
        facet_size: The number of moments on a facet.
    """

    moments: np.ndarray
    field: np.ndarray
    divergence: np.ndarray
    facet_size: int


@cache
def space(dim: int, degree: int) -> Space:
    """The tables for this dimension and degree."""
    facet_size = simplex.size(dim - 1, degree - 1)
    on_facets = simplex.normal_traces(dim, degree)[:, :facet_size]
    moments = np.vstack([*on_facets, simplex.resize(dim, degree, degree - 2)])
    element = basix.create_element(
        basix.ElementFamily.RT, simplex.CELLS[dim], degree, basix.LagrangeVariant.legendre
    )
    span = np.asarray(element.wcoeffs).T
    field = span @ np.linalg.inv(moments @ span)
    # By parts, so that the mean divergence is exactly the sum of the facets' fluxes.
    traces = simplex.traces(dim, degree - 1)
    divergence = np.hstack([*traces.mT, -simplex.gradient(dim, degree - 1).T])
    return Space(moments, simplex.cleaned(field), simplex.cleaned(divergence), facet_size)


@cache
def extensions(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Moments of fields that split the space, as columns.

    Returns:
        Those with one facet moment each and a constant divergence; those with no outward flux and
        one moment of the divergence each, its mean excepted; and a basis of those with neither.
    """
    _, _, divergence, facet_size = space(dim, degree)
    split = (dim + 1) * facet_size
    inner = divergence[1:, split:]
    left, values, right = np.linalg.svd(inner)
    inside = np.eye(divergence.shape[1])[:, split:]
    from_divergence = (
        inside @ (right[: len(inner)].T / values) @ left.T @ np.eye(len(divergence))[1:]
    )
    from_facets = np.eye(divergence.shape[1], split) - from_divergence @ divergence[:, :split]
    return from_facets, from_divergence, inside @ right[len(inner) :].T


@cache
def facet_moments(dim: int, degree: int) -> np.ndarray:
    """From a vector field of this degree to the stacked moments of its outward flux."""
    return np.concatenate(simplex.normal_traces(dim, degree))


class Tables(NamedTuple):
    """What `measure` needs for a solution and a flux of given degrees."""

    gradient: np.ndarray
    field: np.ndarray
    minus_divergence: np.ndarray
    laplacian: np.ndarray


@cache
def tables(dim: int, degree: int, flux_degree: int, num_moments: int) -> Tables:
    """The tables for a correction whose moments past the first `num_moments` are zero."""
    _, field, divergence, _ = space(dim, flux_degree)
    return Tables(
        simplex.gradient(dim, degree),
        np.ascontiguousarray(field[:, :num_moments]),
        np.ascontiguousarray(-divergence[:, :num_moments]),
        simplex.divergence(dim, degree - 1),
    )


@kernel
def measure(
    tables: Tables,
    u: np.ndarray,
    correction: np.ndarray,
    f: np.ndarray,
    scale: np.ndarray,
    metric: np.ndarray,
    absorption: np.ndarray,
) -> tuple[np.ndarray, float, float, float]:
    """Measure σ = correction - Ā grad u against u and f.

    Returns:
        A row of the correction's energy and a row of the first moment of f - div σ; then, summed
        over the cells, u's energy, the local energy of f - div σ, and the scale of round-off.
    """
    num_cells = u.shape[1]
    result, outputs, sums = blocks.result(2, num_cells), blocks.new(2), blocks.new(4)
    polynomial, moments = blocks.new(len(u)), blocks.new(len(correction))
    gradient, field = blocks.new(len(tables.gradient)), blocks.new(len(tables.field))
    residual, R, volume = (
        blocks.new(len(tables.minus_divergence)),
        blocks.new(len(metric)),
        blocks.new(1),
    )
    solution_energy = defect_energy = round_off = 0.0
    for start in range(0, num_cells, WIDTH):
        blocks.load(u, start, polynomial)
        blocks.load(correction, start, moments)
        blocks.load(f, start, residual)
        blocks.load(scale, start, volume)
        blocks.load(metric, start, R)
        blocks.multiply(tables.field, moments, field)
        blocks.whiten(R, field, FLUX)
        blocks.sum_squares(field, outputs, 0)
        blocks.multiply(tables.gradient, polynomial, gradient)
        blocks.whiten(R, gradient, GRADIENT)
        blocks.sum_squares(gradient, sums, 0)
        blocks.dualise(R, gradient, GRADIENT)
        blocks.weigh(volume, residual)
        blocks.add_product(tables.minus_divergence, moments, residual)
        blocks.add_product(tables.laplacian, gradient, residual)
        blocks.sum_squares(residual, sums, 1)
        blocks.sum_squares(R, sums, 2)
        blocks.load(absorption, start, volume)
        for lane in range(min(WIDTH, num_cells - start)):
            conductance = sums[2, lane] + volume[0, lane]
            outputs[1, lane] = residual[0, lane]
            solution_energy += sums[0, lane]
            defect_energy += sums[1, lane] / (2 * conductance)
            round_off += conductance * polynomial[0, lane] ** 2
        blocks.store(outputs, start, result)
    return result, solution_energy, defect_energy, round_off


def residual(
    tables: Tables, u: np.ndarray, correction: np.ndarray, load: np.ndarray, metric: np.ndarray
) -> np.ndarray:
    """All moments of f - div σ, given those of f."""
    result = load + fields.transform(tables.minus_divergence, correction)
    if len(tables.laplacian):
        flux = fields.conduct(tables.gradient, u, metric, GRADIENT)
        result[: len(tables.laplacian)] += fields.transform(tables.laplacian, flux)
    return result
