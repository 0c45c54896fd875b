#!/usr/bin/env bash
# Makes .venv with this package and all that its demos and tests need.
#
# If $PYTHON (by default python3) imports DOLFINx, .venv extends that environment and leaves
# it unchanged. Otherwise .venv gets the versions in requirements.txt, with DOLFINx.
set -euo pipefail
shopt -s nullglob
cd "$(dirname "$0")/.."
source scripts/apt.sh

# DOLFINx compiles forms as it runs, gmsh links to X and OpenGL, and pyvista draws through EGL.
DEBIAN_PACKAGES=(
    gcc libc6-dev make
    libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1
    libegl1 libgl1-mesa-dri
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
    .venv/bin/python -m pip install --quiet --editable '.[plot,dev,docs]'
    touch .venv/borrowed
}

new_environment() {
    if [[ $(uname -sm) != "Linux x86_64" ]]; then
        echo "DOLFINx's wheel is for Linux x86_64 only. Install DOLFINx first:" \
            "see docs/install.md." >&2
        exit 1
    fi
    # A DOLFINx on PYTHONPATH would hide the wheel, in any virtual environment.
    if [[ -n $(IFS=:; for folder in ${PYTHONPATH:-}; do ls -d "$folder/dolfinx"; done 2>/dev/null) ]]
    then
        echo "PYTHONPATH holds a DOLFINx that cannot be used. Run: env -u PYTHONPATH make" >&2
        exit 1
    fi
    local python
    find_python >/dev/null || install_debian_packages ca-certificates python3-dev python3-venv
    if ! python=$(find_python); then
        echo "Found no Python 3.12 or later with venv and its C headers. Install one, and name" \
            "it if it is not on the PATH: make setup PYTHON=/path/to/python3" >&2
        exit 1
    fi
    echo "Installing DOLFINx and the pinned packages into .venv, with $python."
    "$python" -m venv --clear .venv
    .venv/bin/python -m pip install --quiet --constraint requirements.txt \
        --editable '.[binary,plot,dev,docs]'
}

# The old .venv is about to be replaced, so it must not serve as the base of the new one.
PATH=$(tr : '\n' <<<"$PATH" | grep -vxF "$PWD/.venv/bin" | paste -sd : -)
export UCX_TLS=${UCX_TLS:-self,sm,tcp}

install_debian_packages "${DEBIAN_PACKAGES[@]}"
if has_dolfinx "${PYTHON:-python3}" && check_dolfinx "${PYTHON:-python3}"; then
    echo "Using the DOLFINx of $(command -v "${PYTHON:-python3}")."
    extend_environment "${PYTHON:-python3}"
else
    new_environment
fi
.venv/bin/python -c 'import dolfinx_equilibrated'
touch .venv/ready
