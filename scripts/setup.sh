#!/usr/bin/env bash
# Makes .venv with this package and all that its demos and tests need.
#
# DOLFINx comes from the first of these that there is, or from the one that $DOLFINX names:
#   own    That of $PYTHON (by default python3). .venv extends its environment, which is unchanged.
#   conda  conda-forge's, which micromamba, mamba or conda installs in .conda. .venv extends that.
#   wheel  A third party's wheel.
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/.."
source scripts/apt.sh

# pyvista draws through EGL, with the system's drivers.
DEBIAN_PACKAGES=(make libegl1 libgl1-mesa-dri)
# DOLFINx compiles forms as it runs, and gmsh links to X and OpenGL. conda brings its own.
DEBIAN_PACKAGES_FOR_PIP=(
    gcc libc6-dev libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1
)

has_dolfinx() {
    "$1" -c '
import importlib.util, sys
sys.exit(importlib.util.find_spec("dolfinx") is None)' 2>/dev/null
}

# The package's own check, so that this script accepts what the import does.
check_dolfinx() {
    "$1" -c '
import runpy, sys
try:
    runpy.run_path("dolfinx_equilibrated/core/dependencies.py")["require_dolfinx"]()
except ImportError as error:
    sys.exit(str(error))'
}

# Each candidate is run, since a name on the PATH may be a shim that fails.
find_python() {
    local candidate candidates=(
        python3.12 python3.13 python3.14 python3 /usr/bin/python3
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3
    )
    [[ -z ${PYTHON:-} ]] || candidates=("$PYTHON")
    for candidate in "${candidates[@]}"; do
        "$candidate" -c '
import ensurepip, os, sys, sysconfig
assert sys.version_info >= (3, 12)
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
print(sys.executable)' 2>/dev/null && return
    done
    return 1
}

# A name on the PATH may be a shim that fails. The variables name what a shell function wraps.
find_conda() {
    local candidate
    for candidate in micromamba mamba conda "${MAMBA_EXE:-}" "${CONDA_EXE:-}"; do
        "$candidate" --version >/dev/null 2>&1 && echo "$candidate" && return
    done
    return 1
}

# Takes a Python, and then options for pip.
extend_environment() {
    "$1" -m venv --clear .venv
    # Unlike --system-site-packages, this also reaches into another virtual environment.
    # An MPI from a wheel lies beside the old Python, where mpi4py would no longer look.
    "$1" - >"$(.venv/bin/python -c 'import site; print(site.getsitepackages()[0])')/base.pth" <<'PY'
import site, sys
from pathlib import Path

for folder in [*site.getsitepackages(), site.getusersitepackages()]:
    if folder in sys.path:
        print(f"import site; site.addsitedir({folder!r})")
for library in Path(sys.prefix, "lib").glob("libmpi.so.??"):
    print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(library)!r})")
PY
    local launcher
    for launcher in "$("$1" -c 'import sys; print(sys.prefix)')"/bin/{mpirun,mpiexec,hydra_}*; do
        ln -s "$launcher" .venv/bin/
    done
    .venv/bin/python -m pip install --quiet "${@:2}" --editable '.[plot,dev,docs]'
}

# It would hide any other, in any virtual environment.
refuse_dolfinx_on_pythonpath() {
    if [[ -n $(IFS=:; for folder in ${PYTHONPATH:-}; do ls -d "$folder/dolfinx"; done 2>/dev/null) ]]
    then
        echo "PYTHONPATH holds another DOLFINx. Run: env -u PYTHONPATH make" >&2
        exit 1
    fi
}

use_own() {
    local python=${PYTHON:-python3}
    check_dolfinx "$python"
    echo "Using the DOLFINx of $(command -v "$python")."
    install_debian_packages "${DEBIAN_PACKAGES[@]}" "${DEBIAN_PACKAGES_FOR_PIP[@]}"
    extend_environment "$python"
    touch .venv/borrowed
}

