"""One function of space that a user gave, as expressions."""

from collections.abc import Callable
from numbers import Real

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.classes import Expr, FacetNormal, GeometricFacetQuantity

from dolfinx_equilibrated.core.aliases import Argument
from dolfinx_equilibrated.core.parallel import refuse, together
from dolfinx_equilibrated.data.expression import Expression, as_expression, evaluate, nodes
from dolfinx_equilibrated.data.law import Law
from dolfinx_equilibrated.data.symbolic import from_ufl
from dolfinx_equilibrated.data.tracing import trace
from dolfinx_equilibrated.geometry.cells import Geometry
from dolfinx_equilibrated.geometry.facets import Entities, Facets
from dolfinx_equilibrated.problem import expressions, leaves
from dolfinx_equilibrated.problem.sites import Sites, leaves_of

LARGEST = 1e100  # Squares and products of the data must not overflow.

_TRIAL_SITES = 1024  # A trace is held against its callable on so many cells or facets.
_SAME = 1e-10  # Of the largest value there.


class Datum:
    """A number, matrix, Constant, Function, UFL expression or NumPy callable. All is collective.

    It has the values that its Functions, Constants and callable had at the last `refresh`.
    """

    def __init__(
        self,
        value: Argument,
        geometry: Geometry,
        name: str,
        *,
        on_boundary: bool = False,
        may_be_tensor: bool = False,
        is_vector: bool = False,
    ) -> None:
        self.geometry = geometry
        self.name = name
        self._value = value
        self._shapes = [(), (geometry.dim, geometry.dim)][: 1 + may_be_tensor]
        self._shapes = [(geometry.dim,)] if is_vector else self._shapes
        self._is_callable = callable(value) and not isinstance(value, Expr | ufl.Form)
        self._entries: np.ndarray | None = None
        self._symbols: np.ndarray | None = None
        self._seen: list[np.ndarray] | None = None
        if isinstance(value, Expr):
            self._check_expression(on_boundary)
            self._symbols = from_ufl(value)
        elif isinstance(value, Law):
            if not may_be_tensor:
                raise TypeError(f"{name} cannot depend on u. Only A can be a Law.")
            self._symbols = np.asarray(value.expression, dtype=object)
        elif not self._is_callable:
            self._check_numbers()
            self._entries = each(as_expression, np.asarray(value, dtype=float))
            self._symbols = self._entries
        self.refresh()

    def _check_numbers(self) -> None:
        value = self._value
        is_array = isinstance(value, np.ndarray) and value.dtype.kind in "iuf"
        if not is_array and (not isinstance(value, Real) or isinstance(value, bool)):
            kind = value.dtype if isinstance(value, np.ndarray) else type(value).__name__
            raise TypeError(
                f"{self.name} must be a real number, {'matrix, ' * (len(self._shapes) > 1)}"
                f"Constant, Function, UFL expression or callable, not {kind}."
            )
        self._check_shape(np.shape(value))

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape not in self._shapes and self._shapes[0]:
            raise ValueError(
                f"{self.name} must have {self.geometry.dim} components, but it has shape {shape}."
            )
        if shape not in self._shapes:
            matrix = " or a {} x {} matrix".format(*self._shapes[1]) if self._shapes[1:] else ""
            raise ValueError(f"{self.name} must be a scalar{matrix}, but it has shape {shape}.")

    def _check_expression(self, on_boundary: bool) -> None:
        self._check_shape(self._value.ufl_shape)
        expressions.check_real(self._value, self.name)
        if expressions.restrictions(self._value):
            raise ValueError(f"{self.name} holds a jump, an average or a side. Remove it.")
        for leaf in expressions.terminals(self._value, Expr):
            expressions.check_terminal(leaf, self.geometry.mesh, self.name)
            allowed = on_boundary and isinstance(leaf, FacetNormal)
            if isinstance(leaf, GeometricFacetQuantity) and not allowed:
                raise ValueError(
                    f"{self.name} holds {type(leaf).__name__}. Of the facet quantities only "
                    "FacetNormal is allowed, and only in boundary data."
                )

    @property
    def variables(self) -> list[fem.Function | fem.Constant]:
        """The objects of DOLFINx in it whose values can change."""
        if not isinstance(self._value, Expr):
            return []
        return expressions.terminals(self._value, fem.Function | fem.Constant)

    @property
    def symbols(self) -> list[Expression] | None:
        """Its entries with its Constants as parameters, or None if it can only be sampled."""
        return None if self._symbols is None else list(self._symbols.flat)

    def refresh(self) -> bool:
        """Take the present values, and say whether they may differ from the last."""
        if self._is_callable:
            return self._retrace()
        if isinstance(self._value, Law):
            before = self._entries
            self._entries = np.asarray(_with_numbers(self._value.expression), dtype=object)
            return before is None or before.item() is not self._entries.item()
        if not isinstance(self._value, Expr):
            return False
        comm = self.geometry.comm
        now = [_present_values(variable) for variable in self.variables]
        is_same = self._seen is not None and all(map(np.array_equal, now, self._seen))
        if comm.allreduce(is_same, op=MPI.LAND):
            return False
        refuse(
            comm,
            not all(np.isfinite(values).all() for values in now),
            f"A Function or Constant in {self.name} is not finite. Remove its NaN or infinite "
            "values.",
        )
        self._entries = self._from_symbols()
        self._seen = [values.copy() for values in now]
        return True

    def _from_symbols(self) -> np.ndarray:
        geometry = self.geometry
        symbols = self.symbols or []
        found = [node for node in nodes(symbols) if node.operation == "field"]
        wholes = dict.fromkeys(node.value[0] for node in found)
        if not symbols or np.inf in [leaves.degree_on_cells(w, geometry) for w in wholes]:
            return leaves_of(leaves.Compiled(self._value, geometry), self._value.ufl_shape)
        copies = {
            w: leaves_of(leaves.present_polynomials(w, geometry), w.ufl_shape) for w in wholes
        }
        present = {node: copies[node.value[0]][node.value[1]] for node in found}
        return each(
            lambda entry: _with_numbers(entry.substituted(present)), np.asarray(self._symbols)
        )

    def _retrace(self) -> bool:
        before = self._entries
        traced = trace(self._value)
        self._entries = self._symbols = None
        for shape in self._shapes if traced is not None else []:
            assert traced is not None
            if traced.shape in (shape, (int(np.prod(shape)),)):
                self._symbols = traced.reshape(shape)
                self._entries = each(_with_numbers, self._symbols)
        is_same = before is not None and np.array_equal(before, np.asarray(self._entries))
        return not self.geometry.comm.allreduce(is_same, op=MPI.LAND)

    def entries(self, where: Entities) -> np.ndarray:
        """The expression of a scalar, or those of a matrix, for use on these cells or facets."""
        if not self._is_callable:
            assert self._entries is not None
            return self._entries
        comm = self.geometry.comm
        dim = self.geometry.dim - isinstance(where, Facets)
        sites = Sites(self.geometry, where[:: len(where) // _TRIAL_SITES + 1], trial_point(dim))
        with together(comm):
            given = self._call(sites)
        if comm.allreduce(self._agrees(sites, given), op=MPI.LAND):
            assert self._entries is not None
            return self._entries
        self._entries = self._symbols = None
        shape = comm.allreduce(given.shape[:-2], op=MPI.MAX)
        return leaves_of(leaves.Computed(np.inf, lambda sites: self._call(sites, shape)), shape)

    def _agrees(self, sites: Sites, given: np.ndarray) -> bool:
        if self._entries is None:
            return False
        traced = sites.values(list(self._entries.flat)).ravel()
        if not len(traced):
            return True
        tolerance = _SAME * np.abs(given).max()
        return len(traced) == given.size and np.abs(traced - given.ravel()).max() <= tolerance

    def explain(self, sites: Sites, entries: np.ndarray) -> None:
        """Raise the reason why its entries have no fit value at some sites, if they have none."""
        if self._is_callable:
            self._call(sites)
        self._checked(sites.values(list(entries.flat)))

    def _call(self, sites: Sites, wanted: tuple[int, ...] | None = None) -> np.ndarray:
        count = sites.x[0].size
        if count == 0:
            return np.empty((*(wanted or ()), *sites.shape))
        values = np.asarray(self._value(sites.x.reshape(3, -1).copy()))
        if values.dtype.kind not in "biuf":
            raise TypeError(f"{self.name} must return real numbers, not {values.dtype}.")
        values = values.astype(float, copy=False)
        for shape in self._shapes if wanted is None else [wanted]:
            if values.shape in ((*shape, count), (int(np.prod(shape)), count)):
                return self._checked(values.reshape(*shape, *sites.shape))
            if values.shape == shape:
                return np.multiply.outer(self._checked(values), np.ones(sites.shape))
        matrix = ", or one matrix as shape (d, d, n)" * (len(self._shapes) > 1)
        kind = "vector" if self._shapes[0] else "value"
        raise ValueError(
            f"{self.name} returned shape {values.shape} for x of shape (3, {count}). "
            f"Return one {kind} for each point{matrix}."
        )

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if not is_in_range(values):
            raise ValueError(
                f"{self.name} is not finite, or not between -{LARGEST:g} and {LARGEST:g}, "
                "somewhere. Look for a division by zero, or a root or logarithm of a negative "
                "number."
            )
        return values


def trial_point(dim: int) -> np.ndarray:
    """A list of one barycentric point, which lies on no line of symmetry."""
    point = np.sqrt([[2.0, 3.0, 5.0, 7.0][: dim + 1]])
    return point / point.sum()


def is_in_range(values: np.ndarray) -> bool:
    """Whether data may have all these values."""
    return bool(-LARGEST <= values.min(initial=0.0) <= values.max(initial=0.0) <= LARGEST)


def each(function: Callable[..., Expression], *arrays: np.ndarray) -> np.ndarray:
    """The array of the expressions that a function makes of the entries of arrays."""
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), dtype=object)


def _with_numbers(entry: Expression) -> Expression:
    parameters = [leaf for leaf in entry.leaves if leaf.operation == "parameter"]
    present = dict(zip(parameters, map(float, evaluate(parameters, float)), strict=True))
    return entry.substituted(present) if present else entry


def _present_values(variable: fem.Function | fem.Constant) -> np.ndarray:
    if isinstance(variable, fem.Constant):
        return np.asarray(variable.value)
    variable.x.scatter_forward()
    return variable.x.array
