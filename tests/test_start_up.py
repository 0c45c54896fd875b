"""Caches and interruptions, each in a process of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core import jit
from dolfinx_equilibrated.recovery import fields

FORM = """
from dolfinx_equilibrated.core.compiler import compile_form
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI
square = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
print(round(fem.assemble_scalar(compile_form(ufl.SpatialCoordinate(square)[0] * ufl.dx)), 9))
"""
KERNEL = """
from dolfinx_equilibrated.core.jit import kernel
import helper
@kernel
def scaled(x):
    return helper.scale(x)
print(scaled(1))
"""
HELPER = """
from dolfinx_equilibrated.core.jit import inner
from constants import FACTOR
@inner
def scale(x):
    return FACTOR * x + {}
"""


@pytest.fixture
def start(tmp_path):
    """Start Python in an empty folder, with empty caches."""
    folders = [tmp_path, Path(deq.__file__).parents[1], os.environ.get("PYTHONPATH", "")]

    def start(*arguments, **variables):
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, folders)),
            "PYTHONDONTWRITEBYTECODE": "1",
            "XDG_CACHE_HOME": str(tmp_path / "cache"),
            "NUMBA_CACHE_DIR": "",
            **variables,
        }
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        command = [sys.executable, *arguments]
        return subprocess.Popen(command, env=environment, cwd=tmp_path, **pipes)

    return start


def finish(process, code=0):
    output, errors = process.communicate(timeout=120)
    assert process.returncode == code, errors
    return output.split(), errors


def test_runs_that_share_a_cache_work_after_one_was_killed_compiling(start, tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text("#!/bin/sh\nkill -9 $PPID\n")
    compiler.chmod(0o755)
    finish(start("-c", FORM, CC=str(compiler)), -signal.SIGKILL)
    assert list(tmp_path.glob("cache/**/*.c"))
    runs = [start("-c", FORM) for _ in range(2)]
    assert [finish(run)[0] for run in runs] == [["0.5"]] * 2


def test_no_cache_folder_is_needed(start, tmp_path):
    (tmp_path / ".cache").touch()
    (tmp_path / "constants.py").write_text("FACTOR = 2")
    (tmp_path / "helper.py").write_text(HELPER.format(0))
    (tmp_path / "main.py").write_text(FORM + KERNEL)
    unusable = {"XDG_CACHE_HOME": str(tmp_path / ".cache"), "HOME": str(tmp_path)}
    output, errors = finish(start("main.py", **unusable))
    assert output == ["0.5", "2"]
    assert errors.count("No cache folder can be written") == 1


def test_a_kernel_is_compiled_again_just_when_something_in_it_changes(start, tmp_path):
    (tmp_path / "main.py").write_text(KERNEL)
    for factor, offset, is_new in [(2, 0, True), (3, 0, True), (3, 1, True), (2, 0, False)]:
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        (tmp_path / "helper.py").write_text(HELPER.format(offset))
        output, errors = finish(start("main.py"))
        assert output == [str(factor + offset)]
        assert ("Compiling" in errors) == is_new


def test_kernels_work_if_numba_refuses_the_lock(monkeypatch, tmp_path):
    def refuse(dispatcher, name, value):
        if name == "compile":
            raise AttributeError(name)
        object.__setattr__(dispatcher, name, value)

    monkeypatch.setattr(numba.core.registry.CPUDispatcher, "__setattr__", refuse)
    monkeypatch.setattr(jit, "_cache_folder", lambda: tmp_path)
    assert jit.kernel(lambda x: x + 1)(1) == 2
    assert list(tmp_path.glob("**/*.nbc"))


def test_kernels_take_arrays_of_any_layout():
    rng = np.random.default_rng(0)
    table, x = rng.random((4, 3)), rng.random((3, 450))
    for given in x, np.asfortranarray(x):
        assert np.allclose(fields.transform(table, given), table @ x, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["-m", "dolfinx_equilibrated", "--help"], 130),
        (["dolfinx-equilibrated"], 130),
        (["script.py"], -signal.SIGINT),
    ],
    ids=["module", "command", "library"],
)
def test_ctrl_c_during_import_ends_only_the_command_quietly(start, tmp_path, arguments, code):
    (tmp_path / "mpi4py.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)")
    for name in "dolfinx-equilibrated", "script.py":
        (tmp_path / name).write_text("from dolfinx_equilibrated.cli import main")
    # A test run in the background would pass on its ignoring of Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = start(*arguments)
    signal.signal(signal.SIGINT, previous)
    _, errors = finish(process, code)
    assert ("KeyboardInterrupt" in errors) if code < 0 else not errors
