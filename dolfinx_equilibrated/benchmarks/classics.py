"""Problems whose flows are known from closed forms, series or independent computations."""

from mpi4py import MPI

import basix.ufl
import numpy as np

from dolfinx_equilibrated.benchmarks.boxes import Regions, face_tags, grid_arrays, mesh_of_boxes
from dolfinx_equilibrated.benchmarks.known_values import Reference, with_values
from dolfinx_equilibrated.benchmarks.meshes import distribute
from dolfinx_equilibrated.core import compat, simplex
from dolfinx_equilibrated.geometry.building import with_nodes
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.quantities import Flow, Integral

_LOW, _HIGH = 1, 2
_HEADS = {_LOW: 0.0, _HIGH: 1.0}
_SQUARE = [(0, 1), (0, 1)]
_OPPOSITE_SIDES: Regions = [(_LOW, [(0, 0), (0, 1)]), (_HIGH, [(1, 1), (0, 1)])]
_INCLUSION: Regions = [(2, [(0, 0.5), (0, 0.5)]), (1, _SQUARE)]
_CONTRAST = 10.0


def motz(comm: MPI.Comm) -> Reference:
    """Motz's problem: a Dirichlet condition that ends in the middle of a straight side."""
    faces: Regions = [(_LOW, [(-1, 0), (0, 0)]), (_HIGH, [(1, 1), (0, 1)])]
    mesh, tags = mesh_of_boxes(comm, [(1, [(-1, 1), (0, 1)])], faces, longest=0.5)
    problem = Problem(mesh, dirichlet={_LOW: 0.0, _HIGH: 500.0}, **tags)
    return with_values(problem, flow=(Flow(_LOW), 340.3170865, 5e-8))


def square_coax(comm: MPI.Comm) -> Reference:
    """The gap between two square conductors, one twice as wide as the other."""
    hole, whole = [(-0.5, 0.5)] * 2, [(-1, 1)] * 2
    mesh, tags = mesh_of_boxes(comm, [(0, hole), (1, whole)], [(_HIGH, hole), (_LOW, whole)], 0.5)
    problem = Problem(mesh, dirichlet=_HEADS, **tags)
    return with_values(problem, flow=(Flow(_LOW), 10.234093, 5e-7))


def square_inclusion(comm: MPI.Comm) -> Reference:
    """A square with one quarter ten times as conductive. The flow is Obnosov's closed form."""
    mesh, tags = mesh_of_boxes(comm, _INCLUSION, _OPPOSITE_SIDES, longest=0.25)
    problem = Problem(mesh, A={1: 1.0, 2: _CONTRAST}, dirichlet=_HEADS, **tags)
    flow = float(np.sqrt((1 + 3 * _CONTRAST) / (3 + _CONTRAST)))
    return with_values(problem, flow=(Flow(_LOW), flow, 0.0))


def round_inclusion(comm: MPI.Comm) -> Reference:
    """The same with a quarter disc of half the area, on curved cells. It is from multipoles."""
    straight, tags = mesh_of_boxes(comm, _INCLUSION, _OPPOSITE_SIDES, longest=0.125)
    element = basix.ufl.element(
        "P", "triangle", 5, shape=(2,), lagrange_variant=basix.LagrangeVariant.equispaced
    )
    owned = compat.geometry_dofmap(straight)[: straight.topology.index_map(2).size_local]
    x = simplex.barycentric(element.basix_element.points) @ straight.geometry.x[owned, :2]
    # Each point moves along its ray, so that the sides of the inner square come to lie on the arc.
    size, length = (np.maximum(np.linalg.norm(x, p, axis=2), 0.25) for p in (np.inf, 2))
    shift = np.interp(size, [0.25, 0.5, 1], [0, 1, 0]) * (np.sqrt(2 / np.pi) / length - 0.5 / size)
    mesh = with_nodes(straight, element, x * (1 + shift[..., None]))
    problem = Problem(mesh, A={1: 1.0, 2: _CONTRAST}, dirichlet=_HEADS, **tags)
    return with_values(problem, flow=(Flow(_LOW), 2.41546738, 5e-8))


def sheet_pile(comm: MPI.Comm) -> Reference:
    """A thin wall half way down a long layer. The flow is from a conformal map."""
    wall, length = 3, 8.0  # The ends change the flow by about exp(-π length).
    points, cells = grid_arrays([[(-length, 0), (0, 0.5)], [(0, length), (0.5, 1)]], longest=0.5)
    # The cells on the right take copies of the wall's points.
    on_wall = (points[:, 0] == 0) & (points[:, 1] > 0.5)
    is_right = points[cells, 0].mean(axis=1, keepdims=True) > 0
    mesh = distribute(
        comm, np.tile(points, (2, 1)), cells + len(points) * (on_wall[cells] & is_right)
    )
    faces: Regions = [
        (_HIGH, [(-length, 0), (1, 1)]),
        (_LOW, [(0, length), (1, 1)]),
        (wall, [(0, 0), (0.5, 1)]),
    ]
    problem = Problem(
        mesh, dirichlet=_HEADS, neumann={wall: 0.0}, facet_tags=face_tags(mesh, faces)
    )
    return with_values(problem, flow=(Flow(_LOW), 0.5, 1e-10))


def torsion(comm: MPI.Comm) -> Reference:
    """-Δu = 1 on the unit square, with u = 0 around it. The integral is from a series."""
    mesh, _ = mesh_of_boxes(comm, [(1, _SQUARE)], _OPPOSITE_SIDES, longest=0.25)
    return with_values(Problem(mesh, f=1.0), integral=(Integral(1.0), 0.035144253738788, 5e-16))


def drain(comm: MPI.Comm) -> Reference:
    """A narrow drain under clay, which takes a ten-thousandth of the flow in the sand above."""
    sand, clay, upstream, downstream, outlet = 1, 2, 1, 2, 3
    materials: Regions = [(sand, [(0, 60), (-10, 0)]), (clay, [(0, 60), (-15, -10)])]
    faces: Regions = [
        (upstream, [(0, 0), (-10, 0)]),
        (downstream, [(60, 60), (-10, 0)]),
        (outlet, [(29.9, 30.1), (-15, -15)]),
    ]
    mesh, tags = mesh_of_boxes(comm, materials, faces, longest=5)
    heads = {upstream: 108.0, downstream: 101.0, outlet: 100.0}
    problem = Problem(mesh, A={sand: 1e-4, clay: 1e-8}, dirichlet=heads, **tags)
    return with_values(problem, flow=(Flow(outlet), 2.917e-8, 5e-12))
