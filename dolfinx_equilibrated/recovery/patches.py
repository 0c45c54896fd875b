"""The patch problems of conforming elements, each as a small positive definite system.

`work` is indexed by vertex of a cell, unknown and cell. It holds the right-hand sides and, last,
the outflow demanded of the cell; the solutions replace them. See `patch_tables`.
"""

import numpy as np

from dolfinx_equilibrated.core.jit import kernel
from dolfinx_equilibrated.recovery import blocks, dense, patch_graph
from dolfinx_equilibrated.recovery.blocks import FLUX, WIDTH
from dolfinx_equilibrated.recovery.patch_tables import Tables


@kernel
def prepare(tables: Tables, residuals: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """The right-hand sides and demands."""
    num_vertices, num_unknowns, _ = tables.test.shape
    shape = (num_vertices, num_unknowns + 1, residuals.shape[1])
    work = blocks.result(shape[0] * shape[1], shape[2]).reshape(shape)
    given, R = blocks.new(len(residuals)), blocks.new(len(metric))
    field, tested = blocks.new(tables.explicit.shape[1]), blocks.new(num_unknowns + 1)
    for start in range(0, residuals.shape[1], WIDTH):
        blocks.load(residuals, start, given)
        blocks.load(metric, start, R)
        for vertex in range(num_vertices):
            blocks.multiply(tables.explicit[vertex], given, field)
            blocks.conduct(R, field, FLUX)
            blocks.multiply(tables.test[vertex], field, tested)
            blocks.multiply(tables.demand[vertex], given, tested[num_unknowns:])
            blocks.store(tested, start, work[vertex])
    return work


@kernel
def group(vertices: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The patches of the wanted vertices: offsets, and (cell, vertex of the cell) pairs."""
    offsets = np.zeros(len(is_wanted) + 2, dtype=np.int64)
    for cell in range(vertices.shape[1]):
        for local in range(len(vertices)):
            offsets[vertices[local, cell] + 2] += is_wanted[vertices[local, cell]]
    for vertex in range(len(is_wanted)):
        offsets[vertex + 2] += offsets[vertex + 1]
    members = np.empty((offsets[-1], 2), dtype=np.int32)
    for cell in range(vertices.shape[1]):
        for local in range(len(vertices)):
            vertex = vertices[local, cell]
            if is_wanted[vertex]:
                members[offsets[vertex + 1], 0], members[offsets[vertex + 1], 1] = cell, local
                offsets[vertex + 1] += 1
    return offsets[:-1], members


@kernel
def solve(
    mass: np.ndarray,
    size: int,
    offsets: np.ndarray,
    members: np.ndarray,
    resistance: np.ndarray,
    facets: np.ndarray,
    sides: np.ndarray,
    kinds: np.ndarray,
    work: np.ndarray,
) -> bool:
    """Solve every patch. Returns False if one falls into parts that cannot each be balanced.

    Args:
        mass: `Tables.mass`.
        size: The number of moments on a facet.
        offsets: From `group`.
        members: From `group`.
        resistance: The upper triangle of each cell's inverse metric.
        facets: The facets of each cell.
        sides: Their orientation.
        kinds: For each facet, INTERIOR, DIRICHLET or NEUMANN.
        work: The right-hand sides, which become the solutions.
    """
    dim, num_local = len(facets) - 1, mass.shape[2]
    num_bubbles = num_local - dim * size
    most = 0
    for patch in range(len(offsets) - 1):
        most = max(most, offsets[patch + 1] - offsets[patch])
    slot_of = np.full(len(kinds), -1, dtype=np.int32)
    slots, signs = np.empty((most, dim), dtype=np.int64), np.empty((most, dim))
    ends, first = np.empty((most * dim, 2), dtype=np.int64), np.empty(most * dim, dtype=np.int64)
    order, exits = np.empty(most, dtype=np.int64), np.empty(most, dtype=np.int64)
    places, factors = np.empty((most, dim * size), dtype=np.int64), np.empty((most, dim * size))
    demands, local = np.empty(most), np.empty((most, num_local, num_local + 1))
    storage, x, y = np.empty(0), np.empty(most * dim * size), np.empty(num_local)
    entries, products = (
        local.reshape((most, mass[0, 0].size)),
        mass.reshape((dim + 1, len(resistance), -1)),
    )

    for patch in range(len(offsets) - 1):
        cells = members[offsets[patch] : offsets[patch + 1]]
        if len(cells) == 0:
            continue
        num_slots = patch_graph.number_spokes(
            cells, facets, sides, kinds, slot_of, slots, signs, ends
        )
        num_exits = patch_graph.span(len(cells), slots, ends, order, exits)
        if num_exits < 0:
            return False
        patch_graph.share_demands(cells, num_exits < len(cells), resistance, work, demands)
        n = num_slots * size
        patch_graph.place_unknowns(
            len(cells), num_slots, size, slots, signs, order, exits, first, places, factors
        )

        if len(storage) < n * (n + 1):
            storage = np.empty(n * (n + 1))
        system = storage[: n * (n + 1)].reshape((n, n + 1))
        system.fill(0.0)
        for i in range(len(cells)):
            cell, vertex = cells[i, 0], cells[i, 1]
            for term in range(0, len(resistance), 3):
                a, b, c = (
                    resistance[term, cell],
                    resistance[term + 1, cell],
                    resistance[term + 2, cell],
                )
                for j in range(entries.shape[1]):
                    entry = a * products[vertex, term, j] + b * products[vertex, term + 1, j]
                    entry += c * products[vertex, term + 2, j]
                    entries[i, j] = entries[i, j] + entry if term else entry
            for p in range(num_local):
                local[i, p, num_local] = work[vertex, p, cell]
            if num_bubbles:
                dense.eliminate(local[i], num_bubbles, num_local)
            for p in range(dim * size):
                row, sign = places[i, p], factors[i, p]
                if row >= 0:
                    system[row, n] += sign * local[i, num_bubbles + p, num_local]
                    system[row, row] += local[i, num_bubbles + p, num_bubbles + p]
                    for q in range(p + 1, dim * size):
                        if places[i, q] >= 0:
                            entry = (
                                sign * factors[i, q] * local[i, num_bubbles + p, num_bubbles + q]
                            )
                            system[row, places[i, q]] += entry
                            system[places[i, q], row] += entry

        tree = order[len(cells) - num_exits : len(cells)]
        patch_graph.constrain(system, tree, exits, size, places, factors, demands)
        dense.eliminate(system, n - num_exits, n - num_exits)
        dense.substitute(system, n - num_exits, n - num_exits, x)
        for i in tree[::-1]:
            outflow = demands[i]
            for spoke in range(dim):
                if spoke != exits[i] and places[i, spoke * size] >= 0:
                    outflow -= signs[i, spoke] * x[places[i, spoke * size]]
            x[places[i, exits[i] * size]] = signs[i, exits[i]] * outflow

        for i in range(len(cells)):
            for p in range(dim * size):
                y[num_bubbles + p] = factors[i, p] * x[places[i, p]] if places[i, p] >= 0 else 0.0
            if num_bubbles:
                dense.substitute(local[i], num_bubbles, num_local, y)
            for p in range(num_local):
                work[cells[i, 1], p, cells[i, 0]] = y[p]
    return True
