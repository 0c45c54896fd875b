"""Files that VTK and DOLFINx write, in VTK's formats and in XDMF, at every order."""

import sys

from mpi4py import MPI

import dolfinx
import gmsh
import numpy as np
import pytest
import pyvista
import ufl
from mesh_cases import (
    assert_nodes_are_in_place,
    assert_refused,
    assert_warned,
    gmsh_file,
    measure,
    read_text,
    size,
)
from support import integrate

import dolfinx_equilibrated as deq


def lagrange_cells(kind, order):
    from vtkmodules.vtkFiltersSources import vtkCellTypeSource

    source = vtkCellTypeSource()
    source.SetCellType(pyvista.CellType[kind])
    source.SetCellOrder(order)
    source.SetOutputPrecision(1)
    source.Update()
    return pyvista.wrap(source.GetOutput())


@pytest.mark.parametrize("order", [2, 3, 5])
def test_nodes_are_where_vtk_puts_them(tmp_path, order):
    shapes = ("TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE")
    kinds = [f"LAGRANGE_{shape}" for shape in shapes]
    if order == 2:
        kinds += [f"QUADRATIC_{s}" for s in ("TRIANGLE", "QUAD", "TETRA", "HEXAHEDRON", "WEDGE")]
        kinds += ["TRIQUADRATIC_HEXAHEDRON"]
    grid = pyvista.merge([lagrange_cells(kind, order) for kind in kinds], merge_points=False)
    for name in ("cells.vtu", "cells.vtk"):
        grid.save(tmp_path / name)
        assert_nodes_are_in_place(tmp_path / name, order)


def test_a_straight_triangle_of_order_three_is_not_tangled(tmp_path):
    lagrange_cells("LAGRANGE_TRIANGLE", 3).save(tmp_path / "square.vtu")
    assert size(deq.read_mesh(tmp_path / "square.vtu").mesh) == pytest.approx(1)


@pytest.mark.parametrize(("dim", "order"), [(2, 3), (2, 4), (2, 5), (3, 3)])
def test_curved_cells_from_dolfinx(tmp_path, dim, order):
    with gmsh_file(tmp_path / "round.msh", dim=dim, ElementOrder=order, MeshSizeMax=2):
        occ = gmsh.model.occ
        occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        occ.synchronize()
    mesh = deq.read_mesh(tmp_path / "round.msh").mesh
    for writer, name in ((dolfinx.io.XDMFFile, "round.xdmf"), (dolfinx.io.VTKFile, "round.pvd")):
        if order > 3 and name.endswith("xdmf"):  # DOLFINx cannot write that.
            continue
        with writer(mesh.comm, tmp_path / name, "w") as file:
            file.write_mesh(mesh)
        found = deq.read_mesh(tmp_path / name).mesh
        assert integrate(1 * ufl.dx(found)) == pytest.approx(integrate(1 * ufl.dx(mesh)), rel=1e-12)


@pytest.mark.parallel
def test_pieces_from_dolfinx_are_joined(tmp_path):
    comm = MPI.COMM_WORLD
    folder = comm.bcast(tmp_path)
    mesh = dolfinx.mesh.create_unit_square(comm, 6, 5)
    material = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    material.interpolate(lambda x: 1 + (x[0] > 1 / 3))
    with dolfinx.io.VTKFile(comm, folder / "square.pvd", "w") as file:
        file.write_function(material)
    comm.barrier()
    data = deq.read_mesh(folder / "square.pvd")
    assert data.mesh.topology.index_map(0).size_global == 42
    assert (measure(data, "surface 1"), measure(data, "surface 2")) == pytest.approx((1 / 3, 2 / 3))


def bricks():
    grid = pyvista.RectilinearGrid([0.0, 1, 3], [0.0, 1], [0.0, 1])
    grid["material"] = np.array([4, 5], dtype=np.int32)
    return grid


def assert_is_bricks(path):
    data = deq.read_mesh(path)
    assert (measure(data, "volume 4"), measure(data, "volume 5")) == pytest.approx((1, 2))
    assert integrate(1 * ufl.ds(data.mesh)) == pytest.approx(14)


def test_grids_pieces_and_encodings(tmp_path):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

    bricks().save(tmp_path / "grid.vtr")
    assert_is_bricks(tmp_path / "grid.vtr")
    cells = bricks().cast_to_unstructured_grid()
    writer = vtkXMLUnstructuredGridWriter()
    writer.SetInputData(cells)
    writer.SetFileName(str(tmp_path / "raw.vtu"))
    writer.SetCompressorTypeToLZ4()
    writer.EncodeAppendedDataOff()
    writer.Write()
    assert_is_bricks(tmp_path / "raw.vtu")
    texts = []
    for n in range(2):
        piece = cells.extract_cells(n)
        piece.point_data.clear()
        piece.save(tmp_path / "piece.vtu", binary=False)
        texts.append((tmp_path / "piece.vtu").read_text())
    both = texts[0].partition("</Piece>")[0] + "</Piece><Piece" + texts[1].partition("<Piece")[2]
    (tmp_path / "both.vtu").write_text(both, "utf-16", newline="\r\n")
    assert_is_bricks(tmp_path / "both.vtu")
    cells.save(tmp_path / "old.vtk", binary=False)
    (tmp_path / "old.vtk").write_text(
        (tmp_path / "old.vtk").read_text(), "utf-8-sig", newline="\r\n"
    )
    assert_is_bricks(tmp_path / "old.vtk")


def test_what_vtk_holds_besides_is_refused_by_name(tmp_path):
    lagrange_cells("BEZIER_TRIANGLE", 2).save(tmp_path / "bezier.vtu")
    assert_refused(tmp_path / "bezier.vtu", "Bézier")
    pyvista.MultiBlock([bricks()]).save(tmp_path / "blocks.vtm")
    assert_refused(tmp_path / "blocks.vtm", "vtkMultiBlockDataSet")


@pytest.mark.parametrize(("name", "word"), [("cut.vtu", "offsets"), ("cut.vtk", "CELL_TYPES")])
def test_a_truncated_file_is_refused(tmp_path, name, word):
    bricks().cast_to_unstructured_grid().save(tmp_path / name, binary=False)
    (tmp_path / name).write_text((tmp_path / name).read_text().partition(word)[0])
    assert_refused(tmp_path / name, "truncated")


def test_without_vtk_the_remedy_is_named(tmp_path, monkeypatch):
    bricks().save(tmp_path / "grid.vtr")
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(ImportError, match="pip install vtk"):
        deq.read_mesh(tmp_path / "grid.vtr")


XDMF = """<Xdmf><Domain><DataItem Name="cells" Dimensions="1 3">0 1 2</DataItem><Grid>
<Topology TopologyType="Triangle">
<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Name="cells"]</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Dimensions="3 2">0 0 2 0 0 1</DataItem></Geometry>
<Set Name="hot" SetType="Node"/></Grid></Domain></Xdmf>"""


def test_xdmf_accounts_for_its_elements(tmp_path, caplog):
    assert size(read_text(tmp_path, "one.xdmf", XDMF).mesh) == 1
    assert_warned(caplog, "'hot'")
    inclusion = '<xi:include xmlns:xi="http://www.w3.org/2001/XInclude" href="more.xdmf"/>'
    for old, new, cause in (
        ("</Domain>", inclusion + "</Domain>", "more.xdmf"),
        ("</Grid>", "<Novelty/></Grid>", "Novelty"),
        ('"Triangle"', '"Triangle" Order="0 2 1"', "Order"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_text(tmp_path, "one.xdmf", XDMF.replace(old, new))
