"""One model, saved by gmsh and meshio in every format, gives one answer."""

import gzip
import re
from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from mesh_cases import (
    BRICKS,
    POINTS,
    assert_is_layers,
    assert_nodes_are_in_place,
    assert_quiet,
    assert_refused,
    assert_warned,
    gmsh_file,
    measure,
    one_cell,
    read_text,
    size,
    typed,
    write_layers,
)
from scipy.io import netcdf_file
from support import integrate

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core.dependencies import import_h5py
from dolfinx_equilibrated.meshfiles import shapes

NETGEN = Path(__file__).parent / "data/netgen"


@pytest.mark.parametrize(
    ("suffix", "dim", "options"),
    [
        ("med", 2, {}),
        ("med", 3, {"ElementOrder": 2}),
        ("med", 3, {"ElementOrder": 2, "RecombineAll": 1, "SecondOrderIncomplete": 1}),
        ("inp", 2, {"ElementOrder": 2, "SaveGroupsOfElements": 1}),
        ("inp", 3, {"RecombineAll": 1, "SaveGroupsOfNodes": 1}),
        ("mesh", 2, {"SaveElementTagType": 2}),
        ("mesh", 3, {"SaveElementTagType": 2}),
        ("vtk", 3, {"ElementOrder": 2}),
        ("bdf", 3, {"SaveElementTagType": 2, "BdfFieldFormat": 0}),
        ("bdf", 3, {"SaveElementTagType": 2, "BdfFieldFormat": 1}),
        ("bdf", 3, {"SaveElementTagType": 2, "BdfFieldFormat": 2, "RecombineAll": 1}),
        ("mesh", 2, {"SaveElementTagType": 2, "ElementOrder": 2}),
        ("mesh", 3, {"SaveElementTagType": 2, "ElementOrder": 2}),
    ],
    ids=str,
)
def test_saved_by_gmsh(tmp_path, suffix, dim, options):
    path = write_layers(tmp_path / f"layers.{suffix}", dim, **options)
    data = deq.read_mesh(path.rename(path.with_suffix(path.suffix.upper())))
    assert_is_layers(data, named=suffix in ("med", "inp"))


@pytest.mark.parametrize(("suffix", "dim"), [("vtu", 2), ("vtu", 3), ("meshb", 3), ("xdmf", 3)])
def test_saved_by_meshio(tmp_path, suffix, dim):
    source = meshio.read(write_layers(tmp_path / "layers.msh", dim))
    source.cell_data = {"material": source.cell_data["gmsh:physical"]}
    source.field_data = {}
    meshio.write(tmp_path / f"layers.{suffix}", source)
    assert_is_layers(deq.read_mesh(tmp_path / f"layers.{suffix}"), named=False)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("suffix", ["bdf", "inp", "su2", "vol", "mesh", "xml", "vtk"])
def test_cells_saved_by_meshio(tmp_path, suffix, dim):
    source = meshio.read(write_layers(tmp_path / "layers.msh", dim))
    kind = "triangle" if dim == 2 else "tetra"
    points = source.points[:, : dim if suffix in ("su2", "xml") else 3]
    path = tmp_path / f"layers.{suffix}"
    meshio.write_points_cells(path, points, [(kind, source.get_cells_type(kind))])
    data = deq.read_mesh(path)
    assert size(data.mesh) == pytest.approx(3)
    assert len(data.physical_groups) <= 1


def text_file(folder, suffix):
    if suffix == "vol":
        (folder / "layers.vol").write_bytes((NETGEN / "layers_2d.vol").read_bytes())
        return folder / "layers.vol"
    return write_layers(folder / f"layers.{suffix}", SaveElementTagType=2, MeshSizeMax=2)


def assert_is_plane_layers(path):
    data = deq.read_mesh(path)
    sizes = sorted(measure(data, name) for name in data.physical_groups)
    assert size(data.mesh) == pytest.approx(3)
    assert sizes[:2] == pytest.approx([1, 1])


@pytest.mark.parametrize("suffix", ["inp", "mesh", "bdf", "su2", "vol"])
def test_saved_on_windows_or_packed(tmp_path, suffix):
    path = text_file(tmp_path, suffix)
    text = path.read_text()
    text = text.lower() if suffix in ("inp", "mesh", "bdf") else text
    for encoding, end in (
        ("utf-8", "\r\n"),
        ("utf-8-sig", "\r\n"),
        ("utf-16", "\r\n"),
        ("ascii", "\r"),
    ):
        path.write_text(text + "\n", encoding, newline=end)
        assert_is_plane_layers(path)
    packed = path.with_name(f"{path.name}.gz".upper())
    packed.write_bytes(gzip.compress(path.read_bytes()))
    assert_is_plane_layers(packed)
    packed.write_bytes(packed.read_bytes()[:-20])
    assert_refused(packed, "truncated")


