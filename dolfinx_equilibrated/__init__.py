"""Equilibrated error estimators, guaranteed bounds and adaptive meshes for DOLFINx.

The names in `__all__` here, in `benchmarks`, `io` and `quantities` are the public interface.
"""

# ruff: noqa: E402
from dolfinx_equilibrated.core.interrupts import exit_quietly_if_command

exit_quietly_if_command()

from dolfinx_equilibrated.core.dependencies import require_dolfinx

require_dolfinx()

from dolfinx_equilibrated import benchmarks, io, quantities
from dolfinx_equilibrated.adaptivity import Step, adapt, error_bounds, mark_doerfler, refine
from dolfinx_equilibrated.data.law import Law
from dolfinx_equilibrated.data.table import Table
from dolfinx_equilibrated.estimation import (
    Bounds,
    EquilibrationError,
    Estimate,
    estimate,
)
from dolfinx_equilibrated.meshfiles.cutting import cut_mesh
from dolfinx_equilibrated.meshfiles.read import read_mesh
from dolfinx_equilibrated.methods import SIPG, Lagrange, Nonconforming, nonconforming_element
from dolfinx_equilibrated.methods.weak_form import forms
from dolfinx_equilibrated.problem import Problem
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.solvers import ConvergenceError, solve
from dolfinx_equilibrated.studies.ranges import quantity_bounds
from dolfinx_equilibrated.studies.sweeps import sweep
from dolfinx_equilibrated.transient.evolution import Instant, evolve

__version__ = "0.1.0"
__all__ = [
    "SIPG",
    "Bounds",
    "ConvergenceError",
    "EquilibrationError",
    "Estimate",
    "Instant",
    "Interval",
    "Lagrange",
    "Law",
    "Nonconforming",
    "Problem",
    "Step",
    "Table",
    "adapt",
    "benchmarks",
    "cut_mesh",
    "error_bounds",
    "estimate",
    "evolve",
    "forms",
    "io",
    "mark_doerfler",
    "nonconforming_element",
    "quantities",
    "quantity_bounds",
    "read_mesh",
    "refine",
    "solve",
    "sweep",
]
