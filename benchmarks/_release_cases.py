"""The cases of release.py, for the package in the folder that is named. Only public names serve."""

import ctypes
import re
import sys
import time
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from _phantom import phantom
from dolfinx import fem, mesh

sys.path.insert(0, sys.argv[1])
import fem_strips

METHODS = "refined", "algorithm1", "algorithm2", "balls"
comm = MPI.COMM_WORLD


def front(dimension, n):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(comm, *[n] * dimension)
    domain.geometry.x[:] *= n  # So that lengths count in cells.
    f = fem.Function(fem.functionspace(domain, ("P", 1)))
    f.interpolate(
        lambda x: np.tanh((np.linalg.norm(x[:dimension] - 0.47 * n, axis=0) - 0.3 * n) / 2)
    )
    return f


def cases():
    """The name, the detector, and ways to make small data, which compile, and the true data."""
    photographs, volume = dict(np.load("photographs.npz")), phantom(noise=20)[0]
    for name, image in photographs.items():
        options = [{"method": method} for method in METHODS]
        options += [{"feature": feature} for feature in ("straight", "dark") if name == "Parrots"]
        for option in options:
            detect, (kind,) = partial(fem_strips.detect, **option), option.values()
            yield (
                f"{name} {kind}",
                detect,
                image[:200, :200].copy,
                image.copy,
            )
    for method in METHODS:
        detect = partial(fem_strips.detect_function, method=method)
        yield f"triangles {method}", detect, partial(front, 2, 50), partial(front, 2, 500)
        if method != "balls":
            yield f"tetrahedra {method}", detect, partial(front, 3, 16), partial(front, 3, 36)
            detect = lambda data, m=method: fem_strips.detect_volume(data, method=m)  # noqa: E731
            yield f"volume {method}", detect, volume[::3, ::3, ::3].copy, volume.copy


def memory(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measured(detect, data):
    """The centres of the strips; and the seconds, with the bytes by which the process grew."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the earlier peak.
    before, start = memory("VmRSS"), time.perf_counter()
    result = detect(data)
    cost = time.perf_counter() - start, memory("VmHWM") - before
    strips = result.plates if hasattr(result, "plates") else result.strips
    return np.column_stack([strips[x] for x in "xyz" if x in strips.dtype.names]), cost


assert fem_strips.__file__.startswith(sys.argv[1])
found = {}
for name, detect, small, large in cases():
    if re.search(sys.argv[2], name):
        detect(small())
        found[name], found[f"{name} cost"] = measured(detect, large())
if comm.rank == 0:
    np.savez("found.npz", **found)
