"""Warnings of meshes that are valid, but often not what their authors meant."""

import logging

import numpy as np

from dolfinx_equilibrated.geometry.places import coordinates
from dolfinx_equilibrated.meshfiles.arrays import FileMesh, numbered
from dolfinx_equilibrated.meshfiles.checks import Tiling
from dolfinx_equilibrated.meshfiles.rows import components, distinct_rows, row_keys, sub_entities

logger = logging.getLogger(__name__)

# Coordinates with six digits bend a straight side by less, and a circle that bends by less at each
# vertex is off by under two millionths of its radius.
_LEAST_BEND = np.radians(0.2)
# gmsh gives a circle at least seven sides, which turn by 51°. A hexagon is taken to be meant.
_GREATEST_BEND = np.radians(55)
# Fewer short sides in a row are a chamfer.
_SIDES_OF_A_CURVE = 4
_MOST_NAMED = 5


@np.errstate(all="ignore")  # A guess need not complain of extreme coordinates.
def warn_of_slips(
    file: FileMesh, tiling: Tiling, materials: np.ndarray, tagged: np.ndarray
) -> None:
    """Log a warning for each kind of slip that a file's mesh shows.

    Args:
        file: What the file holds.
        tiling: Its mesh.
        materials: The number of a group of each cell.
        tagged: The sorted vertices of the tagged facets.
    """
    _warn_of_pieces(tiling)
    if file.left_out is None:
        _warn_of_holes(tiling, materials, tagged)
    elif file.left_out:
        _warn_of_regions(file.left_out, tiling.points.shape[1])
    if all(block.element.order == 1 for block in file.blocks):
        _warn_of_polygons(tiling, materials, tagged, file.point_dims)


def _warn_of_regions(left_out: dict[int, np.ndarray], dim: int) -> None:
    regions = [
        f"{numbered(dim, number)} between {' and '.join(map(coordinates, box[:, :dim]))}"
        for number, box in list(left_out.items())[:_MOST_NAMED]
    ]
    logger.warning(
        "The mesh has a hole where gmsh left out %s%s. It saves only regions that are in a "
        "physical group, so add one. If the hole is meant, put its outline in a group.",
        ", ".join(regions),
        f" and {len(left_out) - len(regions)} more" * (len(left_out) > len(regions)),
    )


def _warn_of_holes(tiling: Tiling, materials: np.ndarray, tagged: np.ndarray) -> None:
    """Where a file does not list its regions, a missing one shows as a hole between materials."""
    outer = tiling.sides[tiling.outer]
    if not len(tagged) or materials.min() == materials.max():
        return
    count = len(tiling.points)
    outline = components(count, outer[:, :-1].ravel(), outer[:, 1:].ravel())[outer[:, 0]]
    keys = row_keys(np.concatenate([outer, tagged]))
    is_named = np.bincount(outline, np.isin(keys[: len(outer)], keys[len(outer) :]), count) > 0
    beside = np.unique(materials, return_inverse=True)[1][tiling.cells_of(tiling.outer)]
    borders = outline[distinct_rows(np.column_stack([outline, beside]))[0]]
    # Outward normals point into a hole, so that its volume comes out negative.
    corners = tiling.points[outer]
    tips = tiling.points[
        tiling.cells[tiling.cells_of(tiling.outer)].sum(axis=1) - outer.sum(axis=1)
    ]
    signs = np.sign(np.linalg.det(corners - tips[:, None]))
    volumes = np.bincount(outline, signs * np.linalg.det(corners - corners[0, 0]), count)
    holes = np.flatnonzero((volumes < 0) & ~is_named & (np.bincount(borders, minlength=count) > 1))
    if len(holes):
        around = corners[outline == holes[0]]
        logger.warning(
            "The mesh has a hole between %s and %s that borders several materials, and whose "
            "outline is in no group. gmsh saves only regions that are in a physical group: if one "
            "was left out there, add it. If the hole is meant, put its outline in a group.",
            coordinates(around.min(axis=(0, 1))),
            coordinates(around.max(axis=(0, 1))),
        )


