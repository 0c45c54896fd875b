"""The answer of a run: its bounds, and the flux through each named boundary."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.mesh import exterior_facet_indices

from dolfinx_equilibrated import Problem, Step
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.results.files import write_csv, write_json

_VERSION = 1


def boundary_tags(problem: Problem, candidates: Iterable[int]) -> list[int]:
    """Return those of the tags that mark boundary facets and no others. Collective."""
    tags, topology = problem.facet_tags, problem.mesh.topology
    if tags is None:
        return []
    topology.create_connectivity(tags.dim, topology.dim)
    owned = tags.indices < topology.index_map(tags.dim).size_local
    outer = np.isin(tags.indices, exterior_facet_indices(topology))
    candidates = list(candidates)
    found = [np.isin(candidates, tags.values[chosen]) for chosen in (outer, owned & ~outer)]
    outside, inside = total(problem.mesh.comm, found) > 0
    return np.compress(outside & ~inside, candidates).tolist()


def write_summary(
    folder: Path,
    step: Step,
    row: dict[str, Any],
    boundaries: dict[int, str],
    settings: dict[str, Any],
) -> dict[str, Any]:
    """Write `fluxes.csv` and `summary.json` for the last step, and return the summary."""
    assert step.bounds is not None  # A certified run ends with them.
    comm = step.problem.mesh.comm
    columns = ("name", "tag", "outward_flux")
    fluxes = [(name, tag, float(step.estimate.net_flux(tag))) for tag, name in boundaries.items()]
    write_csv(folder / "fluxes.csv", [columns, *fluxes], comm, overwrite=False)
    summary = {
        "version": _VERSION,
        "converged": bool(step.converged),
        "reason": step.reason,
        "settings": settings,
        **row,
        "parts": {name: float(value) for name, value in step.bounds.parts.items()},
        "boundaries": [dict(zip(columns, flux, strict=True)) for flux in fluxes],
    }
    write_json(folder / "summary.json", summary, comm, overwrite=False)
    return summary
