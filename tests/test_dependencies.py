"""Which versions of DOLFINx serve, and what a user without a suitable one is told."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dolfinx_equilibrated.core import dependencies


@pytest.mark.parametrize("module", ["dolfinx", "mpi4py.MPI"])
def test_missing(monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=r"cannot be imported.*conda-forge.*\[binary\]"):
        dependencies.require_dolfinx()


@pytest.mark.parametrize(
    ("attribute", "value", "cause"),
    [
        ("dolfinx.__version__", "0.8.0", "too old.*0.8.0"),
        ("dolfinx.has_petsc4py", False, "without petsc4py"),
        ("petsc4py.__version__", "3.18.5", "PETSc 3.18.5, which is older"),
    ],
)
def test_unsuitable(monkeypatch, attribute, value, cause):
    monkeypatch.setattr(attribute, value)
    with pytest.raises(ImportError, match=cause):
        dependencies.require_dolfinx()


@pytest.mark.parametrize("version", ["0.9.0", "0.10.0.post2", "0.12.0.dev0", "1.0"])
def test_other_versions_may_try(monkeypatch, version):
    monkeypatch.setattr("dolfinx.__version__", version)
    assert dependencies.require_dolfinx() is None


def test_only_core_makes_calls_that_differ_between_versions_or_fill_the_form_cache():
    calls = re.compile(
        r"\.geometry\.(dofmap|cmap)|element\.interpolation_points|cell\.topological_dimension"
        r"|_cpp_object|dolfinx\.io\.gmsh|create_cell_partitioner"
        r"|entities_to_geometry|\bfem\.(form|Expression)\("
    )
    sources = Path(dependencies.__file__).parents[1].rglob("*.py")
    assert {path.name for path in sources if calls.search(path.read_text())} == {
        "compat.py",
        "compiler.py",
    }


def test_an_old_dolfinx_on_the_pythonpath_is_named(monkeypatch, tmp_path):
    (tmp_path / "dolfinx").mkdir()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setattr("dolfinx.__version__", "0.8.0")
    with pytest.raises(ImportError, match="unset PYTHONPATH"):
        dependencies.require_dolfinx()


@pytest.mark.parametrize(
    ("environment", "wheel", "expected"),
    [
        ({}, True, "self,sm,tcp"),
        ({"PMI_SIZE": "2", "MPI_LOCALNRANKS": "2"}, True, "self,sm,tcp"),
        ({"PMI_SIZE": "4", "MPI_LOCALNRANKS": "2"}, True, None),
        ({"PMIX_RANK": "0"}, True, None),
        ({"UCX_TLS": "rc"}, True, "rc"),
        ({}, False, None),
    ],
)
def test_only_local_runs_of_the_wheel_avoid_rdma(monkeypatch, environment, wheel, expected):
    with monkeypatch.context() as patch:
        patch.setattr(os, "environ", dict(environment))
        patch.setattr(dependencies, "find_spec", lambda name: wheel or None)
        with dependencies._local_transports():
            assert os.environ.get("UCX_TLS") == expected
        assert os.environ == environment


def test_h5py_works_after_petsc_has_loaded_another_hdf5():
    script = """
from dolfinx_equilibrated.core.dependencies import import_h5py
import dolfinx.fem.petsc
version = import_h5py().version
assert version.hdf5_version_tuple == version.hdf5_built_version_tuple
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
