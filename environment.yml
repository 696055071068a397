# The FEniCS project's own build of DOLFINx. ./run reads this list too, and pip brings the rest.
name: fem-strips
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - h5py
  - pip
  - pip:
      - .[mesh,scans,scribbles]
