"""Results as files and pictures.

Every writer is collective, makes the folder it needs, and puts its file in place in one move. None
replaces an existing file unless given `overwrite=True`. Pictures need the `plot` extra.
"""

from dolfinx_equilibrated.results.convergence import plot_convergence
from dolfinx_equilibrated.results.history import history_row, write_history
from dolfinx_equilibrated.results.pictures import plot_function, plot_mesh
from dolfinx_equilibrated.results.vtu import write_solution

__all__ = [
    "history_row",
    "plot_convergence",
    "plot_function",
    "plot_mesh",
    "write_history",
    "write_solution",
]