def _warn_of_pieces(tiling: Tiling) -> None:
    piece = components(len(tiling.cells), *tiling.cells_of(tiling.pairs).T)
    if piece.any():
        smallest = tiling.cells[piece == np.bincount(piece).argmin()]
        logger.warning(
            "The mesh is in %d separate pieces, the smallest near %s. They share no facet, so "
            "nothing flows between them, even if they touch or overlap. If that is not meant, join "
            "them (in gmsh: BooleanFragments).",
            piece.max() + 1,
            coordinates(tiling.points[smallest].mean(axis=(0, 1))),
        )


def _warn_of_polygons(
    tiling: Tiling, materials: np.ndarray, tagged: np.ndarray, point_dims: np.ndarray | None
) -> None:
    """Warn where straight cells stand for a curved boundary or interface."""
    dim = tiling.points.shape[1]
    outer = tiling.sides[tiling.outer]
    between = np.not_equal(*materials[tiling.cells_of(tiling.pairs)].T)
    facets = np.concatenate([outer, tiling.sides[tiling.pairs[between, 0]], tagged])
    first = distinct_rows(facets)[0]
    # Apart, the boundary runs on where an interface meets it.
    surfaces = outer, facets[first[first >= len(outer)]]
    found = [_bends_of_curves(tiling.points, surface, point_dims) for surface in surfaces]
    ridges, bends = map(np.concatenate, zip(*found, strict=True))
    if len(bends):
        logger.warning(
            "The mesh has a %s that seems to stand for a %s: near %s its sides turn by %.2g° each, "
            "and miss a circle by %.2g%% of its radius. Results and bounds hold for the straight "
            "sides, and refinement does not round them. Mesh it with a higher order (gmsh -%d "
            "-order 3).",
            *(("polygon", "curve") if dim == 2 else ("polyhedron", "curved surface")),
            coordinates(tiling.points[ridges[bends.argmax()]].mean(axis=0)),
            np.degrees(bends.max()),
            100 * (1 - np.cos(bends.max() / 2)),
            dim,
        )


def _bends_of_curves(
    points: np.ndarray, facets: np.ndarray, point_dims: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The ridges, vertices in 2D and edges in 3D, at which facets follow a curve, and the angles.

    A curve shows as a run of narrow flat patches that meet at gentle angles. A side of a true
    polygon is wide if it has a vertex of the mesh inside it.
    """
    dim = points.shape[1]
    all_ridges = sub_entities(facets, dim - 2)
    which = distinct_rows(all_ridges)[1]
    order = np.argsort(which)
    pairs = order[np.bincount(which)[which[order]] == 2].reshape(-1, 2)
    ridges, neighbours = all_ridges[pairs[:, 0]], pairs // dim
    bends = _bends(points, ridges, facets[neighbours].sum(axis=2) - ridges.sum(axis=1)[:, None])

    flat = bends < _LEAST_BEND
    patch = components(len(facets), *neighbours[flat].T)
    on_rim = np.isin(facets, np.delete(all_ridges, pairs[flat].ravel(), axis=0))
    is_narrow = np.bincount(patch, ~on_rim.all(axis=1)) == 0
    gentle = ~flat & (bends < _GREATEST_BEND)
    linked = gentle & is_narrow[patch[neighbours]].all(axis=1)
    run = components(len(is_narrow), *patch[neighbours[linked]].T)
    on_curve = linked & (np.bincount(run)[run[patch[neighbours[:, 0]]]] >= _SIDES_OF_A_CURVE)
    if point_dims is not None:
        # A bend at the model's corners is meant. One inside its curve or surface is not.
        within = point_dims[ridges].max(axis=1)
        on_curve = (on_curve & (within > 0)) | (gentle & (within == dim - 1))
    return ridges[on_curve], bends[on_curve]


def _bends(points: np.ndarray, ridges: np.ndarray, tips: np.ndarray) -> np.ndarray:
    """By what angle the two facets at each ridge, whose other vertices are `tips`, turn."""
    arms = points[tips] - points[ridges[:, :1]]
    if ridges.shape[1] == 2:
        arms = np.cross(arms, points[ridges[:, 1:]] - points[ridges[:, :1]])
    arms /= np.linalg.norm(arms, axis=2, keepdims=True)
    return np.arccos(-(arms[:, 0] * arms[:, 1]).sum(axis=1).clip(-1, 1))
