#!/usr/bin/env bash
# Runs a command in this checkout with Debian 13's own DOLFINx, PETSc, hypre and Open MPI:
#
#     sudo bash scripts/debian.sh python -m pytest tests/test_solvers.py
#
# Debian 13 itself gets the packages installed. Any other system gets a chroot of 4 GB in
# $DEBIAN_ROOT, which is kept for the next run. Delete that folder to undo it.
set -euo pipefail
cd "$(dirname "$0")/.."

PACKAGES=(
    python3-dolfinx python3-dolfinx-real python3-petsc4py-real openmpi-bin
    gcc libc6-dev make python3-dev python3-setuptools python3-venv
    python3-h5py python3-numba python3-rich python3-scipy
    python3-matplotlib python3-pyvista libegl1 libgl1-mesa-dri xauth xvfb
    python3-gmsh python3-meshio python3-pytest python3-pytest-timeout python3-pytest-xdist
)
DEBIAN_ROOT=${DEBIAN_ROOT:-/var/cache/dolfinx-equilibrated/debian13}
VENV=/var/cache/dolfinx-equilibrated/venv

run_here() {
    source scripts/apt.sh
    install_debian_packages "${PACKAGES[@]}"
    if [[ ! $VENV/ready -nt pyproject.toml ]]; then
        /usr/bin/python3 -m venv --clear --system-site-packages "$VENV"
        "$VENV/bin/pip" install --quiet --no-index --no-deps --no-build-isolation --editable .
    fi
    touch "$VENV/ready"
    export VENV PATH=$VENV/bin:$PATH OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
    # Debian's VTK draws only on a screen, so it gets a virtual one.
    exec xvfb-run --auto-servernum "$@"
}

make_chroot() {
    source scripts/apt.sh
    command -v debootstrap >/dev/null || install_debian_packages debootstrap
    # Only a complete system gets the name, so an interrupted run starts again.
    rm -rf --one-file-system "$DEBIAN_ROOT.partial"
    mkdir -p "$DEBIAN_ROOT.partial"
    unshare --mount debootstrap --variant=minbase trixie "$DEBIAN_ROOT.partial"
    mv "$DEBIAN_ROOT.partial" "$DEBIAN_ROOT"
}

run_in_chroot() {
    [[ -d $DEBIAN_ROOT ]] || make_chroot
    cp /etc/hosts /etc/resolv.conf "$DEBIAN_ROOT/etc/"
    mkdir -p "$DEBIAN_ROOT/checkout"
    # The mounts are in a namespace of their own, and end with the command.
    exec unshare --mount bash -ec '
        for folder in dev proc sys; do mount --rbind "/$folder" "$0/$folder"; done
        mount --bind . "$0/checkout"
        exec chroot "$0" env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin \
            bash /checkout/scripts/debian.sh "$@"' "$DEBIAN_ROOT" "$@"
}

if [[ $# == 0 || $(id -u) != 0 ]]; then
    echo "Run this as root, with a command: sudo bash scripts/debian.sh COMMAND..." >&2
    exit 2
fi
if grep -qx VERSION_CODENAME=trixie /etc/os-release; then
    run_here "$@"
else
    run_in_chroot "$@"
fi
