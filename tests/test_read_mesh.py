"""read_mesh on files that gmsh, meshio and DOLFINx write, checked against the known geometry."""

import struct

from mpi4py import MPI

import dolfinx
import gmsh
import meshio
import numpy as np
import pytest
import ufl
from mesh_cases import (
    HALVES,
    SQUARE,
    assert_is_slab,
    assert_quiet,
    assert_refused,
    assert_tags,
    assert_warned,
    gmsh_file,
    group,
    size,
    slab,
    typed,
    write_slab,
)
from support import integrate

from dolfinx_equilibrated.meshfiles.arrays import MAX_BYTES
from dolfinx_equilibrated.meshfiles.read import read_mesh
from dolfinx_equilibrated.meshfiles.rows import row_keys

# Only the first rank opens a file, so each rank may write its own copy.
parallel = pytest.mark.parallel

FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]
every_format = pytest.mark.parametrize("form", FORMATS, ids=str)


@every_format
@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (2, 5), (3, 1), (3, 2), (3, 4)])
def test_gmsh_formats(tmp_path, form, dim, order, caplog):
    data = read_mesh(write_slab(tmp_path, form, dim, ElementOrder=order))
    assert_is_slab(data, dim)
    facet, cell = ("curve", "surface", "volume")[dim - 2 : dim]
    assert data.physical_groups == {
        "grès fin": (dim, 1),
        f"{cell} 2": (dim, 2),
        "inlet": (dim - 1, 1),
        f"{facet} 7": (dim - 1, 7),
    }
    assert_quiet(caplog)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("option", ["SaveAll", "SaveParametric"])
@parallel
def test_gmsh_options(tmp_path, binary, option):
    assert_is_slab(read_mesh(write_slab(tmp_path, (4.1, binary), **{option: 1})))


def test_groups_that_gmsh_dropped_are_reported(tmp_path, caplog):
    assert read_mesh(write_slab(tmp_path, (2.2, 0), SaveAll=1)).physical_groups == {}
    assert_warned(caplog, "SaveAll")


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_file_from_meshio(tmp_path, binary):
    mesh = meshio.read(write_slab(tmp_path))
    meshio.write(tmp_path / "copy.msh", mesh, "gmsh22", binary=binary)
    assert_is_slab(read_mesh(tmp_path / "copy.msh"))


@parallel
def test_big_endian(tmp_path):
    nodes = b"".join(struct.pack(">i3d", n, n == 2, 4 * (n == 3), 0) for n in (1, 2, 3))
    (tmp_path / "big.msh").write_bytes(
        b"$MeshFormat\n2.2 1 8\n\0\0\0\1\n$EndMeshFormat\n$Nodes\n3\n%b\n$EndNodes\n" % nodes
        + b"$Elements\n1\n%b\n$EndElements\n" % struct.pack(">8i", 2, 1, 1, 1, 5, 1, 2, 3)
    )
    data = read_mesh(tmp_path / "big.msh")
    assert size(data.mesh) == 2
    assert data.physical_groups == {"surface 5": (2, 5)}


@every_format
@parallel
def test_no_groups_at_any_height(tmp_path, form):
    with gmsh_file(tmp_path / "bare.msh", form):
        slab(z=-42.1, groups=False)
    data = read_mesh(tmp_path / "bare.msh")
    assert data.mesh.geometry.dim == 2
    assert size(data.mesh) == pytest.approx(3)
    assert data[1:] == (None, None, None, None, {})


@every_format
@parallel
def test_points_edges_and_reversed_entities(tmp_path, form):
    with gmsh_file(tmp_path / "points.msh", form, 3):
        slab(3)
        group(0, 4, "corners", 3, 3)
        rim = gmsh.model.getEntitiesInBoundingBox(2.9, -1, -1, 3.1, 2, 2, 1)
        gmsh.model.addPhysicalGroup(1, [-curve for _, curve in rim], 5)
    data = read_mesh(tmp_path / "points.msh")
    assert_is_slab(data, 3)

    def sides(x):
        return np.isclose(x[0], 3) * np.isclose(np.abs(x[1:] - 0.5), 0.5).sum(axis=0)

    assert_tags(data.mesh, data.peak_tags, lambda x: 4 * (sides(x) == 2))
    assert_tags(data.mesh, data.ridge_tags, lambda x: 5 * (sides(x) == 1))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", [(2.2, 0), (4.1, 0)], ids=str)
