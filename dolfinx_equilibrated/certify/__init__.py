"""The checker: the only code that calls a number guaranteed. docs/proofs.md has its theorems.

It takes any polynomials for a function and a flux. It makes them conforming itself, and works out
what they leave of the data, so whatever made them affects the sharpness alone. All is collective.
"""
