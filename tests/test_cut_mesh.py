"""Cutting a mesh open along inner lines and surfaces."""

import numpy as np
import pytest
import ufl
from mesh_cases import assert_quiet, assert_tags
from support import GHOST_MODES, box_mesh, integrate, num_cells, tag

import dolfinx_equilibrated as deq

pytestmark = pytest.mark.parallel

WALL = 7


def measure(mesh, facet_tags, number):
    return integrate(1 * ufl.ds(number, domain=mesh, subdomain_data=facet_tags))


def halves(x):
    return np.where(x[0] < 0.5, 1, 2)


def walled(dim, is_wall, n=4, **options):
    """A box with a wall in the plane x = 0.5, and tags on its sides x = 0 and x = 1."""
    mesh = box_mesh(dim, n, distortion=0, **options)
    facets = {1: lambda x: x[0] < 1e-9, 2: lambda x: x[0] > 1 - 1e-9}
    facets[WALL] = lambda x: np.isclose(x[0], 0.5) & is_wall(x)
    cells = tag(mesh, dim, {1: lambda x: x[0] < 0.5, 2: lambda x: x[0] > 0.5})
    return mesh, {"facet_tags": tag(mesh, dim - 1, facets), "cell_tags": cells}


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.5, 1), (0.25, 0.75), (0.25, 0.5)])
def test_both_sides_become_boundary(dim, low, high, caplog):
    def is_wall(x):
        return np.all((low < x[1:dim]) & (x[1:dim] < high), axis=0)

    mesh, tags = walled(dim, is_wall, ghost_mode=GHOST_MODES[-1])
    opened, cell_tags, facet_tags = deq.cut_mesh(mesh, WALL, **tags)
    area = (high - low) ** (dim - 1)
    assert measure(opened, facet_tags, WALL) == pytest.approx(2 * area)
    assert measure(opened, facet_tags, 1) == pytest.approx(1)
    assert integrate(1 * ufl.ds(domain=opened)) == pytest.approx(2 * dim + 2 * area)
    assert_tags(opened, cell_tags, halves)
    if dim == 2:  # Only a wall of one facet needs a new vertex, to be able to open.
        assert num_cells(opened) == num_cells(mesh) + 2 * (high - low == 0.25)
    deq.Problem(opened, f=1.0)
    assert_quiet(caplog)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("seed", range(4))
def test_any_set_of_facets_can_be_cut(dim, seed):
    mesh = box_mesh(dim, 6 - dim, seed)

    def is_chosen(x):
        return np.sin([911, 1723, 2741] @ x) > 0.8 - seed / 2

    chosen = tag(mesh, dim - 1, {WALL: is_chosen})
    # DOLFINx 0.10's ds would count the inner facets of a tag too.
    kinds = {1: is_chosen, 2: lambda x: is_chosen(x) & (abs(x[:dim] - 0.5) < 0.499).all(axis=0)}
    apart = tag(mesh, dim - 1, kinds)
    inner = integrate(1 * ufl.dS(2, domain=mesh, subdomain_data=apart))
    opened, cell_tags, facet_tags = deq.cut_mesh(mesh, [WALL], facet_tags=chosen)
    assert cell_tags is None
    assert integrate(1 * ufl.dx(domain=opened)) == pytest.approx(1)
    assert integrate(1 * ufl.ds(domain=opened)) == pytest.approx(2 * dim + 2 * inner)
    expected = 2 * inner + measure(mesh, apart, 1)
    assert measure(opened, facet_tags, WALL) == pytest.approx(expected)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_thin_electrode_across_the_box(dim):
    mesh, tags = walled(dim, lambda x: x[1] > 0)
    opened, cell_tags, facet_tags = deq.cut_mesh(mesh, WALL, **tags)
    problem = deq.Problem(
        opened,
        A={1: 30.0, 2: 0.1},
        dirichlet={1: 0.0, 2: 0.0, WALL: 1.0},
        cell_tags=cell_tags,
        facet_tags=facet_tags,
    )
    exact = 1 - 2 * abs(ufl.SpatialCoordinate(opened)[0] - 0.5)
    assert integrate((deq.solve(problem, deq.Lagrange(1)) - exact) ** 2 * ufl.dx) < 1e-16


def test_refusals():
    mesh, tags = walled(2, lambda x: x[1] > 0)
    with pytest.raises(ValueError, match="unknown tag 9"):
        deq.cut_mesh(mesh, [WALL, 9], **tags)
    for along in (1, []):
        with pytest.raises(ValueError, match="no inner facet"):
            deq.cut_mesh(mesh, along, **tags)
    with pytest.raises(TypeError, match="tags are integers"):
        deq.cut_mesh(mesh, "wall", **tags)