def test_saved_on_windows(tmp_path, form, encoding):
    text = write_slab(tmp_path, form).read_text(encoding="utf-8")
    path = tmp_path / "Maillage d'été 1.MSH"
    path.write_text(text + "\n$Comments\nnew\n$EndComments\n\n", encoding, newline="\r\n")
    data = read_mesh(str(path))
    assert_is_slab(data)
    assert "grès fin" in data.physical_groups


def test_name_in_unknown_encoding(tmp_path):
    path = write_slab(tmp_path)
    path.write_text(path.read_text(encoding="utf-8"), encoding="cp1252")
    assert_refused(path, "not UTF-8")


@parallel
def test_unused_nodes_gaps_and_tags_outside_the_mesh(tmp_path, caplog):
    nodes = ["900 5 5 5", "70 0 1 0", *SQUARE[:3]]
    elements = ["15 1 9 900", "1 1 3 2 70", "1 1 3 2 1", "2 1 1 1 2 3", "2 0 1 70 3"]
    data = read_mesh(typed(tmp_path, nodes, elements))
    assert data.mesh.geometry.index_map().size_global == 4
    assert data.physical_groups == {"surface 1": (2, 1), "curve 3": (1, 3)}
    assert_tags(data.mesh, data.cell_tags, lambda x: x[0] > x[1])
    assert_tags(data.mesh, data.facet_tags, lambda x: 3 * (x[1] == 0))
    assert_warned(caplog, "belong to no cell")


def test_groups_that_share_a_name_stay_apart(tmp_path):
    elements = ["2 1 1 1 2 3", "2 1 2 1 3 4", "1 1 1 1 2", "15 1 1 1"]
    names = ['2 1 "rock"', '2 2 "rock"', '1 1 "wall"', '0 1 "wall"', '1 8 "empty"']
    assert read_mesh(typed(tmp_path, SQUARE, elements, names)).physical_groups == {
        "rock (surface 1)": (2, 1),
        "rock (surface 2)": (2, 2),
        "wall": (1, 1),
        "wall (point 1)": (0, 1),
    }


def test_crack_is_kept_and_reported(tmp_path, caplog):
    path = typed(tmp_path, [*SQUARE, "5 1 1 0"], ["2 0 1 2 3", "2 0 1 5 4"])
    assert read_mesh(path).mesh.geometry.index_map().size_global == 5
    assert_warned(caplog, "crack")


def test_inclusion_that_was_not_cut_out_is_reported(tmp_path, caplog):
    with gmsh_file(tmp_path / "overlaid.msh"):
        gmsh.model.occ.addDisk(2, 0.5, 0, 0.2, 0.2, tag=9)
        gmsh.model.occ.addRectangle(0, 0, 0, 3, 1)
        gmsh.model.occ.synchronize()
    read_mesh(tmp_path / "overlaid.msh")
    assert_warned(caplog, "2 separate pieces")


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_curved_cells_are_flattened_only_on_request(tmp_path, dim, scale):
    for order in (1, 2):
        options = {"ElementOrder": order, "ScalingFactor": scale}
        with gmsh_file(tmp_path / f"{order}.msh", dim=dim, **options):
            occ = gmsh.model.occ
            occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
            occ.synchronize()
    curved = read_mesh(tmp_path / "2.msh").mesh
    assert integrate(1 * ufl.dx(domain=curved)) / scale**dim == pytest.approx(np.pi, rel=1e-3)
    flat = read_mesh(tmp_path / "2.msh", flatten=True).mesh
    assert size(flat) / size(read_mesh(tmp_path / "1.msh").mesh) == pytest.approx(1)


