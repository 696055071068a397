"""Edges and line segments in images and finite element fields, by variational strips.

The method is that of Beretta, Grasmair, Muszkieta and Scherzer, "A variational algorithm for the
detection of line segments". The names below are the whole public interface. Each loads its
libraries on first use, so importing the package starts neither MPI nor DOLFINx.

The examples assume that `fem_strips`, `dolfinx`, `ufl`, `mpi4py.MPI` and NumPy as `np` are there.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_strips.api.detector import Detector, detect, detect_volume, mesh_volume
    from fem_strips.api.function_detector import FunctionDetector, detect_function
    from fem_strips.api.function_result import FunctionResult
    from fem_strips.api.functions import read_field, transfer
    from fem_strips.api.image_function import image_to_function
    from fem_strips.api.loading import load
    from fem_strips.api.mesh_data import interface
    from fem_strips.api.result import Result
    from fem_strips.api.tracker import Tracker
    from fem_strips.api.volume_result import VolumeResult
    from fem_strips.io.read.formats import read_image

__version__ = "0.1.0"
__all__ = [
    "Detector",
    "FunctionDetector",
    "FunctionResult",
    "Result",
    "Tracker",
    "VolumeResult",
    "detect",
    "detect_function",
    "detect_volume",
    "image_to_function",
    "interface",
    "load",
    "mesh_volume",
    "read_field",
    "read_image",
    "transfer",
]

# The module of each public name.
_MODULES = {
    "Detector": "api.detector",
    "FunctionDetector": "api.function_detector",
    "FunctionResult": "api.function_result",
    "Result": "api.result",
    "Tracker": "api.tracker",
    "VolumeResult": "api.volume_result",
    "detect": "api.detector",
    "detect_function": "api.function_detector",
    "detect_volume": "api.detector",
    "image_to_function": "api.image_function",
    "interface": "api.mesh_data",
    "load": "api.loading",
    "mesh_volume": "api.detector",
    "read_field": "api.functions",
    "read_image": "io.read.formats",
    "transfer": "api.functions",
}
_WITHOUT_DOLFINX = {"Result", "Tracker", "VolumeResult", "load", "read_image"}


def __getattr__(name: str) -> Any:
    """Import a public name on its first use. If that needs DOLFINx, say first what is missing."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name not in _WITHOUT_DOLFINX:
        import_module(f"{__name__}.runtime.stack.libraries").require_dolfinx()
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
