"""The benchmarks' true errors, against published values, identities and DOLFINx's assembler."""

from functools import cache, partial

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.integrate import quad

from dolfinx_equilibrated import benchmarks
from dolfinx_equilibrated.core import compat

COMM = MPI.COMM_WORLD

MAKERS = {
    "kellogg": benchmarks.kellogg,
    "kellogg 1e-4": partial(benchmarks.kellogg, exponent=1e-4),
    "kellogg 1.5": partial(benchmarks.kellogg, exponent=1.5),
    "lshape": benchmarks.lshape,
    "corner": benchmarks.reentrant_corner,
    "corner nearly flat": partial(benchmarks.reentrant_corner, angle=np.pi + 0.01),
    "corner 7/4": partial(benchmarks.reentrant_corner, angle=1.75 * np.pi),
    "corner 4.2": partial(benchmarks.reentrant_corner, angle=4.2),
    "slit": benchmarks.slit,
    "peak": benchmarks.peak,
    "wave front": benchmarks.wave_front,
    "fichera": benchmarks.fichera,
}


@cache
def made(name):
    return MAKERS[name]()


def refined(mesh, times, *, toward_origin=False):
    for _ in range(times):
        mesh.topology.create_entities(1)
        edges = None
        if toward_origin:
            vertex = dmesh.locate_entities(mesh, 0, lambda x: ~x.any(axis=0))
            mesh.topology.create_connectivity(0, 1)
            edges = dmesh.compute_incident_entities(mesh.topology, vertex, 0, 1)
        mesh = dmesh.refine(mesh, edges)[0]
    return mesh


def interpolated(mesh, element, function):
    uh = fem.Function(fem.functionspace(mesh, element))
    uh.interpolate(function)
    uh.x.scatter_forward()
    return uh


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


@pytest.mark.parametrize(
    ("name", "norm"),
    [("kellogg", 0.5650115437569), ("lshape", 2.21182713877), ("peak", np.sqrt(np.pi))],
)
@pytest.mark.parallel
def test_energy_norms_match_the_reference_values(name, norm):
    assert made(name).energy_norm == pytest.approx(norm, rel=1e-10)


@pytest.mark.parametrize("angle", [np.pi, np.pi + 0.01, 1.25 * np.pi, 4.2, 6.2, 2 * np.pi])
def test_corner_norms_match_an_integral_over_the_angle(angle):
    exponent = np.pi / angle

    def along_ray(theta):
        return exponent / 2 * max(abs(np.cos(theta)), abs(np.sin(theta))) ** (-2 * exponent)

    kinks = [kink for kink in np.pi / 4 * np.arange(1, 8, 2) if kink < angle]
    energy = quad(along_ray, 0, angle, points=kinks)[0]
    benchmark = benchmarks.reentrant_corner(angle=angle)
    assert benchmark.energy_norm**2 == pytest.approx(energy, rel=1e-9)


def test_kellogg_has_the_published_contrast_and_the_meshes_their_sizes():
    contrast = made("kellogg").problem.A[1]
    assert contrast == pytest.approx(161.4476387975881, rel=1e-14)
    for name, num_edges in [("kellogg", 56), ("lshape", 44)]:
        assert made(name).problem.mesh.topology.index_map(1).size_global == num_edges


@pytest.mark.parametrize(
    ("name", "lengths"),
    [("kellogg", [8, 0]), ("peak", [4, 0]), ("lshape", [6, 2]), ("slit", [8, 2])],
)
@pytest.mark.parallel
def test_facet_tags_split_the_boundary(name, lengths):
    problem = made(name).problem
    ds = ufl.Measure("ds", domain=problem.mesh, subdomain_data=problem.facet_tags)
    assert [integral(1 * ds(tag)) for tag in (1, 2)] == pytest.approx(lengths)