@pytest.mark.parametrize(("unit", "per_metre"), [("mm", 1e3), ("µm", 1e6), ("ft", 1 / 0.3048)])
@parallel
def test_a_unit_scales_the_mesh_to_metres(tmp_path, unit, per_metre):
    path = write_slab(tmp_path, ScalingFactor=per_metre)
    assert_is_slab(read_mesh(path, unit=unit))
    assert_is_slab(read_mesh(write_slab(tmp_path), unit="m"))
    with pytest.raises(ValueError, match=r"'Mm' is no unit.*'mm'"):
        read_mesh(path, unit="Mm")
    with pytest.raises(TypeError, match="such as 'mm'"):
        read_mesh(path, unit=1e-3)


def test_small_straight_cells_far_from_the_origin(tmp_path):
    with gmsh_file(tmp_path / "far.msh", ElementOrder=2, MeshSizeMax=0.03):
        gmsh.model.occ.addRectangle(5e5, 6e6, 0, 0.1, 0.1)
        gmsh.model.occ.rotate([(2, 1)], 5e5, 6e6, 0, 0, 0, 1, 0.3)
        gmsh.model.occ.synchronize()
    assert size(read_mesh(tmp_path / "far.msh").mesh) == pytest.approx(0.01)


@every_format
@parallel
def test_groups_may_overlap(tmp_path, form):
    with gmsh_file(tmp_path / "twice.msh", form):
        slab()
        group(2, 9, "body", 0, 3)
        group(1, 9, "near", 0, 1)
    data = read_mesh(tmp_path / "twice.msh")
    groups = data.physical_groups
    assert (groups["body"].tag, groups["inlet"].tag, groups["near"].tag) == ((1, 2), 1, (1, 7, 10))
    assert_tags(data.mesh, data.cell_tags, lambda x: np.where(x[0] < 1, 1, 2))

    def facets(x):
        on_sides = np.isclose(np.abs(x[1] - 0.5), 0.5) & (x[0] < 1)
        return np.isclose(x[0], 0) + 7 * np.isclose(x[0], 1) + 10 * on_sides

    assert_tags(data.mesh, data.facet_tags, facets)


def test_text_after_the_end_a_long_version_and_periodic_pairs(tmp_path, caplog):
    path = typed(tmp_path, elements=["2 1 -4 1 2 3", "2 1 4 1 3 4"])
    text = path.read_text().replace("2.2 0", "2.000000 0")
    path.write_text(text + "\nWritten by a script, at a cost of $5.\n")
    assert read_mesh(path).physical_groups == {"surface 4": (2, 4)}
    assert_quiet(caplog)
    path.write_text(text + "\n$Periodic\n1\n1 2 4\n2\n2 1\n3 4\n$EndPeriodic\n")
    assert size(read_mesh(path).mesh) == 1
    assert_warned(caplog, "periodic")


@pytest.mark.parametrize(("dim", "cause"), [(2, "Physical Surface"), (3, "Physical Volume")])
def test_only_the_boundary_has_a_group(tmp_path, dim, cause):
    with gmsh_file(tmp_path / "shell.msh", dim=dim):
        slab(dim, groups=False)
        group(dim - 1, 1, "all", 0, 3)
    assert_refused(tmp_path / "shell.msh", cause)


@pytest.mark.parametrize(
    ("node", "element", "cause"),
    [
        ("5 2 0 0", "2 0 1 2 5", r"degenerate.*near \(1, 0\)"),
        ("5 2 0 0", "2 0 2 5 5", "degenerate"),
        ("5 2 0 0", "2 0 1 3 5", "overlap"),
        ("5 0.5 0.2 0", "2 0 2 3 5", r"overlap near \(1, 0.5\)"),
        ("5 2 0 0.001", "2 0 2 3 5", "plane"),
        ("5 2 0 0", "2 0 2 3 6", "not listed"),
        ("5 nan 0 0", "2 0 2 3 5", "not finite"),
        ("4 2 0 0", "2 0 2 3 4", "same number"),
        ("5 2,5 0 0", "2 0 2 3 5", r"\$Nodes.*damaged"),
        ("5 2 0", "2 0 2 3 5", r"\$Nodes.*damaged"),
        ("5 2 0 0", "2 0 2 3", "truncated"),
        ("5 2 0 0", "2 1 4294967297 2 3 5", "32 bits"),
    ],
)
@parallel
def test_bad_cells(tmp_path, node, element, cause):
    assert_refused(typed(tmp_path, [*SQUARE, node], [*HALVES, element]), cause)


