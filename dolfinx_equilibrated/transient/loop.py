"""Refines the mesh until each quantity meets its tolerance at all report times."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np

from dolfinx_equilibrated.adaptivity.assessment import Assessment, Reason, ratio
from dolfinx_equilibrated.adaptivity.quantity_target import Tolerance
from dolfinx_equilibrated.adaptivity.strategies import LongSteps, num_dofs
from dolfinx_equilibrated.adaptivity.transfer import Transfer
from dolfinx_equilibrated.transient.model import Model
from dolfinx_equilibrated.transient.series import Plan, Series

logger = logging.getLogger(__name__)

DEFAULT_MAX_DOFS = 100_000
_NO_TOLERANCE: Reason = "max_steps"
_MOST_WEIGHT = 100.0  # An excess beyond it is more than one step can remove.
# A quantity whose half-width has not halved over so many meshes, and such a growth, is given up.
_PATIENCE, _GROWTH = 3, 4.0
# So is one that may be zero at all times, from so many unknowns on or after such a fall.
_ZERO_DOFS, _ZERO_FALL = 20_000, 1e-6


@dataclass(frozen=True)
class Stage:
    """One mesh of a run.

    Attributes:
        excess: The largest ratio of a half-width to what its tolerance allows, if there is one.
        reason: Why the run ends here, or None if it goes on.
    """

    index: int
    series: Series
    num_dofs: int
    excess: float | None
    reason: Reason | None


def stages(
    model: Model, tolerances: Mapping[str, Tolerance], max_dofs: float, max_steps: int | None = None
) -> Iterator[Stage]:
    """Without tolerances there is just one. Collective."""
    plan = Plan.first(model)
    strategy = LongSteps(model.method, model.start.mesh.topology.dim, max_dofs, extra_degree=1)
    columns = {name: list(model.quantities).index(name) for name in tolerances}
    past: list[tuple[int, np.ndarray]] = []
    level = 1.0
    for index in count():
        series = Series(model, plan, tolerances)
        size = num_dofs(series.body.geometry, model.method)
        widths = series.widths.max(axis=0)
        past.append((size, widths))
        allowed = series.allowed()
        excess = max((ratio(widths[i], allowed[i]) for i in columns.values()), default=None)
        ends = {name: _end(series, i, tolerances[name], past) for name, i in columns.items()}
        to_go = {
            name: max(ratio(widths[i], series.expected()[i]), 1.0)
            for name, i in columns.items()
            if ends[name] is None
        }
        outcome: Reason | Transfer
        if not to_go:
            order: tuple[Reason, ...] = "resolution", "zero", "tolerance"
            outcome = (*(end for end in order if end in ends.values()), _NO_TOLERANCE)[0]
        elif index + 1 == max_steps:
            outcome = "max_steps"
        else:
            # The sum of the squares must fall as the leading half-width does, to give the rate.
            leader = columns[max(to_go, key=to_go.__getitem__)]
            level *= widths[leader] / past[max(index - 1, 0)][1][leader]
            weights = {name: min(value, _MOST_WEIGHT) for name, value in to_go.items()}
            squares = sum(
                weight / widths[columns[name]] * series.indicators(name)
                for name, weight in weights.items()
            )
            squares = np.asarray(squares) * level / sum(weights.values())
            reduction = 1 / min(max(to_go.values()), 1e12)
            outcome = strategy.refine(model.start, Assessment(squares, excess, reduction))
        reason = outcome if isinstance(outcome, str) else None
        if series.body.comm.rank == 0:
            logger.info("Mesh %d: %d unknowns, half-widths up to %s", index, size, widths)
        if not isinstance(outcome, str):
            model = model.refined(outcome)
        yield Stage(index, series, size, excess, reason)
        if reason:
            return
        del series, outcome


def _end(
    series: Series, column: int, tolerance: Tolerance, past: list[tuple[int, np.ndarray]]
) -> Reason | None:
    """Why a quantity needs no finer mesh, if it does not."""
    size, widths = past[-1]
    width = widths[column]
    if width <= series.allowed()[column]:
        return "tolerance"
    is_stuck = any(
        size >= _GROWTH * earlier_size and width > earlier[column] / 2
        for earlier_size, earlier in past[:-_PATIENCE]
    )
    if not tolerance.absolute and not series.allowed()[column]:
        has_fallen = width <= _ZERO_FALL * past[0][1][column]
        if is_stuck or has_fallen or size >= _ZERO_DOFS:
            return "zero"
    return "resolution" if is_stuck else None
