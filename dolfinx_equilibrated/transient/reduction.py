"""Small spaces of potentials and fluxes, in which a load is solved for at every node.

A snapshot for a node z takes one step U ← (B + μ M)⁻¹ (l(z) + (μ - z) M U) with μ = |z|, from the
small space's own solution, for its real or its imaginary part. In exact arithmetic that makes a
rational Krylov space (Ruhe 1984). Unlike plain solutions at real shifts, such snapshots need no
large coefficients, which would magnify their own errors. Only sharpness depends on this module.
"""

from collections.abc import Callable

import numpy as np

from dolfinx_equilibrated.core.aliases import Polynomial
from dolfinx_equilibrated.core.parallel import total
from dolfinx_equilibrated.transient.band import Fields
from dolfinx_equilibrated.transient.response import Norms, Response
from dolfinx_equilibrated.transient.steady import Body, Forcing, Snapshot

#: Solves at one shift, as `Body.solver` describes.
Solver = Callable[[Forcing, bool, float, Polynomial], Snapshot]

_DIRECTION = np.exp(2j * np.pi / 3)  # That of the contour's arms.
_DEPENDENT = 1e-11  # A potential with less that is new than this share is dropped.
_NODES_AT_ONCE = 64


class Reduction:
    """The spaces for one load. All is collective.

    Attributes:
        shifts: Those that `enrich` has had, in order.
        errors: For the base shift and each of those, the snapshots' squared errors on each cell.
        reason: Why the load's errors have no bound, if they have none.
    """

    def __init__(self, body: Body, norms: Norms, forcing: Forcing, at_base: Solver) -> None:
        nothing = np.zeros((1, len(body.cells)))
        first = at_base(forcing, True, 0.0, nothing)
        has_trace = total(body.comm, body.continuous(nothing, forcing).any())
        self.response = Response(body, norms, forcing, first.potential * float(has_trace > 0))
        self.reason = first.reason
        self.shifts: list[float] = []
        self.errors = {body.base: first.errors**2}
        self._body = body
        self._fields: Fields | None = None
        self._nodes = np.zeros(0)
        self._add(first.potential - self.response.potentials[0], first.flux)

    def enrich(self, shift: float, solver: Solver) -> None:
        """Add two snapshots, for the point of the contour with this modulus."""
        response, z = self.response, shift * _DIRECTION
        squares = []
        for part in (np.imag, np.real):
            coefficients = np.append(1.0, self._galerkin(np.array([z]))[0])
            own, source = np.tensordot(
                part([coefficients, (shift - z) * coefficients]), response.potentials, 1
            )
            new = solver(response.forcing, part is np.real, part(z - self._body.base), source)
            self._add(new.potential - own, new.flux, own)
            squares.append(new.errors**2)
        self.errors[shift] = np.add(*squares)
        self.shifts.append(shift)

    def _add(self, s: Polynomial, flux: np.ndarray, beside: Polynomial | None = None) -> None:
        body, response = self._body, self.response
        self._fields = None
        if total(body.comm, flux.any()):
            response.add_flux(flux)
        size = response.mass_norm(s if beside is None else s + beside)
        basis = np.reshape(response.potentials[1:], (len(response.potentials) - 1, *s.shape))
        for _ in range(2):
            s = body.continuous(s)
            weighted = s * (body.capacity.greatest * body.cells.scale)
            s -= np.tensordot(total(body.comm, np.tensordot(basis, weighted, 2)), basis, 1)
        if (left := response.mass_norm(s)) > _DEPENDENT * size:
            response.add_potential(s / left)

    def _galerkin(self, z: np.ndarray) -> np.ndarray:
        """By node, the coefficients of the potentials after the first."""
        response = self.response
        tested = response.tested(response.potentials[1:])
        first, *others = response.static
        free = np.array(others, dtype=int)
        step = (z - self._body.base)[:, None]
        load = tested[0] + tested[first] + step * (tested[1] + tested[first + 1])
        matrices = -(tested[free].T + step[..., None] * tested[free + 1].T)
        return self._body.comm.bcast(np.linalg.solve(matrices, load[..., None])[..., 0])

    def fields(self, z: np.ndarray) -> Fields:
        """At each node, Galerkin's potential and the flux of least squares."""
        if self._fields is None or self._nodes is not z:
            potential = self._galerkin(z)
            rests = self.response.rests(np.abs(z))[:, self.response.fluxes]
            chunks = np.array_split(np.arange(len(z)), len(z) // _NODES_AT_ONCE + 1)
            flux = np.vstack([self._least_squares(z[k], potential[k], rests[k]) for k in chunks])
            self._fields = Fields(self.response, z, potential, self._body.comm.bcast(flux))
            self._nodes = z
        return self._fields

    def _least_squares(self, z: np.ndarray, potential: np.ndarray, rests: np.ndarray) -> np.ndarray:
        response, count = self.response, len(self.response.fluxes)
        x = response.coefficients(z, potential, np.zeros(rests.shape))
        # The rests' rows keep the coefficients of nearly dependent fluxes small.
        rows = [rests[..., None] * np.eye(count, count + 2)]
        for weights, columns, triangles in response.blocks[:4]:
            roots = np.sqrt(weights.factors(np.abs(z)))
            for root, triangle in zip(roots.T, triangles, strict=True):
                if triangle.any():
                    given = x[:, columns] @ triangle.T
                    free = triangle[:, np.isin(columns, response.fluxes)]
                    free = np.broadcast_to(free, (len(z), *free.shape))
                    rows.append(root[:, None, None] * np.dstack([free, given.real, given.imag]))
        R = np.linalg.qr(np.concatenate(rows, axis=1), mode="r")[:, :count]
        return -np.linalg.solve(R[..., :count], R[..., count:]) @ np.array([1, 1j])

    def nearest(self, modulus: np.ndarray) -> np.ndarray:
        """For each node, the nearest key of `errors`."""
        shifts = np.array(list(self.errors))
        return shifts[np.abs(np.log(modulus[:, None] / shifts)).argmin(axis=1)]

    def floor(self, modulus: np.ndarray) -> np.ndarray:
        """About the residual that the mesh allows at each node."""
        shifts = sorted(self.errors)
        squares = total(self._body.comm, [self.errors[shift].sum() for shift in shifts])
        logarithms = np.log(squares + np.finfo(float).tiny) / 2
        return np.exp(np.interp(np.log(modulus), np.log(shifts), logarithms))