@pytest.mark.parametrize(
    ("suffix", "before", "part"),
    [
        ("inp", "*NODE", "*NGEN\n1, 9"),
        ("inp", "*NODE", "*NOVELTY\n1, 9"),
        ("bdf", "ENDDATA", "CGEN,QUAD4,1"),
        ("bdf", "ENDDATA", "BEGIN SUPER=2"),
        ("mesh", " End", "Polyhedra\n1\n1 2 3"),
        ("su2", "NMARK", "SEND_TO= 1"),
        ("vol", "endmesh", "novelty\n1\n1"),
    ],
)
@pytest.mark.parallel
def test_an_unknown_part_is_refused_by_name(tmp_path, suffix, before, part):
    path = text_file(tmp_path, suffix)
    path.write_text(path.read_text().replace(before, f"{part}\n{before}", 1))
    with pytest.raises(ValueError, match=re.search(r"\w+", part)[0]) as error:
        deq.read_mesh(path)
    assert "damaged" not in str(error.value)


def test_an_unknown_section_of_gmsh_is_named(tmp_path, caplog):
    path = typed(tmp_path)
    path.write_text(path.read_text() + "\n$Novelty\n1\n$EndNovelty\n")
    assert size(deq.read_mesh(path).mesh) == 1
    assert_warned(caplog, "$Novelty")


@pytest.mark.parametrize("suffix", ["su2", "vol", "mesh", "bdf"])
def test_a_file_that_is_cut_short_never_gives_another_body_in_silence(tmp_path, suffix, caplog):
    path = text_file(tmp_path, suffix)
    whole = path.read_bytes().partition(b"TextOutArchive")[0]
    for end in np.linspace(30, len(whole) - 12, 40, dtype=int):
        path.write_bytes(whole[:end])
        caplog.clear()
        try:
            area = size(deq.read_mesh(path).mesh)
        except ValueError:
            continue
        assert area == pytest.approx(3) or "ENDDATA" in caplog.text


SHAPES = [
    shapes.TRIANGLE,
    shapes.QUADRILATERAL,
    shapes.TETRAHEDRON,
    shapes.HEXAHEDRON,
    shapes.PRISM,
]


@pytest.mark.parametrize("shape", [*SHAPES, shapes.PYRAMID], ids=lambda shape: shape.name)
@pytest.mark.parametrize(("suffix", "incomplete"), [("bdf", 1), ("inp", 1), ("med", 1), ("med", 0)])
def test_mid_side_nodes_are_where_gmsh_puts_them(tmp_path, suffix, incomplete, shape):
    path = tmp_path / f"one.{suffix}"
    with gmsh_file(path, dim=None, SecondOrderIncomplete=incomplete):
        one_cell(shape, 2)
    if shape is shapes.PYRAMID and (suffix, incomplete) != ("med", 1):
        # For these gmsh writes an order of nodes or an element that the format does not have.
        assert_refused(path, "folds|tangled|C3D13|no ")
    else:
        assert_nodes_are_in_place(path, 2)


def test_mid_side_nodes_with_few_digits_bend_the_cells_slightly(tmp_path):
    options = {"SaveElementTagType": 2, "BdfFieldFormat": 1, "ElementOrder": 2}
    mesh = deq.read_mesh(write_layers(tmp_path / "layers.bdf", 3, **options)).mesh
    assert integrate(1 * ufl.dx(mesh)) == pytest.approx(3)


@pytest.mark.parametrize("dim", [2, 3])
def test_su2_from_gmsh_has_its_markers_names(tmp_path, dim, caplog):
    data = deq.read_mesh(write_layers(tmp_path / "layers.su2", dim))
    assert (data.physical_groups["inlet"].tag, data.physical_groups["outlet"].tag) == (1, 2)
    assert [size(data.mesh), measure(data, "inlet"), measure(data, "outlet")] == pytest.approx(
        [3, 1, 1]
    )
    assert_quiet(caplog)


