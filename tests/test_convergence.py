"""Rates on smooth solutions, freedom from scale, and stability on hard meshes."""

import numpy as np
import pytest
from support import (
    Smooth,
    box_arrays,
    box_mesh,
    build_mesh,
    cell_function,
    in_input_order,
    name,
    num_cells,
    random_tensors,
    side_tags,
)

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.solvers.discrete import discretise

LOWEST = [deq.Nonconforming(1), deq.SIPG(1), deq.Lagrange(1)]
HIGHER = [deq.Nonconforming(3), deq.SIPG(2), deq.Lagrange(2)]


@pytest.mark.parametrize(
    ("dim", "method"),
    [(2, method) for method in [*LOWEST, *HIGHER, deq.Nonconforming(5), deq.Nonconforming(7)]]
    + [(2, deq.SIPG(5)), (2, deq.Lagrange(5)), (2, deq.Lagrange(1, flux_degree=1))]
    + [(3, method) for method in [*LOWEST, deq.SIPG(3), deq.Lagrange(3)]],
    ids=name,
)
def test_error_and_estimate_fall_at_the_methods_rate(dim, method):
    coarse = 2 if method.degree > 4 or (dim == 3 and method.degree > 1) else 4
    errors, etas = [], []
    for n in (coarse, 2 * coarse):
        smooth = Smooth(box_mesh(dim, n, distortion=0.1))
        uh = deq.solve(smooth.problem, method)
        errors.append(smooth.error(uh))
        etas.append(deq.estimate(smooth.problem, uh, method).eta)
    for coarser, finer in (errors, etas):
        assert np.log2(coarser / finer) == pytest.approx(
            method.degree, abs=0.1 + 0.07 * method.degree
        )
    assert 0.95 < etas[1] / errors[1] < 2.5


def scaled_results(dim, method, factor=1.0, size=1.0):
    mesh = box_mesh(dim, 3, size=size)
    tensors = random_tensors(np.random.default_rng(2), num_cells(mesh), dim)
    problem = deq.Problem(
        mesh,
        A=cell_function(mesh, factor * tensors),
        f=lambda x: factor / size**2 * np.exp(3 * x[0] / size),
        dirichlet=lambda x: np.sin((x[0] + 2 * x[1]) / size),
        neumann={2: lambda x: factor / size * np.cos(x[1] / size)},
        facet_tags=side_tags(mesh, size),
    )
    step = list(deq.adapt(problem, method, max_steps=2))[-1]
    first = deq.estimate(problem, deq.solve(problem, method))
    energies = [*in_input_order(first.indicators), first.oscillation]
    energies += [step.estimate.eta, step.bounds.lower, step.bounds.upper]
    conductance = factor * size ** (dim - 2)
    return [*np.array(energies) / conductance**0.5, first.net_flux(1) / conductance, step.num_dofs]


@pytest.mark.parametrize(("dim", "method"), [(2, m) for m in HIGHER] + [(3, LOWEST[0])], ids=name)
def test_results_scale_with_the_data_and_the_mesh(dim, method):
    expected = scaled_results(dim, method)
    for scaling in ({"factor": 1e-12}, {"factor": 1e12}, {"size": 1e-6}, {"size": 1e6}):
        np.testing.assert_allclose(scaled_results(dim, method, **scaling), expected, rtol=1e-7)


@pytest.mark.parametrize(("aspect", "anisotropy"), [(1e4, 1.0), (1.0, 1e4), (1e4, 1e4)])
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_the_default_penalty_is_coercive(dim, degree, aspect, anisotropy):
    points, cells = box_arrays(dim, 3 if dim == 2 else 2)
    points[:, 1] /= aspect
    rng = np.random.default_rng(3)
    rotations = np.linalg.qr(rng.normal(size=(len(cells), dim, dim)))[0]
    tensors = (rotations * [anisotropy, 1, 1][:dim]) @ rotations.mT
    mesh = build_mesh(points, cells)
    A = cell_function(mesh, tensors * 100 ** rng.random((len(cells), 1, 1)))
    problem, method = deq.Problem(mesh, A=A, f=1.0), deq.SIPG(degree)
    uh = deq.solve(problem, method)

    discrete, load = discretise(problem, method)
    matrix = discrete.solver(load).system.matrix[:, :]
    diagonal = np.sqrt(matrix.diagonal())
    assert np.linalg.eigvalsh(matrix / np.outer(diagonal, diagonal))[0] > 0
    assert deq.estimate(problem, uh).defect < 1e-4
