"""What the speed benchmarks share: a clock, a model problem and tables."""

import argparse
import gc
import math
import os
import subprocess
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

import dolfinx_equilibrated as deq

COMM = MPI.COMM_WORLD
# On a busy machine, BENCH_CLOCK=cpu leaves out the time spent waiting for a core.
CLOCK = time.process_time if os.environ.get("BENCH_CLOCK") == "cpu" else time.perf_counter


def seconds(action):
    """The time of the slowest rank, and the result."""
    gc.collect()
    COMM.barrier()
    start = CLOCK()
    result = action()
    return COMM.allreduce(CLOCK() - start, op=MPI.MAX), result


def best(measure, cells, repeats=3):
    """The least of each number in `measure(cells)`, after a small run that fills the caches."""
    measure(200)
    return np.min([measure(cells) for _ in range(repeats)], axis=0).tolist()


def box(dim, cells):
    """A new unit square or cube of about this many cells."""
    n = round((cells / (2 if dim == 2 else 6)) ** (1 / dim))
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    return create(COMM, *[n] * dim)


def num_cells(msh):
    return msh.topology.index_map(msh.topology.dim).size_global


def sines(x):
    """f for u = sin πx sin πy (sin πz)."""
    return len(x) * ufl.pi**2 * math.prod(ufl.sin(ufl.pi * coordinate) for coordinate in x)


def quadratic(x):
    """An f that is as cheap for UFL as a varying one can be."""
    return 1 + x[0] * x[1]


def solved(msh, method, source=sines):
    problem = deq.Problem(msh, f=source(ufl.SpatialCoordinate(msh)))
    return problem, deq.solve(problem, method)


def name(method):
    option = f", flux_degree={method.flux_degree}" if getattr(method, "flux_degree", None) else ""
    return f"{type(method).__name__}({method.degree}{option})"


def table(title, columns, rows, digits=".3g"):
    """Print each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)
    for row in rows:
        cells = (f"{cell:{digits}}" if isinstance(cell, float) else f"{cell}" for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def in_new_process(script, *arguments, ranks=1, env=None, python=sys.executable):
    """The numbers that a script prints on its last line."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, python, script, *map(str, arguments)]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=1800, env=env)
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def run(all_sections, description):
    """Call the functions that the command line names, or all of them."""
    sections = {section.__name__: section for section in all_sections}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)} (all)")
    chosen = parser.parse_args().sections or list(sections)
    if unknown := set(chosen) - set(sections):
        parser.error(f"there is no section {min(unknown)}: choose from {', '.join(sections)}")
    if COMM.size > 1:
        parser.error("run this without mpirun")
    for section in chosen:
        sections[section]()
