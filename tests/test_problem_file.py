"""The problem file, as people type it and editors save it."""

import codecs
import unicodedata

from mpi4py import MPI

import numpy as np
import pytest
from cli_cases import LAYERS, NAMES, shared_folder, write_case
from mesh_cases import assert_quiet, assert_warned

import dolfinx_equilibrated as deq
from dolfinx_equilibrated.problemfiles.read import read_problem_file
from dolfinx_equilibrated.problemfiles.toml_text import MAX_BYTES

pytestmark = pytest.mark.parallel

HEAD = 'version = 1\nmesh = "square.msh"\n'


@pytest.fixture
def read(tmp_path):
    def read(content, **mesh):
        path = write_case(shared_folder(tmp_path), content, **mesh)
        return read_problem_file(path, MPI.COMM_WORLD)

    return read


def test_every_kind_of_entry(read):
    file = read(
        HEAD
        + """
        [A]
        1 = [[2, "1/2"], [0.5, 1]]
        steel = "3 * 1e-9"
        [f]
        steel = "x * y"
        [dirichlet]
        "#1" = -2
        [neumann]
        top = "2 * pi"
        [solve]
        method = "SIPG"
        degree = 2
        max-dofs = 1e5
        """
    )
    problem = file.problem
    assert problem.A[1].tolist() == [[2, 0.5], [0.5, 1]]
    assert problem.A[2] == pytest.approx(3e-9)
    assert problem.f.keys() == {2}
    assert problem.f[2](np.array([[2.0], [3.0], [0.0]])) == 6
    assert (problem.dirichlet, problem.neumann) == ({1: -2}, {3: 2 * np.pi})
    assert file.settings == {"method": "sipg", "degree": 2, "max_dofs": 100_000}
    assert file.materials.names == {1: "grès fin", 2: "steel"}


@pytest.mark.parametrize(
    ("text", "dirichlet", "neumann"),
    [
        ("", 0, None),
        ("[neumann]\ntop = 1", 0, {3: 1}),
        ("neumann = 0", None, 0),
        ("neumann = 2\n[dirichlet]\nleft = 1", {1: 1}, 2),
    ],
)
def test_defaults(read, text, dirichlet, neumann):
    problem = read(HEAD + text).problem
    assert (problem.A, problem.f, problem.dirichlet, problem.neumann) == (1, 0, dirichlet, neumann)


SAME_AS_LAYERS = {
    "utf-8 with a mark": LAYERS.encode("utf-8-sig"),
    "utf-16 le": codecs.BOM_UTF16_LE + LAYERS.replace("\n", "\r\n").encode("utf-16-le"),
    "utf-16 be": codecs.BOM_UTF16_BE + LAYERS.encode("utf-16-be"),
    "utf-32": LAYERS.encode("utf-32"),
    "old mac line ends": LAYERS.replace("\n", "\r"),
    "decomposed accents": unicodedata.normalize("NFD", LAYERS),
    "other case": LAYERS.replace("[A]", "[a]").replace("vers", "Vers").replace("diri", "DIRI"),
    "windows path": LAYERS.replace('"square.msh"', r"'.\square.msh'"),
    "numbers": LAYERS.replace("steel", "2").replace("right", '"#2"'),
}


@pytest.mark.parametrize("variant", SAME_AS_LAYERS)
def test_variants_give_the_same_problem(read, variant):
    problem = read(SAME_AS_LAYERS[variant]).problem
    assert (problem.A, problem.dirichlet) == ({1: 1, 2: 3}, {1: 1, 2: 0})


