"""What the adaptive demos share: their options, the paper's loop, their table and their files."""

import argparse
from itertools import count
from pathlib import Path

from mpi4py import MPI

import dolfinx
from dolfinx.fem.petsc import LinearProblem

import dolfinx_equilibrated as deq

COMM = MPI.COMM_WORLD
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True}
PREFIX = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "demo_"}


def options(description, rtol):
    """A parser of the options that every adaptive demo takes."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rtol", type=float, default=rtol, help=f"relative error ({rtol})")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder (results)")
    return parser


def solve_estimate_mark_refine(problem, method, theta=0.25, max_dofs=500_000):
    """The paper's loop, with UFL forms and DOLFINx's own solver. `deq.adapt` is the faster way."""
    for index in count():
        a, L, bcs = deq.forms(problem, method)
        uh = LinearProblem(a, L, bcs=bcs, petsc_options=DIRECT, **PREFIX).solve()
        estimate = deq.estimate(problem, uh, method)
        num_dofs = uh.function_space.dofmap.index_map.size_global
        reason = "max_dofs" if num_dofs > max_dofs else None
        yield deq.Step(index, problem, uh, estimate, None, num_dofs, reason)
        if reason:
            return
        problem = deq.refine(problem, deq.mark_doerfler(estimate.indicators, theta))


def say(text):
    """Print once, however many ranks there are."""
    if COMM.rank == 0:
        print(text, flush=True)


def record(step, **extra):
    """Print a step as a line of a table, and return its numbers."""
    row = deq.io.history_row(step, **extra)
    columns = ["eta", *extra, "lower", "upper"]
    if step.index == 0:
        say("step  unknowns" + "".join(f"{name:>12}" for name in columns))
    numbers = "".join(f"{row[name]:12.4e}" for name in columns if row[name] is not None)
    say(f"{step.index:4}{step.num_dofs:10}{numbers}")
    return row


def save(folder, name, step, history, slope):
    """Write the last mesh and the errors as pictures, and the history and fields as data."""
    problem, stem = step.problem, folder / name.lower().replace("-", "")
    title = f"{name}: mesh with {step.num_dofs:,} unknowns"
    deq.io.write_history(f"{stem}_history.csv", history, COMM, overwrite=True)
    deq.io.write_solution(
        f"{stem}.vtu", problem, step.solution, step.estimate, step.bounds, overwrite=True
    )
    deq.io.plot_mesh(
        f"{stem}_mesh.png", problem.mesh, problem.cell_tags, title=title, overwrite=True
    )
    deq.io.plot_convergence(
        f"{stem}_convergence.png", history, COMM, title=name, slope=slope, overwrite=True
    )
    say(f"Wrote {stem}.vtu and {stem}_*")
