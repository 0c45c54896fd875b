"""Checkpoints: what they keep, and that a failure at any point leaves a whole one."""

import resource

import pytest
import ufl
from cli_cases import shared_folder
from support import COMM, GHOST_MODES, box_mesh, integrate, side_tags, tag

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import compat
from dolfinx_equilibrated.results import checkpoint
from dolfinx_equilibrated.results.checkpoint import State, read_checkpoint, write_checkpoint

pytestmark = pytest.mark.parallel

STATE = State({"A": 1}, {"degree": 1}, {"rtol": 0.1}, [{"step": 0, "eta": 1 / 3}], ["A slip."])


def tagged_problem(dim=2, n=3, **options):
    mesh = box_mesh(dim, n, **options)
    materials = tag(mesh, dim, {0: lambda x: x[0] < 2, 4: lambda x: x[0] > 0.5})
    return deq.Problem(mesh, A={0: 1, 4: 5}, cell_tags=materials, facet_tags=side_tags(mesh))


def tagged_simplices(problem):
    """The exact coordinates of all tagged cells and facets, with their tags."""
    mesh, found = problem.mesh, set()
    for tags in (problem.cell_tags, problem.facet_tags):
        mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
        corners = mesh.geometry.x[compat.entity_nodes(mesh, tags.dim, tags.indices)]
        found |= {(v, frozenset(map(tuple, x))) for v, x in zip(tags.values, corners, strict=True)}
    return set().union(*COMM.allgather(found))


@pytest.mark.parametrize("ghost_mode", GHOST_MODES)
@pytest.mark.parametrize(("dim", "n"), [(2, 1), (2, 4), (3, 2)])
def test_mesh_and_tags_come_back_to_the_last_bit(tmp_path, dim, n, ghost_mode):
    folder, problem = shared_folder(tmp_path), tagged_problem(dim, n, ghost_mode=ghost_mode)
    write_checkpoint(folder, problem, STATE)
    restored, state = read_checkpoint(folder, tagged_problem(dim, 2), STATE.identity)
    assert state == STATE
    assert restored.A == problem.A
    assert tagged_simplices(restored) == tagged_simplices(problem)


def test_a_mesh_without_tags(tmp_path):
    folder, problem = shared_folder(tmp_path), deq.Problem(box_mesh(2, 3))
    write_checkpoint(folder, problem, STATE)
    restored, _ = read_checkpoint(folder, problem, STATE.identity)
    assert (restored.cell_tags, restored.facet_tags) == (None, None)
    assert integrate(1 * ufl.dx(restored.mesh)) == pytest.approx(1)


def test_a_write_that_fails_late_leaves_the_checkpoint_before(tmp_path, monkeypatch):
    folder, first, second = shared_folder(tmp_path), tagged_problem(n=2), tagged_problem(n=3)
    write_checkpoint(folder, first, STATE)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(checkpoint, "write_json", lambda *args, **kwargs: 1 / 0)
        write_checkpoint(folder, second, STATE)
    restored, _ = read_checkpoint(folder, first, STATE.identity)
    assert tagged_simplices(restored) == tagged_simplices(first)
    write_checkpoint(folder, second, STATE)
    assert sorted(path.suffix for path in folder.iterdir()) == [".json", ".npy", ".npy"]


def test_a_disk_that_is_full_for_one_rank_leaves_the_checkpoint_before(tmp_path):
    folder, first, second = shared_folder(tmp_path), tagged_problem(n=2), tagged_problem(n=30)
    write_checkpoint(folder, first, STATE)
    before, limits = set(folder.iterdir()), resource.getrlimit(resource.RLIMIT_FSIZE)
    if COMM.rank == COMM.size - 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(OSError, match=f"Cannot write {folder}/mesh-.*cells"):
            write_checkpoint(folder, second, STATE)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    restored, _ = read_checkpoint(folder, first, STATE.identity)
    assert tagged_simplices(restored) == tagged_simplices(first)
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize(
    ("pattern", "change", "message"),
    [
        ("*.cells.npy", lambda data: data[:-9], "damaged"),
        ("*.json", lambda data: data[:-9], "damaged"),
        ("*.json", lambda data: data.replace(b'"version": 2', b'"version": 9'), "version 9"),
        ("*.json", lambda data: data.replace(b'"A": 1', b'"A": 2'), "differs in A"),
    ],
)
def test_an_unfit_checkpoint_is_refused(tmp_path, pattern, change, message):
    folder, problem = shared_folder(tmp_path), tagged_problem()
    write_checkpoint(folder, problem, STATE)
    if COMM.rank == 0:
        (path,) = folder.glob(pattern)
        path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        read_checkpoint(folder, problem, STATE.identity)
