"""Coordinate systems in which a file may give its nodes. Angles are in degrees."""

from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.meshfiles.arrays import STRAIGHT


class Frame(NamedTuple):
    """An origin, and three unit axes in rows."""

    origin: np.ndarray
    axes: np.ndarray

    def place(self, points: np.ndarray) -> np.ndarray:
        """The global coordinates of points that are given in this frame."""
        return self.origin + points @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def axes_through(first: np.ndarray, second: np.ndarray, what: str) -> np.ndarray:
    """Right-handed unit axes: along `first`, square to it towards `second`, and square to both."""
    normal = np.cross(first, second)
    if not np.linalg.norm(normal) > STRAIGHT * np.linalg.norm(first) * np.linalg.norm(second):
        raise ValueError(f"the points that define its {what} lie on one line. Move one of them")
    axes = np.array([first, np.cross(normal, first), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def rotation(start: np.ndarray, end: np.ndarray, angle: float) -> Frame:
    """The global frame, turned about the line from `start` to `end` by the right-hand rule."""
    if not (length := np.linalg.norm(end - start)) > 0:
        raise ValueError("it turns a part about an axis of no length. Give two distinct points")
    axis = (end - start) / length
    cos, sin = _cos_sin(np.array(angle))
    axes = cos * np.eye(3) + sin * np.cross(axis, np.eye(3)) + (1 - cos) * np.outer(axis, axis)
    return Frame(start - start @ axes, axes)


def from_cylindrical(points: np.ndarray) -> np.ndarray:
    """Rectangular coordinates from the radius, the azimuth and the height."""
    radius, azimuth, height = points.T
    cos, sin = _cos_sin(azimuth)
    return np.column_stack([radius * cos, radius * sin, height])


def from_spherical(radius: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """Rectangular coordinates, where the elevation is the angle from the plane z = 0."""
    cos, sin = _cos_sin(elevation)
    return from_cylindrical(np.column_stack([radius * cos, azimuth, radius * sin]))


def _cos_sin(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """They are exact at right angles, so that planes stay planes."""
    from scipy.special import cosdg, sindg

    return cosdg(angles), sindg(angles)
