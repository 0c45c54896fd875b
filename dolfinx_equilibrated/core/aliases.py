"""Names for the kinds of value that pass between the parts of the package."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from ufl.classes import Expr

#: One function of space, as users give it. A UFL expression may be a `Function` or a `Constant`.
UserDatum: TypeAlias = float | Expr | Callable[[np.ndarray], np.ndarray]
#: An argument of `Problem` or an option of a method. It is checked when it is read.
Argument: TypeAlias = Any
#: A PETSc matrix, vector or solver. petsc4py's type stubs differ between its versions.
PetscObject: TypeAlias = Any
PetscOptions: TypeAlias = Mapping[str, str | float | None]
#: A piecewise polynomial: a column of coefficients for each cell or facet. See `core.simplex`.
Polynomial: TypeAlias = np.ndarray
#: A piecewise polynomial vector field on the reference cell, with its components stacked.
VectorField: TypeAlias = np.ndarray

#: What a result rests on, from the strongest to the weakest.
Basis: TypeAlias = Literal["proved", "sampled", "estimated"]
#: One tag of a mesh, or several.
Tags: TypeAlias = int | Iterable[int]
