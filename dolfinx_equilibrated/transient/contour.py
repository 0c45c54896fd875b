"""The trapezoid rule on a hyperbola around the negative axis, and bounds on its errors.

The contour is that of López-Fernández and Palencia (2004). The bound on the rule is Theorem 5.1 of
Trefethen and Weideman (2014), for an integrand that is analytic in a strip.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

_TILT = np.pi / 6  # The arms leave at π/2 plus this.
_STRIP = 0.45  # The integrand is analytic for tilts within this of it, since it is below π/6.
_PANEL = 0.125  # The step of the upper sums along the strip's edges.
_FAR = 1e4  # From this many times the rate of the shortest piece on, majorants fall like 1/|z|².

#: No point of the strip has a greater argument.
WIDEST_ANGLE = np.pi / 2 + _TILT + _STRIP

#: Bounds an integrand where |z| is between two numbers, and Re z is at most a third.
Majorant = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def amplification(angle: np.ndarray | float) -> np.ndarray:
    """The most that (λ + |z|) / |λ + z| can be, for λ ≥ 0 and a z with this argument."""
    return 1 / np.cos(np.asarray(angle) / 2)


@dataclass(frozen=True)
class Contour:
    """Nodes z = (2/T) (1 + sin(i u - tilt)), at equal steps of u ≥ 0.

    For an f that is real on the real axis, Re Σ weight f(z) is near ∫ f dz / 2πi.

    Attributes:
        duration: The last time, T.
        shortest: The least time from a break in the histories to a report.
        digits: The rule's error is 10^-digits of the integral of |f| along the strip's edges.
        decades: The nodes go on for so many decades beyond `_FAR` / `shortest`.
    """

    duration: float
    shortest: float
    digits: float = 9.0
    decades: float = 0.0

    @property
    def _size(self) -> float:
        return 2 / self.duration

    @property
    def _step(self) -> float:
        return 2 * np.pi * _STRIP / np.log1p(10.0**self.digits)

    @cached_property
    def _parameters(self) -> np.ndarray:
        end = np.arccosh(1 + _FAR * 10**self.decades / (self.shortest * self._size))
        return self._step * np.arange(np.ceil(end / self._step) + 1)

    @cached_property
    def nodes(self) -> np.ndarray:
        """Those in the upper half plane, by rising modulus."""
        return self._size * (1 + np.sin(1j * self._parameters - _TILT))

    @cached_property
    def weights(self) -> np.ndarray:
        """Each stands for the node's mirror image too."""
        weights = self._size * self._step / np.pi * np.cos(1j * self._parameters - _TILT)
        weights[0] /= 2
        return weights

    def rule_error(self, majorant: Majorant) -> float:
        """What the rule would miss if its nodes had no end."""
        edges = sum(self._integral(majorant, _TILT + side * _STRIP, 0.0) for side in (-1, 1))
        return edges / 10.0**self.digits

    def tail_error(self, majorant: Majorant) -> float:
        """What the nodes after the last would add. Each is at most the mean over its step."""
        return self._integral(majorant, _TILT, self._parameters[-1])

    def _integral(self, majorant: Majorant, tilt: float, start: float) -> float:
        """An upper sum for ∫ |f| |dz| / 2π, over |u| ≥ start on the hyperbola with this tilt."""
        u = np.arange(start, self._parameters[-1] + 4, _PANEL)
        moduli = self._size * (np.cosh(u) - np.sin(tilt))
        real_parts = self._size * (1 - np.sin(tilt) * np.cosh(u))
        speeds = self._size * np.cosh(u)
        panels = _PANEL * speeds[1:] * majorant(moduli[:-1], moduli[1:], real_parts[:-1])
        # The further panels shrink at least like exp(-u/2).
        return float(panels.sum() + panels[-1] / np.expm1(_PANEL / 2)) / np.pi