@every_format
@parallel
def test_truncated_anywhere(tmp_path, form):
    path = write_slab(tmp_path, form)
    content = path.read_bytes()
    for end in np.linspace(20, len(content) - 2, 40, dtype=int):
        path.write_bytes(content[:end])
        assert_refused(path, "truncated|damaged")


def test_other_gmsh_files(tmp_path):
    assert_refused(write_slab(tmp_path, (4.0, 0)), "4.1 or 2.2")
    with gmsh_file(tmp_path / "parts.msh", dim=0):
        slab()
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.partition(2)
    assert_refused(tmp_path / "parts.msh", "partitioned")


def test_scripts_and_option_files_are_never_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path}/ran";\n'
    for name in ("model.geo", "model.msh", "slab.msh.opt"):
        (tmp_path / name).write_text(script)
    assert_refused(tmp_path / "model.geo", "gmsh -2")
    assert_refused(tmp_path / "model.msh", "neither")
    assert_is_slab(read_mesh(write_slab(tmp_path)))
    assert not (tmp_path / "ran").exists()


@parallel
def test_missing_empty_and_huge_files(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"none\.msh"):
        read_mesh(tmp_path / "none.msh")
    assert_refused(tmp_path, "not a file")
    with open(tmp_path / "file.msh", "wb") as file:
        assert_refused(file.name, "empty")
        file.truncate(MAX_BYTES + 1)
        assert_refused(file.name, "limit of 1 GiB")
        file.truncate(0)


def test_row_keys_do_not_overflow():
    rows = np.random.default_rng(0).integers(3, size=(200, 4)) * (2**32 - 1) // 2
    keys = row_keys(rows)
    np.testing.assert_array_equal(keys[:, None] == keys, (rows[:, None] == rows).all(axis=2))


def write_xdmf(folder, dim=2, encoding="HDF5"):
    data = read_mesh(write_slab(folder, dim=dim), MPI.COMM_SELF)
    data.mesh.name = "any name"
    path, encoding = folder / "slab été.xdmf", getattr(dolfinx.io.XDMFFile.Encoding, encoding)
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
        file.write_mesh(data.mesh)
        file.write_meshtags(data.facet_tags, data.mesh.geometry)
        file.write_meshtags(data.cell_tags, data.mesh.geometry)
        file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(data.mesh, ("DG", 0))))
    return path


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@parallel
def test_xdmf_from_dolfinx(tmp_path, dim, encoding):
    assert_is_slab(read_mesh(write_xdmf(tmp_path, dim, encoding)), dim)


@pytest.mark.parametrize(("dim", "order"), [(2, 1), (2, 2), (3, 1), (3, 2)])
@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_xdmf_from_meshio(tmp_path, dim, order, data_format):
    mesh = meshio.read(write_slab(tmp_path, (2.2, 0), dim, ElementOrder=order))
    meshio.write(tmp_path / "slab.xdmf", mesh, data_format=data_format)
    assert_is_slab(read_mesh(tmp_path / "slab.xdmf"), dim)


def test_xdmf_tags_may_be_zero_but_not_ambiguous(tmp_path):
    path, points = tmp_path / "square.xdmf", [[0.0, 0], [1, 0], [1, 1], [0, 1]]
    cells = [("triangle", [[0, 1, 2], [0, 2, 3]])]
    fields = {"material": [[0, 4]], "porosity": [[0.1, 0.2]]}
    meshio.write_points_cells(path, points, cells, cell_data=fields)
    assert read_mesh(path).physical_groups == {"surface 0": (2, 0), "surface 4": (2, 4)}
    meshio.write_points_cells(path, points, cells, cell_data=fields | {"layer": [[1, 2]]})
    assert_refused(path, "material.*layer")


