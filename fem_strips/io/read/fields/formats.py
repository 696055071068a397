"""The fields of a file and their steps, in the format that its ending names."""

from pathlib import Path

from fem_strips.io.read.fields.parts import Step
from fem_strips.io.read.fields.xdmf import xdmf_fields

_XDMF_SUFFIXES = (".xdmf", ".xmf")
_VTK_SUFFIXES = (".vtu", ".pvtu", ".pvd")
SUFFIXES = _XDMF_SUFFIXES + _VTK_SUFFIXES


def field_names(path: Path) -> list[str]:
    """List the names of a file's fields."""
    return list(_steps_by_field(path))


def steps_of(path: Path, name: str | None) -> list[Step]:
    """List the steps of a field in the order of time, without reading their arrays.

    Args:
        path: The file.
        name: The name of the field. It may be None if the file has just one.

    Raises:
        ValueError: If the file has no such field. The message lists those that it has.
    """
    fields = _steps_by_field(path)
    if name is None and len(fields) == 1:
        (name,) = fields
    if name is None or name not in fields:
        fault = "holds no single field" if name is None else f"has no field {name!r}"
        names = ", ".join(repr(other) for other in fields)
        contents = f"its fields are {names}" if fields else "it has no fields"
        raise ValueError(f"{str(path)!r} {fault}: {contents}")
    return sorted(fields[name], key=lambda step: step.time)


def _steps_by_field(path: Path) -> dict[str, list[Step]]:
    suffix = path.suffix.lower()
    if suffix in _XDMF_SUFFIXES:
        return xdmf_fields(path)
    if suffix in _VTK_SUFFIXES:
        from fem_strips.io.read.fields.vtu import vtu_fields  # pyvista is slow to load.

        return vtu_fields(path)
    raise ValueError(f"the name must end in one of {', '.join(SUFFIXES)}, but is {str(path)!r}")
