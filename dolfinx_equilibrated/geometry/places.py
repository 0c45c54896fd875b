"""Places in messages."""

import numpy as np


def coordinates(point: np.ndarray) -> str:
    """A point as users write it, such as (0.5, 1)."""
    return f"({', '.join(f'{value + 0.0:.6g}' for value in point)})"
