"""Keeps a problem's operator and load until the data behind them change."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, cast

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh, MeshTags

from dolfinx_equilibrated.core import simplex
from dolfinx_equilibrated.core.aliases import Argument, Polynomial
from dolfinx_equilibrated.core.parallel import refuse, together, total
from dolfinx_equilibrated.geometry import tags
from dolfinx_equilibrated.geometry.cells import geometry_of
from dolfinx_equilibrated.geometry.joints import with_slits
from dolfinx_equilibrated.geometry.parts import markers_and_parts
from dolfinx_equilibrated.geometry.points import locate
from dolfinx_equilibrated.geometry.revolution import revolved
from dolfinx_equilibrated.geometry.seams import accept_seams, check_seams
from dolfinx_equilibrated.geometry.supports import CellSupport, Support
from dolfinx_equilibrated.problem import pieces
from dolfinx_equilibrated.problem.boundary import Boundary
from dolfinx_equilibrated.problem.contact import Contact, conductances, joint_facets
from dolfinx_equilibrated.problem.convection import Convection
from dolfinx_equilibrated.problem.datum import Datum, trial_point
from dolfinx_equilibrated.problem.exchange import Exchange
from dolfinx_equilibrated.problem.fields import FIELDS, Field, Role
from dolfinx_equilibrated.problem.floating import checked_conductors
from dolfinx_equilibrated.problem.laws import frozen_diffusion, has_laws
from dolfinx_equilibrated.problem.load import Load, project_load
from dolfinx_equilibrated.problem.operator import Operator
from dolfinx_equilibrated.problem.radiation import Radiation
from dolfinx_equilibrated.problem.stiff_robin import without_penalties
from dolfinx_equilibrated.problem.term import Term

_TRIAL_CELLS = 1024  # The load is tried on so many at once, so that most mistakes show early.


class Sampler:
    """The validated form of a problem's arguments. All that it does is collective.

    Attributes:
        data: The data by their symbols in `FIELDS`, each by tag.
        attached: Whatever other layers have made of the current operator, and wish to use again.
    """

    def __init__(
        self,
        mesh: Mesh,
        arguments: Mapping[str, Argument],
        cell_tags: MeshTags | None,
        facet_tags: MeshTags | None,
        is_original: bool,
    ) -> None:
        """A problem that is not original, such as a refined one, repeats no trial or warning."""
        geometry = geometry_of(mesh)
        self.geometry = geometry = revolved(geometry) if arguments["axisymmetric"] else geometry
        self._points = arguments["sources"] or ()
        self._floating = checked_conductors(arguments["floating"])
        self._levels = np.zeros(len(self._floating))
        self._rates: list[float] = []
        self._zero = arguments["absolute_zero"] if arguments["radiation"] is not None else None
        self.cell_markers, cell_parts = (
            None if values is None else values[: geometry.num_cells]
            for values in markers_and_parts(geometry, cell_tags, geometry.dim, "cell_tags")
        )
        self.facet_markers, facet_parts = markers_and_parts(
            geometry, facet_tags, geometry.dim - 1, "facet_tags"
        )
        self._contact = arguments["contact"] or {}
        self._facet_parts = self.facet_markers if facet_parts is None else facet_parts
        self._conductances = conductances(self._contact)
        if self._contact:
            slits = joint_facets(geometry, self._facet_parts, list(self._contact))
            self.geometry = geometry = with_slits(geometry, slits)
        self.cells = CellSupport(geometry, self.cell_markers, cell_parts)
        self.data: dict[str, dict[int | None, Datum]] = {}
        self._roles: list[tuple[Role, Support]] = []
        self._read("A", FIELDS["A"], arguments["A"])
        arguments, penalties = without_penalties(arguments, self.cells, self.data["A"])
        conditions = {name: arguments[name] for name, field in FIELDS.items() if field.on_facets}
        self.boundary = Boundary(
            geometry,
            conditions,
            self.facet_markers,
            facet_parts,
            is_original,
            list(self._floating),
            penalties,
        )
        for name in [*FIELDS][1:]:
            self._read(name, FIELDS[name], arguments[name])
        self._refuse_cells_without_A(arguments["A"])

        self._has_laws = has_laws(self.data["A"])
        if self._floating and (self._has_laws or self._zero is not None or self.data["b"]):
            raise ValueError(
                "A problem with floating conductors cannot have radiation, a velocity or an A that "
                "depends on u. Give the conductors a material with a large A instead."
            )
        self._state: Polynomial | None = None
        self._radiation: Radiation | None = None
        self._terms: dict[str, Term] = {}
        self._operator: Operator | None = None
        self._load: Load | None = None
        self.attached: dict[Hashable, Any] = {}
        self.raise_conductors(self._levels)
        if is_original:
            check_seams(geometry_of(mesh), self.facet_markers, self.boundary.named)
            self.operator(1)
            self._try_load()
            for point, _ in self._points:
                locate(geometry, np.array(point), geometry.scale, "A source")
        else:
            accept_seams(mesh)

    def _read(self, name: str, field: Field, given: Argument) -> None:
        support: Support = self.cells
        if field.on_facets:
            support = self.boundary.dirichlet if name == "dirichlet" else self.boundary.neumann
        elif isinstance(given, Mapping):
            tags.check_known(self.geometry.comm, given, self.cells.parts, name, "cell_tags")
        entries: dict[int | None, Argument] = {}
        if isinstance(given, Mapping):
            entries = {tag: given[tag] for tag in sorted(given)}
        elif given is not None or not (field.on_facets or field.roles[0].is_vector):
            # A plain value holds on the boundary that no condition names.
            nothing = 0.0 if len(field.roles) == 1 else (0.0,) * len(field.roles)
            named = self.boundary.named if field.on_facets else []
            entries = {None: given} | dict.fromkeys(named, nothing)
        for index, role in enumerate(field.roles):
            self._roles.append((role, support))
            self.data[role.symbol] = {
                tag: self._datum(name if tag is None else f"{name}[{tag}]", field, index, value)
                for tag, value in entries.items()
            }

    def _datum(self, name: str, field: Field, index: int, value: Argument) -> Datum:
        role = field.roles[index]
        if len(field.roles) > 1:
            if not isinstance(value, tuple) or len(value) != len(field.roles):
                symbols = ", ".join(member.symbol for member in field.roles)
                raise TypeError(f"{name} must be a pair ({symbols}), not {value!r}.")
            name, value = f"{role.symbol} of {name}", value[index]
        return Datum(
            value,
            self.geometry,
            name,
            on_boundary=field.on_facets,
            may_be_tensor=role.may_be_tensor,
            is_vector=role.is_vector,
        )

    def _refuse_cells_without_A(self, A: Argument) -> None:
        if not isinstance(A, Mapping):
            return
        if (parts := self.cells.parts) is None or not A:
            raise ValueError("A is an empty dict. Give a value for each cell tag.")
        comm, missing = self.geometry.comm, parts[~np.isin(parts, list(A))]
        refuse(
            comm,
            np.any(missing == tags.UNTAGGED),
            "A is given by material, but some cells have no tag. Tag every cell.",
        )
        if total(comm, len(missing)):
            raise ValueError(
                f"A has no value for the cells with tag {tags.listed(comm, missing)}. "
                "Give one for every material."
            )

    def _try_load(self) -> None:
        for role, support in self._roles:
            for piece in pieces.split(support, self.data[role.symbol]) if not role.term else []:
                with together(self.geometry.comm):
                    if not piece.is_compiled:
                        piece[:: len(piece) // _TRIAL_CELLS + 1].values(trial_point(support.dim))

    def check_unmoved(self) -> None:
        """Refuse a mesh whose coordinates have changed."""
        moved = self.geometry.has_moved()
        refuse(self.geometry.comm, moved, "The mesh has moved. Create a new Problem on it.")

    def _may_have_changed(self, symbol: str) -> bool:
        return any([datum.refresh() for datum in self.data[symbol].values()])

    def operator(self, degree: int) -> Operator:
        """The operator as it is now: the same object for as long as its values are the same."""
        self.check_unmoved()
        known, is_same = self._operator, True
        is_new_degree = known is None or known.degree != degree
        self._operator = None  # If a coefficient is refused, none of this may count as current.
        for role, support in self._roles:
            if role.term is None:
                continue
            old = self._terms.pop(role.symbol, None)
            is_stale = self._may_have_changed(role.symbol)
            if role.symbol == "α" and self._zero is not None:
                is_stale |= any([self._may_have_changed(symbol) for symbol in ("ε", "u_E")])
            if is_stale:
                self._load = None
            if old is None or is_stale or (is_new_degree and old.depends_on_degree):
                new = self._term(role, support, degree)
                if (
                    old is None
                    or is_new_degree
                    or self._state is not None
                    or not self._are_equal(old, new)
                ):
                    old, is_same = new, False
            self._terms[role.symbol] = old
        now = conductances(self._contact)
        is_same &= now == self._conductances
        self._conductances = now
        if self._may_have_changed("b") or known is None or is_new_degree or not is_same:
            A_for = partial(frozen_diffusion, self.cells, self.data["A"], degree)
            convection = None
            if self.data["b"]:
                exchanges = (cast(Exchange, self._terms[symbol]) for symbol in ("c", "α"))
                convection = Convection(self.data["b"], next(exchanges), next(exchanges), degree)
            contact = None
            if now and self._facet_parts is not None:
                contact = Contact(self.geometry, self._facet_parts, now)
            further = self._radiation, A_for if self._has_laws else None, convection, contact
            known = Operator(self.cells, self.boundary, self._terms, degree, *further)
            if convection and known.has_floating_parts:
                raise ValueError(
                    "With a velocity, something must fix the level of u on each part of the mesh. "
                    "Give a Dirichlet or Robin condition where it enters."
                )
            self._load, self.attached = None, {}
        self._operator = known
        return known

    def _term(self, role: Role, support: Support, degree: int) -> Term:
        assert role.term is not None
        is_frozen = role.symbol == "A" and self._has_laws
        if not is_frozen and (role.symbol != "α" or self._zero is None):
            return role.term(support, self.data[role.symbol], degree)
        u = self._state = self.first_state() if self._state is None else self._state
        if is_frozen:
            return frozen_diffusion(support, self.data["A"], degree, u)
        assert self._zero is not None
        self._radiation = Radiation(self.boundary.neumann, self.data, self._zero, u, degree)
        return self._radiation.robin

    def first_state(self) -> Polynomial:
        """A constant u to start a nonlinear problem from: the mean of the given values."""
        boundary = self.boundary
        sums = np.zeros(2)
        for support, value, weight in (
            (boundary.dirichlet, "u_D", None),
            (boundary.neumann, "u_R", "α"),
            (boundary.neumann, "u_E", "ε"),
        ):
            values, weights = (
                pieces.sample(support, pieces.split(support, table), trial_point(support.dim))
                for table in (self.data[value], self.data[weight or value])
            )
            counted = values[(weights > 0) | (weight is None)]
            sums += counted.sum(), len(counted)
        whole, count = total(self.geometry.comm, sums)
        level = whole / max(count, 1) / simplex.constant(self.geometry.dim)
        return np.full((1, self.geometry.num_cells), level)

    def linearise(self, u: Polynomial) -> None:
        """Take this u for the terms that depend on it."""
        self._state = u
        for symbol, depends in {"A": self._has_laws, "α": self._zero is not None}.items():
            if depends:
                self._terms.pop(symbol, None)

    def raise_conductors(self, changes: np.ndarray) -> None:
        """Hold the floating conductors at values that are greater by these."""
        self._levels = self._levels + changes
        for keys, level in zip(self._floating, self._levels.tolist(), strict=True):
            self.data["u_D"] |= dict.fromkeys(keys, pieces.number(self.cells, level))
            self._load = None

    @property
    def latest_operator(self) -> Operator:
        """The operator as it was last sampled, for uses on which no result depends."""
        return self._operator or self.operator(1)

    def _are_equal(self, first: Term, second: Term) -> bool:
        arrays = first.arrays(), second.arrays()
        equal = len(arrays[0]) == len(arrays[1]) and all(map(np.array_equal, *arrays))
        return self.geometry.comm.allreduce(equal, op=MPI.LAND)

    def current(self, degree: int) -> tuple[Operator, Load]:
        """The operator and the load as they are now. Opaque callables are sampled anew."""
        operator = self.operator(degree)
        changes = [self._may_have_changed(role.symbol) for role, _ in self._roles if not role.term]
        rates = [float(rate) for _, rate in self._points]
        flows = [float(flow) for flow in self._floating.values()]
        if any(changes) or rates + flows != self._rates:
            self._load = None
        self._rates = rates + flows
        if self._load is None:
            self._load = replace(project_load(operator, self.data, self._points), net_flows=flows)
        return operator, self._load


def resampled(operator: Operator, load: Load, degree: int) -> tuple[Operator, Load]:
    """A problem's operator and load for another degree, leaving its own as they are. Collective."""
    assert load.data is not None
    terms = {
        role.symbol: role.term(
            operator.neumann if field.on_facets else operator.cells, load.data[role.symbol], degree
        )
        for field in FIELDS.values()
        for role in field.roles
        if role.term
    }
    operator = Operator(operator.cells, operator.boundary, terms, degree, contact=operator.contact)
    return operator, project_load(operator, load.data)
