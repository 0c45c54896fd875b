"""Quantities of m u_t - div(A grad u) + c u = f, with intervals that cover space and time.

There are no time steps. The data are loads times histories, and a quantity is an integral of each
load's transfer function over a contour. `contour`, `history`, `response` and `band` make the
guarantee, from any fields. `reduction` and `loop` choose those, and affect only the sharpness.
"""
