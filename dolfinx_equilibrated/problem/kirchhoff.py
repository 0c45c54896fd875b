"""Kirchhoff's θ = ∫ k du, which solves a linear problem if A is k(u) times numbers.

Whatever solution u is, θ has its flows. Theorem 12 of docs/proofs.md.
"""

from math import factorial

import numpy as np

from dolfinx_equilibrated.data.calculus import degrees, derivative
from dolfinx_equilibrated.data.discs import MARGIN, on_intervals
from dolfinx_equilibrated.data.expression import ZERO, Expression, as_expression
from dolfinx_equilibrated.data.law import U
from dolfinx_equilibrated.problem.datum import Datum
from dolfinx_equilibrated.problem.diffusion import Diffusion
from dolfinx_equilibrated.problem.load import Load, project_load
from dolfinx_equilibrated.problem.operator import Operator

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_MOST_ROUNDS = 60
_MOST_PARTS = 100_000
_NEWTON_STEPS = 8


class Transform:
    """θ(u) for a law, from a start at which it is zero. What cannot be proved is NaN."""

    def __init__(self, law: Expression, start: float) -> None:
        self._law = law
        self._start = start

    def _k(self, u: np.ndarray) -> np.ndarray:
        return self._law(np.zeros((3, u.size)), u=u.ravel()).reshape(u.shape)

    def of_number(self, u: float) -> float:
        """θ but for round-off, if k is positive all the way to u."""
        low, high = (np.array([end]) for end in sorted([self._start, u]))
        length = abs(u - self._start)
        result = 0.0
        for _ in range(_MOST_ROUNDS if length else 0):
            middles = (low + high) / 2
            values = self._k(middles[:, None] + np.outer(high - middles, _NODES))
            if not np.all(values > 0) or len(low) > _MOST_PARTS:
                return np.nan
            discs = on_intervals(self._law, {U: (low, high)})
            errors = discs.rests(2 * len(_NODES) - 1)[-1] * (high - low)
            # A part is done at round-off. Those at a kink become so short that they add little.
            allowed = MARGIN * values.max(axis=1) * (64 * (high - low) + length / _MOST_ROUNDS)
            is_done = (errors <= allowed) & (discs.lower > 0)
            result += float((values @ _WEIGHTS * (high - middles))[is_done].sum())
            low, high = (
                np.append(a[~is_done], b[~is_done]) for a, b in ((low, middles), (middles, high))
            )
            if not len(low):
                return result if u > self._start else -result
        return np.nan if length else 0.0

    def of_datum(self, u: Expression) -> Expression | None:
        """θ of a number, or for a polynomial law of any formula."""
        if u.operation == "number":
            return as_expression(θ) if np.isfinite(θ := self.of_number(u.value)) else None
        degree = degrees([self._law], lambda _: 1)[self._law]
        if degree == np.inf or any(leaf.operation != "coordinate" for leaf in u.leaves):
            return None
        result = ZERO
        slope = self._law
        for order in range(1, int(degree) + 2):
            coefficient = slope.substituted({U: self._start}).value / factorial(order)
            result += coefficient * (u - self._start) ** order
            slope = derivative(slope, U)
        return result

    def beyond(self, θ: float, sign: float, guess: float) -> float:
        """A u whose θ lies just above this one, or for the sign -1 just below."""
        u = guess
        for _ in range(_NEWTON_STEPS):
            u -= (self.of_number(u) - θ) / self._k(np.array([u])).item()
        u += sign * 1e3 * MARGIN * (abs(u) + abs(u - self._start))
        return u if sign * (self.of_number(u) - θ) >= 128 * MARGIN * abs(θ) else np.nan


def linear_problem(operator: Operator, load: Load) -> tuple[Operator, Load, Transform] | None:
    """The problem for θ, if it is linear and its Dirichlet values are known. Collective."""
    geometry = operator.geometry
    is_plain = len(operator.terms) == 1 and not (operator.convection or load.singular)
    if not is_plain or operator.has_floating_parts or load.data is None:
        return None
    cells = operator.cells.where
    laws = {tag: _factored(datum.entries(cells)) for tag, datum in load.data["A"].items()}
    law = next(iter(laws.values()))[1]
    if law.leaves != {U} or any(other is not law for _, other in laws.values()):
        return None
    if min(factor for factor, _ in laws.values()) <= 0:
        return None
    fixed = {tag: d.entries(operator.dirichlet.where).item() for tag, d in load.data["u_D"].items()}
    # Boundaries with other conditions have entries too, which need not suit the law.
    used = set(operator.comm.allreduce(np.unique(np.asarray(operator.dirichlet.parts)).tolist()))
    fixed = {tag: u for tag, u in fixed.items() if tag is None or tag in used}
    numbers = [u.value for u in fixed.values() if u.operation == "number"]
    transform = Transform(law, min(numbers, default=0.0))
    values = {}
    for tag, u in fixed.items():
        if (θ := transform.of_datum(u)) is None:
            return None
        values[tag] = Datum(θ if θ.leaves else θ.value, geometry, "θ", on_boundary=True)
    factors = {tag: Datum(factor, geometry, "A") for tag, (factor, _) in laws.items()}
    A = Diffusion(operator.cells, factors, operator.degree)
    terms = {"A": A, "c": operator.reaction, "α": operator.robin}
    linear = Operator(operator.cells, operator.boundary, terms, operator.degree)
    return linear, project_load(linear, {**load.data, "A": factors, "u_D": values}), transform


def _factored(entries: np.ndarray) -> tuple[float, Expression]:
    """A number, and what it multiplies."""
    factor = 1.0
    law = ZERO if entries.shape else entries.item()
    while law.operation in ("multiply", "divide"):
        first, second = law.operands
        if second.operation == "number":
            factor *= second.value if law.operation == "multiply" else 1 / second.value
            law = first
        elif first.operation == "number" and law.operation == "multiply":
            factor *= first.value
            law = second
        else:
            break
    return factor, law
