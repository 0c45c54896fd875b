"""A problem for many values of its parameters: sweeps, sensitivities and ranges."""
