"""The command, as a user runs it."""

import contextlib
import csv
import os
import pty
import re
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from cli_cases import LAYERS, NAMES, TORSION, TORSION_ENERGY, write_case
from cli_support import COMM, COMMAND, RESULTS, ROOT, RUN, column, contents, mpirun, read

from dolfinx_equilibrated.cli.folder import ResultsFolder


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["nonconforming", "sipg", "lagrange"])
def test_layers_in_series_give_their_flux(folder, command, method):
    write_case(folder, LAYERS)
    shown = command(RUN + f"--method {method}")
    summary = read("summary.json")
    fluxes = {flux["name"]: flux["outward_flux"] for flux in summary["boundaries"]}
    assert fluxes == pytest.approx({"left": -1.5, "right": 1.5, "top": 0}, abs=1e-9)
    assert summary["energy_norm"] ** 2 == pytest.approx(1.5)
    assert re.search(r"left +-1.50000000\d* ± .*\n +right +1.50000000\d* ± ", shown)
    assert re.search(r"any other boundary +no flux", shown)
    assert "\x1b" not in shown


@pytest.mark.parallel
def test_the_bounds_shown_enclose_the_true_error(folder, command):
    write_case(folder, TORSION + '[solve]\nmethod = "lagrange"\ndegree = 1\natol = 1.0')
    shown = command(RUN + "--degree 2 --rtol 0.01")
    summary = read("summary.json")
    error = np.sqrt(TORSION_ENERGY - summary["energy_norm"] ** 2)  # by Galerkin orthogonality
    lower, upper = map(float, re.search(r"error +between (\S+) and (\S+)\n", shown).groups())
    assert lower <= summary["lower"] <= error <= summary["upper"] <= upper
    assert upper < 0.01 * np.sqrt(TORSION_ENERGY)
    assert (summary["converged"], summary["settings"]["degree"]) == (True, 2)
    with open(RESULTS / "history.csv") as file:
        assert [float(row["eta"]) for row in csv.DictReader(file)] == column("eta")


def test_a_benchmark_gets_its_true_error_and_pictures(command):
    pytest.importorskip("pyvista")
    command("benchmark LShape --rtol 0.1 --output 'my résults'")
    summary = read("summary.json", Path("my résults"))
    assert summary["lower"] <= summary["error"] <= summary["upper"] <= 0.1 * 2.21182713877
    assert sum(flux["outward_flux"] for flux in summary["boundaries"]) == pytest.approx(-2 * 3)
    assert {path.name for path in Path("my résults").iterdir()} == {
        "checkpoint", "summary.json", "history.csv", "history.json", "fluxes.csv", "solution.vtu",
        "convergence.png", "mesh.png", "solution.png", "indicators.png", "model.png", "flux.png",
        "report.html",
    }  # fmt: skip


@pytest.mark.parallel
@pytest.mark.parametrize("missing", ["matplotlib.figure", "pyvista"])
def test_without_the_plot_extra_pictures_are_skipped(folder, command, monkeypatch, missing):
    monkeypatch.setitem(sys.modules, missing, None)
    write_case(folder, LAYERS)
    assert re.search(r"Skipped pictures.*\[plot\]", command("run problem.toml"))
    assert (RESULTS / "report.html").exists() and not (RESULTS / "mesh.png").exists()


@pytest.mark.parallel
def test_a_problem_whose_solution_is_zero(folder, command):
    write_case(folder, TORSION.replace("f = 1", ""))
    command(RUN)
    assert read("summary.json")["upper"] == 0


@pytest.mark.parallel
def test_names_stay_text(folder, command):
    names = ["=1+1", "[bold]a,b[/]", "\x1b[2J<é>"]
    write_case(folder, TORSION, names=NAMES | {(1, i + 1): name for i, name in enumerate(names)})
    shown = command(RUN + "--atol 1")
    assert "[bold]a,b[/]" in shown and r"\x1b[2J<é>" in shown and "\x1b" not in shown
    assert [flux["name"] for flux in read("summary.json")["boundaries"]] == names
    with open(RESULTS / "fluxes.csv", encoding="utf-8-sig") as file:
        assert [row["name"] for row in csv.DictReader(file)] == ["'=1+1", *names[1:]]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("run absent.toml", "no problem file"),
        ("run square.msh", "not a problem file"),
        ("benchmark kellog", "Did you mean 'kellogg'"),
        ("benchmark reference", "no benchmark"),
        ("benchmark fichera --degree 3", "tetrahedra"),
        (RUN + "--method spig", "Did you mean 'sipg'"),
        (RUN + "--degree 2", "odd"),
        (RUN + "--rtol 1%", "0.01 for 1%"),
        (RUN + "--rtol nan", "between 0 and 1"),
        (RUN + "--resume --overwrite", "not allowed with"),
        (RUN + "--output square.msh/results", "another --output"),
    ],
)
def test_bad_input(folder, command, arguments, message):
    write_case(folder, LAYERS)
    assert message in command(arguments, expected=2)
    assert not contents(Path("results"))


