"""A model of our own in gmsh, which the user may be working with too."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fem_strips.runtime.process_state import process_state_kept

# All that a user's own settings could change in our mesh. Its lengths are counted in mesh sizes.
_OPTIONS = {
    "General.Terminal": 0,
    "General.AbortOnError": 2,
    "General.NumThreads": 1,
    "Geometry.Tolerance": 1e-8,
    "Geometry.ScalingFactor": 1,
    "Mesh.Algorithm": 5,  # Delaunay. The frontal method slows down more as the mesh grows.
    "Mesh.ElementOrder": 1,
    "Mesh.MeshOnlyEmpty": 0,
    "Mesh.MeshOnlyVisible": 0,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromCurvature": 0,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeMax": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.RandomFactor": 1e-12,
    "Mesh.RandomSeed": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.Smoothing": 2,
    "Mesh.SubdivisionAlgorithm": 0,
}


def require_gmsh() -> Any:
    try:
        import gmsh
    except ImportError as error:
        raise ImportError(
            'a mesh needs gmsh, which the extra `mesh` brings: pip install "fem-strips[mesh]"'
        ) from error
    except OSError as error:
        raise ImportError(
            f"gmsh lacks a library of the system ({error}). On Debian and Ubuntu: apt install "
            "libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2"
        ) from error
    return gmsh


@contextmanager
def own_model() -> Iterator[Any]:
    """A new model under our options. Afterwards gmsh and the process are as they were."""
    gmsh = require_gmsh()
    with process_state_kept(gmsh.lib), _model_of(gmsh) as model:
        yield model


@contextmanager
def _model_of(gmsh: Any) -> Iterator[Any]:
    was_running = gmsh.isInitialized()
    if not was_running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current = gmsh.model.getCurrent()
    settings = {name: gmsh.option.getNumber(name) for name in _OPTIONS}
    box = [[gmsh.option.getNumber(f"General.{end}{x}") for x in "XYZ"] for end in ("Min", "Max")]
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add("fem_strips")
    try:
        yield gmsh.model
    finally:
        if was_running:
            gmsh.model.remove()
            # All models share the box of the last one synchronized, and default sizes follow it.
            gmsh.model.add("fem_strips")
            for corner in box:
                gmsh.model.geo.addPoint(*corner)
            gmsh.model.geo.synchronize()
            gmsh.model.remove()
            if gmsh.model.getCurrent() != current:
                gmsh.model.setCurrent(current)
            for name, value in reversed(settings.items()):
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()
