"""The model as it was understood: its files, mesh, materials and boundary conditions."""

import hashlib
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path

import dolfinx
import numpy as np

from dolfinx_equilibrated.core.parallel import together
from dolfinx_equilibrated.problemfiles.keys import ON_CELLS, ON_FACETS
from dolfinx_equilibrated.problemfiles.physics import Physics
from dolfinx_equilibrated.problemfiles.values import Resistance
from dolfinx_equilibrated.results.files import Record
from dolfinx_equilibrated.results.jobs import Job
from dolfinx_equilibrated.results.parts import Parts


def describe(job: Job, version: str) -> Record:
    """Return the `model` of `summary.json`. It is complete on the first rank. Collective."""
    parts = job.parts_of(job.problem)
    with together(parts.comm):
        files = [_file(path) for path in job.files if parts.comm.rank == 0]
    is_benchmark = job.true_error is not None
    shown = job.presentation
    return {
        "name": job.name,
        "title": shown.title or job.name,
        "author": shown.author,
        "notes": shown.notes,
        "physics": shown.physics.name,
        "words": shown.physics.words,
        "units": shown.physics.units_in(parts.dim),
        "parameters": {
            name: {"value": value, "range": job.parameters.ranges.get(name)}
            for name, value in job.parameters.scope().names.items()
        },
        "axisymmetric": job.problem.axisymmetric,
        "sources": [{"at": list(at), "rate": rate} for at, rate in job.problem.sources or ()],
        "has_velocity": job.problem.velocity is not None,
        "initial": None if job.timing is None else _initial(job.timing.initial, job),
        "files": files,
        "mesh": {
            "dimension": parts.dim,
            "order": parts.order,
            "num_cells": parts.comm.allreduce(len(parts.cells)),
            "extent": np.array([parts.low, parts.high]).T[: parts.dim].tolist(),
            "notes": list(job.notes),
        },
        "materials": [] if is_benchmark else list(_materials(job, parts)),
        "conditions": [] if is_benchmark else list(_conditions(job, parts)),
        "program": {"dolfinx-equilibrated": version, "DOLFINx": dolfinx.__version__},
        "ranks": parts.comm.size,
        "date": datetime.now().astimezone().isoformat(timespec="seconds"),
    }


def _initial(initial: object, job: Job) -> str:
    if isinstance(initial, str):
        return "the steady state"
    if not isinstance(initial, Mapping):
        return _text(initial)
    named = ((group.name, initial.get(group.tags[0], 0.0)) for group in job.materials)
    return ", ".join(f"{_text(value)} in {name}" for name, value in named)


def _file(path: Path) -> Record:
    if not path.is_file():  # A pipe can be read only once.
        return {"path": str(path), "sha256": None}
    with path.open("rb") as file:
        return {"path": str(path), "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def _materials(job: Job, parts: Parts) -> Iterator[Record]:
    stated = {"A": 1.0} | job.stated
    regions = [(group.name, parts.cells_of(group.tags)) for group in job.materials]
    rest = parts.cells_of([tag for group in job.materials for tag in group.tags], invert=True)
    if parts.comm.allreduce(len(rest)):
        regions.append(("any other cell" if regions else "everywhere", rest))
    for name, cells in regions:
        data = {key: stated[key] for key in ON_CELLS if key in stated}
        data = {key: d.get(name) if isinstance(d, Mapping) else d for key, d in data.items()}
        texts = {key: _text(value) for key, value in data.items() if value is not None}
        yield {"name": name, "size": parts.measure(cells), "data": texts}


def _conditions(job: Job, parts: Parts) -> Iterator[Record]:
    tables = {key: job.stated[key] for key in ON_FACETS if isinstance(job.stated.get(key), dict)}
    named = [g for g in job.boundaries if any(g.name in table for table in tables.values())]
    for group in named:
        data = {key: table.get(group.name) for key, table in tables.items()}
        size = parts.measure(parts.facets_of(group.tags))
        yield {
            "name": group.name,
            "size": size,
            "condition": _condition(data, job.presentation.physics),
        }
    for name, h in tables.get("contact", {}).items():
        yield {
            "name": name,
            "size": parts.measure(parts.sides_of(job.joints[name])) / 2,
            "condition": f"a contact resistance of {1 / h:.12g} between its sides",
        }
    rest = parts.facets_of([tag for group in named for tag in group.tags], invert=True)
    if parts.comm.allreduce(len(rest)):
        plain = [key for key in ON_FACETS if key not in tables]
        data = {key: job.stated.get(key, getattr(job.problem, key)) for key in plain}
        name = "any other boundary" if named else "boundary"
        yield {
            "name": name,
            "size": parts.measure(rest),
            "condition": _condition(data, job.presentation.physics),
        }


def _condition(data: Record, physics: Physics) -> str:
    """A condition in the field's words, with its numbers as they were entered."""
    if data.get("floating") is not None:
        return f"one unknown value, with a net outward flow of {_text(data['floating'])}"
    if physics.name is None:
        return _equation(data)
    words, units = physics.words, physics.units
    if data.get("dirichlet") is not None:
        return f"{words['u']} = {_text(data['dirichlet'])} {units['u']}"
    terms = []
    if (robin := data.get("robin")) is not None:
        key = "resistance" if isinstance(robin, Resistance) else "coefficient"
        given = getattr(robin, key, robin[0])
        terms.append(f"{key} {_text(given)} {units[key]} to {_text(robin[1])} {units['u']}")
    if (radiation := data.get("radiation")) is not None:
        terms.append(f"emissivity {_text(radiation[0])} to {_text(radiation[1])} {units['u']}")
    if data.get("neumann"):
        terms.append(f"outward {words['flux']} = {_text(data['neumann'])} {units['flux']}")
    return ", and ".join(terms) or f"no {words['flux']}"


def _equation(data: Record) -> str:
    if data.get("dirichlet") is not None:
        return f"u = {_text(data['dirichlet'])}"
    terms = []
    if isinstance(data.get("robin"), Resistance):
        terms.append(f"(u - {_factor(data['robin'][1])}) / {_factor(data['robin'].resistance)}")
    elif data.get("robin") is not None:
        coefficient, value = data["robin"]
        terms.append(f"{_factor(coefficient)} (u - {_factor(value)})")
    if (radiation := data.get("radiation")) is not None:
        terms.append(f"radiation of emissivity {_text(radiation[0])} to {_text(radiation[1])}")
    if data.get("neumann"):
        terms.append(_factor(data["neumann"]) if terms else _text(data["neumann"]))
    return f"outward flux = {' + '.join(terms)}" if terms else "no flux"


def _factor(value: object) -> str:
    text = _text(value)
    return f"({text})" if callable(value) or text.startswith("-") else text


def _text(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return " ".join(getattr(value, "text", "").split()) or f"{value:.15g}"
