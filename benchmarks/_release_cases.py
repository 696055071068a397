"""The cases of release.py, for the package in the folder that is named. Only public names serve."""

import ctypes
import gc
import pickle
import re
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
from _phantom import phantom
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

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


TRIANGLES = partial(front, 2, 50), partial(front, 2, 500)
TETRAHEDRA = partial(front, 3, 16), partial(front, 3, 36)


def with_curves(detect, data):
    """A search, and then the tracing of its curves."""
    result = detect(data)
    _ = result.polylines
    return result


def with_regions(detect, data):
    """A search, and then the closing of its curves or surfaces."""
    result = detect(data)
    _ = result.region_properties
    return result


def with_everything(detect, data):
    """A route that finds regions, and then all that is derived from those."""
    result = detect(data)
    for name in "history", "polylines", "edges", "phases", "phase_tags":
        getattr(result, name, None)
    return result


def with_mesh(detect, data):
    result = detect(data)
    result.to_mesh()
    return result


def search_cases(photographs, volume):
    """Each is a name, a function, and ways to make small data, which compile, and the true data."""
    for name, image in photographs.items():
        options = [{"method": method} for method in METHODS]
        if name == "Parrots":
            options += [{"feature": "straight"}, {"feature": "dark"}]
        for option in options:
            (kind,) = option.values()
            detect = partial(fem_strips.detect, **option)
            yield f"{name}: {kind}", detect, image[:200, :200].copy, image.copy
    for name, image in np.load("streets.npz").items():
        detect = partial(with_curves, partial(fem_strips.detect, feature="straight"))
        yield f"York Urban {name}: straight", detect, image[:200, :200].copy, image.copy
    parrots = photographs["Parrots"]
    for feature in "edges", "straight":
        traced = partial(with_curves, partial(fem_strips.detect, feature=feature))
        yield f"Parrots: {feature}, traced", traced, parrots[:200, :200].copy, parrots.copy
    for method in METHODS:
        detect = partial(fem_strips.detect_function, method=method)
        yield f"triangles: {method}", detect, *TRIANGLES
        if method != "balls":
            yield f"tetrahedra: {method}", detect, *TETRAHEDRA
            detect = partial(fem_strips.detect_volume, method=method)
            yield f"volume: {method}", detect, volume[::3, ::3, ::3].copy, volume.copy


def region_cases(photographs, volume):
    """As `search_cases`, for regions that are closed up, given, or found by a partition."""
    parrots = photographs["Parrots"]
    coins = np.tile(photographs["coins"], (2, 2))
    kinds = {
        "coins": (fem_strips.detect, coins, np.s_[:200, :200]),
        "volume": (fem_strips.detect_volume, volume, np.s_[::3, ::3, ::3]),
    }
    closed_up = partial(with_regions, fem_strips.detect)
    yield "Parrots: refined, closed up", closed_up, parrots[:200, :200].copy, parrots.copy
    for name, (detector, data, part) in kinds.items():
        middle = float(data.mean())
        labels = (gaussian_filter(data, 2) > middle).astype(np.uint8)
        smooth = gaussian_filter(data.astype(float), 2)
        search = partial(detector, feature="edges")
        yield f"{name}: refined, closed up", partial(with_regions, search), *ways(data, part)
        routes = {
            "labels": ({"feature": "labels"}, labels),
            "level": ({"level": middle}, smooth),
            "phases": ({"phases": 2}, data),
            **{each: ({"feature": each}, data) for each in ("grains", "network", "particles")},
        }
        for route, (options, values) in routes.items():
            detect = partial(with_everything, partial(detector, **options))
            yield f"{name}: {route}", detect, *ways(values, part)
        detect = partial(detector, feature="labels")
        yield f"{name}: labels, regions alone", detect, *ways(labels, part)
        yield f"{name}: labels, meshed", partial(with_mesh, detect), *ways(labels, part)
    for name, makers in ("triangles", TRIANGLES), ("tetrahedra", TETRAHEDRA):
        closed_up = partial(with_regions, fem_strips.detect_function)
        yield f"{name}: refined, closed up", closed_up, *makers
        for options in {"level": 0}, {"phases": 2}:
            (route,) = options
            detect = partial(with_everything, partial(fem_strips.detect_function, **options))
            yield f"{name}: {route}", detect, *makers


def ways(data, part):
    return data[part].copy, data.copy


def memory(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measured(detect, data):
    """The result; and the seconds, with the bytes by which the process grew."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the earlier peak.
    before, start = memory("VmRSS"), time.perf_counter()
    result = detect(data)
    return result, (time.perf_counter() - start, memory("VmHWM") - before)


def centres(result):
    strips = result.plates if hasattr(result, "plates") else result.strips
    return np.column_stack([strips[x] for x in "xyz" if x in strips.dtype.names])


def labels(result):
    """Those of the pixels or voxels, or of a field's cells in the order in which they were made."""
    if hasattr(result, "regions"):
        return result.regions
    topology = result.u.function_space.mesh.topology
    owned = topology.index_map(topology.dim).size_local
    rows = np.c_[topology.original_cell_index, result.region_tags.values][:owned]
    rows = np.concatenate(comm.allgather(rows))
    return rows[rows[:, 0].argsort(), 1]


def main():
    warnings.simplefilter("ignore", UserWarning)  # Not every route suits these data.
    assert fem_strips.__file__.startswith(sys.argv[1])
    data = dict(np.load("photographs.npz")), phantom(noise=20)[0]
    found = {}
    for cases in search_cases, region_cases:
        for name, detect, small, large in cases(*data):
            if re.search(sys.argv[2], name):
                detect(small())
                result, cost = measured(detect, large())
                regions = labels(result) if cases is region_cases else None
                found[name] = {"strips": centres(result), "labels": regions, "cost": cost}
                del result
    if comm.rank == 0:
        Path("found.pickle").write_bytes(pickle.dumps(found))


main()
