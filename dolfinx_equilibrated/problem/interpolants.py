"""The notice for data held in Functions, where users often mean the formula behind them."""

import logging
from math import factorial

import numpy as np
from dolfinx import fem

from dolfinx_equilibrated.core.names import quoted
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.problem.sampler import Sampler

logger = logging.getLogger(__name__)

_FEW_MATERIALS = 4  # So few values by cell are materials on even the smallest mesh.


def warn_of_interpolants(sampler: Sampler) -> None:
    """Say which Functions would keep the first mesh's resolution on finer ones. Collective."""
    uses: dict[fem.Function, dict[str, None]] = {}
    for symbol, by_tag in sampler.data.items():
        for variable in (variable for datum in by_tag.values() for variable in datum.variables):
            if isinstance(variable, fem.Function):
                uses.setdefault(variable, {})[symbol] = None
    named = [
        f"{quoted(function.name)} in {' and '.join(symbols)}"
        for function, symbols in uses.items()
        if may_be_interpolant(function, sampler.geometry)
    ]
    if named and sampler.geometry.comm.rank == 0:
        logger.warning(
            "adapt carries these Functions to finer meshes unchanged: %s. The tolerance and the "
            "bounds are for those data, and leave out their distance from any formula that they "
            "were interpolated from. If you mean the formula, give it to Problem in the "
            "Function's place, or to Problem.from_forms as formulas={function: formula}.",
            ", ".join(named),
        )


def may_be_interpolant(function: fem.Function, geometry: Geometry) -> bool:
    """Whether it is neither a constant nor a table of materials.

    A formula takes at least as many values as there are cells across the mesh.
    """
    most = 1
    if function.ufl_element().embedded_superdegree == 0:
        across = (geometry.num_global_cells / factorial(geometry.dim)) ** (1 / geometry.dim)
        most = max(_FEW_MATERIALS, int(across) - 1)
    components = function.x.array.reshape(-1, function.function_space.dofmap.bs).T
    gathered = geometry.comm.allgather([np.unique(values)[: most + 1] for values in components])
    return any(
        len(np.unique(np.concatenate(parts))) > most for parts in zip(*gathered, strict=True)
    )