@pytest.mark.parallel
def test_su2_with_two_zones(tmp_path, caplog):
    zones = [
        f"IZONE= {n}\nNDIME= 2\nNELEM= 2\n5 0 1 2 0\n5 0 2 3 1\n% The points\nNPOIN= 4 4\n"
        f"{a} 0\n{b} 0\n{b} 1\n{a} 1\nNMARK= 2\nMARKER_TAG= side {n}\nMARKER_ELEMS= 1\n3 3 0\n"
        "MARKER_TAG= floor\nMARKER_ELEMS= 1\n3 0 1\nFFD_NBOX= 1\nFFD_CORNER_POINTS= 1\n0 0\n"
        for n, a, b in ((1, 0, 1), (2, 1, 3))
    ]
    data = read_text(tmp_path, "zones.su2", "NZONE= 2\n" + "".join(zones))
    sizes = {name: measure(data, name) for name in data.physical_groups}
    assert sizes == pytest.approx({"zone 1": 1, "zone 2": 2, "side 1": 1, "side 2": 1, "floor": 3})
    assert_warned(caplog, "'zone 1', 'zone 2'")
    with pytest.raises(ValueError, match="2 zones, but has 1"):
        read_text(tmp_path, "zones.su2", "NZONE= 2\n" + zones[0])


@pytest.mark.parametrize("name", ["layers_2d.vol", "layers_3d.vol.gz", "splines.vol.gz"])
def test_saved_by_netgen(name, caplog):
    data = deq.read_mesh(NETGEN / name)
    assert_is_layers(data, named=True)
    assert_quiet(caplog)
    if name.startswith("splines"):
        assert (measure(data, "wall"), measure(data, "the joint")) == pytest.approx((6, 1))


def test_netgen_s_curved_cells():
    assert_refused(NETGEN / "shapes.vol.gz", "with 12 nodes")
    mesh = deq.read_mesh(NETGEN / "ball_second_order.vol.gz").mesh
    # Sixteen cells fill the ball poorly, but their outer nodes lie on it.
    radii = np.linalg.norm(mesh.geometry.x, axis=1)
    assert radii[radii > 0.6] == pytest.approx(1)
    assert integrate(1 * ufl.dx(mesh)) == pytest.approx(4 / 3 * np.pi, rel=0.03)
    assert_refused(NETGEN / "ball_curve.vol.gz", "SecondOrder")
    flat = deq.read_mesh(NETGEN / "ball_curve.vol.gz", flatten=True).mesh
    corners = deq.read_mesh(NETGEN / "ball_second_order.vol.gz", flatten=True).mesh
    assert size(flat) == pytest.approx(size(corners))


DOLFIN = """<dolfin xmlns:dolfin="http://fenicsproject.org"><mesh celltype="triangle" dim="2">
<vertices size="4"><vertex index="1" x="2" y="0"/><vertex index="0" x="0" y="0"/>
<vertex index="2" x="2" y="1"/><vertex index="3" x="0" y="3"/></vertices>
<cells size="2"><triangle index="0" v0="0" v1="1" v2="2"/><triangle index="1" v0="0" v1="2" v2="3"/>
</cells><domains>
<mesh_value_collection type="uint" dim="2" size="1">
<value cell_index="1" local_entity="0" value="4"/></mesh_value_collection>
<mesh_value_collection type="uint" dim="1" size="1">
<value cell_index="0" local_entity="2" value="5"/></mesh_value_collection>
</domains></mesh></dolfin>"""


def test_dolfin_xml_with_its_domains(tmp_path):
    data = read_text(tmp_path, "mesh.xml", DOLFIN)
    assert (measure(data, "surface 4"), measure(data, "curve 5")) == pytest.approx((3, 2))
    with pytest.raises(ValueError, match="novelty"):
        read_text(tmp_path, "mesh.xml", DOLFIN.replace("<domains>", "<novelty/><domains>"))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("star.mesh", "MFEM mesh v1.0\n", "MFEM"),
        ("pipe.msh", '(0 "GAMBIT to Fluent File")\n', "Fluent"),
        ("notes.xml", "<notes/>", "XML of the kind 'notes'"),
        (
            "rod.mesh",
            "MeshVersionFormatted 2 Dimension 1 Vertices 2 0 0 1 0 Edges 1 1 2 0",
            "only lines",
        ),
    ],
)
def test_a_sound_file_of_another_kind_is_not_called_damaged(tmp_path, name, text, cause):
    with pytest.raises(ValueError, match=cause) as error:
        read_text(tmp_path, name, text)
    assert "damaged" not in str(error.value)


@pytest.mark.parametrize(("attribute", "cause"), [("REP", "cylindrical"), ("TYP", "structured")])
def test_med_that_is_not_cartesian_or_lists_no_cells(tmp_path, attribute, cause):
    path = write_layers(tmp_path / "layers.med")
    with import_h5py().File(path, "r+") as file:
        next(iter(file["ENS_MAA"].values())).attrs[attribute] = 1
    assert_refused(path, cause)


