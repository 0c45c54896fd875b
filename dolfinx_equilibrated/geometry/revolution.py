"""A section of a body of revolution: x is the radius, and y runs along the axis."""

from copy import copy

import numpy as np

from dolfinx_equilibrated.data.expression import Expression, apply, coordinate
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Facets

_ON_THE_AXIS = 1e-12  # Of the greatest radius.


def revolved(geometry: Geometry) -> Geometry:
    """The same cells as rings, or a ValueError if they are no such section. Collective."""
    if geometry.dim != 2:
        raise ValueError("An axisymmetric problem needs a 2D mesh, with the radius as x.")
    (least, _), (greatest, _) = geometry.bounding_box
    if least < -_ON_THE_AXIS * abs(greatest):
        raise ValueError(
            f"The mesh reaches x = {least:g}, but in an axisymmetric problem x is the radius. Mesh "
            "only the half with x ≥ 0, and let y run along the axis."
        )
    result = copy(geometry)
    result.is_revolved = True
    return result


def circumference(geometry: Geometry) -> Expression:
    """2π r, which multiplies every density."""
    r = coordinate(0)
    return 2 * np.pi * (apply("maximum", r, 0.0) if geometry.bounding_box[0, 0] < 0 else r)


def is_on_axis(geometry: Geometry, facets: Facets) -> np.ndarray:
    """Which facets sweep no surface. Collective at first."""
    limit = _ON_THE_AXIS * geometry.bounding_box[1, 0]
    return geometry.facet_corners(facets)[0].max(axis=0) <= limit


def touches_axis(geometry: Geometry) -> bool:
    """Whether any cell of a revolved mesh does. Collective at first."""
    (least, *_), (greatest, *_) = geometry.bounding_box
    return geometry.is_revolved and bool(least <= _ON_THE_AXIS * greatest)