@pytest.mark.parallel
def test_earlier_results_go_only_when_asked(folder, command):
    write_case(folder, TORSION)
    assert "NOT reached" in command(RUN + "--max-steps 3 --rtol 1e-3", expected=3)
    assert read("summary.json")["reason"] == "max_steps"
    for name in ("notes.txt", "mesh.png"):
        (RESULTS / name).write_text("mine")
    COMM.barrier()
    before = contents()
    assert "--resume" in command(RUN, expected=2)
    assert "cannot continue with SIPG(1)" in command(RUN + "--resume --method sipg", expected=2)
    write_case(folder, TORSION, seed=1)
    assert "differs in mesh" in command(RUN + "--resume", expected=2)
    write_case(folder, TORSION + "neumann = 0")
    assert "differs in dirichlet, neumann." in command(RUN + "--resume", expected=2)
    assert "balance" in command(RUN + "--overwrite", expected=2)
    with ResultsFolder(RESULTS, COMM).claimed(resume=True, overwrite=False):
        assert "Another run" in command(RUN + "--overwrite", expected=2)
    assert contents() == before

    COMM.barrier()
    write_case(folder, LAYERS)
    command(RUN + "--overwrite")
    assert column("step") == [0]
    assert (RESULTS / "notes.txt").exists() and not (RESULTS / "mesh.png").exists()


def test_a_killed_run_continues_on_other_numbers_of_ranks(folder, command):
    write_case(folder, TORSION)
    line = [*COMMAND, *RUN.split(), "--rtol", "1e-3", "--theta", "0.25", "--resume"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        next(row for row in process.stdout if row.split()[:1] == ["1"])
        process.kill()
    assert not (RESULTS / "summary.json").exists()
    done = len(read("checkpoint/state.json")["history"])

    result = mpirun(2, RUN + f"--resume --max-steps {done + 1}")
    assert result.returncode == 3, result.stderr
    assert result.stdout.count(f"Resuming at step {done - 1}.") == 1
    assert f"Resuming at step {done}." in command(RUN + f"--resume --max-steps {done + 3}", 3)
    assert read("summary.json")["settings"]["rtol"] == 1e-3
    assert not list(RESULTS.rglob(".*"))

    command(RUN + f"--rtol 1e-3 --theta 0.25 --max-steps {done + 3} --output whole", expected=3)
    for name in ("step", "num_dofs", "eta"):
        assert column(name) == pytest.approx(column(name, Path("whole")))


@pytest.mark.parallel
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_resumes(folder, command, version):
    write_case(folder, TORSION)
    stored = ROOT / f"tests/data/checkpoint_v{version}"
    if COMM.rank == 0:
        shutil.copytree(stored, RESULTS / "checkpoint")
    assert "Resuming at step 1." in command(RUN + "--resume --max-steps 3", expected=3)
    first, second = read("state.json", stored)["history"]
    steps = read("history.json")["steps"]
    assert (len(steps), steps[0], steps[1]["num_cells"]) == (3, first, second["num_cells"])
    assert steps[1]["energy_norm"] == pytest.approx(second["energy_norm"])


def test_a_failure_on_one_rank_stops_the_others(folder):
    write_case(folder, LAYERS)
    script = (
        "import sys, dolfinx_equilibrated as deq; from dolfinx_equilibrated import cli\n"
        "from mpi4py import MPI\n"
        "if MPI.COMM_WORLD.rank: deq.adapt = lambda *args, **kwargs: 1 / 0\n"
        "sys.exit(cli.main())"
    )
    result = mpirun(2, RUN, [sys.executable, "-c", script])
    assert result.returncode == 1


def test_a_terminal_shows_progress(folder, monkeypatch):
    write_case(folder, LAYERS)
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen([*COMMAND, *RUN.split()], stdout=terminal) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # That is how a terminal ends.
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert b"Writing results" in shown and b"Certified" in shown and b"\x1b[" in shown


def test_a_closed_pipe_does_not_stop_the_run(folder):
    write_case(folder, LAYERS)
    with subprocess.Popen([*COMMAND, *RUN.split()], stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert read("summary.json")["converged"]


def test_a_full_disk_fails_with_the_path_and_leaves_a_run_to_resume(folder, command):
    write_case(folder, TORSION)
    command(RUN + "--max-steps 1", expected=3)  # This compiles, which writes files too.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        shown = command(RUN + "--rtol 1e-3 --overwrite", expected=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"Error: Cannot write {RESULTS}/checkpoint/" in shown
    done = len(read("checkpoint/state.json")["history"])
    assert f"Resuming at step {done - 1}." in command(RUN + "--resume --rtol 0.1")
