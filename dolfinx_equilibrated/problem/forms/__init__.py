"""Reads the problem that a script's UFL forms and Dirichlet conditions state."""

from dolfinx_equilibrated.problem.forms.reading import read_forms

__all__ = ["read_forms"]
