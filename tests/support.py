"""Sample pictures, comparisons, and subprocesses."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import skimage.data
from PIL import features
from scipy.spatial import KDTree

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
AVIF = ["AVIF"] * ("avif" in features.get_supported_modules())  # Debian 13's Pillow lacks it.
# The tests may start more ranks than there are cores, so a waiting rank has to yield.
CROWDED = {
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
    "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def photograph(rows=96, columns=128, colour=False):
    if colour:
        return skimage.data.astronaut()[40 : 40 + rows, 150 : 150 + columns]
    return skimage.data.camera()[90 : 90 + rows, 170 : 170 + columns]


def square(low=40, high=200):
    image = np.full((40, 50), high, np.uint8)
    image[10:30, 12:35] = low
    return image


# The attributes that docs/api.md lists for each kind of result.
_OF_ALL = "history parameters solver reading region_properties phase_properties"
_OF_ALL += " region_contacts phase_contacts"
_OF_CURVES = "strips polylines polyline_strengths polyline_widths segments segment_strengths"
_OF_CURVES += " polyline_curvatures"
_OF_GRIDS = "regions phases edges smooth image value_range"
_OF_FIELDS = "f u v cell_tags region_tags facet_tags phase_tags label_tags"
ATTRIBUTES = {
    "Result": f"{_OF_ALL} {_OF_CURVES} {_OF_GRIDS} strength cut channel_axis".split(),
    "VolumeResult": f"{_OF_ALL} {_OF_GRIDS} plates pieces spacing spacing_source surfaces".split(),
    "FunctionResult": f"{_OF_ALL} {_OF_CURVES} {_OF_FIELDS}".split(),
}


def attributes(result):
    """All that the result for an image or a volume shows, with the surfaces as arrays."""
    shown = {name: getattr(result, name) for name in ATTRIBUTES[type(result).__name__]}
    if "surfaces" in shown:
        surfaces = shown["surfaces"]
        arrays = {"points": surfaces.points, "faces": surfaces.faces, **surfaces.cell_data}
        shown["surfaces"] = {name: np.array(values) for name, values in arrays.items()}
    return shown


def centres(strips):
    return np.column_stack([strips[name] for name in "xyz" if name in strips.dtype.names])


def agreement(a, b, tolerance=0.02):
    """The share of the longer list of strips that has a twin in the other."""
    assert len(a) and len(b)
    distance, _ = KDTree(centres(b)).query(centres(a))
    return (distance < tolerance).sum() / max(len(a), len(b))


@contextmanager
def started(*arguments, ranks=1, env=None, prefix=(), **settings):
    """A Python process, or an MPI job, that ends with the block."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    with subprocess.Popen(
        [*prefix, *launcher, sys.executable, *map(str, arguments)],
        env=os.environ | CROWDED | (env or {}),
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | settings,
        stdin=subprocess.DEVNULL,
        text=True,
        errors="replace",
    ) as process:
        try:
            yield process
        finally:
            process.terminate()  # A launcher passes this on to its ranks.
            try:
                process.wait(20)
            except subprocess.TimeoutExpired:
                process.kill()


def python(*arguments, timeout=240, **settings):
    with started(*arguments, **settings) as process:
        out, err = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def on_small_disk(folder, size):
    """A `prefix` under which a process, and no other, sees a tmpfs of so many bytes at `folder`."""
    mount = f'mount -t tmpfs -o size={size} tmpfs "$0"'
    unshare = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    if not shutil.which("unshare") or subprocess.run([*unshare, mount, folder]).returncode:
        pytest.skip("this system lets no user mount a tmpfs")
    return [*unshare, f'{mount} && exec "$@"', folder]


def command(*arguments, **settings):
    return python("-m", "fem_strips", *arguments, **settings)


def succeeded(run):
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-6000:]
    return run


def only_error(run):
    """The one line of a failed command. Open MPI adds a framed note on the exit status."""
    assert run.returncode != 0 and "Traceback" not in run.stderr, run.stderr
    lines = run.stderr.split("-" * 40)[0].splitlines()
    lines = [line for line in lines if "PMIX ERROR" not in line]
    assert len(lines) == 1 and lines[0].startswith("fem-strips: error: "), run.stderr
    return lines[0]
