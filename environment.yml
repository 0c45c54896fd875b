# A conda environment with DOLFINx and all that this package needs. See docs/install.md.
name: dolfinx-equilibrated
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx>=0.9
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - h5py>=3.11
  - meshio>=5.3.5
  - numba>=0.61,<0.69
  - numpy>=2
  - rich>=13
  - scipy>=1.12
  - matplotlib-base>=3.8
  - pyvista
  - python-gmsh
  - pip
