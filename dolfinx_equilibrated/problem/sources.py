"""Point sources. Each is a smooth source for u less the source's G. See `green.py`."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.geometry.points import locate, places_on
from dolfinx_equilibrated.problem.datum import LARGEST
from dolfinx_equilibrated.problem.green import Green
from dolfinx_equilibrated.problem.operator import Operator

MAX_SOURCES = 200


class PointSource(NamedTuple):
    """One on a mesh, with the rate that it had then."""

    point: np.ndarray
    rate: float
    green: Green


def checked_sources(given: Argument) -> tuple[tuple[tuple[float, ...], Argument], ...]:
    """Pairs of a point and a rate, from a list of such pairs or a dict of them by name."""
    pairs = list(given.values()) if isinstance(given, Mapping) else given or ()
    try:
        found = tuple((tuple(map(float, point)), rate) for point, rate in pairs)
    except (TypeError, ValueError):
        raise TypeError(f"sources must be a list of pairs (point, rate), not {given!r}.") from None
    if len(found) > MAX_SOURCES:
        raise ValueError(f"There are more than the limit of {MAX_SOURCES} sources. Give them as f.")
    for point, rate in found:
        if not (isinstance(rate, Real) or (isinstance(rate, fem.Constant) and not rate.ufl_shape)):
            raise TypeError(f"A source's rate must be a number or a Constant, not {rate!r}.")
        if len(point) not in (2, 3) or not np.abs([*point, float(rate)]).max() < LARGEST:
            raise ValueError(f"A source needs a finite point and rate, not {point} and {rate}.")
    return found


def placed(operator: Operator, pairs: Argument) -> list[PointSource]:
    """Those with a rate other than zero, on the operator's mesh. Collective."""
    geometry = operator.geometry
    found = []
    for point, rate in pairs:
        location = locate(geometry, np.array(point), operator.A.smallest, "A source")
        if total(
            operator.comm, len(places_on(geometry, operator.dirichlet.facets, location.point)[0])
        ):
            raise ValueError(
                f"The source at {coordinates(location.point)} lies on the Dirichlet boundary, "
                "which takes all that it gives. Move it inside, or leave it out."
            )
        if float(rate):
            found.append(PointSource(location.point, float(rate), Green(operator, location)))
    return found
