"""A field from a simulation's file, as arrays from which a mesh and a function can be made."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from fem_strips.io.read.field_steps import FieldArrays, Step
from fem_strips.io.read.xdmf import xdmf_fields
from fem_strips.runtime.arrays import Floats, Ints

SUFFIXES = (".xdmf", ".xmf", ".vtu", ".pvtu", ".pvd")


class PlaneField(NamedTuple):
    points: Floats  # (n, 2)
    cells: Ints  # In Basix's order.
    values: Floats  # (cells, dofs of a cell, components)
    element: tuple[str, int, tuple[int, ...] | None]


def field_names(path: Path) -> list[str]:
    return list(_fields(path))


def steps_of(path: Path, name: str | None) -> list[Step]:
    """In the order of time. The name may be left out if the file has just one field."""
    fields = _fields(path)
    name = next(iter(fields)) if name is None and len(fields) == 1 else name
    if name is None or name not in fields:
        fault = "holds no single field" if name is None else f"has no field {name!r}"
        there = f"its fields are {', '.join(map(repr, fields))}" if fields else "it has no fields"
        raise ValueError(f"{str(path)!r} {fault}: {there}")
    return sorted(fields[name], key=lambda step: step.time)


def _fields(path: Path) -> dict[str, list[Step]]:
    """Nothing large is read yet."""
    if (suffix := path.suffix.lower()) not in SUFFIXES:
        raise ValueError(f"the name must end in one of {', '.join(SUFFIXES)}, but is {str(path)!r}")
    if suffix in SUFFIXES[:2]:
        return xdmf_fields(path)
    from fem_strips.io.read.vtu import vtu_fields

    return vtu_fields(path)


def in_the_plane(path: Path, field: FieldArrays) -> PlaneField:
    points, cells, values, is_on_cells, has_twins = field
    count = len(cells if is_on_cells else points)
    if len(values) != count or cells.size == 0 or not 0 <= cells.min() <= cells.max() < len(points):
        raise ValueError(f"the field in {str(path)!r} does not fit its mesh")
    extent = np.ptp(points, axis=0)
    if extent[2:].sum() > 1e-12 * extent.max():
        raise ValueError(f"the mesh in {str(path)!r} does not lie in the x-y plane")
    cells = cells if cells.shape[1] == 3 else cells[:, [0, 1, 3, 2]]
    values, shape = _unpadded(values.astype(float))
    values = values[:, None] if is_on_cells else values[cells]
    if has_twins:
        places = np.rint((points[:, :2] - points[0, :2]) * (2.0**33 / extent.max()) + 0.137)
        _, first, numbers = np.unique(places @ [1, 1j], return_index=True, return_inverse=True)
        cells = first[numbers][cells]
    used, cells = np.unique(cells.ravel(), return_inverse=True)
    cells, family = cells.reshape(len(values), -1), "DG"
    if not is_on_cells:
        nodal = np.empty((len(used), values.shape[2]))
        nodal[cells] = values
        rounding = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)  # Between ranks.
        is_continuous = np.allclose(nodal[cells], values, 0, rounding, equal_nan=True)
        family, values = ("Lagrange", nodal[cells]) if is_continuous else (family, values)
    return PlaneField(
        points[used, :2].astype(float), cells, values, (family, 1 - is_on_cells, shape)
    )


def _unpadded(values: Floats) -> tuple[Floats, tuple[int, ...] | None]:
    """Without the zeros that make the vectors and tensors of a plane three-dimensional."""
    count = values.shape[1]
    for padded, kept, shape in (
        (3, [0, 1], (2,)),
        (9, [0, 1, 3, 4], (2, 2)),
        (9, [0, 1, 2, 3], (2, 2)),
    ):
        if count == padded and not np.delete(values, kept, axis=1).any():
            return values[:, kept], shape
    return values, {1: None, 9: (3, 3)}.get(count, (count,))
