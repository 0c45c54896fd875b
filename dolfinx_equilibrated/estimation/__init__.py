"""Error indicators, and guaranteed upper and lower bounds."""

from dolfinx_equilibrated.estimation.approximation import UnboundedError
from dolfinx_equilibrated.estimation.bounds import Bounds
from dolfinx_equilibrated.estimation.defect import EquilibrationError
from dolfinx_equilibrated.estimation.estimate import Estimate, estimate

__all__ = ["Bounds", "EquilibrationError", "Estimate", "UnboundedError", "estimate"]
