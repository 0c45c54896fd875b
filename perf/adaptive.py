"""Where an adaptive run spends its time, and what a long one holds on to."""

import cProfile
import pstats
from pathlib import Path

from mpi4py import MPI

from timing import name, table

import dolfinx_equilibrated as deq

# Each stage's functions, by file and name.
SOLVING, BOUNDING = [("discrete.py", "solve")], [("bounds.py", "bounds_of")]
MESHING = [("mesh.py", name) for name in ("refine", "create_entities", "create_connectivity")]
ESTIMATING = [
    ("estimate.py", "appraise"),
    ("estimate.py", "with_data"),
    ("marking.py", "mark"),
]


def adaptive():
    def row(method):
        problem, profile = deq.benchmarks.lshape().problem, cProfile.Profile()
        list(deq.adapt(problem, method, max_steps=3))
        with profile:
            for step in deq.adapt(problem, method, max_dofs=500_000, theta=0.5):
                size = f"{step.index + 1}", f"{step.num_dofs:,}"
        stats = pstats.Stats(profile)
        times = {(Path(file).name, f): entry[3] for (file, _, f), entry in stats.stats.items()}
        stages = SOLVING, MESHING, BOUNDING, ESTIMATING
        shares = [sum(times[key] for key in stage) / stats.total_tt for stage in stages]
        shares.append(1 - sum(shares))
        return [name(method), *size, stats.total_tt, *(f"{share:.0%}" for share in shares)]

    stages = [
        "solving",
        "DOLFINx's meshing",
        "bounds",
        "estimating, marking",
        "carrying data, all else",
    ]
    methods = [deq.Nonconforming(1), deq.Nonconforming(3), deq.SIPG(1), deq.SIPG(2)]
    columns = ["method", "steps", "unknowns", "seconds", *stages]
    table("The L-shape, adapted with θ = 0.5", columns, map(row, methods))


def resident_megabytes():
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmRSS"].split()[0]) / 1024


def spare_communicators():
    """How many more MPI allows, up to MPICH's limit."""
    made = []
    try:
        while len(made) < 2048:
            made.append(MPI.COMM_WORLD.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


def long_run():
    problem = deq.benchmarks.peak().problem
    rows = (
        [step.index + 1, f"{step.num_dofs:,}", f"{resident_megabytes():.0f}", spare_communicators()]
        for step in deq.adapt(problem, deq.Nonconforming(1), theta=0.02, max_steps=300)
        if step.index % 50 == 49
    )
    table("300 small steps", ["step", "unknowns", "resident MB", "spare communicators"], rows)
