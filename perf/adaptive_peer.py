"""Time NGSolve's usual adaptive loop to a heat flow, on a model that perf/adaptive_race.py saved.

Run: python perf/adaptive_peer.py MODEL.npz. It prints the seconds, the solves, the unknowns and the
flow's relative error. The loop is told the right flow, and stops as soon as it is near enough.
"""

import sys
import time

import ngsolve as ng
import numpy as np
from netgen import meshing

model = dict(np.load(sys.argv[1]))
dim, degree = model["points"].shape[1], int(model["degree"])
ng.SetNumThreads(1)
ng.SetHeapSize(100_000_000)


def first_mesh():
    mesh = meshing.Mesh(dim=dim)
    mesh.AddPoints(model["points"])
    for kind, entity_dim in (("cell", dim), ("facet", dim - 1)):
        tags, entities = model[f"{kind}_tags"], model[f"{kind}s"].astype(np.int32)
        for tag in np.unique(tags):
            region = mesh.AddRegion(f"tag{tag}", dim=entity_dim)
            mesh.AddElements(dim=entity_dim, index=region, data=entities[tags == tag], base=0)
    return ng.Mesh(mesh)


def race():
    mesh = first_mesh()
    start = time.process_time()
    A = mesh.MaterialCF({f"tag{int(tag)}": value for tag, value in model["A"]})
    space = ng.H1(mesh, order=degree, autoupdate=True)
    fluxes = ng.HDiv(mesh, order=degree - 1, autoupdate=True)
    uh, flux = (ng.GridFunction(s, autoupdate=True) for s in (space, fluxes))
    u, v = space.TnT()
    a, load = ng.BilinearForm(space, symmetric=True), ng.LinearForm(space)
    a += A * ng.grad(u) * ng.grad(v) * ng.dx
    for tag, alpha, ambient in model["robin"].tolist():
        a += alpha * u * v * ng.ds(f"tag{int(tag)}")
        if ambient:
            load += alpha * ambient * v * ng.ds(f"tag{int(tag)}")
        if tag == model["through"]:
            outflow = alpha * (uh - ambient) * ng.ds(f"tag{int(tag)}")

    for solves in range(1, 100):
        inverse = a.Assemble().mat.Inverse(space.FreeDofs(), "sparsecholesky")
        uh.vec.data = inverse * load.Assemble().vec
        error = abs(ng.Integrate(outflow, mesh) / model["flow"] - 1)
        if error <= model["rtol"]:
            return time.process_time() - start, solves, space.FreeDofs().NumSet(), error
        # The distance to an averaged flux, and the marking of NGSolve's tutorials.
        flux.Set(A * ng.grad(uh))
        gap = A * ng.grad(uh) - flux
        squares = ng.Integrate(gap * gap / A, mesh, order=2 * degree, element_wise=True).NumPy()
        elements = mesh.ngmesh.Elements2D() if dim == 2 else mesh.ngmesh.Elements3D()
        elements.NumPy()["refine"] = squares > 0.25 * squares.max()
        mesh.Refine()
    raise RuntimeError("NGSolve's loop did not reach the flow.")


print(*min(race() for _ in range(3)))
