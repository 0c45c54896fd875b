"""Turns what users pass into an operator and a load on a mesh."""

from dolfinx_equilibrated.problem.problem import Problem, companion_of, on_another_mesh, sampler_of

__all__ = ["Problem", "companion_of", "on_another_mesh", "sampler_of"]
