"""Problems with known solutions, and the true error of any approximation to them.

Each function is collective, and its problem is on a coarse mesh with ghost cells. `reference` gives
problems of which only some numbers are known. The others return a `Benchmark`, whose boundary is
all Dirichlet: facet tag 1 is the outside of the bounding square or cube, and tag 2 the sides of a
re-entrant corner.
"""

from dolfinx_equilibrated.benchmarks.benchmark import Benchmark
from dolfinx_equilibrated.benchmarks.catalogue import REFERENCES, reference
from dolfinx_equilibrated.benchmarks.checkerboard import kellogg
from dolfinx_equilibrated.benchmarks.corners import fichera, lshape, reentrant_corner, slit
from dolfinx_equilibrated.benchmarks.known_values import Reference
from dolfinx_equilibrated.benchmarks.layers import peak, wave_front

__all__ = [
    "REFERENCES",
    "Benchmark",
    "Reference",
    "fichera",
    "kellogg",
    "lshape",
    "peak",
    "reentrant_corner",
    "reference",
    "slit",
    "wave_front",
]
