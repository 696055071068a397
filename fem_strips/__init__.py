"""Edges and line segments in images and finite element fields, by variational strips.

The method is that of Beretta, Grasmair, Muszkieta and Scherzer, "A variational algorithm for the
detection of line segments". The names below are the whole public interface. Each loads its
libraries on first use, so importing the package starts neither MPI nor DOLFINx.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_strips.api.detector import Detector, detect
    from fem_strips.api.field_files import read_field
    from fem_strips.api.function_detector import FunctionDetector, detect_function
    from fem_strips.api.function_result import FunctionResult
    from fem_strips.api.image_functions import image_to_function
    from fem_strips.api.result import Result, load
    from fem_strips.api.volume_detector import detect_volume
    from fem_strips.api.volume_result import VolumeResult
    from fem_strips.io.read.formats import read_image

__version__ = "0.1.0"
__all__ = [
    "Detector",
    "FunctionDetector",
    "FunctionResult",
    "Result",
    "VolumeResult",
    "detect",
    "detect_function",
    "detect_volume",
    "image_to_function",
    "load",
    "read_field",
    "read_image",
]

_WITH_DOLFINX = {
    "Detector": "api.detector",
    "detect": "api.detector",
    "detect_function": "api.function_detector",
    "FunctionDetector": "api.function_detector",
    "detect_volume": "api.volume_detector",
    "read_field": "api.field_files",
    "FunctionResult": "api.function_result",
    "image_to_function": "api.image_functions",
}
_HOMES = _WITH_DOLFINX | {
    "read_image": "io.read.formats",
    "Result": "api.result",
    "VolumeResult": "api.volume_result",
    "load": "api.result",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name in _WITH_DOLFINX:
        import_module(f"{__name__}.runtime.stack").require_dolfinx()
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