def exodus_variables():
    def names(*words):
        return np.array(words, dtype="S33").view("S1").reshape(-1, 33)

    numbers = {
        **{"connect1": BRICKS[:1], "connect2": BRICKS[1:], "eb_prop1": [10, 20]},
        **{"ss_prop1": [5], "elem_ss1": [1], "side_ss1": [4]},
        **{"ns_prop1": [5], "node_ns1": [3, 6, 9, 12]},
    }
    return {
        **{name: np.array(values, dtype=np.int32) for name, values in numbers.items()},
        **{f"coord{axis}": values for axis, values in zip("xyz", POINTS.T, strict=True)},
        **{"eb_names": names("sand", "clay"), "ss_names": names("inlet")},
        "ns_names": names("outlet"),
    }


def write_exodus(path, kind="hex8", **changes):
    with netcdf_file(path, "w", version=2) as file:
        for name, values in (exodus_variables() | changes).items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, kind
    return path


@pytest.mark.parallel
def test_exodus_in_both_kinds_of_netcdf(tmp_path):
    with import_h5py().File(tmp_path / "new.exo", "w") as file:
        for name, values in exodus_variables().items():
            file.create_dataset(name, data=values, compression="gzip").attrs["elem_type"] = "HEX"
    for path in (write_exodus(tmp_path / "classic.e"), tmp_path / "new.exo"):
        data = deq.read_mesh(path)
        assert_is_layers(data, named=True)
        assert data.physical_groups["clay"] == (3, 20)
        path.write_bytes(path.read_bytes()[:900])
        assert_refused(path, "truncated")


def test_exodus_accounts_for_its_variables(tmp_path):
    path = tmp_path / "layers.e"
    two = np.array([2], dtype=np.int32)
    data = deq.read_mesh(write_exodus(path, els_prop1=two, elem_els1=two, time_whole=two))
    assert measure(data, "element set 2") == pytest.approx(2)
    assert_refused(write_exodus(path, novelty=two), "variable 'novelty'")
    assert_refused(write_exodus(path, n_comm_ids=two), "one piece")
    rods = {f"connect{n}": np.array([[n, n + 1]], dtype=np.int32) for n in (1, 2)}
    assert_refused(write_exodus(path, "EDGE2", **rods), "only lines")


def test_the_limit_on_size_holds_for_announced_and_compressed_arrays(tmp_path):
    (tmp_path / "huge.mesh").write_text(
        "MeshVersionFormatted 2\nDimension 3\nVertices\n9999999999\n"
    )
    assert_refused(tmp_path / "huge.mesh", "limit of 1 GiB")
    (tmp_path / "huge.vtu").write_text('<VTKFile><Piece NumberOfPoints="9999999999">')
    assert_refused(tmp_path / "huge.vtu", "limit of 1 GiB")
    with import_h5py().File(tmp_path / "huge.exo", "w") as file:
        file.create_dataset("coord", (3, 10**10), float, compression="gzip")
    assert_refused(tmp_path / "huge.exo", "limit of 1 GiB")


@pytest.mark.parametrize(
    "kind",
    ["2.2 binary", "4.1", "xdmf", "exodus", "inp", "bdf", "su2", "vol", "mesh", "meshb", "xml"],
)
def test_a_damaged_file_is_read_or_refused(tmp_path, kind):
    path = tmp_path / "layers.msh"
    write_layers(path, form=(4.1, 0) if kind == "4.1" else (2.2, 1), MeshSizeMin=3, MeshSizeMax=3)
    if kind in ("xdmf", "meshb", "xml"):
        source, path = meshio.read(path), tmp_path / f"layers.{kind}"
        meshio.write(path, source, **({"data_format": "XML"} if kind == "xdmf" else {}))
    if kind in ("inp", "bdf", "su2", "vol", "mesh"):
        path = text_file(tmp_path, kind)
        path.write_bytes(path.read_bytes().partition(b"TextOutArchive")[0])
    if kind == "exodus":
        path = write_exodus(tmp_path / "layers.exo")
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(whole), size=100):
        path.write_bytes(
            whole[:place] + bytes([rng.choice(list(b"09-e \0\xff"))]) + whole[place + 1 :]
        )
        try:
            deq.read_mesh(path)
        except ValueError as error:
            assert re.match(
                r"Cannot read the mesh '.*': (it|neither|an?y? |two |the |all |['T])", str(error)
            )
            refused += 1
    assert refused > 10