@pytest.mark.parametrize("name", MAKERS)
def test_the_gradient_is_that_of_the_dirichlet_data_and_solves_the_equation(name):
    benchmark = made(name)
    problem, step = benchmark.problem, 1e-5
    dim = problem.mesh.topology.dim
    x = problem.mesh.geometry.x[compat.geometry_dofmap(problem.mesh)].mean(axis=1).T
    shifts = step * np.eye(3)[:dim, :, None]
    slopes = [problem.dirichlet(x + h) - problem.dirichlet(x - h) for h in shifts]
    gradient = benchmark._gradient(x[:dim])
    assert np.array(slopes) / (2 * step) == pytest.approx(gradient, rel=1e-5, abs=1e-9)
    divergence = sum(
        benchmark._gradient((x + h)[:dim])[i] - benchmark._gradient((x - h)[:dim])[i]
        for i, h in enumerate(shifts)
    ) / (2 * step)
    f = problem.f(x) if callable(problem.f) else problem.f
    assert -divergence == pytest.approx(f, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", ["kellogg", "kellogg 1e-4", "kellogg 1.5"])
def test_kellogg_has_a_continuous_solution_and_flux(name):
    benchmark = made(name)
    for along in np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]):
        normal = np.array([-along[1], along[0]])
        x = np.column_stack([0.7 * along + offset * normal for offset in (1e-13, -1e-13, 0, -0.0)])
        values = benchmark.problem.dirichlet(x)
        flux = benchmark._coefficient(x) * (normal @ benchmark._gradient(x))
        assert values == pytest.approx(values[0], rel=1e-9)
        assert flux == pytest.approx(flux[0], rel=1e-7)


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.parallel] * (name == "slit")) for name in MAKERS],
)
def test_the_error_of_a_polynomial_does_not_depend_on_the_mesh(name):
    benchmark = made(name)
    coarse = benchmark.problem.mesh
    # 56 halvings leave cells 1e-17 wide.
    graded = refined(coarse, 56 if coarse.topology.dim == 2 else 3, toward_origin=True)
    size = benchmark.energy_norm / np.sqrt(benchmark._moments[0])
    errors = [
        benchmark.error(interpolated(mesh, ("P", 2), lambda x: size * (x[0] * x[1] - x[1])))
        for mesh in (coarse, refined(coarse, 1), graded)
    ]
    assert errors == pytest.approx([errors[0]] * 3, rel=1e-7)
    constant = interpolated(graded, ("DG", 0), lambda x: 1 + x[0])
    assert benchmark.error(constant) == pytest.approx(benchmark.energy_norm, rel=1e-5)


@pytest.mark.parametrize(
    "element",
    [
        ("CR", 1),
        ("P", 4),
        basix.ufl.element("DG", "triangle", 3, lagrange_variant=basix.LagrangeVariant.legendre),
        basix.ufl.enriched_element(
            [basix.ufl.element("P", "triangle", 1), basix.ufl.element("Bubble", "triangle", 3)]
        ),
    ],
    ids=["CR", "P4", "Legendre", "enriched"],
)
@pytest.mark.parallel
def test_the_error_matches_the_assembler_on_a_smooth_solution(element):
    benchmark = made("wave front")
    mesh = refined(benchmark.problem.mesh, 2)
    uh = interpolated(mesh, element, benchmark.problem.dirichlet)
    x = ufl.SpatialCoordinate(mesh)
    u = ufl.atan(20 * (ufl.sqrt((x[0] + 0.05) ** 2 + (x[1] + 0.05) ** 2) - 0.7))
    squared = integral(ufl.grad(u - uh) ** 2 * ufl.dx(degree=30))
    assert benchmark.error(uh) == pytest.approx(np.sqrt(squared), rel=1e-5)


@pytest.mark.parametrize("name", ["kellogg", "lshape", "slit", "fichera"])
def test_the_interpolant_converges_at_the_rate_of_the_singularity(name):
    """At r^γ the error on uniform meshes falls like h^(γ + d/2 - 1)."""
    benchmark = made(name)
    coarse = benchmark.problem.mesh
    errors = [
        benchmark.error(interpolated(mesh, ("P", 2), benchmark.problem.dirichlet))
        for mesh in (refined(coarse, 1), refined(coarse, 2))
    ]
    rate = {"kellogg": 0.1, "lshape": 2 / 3, "slit": 0.5, "fichera": 0.75}[name]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(rate, rel=0.1)


@pytest.mark.parallel
def test_bad_input_is_refused():
    kellogg = made("kellogg")
    for exponent in (0, 2, np.nan):
        with pytest.raises(ValueError, match="exponent must be"):
            benchmarks.kellogg(exponent=exponent)
    with pytest.raises(ValueError, match="radians"):
        benchmarks.reentrant_corner(angle=270)
    with pytest.raises(TypeError, match="communicator"):
        benchmarks.kellogg(0.5)
    with pytest.raises(TypeError, match="Function"):
        kellogg.error(1.0)
    with pytest.raises(ValueError, match="scalar"):
        kellogg.error(fem.Function(fem.functionspace(kellogg.problem.mesh, ("RT", 1))))
    with pytest.raises(ValueError, match="not finite"):
        kellogg.error(interpolated(kellogg.problem.mesh, ("P", 1), lambda x: x[0] * np.nan))
    unaligned = dmesh.create_rectangle(COMM, [[-1, -1], [1, 1]], [3, 3])
    for mesh in (made("lshape").problem.mesh, made("fichera").problem.mesh, unaligned):
        with pytest.raises(ValueError, match="not a refinement"):
            kellogg.error(fem.Function(fem.functionspace(mesh, ("P", 1))))
