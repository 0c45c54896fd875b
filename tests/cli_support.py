"""Running the command in a test's own folder, and reading what it writes."""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import pytest
from cli_cases import shared_folder

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.cli import main

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "dolfinx_equilibrated"]
RUN = "run problem.toml --no-pictures "
RESULTS = Path("results/problem")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shared_folder(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(Path(deq.__file__).parents[1]), prepend=os.pathsep)
    return Path.cwd()


@pytest.fixture
def command(folder, capsys):
    """Run in this process, check the exit code, and return all that was shown."""

    def command(arguments, expected=0):
        COMM.barrier()
        code = main(shlex.split(arguments))
        shown = COMM.allgather("".join(capsys.readouterr()))
        assert code == expected, shown[0]
        assert not any(shown[1:])
        assert "Traceback" not in shown[0]
        return shown[0]

    return command


def mpirun(ranks, arguments, command=COMMAND):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    line = [launcher, "-n", str(ranks), *command, *shlex.split(arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=200)


def read(name, results=RESULTS):
    return json.loads((results / name).read_text())


def column(name, results=RESULTS):
    return [row[name] for row in read("history.json", results)["steps"]]


def contents(results=RESULTS):
    return {path: path.read_bytes() for path in results.rglob("*") if path.is_file()}
