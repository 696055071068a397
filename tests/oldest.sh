#!/usr/bin/env bash
# The tests, with each library at the lowest version that pyproject.toml allows. Needs xvfb-run.
#   tests/oldest.sh [PYTEST ARGS]      (OLDEST=FOLDER keeps the environment between runs)
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
python=$("$root/run" python -c 'import sys; print(sys._base_executable)')
venv=${OLDEST:-$(mktemp -d)}
[[ -n ${OLDEST:-} ]] || trap 'rm -rf "$venv"' EXIT
export PATH=$venv/bin:$PATH UCX_TLS=self,sm HYDRA_IFACE=lo PYTHONPATH=$root

install() { pip install --quiet --disable-pip-version-check "$@"; }
pinned() { grep -iE "^($1)==" "$root/constraints.txt"; }

if [[ ! -e $venv/ready ]]; then
    "$python" -m venv "$venv"
    # shellcheck disable=SC2046
    install $(pinned 'mpich|cffi|hypothesis|pytest|pytest-xdist|gmsh') 'setuptools<80' wheel
    floors=$("$python" -c 'import sys, tomllib
project = tomllib.load(open(sys.argv[1], "rb"))["project"]
print(*project["dependencies"], *project["optional-dependencies"]["scans"])' "$root/pyproject.toml")
    # shellcheck disable=SC2086
    install --no-build-isolation ${floors//>=/==} 'vtk<9.4'
    # The wheels ask for NumPy 2, and work without. They cannot take a communicator of mpi4py 3.
    # shellcheck disable=SC2046
    install --no-deps $(pinned 'dolfinx-solver-real|fenics-[a-z]*')
    mkdir "$venv/oldest-mpi4py"
    cp -r "$venv"/lib/python*/site-packages/mpi4py "$venv/oldest-mpi4py"
    install mpi4py==4.1.0  # 4.0 does not compile with this MPICH.
    touch "$venv/ready"
fi
cd "$root"
PYTHONPATH=$venv/oldest-mpi4py:$root timeout 300 mpiexec -n 2 python -m pytest -q -p no:cacheprovider \
    tests/runtime/test_collectives.py tests/runtime/test_partition.py tests/method/test_selection.py
# If Numba's private parts differ, this says which, and spares the wait for all other failures.
python -m pytest -q -p no:cacheprovider tests/runtime/test_numba_internals.py
# This imagecodecs reads packed samples but cannot write the tests' files, and Numba 0.59 leaks a
# little memory in each call. This VTK draws only through X.
xvfb-run -a python -m pytest -n 2 -m "" -k "not (4-bit or 12-bit or value_range0 or long_time_loop)" "$@"