@parallel
def test_incomplete_xdmf(tmp_path):
    path = write_xdmf(tmp_path)
    arrays = path.with_suffix(".h5")
    assert_refused(arrays, r"Give the \.xdmf")
    arrays.write_bytes(arrays.read_bytes()[:3000])
    assert_refused(path, r"\.h5' is truncated")
    arrays.unlink()
    assert_refused(path, "missing")
    path.write_bytes(path.read_bytes()[:300])
    assert_refused(path, "XML is truncated")


def xdmf_grid(name, kind, rows, tags=None, options=""):
    def item(values):
        shape, text = " ".join(map(str, np.shape(values))), " ".join(map(str, np.ravel(values)))
        return f'<DataItem Dimensions="{shape}">{text}</DataItem>'

    parts = f'<Topology TopologyType="{kind}" {options}>{item(rows)}</Topology>'
    parts += f'<Geometry GeometryType="XY">{item([[0, 0], [1, 0], [1, 1], [0, 1]])}</Geometry>'
    if tags is not None:
        parts += f'<Attribute Name="f" Center="Cell">{item(np.array(tags, object))}</Attribute>'
    return f'<Grid Name="{name}">{parts}</Grid>'


def read_grids(folder, *grids):
    (folder / "typed.xdmf").write_text(f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>")
    return read_mesh(folder / "typed.xdmf")


TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])


def test_xdmf_in_a_time_series_counted_from_one_with_unmarked_cells(tmp_path):
    grid = xdmf_grid("mesh", "Triangle", TRIANGLES + 1, [3, 2**64 - 1], 'BaseOffset="1"')
    data = read_grids(tmp_path, '<Grid CollectionType="Temporal">', grid, grid, "</Grid>")
    assert size(data.mesh) == 1
    assert_tags(data.mesh, data.cell_tags, lambda x: 3 * (x[0] > x[1]))


def test_xdmf_tag_sets_that_share_a_value_stay_apart(tmp_path, caplog):
    sets = (xdmf_grid(n, "Polyline", [row], [1]) for n, row in (("low", [0, 1]), ("high", [2, 3])))
    data = read_grids(tmp_path, xdmf_grid("mesh", "Triangle", TRIANGLES), *sets)
    low, high = (data.physical_groups[name].tag for name in ("low 1", "high 1"))
    assert_tags(data.mesh, data.facet_tags, lambda x: low * (x[1] == 0) + high * (x[1] == 1))
    assert low != high
    assert_warned(caplog, "kept apart")


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("renumbered", [False, True])
@parallel
def test_xdmf_pair_that_is_compressed_and_has_unused_points(tmp_path, dim, renumbered):
    source = meshio.read(write_slab(tmp_path, (2.2, 0), dim))
    points = np.vstack([source.points, [[7, 7, 7]]])
    facets, cells = ("line", "triangle", "tetra")[dim - 2 : dim]
    for name, kind in (("mesh", cells), ("facets", facets)):
        rows, tags = source.get_cells_type(kind), source.get_cell_data("gmsh:physical", kind)
        if renumbered and name == "facets":
            points, rows = points[::-1].astype(np.float32), len(points) - 1 - rows
        path = tmp_path / f"{name}.xdmf"
        meshio.write_points_cells(path, points, [(kind, rows)], cell_data={"name_to_read": [tags]})
    assert_is_slab(read_mesh(tmp_path / "mesh.xdmf", facets=path), dim)
    meshio.write_points_cells(path, points + 50, [(kind, rows)], cell_data={"marker": [tags]})
    with pytest.raises(ValueError, match=r"facets\.xdmf.*same mesh"):
        read_mesh(tmp_path / "mesh.xdmf", facets=path)
    with pytest.raises(ValueError, match="no tagged"):
        read_mesh(tmp_path / "mesh.xdmf", facets=tmp_path / "mesh.xdmf")