REFUSALS = [
    (LAYERS.encode("cp1252"), "Line 5 is not valid UTF-8"),
    (LAYERS.encode("utf-16-le"), "UTF-16 with no byte-order mark"),
    (LAYERS + "#" * MAX_BYTES, "limit of 1 MiB"),
    ("$MeshFormat\n", "not a problem file"),
    ("", "no version"),
    ("version = 2\nnew = 1", "version = 2.*upgrade"),
    ("version = true", "version = True"),
    ("version = 1", "names no mesh"),
    (HEAD + "diriclet = 0", "Did you mean 'dirichlet'"),
    (HEAD + "rtol = 0.1", r"belongs under \[solve\]"),
    (HEAD + "A = 1\na = 2", "A is given twice"),
    (HEAD + "A = 1\n[A]", "each key once"),
    (HEAD + "A = 0", "must be positive"),
    (HEAD + "A = 1,5", "line 3.*decimals with a point"),
    (HEAD + "A = [1, 2]", "square list of rows"),
    (HEAD + "A = [[1, 2], [0, 1]]", "not symmetric"),
    (HEAD + "A = " + "[" * 5000, "nest too deeply"),
    (HEAD + "f = sin(x)", "in quotes"),
    (HEAD + "f = “x”", "straight quotes"),
    (HEAD + "f = nan", "finite number"),
    (HEAD + "f = true", "finite number"),
    (HEAD + 'f = "z"', "planar"),
    (HEAD + '[f]\nsteel = "1 +"', "f: 'steel': The formula"),
    (HEAD + 'flatten = "no"', "true or false"),
    (HEAD + "[solve]\ndegre = 1", "Did you mean 'degree'"),
    (HEAD + "[solve]\ndegree = 1.5", "degree must be"),
    (HEAD + "[solve]\nrtol = 5", "0.01 for 1%"),
    (HEAD + "[solve]\nmax_dofs = inf", "whole number"),
    (HEAD + '[solve]\nmethod = "lagrang"', "Did you mean 'lagrange'"),
    (LAYERS + "f = 1", r"above the first \[table\]"),
    (LAYERS + "1 = 2", "'left' is given twice"),
    (LAYERS + "9 = 2", "no boundary '9'. It has '1: left'"),
    (LAYERS + "steel = 2", "dimension 2"),
    (HEAD + "dirichlet = 0\nneumann = 1", "both cover the whole boundary"),
    (HEAD + "A = [[1]]", "must have 2 rows"),
    (HEAD + "c = -1", "must not be negative"),
    (HEAD + '[A]\n1 = 1\nsteel = "0.75 - x"', r"A of 'steel' is not positive definite at \("),
    (HEAD + 'A = [[1, 0], [0, "z"]]', "planar"),
    (HEAD + "[robin]\nleft = 7.7", "'left': Give the value outside"),
    (HEAD + "[robin]\nleft = {resistance = 1}", "Give the value outside"),
    (HEAD + "robin = {resistance = 1, coefficient = 1, value = 0}", "either"),
    (HEAD + "[robin]\nleft = {resistence = 1, value = 0}", "Did you mean 'resistance'"),
    (HEAD + "[robin]\nleft = {resistance = 0, value = 0}", r"under \[dirichlet\]"),
    (LAYERS + "[robin]\nleft = {resistance = 1, value = 0}", "both Dirichlet and Robin"),
    (HEAD + '[quantities]\nflow = "left"', "Give one of flow, mean"),
    (HEAD + '[quantities]\nq = {flow = "lefd"}', "'q': .*Did you mean 'left'"),
    (HEAD + '[quantities]\nq = {flow = "left", rtol = 5}', "0.01 for 1%"),
    (HEAD + "[quantities]\nq = {flow = []}", "Name a group"),
    (HEAD + '[quantities]\nq = {flow = ["left", "interface"]}', "some inside the mesh"),
    (HEAD + "[quantities]\nq = {mean = 1}", "'surface 1' for the material"),
    (HEAD + '[quantities]\nq = {mean = ["left", "steel"]}', "two quantities"),
    (HEAD + "[quantities]\nq = {value = 1}", "coordinates"),
    (HEAD + "[quantities]\nq = {value = [0, 0, 1]}", "a point has 2"),
    (HEAD + "[quantities]\nq = {value = [0, 2]}", "'q': .*outside the mesh"),
    (HEAD + "facets = 1", "names no facets"),
    (LAYERS + "[neumann]\nleft = 2", "'left' is both Dirichlet and Neumann"),
    (LAYERS.replace("left", "Left"), "Did you mean 'left'"),
    (LAYERS.replace("steel = 3.0", ""), "no value for 'steel'"),
    (LAYERS.replace('"grès fin"', "grès fin"), "spaces or accents in quotes"),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS, ids=[pair[1] for pair in REFUSALS])
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"problem.toml: .*{message}"):
        read(content)


