"""Heat flow problems that standards set for testing programs, in metres, watts and °C.

The data of EN ISO 10211 are those of public implementations (Feel++, SimScale). The boxes below are
in millimetres, and α is the inverse of the surface resistance.
"""

from mpi4py import MPI

from dolfinx_equilibrated.benchmarks.boxes import Regions, mesh_of_boxes
from dolfinx_equilibrated.benchmarks.known_values import Reference, with_values
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.quantities import Flow, Value

_MM = 1e-3
_OUTSIDE, _INSIDE, _UPSTAIRS, _INSULATED = 1, 2, 3, 4


def iso_roof(comm: MPI.Comm) -> Reference:
    """EN ISO 10211, case 2: a roof section with an aluminium profile."""
    concrete, wood, aluminium, insulation = 1, 2, 3, 4
    materials: Regions = [
        (concrete, [(0, 500), (41.5, 47.5)]),
        (wood, [(0, 15), (36.5, 41.5)]),
        (aluminium, [(0, 500), (0, 1.5)]),
        (aluminium, [(0, 1.5), (0, 36.5)]),
        (aluminium, [(0, 15), (35, 36.5)]),
        (insulation, [(0, 500), (0, 41.5)]),
    ]
    faces: Regions = [(_OUTSIDE, [(0, 500), (47.5, 47.5)]), (_INSIDE, [(0, 500), (0, 0)])]
    mesh, tags = mesh_of_boxes(comm, materials, faces, longest=40, unit=_MM)
    problem = Problem(
        mesh,
        A={concrete: 1.15, wood: 0.12, aluminium: 230.0, insulation: 0.029},
        robin={_OUTSIDE: (1 / 0.06, 0.0), _INSIDE: (1 / 0.11, 20.0)},
        **tags,
    )
    temperatures = {
        "A": (0, 47.5, 7.1),
        "B": (500, 47.5, 0.8),
        "C": (0, 41.5, 7.9),
        "D": (15, 41.5, 6.3),
        "E": (500, 41.5, 0.8),
        "F": (0, 36.5, 16.4),
        "G": (15, 36.5, 16.3),
        "H": (0, 0, 16.8),
        "I": (500, 0, 18.3),
    }
    at_points = {
        name: (Value((x * _MM, y * _MM), atol=0.01), value, 0.1)
        for name, (x, y, value) in temperatures.items()
    }
    return with_values(problem, flow=(Flow(_OUTSIDE), 9.5, 0.1), **at_points)


def iso_balcony(comm: MPI.Comm) -> Reference:
    """EN ISO 10211, case 3: the corner of two rooms, one above the other, with a balcony."""
    slab, floor, inner_wall, insulation, outer_wall = 1, 2, 3, 4, 5
    height = (0, 2150)
    walls = {
        inner_wall: [(50, 1200), (50, 200)],
        insulation: [(0, 1200), (0, 50)],
        outer_wall: [(-100, 1200), (-100, 0)],
    }
    materials: Regions = [
        (slab, [(50, 1200), (-700, 1200), (1000, 1150)]),
        (floor, [(200, 1200), (200, 1200), (1150, 1200)]),
        *((tag, [*plan[::side], height]) for tag, plan in walls.items() for side in (1, -1)),
    ]
    whole, room = [(-100, 1200), (-700, 1200), height], [(200, 1200), (200, 1200)]
    cuts = [(0, 1200), (1, 1200), (2, 0), (2, 2150)]
    faces: Regions = [
        *((_INSULATED, [*whole[:axis], (at, at), *whole[axis + 1 :]]) for axis, at in cuts),
        (_INSIDE, [*room, (0, 1000)]),
        (_UPSTAIRS, [*room, (1200, 2150)]),
        (_OUTSIDE, whole),
    ]
    mesh, tags = mesh_of_boxes(comm, materials, faces, longest=600, unit=_MM)
    problem = Problem(
        mesh,
        A={slab: 2.5, floor: 1.0, inner_wall: 0.7, insulation: 0.04, outer_wall: 1.0},
        robin={_INSIDE: (1 / 0.2, 20.0), _UPSTAIRS: (1 / 0.2, 15.0), _OUTSIDE: (1 / 0.05, 0.0)},
        **tags,
    )
    return with_values(
        problem,
        lower_room=(Flow(_INSIDE), -46.09, 0.4609),
        upper_room=(Flow(_UPSTAIRS), -13.89, 0.1389),
        outside=(Flow(_OUTSIDE), 59.98, 0.5998),
    )


def iso_iron_bar(comm: MPI.Comm) -> Reference:
    """EN ISO 10211, case 4: an iron bar through a layer of insulation."""
    iron, insulation = 1, 2
    materials: Regions = [
        (iron, [(450, 550), (0, 600), (475, 525)]),
        (insulation, [(0, 1000), (0, 200), (0, 1000)]),
    ]
    faces: Regions = [
        (_OUTSIDE, [(0, 1000), (0, 0), (0, 1000)]),
        (_INSIDE, [(0, 1000), (200, 600), (0, 1000)]),
    ]
    mesh, tags = mesh_of_boxes(comm, materials, faces, longest=250, unit=_MM)
    problem = Problem(
        mesh,
        A={iron: 50.0, insulation: 0.1},
        robin={_OUTSIDE: (1 / 0.1, 0.0), _INSIDE: (1 / 0.1, 1.0)},
        **tags,
    )
    return with_values(
        problem,
        flow=(Flow(_OUTSIDE), 0.540, 0.0054),
        warmest_outside=(Value((0.5, 0.0, 0.5), atol=0.005), 0.805, 0.005),
    )


def nafems_t4(comm: MPI.Comm) -> Reference:
    """NAFEMS T4: a plate with one hot side and two cooled ones. The values are from its series."""
    hot, cooled = 1, 2
    faces: Regions = [
        (hot, [(0, 0.6), (0, 0)]),
        (cooled, [(0.6, 0.6), (0, 0.2)]),
        (cooled, [(0.6, 0.6), (0.2, 1)]),
        (cooled, [(0, 0.6), (1, 1)]),
    ]
    mesh, tags = mesh_of_boxes(comm, [(1, [(0, 0.6), (0, 1)])], faces, longest=0.25)
    problem = Problem(mesh, A=52.0, dirichlet={hot: 100.0}, robin={cooled: (750.0, 0.0)}, **tags)
    return with_values(
        problem,
        flow=(Flow(cooled), 10287.949, 5e-4),
        temperature=(Value((0.6, 0.2)), 18.253757, 5e-7),
    )
