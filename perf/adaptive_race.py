"""A guaranteed heat flow against NGSolve's unguaranteed one, from the same mesh."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
from adaptive_runs import timed_run
from patches import PEER
from timing import in_new_process, table

import dolfinx_equilibrated as deq


def save_model(path, problem, **more):
    mesh, dim = problem.mesh, problem.mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim)
    for kind, tags in (("cell", problem.cell_tags), ("facet", problem.facet_tags)):
        more[f"{kind}s"] = dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices)
        more[f"{kind}_tags"] = tags.values
    robin = [(tag, *pair) for tag, pair in problem.robin.items()]
    np.savez(path, points=mesh.geometry.x[:, :dim], A=list(problem.A.items()), robin=robin, **more)


def race():
    def row(case, rtol):
        reference, method = deq.benchmarks.reference(case, MPI.COMM_SELF), deq.Lagrange(2)
        problem, flow = reference.problem, {"flow": reference.quantities["flow"]}
        seconds, _, last = timed_run(problem, method, quantities=flow, rtol=rtol)
        ours = [case, f"{rtol:.0e}", seconds, last.index + 1, f"{last.num_dofs:,}"]
        if not PEER:
            return ours + ["not installed"] * 4
        *_, sharper = deq.adapt(problem, deq.Lagrange(3), quantities=flow, rtol=rtol / 30)
        with tempfile.TemporaryDirectory() as folder:
            path, value = Path(folder, "model.npz"), sharper.intervals["flow"].value
            save_model(path, problem, degree=method.degree, through=1, flow=value, rtol=rtol)
            script = Path(__file__).with_name("adaptive_peer.py")
            theirs, solves, dofs, _ = in_new_process(script, path, python=PEER)
        return [*ours, theirs, int(solves), f"{int(dofs):,}", seconds / theirs]

    columns = ["case", "`rtol`", "seconds", "solves", "unknowns"]
    columns += ["NGSolve's seconds", "solves", "unknowns", "ratio"]
    rows = (row(*case) for case in [("iso_roof", 1e-5), ("iso_iron_bar", 1e-3)])
    table("To a heat flow with Lagrange(2)", columns, rows)
