"""Assembly of the discrete problem, and its solution by PETSc."""

from dolfinx_equilibrated.solvers.discrete import DiscreteProblem, discretise, solve
from dolfinx_equilibrated.solvers.errors import ConvergenceError

__all__ = ["ConvergenceError", "DiscreteProblem", "discretise", "solve"]
