"""Pictures of what was solved: the mesh, the materials and the named boundaries."""

import numpy as np

from dolfinx_equilibrated.results.files import PathLike
from dolfinx_equilibrated.results.lettering import label
from dolfinx_equilibrated.results.parts import Parts
from dolfinx_equilibrated.results.rendering import WHITE, Layer, Scene, View
from dolfinx_equilibrated.results.sheets import Entry, Panel, save_sheet, views
from dolfinx_equilibrated.results.simplices import Simplices

# Pale, so that edges show; there is a legend only while each material has a colour of its own.
_MATERIAL_COLOURS = (
    "#cfe3f3", "#fdd9b0", "#cdebc5", "#f7c6c7", "#dfd3ea", "#f7f3b5",
    "#d9c8b4", "#bfe9e4", "#fbd9ec", "#d9d9d9", "#b5c4f0", "#dbe89a",
)  # fmt: skip
# Strong, and unlike the colours of a solution. Further boundaries are not drawn.
_BOUNDARY_COLOURS = (
    "#009e4f", "#c51bb4", "#f08a00", "#00b7d4", "#6b3fd4",
    "#8c564b", "#9bb800", "#ff7fb0", "#005f5f", "#808080",
)  # fmt: skip
_CELLS_ACROSS = 150  # Beyond this many, edges get thinner and paler, lest they blacken the picture.
_MAX_PANELS = 20  # of single parts in 3D; the smallest materials and boundaries come first


def surface(parts: Parts, view: View) -> Simplices:
    """Return what a view shows colours on."""
    return parts.cells if view.axes else parts.exterior


def outline_layers(parts: Parts, view: View, named: bool = True) -> list[Layer]:
    """Return the outlines of the materials in a section, and on them the named boundaries."""
    if not view.axes:
        return []
    layers = [Layer(parts.outlines, {"color": "black", "line_width": 2})]
    # Larger groups go below the smaller ones that they may hold.
    pairs = zip(parts.boundaries if named else (), _BOUNDARY_COLOURS, strict=False)
    for group, colour in sorted(pairs, key=lambda pair: -len(pair[0].tags)):
        layers.append(Layer(parts.facets_of(group.tags), {"color": colour, "line_width": 9}))
    return layers


def boundary_legend(parts: Parts) -> list[Entry]:
    """Return the names of the boundaries that `outline_layers` draws."""
    pairs = zip(parts.boundaries, _BOUNDARY_COLOURS, strict=False)
    return [Entry(label(group.name, group.number), colour, True) for group, colour in pairs]


def draw_mesh(path: PathLike, parts: Parts, title: str, overwrite: bool = False) -> None:
    """Draw the cells in their materials' colours. Collective."""
    panels = []
    is_dense = parts.comm.allreduce(len(parts.cells)) > _CELLS_ACROSS**parts.dim
    style = {"color": "#606060" if is_dense else "#303030", "line_width": 1 if is_dense else 1.5}
    with Scene(parts) as scene:
        for view in views(scene):
            layers = [_material_layer(parts, view), Layer(surface(parts, view).sides(), style)]
            layers += outline_layers(parts, view, False)
            panels.append(Panel(view, scene.render(view, layers)))
    save_sheet(path, scene, panels, title, overwrite, lambda: _material_legend(parts))


def draw_model(path: PathLike, parts: Parts, title: str, overwrite: bool = False) -> None:
    """Draw the materials and boundaries: together in 2D, and each on its own in 3D. Collective."""
    with Scene(parts) as scene:
        if parts.dim == 3:
            save_sheet(path, scene, _single_parts(scene), title, overwrite)
            return
        (view,) = views(scene)
        image = scene.render(view, [_material_layer(parts, view), *outline_layers(parts, view)])

    def legend() -> list[Entry]:
        return _material_legend(parts) + boundary_legend(parts)

    save_sheet(path, scene, [Panel(view, image)], title, overwrite, legend)


def _single_parts(scene: Scene) -> list[Panel]:
    """Show each group as if the rest of the body were glass."""
    parts, view = scene.parts, View(None, 600)
    body = scene.render(view, [Layer(parts.exterior, {"color": "#f0f0f0"})])
    faint = ((body.astype(int) + WHITE) // 2).astype(np.uint8)
    shown = [("material", g, parts.surface_of(g.tags), "#e08a2e") for g in parts.materials]
    shown += [("boundary", g, parts.facets_of(g.tags), "#3b7fc4") for g in parts.boundaries]
    if len(shown) > _MAX_PANELS:
        shown = sorted(shown, key=lambda part: parts.measure(part[2]))[:_MAX_PANELS]
    panels = []
    for kind, group, facets, colour in shown:
        image = scene.render(view, [Layer(facets, {"color": colour})])
        image = np.where(np.all(image == WHITE, axis=2, keepdims=True), faint, image)
        panels.append(Panel(view, image, f"{kind}\n{label(group.name, group.number)}"))
    return panels or [Panel(view, body)]


def _material_layer(parts: Parts, view: View) -> Layer:
    count = len(_MATERIAL_COLOURS)
    shades = (np.searchsorted(parts.distinct_tags, parts.cell_tags) % count + 0.5) / count
    return Layer(
        surface(parts, view),
        {"cmap": list(_MATERIAL_COLOURS)},
        lambda points, cells: np.repeat(shades[cells, None, None], len(points), axis=1),
    )


def _material_legend(parts: Parts) -> list[Entry]:
    tags = parts.distinct_tags.tolist()
    if not 1 < len(tags) <= len(_MATERIAL_COLOURS):
        return []
    # Where groups overlap, the smallest names the cells.
    largest_first = sorted(parts.materials, key=lambda group: -len(group.tags))
    names = {tag: label(group.name, group.number) for group in largest_first for tag in group.tags}
    pairs = zip(tags, _MATERIAL_COLOURS, strict=False)
    return [Entry(names.get(tag, str(tag)), colour) for tag, colour in pairs]
