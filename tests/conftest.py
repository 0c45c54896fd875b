import os

from mpi4py import MPI

# Ranks and test processes fill the cores already.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from dolfinx_equilibrated.core.dependencies import import_h5py

# The package has now loaded MPI, which DOLFINx's wheel needs first. meshio needs this.
import_h5py()

pytest_plugins = ["cli_support"]
collect_ignore = ["data"]


def pytest_addoption(parser):
    parser.addoption("--cases", type=int, default=60, help="cases in the bounds' property test")


def pytest_generate_tests(metafunc):
    cases = metafunc.config.getoption("--cases") // (1 if MPI.COMM_WORLD.size == 1 else 3)
    # The cases with every term take several times as long.
    for name, count in {"plain_seed": cases, "wide_seed": cases // 2}.items():
        if name in metafunc.fixturenames:
            metafunc.parametrize(name, range(count))
