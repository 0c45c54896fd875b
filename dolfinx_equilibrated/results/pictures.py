"""Pictures of meshes and functions: pyvista draws the cells, and Matplotlib labels them."""

from collections.abc import Mapping

from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.results.field_pictures import draw_function
from dolfinx_equilibrated.results.files import PathLike
from dolfinx_equilibrated.results.model_pictures import draw_mesh
from dolfinx_equilibrated.results.parts import Group, Parts


def plot_mesh(
    path: PathLike,
    mesh: Mesh,
    cell_tags: MeshTags | None = None,
    *,
    names: Mapping[int, str] | None = None,
    title: str = "",
    overwrite: bool = False,
) -> None:
    """Draw a mesh, off screen; in 3D, its surface and three sections through the smallest material.

    Args:
        path: A `.png`, `.pdf` or `.svg` file.
        mesh: The mesh.
        cell_tags: Materials to colour the cells by.
        names: The legend's text for each tag, in place of its number.
        title: Plain text above the picture.
        overwrite: Whether an existing file may be replaced.
    """
    materials = [Group(name, tag, (tag,)) for tag, name in (names or {}).items()]
    draw_mesh(path, Parts(mesh, cell_tags, materials=materials), title, overwrite)


def plot_function(
    path: PathLike,
    function: fem.Function,
    *,
    cell_tags: MeshTags | None = None,
    log: bool = False,
    title: str = "",
    overwrite: bool = False,
) -> None:
    """Draw a function with its jumps, off screen; in 3D, on the surface and on three sections.

    Args:
        path: A `.png`, `.pdf` or `.svg` file.
        function: A solution, which gets contours; indicators; or a vector field, whose length is
            drawn under its flow lines.
        cell_tags: Materials to outline. In 3D the sections pass through the smallest.
        log: Whether colours follow the logarithm, over at most six decades below the maximum.
        title: Plain text above the picture.
        overwrite: Whether an existing file may be replaced.
    """
    parts = Parts(function.function_space.mesh, cell_tags)
    draw_function(path, parts, function, title, log, overwrite)
