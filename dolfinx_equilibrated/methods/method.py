"""What users choose: a kind of finite element method, its degree and its options."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral

from dolfinx_equilibrated.core.aliases import Argument

MAX_DEGREE = {2: 9, 3: 5}
CELL_NAMES = {2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True)
class Method:
    """A choice of discretisation. Its `Scheme` does the work.

    Attributes:
        degree: The polynomial degree.
    """

    degree: int = 1

    def __post_init__(self) -> None:
        check_degree(self.degree, 2)


def check_degree(degree: int, dim: int) -> None:
    """Refuse what is not a supported polynomial degree."""
    if not isinstance(degree, Integral) or isinstance(degree, bool):
        raise TypeError(f"degree must be an integer, not {degree!r}.")
    if not 1 <= degree <= MAX_DEGREE[dim]:
        raise ValueError(
            f"degree is {degree}, but must be from 1 to {MAX_DEGREE[2]} on triangles and from 1 to "
            f"{MAX_DEGREE[3]} on tetrahedra."
        )


def share_a_space(first: Method, second: Method) -> bool:
    """Whether two methods differ in their options at most."""
    return (type(first), first.degree) == (type(second), second.degree)


def options_of(method: Method) -> dict[str, Argument]:
    """The arguments that made a method."""
    return {option.name: getattr(method, option.name) for option in fields(method)}


def with_options(method: Method, carry: Callable[[Argument], Argument]) -> Method:
    """The same method on another mesh, to which `carry` moves each option."""
    return type(method)(**{name: carry(value) for name, value in options_of(method).items()})
