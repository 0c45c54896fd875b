"""One model, saved by gmsh and meshio in every format, gives one answer."""

import re
import sys

import gmsh
import meshio
import numpy as np
import pytest
import ufl
from mesh_cases import assert_refused, gmsh_file, group, size, slab
from scipy.io import netcdf_file
from support import integrate

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core.dependencies import import_h5py

NUMBERS = {"sand": 1, "clay": 2, "inlet": 3, "outlet": 4}


def write_layers(path, dim=2, form=(2.2, 0), **options):
    with gmsh_file(path, form, dim, **options):
        slab(dim, groups=False)
        places = (dim, 0, 1), (dim, 1, 3), (dim - 1, 0, 0), (dim - 1, 3, 3)
        for (name, number), (group_dim, *extent) in zip(NUMBERS.items(), places, strict=True):
            group(group_dim, number, name, *extent)
        if options.get("RecombineAll") and dim == 3:
            gmsh.model.mesh.setTransfiniteAutomatic()
    return path


def assert_is_layers(data, named):
    """With A = 4 over a length of 1 and A = 0.5 over 2, the flux is 1 / 4.25."""
    tag = {name: data.physical_groups[name].tag for name in NUMBERS} if named else NUMBERS
    problem = deq.Problem(
        data.mesh,
        A={tag["sand"]: 4.0, tag["clay"]: 0.5},
        dirichlet={tag["inlet"]: 0.0, tag["outlet"]: 1.0},
        cell_tags=data.cell_tags,
        facet_tags=data.facet_tags,
    )
    x = ufl.SpatialCoordinate(data.mesh)[0]
    exact = ufl.max_value(x / 4, 2 * x - 1.75) / 4.25
    assert size(data.mesh) == pytest.approx(3)
    assert integrate((deq.solve(problem, deq.Lagrange(1)) - exact) ** 2 * ufl.dx) < 1e-12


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


@pytest.mark.parametrize(("suffix", "encoding"), [("inp", "utf-16"), ("mesh", "utf-8-sig")])
def test_saved_on_windows(tmp_path, suffix, encoding):
    path = write_layers(tmp_path / f"layers.{suffix}", SaveElementTagType=2)
    path.write_text(path.read_text().lower(), encoding, newline="\r\n")
    assert_is_layers(deq.read_mesh(path), named=suffix == "inp")


# Two bricks in a row, whose nodes are numbered from 1 with x fastest.
POINTS = np.array([[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0.0, 1, 3)])
BRICKS = np.array([1, 2, 5, 4, 7, 8, 11, 10]) + np.arange(2)[:, None]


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


def write_exodus(path):
    with netcdf_file(path, "w", version=2) as file:
        for name, values in exodus_variables().items():
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, "hex8"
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


ABAQUS = """\
*Heading
** As Abaqus/CAE writes it, but with the nodes in a file of their own.
*Part, name=Wall
*Node
*Include, input=nodes.txt
*Element, type=DC3D8
1, 1, 2, 5, 4, 7, 8, 11, 10
2, 2, 3, 6, 5, 8, 9, 12, 11
*Elset, elset=_Picked1, internal
1,
*Elset, elset=clay, generate
2, 2, 1
*Solid Section, elset=_Picked1, material=sand
,
*End Part
*Assembly, name=Assembly
*Instance, name=Wall-1, part=Wall
*End Instance
*Elset, elset=_inlet_S6, internal, instance=Wall-1
1,
*Surface, type=ELEMENT, name=inlet
_inlet_S6, S6
*Nset, nset=outlet, instance=Wall-1
3, 6,
*Nset, nset=outlet, instance=Wall-1
9, 12
*End Assembly
*Step
*End Step
"""


def write_abaqus(folder, text=ABAQUS):
    lines = [f"{n}, {x}, {y}, {z}" for n, (x, y, z) in enumerate(POINTS, 1)]
    (folder / "nodes.txt").write_text("\n".join(lines))
    (folder / "wall.inp").write_text(text)
    return folder / "wall.inp"


@pytest.mark.parallel
def test_abaqus_with_parts_surfaces_and_node_sets(tmp_path):
    data = deq.read_mesh(write_abaqus(tmp_path))
    assert data.physical_groups.keys() == NUMBERS.keys()
    assert_is_layers(data, named=True)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("nodes.txt", "gone.txt", "gone.txt.*missing"),
        ("nodes.txt", "wall.inp", "includes itself"),
        ("DC3D8", "SPRING1", "SPRING1"),
        ("*End Assembly", "*Instance, name=B, part=Wall", "several parts"),
        ("*End Instance", "0, 0, 0\n0, 0, 0, 0, 0, 1, 90\n*End Instance", "rotated"),
        ("2, 2, 1", "1, 2000000000, 1", "limit"),
        ("9, 12, 11", "9, 12, 99", "damaged"),
    ],
)
def test_abaqus_refusals(tmp_path, old, new, cause):
    assert_refused(write_abaqus(tmp_path, ABAQUS.replace(old, new)), cause)


def test_without_meshio_the_format_and_the_remedy_are_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ImportError, match=r"Abaqus.*pip install meshio"):
        deq.read_mesh(write_abaqus(tmp_path))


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


@pytest.mark.parametrize("kind", ["2.2 binary", "4.1", "xdmf", "exodus"])
def test_a_damaged_file_is_read_or_refused(tmp_path, kind):
    path = tmp_path / "layers.msh"
    write_layers(path, form=(4.1, 0) if kind == "4.1" else (2.2, 1), MeshSizeMin=3, MeshSizeMax=3)
    if kind == "xdmf":
        source, path = meshio.read(path), tmp_path / "layers.xdmf"
        meshio.write(path, source, data_format="XML")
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
                r"Cannot read the mesh '.*': (it|an?y? |two |the |all |['T])", str(error)
            )
            refused += 1
    assert refused > 10


def test_netgen_is_read_as_far_as_meshio_can(tmp_path):
    path, points = tmp_path / "cell.vol", np.vstack([np.zeros(3), np.eye(3)])
    meshio.write(path, meshio.Mesh(points, [("tetra", [[0, 1, 2, 3]])]))
    assert integrate(1 * ufl.dx(deq.read_mesh(path).mesh)) == pytest.approx(1 / 6)
    path.write_text(
        path.read_text().replace("volumeelements", "facedescriptors\n0\nvolumeelements")
    )
    assert_refused(path, "Gmsh2 Format")