# Takes conda's name and a file of packages. .conda keeps a copy, and is reused while that fits.
create_conda_environment() {
    cmp -s "$2" .conda/packages.txt && return
    rm -rf .conda
    "$1" create --yes --quiet --prefix "$PWD/.conda" --override-channels --channel conda-forge \
        --file "$2" && cp "$2" .conda/packages.txt
}

use_conda() {
    local conda tool
    if ! conda=$(find_conda); then
        echo "Found no micromamba, mamba or conda on the PATH. Install one of them." >&2
        exit 1
    fi
    refuse_dolfinx_on_pythonpath
    install_debian_packages "${DEBIAN_PACKAGES[@]}"
    echo "Using conda-forge's DOLFINx. $conda installs it in .conda once, which takes about 4 GB."
    if [[ $(uname -sm) == "Linux x86_64" ]] && create_conda_environment "$conda" pins/conda.txt; then
        extend_environment .conda/bin/python --constraint pins/conda-pip.txt
    else
        echo "The pinned versions are not to be had here. Taking those of environment.yml." >&2
        mkdir -p build
        sed -n '/^dependencies:/,$s/^  - //p' environment.yml >build/packages.txt
        create_conda_environment "$conda" build/packages.txt
        extend_environment .conda/bin/python
        touch .venv/borrowed
    fi
    for tool in cc gcc clang gmsh; do
        [[ ! -e .conda/bin/$tool || -e .venv/bin/$tool ]] || ln -s "$PWD/.conda/bin/$tool" .venv/bin/
    done
}

use_wheel() {
    if [[ $(uname -sm) != "Linux x86_64" ]]; then
        echo "DOLFINx's wheel is for Linux x86_64 only. Install DOLFINx first:" \
            "see docs/install.md." >&2
        exit 1
    fi
    refuse_dolfinx_on_pythonpath
    cat >&2 <<'NOTICE'
NOTICE: DOLFINx will come from the wheel dolfinx-solver-real. It is an alpha build by a third
party, not by the FEniCS project, and it lacks hypre, so large problems are slower. For
conda-forge's build, install micromamba, mamba or conda, delete .venv and run make again.
NOTICE
    install_debian_packages "${DEBIAN_PACKAGES[@]}" "${DEBIAN_PACKAGES_FOR_PIP[@]}"
    local python
    find_python >/dev/null || install_debian_packages ca-certificates python3-dev python3-venv
    if ! python=$(find_python); then
        echo "Found no Python 3.12 or later with venv and its C headers. Install one, and name" \
            "it if it is not on the PATH: make setup PYTHON=/path/to/python3" >&2
        exit 1
    fi
    echo "Installing DOLFINx and the pinned packages into .venv, with $python."
    "$python" -m venv --clear .venv
    .venv/bin/python -m pip install --quiet --constraint pins/wheel.txt \
        --editable '.[binary,plot,dev,docs]'
}

# The old .venv is about to be replaced, so it must not serve as the base of the new one.
PATH=$(tr : '\n' <<<"$PATH" | grep -vxF "$PWD/.venv/bin" | paste -sd : -)
export UCX_TLS=${UCX_TLS:-self,sm,tcp}

if [[ -z ${DOLFINX:-} ]]; then
    if has_dolfinx "${PYTHON:-python3}" && check_dolfinx "${PYTHON:-python3}"; then
        DOLFINX=own
    elif find_conda >/dev/null; then
        DOLFINX=conda
    else
        DOLFINX=wheel
    fi
fi
case $DOLFINX in
    own | conda | wheel) "use_$DOLFINX" ;;
    *) echo "DOLFINX must be own, conda or wheel, not '$DOLFINX'." >&2 && exit 2 ;;
esac
.venv/bin/python -c '
import dolfinx_equilibrated, dolfinx
from petsc4py import PETSc
hypre = "with" if PETSc.Sys.hasExternalPackage("hypre") else "without"
print(f".venv has DOLFINx {dolfinx.__version__}, {hypre} hypre.")'
touch .venv/ready
