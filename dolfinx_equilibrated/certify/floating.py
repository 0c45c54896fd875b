"""What floating conductors add to the bounds for fixed values. Theorem 10 of docs/proofs.md.

Let û solve the problem with each conductor held at its computed value, and φ_k that with 1 on
conductor k and no other data. Then u = û + Σ δ_k φ_k, where C δ = r. Here C_jk = B(φ_j, φ_k), and
r is û's flow through the conductors less the given one.
"""

from collections.abc import Sequence

import numpy as np

from dolfinx_equilibrated.certify.certificate import Certificate
from dolfinx_equilibrated.certify.tally import LAST_DIGITS
from dolfinx_equilibrated.problem.evidence import Evidence


def _middles(found: Sequence[Certificate]) -> np.ndarray:
    return np.array([(each.lower + each.upper) / 2 for each in found])


def _radii(found: Sequence[Certificate]) -> np.ndarray:
    ends = np.array([(each.lower, each.upper) for each in found])
    return np.ptp(ends, axis=1) / 2 + LAST_DIGITS * np.abs(ends).max(axis=1)


class Rises:
    """Bounds on δ, from those on r and, row by row, on C."""

    def __init__(self, excesses: Sequence[Certificate], matrix: Sequence[Certificate]) -> None:
        size = len(excesses)
        self._causes = [*excesses, *matrix]
        self._evidence = max(each.evidence for each in self._causes)
        C, spread = (part(matrix).reshape(size, size) for part in (_middles, _radii))
        self._greatest = np.abs(C) + spread
        inverse = np.linalg.inv(C)
        self._middle = inverse @ _middles(excesses)
        contraction = np.abs(inverse) @ spread + np.abs(np.eye(size) - inverse @ C)
        if np.abs(np.linalg.eigvals(contraction)).max() > 0.99:
            cause = "the mesh is too coarse to tell the floating conductors' values"
            self._evidence = max(self._evidence, Evidence.estimated(cause))
            contraction *= 0.0
        # Row k has what each cause's radius adds to that of δ_k.
        gains = np.linalg.solve(np.eye(size) - contraction, np.abs(inverse))
        self._gains = np.abs(np.hstack([gains, np.kron(gains, np.abs(self._middle))]))
        left = np.abs(C @ self._middle - _middles(excesses))
        self._radii = self._gains @ _radii(self._causes) + np.abs(gains) @ left

    def of_quantity(self, held: Certificate, units: Sequence[Certificate]) -> Certificate:
        """Q(u), from Q(û) and each Q(φ_k)."""
        sizes = np.abs(_middles(units)) + _radii(units)
        parts = [held, *units, *self._causes]
        weights = np.concatenate([[1.0], np.abs(self._middle), sizes @ self._gains])
        middle = _middles([held])[0] + self._middle @ _middles(units)
        radius = _radii([held])[0] + np.abs(self._middle) @ _radii(units) + sizes @ self._radii
        noise = weights @ [each.round_off for each in parts]
        return held._replace(
            lower=float(middle - radius),
            upper=float(middle + radius),
            evidence=max(self._evidence, *(each.evidence for each in parts)),
            shares=weights @ np.array([each.shares for each in parts]),
            round_off=float(noise + LAST_DIGITS * abs(middle)),
        )

    def of_energy(self, held: Certificate) -> Certificate:
        """‖u - w‖, from ‖û - w‖."""
        most = np.abs(self._middle) + self._radii
        distance = float(np.sqrt(most @ self._greatest @ most))
        upper = held.upper + distance
        return held._replace(
            lower=max(held.lower - distance, 0.0),
            upper=upper,
            evidence=max(self._evidence, held.evidence),
            shares=held.shares * (upper / held.upper) ** 2 if held.upper else held.shares,
        )
