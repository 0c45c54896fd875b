"""Long steps toward a tolerance: several rounds of refinement for each solve.

Singular points are resolved first, while the mesh is small. Then the error is spread evenly over
the cells, by the smooth rate, on a mesh that is either the last or well short of it.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_equilibrated.adaptivity.bisection import Subdivision
from dolfinx_equilibrated.adaptivity.forecast import Forecast, smooth_rate
from dolfinx_equilibrated.adaptivity.singular import Patches
from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.parallel import total

_MAX_GROWTH = 6.0  # Of the number of cells in one step. Forecasts over more are poor.
_LEAST_GROWTH = 1.15  # A step that may be the last takes this much, lest it narrowly miss.
_LAST_GROWTH = 4.0  # A mesh that cannot be the last stays this factor short of it.
# The cells to plan for the last mesh over those forecast, by dimension. A near miss costs a step,
# but conformity adds cells of its own, above all in 3D.
_SPARE_CELLS = {2: 1.05, 3: 0.9}
_TRUST = 3.0  # A singular point's rate is trusted for this many times the depth it was seen over.
_FIRST_DEPTH = 3  # Halvings of the cells at a singular point that need no such trust.
_CELLS_PER_HALVING = 2.0  # New cells for each cell at a singular point, with those for conformity.
_FREE_CELLS = 2000  # So few cells cost less than a step's overhead.
_RING = 0.15  # The error of a cell next to a singular point's, over theirs, for each degree.
_SINGULAR_SHARE = 0.1  # The most of the last mesh's squared error to leave at singular points.
_POLLUTION = 3.0  # The squared error that a singular point may cause elsewhere, over its own.
_LEAST_YIELD = (
    0.7  # The power of a forecast reduction that a step is expected to achieve, at worst.
)
_STUCK = 0.8  # The run ends when cells that cannot be split hold this share of the error.


class Planner:
    """Chooses each mesh of a run from the errors on the last, and how they have fallen."""

    def __init__(self, dim: int, degree: int) -> None:
        self._degree, self._smooth = degree, smooth_rate(dim, degree)
        self._earlier: np.ndarray | None = None
        self._error = self._promised = 0.0

    def refine(self, mesh: Subdivision, squares: np.ndarray, reduction: float, room: float) -> bool:
        """Split cells toward a goal. Collective.

        Args:
            mesh: The cells, before any round.
            squares: Each cell's squared error.
            reduction: The factor by which their sum must fall to meet the tolerance.
            room: The most that the number of cells should grow, as a factor.

        Returns:
            False if the error lies in cells that are too fine to split.
        """
        geometry, comm = mesh.coarse, mesh.coarse.comm
        if not total(comm, squares.any()):
            squares = geometry.scale  # With nothing to go by, the largest cells go first.
        is_stuck = mesh.is_too_fine(np.arange(geometry.num_cells))
        stuck, error = total(comm, [squares[is_stuck].sum(), squares.sum()])
        if stuck >= _STUCK * error:
            return False
        squares = squares * ~is_stuck
        reduction **= 1 / self._yield(error)
        goal = max(reduction * error - stuck, stuck * (1 / _STUCK - 1) / 2)
        goal *= _SPARE_CELLS[geometry.dim] ** (1 - self._smooth)

        self._patches = Patches.of(geometry, squares)
        rates = depths = np.zeros(geometry.num_cells)
        if self._earlier is not None:
            rates, depths = self._patches.rates(geometry, self._earlier, self._smooth)
        num_cells = geometry.num_global_cells
        most = min(room, _MAX_GROWTH) * num_cells
        spare = min(room * num_cells, most + _FREE_CELLS) - num_cells
        halvings = self._halvings(mesh, squares, goal, rates, depths, spare)
        polluted = _POLLUTION * float(total(comm, squares[halvings > 0].sum()))
        squares = self._grade(mesh, squares, rates, halvings)

        forecast = Forecast(comm, squares, self._smooth)
        needed = forecast.cells[forecast.for_error(goal)]
        most = min(most + mesh.num_global_cells - num_cells, room * num_cells)
        if needed > most and needed / _LAST_GROWTH < most < room * num_cells:
            most = needed / _LAST_GROWTH
        # An unresolved singular point pollutes the other cells, so smaller errors mean little.
        least = _LEAST_GROWTH * num_cells * (polluted <= goal or reduction > 0.5)
        self._plan = error, self._spread(mesh, squares, max(goal, polluted), least, most)
        return mesh.num_global_cells > num_cells

    def follow(self, mesh: Subdivision) -> None:
        """Go on with the mesh that `refine` has made. Collective."""
        self._earlier = mesh.lineage.inherit(self._patches.record.T).T
        self._error, self._promised = self._plan

    def _yield(self, error: float) -> float:
        """How much of its forecast the last step achieved. Singular lines and jumps give less."""
        if not 0 < self._promised < self._error:
            return 1.0
        achieved, promised = np.log([error / self._error, self._promised / self._error])
        return float(np.clip(achieved / promised, _LEAST_YIELD, 1.0))

    def _halvings(
        self,
        mesh: Subdivision,
        squares: np.ndarray,
        goal: float,
        rates: np.ndarray,
        depths: np.ndarray,
        spare_cells: float,
    ) -> np.ndarray:
        """How often to halve each cell at a singular point, for the error of the last mesh."""
        comm, dim, patches = mesh.coarse.comm, mesh.coarse.dim, self._patches
        forecast = Forecast(comm, squares * (rates == 0), self._smooth)
        threshold = forecast.value(forecast.for_error(goal))
        tips = np.flatnonzero(rates)
        # The slower the rate, the less a halving gains, and the more error it is best to leave.
        enough = threshold * patches.num_cells[tips] / rates[tips]
        num_points = float(total(comm, np.sum(1 / patches.num_cells[tips])))
        enough = np.minimum(enough, _SINGULAR_SHARE * goal / max(num_points, 1.0))
        needed = (patches.record[0, tips] - np.log2(enough)) / (dim * rates[tips])
        halvings = np.zeros(len(squares))
        halvings[tips] = np.clip(needed, 0, _FIRST_DEPTH + _TRUST * depths[tips] / dim)
        cost = _CELLS_PER_HALVING * float(total(comm, halvings.sum()))
        return np.rint(halvings * min(1.0, spare_cells / max(cost, 1.0))).astype(int)

    def _grade(
        self, mesh: Subdivision, squares: np.ndarray, rates: np.ndarray, halvings: np.ndarray
    ) -> np.ndarray:
        """Halve the cells at singular points, and return the errors to expect."""
        geometry = mesh.coarse
        corners = simplex.vertex_orders(geometry.dim)[geometry.orders, self._patches.corner]
        tips = np.flatnonzero(halvings)
        for done in range(int(total(geometry.comm, halvings.max(initial=0), MPI.MAX))):
            cells = tips[halvings[mesh.lineage.ancestors[tips]] > done]
            cells = cells[~mesh.is_too_fine(cells)]
            if not total(geometry.comm, len(cells)):
                break
            toward = mesh.corners_at(cells, corners[mesh.lineage.ancestors[cells]])
            parents, shares = mesh.split_toward(cells, toward)
            ancestors = mesh.lineage.ancestors
            within = np.flatnonzero(np.isin(parents, tips, kind="table"))
            exponents = np.full(len(parents), self._smooth)
            exponents[within] = rates[ancestors[within]]
            squares = squares[parents] * shares**exponents
            is_tip = mesh.corners_at(within, corners[ancestors[within]]).any(axis=1)
            squares[within[~is_tip]] *= _RING**self._degree
            tips = within[is_tip]
        return squares

    def _spread(
        self, mesh: Subdivision, squares: np.ndarray, goal: float, least: float, most: float
    ) -> float:
        """Split cells toward the goal, within two numbers of cells. Returns the error to expect."""
        comm, dim = mesh.coarse.comm, mesh.coarse.dim
        while True:
            forecast = Forecast(comm, squares, self._smooth)
            threshold = max(forecast.for_error(goal), forecast.for_cells(least))
            threshold = min(threshold, forecast.for_cells(most))
            if mesh.num_global_cells == mesh.coarse.num_global_cells:
                threshold = max(threshold, 1)
            bisections = forecast.bisections(threshold)
            # A round bisects up to `dim` times. Those that need the most go first, and alone.
            rounds = -(-int(total(comm, bisections.max(initial=0), MPI.MAX)) // dim)
            if rounds == 0:
                return forecast.errors[threshold]
            later = dim * (rounds - 1)
            cells = np.flatnonzero(bisections > later)
            too_fine = mesh.is_too_fine(cells)
            squares[cells[too_fine]], cells = 0.0, cells[~too_fine]
            if rounds == 1:
                mesh.split(cells, bisections[cells], last=True)
                return forecast.errors[threshold]
            parents, shares = mesh.split(cells, bisections[cells] - later)
            squares = squares[parents] * shares**self._smooth
