"""`evolve`, and the records that it yields."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from dolfinx_equilibrated import methods
from dolfinx_equilibrated.adaptivity.assessment import Reason, check_positive
from dolfinx_equilibrated.adaptivity.quantity_target import tolerances_of
from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.methods import Method
from dolfinx_equilibrated.problem import Problem, sampler_of
from dolfinx_equilibrated.quantities import Quantity
from dolfinx_equilibrated.quantities.interval import Interval
from dolfinx_equilibrated.transient.loop import DEFAULT_MAX_DOFS, Stage, stages
from dolfinx_equilibrated.transient.separation import model_of
from dolfinx_equilibrated.transient.series import Series

MAX_REPORTS = 1_000_000
_WIDEST_SPAN = 1e12  # The last time over the first.
_LEAST_GAP = 1e-9  # Of a time, to the one before.


@dataclass(frozen=True)
class Instant:
    """One report time of a problem in time. `evolve` makes it.

    Attributes:
        t: The time.
        intervals: The quantities' intervals by name, which cover the errors of space and time.
        num_dofs: The method's number of unknowns on the mesh, which is the same at all times.
        reason: Why that mesh is the last, as for a `Step`. Without tolerances it is "max_steps".
    """

    t: float
    intervals: Mapping[str, Interval]
    num_dofs: int
    reason: Reason | None
    _series: Series = field(repr=False, compare=False)
    _report: int = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether every tolerance is met at all report times."""
        return self.reason == "tolerance"

    @property
    def certified(self) -> bool:
        """Whether guaranteed intervals meet them, and not only estimates."""
        return self.converged and all(each.guaranteed for each in self.intervals.values())

    @cached_property
    def solution(self) -> fem.Function:
        """u at this time, of one degree more than the method's. Collective on first use."""
        return self._series.solution(self._report)


def evolve(
    problem: Problem,
    method: Method,
    times: ArrayLike,
    *,
    time: fem.Constant | None = None,
    initial: Argument = 0.0,
    quantities: Mapping[str, Quantity],
    rtol: float | None = None,
    atol: float | None = None,
    max_dofs: int | None = None,
    max_steps: int | None = None,
) -> Iterator[Instant]:
    """Bound quantities of m u_t - div(A grad u) + c u = f at some times, from t = 0.

    There are no time steps, so all the work is done before the first `Instant` is yielded.

    Args:
        problem: The problem on the first mesh, with its `capacity` m.
        method: The discretisation of the steady problems that are solved on the way.
        times: The report times, which are positive and rise.
        time: The Constant that sources and boundary values use for t, in UFL or in a `Table`.
        initial: u at t = 0, given like `f`, or "steady" for the steady state of the data then.
        quantities: Flows, means, integrals or point values by name.
        rtol: The half-width to reach, relative to a quantity's largest magnitude at the times.
        atol: The half-width to reach. With no tolerance at all, the mesh stays as it is.
        max_dofs: No refinement goes past this many unknowns, or by default 100,000.
        max_steps: The most meshes to use.

    Raises:
        ValueError: If a coefficient varies in time, or a datum is not a short sum of products of
            a function of place and a function of time.
    """
    methods.checked(method, sampler_of(problem).geometry.dim)
    for name, value in {"rtol": rtol, "atol": atol}.items():
        check_positive(name, value)
    for name, value in {"max_dofs": max_dofs, "max_steps": max_steps}.items():
        check_positive(name, value, Integral)
    if time is not None and (not isinstance(time, fem.Constant) or time.ufl_shape):
        raise TypeError(f"time must be a scalar dolfinx.fem.Constant or None, not {time!r}.")
    tolerances = tolerances_of(quantities, rtol, atol)
    model = model_of(problem, method, checked_times(times), time, initial, quantities)
    run = stages(model, tolerances, max_dofs or DEFAULT_MAX_DOFS, max_steps)
    return (instant for stage in run if stage.reason for instant in instants(stage))


def checked_times(given: ArrayLike, name: str = "times") -> np.ndarray:
    """The report times as an array, or an error that says what is wrong with them."""
    try:
        times = np.atleast_1d(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a list of numbers, not {given!r}.") from None
    if times.ndim > 1 or not 0 < len(times) <= MAX_REPORTS:
        raise ValueError(f"{name} must be a list of 1 to {MAX_REPORTS:,} times.")
    if not np.all((times >= 1e-100) & (times <= 1e100)):
        raise ValueError(f"{name} must be positive and finite. The initial value holds at t = 0.")
    if (is_close := np.diff(times) < _LEAST_GAP * times[1:]).any():
        earlier, later = times[is_close.argmax() :][:2]
        raise ValueError(
            f"{name} must rise, each by {_LEAST_GAP:g} of itself or more, but {later:.12g} "
            f"follows {earlier:.12g}."
        )
    if times[-1] > _WIDEST_SPAN * times[0]:
        raise ValueError(f"{name} may span a factor of {_WIDEST_SPAN:g} at most. Make two runs.")
    return times


def instants(stage: Stage, reports: Iterable[int] | None = None) -> Iterator[Instant]:
    """The records of one mesh, for some or all reports. Collective at first."""
    series = stage.series
    geometry = series.body.geometry
    evidence = series.body.evidence
    shared = {
        name: (reason, geometry.cell_function(np.sqrt(series.indicators(name)), "half_width"))
        for name, reason in zip(series.model.quantities, series.reasons, strict=True)
    }
    ends = np.nextafter(series.values + [[[-1]], [[1]]] * series.widths, [[[-np.inf]], [[np.inf]]])
    times = series.model.times.tolist()
    for report in range(len(times)) if reports is None else reports:
        numbers = np.transpose([series.values[report], *ends[:, report]]).tolist()
        intervals = {
            name: Interval(
                row[0],
                row[1],
                row[2],
                not reason,
                reason,
                shares,
                basis="estimated" if reason else evidence.basis,
                caveat=reason or evidence.cause,
            )
            for (name, (reason, shares)), row in zip(shared.items(), numbers, strict=True)
        }
        yield Instant(times[report], intervals, stage.num_dofs, stage.reason, series, report)
