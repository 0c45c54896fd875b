"""The value at a point, as a functional that the energy norm bounds. See `problem/green.py`."""

import numpy as np

from dolfinx_equilibrated.certify.tally import Tally
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.points import locate, places_on
from dolfinx_equilibrated.problem.green import Green
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.stiff_robin import TAKEN_AS_FIXED
from dolfinx_equilibrated.quantities.functionals import Functional, dual_load

_SAME_VALUE = 1e-9
_SAME_POINT = 1e-12  # Of the mesh's extent.


def point_value(operator: Operator, load: Load, point: np.ndarray) -> Functional:
    """u(point) = (a q - c G, u) - <α G, u> + l(G), or on the Dirichlet boundary u_D there."""
    cells = operator.cells
    comm = operator.comm
    location = locate(operator.geometry, point, operator.A.smallest, "Value")
    wells = [source.point for source in load.singular]
    near = _SAME_POINT * np.ptp(operator.geometry.bounding_box, axis=0).max()
    if any(np.linalg.norm(well - location.point) <= near for well in wells):
        raise ValueError(
            "Value names the place of a point source, where u is infinite. Move it away by the "
            "radius of the well or wire."
        )
    is_anchored = total(comm, operator.is_anchored[location.cells].any())
    known = Tally(operator, load.offset if is_anchored else 0.0)
    if values := _dirichlet_values(operator, load, location.point):
        known.add(np.array([np.mean(values)]) / comm.size)
        known.round_off += float(np.ptp(values))
        jumps = np.ptp(values) > _SAME_VALUE * (np.abs(values).max() + abs(load.offset))
        columns = places_on(operator.geometry, operator.dirichlet.facets, location.point)[0]
        if total(comm, operator.boundary.resistances[columns].any()):
            return Functional(None, known, TAKEN_AS_FIXED)
        return Functional(None, known, "the Dirichlet values jump at the point" if jumps else None)

    green = Green(operator, location, wells)
    in_ball = green.sources[cells].norm_beyond(0) > 0
    materials = [] if cells.parts is None else np.unique(cells.parts[in_ball]).tolist()
    is_special = len(set(comm.allreduce(materials))) > 1
    for term in (operator.reaction, operator.robin):
        source = load.given[term.support]
        if not term.is_zero or total(comm, source.has_more_than(0)):
            G = green.kernel(term.support)
            known.add_product(term.support, source, G)
            acts = source.norm_beyond(0) + term.greatest
            is_special |= bool(total(comm, np.any(acts * G.norm_beyond(0))))
    kernel = None if operator.reaction.is_zero else green.kernel(cells)
    dual = dual_load(operator, green.sources)
    return Functional(dual, known, green.reason, kernel=kernel, uses_coefficients=is_special)


def _dirichlet_values(operator: Operator, load: Load, point: np.ndarray) -> list[float]:
    """Those that the Dirichlet facets which hold the point give it."""
    comm = operator.comm
    columns, places = places_on(operator.geometry, operator.dirichlet.facets, point)
    values = []
    for rank, found in enumerate(comm.allgather(places)):
        for index, place in enumerate(found):
            everywhere = load.u_D.sample(place[None])
            values += [float(everywhere[0, columns[index]])] if rank == comm.rank else []
    return comm.allreduce(values)
