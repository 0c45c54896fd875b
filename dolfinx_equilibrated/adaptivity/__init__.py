"""Marking, refinement and the adaptive loop."""

from dolfinx_equilibrated.adaptivity.gap import error_bounds
from dolfinx_equilibrated.adaptivity.loop import Step, adapt
from dolfinx_equilibrated.adaptivity.marking import mark_doerfler
from dolfinx_equilibrated.adaptivity.refinement import refine

__all__ = ["Step", "adapt", "error_bounds", "mark_doerfler", "refine"]
