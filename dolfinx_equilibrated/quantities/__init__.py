"""The numbers that people report of a solution: flows, means, integrals and point values."""

from dolfinx_equilibrated.quantities.kinds import Flow, Integral, Mean, Quantity, Value

__all__ = ["Flow", "Integral", "Mean", "Quantity", "Value"]
