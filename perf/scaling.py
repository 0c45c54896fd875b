"""Cost against the size of the mesh and the number of ranks, and at start-up.

Each measurement has a process of its own, which runs this file.
"""

import ctypes
import os
import re
import sys
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from timing import COMM, box, in_new_process, name, num_cells, seconds, solved, table

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.core.parallel import Route

METHODS = [deq.Nonconforming(1), deq.SIPG(1), deq.Lagrange(1)]
README = Path(__file__).parents[1] / "README.md"


def peak_bytes(action):
    """How far the resident memory rises during an action. Linux only."""

    def read(key):
        status = Path("/proc/self/status").read_text()
        return 1024 * int(status.split(key)[1].split()[0])

    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = read("VmRSS:")
    action()
    return read("VmHWM:") - before


def per_cell(cells):
    """µs and bytes per cell of the estimate, of the bounds and of a quantity's interval."""
    for size in (200, cells):
        problem, uh = solved(msh := box(2, size), METHODS[0])
        numbers = []
        mean = partial(deq.quantity_bounds, quantity=deq.quantities.Mean())
        for function, repeats in [(deq.estimate, 5), (deq.error_bounds, 2), (mean, 1)]:
            action = partial(function, problem, uh)
            numbers += [1e6 * min(seconds(action)[0] for _ in range(repeats)), peak_bytes(action)]
    return np.array(numbers) / num_cells(msh)


def exchanged(method, cells):
    """η, the upper bound, and the bytes and messages of the estimate's busiest rank."""
    problem, uh = solved(box(2, cells), METHODS[method])
    exchange, traffic = Route._exchange, np.zeros(2)

    def counting(route, rows, to, of):
        traffic[:] += rows.nbytes, len(to)
        return exchange(route, rows, to, of)

    Route._exchange = counting
    eta = deq.estimate(problem, uh).eta
    Route._exchange = exchange
    COMM.Allreduce(MPI.IN_PLACE, traffic, op=MPI.MAX)
    return [eta, deq.error_bounds(problem, uh).upper, *traffic]


def sizes():
    cases = [(200_000, 1), (2_000_000, 1), (2_000_000, 2)]
    rows = ([f"{n:,}", r, *in_new_process(__file__, "per_cell", n, ranks=r)] for n, r in cases)
    columns = ["cells", "ranks", "`estimate`, µs", "bytes", "`error_bounds`, µs", "bytes"]
    columns += ["`quantity_bounds`, µs", "bytes"]
    table("Crouzeix-Raviart, per cell of the whole mesh", columns, rows, digits=".4g")


def ranks():
    throttle = "MPIR_CVAR_CH4_PROGRESS_THROTTLE"  # Lets MPICH's idle ranks sleep.
    env = os.environ | {throttle: "1", f"{throttle}_NO_PROGRESS_COUNT": "400"}

    def row(method):
        serial, small, large = (
            np.array(in_new_process(__file__, "exchanged", method, cells, ranks=count, env=env))
            for cells, count in [(20_000, 1), (20_000, 8), (320_000, 8)]
        )
        changes = [f"{change:.0e}" for change in np.abs(small[:2] / serial[:2] - 1)]
        traffic = [f"{run[2]:,.0f} in {run[3]:.0f}" for run in (small, large)]
        return [name(METHODS[method]), *changes, *traffic]

    changes = ["η against 1 rank", "upper against 1 rank"]
    columns = ["method", *changes, "bytes in messages, 20,000 cells", "320,000 cells"]
    table("8 ranks", columns, map(row, range(len(METHODS))))


def start_up():
    example = re.search(r"^```python\n(.*?)^```", README.read_text(), re.M | re.S)[1]
    script = f"{example}import os\nprint(sum(os.times()[:4]))"
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": folder}
        [cold], [warm] = (in_new_process("-c", script, env=env) for _ in range(2))
    columns = ["empty caches", "filled caches", "ratio"]
    table("The README's example, in CPU seconds", columns, [[cold, warm, cold / warm]])


if __name__ == "__main__":
    measure = {"per_cell": per_cell, "exchanged": exchanged}[sys.argv[1]]
    numbers = measure(*map(int, sys.argv[2:]))
    if COMM.rank == 0:
        print(*numbers)
