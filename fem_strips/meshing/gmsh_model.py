"""A model of our own in gmsh, which the user may be working with too."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from fem_strips.runtime.stack.process_state import preserve_process_state

_ALWAYS = {"General.Terminal": 0, "General.AbortOnError": 2, "General.NumThreads": 1}


def require_gmsh() -> Any:
    try:
        import gmsh
    except ImportError as error:
        raise ImportError(
            "triangles, .msh, .inp and .stl need gmsh, which comes with fem-strips[mesh]; in the "
            'folder of fem_strips, run: pip install ".[mesh]"'
        ) from error
    except OSError as error:
        raise ImportError(
            f"gmsh lacks a library of the system ({error}). On Debian and Ubuntu: apt install "
            "libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2"
        ) from error
    return gmsh


@contextmanager
def own_model(options: Mapping[str, float]) -> Iterator[Any]:
    """A new model under these `options`. Afterwards gmsh and the process are as they were."""
    gmsh = require_gmsh()
    with preserve_process_state(gmsh.lib), _model_of(gmsh, _ALWAYS | dict(options)) as model:
        yield model


@contextmanager
def _model_of(gmsh: Any, options: Mapping[str, float]) -> Iterator[Any]:
    was_running = gmsh.isInitialized()
    if not was_running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current = gmsh.model.getCurrent()
    settings = {name: gmsh.option.getNumber(name) for name in options}
    box = [[gmsh.option.getNumber(f"General.{end}{x}") for x in "XYZ"] for end in ("Min", "Max")]
    for name, value in options.items():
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
