"""The kinds of quantity, as users state them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Real

import numpy as np

from dolfinx_equilibrated.core.aliases import Argument, Tags
from dolfinx_equilibrated.problem.companion import Companion
from dolfinx_equilibrated.problem.fields import map_data
from dolfinx_equilibrated.problem.load import Load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.problem import by_single_tags
from dolfinx_equilibrated.quantities import functionals
from dolfinx_equilibrated.quantities.functionals import Functional
from dolfinx_equilibrated.quantities.point import point_value


@dataclass(frozen=True)
class Quantity(ABC):
    """A number that depends linearly on the solution.

    Attributes:
        rtol: The half-width that `adapt` is to reach, relative to the value.
        atol: The half-width to reach. With both, either suffices; with neither, `adapt`'s hold.
    """

    _: KW_ONLY
    rtol: float | None = None
    atol: float | None = None

    def __post_init__(self) -> None:
        for name, value in {"rtol": self.rtol, "atol": self.atol}.items():
            if value is not None and (not isinstance(value, Real) or isinstance(value, bool)):
                raise TypeError(f"{name} must be a number or None, not {value!r}.")
            if value is not None and not 0 < value < np.inf:
                raise ValueError(f"{name} must be a positive finite number or None, not {value}.")

    @abstractmethod
    def functional(self, operator: Operator, load: Load) -> Functional:
        """For the package itself: the quantity on a problem's mesh. Collective.

        :meta private:
        """

    def on_another_mesh(self, carry: Callable[[Argument], Argument]) -> "Quantity":
        """For the package itself: the quantity on a mesh to which `carry` moves each datum.

        :meta private:
        """
        return self


@dataclass(frozen=True)
class Flow(Quantity):
    """The flow ∫ -A grad u · n out of the domain through the boundary facets with some tags.

    For a tag of inner facets it is the flow out of the material that lies on just one side of
    them, the one with the lower tag if two do, or else along the axis that the facets face most.

    Attributes:
        tags: One facet tag or several.
        total: Whether it is the flow's integral since t = 0, for `evolve`.
        carried: Whether it also counts b·n u, which a velocity carries through the facets.
    """

    tags: Tags
    total: bool = field(default=False, kw_only=True)
    carried: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "tags", _frozen(self.tags))

    def functional(self, operator: Operator, load: Load) -> Functional:
        if self.total:
            raise ValueError("A total flow needs a problem in time. Leave out total.")
        return functionals.flow(operator, load, self.tags, self.carried)


@dataclass(frozen=True, kw_only=True)
class Mean(Quantity):
    """The mean of u over some cells or some facets, or with neither over the whole domain.

    Attributes:
        cells: One cell tag or several.
        facets: One facet tag or several.
        side: With facets, the cell tags from whose side u is taken. Otherwise both sides count.
    """

    cells: Tags | None = None
    facets: Tags | None = None
    side: Tags | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cells is not None and self.facets is not None:
            raise ValueError("Mean takes cells or facets, not both. Use two quantities.")
        if self.side is not None and self.facets is None:
            raise ValueError("Only a Mean over facets has a side. Give facets, or leave out side.")
        for name in ("cells", "facets", "side"):
            object.__setattr__(self, name, _frozen(getattr(self, name)))

    def functional(self, operator: Operator, load: Load) -> Functional:
        if self.facets is not None:
            return functionals.facet_mean(operator, load, self.facets, self.side)
        return functionals.cell_mean(operator, load, self.cells)


@dataclass(frozen=True)
class Integral(Quantity):
    """The integral of a weight times u over the domain.

    Attributes:
        weight: A datum, or a dict of them by cell tag, as for a problem's `f`.
    """

    weight: Argument = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "weight", by_single_tags("weight", self.weight))

    def functional(self, operator: Operator, load: Load) -> Functional:
        return functionals.integral(operator, load, self.weight)

    def on_another_mesh(self, carry: Callable[[Argument], Argument]) -> "Integral":
        return replace(self, weight=map_data("f", self.weight, carry))


@dataclass(frozen=True)
class Value(Quantity):
    """The value of u at a point. It is guaranteed where A is uniform, and on flat faces.

    Attributes:
        point: The coordinates. In 2D a third one must be zero.
    """

    point: Sequence[float]

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            point = np.array(self.point).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise TypeError(f"Value takes a point's coordinates, not {self.point!r}.") from None
        if point.shape not in ((2,), (3,)) or not np.isfinite(point).all():
            raise ValueError(f"Value takes two or three finite coordinates, not {self.point!r}.")
        object.__setattr__(self, "point", tuple(point.tolist()))

    def functional(self, operator: Operator, load: Load) -> Functional:
        return point_value(operator, load, np.array(self.point))


def on_companion(companion: Companion, quantities: Mapping[str, Quantity]) -> dict[str, Quantity]:
    """The quantities on a split mesh. What is no quantity is left to be refused. Collective."""
    moved, plane = dict(quantities), companion.split.plane
    for name, quantity in quantities.items():
        if isinstance(quantity, Value) and plane is not None:
            moved[name] = replace(quantity, point=plane.coordinates(quantity.point))
        elif isinstance(quantity, Quantity):
            moved[name] = quantity.on_another_mesh(companion.carry)
    return moved


def _frozen(tags: Tags | None) -> Tags | None:
    if isinstance(tags, np.ndarray):
        tags = tags.tolist()
    return tuple(tags) if isinstance(tags, Iterable) and not isinstance(tags, str) else tags