def test_a_name_that_is_another_groups_number_is_not_guessed(read):
    names = NAMES | {(1, 1): "2"}
    with pytest.raises(ValueError, match="'#1', '#2'"):
        read(HEAD + "[dirichlet]\n2 = 5", names=names)
    assert read(HEAD + '[dirichlet]\n"#1" = 5', names=names).problem.dirichlet == {1: 5}


def test_a_material_and_a_boundary_may_share_a_name(read):
    file = read(LAYERS.replace("right", "steel"), names=NAMES | {(1, 2): "steel"})
    assert (file.problem.A, file.problem.dirichlet) == ({1: 1, 2: 3}, {1: 1, 2: 0})


def values(file):
    uh = deq.solve(file.problem, deq.Lagrange(2))
    return {n: deq.quantity_bounds(file.problem, uh, q).value for n, q in file.quantities.items()}


def test_a_wall_with_surface_resistances_and_every_kind_of_quantity(read, caplog):
    """The resistances add to 0.25 + 0.5 + 0.125 + 0.125, so 20 flows, and u = 15, 5 and 2.5."""
    file = read(
        HEAD
        + """
        A = {1 = 1, steel = 4}
        [robin]
        left = {resistance = 0.25, value = 20}
        right = {Coefficient = "2^3", value = 0}
        [quantities]
        loss = {flow = "right", rtol = 1e-4}
        net = {flow = ["left", 2]}
        across = {flow = "interface"}
        surface = {mean = "left", atol = 0.01}
        metal = {mean = "steel"}
        all = {mean = true}
        heat = {integral = {steel = 8}}
        probe = {value = [0.25, "1/2"]}
        """
    )
    assert file.problem.dirichlet is None
    assert list(values(file).values()) == pytest.approx(
        [20, 0, 20, 15, 3.75, 6.875, 15, 10], abs=1e-5
    )
    assert (file.quantities["loss"].rtol, file.quantities["surface"].atol) == (1e-4, 0.01)
    assert file.descriptions["across"] == "the flow through interface, out of grès fin"
    assert_quiet(caplog)


@pytest.mark.parametrize("A", ['"1 + x"', '[["1 + x", 0], [0, 7]]'])
def test_reaction_a_varying_conductivity_and_one_robin_condition(read, A):
    """u = x, whose outward flux is -1 on the left, 2 inward on the right, and 0 elsewhere."""
    file = read(
        HEAD
        + f"""
        A = {A}
        c = "3 + y"
        f = "(3 + y) * x - 1"
        robin = {{resistance = "1 + y", value = "x"}}
        neumann = {{left = 1, right = -2}}
        quantities.moment = {{integral = "y"}}
        """
    )
    assert values(file)["moment"] == pytest.approx(0.25)


def test_a_condition_on_an_inner_group_cuts_the_mesh(read, caplog):
    file = read(LAYERS + 'interface = 2\n[quantities]\nfed = {flow = "interface"}')
    assert values(file)["fed"] == pytest.approx(-(1 / 0.5 + 3 * 2 / 0.5))
    assert "both sides" in file.descriptions["fed"] and "'interface'" in file.notes[0]
    assert_quiet(caplog)


def test_slips_get_a_warning(read, caplog):
    read(HEAD)
    assert_warned(caplog, "no [A]")
    assert_warned(caplog, "does not use the group 'interface'")
