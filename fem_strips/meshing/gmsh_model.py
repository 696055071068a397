"""A temporary model in gmsh, which leaves the user's own models and options as they are.

gmsh has one global state for the process, and the user's script may be working with it too.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from fem_strips.runtime.stack.process_state import preserve_process_state

_MODEL_NAME = "fem_strips"
_COMMON_OPTIONS = {
    "General.Terminal": 0,  # Print nothing.
    "General.AbortOnError": 2,  # Raise an exception.
    "General.NumThreads": 1,
}


def require_gmsh() -> Any:
    """Import and return the module `gmsh`, or raise an ImportError that says how to install it."""
    try:
        import gmsh
    except ImportError as error:
        raise ImportError(
            "triangles need gmsh, which comes with fem-strips[mesh]; in the folder of fem_strips, "
            'run: pip install ".[mesh]"'
        ) from error
    except OSError as error:
        raise ImportError(
            f"gmsh lacks a library of the system ({error}). On Debian and Ubuntu: apt install "
            "libglu1-mesa libgl1 libxcursor1 libxinerama1 libxft2"
        ) from error
    return gmsh


@contextmanager
def temporary_gmsh_model(options: Mapping[str, float]) -> Iterator[Any]:
    """Give `gmsh.model`, with a new, empty model and with these numeric `options` of gmsh set.

    After the block, gmsh and the settings of the process are as they were.
    """
    gmsh = require_gmsh()
    all_options = _COMMON_OPTIONS | dict(options)
    with preserve_process_state(gmsh.lib), _temporary_model(gmsh, all_options) as model:
        yield model


@contextmanager
def _temporary_model(gmsh: Any, options: Mapping[str, float]) -> Iterator[Any]:
    """Add a model, and afterwards restore gmsh's state, or finalize it if it was not running."""
    was_running = gmsh.isInitialized()
    if not was_running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    users_model = gmsh.model.getCurrent()
    users_options = {name: gmsh.option.getNumber(name) for name in options}
    users_low = [gmsh.option.getNumber(f"General.Min{axis}") for axis in "XYZ"]
    users_high = [gmsh.option.getNumber(f"General.Max{axis}") for axis in "XYZ"]

    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add(_MODEL_NAME)
    try:
        yield gmsh.model
    finally:
        if was_running:
            gmsh.model.remove()
            _set_bounding_box(gmsh, users_low, users_high)
            if gmsh.model.getCurrent() != users_model:
                gmsh.model.setCurrent(users_model)
            for name, value in reversed(users_options.items()):
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()


def _set_bounding_box(gmsh: Any, low: list[float], high: list[float]) -> None:
    """Set gmsh's bounding box, by synchronizing a model that holds only its two corners.

    All models share the box of the last one that was synchronized, and default sizes follow it.
    """
    gmsh.model.add(_MODEL_NAME)
    for x, y, z in (low, high):
        gmsh.model.geo.addPoint(x, y, z)
    gmsh.model.geo.synchronize()
    gmsh.model.remove()
