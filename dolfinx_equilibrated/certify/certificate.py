"""What the checker returns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dolfinx_equilibrated.problem.evidence import Evidence


class Certificate(NamedTuple):
    """Ends between which a number lies, if the evidence says so.

    Attributes:
        shares: Each cell's part of the half-width, or of the square of an energy bound.
        allowances: Each cell's allowance for the quadrature of the data.
        round_off: The part of the half-width or of the bound that no refinement reduces.
        parts: By name, a norm on each cell for the terms of an energy bound.
    """

    lower: float
    upper: float
    evidence: Evidence
    shares: np.ndarray
    allowances: np.ndarray
    round_off: float
    parts: Mapping[str, np.ndarray]
